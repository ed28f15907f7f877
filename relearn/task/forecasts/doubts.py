"""What may make a question's labels mean something other than the user meant."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Sequence

from relearn.backends.base import Backend
from relearn.catalog.rows import origin
from relearn.errors import Note
from relearn.task.draft import Draft
from relearn.task.forecasts.queries import ForecastQueries, rows_that_pass
from relearn.task.question.forecast import Forecast, Formula, Measure
from relearn.task.question.target_text import Place

_MANY_UNLABELLED = 0.1


def doubts(draft: Draft, forecast: Forecast, read: Sequence[Place]) -> Iterator[str]:
    """`read` are the places that the question names."""
    yield from _undated_rows(draft, read)
    yield from _unsettled_labels(forecast)
    yield from unmet_conditions(draft.catalog.backend, forecast)


def sparse_outcomes(forecast: Forecast) -> list[Measure]:
    """The measures that give no label over no rows."""
    return [m for m in forecast.outcomes if m.function in ("mean", "min", "max", "first", "last")]


def wait_instead(label: Formula) -> str | None:
    """`until(orders)`, quoted for a shell, for a label made of the date of the next order."""
    if len(label.measures) != 1:
        return None
    (measure,) = label.measures
    if measure.function not in ("min", "first") or measure.is_timeless or not measure.value:
        return None
    if measure.value.name != measure.date.name:
        return None
    test = f" where {measure.condition.sql}" if measure.condition else ""
    call = f"until({measure.table}{test})"
    return shlex.quote(call) if '"' in call else f'"{call}"'


def missing_labels(
    backend: Backend, queries: ForecastQueries, forecast: Forecast, labelled: int
) -> Iterator[str]:
    """Those without a label are not learned from, and they are seldom like the others."""
    sparse, label = sparse_outcomes(forecast), forecast.label
    if not (sparse or label.fields or "NULLIF" in label.sql or "CASE" in label.sql) or not labelled:
        return
    examples = backend.query(queries.counted())[0][0].as_py()
    if (missing := examples - labelled) < _MANY_UNLABELLED * examples:
        return
    said = f"{missing:,} of {examples:,} examples ({missing / examples:.0%}) have no label"
    if wait := wait_instead(label):
        yield (
            f"{said}, as no row of {sparse[0].table} comes in their horizon. Without them, waits "
            f"look too short. --target {wait} keeps them."
        )
    elif sparse:
        yield Note(
            f"{said}, as {sparse[0].function} has no value over no rows. A prediction says what it "
            f"will be if {sparse[0].table} has any."
        )
    else:
        yield f"{said}, as the target has no value for them. They are not learned from."


def _undated_rows(draft: Draft, read: Sequence[Place]) -> Iterator[str]:
    for name in dict.fromkeys(place.table.name for place in read):
        table = draft.layout.by_name[name]
        if table.dated_by and (missing := table.by_name[table.dated_by].nulls):
            column = origin(name, table.dated_by, table.by_name[table.dated_by].reading)[1]
            yield f"{missing:,} rows of {name} have no {column}, and are left out."


def _unsettled_labels(forecast: Forecast) -> Iterator[str]:
    """A row counts from its start, but a test on how it ended is settled only at its end."""
    for measure in forecast.outcomes:
        fields = measure.condition.fields if measure.condition else ()
        for field in (f for f in fields if f.known_at and f.known_at != measure.date.name):
            time = next(other for other in fields if other.name == field.known_at)
            _, end, _ = origin(measure.table, time.name, time.reading)
            _, start, _ = origin(measure.table, measure.date.name, measure.date.reading)
            remedy = f"give --time {measure.table}.{end}"
            if forecast.entities.are_examples or not forecast.entities.key:
                remedy = f'give {measure.table} dated_by = "{end}" in a task file'
            yield (
                f"Rows of {measure.table} count by their {start}, but {field.name} is settled only "
                f"at {end}. So a label may not be known when its horizon ends. To count them when "
                f"they end, {remedy}."
            )


def unmet_conditions(backend: Backend, forecast: Forecast) -> Iterator[str]:
    """A misspelt value would otherwise pass for an event that never happens."""
    for measure in forecast.measures:
        if measure.condition and not len(backend.query(rows_that_pass(measure).limit(1))):
            yield f"No row of {measure.table} has {measure.condition.sql}. Check the spelling."
