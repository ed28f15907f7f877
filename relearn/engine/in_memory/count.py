"""Evaluates a template on coded tables, summing each variable away as soon as it can."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.backends import sql
from relearn.backends.base import ARROW_TYPES, DataType
from relearn.catalog.predicates import Argument, Predicate, Vocabulary
from relearn.engine.example_tables import EXAMPLE, Anchor
from relearn.engine.expressions import NUMERIC, WORLD, type_of
from relearn.engine.group_constants import Grid
from relearn.engine.in_memory.coded_rows import NULL, CodedRows, Matches, NeedsSql
from relearn.engine.lift_constants import VALUE, Template
from relearn.engine.plan_joins import Planner, unified
from relearn.engine.scans import scan_key, scan_source
from relearn.engine.workspace import Workspace
from relearn.logic.clauses import Literal
from relearn.logic.terms import Expr, Term, Var

# Up to this size, joining in numpy takes about as long as planning the join's SQL.
_MOST_ROWS = 100_000
# A wider table is fetched a few columns at a time, as they are asked for.
_MOST_CELLS_AT_ONCE = 2_000_000


class Codebook:
    """Numbers the values of each data type, in the order in which they are first seen."""

    def __init__(self) -> None:
        self.values = {name: pa.array([], arrow) for name, arrow in ARROW_TYPES.items()}

    def codes(self, column: pa.Array | pa.ChunkedArray, data_type: DataType) -> np.ndarray:
        column = _normalised(column, data_type)
        known = self.values[data_type]
        new = pc.unique(column).drop_null()
        new = new.filter(pc.invert(pc.is_in(new, known)))
        if len(new):
            known = self.values[data_type] = pa.concat_arrays([known, new])
        return np.asarray(pc.index_in(column, known).fill_null(NULL).to_numpy(), np.int64)


def _normalised(column: pa.Array | pa.ChunkedArray, data_type: DataType) -> pa.Array:
    """NaN is refused, since numpy does not order it as the databases do."""
    if data_type not in ARROW_TYPES:
        raise NeedsSql
    try:
        column = column.cast(ARROW_TYPES[data_type])
    except pa.ArrowException:
        raise NeedsSql from None
    if data_type != "real":
        return column
    if pc.any(pc.is_nan(column)).as_py():
        raise NeedsSql
    return pc.add(column, 0.0)  # Turns -0.0 into 0.0.


class CodedTable:
    """The rows of one scan. A column is coded when it is first read."""

    def __init__(self, rows: pa.Table, predicates: frozenset[int], codebook: Codebook) -> None:
        self.length, self.predicates = rows.num_rows, predicates
        self.nbytes = rows.nbytes + 8 * rows.num_rows * rows.num_columns
        self._rows, self._codebook = rows, codebook
        self._codes: dict[tuple[str, DataType], np.ndarray] = {}

    def codes(self, column: str, data_type: DataType) -> np.ndarray:
        if (column, data_type) not in self._codes:
            self._codes[column, data_type] = self._codebook.codes(self._rows[column], data_type)
        return self._codes[column, data_type]


class _Read(NamedTuple):
    """A predicate, and a stand-in for it that is cheap to hash."""

    predicate: Predicate
    number: int


class CodedTables:
    """The tables behind one vocabulary. They live in the workspace's cache."""

    def __init__(self, vocabulary: Vocabulary, workspace: Workspace) -> None:
        self._workspace = workspace
        self.codebook = workspace.part(Codebook)
        self._reads = {p.signature: _Read(p, workspace.number(p)) for p in vocabulary}

    def scanned(self, predicates: Sequence[Predicate]) -> CodedTable:
        """The rows that these predicates share, as `Scanner` would scan them."""
        first, cache = predicates[0], self._workspace.cache
        if self._workspace.statistics.rows(first.table) > _MOST_ROWS:
            raise NeedsSql
        reads = [self._reads[predicate.signature] for predicate in predicates]
        numbers = frozenset(read.number for read in reads)
        # Repeats are dropped by the columns that are read, so such a scan serves no other.
        key = CodedTable, first.table, numbers if first.has_repeats else None
        table: CodedTable | None = cache.get(key)
        if table is None or not numbers <= table.predicates:
            if not first.has_repeats:
                reads += self._beside(first, table.predicates if table else frozenset())
            table = self._fetched(reads)
            cache.put(key, table)
        return table

    def _beside(self, first: Predicate, held: frozenset[int]) -> list[_Read]:
        """The table's other predicates that are worth fetching in the same query."""
        alike = [
            read
            for read in self._reads.values()
            if (read.predicate.table, read.predicate.reading) == (first.table, first.reading)
            and not read.predicate.has_repeats
        ]
        is_narrow = len(alike) * self._workspace.statistics.rows(first.table) < _MOST_CELLS_AT_ONCE
        return [
            read
            for read in alike
            if read.number in held
            or (is_narrow and not {"text", "unusable"} & {a.kind for a in read.predicate.arguments})
        ]

    def _fetched(self, reads: Sequence[_Read]) -> CodedTable:
        predicates = [read.predicate for read in reads]
        types: dict[str, DataType] = {p.world: "text" for p in predicates if p.world}
        for argument in (argument for p in predicates for argument in p.arguments):
            types.update(zip(argument.columns, argument.data_types, strict=True))
        names, columns = list(types), {}
        for number, name in enumerate(names):
            column = sql.column(name, "t")
            columns[f"c{number}"] = sql.cast(column, "DOUBLE") if types[name] == "real" else column
        query = sql.select(columns | {"row": sql.value(1)}, scan_source(predicates, "t"))
        rows = self._workspace.backend.query(query)
        rows = rows.select(range(len(names))).rename_columns(names) if names else rows
        return CodedTable(rows, frozenset(read.number for read in reads), self.codebook)


