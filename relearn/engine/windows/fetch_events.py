"""Fetches the moments and, in one scan, the events of a scope, and keeps them for later folds."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.catalog.predicates import Predicate
from relearn.engine import expressions
from relearn.engine.example_tables import EXAMPLE, Anchor
from relearn.engine.expressions import AS_OF, NUMERIC, Scope
from relearn.engine.group_constants import PASSES
from relearn.engine.partial_joins import column_names
from relearn.engine.plan_joins import Planner
from relearn.engine.scans import scan_key
from relearn.engine.windows.keyed_times import KeyedTimes
from relearn.engine.windows.split_body import Literals, Sides, Splitter, Times
from relearn.engine.windows.sql_parts import value_cell
from relearn.engine.windows.time_scale import TimeScale
from relearn.engine.windows.timeline import Lifetimes, Selection, Timeline
from relearn.engine.workspace import Workspace
from relearn.logic.clauses import Literal, variables_of
from relearn.logic.kinds.folds import RowFold
from relearn.logic.terms import Expr, Term, Var, is_constant, term_variables


class Scan(NamedTuple):
    """What aggregates must have in common to share one reading of their events."""

    own: Literals
    keys: tuple[Var, ...]
    rows: frozenset[Literal]
    """The joins that make the events, without the columns that are only tested or measured."""
    times: Times


class ScanUse(NamedTuple):
    """How one body reads a scan."""

    scan: Scan
    columns: Literals
    """Column literals, each of which may find NULL."""
    tests: frozenset[Literal]
    """Built-in literals. `X = X` says that X has a value."""
    renaming: dict[Var, Term]


def as_scan_use(sides: Sides, times: Times, splitter: Splitter) -> ScanUse:
    """Take the tests and the plain columns out of the events, so that what is left is shared."""
    vocabulary = splitter.vocabulary
    joins = [literal for literal in sides.events if not literal.is_builtin]
    row_of = {
        scan_key(literal, vocabulary): splitter.row_literal(literal)
        for literal in joins
        if not literal.negated and _shares_its_row(vocabulary[literal.signature])
    }
    uses = Counter(term for literal in joins for term in literal.args if isinstance(term, Var))
    computed = [x for x in sides.events if x.predicate == "is" and x.args[0] in sides.keys]
    uses.update([*sides.keys, *times.variables, *variables_of(computed)])
    rows = {*row_of.values(), *computed}
    columns: list[Literal] = []
    renaming: dict[Var, Term] = {}
    tests = [literal for literal in sides.events if literal.is_builtin and literal not in rows]
    for literal in joins:
        predicate = vocabulary[literal.signature]
        is_on_a_row = _shares_its_row(predicate) and scan_key(literal, vocabulary) in row_of
        if is_on_a_row and predicate.form == "row" and not literal.negated:
            continue
        if not (is_on_a_row and _reads_one_column(literal, predicate, uses)):
            rows.add(literal)
            continue
        row, term = literal.args
        stored = splitter.column_variable(literal, predicate.arguments[1].columns[0])
        variable = Var(f"{stored.name}.value")
        columns.append(Literal(literal.predicate, (row, variable)))
        if isinstance(term, Var):
            renaming[term] = term = variable
        is_own_time = term is variable and any(stored is s.variable for s in times.happened)
        if literal.negated or not is_own_time:  # Every event has its time.
            tests.append(Literal("=", (variable, term), literal.negated))
    tests = [test.substitute(renaming) for test in tests]
    renaming |= {old: renaming.get(new, new) for old, new in sides.renaming.items()}
    scan = Scan(sides.own, sides.keys, frozenset(rows), times)
    return ScanUse(scan, tuple(columns), without_implied(tests), renaming)


def _shares_its_row(predicate: Predicate) -> bool:
    """Whether reading one more of its table's columns leaves the rows as they are."""
    return predicate.form != "relation" and not predicate.has_repeats


def _reads_one_column(literal: Literal, predicate: Predicate, uses: Counter[Var]) -> bool:
    """Whether the literal only tests a value or names it, and joins nothing by it."""
    if predicate.form != "column" or len(predicate.arguments[1].columns) != 1:
        return False
    return not isinstance(value := literal.args[1], Var) or uses[value] == 1


def _asks_for_a_value(test: Literal) -> bool:
    return test.predicate == "=" and not test.negated and test.args[0] is test.args[1]


