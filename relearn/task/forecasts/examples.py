"""Builds the task of a question about the future: its moments, its examples and their labels."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend, DataType, TableName
from relearn.catalog import names
from relearn.catalog.dates.roles import is_date, names_a_period
from relearn.catalog.join_graph import parent_routes
from relearn.catalog.layout import StoredColumn, StoredTable, TableCatalog
from relearn.catalog.predicates import Argument, Predicate
from relearn.catalog.rows import origin
from relearn.catalog.vocabulary import derive_vocabulary, plain_name
from relearn.errors import Note, RelearnError
from relearn.logic.clauses import Literal
from relearn.runtime import running, unheard, warn
from relearn.task.draft import Draft
from relearn.task.forecasts import moments
from relearn.task.forecasts.binding import Binder, entity_place, subject_of, with_entity_key
from relearn.task.forecasts.queries import ForecastQueries, rows_that_pass
from relearn.task.forecasts.window_edges import Stretches, moments_table, stretches_table
from relearn.task.question.forecast import LABEL_COLUMN, MOMENT_COLUMN, Forecast
from relearn.task.question.spans import Moment, Span, as_moment, parse_moment, shown
from relearn.task.question.target_text import Place, require_place
from relearn.task.question.text import Written, call_number, parse_question
from relearn.task.spec import END_OF_DATA, Target
from relearn.task.targets.column import COMPARISON_WORDS, FoundExamples, head_variable
from relearn.task.targets.labels import Labelling, choose_labelling
from relearn.task.task import Examples, Task, row_numbers
from relearn.task.time.dating import Dating
from relearn.task.time.moment_column import checked_time_place, with_given_dates

_NUMBERED_TIMES = frozenset({"day", "week", "month", "period", "step", "time", "t", "tick", "wave"})
_LONGEST_NAME = 60
"""PostgreSQL cuts longer names off."""


def forecast_task(draft: Draft) -> Task:
    """The labelled examples at all moments; or with `as_of` in the spec, those to score then."""
    spec = draft.spec
    assert spec.entity and spec.target
    if not spec.horizon:
        raise RelearnError("Say how far ahead to look, as in --horizon 28d.")
    horizon = _positive(spec.horizon, "--horizon")
    texts = {"--target": spec.target, "--where": spec.where, "--assuming": spec.assuming}
    written = {role: parse_question(text, role) for role, text in texts.items() if text}
    _check_shapes(written)
    draft.stored = with_entity_key(draft.stored, entity_place(spec.entity, draft.stored))
    entity = entity_place(spec.entity, draft.stored)
    subjects = [subject_of(call, draft.stored) for each in written.values() for call in each.calls]
    draft.hide([entity, *subjects])
    _date(draft, entity, subjects[0].table, horizon)
    source, recorded = draft.source(), derive_vocabulary(draft.layout)
    binder = Binder(source, recorded, draft.timing, entity)
    recorded = draft.timing.dated(recorded, draft.layout, binder.argument)
    forecast, family = _bound(binder, written, horizon)

    with unheard(), running() as run:  # A task keeps its warnings for its learners.
        when, every = _moments(draft, binder, forecast)
    for message in run.warnings if spec.as_of else ():  # No learner will see this one.
        warn(message)
    query = partial(ForecastQueries.examples, labelled=not spec.as_of, is_test=family == "truth")
    rows = _at_moments(draft.catalog.backend, forecast, binder.argument, when, query)
    found = _found(draft, forecast, binder.argument, rows, family, subjects[0])
    notes = [*run.warnings, *found.warnings]
    if not draft.resolved:
        notes += _undated_rows(draft, entity, subjects)
        notes += _unmet_conditions(draft.catalog.backend, forecast)
        notes += [] if spec.every else [Note(f"Examples are taken {_spacing(every)}: see --every.")]
    found = found._replace(warnings=notes)
    return draft.task(source, recorded, found, entity.table, every=str(every))


def counted_from(task: Task, start: str) -> Task:
    """A forecast's task again, with its moments counted from `start`."""
    if task.spec.test_from == start:
        return task
    assert isinstance(task.catalog, TableCatalog)
    moved = forecast_task(Draft(task.catalog, replace(task.spec, test_from=start)))
    return replace(moved, warnings=tuple(dict.fromkeys((*task.warnings, *moved.warnings))))


