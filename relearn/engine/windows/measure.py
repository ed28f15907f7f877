"""Works out a batch of windowed aggregates for a `Counter`, with one scan for each scope."""

from __future__ import annotations

import itertools
from collections.abc import Generator, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.catalog.predicates import Predicate
from relearn.engine.answering import Answerer
from relearn.engine.engine import first_rows
from relearn.engine.example_tables import EXAMPLE, Anchor
from relearn.engine.expressions import Scope
from relearn.engine.lift_constants import is_head_variable
from relearn.engine.named_queries import NamedQueries
from relearn.engine.partial_joins import COUNT, Block, column_names
from relearn.engine.plan_joins import Planner, TooLarge
from relearn.engine.windows.fetch_events import (
    EventColumns,
    Moments,
    Reading,
    Readings,
    Request,
    Scan,
    ScanUse,
    WindowJob,
    as_scan_use,
    fetch_moments,
    without_implied,
)
from relearn.engine.windows.range_join import rows_in_window
from relearn.engine.windows.running_sql import window_query
from relearn.engine.windows.split_body import Splitter
from relearn.engine.windows.sql_parts import SqlContext, columns
from relearn.engine.windows.time_scale import NEVER, TimeScale
from relearn.engine.windows.timeline import Timeline
from relearn.engine.workspace import Workspace
from relearn.logic.canonical import canonical_aggregate
from relearn.logic.clauses import Literal, variables_of
from relearn.logic.kinds.folds import TOTALS, RowFold
from relearn.logic.terms import MOMENT, Var, substitute_term, term_variables
from relearn.runtime import abandoned_on_interrupt, should_stop

# Events are fetched a range of keys at a time. Sorting and summing need about twelve arrays beside
# the fetched columns, so this many cells of 8 bytes keep a scan within about a gigabyte.
_MOST_CELLS = 130_000_000
_WORKING_COLUMNS = 12
# From a server a cell may pass through a Python object, which is this many times as large.
_REMOTE_CELL_WEIGHT = 5
# From a server, fetching this many rows for each aggregate costs more than its SQL would.
_MOST_REMOTE_ROWS_PER_AGGREGATE = 1_000_000

# A model's few measures are asked for again, to score what it was fitted on. A search's many
# are not, and would only push the scans out of the cache.
_MOST_REMEMBERED = 40

# CPU seconds, as `benchmarks/windows.py` finds them on DuckDB. Only their sizes matter.
_SECONDS_PER_SCANNED_ROW = 1e-8
_SECONDS_PER_FETCHED_CELL = 4e-8
_SECONDS_PER_SELECTED_EVENT = 5e-9
_SECONDS_PER_MOMENT = 4e-8
_SECONDS_PER_JOINED_ROW = 2e-8

_NEEDS_THE_MOMENT = Literal("=", (MOMENT, MOMENT))


class SharedValues(NamedTuple):
    """A number for each example, held once for the examples that have one key and moment."""

    values: np.ndarray
    of_example: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def at(self, examples: np.ndarray | slice) -> np.ndarray:
        return self.values.take(self.of_example[examples])


Measured = dict[RowFold, SharedValues | TooLarge]


