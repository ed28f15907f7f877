"""Small tables fetched once, with each value replaced by a code that equal values share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.backends import sql
from relearn.backends.base import ARROW_TYPES, DataType
from relearn.catalog.predicates import Predicate, Vocabulary
from relearn.engine.in_memory.coded_rows import NULL, NeedsSql
from relearn.engine.scans import scan_source
from relearn.engine.workspace import Workspace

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