# A larger join is quicker in the database, which also knows when to refuse it.
_MOST_JOINED_ROWS = 1_000_000

_Cell = tuple[Var, int]
"""A variable, and which column of its key."""


class MemoryCounter:
    def __init__(self, planner: Planner, workspace: Workspace) -> None:
        self.vocabulary, self.moment_filter = planner.vocabulary, planner.moment_filter
        self.tables = CodedTables(planner.vocabulary, workspace)
        self.most_rows = min(_MOST_JOINED_ROWS, planner.join_limit)
        self._cache = workspace.cache

    def grid(self, template: Template, anchor: Anchor) -> Grid:
        """The same grid as the template's query gives. Raises `NeedsSql` where it cannot."""
        return _Evaluation(self, template, anchor).grid()

    def examples(self, anchor: Anchor) -> CodedRows:
        rows: CodedRows | None = self._cache.get((CodedRows, anchor.serial))
        if rows is None:
            columns: dict[Hashable, np.ndarray] = {(EXAMPLE, 0): np.arange(anchor.size)}
            for variable, cells in anchor.columns.items():
                for part, (array, data_type) in enumerate(cells):
                    columns[variable, part] = self.tables.codebook.codes(array, data_type)
            rows = CodedRows(columns, anchor.size)
            self._cache.put((CodedRows, anchor.serial), rows)
        return rows