def _spacing(every: Span) -> str:
    return f"every {every}" if every.unit else f"in steps of {every}"


def _positive(text: str, role: str) -> Span:
    span = Span.parse(text, role)
    if not span.count:
        raise RelearnError(f"{role} must be longer than 0.")
    return span


def _check_shapes(written: dict[str, Written]) -> None:
    target = written["--target"]
    if all(call.look_back for call in target.calls):
        raise target.place.error(
            "with --for, the target measures rows of the future, as in count(orders) = 0. "
            "To predict a column of a table, leave out --for."
        )
    for role, each in written.items():
        for call in each.calls:
            is_whole_target = role == "--target" and call_number(each.tree.unnest()) is not None
            if call.function == "list" and not is_whole_target:
                raise call.place.error("list stands alone, as the target. Use distinct to count.")


def _date(draft: Draft, entity: Place, measured: StoredTable, horizon: Span) -> None:
    time = draft.spec.time or _numbered_time(draft, measured, horizon)
    time_place = checked_time_place(require_place(time, draft.stored, "--time")) if time else None
    draft.spec = replace(draft.spec, time=time)
    draft.layout = with_given_dates(draft.stored, time_place)
    is_calendar = bool(horizon.unit)
    if time_place and time_place.column:
        horizon.check_fits("--horizon", is_calendar=is_date(time_place.column), time_name=str(time))
    if not draft.resolved:
        own = None if entity.column else entity.table.name
        is_calendar |= time_place is None
        draft.dating = Dating(draft.catalog, draft.layout, own, time_place, is_calendar=is_calendar)
        draft.dating.decide(draft.joined_tables(entity.table.name))
    draft.apply_timing()


def _numbered_time(draft: Draft, measured: StoredTable, horizon: Span) -> str | None:
    """For a horizon without a unit: the number that tells the time, such as a season."""
    tables = [draft.stored.by_name[name] for name in parent_routes(draft.stored, measured)]
    for table in () if horizon.unit else tables:
        if table.dated_by in table.by_name:
            return (
                None if is_date(table.by_name[table.dated_by]) else f"{table.name}.{table.dated_by}"
            )
        for column in table.columns:
            is_time = names_a_period(column.name) or names.squashed(column.name) in _NUMBERED_TIMES
            if is_time and column.data_type in ("integer", "real"):
                return f"{table.name}.{column.name}"
    return None


def _bound(binder: Binder, written: dict[str, Written], horizon: Span) -> tuple[Forecast, str]:
    """The forecast, and the family of its label's type."""
    label, family = binder.formula(written["--target"], is_future=True, is_test=False)
    if family == "date":
        raise written["--target"].place.error("a date cannot be predicted. Compare it with one.")
    tests = {
        role: binder.formula(written[role], is_future=role == "--assuming", is_test=True)[0]
        for role in written.keys() - {"--target"}
    }
    for measure in (m for formula in (label, *tests.values()) for m in formula.measures):
        time_name = f"{measure.table}.{measure.date.name}"
        is_calendar = measure.date.data_type in ("date", "timestamp")
        horizon.check_fits("--horizon", is_calendar=is_calendar, time_name=time_name)
        if measure.look_back:
            measure.look_back.check_fits(
                "a look-back", is_calendar=is_calendar, time_name=time_name
            )
    where, assuming = tests.get("--where"), tests.get("--assuming")
    return Forecast(binder.entities(), horizon, label, where, assuming), family


