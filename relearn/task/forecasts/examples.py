"""Builds the task of a question about the future: its moments, its examples and their labels."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend, DataType, TableName
from relearn.catalog import names
from relearn.catalog.dates.roles import is_date, names_a_period
from relearn.catalog.join_graph import parent_routes
from relearn.catalog.layout import Layout, StoredColumn, StoredTable, TableCatalog
from relearn.catalog.predicates import Argument, Predicate
from relearn.catalog.vocabulary import derive_vocabulary, plain_name
from relearn.errors import RelearnError
from relearn.logic.clauses import Literal
from relearn.runtime import running, unheard, warn
from relearn.task.draft import Draft
from relearn.task.forecasts import moments
from relearn.task.forecasts.binding import Binder, entity_places, subject_of, with_entity_key
from relearn.task.forecasts.doubts import doubts, missing_labels, sparse_outcomes, wait_instead
from relearn.task.forecasts.queries import ALWAYS, ForecastQueries
from relearn.task.forecasts.series import series_of
from relearn.task.forecasts.window_edges import (
    HORIZON_START,
    Stretches,
    moments_table,
    stretches_table,
)
from relearn.task.question.forecast import LABEL_COLUMN, MOMENT_COLUMN, STEP_COLUMN, Forecast
from relearn.task.question.spans import Moment, Span, as_moment, parse_moment, shown
from relearn.task.question.target_text import Place, require_place
from relearn.task.question.text import Written, call_number, parse_question, parse_steps
from relearn.task.spec import END_OF_DATA, Target, TaskSpec
from relearn.task.targets.column import COMPARISON_WORDS, FoundExamples, head_variable
from relearn.task.targets.labels import Labelling, choose_labelling
from relearn.task.targets.link import without_dictionaries
from relearn.task.task import Examples, Task, row_numbers
from relearn.task.time.dating import Dating
from relearn.task.time.moment_column import checked_time_place, with_given_dates

WHOLE_SOURCE = "whole_source"
"""Recorded for one series of the whole source, whose `time` must not pass for each row's own."""
_NUMBERED_TIMES = frozenset({"day", "week", "month", "period", "step", "time", "t", "tick", "wave"})
_LONGEST_NAME = 60
"""PostgreSQL cuts longer names off."""


def forecast_task(draft: Draft) -> Task:
    """The labelled examples at all moments; or with `as_of` in the spec, those to score then."""
    spec = draft.spec
    horizon, written = positive_horizon(spec), written_parts(spec)
    keys = entity_places(spec.entity, draft.stored) if spec.entity else []
    for key in keys:
        if len(keys) == 1 or (key.column and key.column.kind not in ("category", "boolean")):
            table = draft.stored.by_name[key.table.name]
            draft.stored = with_entity_key(draft.stored, key._replace(table=table))
    keys = entity_places(spec.entity, draft.stored) if spec.entity else []
    subjects = [subject_of(call, draft.stored) for each in written.values() for call in each.calls]
    draft.hide([*keys, *subjects])
    _date(draft, keys, subjects[0].table, horizon)
    entity, listed_from = (
        series_of(draft, keys) if len(keys) > 1 else (next(iter(keys), None), None)
    )
    source, recorded = draft.source(), derive_vocabulary(draft.layout)
    binder = Binder(source, recorded, draft.timing, entity)
    recorded = draft.timing.dated(recorded, draft.layout, *binder.arguments)
    forecast, family = bound(binder, written, horizon, spec)
    forecast = replace(forecast, entities=replace(forecast.entities, listed_from=listed_from))
    key_names = [name for argument in binder.arguments for name in argument.columns]
    _check_form(forecast, key_names)

    with unheard(), running() as run:  # A task keeps its warnings for its learners.
        when, every, until = _moments(draft, binder, forecast)
    for message in run.warnings if spec.as_of else ():  # No learner will see this one.
        warn(message)
    backend, listed = draft.catalog.backend, moments_table(forecast, when, until)
    with _queries(backend, forecast, key_names, listed) as queries:
        query = queries.examples(
            labelled=not spec.as_of, is_test=family == "truth", with_start=True
        )
        rows = _in_order(backend.query(query), listed)
        notes = (
            [] if draft.resolved else list(missing_labels(backend, queries, forecast, len(rows)))
        )
    found = _found(draft, forecast, binder.arguments, rows, family, subjects[0])
    notes = [*run.warnings, *found.warnings, *notes]
    if not draft.resolved:
        notes += doubts(draft, forecast, [*keys, *subjects])
        notes += _own_moment_hint(spec, entity, draft.stored)
    found = found._replace(warnings=notes)
    choices = {"every": str(every)} | ({} if entity else {WHOLE_SOURCE: True})
    return draft.task(source, recorded, found, (entity or subjects[0]).table, **choices)