class _Evaluation:
    def __init__(self, counter: MemoryCounter, template: Template, anchor: Anchor) -> None:
        self._counter, self._template, self._anchor = counter, template, anchor
        self._types: dict[Var, tuple[DataType, ...]] = {
            variable: tuple(data_type for _, data_type in cells)
            for variable, cells in anchor.columns.items()
        }
        self._outputs = [parameter.variable for parameter in template.parameters]
        if template.measure == "median":
            raise NeedsSql
        self._outputs += [] if template.measure == "count" else [VALUE]

    def grid(self) -> Grid:
        if any(isinstance(term, Expr) for literal in self._template.body for term in literal.args):
            raise NeedsSql
        copies = [x for x in self._template.body if x.is_builtin and x.args[0] in self._outputs]
        sources = {x.args[0]: x.args[1] for x in copies if isinstance(x.args[1], Var)}
        rest = [literal for literal in self._template.body if literal not in copies]
        body = dict.fromkeys(unified(rest, {*sources.values(), *self._types}))
        scans: dict[object, list[Literal]] = {}
        for literal in body:
            if not literal.is_builtin and not literal.negated:
                scans.setdefault(scan_key(literal, self._counter.vocabulary), []).append(literal)
        self._check_timeless(body)
        blocks = [self._counter.examples(self._anchor), *map(self._scan, scans.values())]
        for copy in copies:
            self._check_copy(copy)
        tests = [literal for literal in body if literal.is_builtin or literal.negated]
        tests += [Literal("=", (source, source)) for source in sources.values()]
        outputs = [(sources[variable], 0) for variable in self._outputs]
        rows = self._joined(blocks, {test: self._needs(test) for test in tests}, outputs)
        return self._as_grid(rows, outputs)

    def _check_timeless(self, body: Iterable[Literal]) -> None:
        """Hiding each example's future is left to the SQL, so that it is done in one place."""
        moment_filter = self._counter.moment_filter
        for literal in () if moment_filter is None else body:
            predicate = None if literal.is_builtin else self._counter.vocabulary[literal.signature]
            if predicate and predicate.dating_columns:
                is_own = (
                    predicate.form != "relation"
                    and (predicate.table, literal.args[0]) == moment_filter
                )
                if predicate.known_at or not is_own:
                    raise NeedsSql

    def _check_copy(self, copy: Literal) -> None:
        """An output must be one column as it stands, with no text to read as a number."""
        source = copy.args[1]
        types = self._types.get(source, ()) if isinstance(source, Var) else ()
        if len(types) != 1 or (copy.predicate == "is" and types[0] not in NUMERIC):
            raise NeedsSql

    def _scan(self, literals: Sequence[Literal], bound_only: bool = False) -> CodedRows:
        """The facts that match literals about one row. `bound_only` adds no variable."""
        predicates: list[Predicate] = [self._counter.vocabulary[x.signature] for x in literals]
        table = self._counter.tables.scanned(predicates)
        columns: dict[Hashable, np.ndarray] = {}
        types = dict(self._types) if bound_only else self._types
        passes = np.ones(table.length, bool)
        if predicates[0].world:
            columns[WORLD, 0] = table.codes(predicates[0].world, "text")
        for number, (literal, predicate) in enumerate(zip(literals, predicates, strict=True)):
            places = list(enumerate(zip(predicate.arguments, literal.args, strict=True)))
            for position, (argument, term) in places[1 if number else 0 :]:
                _bind(types, term, argument, is_negated=bound_only)
                for part, column in enumerate(argument.columns):
                    codes = table.codes(column, argument.data_types[part])
                    if not isinstance(term, Var):
                        passes &= codes == self._code(term, argument.data_types)
                    elif columns.setdefault((term, part), codes) is not codes:
                        passes &= (codes == columns[term, part]) & (codes != NULL)
                    elif predicate.form == "column" and position:
                        passes &= codes != NULL
        return CodedRows(columns, table.length).where(passes)

    def _code(self, constant: Term, beside: tuple[DataType, ...]) -> int:
        """Only beside a column of its own type, where no rule of conversion comes into it."""
        assert not isinstance(constant, Var | Expr)
        if beside != (type_of(constant),) or beside[0] not in ("text", "integer"):
            raise NeedsSql
        if isinstance(constant, int) and abs(constant) >= 2**63:
            raise NeedsSql
        return int(self._counter.tables.codebook.codes(pa.array([constant]), beside[0])[0])

    def _needs(self, test: Literal) -> frozenset[_Cell]:
        """The cells that a block must have before the test can be put to it."""
        variables = [variable for variable in test.variables if variable in self._types]
        if test.is_builtin:
            is_plain = test.predicate in ("=", "\\=") and len(variables) == len(test.variables)
            types = {self._types[variable] for variable in variables}
            if not is_plain or len(types) != 1 or len(types.pop()) != 1:
                raise NeedsSql
        world = not test.is_builtin and self._counter.vocabulary[test.signature].world
        cells = [(v, part) for v in variables for part in range(len(self._types[v]))]
        return frozenset([*cells, *([(WORLD, 0)] if world else [])])

    def _passes(self, test: Literal, block: CodedRows, needs: frozenset[_Cell]) -> np.ndarray:
        if not test.is_builtin:
            facts = self._scan([test], bound_only=True)
            shared: dict[Hashable, np.ndarray] = {cell: facts.columns[cell] for cell in needs}
            return block.matches(CodedRows(shared, facts.length)).counts == 0
        beside = self._types[test.variables[0]]
        left, right = (
            block.columns[term, 0] if isinstance(term, Var) else self._code(term, beside)
            for term in test.args
        )
        holds = np.asarray(left == right if test.predicate == "=" else left != right)
        holds &= (left != NULL) & (right != NULL)
        return ~holds if test.negated else holds

    def _joined(
        self, blocks: list[CodedRows], tests: dict[Literal, frozenset[_Cell]], outputs: list[_Cell]
    ) -> CodedRows:
        """Filter, sum away what nothing else needs, and join the pair with the fewest rows."""
        matches: dict[tuple[CodedRows, CodedRows], tuple[int, Matches]] = {}
        while True:
            for test, needs in list(tests.items()):
                ready = next((n for n, b in enumerate(blocks) if needs <= b.columns.keys()), None)
                if ready is not None:
                    blocks[ready] = blocks[ready].where(self._passes(test, blocks[ready], needs))
                    del tests[test]
            if len(blocks) == 1 and tests:
                raise NeedsSql
            if len(blocks) == 1:
                return blocks[0]
            wanted = {(EXAMPLE, 0), *outputs, *itertools.chain.from_iterable(tests.values())}
            for number, block in enumerate(blocks):
                if (EXAMPLE, 0) not in block.columns or block.length != self._anchor.size:
                    others = (other.columns for other in blocks if other is not block)
                    blocks[number] = block.summed_down_to(wanted.union(*others))
            for pair in (pairs := _pairs_to_join(blocks)):
                if pair not in matches:
                    found = pair[0].matches(pair[1])
                    matches[pair] = int(found.counts.sum()), found
            pair = min(pairs, key=lambda pair: matches[pair][0])
            if matches[pair][0] > self._counter.most_rows:
                raise NeedsSql
            blocks = [block for block in blocks if block not in pair]
            blocks.append(pair[0].joined(pair[1], matches[pair][1]))

    def _as_grid(self, rows: CodedRows, outputs: list[_Cell]) -> Grid:
        measure, book = self._template.measure, self._counter.tables.codebook
        parameters = outputs[: len(self._template.parameters)]
        keys = list(dict.fromkeys([(EXAMPLE, 0), *parameters]))
        if measure == "distinct":
            order, starts = rows.groups(list(dict.fromkeys([*keys, outputs[-1]])))
            rows = rows.taken(order[starts])
            rows.weights = None
        order, starts = rows.groups(keys)
        first = order.take(starts)
        weights = np.ones(rows.length) if rows.weights is None else rows.weights.take(order)
        states: dict[str, tuple[np.ufunc, np.ndarray]] = {"n": (np.add, weights)}
        if measure == "moments":
            numbers = book.values[self._types[outputs[-1][0]][0]].to_numpy()
            values = numbers.take(rows.columns[outputs[-1]].take(order)).astype(float)
            states |= {"sum": (np.add, values * weights)}
            states |= {"min": (np.minimum, values), "max": (np.maximum, values)}
        found = {name: fold.reduceat(state, starts) for name, (fold, state) in states.items()}
        types: dict[str, DataType] = dict.fromkeys(found, "real")
        found["id"] = rows.columns[EXAMPLE, 0].take(first)
        for number, cell in enumerate(parameters):
            types[f"p{number}"] = data_type = self._types[cell[0]][0]
            found[f"p{number}"] = book.values[data_type].take(rows.columns[cell].take(first))
        return Grid(self._template, types, pa.table(found))


def _bind(
    types: dict[Var, tuple[DataType, ...]], term: Term, argument: Argument, *, is_negated: bool
) -> None:
    """Note a variable's data types. Matching unlike types is left to the SQL's rules."""
    if not argument.columns and (is_negated or not isinstance(term, Var) or term in types):
        raise NeedsSql  # The row of a table without a key has no value to match.
    if isinstance(term, Var) and types.setdefault(term, argument.data_types) != argument.data_types:
        raise NeedsSql


def _pairs_to_join(blocks: list[CodedRows]) -> list[tuple[CodedRows, CodedRows]]:
    """The pairs of blocks that share a variable other than the world, or else all pairs. The
    smaller block comes first, as it is looked up in the larger."""
    pairs = list(itertools.combinations(sorted(blocks, key=lambda block: block.length), 2))
    linked = [(a, b) for a, b in pairs if (a.columns.keys() & b.columns.keys()) - {(WORLD, 0)}]
    return linked or pairs
