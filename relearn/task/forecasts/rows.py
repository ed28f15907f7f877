"""Questions about rows that are each one example: a measure from the row's own moment as its label,
and `--where` and `--assuming` for a column or a link."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend, TableName
from relearn.catalog import names
from relearn.catalog.dates.roles import is_date
from relearn.catalog.layout import Layout, StoredColumn, StoredTable
from relearn.catalog.predicates import Vocabulary
from relearn.catalog.rows import origin
from relearn.catalog.vocabulary import derive_vocabulary
from relearn.errors import Note, RelearnError, some
from relearn.logic.clauses import Literal
from relearn.runtime import running, unheard
from relearn.task.draft import Draft
from relearn.task.forecasts import moments
from relearn.task.forecasts.binding import Binder, Passage, subject_of, with_entity_key
from relearn.task.forecasts.doubts import doubts, missing_labels, unmet_conditions
from relearn.task.forecasts.examples import (
    bound,
    head_name,
    labelling_of,
    positive_horizon,
    written_parts,
)
from relearn.task.forecasts.queries import ForecastQueries
from relearn.task.forecasts.series import with_series_listed
from relearn.task.question.forecast import Entities, Forecast, Formula, RouteStep
from relearn.task.question.spans import Span, as_moment, shown
from relearn.task.question.target_text import Place, require_place
from relearn.task.question.text import Call, Excerpt, Written
from relearn.task.resolved import Counterpart
from relearn.task.spec import Target, TaskSpec
from relearn.task.targets.column import (
    Chosen,
    FoundExamples,
    column_of,
    column_predicate,
    head_variable,
    keyed_rows,
    read_rows,
    row_predicate,
    with_row_numbers,
)
from relearn.task.targets.link import without_dictionaries
from relearn.task.task import Examples, Task, row_numbers
from relearn.task.time.dating import Dating
from relearn.task.time.moment_column import checked_time_place, with_given_dates


class _RowBinder(Binder):
    """`moment` is each row's own, if the task has time. `labels` is what `--where` may not read."""

    _date_remedy = "Name it under dated_by in a task file."

    def __init__(
        self,
        draft: Draft,
        source: Counterpart,
        vocabulary: Vocabulary,
        own: Place,
        moment: Place | None,
        horizon: Span | None,
        labels: Sequence[Place] = (),
    ) -> None:
        super().__init__(source, vocabulary, draft.timing, own)
        self._moment, self._looks_ahead = moment, bool(horizon and horizon.count)
        self._labels = {(table.name, column and column.name) for table, column in labels}
        self._sees_all = False
        self.read_by_where: dict[str, Excerpt] = {}
        """Each column as `table.column`, with the place that names it."""

    def entities(self) -> Entities:
        moment = self._moment and self._moment.column
        field = self._field(self._table.name, moment.name) if moment else None
        found = super().entities()
        return replace(found, date=None, first_rows=None, are_examples=True, moment=field)

    def formula(self, written: Written, *, is_future: bool, is_test: bool) -> tuple[Formula, str]:
        self._sees_all = is_future
        for node in written.tree.find_all(exp.Column) if self._moment is None else ():
            if node.name.casefold() == "as_of" and not names.find("as_of", self._table.by_name):
                raise written.place.around(node).error("these rows have no moment. Give --time.")
        return super().formula(written, is_future=is_future, is_test=is_test)

    def _readable(self, table: StoredTable, column: StoredColumn, place: Excerpt) -> StoredColumn:
        if not self._sees_all:
            if (table.name, column.name) in self._labels:
                raise _unseen(place, f"{column.name} is part of the label")
            self.read_by_where[f"{table.name}.{column.name}"] = place
        return super()._readable(table, column, place)

    def _is_timeless(self, call: Call, table: StoredTable, is_future: bool) -> bool:
        if (table.name, None) in self._labels and not self._sees_all:
            raise _unseen(call.subject, f"{table.name} holds the labels")
        if call.look_back or call.function in ("first", "last", "until"):
            if self._moment is None or (is_future and not self._looks_ahead):
                needed = "--time" if self._moment is None else "--horizon"
                raise call.place.error(f"this goes by the time of the rows. Give {needed}.")
            return False
        if self._moment is None or is_future:
            return self._moment is None or not self._looks_ahead
        # What has no date is always seen, and so are an example's own lines.
        goes_up = self._route(call, table)[1]
        return not table.dated_by or bool(self._timing.of(table.name).owner and not goes_up)

    def _skips_own_row(self, table: StoredTable) -> bool:
        return table.name == self._table.name and self._column is None

    def _step(self, passage: Passage) -> RouteStep:
        step = super()._step(passage)
        is_own = passage.table == self._table.name or self._timing.of(passage.table).owner
        return replace(step, date=None) if is_own or self._moment is None else step

    def _routes(self, table: TableName) -> Iterator[tuple[tuple[Passage, ...], tuple[bool, int]]]:
        yield from super()._routes(table)
        (own,) = self.arguments
        for key in self._keys(table) if table == self._table.name and not self._column else ():
            stored = self._table.by_name[key.columns[0]]
            if key.type != own.type and stored.distinct != self._table.rows:
                yield (
                    (Passage(table, own.columns, key.columns), Passage(table, key.columns)),
                    (True, 2),
                )

    def _route_remedy(self, call: Call, table: StoredTable) -> str:
        if table.name != self._table.name:
            return "Declare one in a task file."
        whole = " For one series of all its rows, leave out --time." if self._sees_all else ""
        return (
            f"Name what they share, as in {call.function}({call.subject.text} via COLUMN).{whole}"
        )