class WindowMeasurer:
    """Measures are folds with a window, over the engine's own head variables."""

    def __init__(
        self, planner: Planner, answerer: Answerer, workspace: Workspace, time_scale: TimeScale
    ) -> None:
        self._planner, self._answerer, self._workspace = planner, answerer, workspace
        self._time_scale, self._is_remote = time_scale, workspace.backend.dialect != "duckdb"
        self._splitter = Splitter(planner.vocabulary)
        self._uses: dict[int, ScanUse] = {}

    def measure(self, measures: Iterable[RowFold], abandonable: bool = False) -> Measured:
        """Each measure's value for every example, NaN where it is unknown.

        If `abandonable`, a time limit or Ctrl-C leaves the remaining measures out.
        """
        asked, cache = dict.fromkeys(measures), self._workspace.cache
        is_remembered = len(asked) <= _MOST_REMEMBERED
        keys = {measure: self._answer_key(measure) for measure in asked if is_remembered}
        known = {measure: cache.get(key) for measure, key in keys.items()}
        results: Measured = {measure: found for measure, found in known.items() if found}
        abandonable = abandonable and not should_stop()
        cancel = self._workspace.backend.cancel
        outcomes = self._work_out([m for m in asked if m not in results], results)
        with abandoned_on_interrupt(cancel) if abandonable else nullcontext(), closing(outcomes):
            for finished in outcomes:
                results.update(finished)
                if abandonable and should_stop():
                    break
        kept = {key: v for m, key in keys.items() if isinstance(v := results.get(m), SharedValues)}
        # With millions of examples these alone outgrow the cache, yet they save a whole scan.
        cache.budget = max(cache.budget, 2 * sum(values.nbytes for values in kept.values()))
        for key, values in kept.items():
            cache.put(key, values)
        return results

    def _answer_key(self, measure: RowFold) -> Hashable:
        """A cache key for a measure's values, which does not depend on its variables' names."""
        examples, rows = self._examples_of(measure), measure.rows
        heads = frozenset(filter(is_head_variable, rows.variables))
        return self._cache_key(examples, rows.literals, canonical_aggregate(rows, heads))

    def _examples_of(self, measure: RowFold) -> Anchor:
        measured = () if measure.value is None else term_variables(measure.value)
        return self._examples(measure.rows.literals, measured)

    def _work_out(
        self, measures: Iterable[RowFold], results: Measured
    ) -> Generator[Measured, None, None]:
        scans, others = self._by_scan(measures)
        for scan, jobs in scans.items():
            try:
                if self._is_better_in_sql(scan, jobs):
                    others += [job.measure for job in jobs]
                    continue
                for reading, some in self._by_reading(scan, jobs):
                    yield self._by_fetching(scan, some, reading, results)
            except TooLarge as refusal:
                yield {job.measure: refusal for job in jobs}
        for measure in others:
            try:
                yield {measure: self._by_sql(measure)}
            except TooLarge as refusal:
                yield {measure: refusal}

    def _by_scan(
        self, measures: Iterable[RowFold]
    ) -> tuple[dict[Scan, list[WindowJob]], list[RowFold]]:
        """The jobs of each scan, and the measures that only SQL can work out."""
        asked = dict.fromkeys(measures)
        starts = dict.fromkeys(filter(None, map(_start_of, asked)))
        scans: dict[Scan, list[WindowJob]] = {}
        others = []
        for measure in starts | asked:
            if job := self._job(measure):
                scans.setdefault(job.use.scan, []).append(job)
            elif measure in asked:
                others.append(measure)
        return scans, others

    def _job(self, measure: RowFold) -> WindowJob | None:
        timed = self._splitter.split(measure)
        assert measure.window is not None
        window, (_, times, sides) = measure.window, timed
        # What is usual for a party depends on the events of every key, not only the examples'.
        if sides is None or not sides.can_compute(measure.value) or measure.against:
            return None
        is_total = measure.operation in TOTALS
        is_ranked = window.last or window.first
        if (times.until and is_ranked) or ((times.until or times.arrived) and not is_total):
            return None
        if id(timed) not in self._uses:  # The splitter keeps each body alive.
            self._uses[id(timed)] = as_scan_use(sides, times, self._splitter)
        use = self._uses[id(timed)]
        if measure.value is None:
            return WindowJob(measure, use, use.tests, None)
        value = substitute_term(measure.value, use.renaming)
        request = Request("codes" if measure.operation == "distinct" else "number", value)
        return WindowJob(measure, use, without_implied(use.tests, term_variables(value)), request)

    def _examples(self, literals: Iterable[Literal], keys: Iterable[Var] = ()) -> Anchor:
        """The examples, cut down to their moments and what these literals and keys read."""
        tests = [Literal("=", (key, key)) for key in keys]
        return self._answerer.anchor_for([*literals, *tests, _NEEDS_THE_MOMENT])

    def _cache_key(self, anchor: Anchor, literals: Iterable[Literal], *what: Hashable) -> Hashable:
        """A key that includes the predicates' definitions, since those of labels differ by fold."""
        return anchor.serial, self._definitions(literals), *what

    def _definitions(self, literals: Iterable[Literal]) -> frozenset[Predicate]:
        vocabulary = self._splitter.vocabulary
        return frozenset(vocabulary[x.signature] for x in literals if not x.is_builtin)

    def _moments(self, scan: Scan) -> Moments:
        examples = self._examples(scan.own, scan.keys)
        key = self._cache_key(examples, scan.own, scan.own, scan.keys)
        moments: Moments | None = self._workspace.cache.get(key)
        if moments is None:
            moments = fetch_moments(
                scan, examples, self._ungrouped(), self._time_scale, self._workspace
            )
            self._workspace.cache.put(key, moments)
        return moments

    def _ungrouped(self) -> Planner:
        return replace(self._planner, vocabulary=self._splitter.vocabulary, may_group=False)

    def _plan(self, scan: Scan, keys: Anchor, jobs: Sequence[WindowJob] = ()) -> Block:
        """The events of the examples' keys, with the columns that the jobs read."""
        by_variable = {column.args[1]: column for job in jobs for column in job.use.columns}
        read = dict.fromkeys(v for job in jobs if job.value for v in job.value.variables)
        read |= dict.fromkeys(variables_of({test for job in jobs for test in job.tests}))
        optional = [by_variable[variable] for variable in read if variable in by_variable]
        nullable = [*scan.times.nullable, *(v for v in read if v in by_variable)]
        planner = replace(self._ungrouped(), moment_filter=None)
        body = [*sorted(scan.rows, key=repr), *optional]
        outputs = [EXAMPLE, *scan.times.variables, *read]
        return planner.plan(body, outputs, keys.block(), nullable=nullable)

    def _is_better_in_sql(self, scan: Scan, jobs: Sequence[WindowJob]) -> bool:
        if not self._is_remote:
            return False
        rows = self._plan(scan, self._moments(scan).keys).size.rows
        return rows > _MOST_REMOTE_ROWS_PER_AGGREGATE * len(jobs)

    def _by_fetching(
        self, scan: Scan, jobs: Sequence[WindowJob], held: Reading | None, results: Measured
    ) -> Measured:
        moments = self._moments(scan)
        pair_keys = moments.pairs.keys
        values = {job.measure: np.empty(len(pair_keys) + 1) for job in jobs}
        starts = self._starts_from_elsewhere(jobs, values, moments, results) | values
        groups: dict[tuple[frozenset[Literal], Request | None, bool], list[RowFold]] = {}
        for job in sorted(jobs, key=lambda job: job.measure.clock != "time"):
            is_start = job.measure.clock == "time"  # Other jobs wait for these.
            groups.setdefault((job.tests, job.value, is_start), []).append(job.measure)
        is_day = self._time_scale.counts_whole_days(scan.times.happened[0])
        every_key = 0, moments.keys.size
        readings = [(held, every_key)] if held else self._new_readings(scan, moments, jobs)
        for reading, key_range in readings:
            part = slice(*pair_keys.searchsorted(key_range))
            pairs = moments.pairs._replace(packed=moments.pairs.packed[part])
            timeline = Timeline(reading.columns.events, pairs, self._time_scale)
            positions: dict[RowFold | None, np.ndarray | None] = {None: None}
            for (tests, value, _), measures in groups.items():
                selection = reading.selection(timeline, tests, value)
                for measure in measures:
                    start = _start_of(measure)
                    if start and start not in positions:
                        positions[start] = timeline.position(starts[start][part])
                    values[measure][part] = selection.measure(measure, is_day, positions[start])
        for measure, found in values.items():
            found[-1] = measure.empty
        return {
            measure: SharedValues(found, moments.of_example) for measure, found in values.items()
        }

    def _starts_from_elsewhere(
        self,
        jobs: Sequence[WindowJob],
        here: Mapping[RowFold, object],
        moments: Moments,
        known: Measured,
    ) -> dict[RowFold, np.ndarray]:
        """For each pair, where the windows begin that the events of another scan decide."""
        starts = dict.fromkeys(filter(None, (_start_of(job.measure) for job in jobs)))
        wanted = [start for start in starts if start not in here]
        found = known | self.measure(start for start in wanted if start not in known)
        by_pair = {}
        for start in wanted:
            if isinstance(oldest := found[start], TooLarge):
                raise oldest
            by_pair[start] = np.empty(len(moments.pairs.packed) + 1)
            by_pair[start][moments.of_example] = oldest.at(slice(None))
        return by_pair

    def _readings(self, scan: Scan) -> tuple[Hashable, Readings]:
        """The earlier readings of a scan that the cache still has, and their key in it."""
        key = self._cache_key(self._moments(scan).keys, scan.rows, scan)
        return key, self._workspace.cache.get(key) or Readings()

    def _by_reading(
        self, scan: Scan, jobs: Sequence[WindowJob]
    ) -> list[tuple[Reading | None, list[WindowJob]]]:
        """The jobs that each earlier reading can serve. With None come those that none can."""
        held = self._readings(scan)[1].held
        groups: dict[int, tuple[Reading | None, list[WindowJob]]] = {}
        for job in jobs:
            definitions = self._definitions(job.use.columns) if held else frozenset()
            reading = next((each for each in held if each.serves(job, definitions)), None)
            groups.setdefault(id(reading), (reading, []))[1].append(job)
        return list(groups.values())

    def _new_readings(
        self, scan: Scan, moments: Moments, jobs: Sequence[WindowJob]
    ) -> Iterator[tuple[Reading, tuple[int, int]]]:
        """The events of one range of keys after another. If one range holds all, it is kept."""
        if not (keys := moments.keys).size:
            return
        definitions = self._definitions({column for job in jobs for column in job.use.columns})
        # No moment sees a later event. A reading is cached for these very moments and no others.
        last_moment = sql.value(float(moments.pairs.times.max()))

        def planned() -> Block:
            block = self._plan(scan, keys, jobs)
            happened = self._time_scale.latest(scan.times.happened, block.scope)
            block.conditions.append(happened <= last_moment)
            return block

        block = planned()
        wanted = dict.fromkeys(request for job in jobs for request in job.requests(block.scope))

        def read(block: Block) -> Reading:
            return Reading(self._fetch_events(scan, block, wanted), block.scope, definitions)

        cell_weight = _REMOTE_CELL_WEIGHT if self._is_remote else 1
        most_rows = _MOST_CELLS / cell_weight / (len(wanted) + _WORKING_COLUMNS)
        if block.size.rows <= most_rows:
            reading, cache = read(block), self._workspace.cache
            key, readings = self._readings(scan)
            cache.put(key, readings.including(reading, cache.budget // 2))
            yield reading, (0, keys.size)
            return

        def narrowed() -> Block:
            block, windows = _narrowed(planned(), jobs), [job.measure.window for job in jobs]
            spans = [w.span for w in windows if w and w.span and not (w.last or w.first or w.until)]
            if len(spans) == len(jobs):  # No window reaches further back.
                first = float(moments.pairs.times.min()) - self._time_scale.length(max(spans))
                happened = self._time_scale.latest(scan.times.happened, block.scope)
                block.conditions.append(happened >= sql.value(first))
            return block

        for start, stop in self._key_ranges(narrowed(), keys, most_rows):
            block = narrowed()
            key_number = block.scope[EXAMPLE][0].node()
            block.conditions += [key_number >= start, key_number < stop]
            yield read(block), (start, stop)

    def _key_ranges(
        self, block: Block, keys: Anchor, most_rows: float
    ) -> Iterable[tuple[int, int]]:
        """Ranges of about so many events each. They are counted, since a few keys may have most."""
        query = block.aggregated({"key": block.scope[EXAMPLE][0]}, {"n": block.groundings()})
        counted = self._workspace.backend.query(query)
        rows = np.bincount(counted["key"].to_numpy(), counted["n"].to_numpy(), keys.size)
        starts = np.flatnonzero(np.diff((np.cumsum(rows) - rows) // most_rows, prepend=-1))
        return itertools.pairwise([*starts.tolist(), keys.size])

    def _fetch_events(self, scan: Scan, block: Block, wanted: Iterable[Request]) -> EventColumns:
        time_scale, times, scope = self._time_scale, scan.times, block.scope
        names = {request: f"c{number}" for number, request in enumerate(wanted)}
        found = {
            "key": scope[EXAMPLE][0].node(),
            "happened": time_scale.latest(times.happened, scope),
        }
        if times.arrived:
            found["arrived"] = time_scale.latest(times.arrived, scope)
        if times.until:
            found["ends"] = sql.coalesce(time_scale.ticks(times.until, scope), sql.value(NEVER))
        found |= {name: request.node(scope) for request, name in names.items()}
        return EventColumns(self._workspace.backend.query_in_bulk(block.select(found)), names)

    def _context(self, measure: RowFold) -> tuple[Anchor, SqlContext]:
        examples = self._examples_of(measure)
        names = NamedQueries(predicate.table.name for predicate in self._planner.vocabulary)
        parts = self._planner, self._splitter, self._time_scale, examples.block
        return examples, SqlContext(*parts, {"id": (EXAMPLE, 0)}, "value", names)

    def _by_sql(self, measure: RowFold) -> SharedValues:
        examples, context = self._context(measure)
        query = context.queries.attached_to(window_query(measure, context))
        table = self._workspace.backend.query(query).drop_null()
        values = np.full(examples.size, measure.empty)
        values[table["id"].to_numpy()] = table["value"].to_numpy()
        return SharedValues(values, examples.of_example)

    def groundings(self, measure: RowFold, variables: Mapping[Var, Var], limit: int) -> pa.Table:
        """The latest groundings in the window. `variables` maps each name wanted to its own."""
        _, context = self._context(measure)
        names: list[str] = []

        def cells(scope: Scope) -> dict[str, sql.Node]:
            names.extend(
                n for v, own in variables.items() for n in column_names(v, len(scope[own]))
            )
            nodes = (cell.node() for own in variables.values() for cell in scope[own])
            return {f"c{number}": node for number, node in enumerate(nodes)}

        rows = sql.subquery(rows_in_window(measure, context, variables.values(), cells), "rows")
        shown = {"age": -sql.column("happened")} | columns(*(f"c{n}" for n in range(len(names))))
        group = columns("happened", *list(shown)[1:]).values()
        query = sql.select(shown | {COUNT: sql.count_rows()}, rows, group=group)
        table = self._workspace.backend.query(first_rows(query, limit))
        return table.drop_columns("age").rename_columns([*names, COUNT])

    def seconds(self, measures: Iterable[RowFold]) -> float:
        """An estimate of the CPU time that `measure` would take. No event is fetched."""
        scans, others = self._by_scan(measures)
        seconds = 0.0
        for scan, jobs in scans.items():
            moments = self._moments(scan)
            size = self._plan(scan, moments.keys).size
            width = len({column for job in jobs for column in job.use.columns}) + 4
            selections = len({(job.tests, job.value) for job in jobs})
            per_event = width * _SECONDS_PER_FETCHED_CELL
            per_event += (selections + len(jobs) / 4) * _SECONDS_PER_SELECTED_EVENT
            seconds += size.largest_table * _SECONDS_PER_SCANNED_ROW + size.rows * per_event
            seconds += len(jobs) * len(moments.pairs.packed) * _SECONDS_PER_MOMENT
        for measure in others:
            literals = self._splitter.split(measure).literals
            block = self._context(measure)[1].plan(literals, [EXAMPLE], of_examples=True)
            seconds += block.size.rows * _SECONDS_PER_JOINED_ROW
        return seconds


def _narrowed(block: Block, jobs: Sequence[WindowJob]) -> Block:
    """Without the events that no job reads. Such a reading could serve no later job."""
    demands = dict.fromkeys(tuple(sorted(job.tests, key=repr)) for job in jobs)
    if all(demands):
        truths = ([Request("truth", test).node(block.scope) for test in each] for each in demands)
        block.conditions.append(exp.paren(exp.or_(*(exp.and_(*each) for each in truths))))
    return block


def _start_of(measure: RowFold) -> RowFold | None:
    """For a part of the last few groundings, the measure that says where those begin."""
    if not (measure.part and measure.window and measure.window.last):
        return None
    return RowFold(
        "first", measure.body, window=measure.window._replace(half_life=None), clock="time"
    )