def without_implied(tests: Iterable[Literal], measured: Iterable[Var] = ()) -> frozenset[Literal]:
    """A variable that is measured, or passes some other test, plainly has a value."""
    tests = list(tests)
    others = [test for test in tests if not test.negated and not _asks_for_a_value(test)]
    known = {*measured, *variables_of(others)}
    return frozenset(t for t in tests if not (_asks_for_a_value(t) and t.args[0] in known))


class Request(NamedTuple):
    """A column to fetch: a `number` or the `codes` of a term, or the `truth` of a test."""

    form: str
    subject: Term | Literal

    @property
    def variables(self) -> tuple[Var, ...]:
        subject = self.subject
        return subject.variables if isinstance(subject, Literal) else tuple(term_variables(subject))

    def node(self, scope: Scope) -> Node:
        if isinstance(self.subject, Literal):
            return sql.coalesce(expressions.holds(self.subject, scope), sql.value(False))
        cell = value_cell("distinct" if self.form == "codes" else "sum", self.subject, scope)
        return sql.cast(cell.node(), "TEXT") if cell.data_type == "text" else cell.node()


def _constants(test: Literal) -> tuple[Term, ...]:
    other = test.args[1]
    return other.args if test.predicate == "member" and isinstance(other, Expr) else (other,)


def request_for_test(test: Literal, scope: Scope) -> Request:
    """One column serves every constant that it is plainly compared with. SQL does the rest."""
    subject, constants = test.args[0], _constants(test)
    if not is_constant(subject) and len(cells := expressions.cells(subject, scope)) == 1:
        data_type, types = cells[0].data_type, set(map(type, constants))
        is_equality = test.predicate in ("=", "member") and isinstance(subject, Var)
        if is_equality and (data_type, types) in (("text", {str}), ("integer", {int})):
            return Request("codes", subject)
        if test.predicate in PASSES and data_type in NUMERIC and types <= {int, float}:
            return Request("number", subject)
    return Request("truth", test)


class EventColumns:
    """Fetched events, sorted by key and time."""

    def __init__(self, table: pa.Table, names: Mapping[Request, str]) -> None:
        """Beside the requested columns, `table` has `key`, `happened`, and maybe lifetimes."""
        if table["happened"].null_count:  # Such as PostgreSQL's and DuckDB's `infinity`.
            table = table.filter(pc.is_valid(table["happened"]))
        times = table["happened"].to_numpy()
        self.events, order = KeyedTimes.sorted(table["key"].to_numpy(), times)
        held = [name for name in Lifetimes._fields if name in table.column_names]
        if "arrived" in held and not (table["arrived"].to_numpy() > times).any():
            held.remove("arrived")  # As usual, no row is older than the rows that it refers to.
        self.lifetimes = Lifetimes(**{name: table[name].to_numpy()[order] for name in held})
        self.columns: dict[Request, np.ndarray] = {}
        self._codes: dict[Request, pa.Array] = {}
        self._code_by_value: dict[Request, dict[object, int]] = {}
        for request, name in names.items():
            self.columns[request] = self._array(request, table[name])[order]

    def _array(self, request: Request, column: pa.ChunkedArray) -> np.ndarray:
        if request.form == "truth":
            return column.cast(pa.bool_()).to_numpy()
        if request.form == "number":
            # The databases put NaN above every number. Here NaN stands for NULL.
            if pc.any(is_nan := pc.is_nan(column)).as_py():
                column = pc.if_else(is_nan, np.inf, column)
            return column.to_numpy()
        if pa.types.is_floating(column.type):
            column = pc.add(column, 0.0)  # Turns -0.0 into 0.0.
        encoded = pc.dictionary_encode(column).combine_chunks()
        self._codes[request] = encoded.dictionary
        codes = encoded.indices.fill_null(-1).to_numpy()
        return codes.astype(np.min_scalar_type(-len(encoded.dictionary) - 1))

    @property
    def nbytes(self) -> int:
        arrays = [self.events, *self.lifetimes, *self.columns.values()]
        return sum(a.nbytes for a in [*arrays, *self._codes.values()] if a is not None)

    def passing(self, test: Literal, request: Request) -> np.ndarray:
        column = self.columns[request]
        if request.form == "truth":
            return column
        if request.form == "number":
            passes = PASSES[test.predicate](column, np.array(test.args[1], float))
        else:
            codes = self._codes_of(request, _constants(test))
            passes = column == codes[0] if len(codes) == 1 else np.isin(column, codes)
        return ~passes if test.negated else passes

    def _codes_of(self, request: Request, constants: tuple[Term, ...]) -> list[int]:
        if request not in self._code_by_value:
            values = self._codes[request].to_pylist()
            self._code_by_value[request] = {value: code for code, value in enumerate(values)}
        codes = self._code_by_value[request]
        return [codes[constant] for constant in constants if constant in codes]

    def having_a_value(self, request: Request) -> np.ndarray:
        column = self.columns[request]
        return np.isfinite(column) if request.form == "number" else column >= 0