def _unseen(place: Excerpt, reason: str) -> RelearnError:
    return place.error(
        f"{reason}, and --where sees only what the model may see. To narrow learning and testing "
        "by it, use --assuming."
    )


def with_via_keys(layout: Layout, own: TableName, spec: TaskSpec, *, with_target: bool) -> Layout:
    """The layout in which any column of the examples that `via` names is a key."""
    for written in written_parts(spec, with_target=with_target).values():
        for via in (call.via for call in written.calls if call.via):
            table = layout.by_name[own]
            name = names.find(via.text.strip('"'), table.by_name)
            if name and (name,) != table.primary_key and not is_date(table.by_name[name]):
                layout = with_entity_key(layout, Place(table, table.by_name[name]))
    return layout


def tested_tables(draft: Draft) -> list[Place]:
    """What the calls in `--where` and `--assuming` measure."""
    written = written_parts(draft.spec, with_target=False).values()
    return [subject_of(call, draft.stored) for each in written for call in each.calls]


def _places_in(rows: pa.Table, keys: pa.Table) -> np.ndarray:
    """For each of `keys`, its place among rows that begin with such keys, or else -1."""
    rows = without_dictionaries(rows)
    both = (
        pa.chunked_array([*ours.chunks, *theirs.cast(ours.type).chunks], ours.type)
        for ours, theirs in zip(without_dictionaries(keys).columns, rows.columns, strict=False)
    )
    numbers = row_numbers(both)
    places = np.full(len(numbers), -1)
    places[numbers[len(keys) :]] = np.arange(len(rows))
    return places[numbers[: len(keys)]]


def _queries(question: Forecast) -> ForecastQueries:
    return ForecastQueries.of_rows(question, [f"k{n}" for n in range(len(question.entities.key))])


def meets_where(backend: Backend, question: Forecast, keys: pa.Table) -> np.ndarray:
    """For rows that begin with an entity's key, whether `--where` keeps that entity."""
    if question.where is None:
        return np.ones(len(keys), bool)
    own = keys.select(range(len(question.entities.key)))
    return _places_in(backend.query(_queries(question).examples()), own) >= 0


def standing_alone(scored: exp.Query, question: Forecast | None) -> exp.Query:
    """A query whose first columns are the key, with what its question needs outside relearn: the
    table of any series, or a filter like `meets_where`."""
    if question and not question.entities.are_examples:
        return with_series_listed(scored, question.entities)
    if question is None or question.where is None:
        return scored
    kept = _queries(question).examples()
    pairs = zip(scored.named_selects, kept.named_selects, strict=False)
    on = sql.all_of(sql.column(a, "scored").eq(sql.column(b, "kept")) for a, b in pairs)
    return sql.around(scored, joins=[exp.Join(this=sql.subquery(kept, "kept"), on=on)])