def counted_from(task: Task, start: str) -> Task:
    """A forecast's task again, with its moments counted from `start`."""
    if task.spec.test_from == start:
        return task
    assert isinstance(task.catalog, TableCatalog)
    spec = replace(task.spec, test_from=start, weights=None, counts=None)
    moved = forecast_task(Draft(task.catalog, spec))
    return replace(moved, warnings=tuple(dict.fromkeys((*task.warnings, *moved.warnings))))


def positive_horizon(spec: TaskSpec) -> Span:
    if not spec.horizon:
        raise RelearnError("Say how far ahead to look, as in --horizon 28d.")
    return _positive(spec.horizon, "--horizon")


def _positive(text: str, role: str) -> Span:
    span = Span.parse(text, role)
    if not span.count:
        raise RelearnError(f"{role} must be longer than 0.")
    return span


def written_parts(spec: TaskSpec, *, with_target: bool = True) -> dict[str, Written]:
    """The parsed `--target`, `--where` and `--assuming`, as far as they are given."""
    texts = {"--target": with_target and spec.target, "--where": spec.where}
    texts["--assuming"] = spec.assuming
    written = {role: parse_question(text, role) for role, text in texts.items() if text}
    if with_target and all(call.look_back for call in written["--target"].calls):
        remedy = " To predict a column of a table, leave out --for." if spec.entity else ""
        raise written["--target"].place.error(
            f"{'with --for, ' if spec.entity else ''}the target measures rows of the future, as in "
            f"count(orders) = 0.{remedy}"
        )
    for role, each in written.items():
        for call in each.calls:
            is_whole_target = role == "--target" and call_number(each.tree.unnest()) is not None
            if call.function == "list" and not is_whole_target:
                raise call.place.error("list stands alone, as the target. Use distinct to count.")
            if call.function == "list" and not spec.entity:
                raise call.place.error("list ranks items for each entity. Name those with --for.")
    return written


def _check_form(forecast: Forecast, key: Sequence[str]) -> None:
    if forecast.steps and forecast.listed:
        raise RelearnError("A list is about one horizon. Leave out --steps; --lead moves it on.")
    needed = {STEP_COLUMN: forecast.steps, HORIZON_START: forecast.starts_later}
    for name in (name for name in key if needed.get(name.casefold())):
        raise RelearnError(
            f"The key column {name} has a name that --steps and --lead need. Learn from a view "
            "that calls it something else."
        )


def _date(draft: Draft, keys: Sequence[Place], measured: StoredTable, horizon: Span) -> None:
    time = draft.spec.time or _numbered_time(draft, measured, horizon)
    time_place = checked_time_place(require_place(time, draft.stored, "--time")) if time else None
    draft.spec = replace(draft.spec, time=time)
    draft.layout = with_given_dates(draft.stored, time_place)
    is_calendar = bool(horizon.unit)
    if time_place and time_place.column:
        horizon.check_fits("--horizon", is_calendar=is_date(time_place.column), time_name=str(time))
    if not draft.resolved:
        own = next((table.name for table, column in keys if column is None), None)
        is_calendar |= time_place is None
        draft.dating = Dating(
            draft.catalog,
            draft.layout,
            own,
            time_place,
            is_calendar=is_calendar,
            measured=measured.name,
        )
        draft.decide_timing(keys[0].table.name if keys else None)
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


def bound(
    binder: Binder, written: dict[str, Written], horizon: Span, spec: TaskSpec
) -> tuple[Forecast, str]:
    """The question over the binder's source, and the family of its label's type."""
    label, family = ALWAYS, "truth"
    if target := written.get("--target"):
        label, family = binder.formula(target, is_future=True, is_test=False)
        if family == "date":
            wait = wait_instead(label)
            remedy = f"For the days until then, use --target {wait}." if wait else ""
            raise target.place.error(
                f"a date cannot be predicted. {remedy or 'Compare it with one.'}"
            )
    where, assuming = (
        binder.formula(written[role], is_future=role == "--assuming", is_test=True)[0]
        if role in written
        else None
        for role in ("--where", "--assuming")
    )
    lead = Span.parse(spec.lead, "--lead") if spec.lead else None
    steps = parse_steps(spec.steps) if spec.steps else None
    lead = lead if lead and lead.count else None
    forecast = Forecast(binder.entities(), horizon, label, where, assuming, lead, steps)
    for measure in (measure for measure in forecast.measures if not measure.is_timeless):
        time_name = f"{measure.table}.{measure.date.name}"
        is_calendar = measure.date.data_type in ("date", "timestamp")
        for role, span in {
            "--horizon": horizon,
            "--lead": lead,
            "a look-back": measure.look_back,
        }.items():
            if span:
                span.check_fits(role, is_calendar=is_calendar, time_name=time_name)
    return forecast, family


