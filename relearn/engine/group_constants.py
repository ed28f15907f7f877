"""A template's result, from which the answer for any of its constants is read without SQL."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import DataType
from relearn.engine.batches import TypedQuery
from relearn.engine.example_tables import EXAMPLE
from relearn.engine.expressions import NUMERIC, TEMPORAL, coerced
from relearn.engine.lift_constants import THRESHOLDS, VALUE, Template, magnitude
from relearn.engine.partial_joins import Block

DECIMALS = {"sum": 6, "mean": 9}
"""Sums are rounded, here and in exported SQL, so that the order of addition cannot show."""

_STATES = {
    **dict.fromkeys(("count", "distinct", "median"), ("n",)),
    "sum": ("sum",),
    "mean": ("sum", "n"),
    "min": ("min",),
    "max": ("max",),
}
"""The columns of a grid that each fold reads. One that does not add up has its answer in `n`."""
_FOLDS: Mapping[str, tuple[Any, float]] = {
    "n": (np.add, 0.0),
    "sum": (np.add, 0.0),
    "min": (np.minimum, np.inf),
    "max": (np.maximum, -np.inf),
}
PASSES = {"<": np.less, "=<": np.less_equal, ">": np.greater, ">=": np.greater_equal}
_MOST_CELLS = 1 << 22
"""Bounds the array of bindings by thresholds in one pass. More thresholds take several passes."""


class Answer(NamedTuple):
    """A number for each of an anchor's bindings that has groundings. `ids` ascend."""

    ids: np.ndarray
    values: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.ids.nbytes + self.values.nbytes


_NOTHING = Answer(np.empty(0, np.int32), np.empty(0))


def grid_query(template: Template, block: Block) -> TypedQuery:
    """The measures for each example and each combination of the parameters' values."""
    keys = {"id": block.scope[EXAMPLE][0]}
    for number, parameter in enumerate(template.parameters):
        keys[f"p{number}"] = block.scope[parameter.variable][0]
    measures = {"n": block.groundings()}
    if template.measure == "distinct":
        measures["n"] = block.distinct_values(VALUE)
    elif template.measure == "moments":
        (value,) = block.scope[VALUE]
        measures["sum"] = block.total(VALUE)
        measures["min"] = sql.cast(exp.Min(this=value.node()), "DOUBLE")
        measures["max"] = sql.cast(exp.Max(this=value.node()), "DOUBLE")
    types: dict[str, DataType] = {name: cell.data_type for name, cell in keys.items()}
    is_median = template.measure == "median"
    query = block.median(keys, VALUE, "n") if is_median else block.aggregated(keys, measures)
    return TypedQuery(query, types | dict.fromkeys(measures, "real"))


def _floats(column: pa.Array, data_type: DataType) -> np.ndarray:
    """Numbers or times as floats, ordered as the databases order them: NaN above all."""
    if data_type in TEMPORAL:
        zone = getattr(column.type, "tz", None)
        column = column.cast(pa.timestamp("us", zone), safe=False).cast(pa.int64())
    elif data_type not in NUMERIC:
        return np.full(len(column), np.nan)
    values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return np.where(np.isnan(values), np.inf, values)