class RowTests:
    """`--where` and `--assuming` for a target that is stored already."""

    def __init__(
        self,
        draft: Draft,
        source: Counterpart,
        vocabulary: Vocabulary,
        own: Place,
        moment: Place | None,
        horizon: Span | None,
        labels: Sequence[Place],
    ) -> None:
        self._draft, self._backend = draft, draft.catalog.backend
        self._binder = _RowBinder(draft, source, vocabulary, own, moment, horizon, labels)
        is_calendar = moment is not None and moment.column is not None and is_date(moment.column)
        written = written_parts(draft.spec, with_target=False)
        if draft.resolved and not _can_assume(source, draft.spec):
            written.pop("--assuming", None)
        horizon = horizon or Span(0, "d" if is_calendar else "")
        self.question, _ = bound(self._binder, written, horizon, draft.spec)

    def choose(self, keys: pa.Table) -> Chosen:
        question = self.question
        is_example = may_learn = meets_where(self._backend, question, keys)
        if question.assuming:
            assumed = self._backend.query(_queries(question).examples(labelled=True))
            may_learn = _places_in(assumed, keys.select(range(len(question.entities.key)))) >= 0
        if not self._draft.resolved:
            _check_some(question, is_example, may_learn)
        return Chosen(is_example, may_learn)

    def narrowed(self, found: FoundExamples) -> FoundExamples:
        """The pairs of a link, by the tests on their first entity."""
        keys = found.examples.keys
        is_example, may_learn = self.choose(keys)
        examples = replace(
            found.examples, passed_over=keys.filter(~may_learn & (found.labels == 1))
        )
        return found._replace(
            target=replace(found.target, of_rows=self.question),
            examples=examples.take(np.flatnonzero(is_example)),
            labels=np.where(may_learn, found.labels, np.nan)[is_example],
            weights=found.weights[is_example],
        )

    def checked(self, task: Task) -> Task:
        """The finished task, once it is known which columns give the label away."""
        if self._draft.resolved:
            return task
        _check_unleaked(self._binder, task)
        said = [*unmet_conditions(self._backend, self.question), *_seen_as_then(self.question)]
        return replace(task, warnings=(*task.warnings, *said))


def _can_assume(source: Counterpart, spec: TaskSpec) -> bool:
    """New rows may lack the outcomes that `--assuming` reads. They have no labels either."""
    gone = (place.column for place, match in source.columns.items() if match.problem)
    return not any(name.casefold() in (spec.assuming or "").casefold() for name in gone)


def _check_some(question: Forecast, is_example: np.ndarray, may_learn: np.ndarray) -> None:
    noun = question.entities.noun
    if not is_example.any():
        raise RelearnError(" ".join([f"No {noun} meets --where.", *_seen_as_then(question)]))
    if question.assuming and not may_learn.any():
        raise RelearnError(f"No {noun} meets --assuming. Check its values and their spelling.")


def _check_unleaked(binder: _RowBinder, task: Task) -> None:
    for leak in task.leaks:
        if not leak.used and not leak.table and leak.column in binder.read_by_where:
            reason = f"{leak.column} is left out, as {leak.reason}"
            raise _unseen(binder.read_by_where[leak.column], reason)


def _seen_as_then(question: Forecast) -> Iterator[str]:
    fields = question.where.fields if question.where else ()
    if later := [field.name for field in fields if field.depends_on_moment]:
        yield (
            f"--where sees {some(later)} as at each row's moment, when that was still to come. "
            "--assuming reads what came of it."
        )


def own_moment_task(draft: Draft) -> Task:
    """One example for each row of the table that `--time` names, with a measure as its label."""
    spec = draft.spec
    for name in (name for name in ("every", "steps") if getattr(spec, name)):
        raise RelearnError(
            f"With --time and no --for, each row is asked about once, at its own moment. Leave out "
            f"--{name}. For a series, name its keys with --for, or leave out --time."
        )
    horizon, written = positive_horizon(spec), written_parts(spec)
    table = checked_time_place(require_place(str(spec.time), draft.stored, "--time")).table
    keyed = draft.stored if table.primary_key else with_row_numbers(draft.stored, table)
    draft.stored = with_via_keys(keyed, table.name, spec, with_target=True)
    time = require_place(str(spec.time), draft.stored, "--time")
    subjects = [subject_of(call, draft.stored) for each in written.values() for call in each.calls]
    draft.hide([time, *subjects])
    moment = _date(draft, time, subjects[0].table.name, horizon)
    own, source, recorded = moment.table, draft.source(), derive_vocabulary(draft.layout)
    binder = _RowBinder(draft, source, recorded, Place(own), moment, horizon)
    question, family = bound(binder, written, horizon, spec)
    recorded = draft.timing.dated(recorded, draft.layout, *binder.arguments)
    rows_from, backend = source.predicate(row_predicate(recorded, own)), draft.catalog.backend

    assert moment.column is not None
    rows, notes = keyed_rows(read_rows(source, own, [moment.column.name]), own)
    (argument,) = rows_from.arguments
    rows = rows.filter(is_example := meets_where(backend, question, rows))
    keys = rows.select(range(len(argument.columns))).rename_columns(list(argument.columns))
    times = rows.columns[-1].combine_chunks()
    queries = _queries(question)
    found = backend.query(queries.examples(labelled=True, is_test=family == "truth"))
    places = _places_in(found, keys)
    if not draft.resolved:
        _check_some(question, is_example, places >= 0)
        notes += missing_labels(backend, queries, question, len(found))
        notes += [*doubts(draft, question, subjects), *_seen_as_then(question)]
    has_label = (places >= 0) & _is_covered(draft, question, times, notes)
    values = without_dictionaries(found).columns[-1].combine_chunks().take(places[has_label])
    labelling, said = labelling_of(draft, question, family, subjects[0], values)
    labels = np.full(len(keys), np.nan)
    labels[has_label] = labelling.labels(values)

    variable = head_variable(argument.type)
    target = Target(
        str(spec.target),
        Literal(head_name(str(spec.target)), (variable,)),
        (argument,),
        (Literal(rows_from.name, (variable,)),),
        labelling.kind,
        classes=labelling.values if labelling.kind == "classes" else (),
        moment=source.predicate(column_predicate(recorded, moment)),
        horizon=horizon,
        of_rows=question,
    )
    examples = Examples(keys, times, _owners(source, own, question, keys))
    made = FoundExamples(target, examples, labels, np.ones(len(keys)), labelling, [*notes, *said])
    task = draft.task(source, recorded, made, own)
    if not draft.resolved:
        _check_unleaked(binder, task)
    return task