def _moments(
    draft: Draft, binder: Binder, forecast: Forecast
) -> tuple[list[Moment], Span, Moment | None]:
    """The moments that the spec asks for, the step between those of training, and when the data
    that labels need ends."""
    spec, catalog, is_calendar = draft.spec, draft.catalog, forecast.is_calendar
    step = spec.every or draft.resolved.get("every")
    every = _positive(step, "--every") if step else None
    if every:
        every.check_fits(
            "--every", is_calendar=is_calendar, time_name=forecast.outcomes[0].date.name
        )
    if spec.as_of == END_OF_DATA:
        end = moments.end_of_data(catalog, forecast, binder.event_tables(draft.hidden))
        return [end], every or forecast.horizon, None
    if spec.as_of:
        moment = parse_moment(spec.as_of, "--as-of", is_calendar=is_calendar)
        moments.warn_if_stale(catalog, forecast, moment)
        return [moment], every or forecast.horizon, None
    cover = moments.covered(catalog, forecast)
    needs_rows = bool(sparse_outcomes(forecast)) or forecast.assuming is not None
    if every is None:
        every = moments.chosen_step(forecast, cover, binder.size, needs_rows=needs_rows)
    start = spec.test_from
    origin = parse_moment(start, "--test-from", is_calendar=is_calendar) if start else None
    when = moments.labelled_moments(forecast, every, cover, origin)
    if not when or forecast.end(when[0], forecast.steps or 1) > cover.end:
        windows = f"{forecast.steps} whole windows" if forecast.steps else "a whole window"
        given = {"--lead": forecast.lead, "--steps": forecast.steps, "--every": True}
        raise RelearnError(
            f"{forecast.outcomes[0].table} covers {shown(cover.first)} to {shown(cover.end)}. It "
            f"holds no moment with a past and {windows} of {forecast.horizon} after it. "
            f"Shorten --horizon or {' or '.join(filter(given.get, given))}."
        )
    if not needs_rows:
        moments.warn_of_pause(forecast, cover, when)
    return when, every, cover.end


@contextmanager
def _queries(
    backend: Backend, forecast: Forecast, key: Sequence[str], listed: pa.Table
) -> Iterator[ForecastQueries]:
    """The queries over the rows of a `moments_table`."""
    with ExitStack() as stack:

        def held(content: pa.Table) -> TableName:
            table = backend.work_table(content)
            stack.callback(backend.drop, table)
            return table

        parts = stretches_table(listed)
        stretches = Stretches(held(parts), "hour" in parts.column_names) if parts else None
        yield ForecastQueries.over(forecast, key, held(listed), stretches)


def _in_order(rows: pa.Table, listed: pa.Table) -> pa.Table:
    """In the order of their first columns: the entity's key and the moment."""
    rows = without_dictionaries(rows)
    # Spark gives moments back with a zone, which no other engine does.
    times = {
        name: listed.field(name)
        for name in (MOMENT_COLUMN, HORIZON_START)
        if name in listed.schema.names
    }
    rows = rows.cast(pa.schema([times.get(field.name, field) for field in rows.schema]))
    return rows.sort_by([(name, "ascending") for name in rows.column_names]).combine_chunks()


def _examples(forecast: Forecast, rows: pa.Table) -> Examples:
    width = len(forecast.entities.key)
    keys = rows.select(range(width + len(forecast.time_columns)))
    return Examples(
        keys,
        keys[MOMENT_COLUMN].combine_chunks(),
        row_numbers(keys.columns[:width]) if width else np.zeros(len(keys), np.int64),
        starts=rows[HORIZON_START].combine_chunks() if forecast.starts_later else None,
    )


def _found(
    draft: Draft,
    forecast: Forecast,
    arguments: tuple[Argument, ...],
    rows: pa.Table,
    family: str,
    subject: Place,
) -> FoundExamples:
    text, examples = str(draft.spec.target), _examples(forecast, rows)
    values = rows.columns[-1].combine_chunks()
    labelling, notes = labelling_of(draft, forecast, family, subject, values)
    labels = np.full(len(rows), np.nan) if draft.spec.as_of else labelling.labels(values)
    assert examples.moments is not None
    target = Target(
        text,
        Literal(head_name(text), tuple(head_variable(entity.type) for entity in arguments)),
        arguments,
        (),
        labelling.kind,
        classes=labelling.values if labelling.kind == "classes" else (),
        moment=_time_place(forecast, arguments, examples.moments.type),
        forecast=forecast,
        horizon=forecast.horizon,
    )
    return FoundExamples(target, examples, labels, np.ones(len(rows)), labelling, notes)


