"""Says how a question was read: who is an example, what its label is, and what it may not see."""

from __future__ import annotations

from collections.abc import Iterator

import pyarrow.compute as pc

from relearn.backends.base import TableName
from relearn.catalog.layout import TableCatalog
from relearn.catalog.predicates import Predicate
from relearn.catalog.rows import computation, origin
from relearn.errors import some
from relearn.task.draft import Draft
from relearn.task.question.forecast import Forecast
from relearn.task.question.spans import Span, as_moment, shown
from relearn.task.task import AnyTask, Task
from relearn.task.time.notes import column_list
from relearn.task.time.timing import Timing


def reading(task: AnyTask) -> list[str]:
    """A few sentences, which use the source's own names."""
    if not isinstance(task, Task) or not isinstance(task.catalog, TableCatalog):
        return [
            f"The examples are the {round(part.labelled().weights.sum()):,} labelled atoms of "
            f"{part.target.text}. They have no moment, so every other fact is seen."
            for part in task.parts
        ]
    timing, forecast = Draft(task.catalog, task.spec).timing, task.target.forecast
    said = [*(_of_forecast(task, forecast, timing) if forecast else _of_rows(task, timing))]
    if task.target.moment:
        said += _hidden(task, timing)
    if task.spec.weights or task.spec.counts:
        said.append(
            f"Examples are weighted by {task.spec.weights}, in learning and in every figure."
            if task.spec.weights
            else f"Each row stands for as many examples as its {task.spec.counts} says."
        )
    left_out = [leak for leak in task.leaks if not leak.used]
    columns = column_list(leak.column.rpartition(".")[::2] for leak in left_out if not leak.table)
    if names := [*(leak.table for leak in left_out if leak.table), *columns]:
        said.append(f"Left out, as they may give the label away: {some(names)}.")
    return said


def _of_forecast(task: Task, forecast: Forecast, timing: Timing) -> Iterator[str]:
    spec, entities = task.spec, forecast.entities
    who = f"An example is one {entities.noun}" if entities.key else "An example is the whole source"
    if spec.where:
        who += f" where {spec.where}"
    if first_rows := entities.first_rows or entities.listed_from:
        who += f", after its first row in {first_rows.table}"
    elif entities.date and not entities.is_column:
        who += f", after its {origin(entities.table, entities.date.name, entities.date.reading)[1]}"
    every = Span.parse(spec.options["resolved"].get("every", forecast.horizon))
    count = len(pc.unique(task.examples.moments))
    steps = "one moment" if count == 1 else f"{count:,} moments, every {every.words}"
    yield f"{who}, at {steps}{_time_range(task)}."
    yield from _of_measure(task, forecast)


def _of_measure(task: Task, forecast: Forecast) -> Iterator[str]:
    dates = (origin(m.table, m.date.name, m.date.reading) for m in forecast.outcomes)
    by = " and ".join(dict.fromkeys(f"{table}.{name}" for table, name, _ in dates))
    period = f"in the next {forecast.horizon.words}"
    if forecast.lead:
        period = f"in the {forecast.horizon.words} from {forecast.lead.counted} after the moment"
    if forecast.steps and forecast.steps > 1:
        period += f", and again in each further step up to {forecast.steps}"
    assumed = f", assuming {task.spec.assuming}" if task.spec.assuming else ""
    yield (
        f"Its label is {task.target.text} {period}, by {by}{assumed}. "
        "That is known when the time is over."
    )
    for measure in forecast.outcomes:
        first = measure.route[0]
        if forecast.entities.are_examples and first.table == forecast.entities.table and first.exit:
            rows = "other rows" if measure.skips_own_row else "rows"
            shared = " and ".join(field.name for field in first.exit)
            yield f"It measures the {rows} of {measure.table} that its {shared} leads to."
        if measure.function == "until":
            yield "Where no row comes, until is the whole horizon."