def _date(draft: Draft, time: Place, measured: TableName, horizon: Span) -> Place:
    """Date the draft's tables. Returns the moment's place among them."""
    own, column = time
    assert column is not None
    name = f"{own.name}.{column.name}"
    horizon.check_fits("--horizon", is_calendar=is_date(column), time_name=name)
    draft.layout = with_given_dates(draft.stored, time)
    if not draft.resolved:
        draft.dating = Dating(
            draft.catalog,
            draft.layout,
            own.name,
            time,
            is_calendar=is_date(column),
            measured=measured,
        )
        draft.decide_timing(own.name, column.name)
        # A patient who leaves is back when the next stay begins, and not when that one ends.
        start = own.by_name.get(own.dated_by or "")
        if start and start.name != column.name and is_date(start) and is_date(column):
            days = draft.dating.timing.of(own.name).whole_days
            days += (start.name,) * draft.dating.checks.holds_whole_days(own, start)
            draft.dating.change(own.name, happened_at=start.name, whole_days=days)
    draft.apply_timing()
    table = draft.layout.by_name[own.name]
    return Place(table, table.by_name[column.name])


def _is_covered(draft: Draft, question: Forecast, times: pa.Array, notes: list[str]) -> np.ndarray:
    """Which of these moments have their whole horizon in the data. `notes` gains the others."""
    distinct = pc.unique(times).drop_null().sort()
    when = [as_moment(value) for value in distinct.to_pylist()]
    try:
        with unheard(), running() as run:
            cover = moments.covered(draft.catalog, question)
    except RelearnError:
        if not draft.resolved:
            raise
        return np.zeros(len(times), bool)  # New rows that nothing has happened to yet.
    first = moments.recorded_from(cover, question, when[0]) if when else None
    is_early = np.array([question.start(moment) < first for moment in when], bool)
    is_late = np.array([question.end(moment) > cover.end for moment in when], bool)
    places = np.asarray(pc.index_in(times, distinct).fill_null(len(when)))
    early, late = (np.append(each, False)[places] for each in (is_early, is_late))
    is_covered = ~(early | late) & (places < len(when))
    if draft.resolved:
        return is_covered
    notes += run.warnings
    table, own = question.outcomes[0].table, question.entities.table
    if not is_covered.any():
        raise RelearnError(
            f"{table} covers {shown(cover.first)} to {shown(cover.end)}, which holds the whole "
            f"horizon of no row of {own}. Shorten --horizon."
        )
    if late.any():
        notes.append(
            Note(
                f"{late.sum():,} rows of {own} have no label yet, since their horizon runs past "
                f"the end of {table} ({_day(cover.end)}). They are predicted."
            )
        )
    if early.any():
        notes.append(
            f"{table} begins only at {_day(cover.first)}, so the {early.sum():,} rows of {own} "
            "before then have no label."
        )
    if times.null_count and question.entities.moment:
        name = origin(own, question.entities.moment.name, question.entities.moment.reading)[1]
        notes.append(f"{times.null_count:,} rows of {own} have no {name}, and so no label.")
    return is_covered


def _day(moment: Any) -> str:
    return str(shown(moment)).partition(" ")[0]


def _owners(
    source: Counterpart, own: StoredTable, question: Forecast, keys: pa.Table
) -> np.ndarray | None:
    """A patient's stays have overlapping horizons, so they are one entity at many moments."""
    first = question.outcomes[0].route[0]
    shared = [names.find(field.name, own.by_name) for field in first.exit]
    if first.table != question.entities.table or not shared or not len(keys):
        return None
    return row_numbers(column_of(source, own, own.by_name[str(name)], keys) for name in shared)