class Moments(NamedTuple):
    """The distinct pairs of a key and a moment that the examples have."""

    keys: Anchor
    pairs: KeyedTimes
    of_example: np.ndarray
    """Each example's pair; one past the last for an example that has no key or no moment."""

    @property
    def nbytes(self) -> int:
        return self.pairs.packed.nbytes + self.of_example.nbytes + self.keys.of_example.nbytes


def fetch_moments(
    scan: Scan, examples: Anchor, planner: Planner, time_scale: TimeScale, workspace: Workspace
) -> Moments:
    """Follow each example's own side to the key whose events it looks back on."""
    block = planner.plan(scan.own, [EXAMPLE, AS_OF, *scan.keys], examples.block())
    cells = {
        key: dict(zip(column_names(Var(f"k{n}"), len(held)), held, strict=True))
        for n, (key, held) in enumerate((key, block.scope[key]) for key in scan.keys)
    }
    found = {name: cell.node() for named in cells.values() for name, cell in named.items()}
    found |= {"id": block.scope[EXAMPLE][0].node(), "moment": time_scale.moment(block.scope)}
    table = workspace.backend.query(block.select(found)).drop_null()
    values = {
        key: [(table[name].combine_chunks(), cell.data_type) for name, cell in named.items()]
        for key, named in cells.items()
    }
    keys = Anchor(values, table.num_rows, workspace)
    pairs, order = KeyedTimes.sorted(keys.of_example, table["moment"].to_numpy())
    is_new = np.diff(pairs.packed, prepend=-1) != 0
    of_binding = np.full(examples.size, is_new.sum())
    of_binding[table["id"].to_numpy()[order]] = np.cumsum(is_new) - 1
    distinct = pairs._replace(packed=pairs.packed[is_new])
    return Moments(keys, distinct, of_binding[examples.of_example])


class WindowJob(NamedTuple):
    """A measure, as the tests that its events must pass and the value that it reads of them."""

    measure: RowFold
    use: ScanUse
    tests: frozenset[Literal]
    value: Request | None

    def requests(self, scope: Scope) -> Iterator[Request]:
        """The columns that it needs."""
        yield from (request_for_test(test, scope) for test in sorted(self.tests, key=repr))
        yield from [self.value] if self.value else ()


class Reading(NamedTuple):
    """Some columns of a scan's events, with the cells and the predicates that they were read by."""

    columns: EventColumns
    scope: Scope
    definitions: frozenset[Predicate]

    def serves(self, job: WindowJob, definitions: frozenset[Predicate]) -> bool:
        """Whether it has every column of a job, whose own predicates are `definitions`."""
        return (
            definitions <= self.definitions
            and all(variable in self.scope for variable in variables_of(job.tests))
            and all(request in self.columns.columns for request in job.requests(self.scope))
        )

    def selection(
        self, timeline: Timeline, tests: Collection[Literal], value: Request | None
    ) -> Selection:
        """The events that pass the tests and have the value."""
        events = self.columns
        masks = [events.passing(test, request_for_test(test, self.scope)) for test in tests]
        masks += [events.having_a_value(value)] if value else []
        passes = reduce(np.logical_and, masks) if masks else None
        return Selection(
            timeline, passes, events.columns[value] if value else None, events.lifetimes
        )


class Readings(NamedTuple):
    """The cache's entry for one scan. Each reading has its events in an order of its own."""

    held: tuple[Reading, ...] = ()

    @property
    def nbytes(self) -> int:
        return sum(reading.columns.nbytes for reading in self.held)

    def including(self, new: Reading, most_bytes: int) -> Readings:
        """With a new one first, and as many of the others as still say something and fit."""
        kept = Readings()
        for reading in (new, *self.held):
            is_covered = (
                bool(kept.held)
                and reading.definitions <= kept.held[0].definitions
                and reading.columns.columns.keys() <= kept.held[0].columns.columns.keys()
            )
            if not is_covered and kept.nbytes + reading.columns.nbytes <= most_bytes:
                kept = Readings((*kept.held, reading))
        return kept
