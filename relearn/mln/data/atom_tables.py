"""Arrow tables of atoms: one column per argument, and one Arrow type per Markov logic type."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.engine.engine import COUNT
from relearn.logic.terms import Value


def one_column(columns: list[pa.ChunkedArray]) -> pa.ChunkedArray:
    """A composite key becomes one text."""
    if len(columns) > 1:
        return pc.binary_join_element_wise(*(c.cast(pa.string()) for c in columns), "\x1f")
    column = columns[0]
    if pa.types.is_dictionary(column.type) or pa.types.is_large_string(column.type):
        return column.cast(pa.string())
    return column.cast(pa.float64()) if pa.types.is_decimal(column.type) else column


def storable(table: pa.Table) -> pa.Table:
    """A table needs a column, even for a predicate without arguments."""
    return table if table.num_columns else pa.table({COUNT: np.ones(table.num_rows)})


def distinct(table: pa.Table) -> pa.Table:
    if not table.num_columns:
        return table.slice(0, 1)
    return table.group_by(table.column_names, use_threads=False).aggregate([])


def common_type(kinds: list[pa.DataType], named: Sequence[Value]) -> pa.DataType:
    found = set(kinds)
    for value in named:
        if not kinds or not fits(value, kinds[0]):
            found.add(pa.scalar(value).type)
    if len(found) == 1:
        return found.pop()
    if found and all(map(pa.types.is_integer, found)):
        return pa.int64()
    if found and all(pa.types.is_integer(kind) or pa.types.is_floating(kind) for kind in found):
        return pa.float64()
    return pa.string()


def fits(value: Value, kind: pa.DataType) -> bool:
    try:
        converted(value, kind)
    except pa.ArrowException:
        return False
    return True


def converted(value: Value, kind: pa.DataType) -> Value:
    converted: Value = pa.scalar(value).cast(kind).as_py()
    return converted