def _moments(draft: Draft, binder: Binder, forecast: Forecast) -> tuple[list[Moment], Span]:
    """The moments that the spec asks for, and the step between those of training."""
    spec, backend, is_calendar = draft.spec, draft.catalog.backend, forecast.is_calendar
    step = spec.every or draft.resolved.get("every")
    every = _positive(step, "--every") if step else None
    if every:
        every.check_fits(
            "--every", is_calendar=is_calendar, time_name=forecast.outcomes[0].date.name
        )
    if spec.as_of == END_OF_DATA:
        end = moments.end_of_data(backend, forecast, binder.event_tables(draft.hidden))
        return [end], every or forecast.horizon
    if spec.as_of:
        moment = parse_moment(spec.as_of, "--as-of", is_calendar=is_calendar)
        moments.warn_if_stale(backend, forecast, moment)
        return [moment], every or forecast.horizon
    cover = moments.covered(backend, forecast)
    is_sparse = any(
        m.function in ("mean", "min", "max", "first", "last") for m in forecast.outcomes
    )
    needs_rows = is_sparse or forecast.assuming is not None
    if every is None:
        every = moments.chosen_step(forecast.horizon, cover, binder.size, needs_rows=needs_rows)
    start = spec.test_from
    origin = parse_moment(start, "--test-from", is_calendar=is_calendar) if start else None
    when = moments.labelled_moments(forecast.horizon, every, cover, origin)
    if not when:
        raise RelearnError(
            f"{forecast.outcomes[0].table} covers {shown(cover.first)} to {shown(cover.end)}. It "
            f"holds no moment with a past and a whole window of {forecast.horizon} after it. "
            "Shorten --horizon or --every."
        )
    if not needs_rows:
        moments.warn_of_pause(forecast, cover, when)
    return when, every


def _at_moments(
    backend: Backend,
    forecast: Forecast,
    entity: Argument,
    when: Sequence[Moment],
    query: Callable[[ForecastQueries], exp.Select],
) -> pa.Table:
    """A query's rows, in the order of their first columns: the entity's key and the moment."""
    with ExitStack() as stack:

        def held(content: pa.Table) -> TableName:
            table = backend.work_table(content)
            stack.callback(backend.drop, table)
            return table

        listed = moments_table(forecast, when)
        parts = stretches_table(listed)
        stretches = Stretches(held(parts), "hour" in parts.column_names) if parts else None
        queries = ForecastQueries.over(forecast, entity.columns, held(listed), stretches)
        rows = backend.query(query(queries))
    plain = [
        f.with_type(f.type.value_type) if pa.types.is_dictionary(f.type) else f for f in rows.schema
    ]
    # Spark gives moments back with a zone, which no other engine does.
    plain[len(entity.columns)] = listed.field(MOMENT_COLUMN)
    rows = rows.cast(pa.schema(plain))
    return rows.sort_by([(name, "ascending") for name in rows.column_names]).combine_chunks()


def _found(
    draft: Draft, forecast: Forecast, entity: Argument, rows: pa.Table, family: str, subject: Place
) -> FoundExamples:
    text, width = str(draft.spec.target), len(entity.columns)
    keys = rows.select(range(width + 1))
    values = rows.columns[-1].combine_chunks()
    if not len(rows) and not draft.resolved:
        raise RelearnError(
            f"No {forecast.entities.noun} has a label for {text!r} at any moment. Check the "
            "conditions in the target, in --where and in --assuming."
        )
    labelling, notes = _labelling(draft, forecast, family, subject, values)
    labels = np.full(len(rows), np.nan) if draft.spec.as_of else labelling.labels(values)
    if len(labels) > 1 and np.ptp(labels) == 0 and not forecast.listed:
        notes = [*notes, f"Every example has the same label, {values[0]}. Check the target."]
    when = keys[MOMENT_COLUMN].combine_chunks()
    target = Target(
        text,
        Literal(_head_name(text), (head_variable(entity.type),)),
        (entity,),
        (),
        labelling.kind,
        classes=labelling.values if labelling.kind == "classes" else (),
        moment=_time_place(forecast, entity, when.type),
        forecast=forecast,
        horizon=forecast.horizon,
    )
    examples = Examples(keys, when, row_numbers(keys.columns[:width]))
    return FoundExamples(target, examples, labels, np.ones(len(rows)), labelling, notes)


def _head_name(target: str) -> str:
    """The name of the predicate that a forecast's rules conclude.

    >>> _head_name("count(orders) = 0"), _head_name("min(qualifying.position) <= 3")
    ('next_count_orders_is_0', 'next_min_qualifying_position_at_most_3')
    """
    spoken = re.sub("[<>!=]+", lambda sign: f" {COMPARISON_WORDS.get(sign[0]) or 'is'} ", target)
    return plain_name(re.sub(r"\W+", " ", f"next {spoken}"))[:_LONGEST_NAME].rstrip("_")


