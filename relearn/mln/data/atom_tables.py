"""Arrow tables of atoms: one column per argument, and one Arrow type per Markov logic type."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.engine.engine import COUNT
from relearn.logic.terms import Value
from relearn.task.task import Task

WORLD = "_world"
KEY_SEPARATOR = "\x1f"
"""Between the parts of a composite key: a control character, which keys do not hold."""


def one_column(columns: list[pa.ChunkedArray]) -> pa.ChunkedArray:
    """A composite key becomes one text."""
    if len(columns) > 1:
        return pc.binary_join_element_wise(*(c.cast(pa.string()) for c in columns), KEY_SEPARATOR)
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


def in_order(table: pa.Table) -> pa.Table:
    return table.sort_by([(name, "ascending") for name in table.column_names])


def in_worlds(table: pa.Table, worlds: Sequence[str] | None) -> pa.Table:
    """Rows that lie in no world, copied into each."""
    if worlds is None:
        return table
    numbers, rows = np.divmod(np.arange(len(worlds) * len(table)), max(len(table), 1))
    columns = {name: table[name].take(rows) for name in table.column_names}
    return pa.table({WORLD: pa.array(worlds, pa.string()).take(numbers), **columns})


def world_numbers(table: pa.Table, worlds: Sequence[str] | None) -> np.ndarray:
    """Each row's position among the worlds, or -1."""
    if worlds is None:
        return np.zeros(table.num_rows, dtype=np.int64)
    return positions_in(table[WORLD], pa.array(worlds, pa.string()))


def positions_in(column: pa.Array, values: pa.Array) -> np.ndarray:
    """Each item's position among the values, or -1."""
    found = pc.index_in(column.cast(values.type), value_set=values).fill_null(-1)
    return np.asarray(found, dtype=np.int64)


def example_atoms_table(task: Task, keys: pa.Table | None = None) -> pa.Table:
    """The task's examples, or others with these `keys`, as atoms of its target."""
    keys, world = task.keys if keys is None else keys, task.target.world
    table = keys.select([world]).rename_columns([WORLD]) if world else keys.select([])
    place = table.num_columns
    for position, argument in enumerate(task.target.arguments):
        # In a forecast one entity is many examples, which its moments tell apart.
        width = len(argument.columns) + 1 if task.target.forecast else len(argument.columns)
        columns = keys.columns[place : place + width]
        table = table.append_column(f"a{position}", one_column(columns))
        place += len(columns)
    return table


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