def _of_rows(task: Task, timing: Timing) -> Iterator[str]:
    target = task.target
    spec, question = task.spec, target.of_rows
    where = f" where {spec.where}" if spec.where else ""
    if target.moment:
        moment = known_as(target.moment, target.moment.arguments[1].columns[0])
        rows = f"{target.moment.table}{where}"
        yield f"An example is one row of {rows}, at its {moment}{_time_range(task)}."
        if question and question.outcomes:
            yield from _of_measure(task, question)
            return
        yield f"Its label is {target.text}, {_when_known(task, moment)}."
    else:
        assert target.source is not None
        table = target.source.table
        if len(target.arguments) == 2:
            first, second = (argument.type for argument in target.arguments)
            pair = f"a pair of {first}{where} and {second}"
            yield f"An example is {pair}. Its label is whether {table} has it."
        else:
            yield f"An example is one row of {table}{where}, and its label is {target.text}."
        yield "It has no moment, so it sees every other table as it is today."
    if spec.assuming:
        yield f"Only those with {spec.assuming} are learned from and tested. All are scored."


def _when_known(task: Task, moment: str) -> str:
    target = task.target
    assert target.source is not None
    if not target.shares_labels:
        return "which no other example reads"
    times = [name for name in _sources(target.source, target.source.known_at) if name != moment]
    if target.horizon and target.horizon.count:
        times.insert(0, target.horizon.counted)
    if not times:
        return "taken to be known right after that"
    return f"known after {' and '.join(times)}"


def _time_range(task: Task) -> str:
    first, last = pc.min_max(task.examples.moments).as_py().values()
    if first is None:
        return ""
    first, last = (str(shown(as_moment(end))).partition(" ")[0] for end in (first, last))
    return f" ({first})" if first == last else f" ({first} to {last})"


def _hidden(task: Task, timing: Timing) -> Iterator[str]:
    dated: dict[TableName, str] = {}
    waiting: dict[str, dict[str, None]] = {}
    planned: dict[str, None] = {}
    for predicate in task.evidence:
        table = predicate.table
        if predicate.dated_by and not predicate.owner:
            dated[table] = " and ".join(_sources(predicate, predicate.dated_by))
        column = predicate.arguments[-1].columns[0] if predicate.form == "column" else None
        if column and predicate.known_at:
            name, time = known_as(predicate, column), _sources(predicate, predicate.known_at)[0]
            name, time = (n if "." in n else f"{table}.{n}" for n in (name, time))
            waiting.setdefault(time, {}).update({} if name == time else {name: None})
        elif column in timing.of(table).planned:
            planned[f"{table}.{column}"] = None
    if tables := [f"{table} ({date})" for table, date in dated.items()]:
        yield f"It sees only the rows from before its moment: {some(tables)}."
    stages = []
    for time, along in waiting.items():
        # A value of the date's own table goes without that table's name.
        names = ", ".join(name.removeprefix(time[: time.rindex(".") + 1]) for name in along)
        stages.append(f"{time} (and with it {names})" if along else time)
    if stages:
        yield f"These are missing until they have passed: {some(stages)}."
    if planned:
        yield f"These look planned, and are seen ahead: {some(list(planned))}."


def known_as(predicate: Predicate, name: str) -> str:
    """A column's own name, with its table's if it is borrowed from a parent."""
    table, column, _ = origin(predicate.table, name, dict(predicate.reading).get(name, ""))
    return column if table == predicate.table else f"{table}.{column}"


def _sources(predicate: Predicate, name: str | None) -> list[str]:
    """The stored columns behind a time, which may be the later of several."""

    def behind(name: str, how: str) -> Iterator[str]:
        if made := computation(how):
            yield from (found for read in made.columns for found in behind(*read))
        else:
            table, column, _ = origin(predicate.table, name, how)
            yield column if table == predicate.table else f"{table}.{column}"

    return list(dict.fromkeys(behind(name, dict(predicate.reading).get(name, "")))) if name else []