class Grid:
    def __init__(self, template: Template, types: Mapping[str, DataType], table: pa.Table) -> None:
        self._tests = [parameter.test for parameter in template.parameters]
        self._types = [types[f"p{number}"] for number in range(len(self._tests))]
        self._codes: dict[int, dict[Any, int]] = {}
        columns = []
        for number, test in enumerate(self._tests):
            column = table[f"p{number}"].combine_chunks()
            if test in THRESHOLDS:
                columns.append(_floats(column, self._types[number]))
                continue
            if self._types[number] in TEMPORAL:
                column = pa.array(_floats(column, self._types[number]))
            encoded = pc.dictionary_encode(column)
            self._codes[number] = {v: i for i, v in enumerate(encoded.dictionary.to_pylist())}
            columns.append(encoded.indices.to_numpy())
        ids = table["id"].to_numpy().astype(np.int32, copy=False)
        self._equalities = [number for number, test in enumerate(self._tests) if test == "="]
        order = np.lexsort([ids, *(columns[number] for number in reversed(self._equalities))])
        self._ids = ids[order]
        self._columns = [column[order] for column in columns]
        self._states = {name: table[name].to_numpy()[order] for name in _FOLDS if name in types}
        arrays = [self._ids, *self._columns, *self._states.values()]
        self.nbytes = sum(a.nbytes for a in arrays) + 100 * sum(map(len, self._codes.values()))

    def answers(self, members: Sequence[tuple[str, tuple[Any, ...]]]) -> list[Answer]:
        """The answer for each pair of an aggregate function and the parameters' constants."""
        swept = max((n for n, test in enumerate(self._tests) if test in THRESHOLDS), default=None)
        groups: dict[tuple[str, tuple[Any, ...]], list[int]] = {}
        for position, (function, constants) in enumerate(members):
            others = constants if swept is None else constants[:swept] + constants[swept + 1 :]
            groups.setdefault((function, others), []).append(position)
        answers = [_NOTHING] * len(members)
        for (function, _), positions in groups.items():
            constants = members[positions[0]][1]
            if swept is None or len(positions) == 1:
                found = [self._total(function, self._rows(constants, None))] * len(positions)
            else:
                thresholds = [self._position(swept, members[p][1][swept]) for p in positions]
                rows = self._rows(constants, swept)
                found = list(self._sweep(function, rows, swept, np.array(thresholds)))
            for position, answer in zip(positions, found, strict=True):
                answers[position] = answer
        return answers

    def _position(self, number: int, threshold: Any) -> float:
        is_time = not isinstance(threshold, int | float)
        return magnitude(threshold) if is_time == (self._types[number] in TEMPORAL) else np.nan

    def _code(self, number: int, constant: Any) -> int:
        constant = coerced(constant, self._types[number])
        if self._types[number] in TEMPORAL and not isinstance(constant, str):
            constant = self._position(number, constant)
        return self._codes[number].get(constant, -1)

    def _rows(self, constants: tuple[Any, ...], skipped: int | None) -> slice | np.ndarray:
        """The rows that pass the tests, in the order of their ids."""
        start, stop = 0, len(self._ids)
        for number in self._equalities:
            code = np.int32(self._code(number, constants[number]))
            column = self._columns[number][start:stop]
            start, stop = (
                start + int(column.searchsorted(code, "left")),
                start + int(column.searchsorted(code, "right")),
            )
        kept = None
        for number, test in enumerate(self._tests):
            if test == "=" or number == skipped:
                continue
            column = self._columns[number][start:stop]
            if test == "member":
                passes = np.isin(column, [self._code(number, c) for c in constants[number]])
            else:
                passes = PASSES[test](column, self._position(number, constants[number]))
            kept = passes if kept is None else kept & passes
        return slice(start, stop) if kept is None else start + np.flatnonzero(kept)

    def _total(self, function: str, rows: slice | np.ndarray) -> Answer:
        ids = self._ids[rows]
        if not len(ids):
            return _NOTHING
        names = _STATES[function]
        if isinstance(rows, slice):
            return _finished(function, ids.copy(), [self._states[n][rows].copy() for n in names])
        starts = np.flatnonzero(_begins_run(ids))
        states = [_FOLDS[name][0].reduceat(self._states[name][rows], starts) for name in names]
        return _finished(function, ids[starts], states)

    def _sweep(
        self, function: str, rows: slice | np.ndarray, swept: int, thresholds: np.ndarray
    ) -> Iterator[Answer]:
        """All thresholds of one number in a cumulative pass over the bins between them."""
        ids, test = self._ids[rows], self._tests[swept]
        if not len(ids) or np.isnan(thresholds).any():
            yield from [_NOTHING] * len(thresholds)
            return
        sign = 1.0 if test in (">", ">=") else -1.0
        values = sign * self._columns[swept][rows]
        begins = _begins_run(ids)
        owners, present = np.cumsum(begins) - 1, ids[begins]
        names = _STATES[function]
        step = max(1, _MOST_CELLS // len(present))
        for start in range(0, len(thresholds), step):
            edges, places = np.unique(sign * thresholds[start : start + step], return_inverse=True)
            passed = edges.searchsorted(values, "left" if test in ("<", ">") else "right")
            cells = passed * len(present) + owners
            tables = {}
            for name in {"n", *names}:
                fold, neutral = _FOLDS[name]
                tables[name] = table = np.full((len(edges) + 1, len(present)), neutral)
                fold.at(table.reshape(-1), cells, self._states[name][rows])
                for edge in range(len(edges) - 1, 0, -1):
                    fold(table[edge], table[edge + 1], out=table[edge])
            for place in places:
                kept = np.flatnonzero(tables["n"][place + 1])
                yield _finished(
                    function, present[kept], [tables[n][place + 1, kept] for n in names]
                )


def _begins_run(ids: np.ndarray) -> np.ndarray:
    begins = np.ones(len(ids), dtype=bool)
    np.not_equal(ids[1:], ids[:-1], out=begins[1:])
    return begins


def _finished(function: str, ids: np.ndarray, states: list[np.ndarray]) -> Answer:
    values = states[0] / states[1] if function == "mean" else states[0]
    return Answer(ids, rounded(values, DECIMALS[function]) if function in DECIMALS else values)


def rounded(values: np.ndarray, decimals: int) -> np.ndarray:
    scale = 10.0**decimals
    return np.floor(values * scale + 0.5) / scale


def rounded_sql(node: sql.Node, decimals: int) -> sql.Node:
    """By the same steps as `rounded`. Each engine's own ROUND differs."""
    scale = exp.Literal(this=f"1e{decimals}", is_string=False)
    node = exp.Paren(this=node) if isinstance(node, exp.Add | exp.Sub) else node
    shifted = exp.Add(this=exp.Mul(this=node, expression=scale), expression=sql.value(0.5))
    floor = sql.cast(exp.Floor(this=shifted), "DOUBLE")
    return exp.Div(this=floor, expression=scale.copy(), typed=True)
