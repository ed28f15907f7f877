"""Examples as work tables, cut down to the head variables that a component uses."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.backends import sql
from relearn.backends.base import DataType, TableName
from relearn.engine.engine import arrow_data_type
from relearn.engine.expressions import AS_OF, OF_THE_EXAMPLE, WORLD, Cell
from relearn.engine.partial_joins import Block, FromItem, Size
from relearn.engine.workspace import Workspace
from relearn.logic.terms import START, STEP, Var
from relearn.task.question.forecast import STEP_COLUMN
from relearn.task.spec import Target
from relearn.task.task import Examples

EXAMPLE = Var("_example")
_ALIAS = "_examples"
_serial_numbers = itertools.count()

Columns = dict[Var, list[tuple[pa.Array, DataType]]]


def head_variables(arity: int) -> tuple[Var, ...]:
    """The engine's own names for a head's arguments."""
    return tuple(Var(f"_H{position}") for position in range(arity))


def group_numbers(arrays: Sequence[pa.Array], length: int) -> np.ndarray:
    """For each row, a number from 0 up that it shares with the rows of equal values."""
    numbers = np.zeros(length, dtype=np.int64)
    for done, array in enumerate(arrays):
        encoded = pc.dictionary_encode(array, null_encoding="encode")
        numbers = numbers * len(encoded.dictionary) + encoded.indices.to_numpy()
        if done:
            numbers = pc.dictionary_encode(pa.array(numbers)).indices.to_numpy().astype(np.int64)
    return numbers


class Anchor:
    """The distinct bindings of some of the examples' variables, numbered from 0."""

    def __init__(self, columns: Columns, length: int, workspace: Workspace) -> None:
        self.serial = next(_serial_numbers)
        self._workspace = workspace
        arrays = [array for cells in columns.values() for array, _ in cells]
        self.of_example = group_numbers(arrays, length)
        """For each example, the number of its binding."""
        self.size = int(self.of_example.max(initial=-1)) + 1
        self.is_identity = self.size == length
        first = np.empty(self.size, dtype=np.int64)
        first[self.of_example] = np.arange(length)
        self.columns = {
            variable: [(array.take(first), data_type) for array, data_type in cells]
            for variable, cells in columns.items()
        }
        self._fan_outs: dict[frozenset[Var], float] = {}

    @cached_property
    def _table(self) -> TableName:
        columns = {"id": pa.array(np.arange(self.size, dtype=np.int32))}
        for number, cells in enumerate(self.columns.values()):
            columns |= {_column(number, i): array for i, (array, _) in enumerate(cells)}
        table = self._workspace.backend.work_table(pa.table(columns))
        self._workspace.drop_with(self, table)
        return table

    def block(self) -> Block:
        scope: dict[Var, tuple[Cell, ...]] = {EXAMPLE: (Cell("integer", _ALIAS, "id"),)}
        for number, (variable, cells) in enumerate(self.columns.items()):
            scope[variable] = tuple(
                Cell(data_type, _ALIAS, _column(number, i))
                for i, (_, data_type) in enumerate(cells)
            )
        source = FromItem(_ALIAS, sql.table(self._table, _ALIAS))
        return Block(source, scope, Size(self.size, self._fan_out))

    def _fan_out(self, variables: frozenset[Var]) -> float:
        if EXAMPLE in variables or variables >= self.columns.keys():
            return 1.0
        if variables not in self._fan_outs:
            arrays = [array for v in variables for array, _ in self.columns.get(v, ())]
            sizes = np.bincount(group_numbers(arrays, self.size)).astype(float)
            self._fan_outs[variables] = float(sizes @ sizes) / self.size
        return self._fan_outs[variables]


def _column(number: int, part: int) -> str:
    return f"key_{number}_{part}"


class Anchors:
    """The anchors of one set of examples, made when first needed."""

    def __init__(self, examples: Examples, target: Target, workspace: Workspace) -> None:
        self._workspace = workspace
        self._length = len(examples)
        self._made: dict[frozenset[Var], Anchor] = {}
        keys = {name: examples.keys[name].combine_chunks() for name in target.key_columns}
        self._columns: Columns = {}
        if target.world:
            self._columns[WORLD] = [(keys[target.world], "text")]
        for variable, argument in zip(
            head_variables(len(target.arguments)), target.arguments, strict=True
        ):
            pairs = zip(argument.columns, argument.data_types, strict=True)
            self._columns[variable] = [(keys[name], data_type) for name, data_type in pairs]
        moments = examples.moments
        if moments is not None:
            moments = moments.combine_chunks() if isinstance(moments, pa.ChunkedArray) else moments
            self._columns[AS_OF] = [(moments, arrow_data_type(moments.type))]
        if (starts := examples.starts) is not None:
            self._columns[OF_THE_EXAMPLE[START]] = [(starts, arrow_data_type(starts.type))]
        if target.forecast and target.forecast.steps:
            self._columns[OF_THE_EXAMPLE[STEP]] = [(keys[STEP_COLUMN], "integer")]

    def binding(self, variables: frozenset[Var]) -> Anchor:
        """The anchor that binds those of `variables` that examples have."""
        if variables not in self._made:
            known = variables & self._columns.keys()
            if known != variables:
                self._made[variables] = self.binding(frozenset(known))
            else:
                columns = {v: cells for v, cells in self._columns.items() if v in variables}
                self._made[variables] = Anchor(columns, self._length, self._workspace)
        return self._made[variables]


def anchors_of(examples: Examples, target: Target, workspace: Workspace) -> Anchors:
    return workspace.kept_with(examples, Anchors, lambda: Anchors(examples, target, workspace))