def head_name(target: str) -> str:
    """The name of the predicate that a forecast's rules conclude.

    >>> head_name("count(orders) = 0"), head_name("min(qualifying.position) <= 3")
    ('next_count_orders_is_0', 'next_min_qualifying_position_at_most_3')
    """
    spoken = re.sub("[<>!=]+", lambda sign: f" {COMPARISON_WORDS.get(sign[0]) or 'is'} ", target)
    return plain_name(re.sub(r"\W+", " ", f"next {spoken}"))[:_LONGEST_NAME].rstrip("_")


def labelling_of(
    draft: Draft, forecast: Forecast, family: str, subject: Place, values: pa.Array
) -> tuple[Labelling, list[str]]:
    """How a measure's values become labels, and what the user should be told of them."""
    if not len(values) and not draft.resolved:
        at = "" if forecast.entities.are_examples else " at any moment"
        raise RelearnError(
            f"No {forecast.entities.noun} has a label for {draft.spec.target!r}{at}. Check the "
            "conditions in the target, in --where and in --assuming."
        )
    labelling, notes = _labelling(draft, forecast, family, subject, values)
    is_varied = len(values) < 2 or pc.count_distinct(values).as_py() > 1
    if not (is_varied or forecast.listed or draft.spec.as_of):
        notes = [*notes, f"Every example has the same label, {values[0]}. Check the target."]
    return labelling, notes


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


def _time_place(
    forecast: Forecast, arguments: tuple[Argument, ...], moments_type: pa.DataType
) -> Predicate:
    """Stands for the moment. Where the entities are a table's rows, each sees its own row."""
    data_type: DataType = "integer" if pa.types.is_integer(moments_type) else "real"
    if forecast.is_calendar:
        data_type = "date" if pa.types.is_date(moments_type) else "timestamp"
    kind = "date" if forecast.is_calendar else "number"
    moment = Argument((MOMENT_COLUMN,), (data_type,), MOMENT_COLUMN, kind)  # type: ignore[arg-type]
    table = TableName("") if forecast.entities.is_column else forecast.entities.table
    entity = arguments[0] if arguments else Argument((), (), "")
    return Predicate(f"${MOMENT_COLUMN}", table, (entity, moment), "column")


def _own_moment_hint(spec: TaskSpec, entity: Place | None, layout: Layout) -> Iterator[str]:
    """Rows that are asked about for ever after are mostly too old for anything to happen."""
    time = require_place(spec.time, layout, "--time") if spec.time else None
    if (
        entity
        and time
        and time.column
        and (time.table.name, None) == (entity.table.name, entity.column)
    ):
        yield (
            f"With --for, each row of {time.table.name} is an example at every moment after its "
            f"{time.column.name}, however old it is. To ask once about each, from its own "
            f"{time.column.name}, leave out --for."
        )


def examples_at(task: Task, when: Sequence[Moment]) -> Examples:
    """Those whom a forecast would score at these moments, each for its first step."""
    assert task.target.forecast is not None
    forecast = replace(task.target.forecast, steps=task.target.forecast.steps and 1)
    backend, listed = task.catalog.backend, moments_table(forecast, when)
    with _queries(backend, forecast, task.target.entity_columns, listed) as queries:
        rows = backend.query(queries.examples(with_start=True))
    return _examples(forecast, _in_order(rows, listed))


def listed_items(task: Task) -> pa.Table:
    """For a `list` target: the key and `as_of` of the task's examples, beside each listed item."""
    forecast = task.target.forecast
    assert forecast is not None and task.moments is not None
    when = sorted({as_moment(value) for value in task.moments.unique().to_pylist()})
    backend, listed = task.catalog.backend, moments_table(forecast, when)
    with _queries(backend, forecast, task.target.entity_columns, listed) as queries:
        items = _in_order(backend.query(queries.listed_items()), listed)
    kept = items.join(task.keys, task.keys.column_names, join_type="left semi")
    return kept.sort_by([(name, "ascending") for name in kept.column_names])


def labelled_examples_query(task: Task) -> exp.Select:
    """A forecast's examples with their labels, as a query that spells out the task's moments."""
    forecast, labelling = task.target.forecast, task.spec.options["resolved"]["labelling"]
    assert forecast is not None and task.moments is not None
    when = sorted({as_moment(value) for value in task.moments.unique().to_pylist()})
    with unheard():
        until = moments.covered(task.catalog, forecast).end
    rows = [
        sql.select({name: sql.value(as_moment(value)) for name, value in row.items()})
        for row in moments_table(forecast, when, until).to_pylist()
    ]
    while len(rows) > 1:  # SQLite takes at most 500 queries in one union.
        groups = (sql.union_all(rows[start : start + 100]) for start in range(0, len(rows), 100))
        rows = [exp.select("*").from_(sql.subquery(group, "listed")) for group in groups]
    queries = ForecastQueries.listing(forecast, task.target.entity_columns, rows[0])
    is_test = labelling["kind"] == "binary" and labelling["values"] in ([1], [True])
    return queries.examples(labelled=True, is_test=is_test, with_start=True)