def _labelling(
    draft: Draft, forecast: Forecast, family: str, subject: Place, values: pa.Array
) -> tuple[Labelling, list[str]]:
    """A test is true or false, a first or last category is a class, and the rest a number."""
    column = subject.column or StoredColumn(LABEL_COLUMN, "real", "number")
    if recorded := draft.resolved.get("labelling"):
        return Labelling.from_json(recorded, replace(column, data_type="text")), []
    if family == "truth":
        return Labelling("binary", (1,)), []
    is_picked = forecast.label.sql == ":m0" and forecast.outcomes[0].function in ("first", "last")
    if pa.types.is_boolean(values.type):
        return Labelling("binary", (True,)), []
    if (
        pa.types.is_string(values.type)
        or family == "text"
        or (is_picked and column.kind != "number")
    ):
        return choose_labelling(
            str(draft.spec.target), replace(column, kind="category"), values, "", ""
        )
    return Labelling("numeric"), []


def _time_place(forecast: Forecast, entity: Argument, moments_type: pa.DataType) -> Predicate:
    """Stands for the moment. Where the entities are a table's rows, each sees its own row."""
    data_type: DataType = "integer" if pa.types.is_integer(moments_type) else "real"
    if forecast.is_calendar:
        data_type = "date" if pa.types.is_date(moments_type) else "timestamp"
    kind = "date" if forecast.is_calendar else "number"
    moment = Argument((MOMENT_COLUMN,), (data_type,), MOMENT_COLUMN, kind)  # type: ignore[arg-type]
    table = TableName("") if forecast.entities.is_column else forecast.entities.table
    return Predicate(f"${MOMENT_COLUMN}", table, (entity, moment), "column")


def _undated_rows(draft: Draft, entity: Place, subjects: Sequence[Place]) -> Iterator[str]:
    for name in dict.fromkeys(place.table.name for place in (entity, *subjects)):
        table = draft.layout.by_name[name]
        if table.dated_by and (missing := table.by_name[table.dated_by].nulls):
            column = origin(name, table.dated_by, table.by_name[table.dated_by].reading)[1]
            yield f"{missing:,} rows of {name} have no {column}, and are left out."


def _unmet_conditions(backend: Backend, forecast: Forecast) -> Iterator[str]:
    """A misspelt value would otherwise pass for an event that never happens."""
    for measure in forecast.measures:
        if measure.condition and not len(backend.query(rows_that_pass(measure).limit(1))):
            yield f"No row of {measure.table} has {measure.condition.sql}. Check the spelling."


def listed_items(task: Task) -> pa.Table:
    """For a `list` target: the key and `as_of` of the task's examples, beside each listed item."""
    forecast = task.target.forecast
    assert forecast is not None and task.moments is not None
    when = sorted({as_moment(value) for value in task.moments.unique().to_pylist()})
    backend, (entity,) = task.catalog.backend, task.target.arguments
    items = _at_moments(backend, forecast, entity, when, ForecastQueries.listed_items)
    kept = items.join(task.keys, task.keys.column_names, join_type="left semi")
    return kept.sort_by([(name, "ascending") for name in kept.column_names])


def labelled_examples_query(task: Task) -> exp.Select:
    """A forecast's examples with their labels, as a query that spells out the task's moments."""
    forecast, labelling = task.target.forecast, task.spec.options["resolved"]["labelling"]
    assert forecast is not None and task.moments is not None
    when = sorted({as_moment(value) for value in task.moments.unique().to_pylist()})
    rows = [
        sql.select({name: sql.value(as_moment(value)) for name, value in row.items()})
        for row in moments_table(forecast, when).to_pylist()
    ]
    while len(rows) > 1:  # SQLite takes at most 500 queries in one union.
        groups = (sql.union_all(rows[start : start + 100]) for start in range(0, len(rows), 100))
        rows = [exp.select("*").from_(sql.subquery(group, "listed")) for group in groups]
    queries = ForecastQueries.listing(forecast, task.target.arguments[0].columns, rows[0])
    is_test = labelling["kind"] == "binary" and labelling["values"] in ([1], [True])
    return queries.examples(labelled=True, is_test=is_test)
