"""Weighted rows of small integers, and the joins and sums that count groundings on them."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from relearn.engine.sorting import sorted_with_order

NULL = -1
"""The code of a missing value. It matches nothing, not even itself."""


class NeedsSql(Exception):
    """Raised when a template cannot be counted in memory exactly, or cheaply. SQL then counts
    it."""


class _Index(NamedTuple):
    """Rows sorted by some of their columns, packed into one number."""

    radices: list[int]
    keys: np.ndarray
    """Each distinct one, ascending."""
    starts: np.ndarray
    """Where each key's rows begin in `order`, and where the last key's end."""
    order: np.ndarray


class Matches(NamedTuple):
    """For each row on the left, the run of the right's sorted rows that agree with it."""

    starts: np.ndarray
    counts: np.ndarray
    order: np.ndarray


class CodedRows:
    """Each row stands for `weights` groundings, or for one if there are no weights."""

    def __init__(
        self, columns: dict[Hashable, np.ndarray], length: int, weights: np.ndarray | None = None
    ) -> None:
        self.columns, self.length, self.weights = columns, length, weights
        self._indexes: dict[tuple[Hashable, ...], _Index] = {}

    @property
    def nbytes(self) -> int:
        return 8 * self.length * (len(self.columns) + 3)

    def taken(self, rows: np.ndarray) -> CodedRows:
        columns = {name: codes.take(rows) for name, codes in self.columns.items()}
        return CodedRows(columns, len(rows), None if self.weights is None else self.weights[rows])

    def where(self, passes: np.ndarray) -> CodedRows:
        return self if passes.all() else self.taken(np.flatnonzero(passes))

    def groups(self, names: Sequence[Hashable]) -> tuple[np.ndarray, np.ndarray]:
        """An order of the rows that brings equal ones together, and where each group begins."""
        index = self._index(tuple(names))
        return index.order, index.starts[:-1]

    def summed_down_to(self, wanted: Collection[Hashable]) -> CodedRows:
        """One row for each binding of the wanted columns, if any others are there to drop."""
        names = [name for name in self.columns if name in wanted]
        if len(names) == len(self.columns):
            return self
        index = self._index(tuple(names))
        first = index.order.take(index.starts[:-1])
        if self.weights is None or not self.length:
            weights = np.diff(index.starts).astype(float)
        else:
            weights = np.add.reduceat(self.weights.take(index.order), index.starts[:-1])
        return CodedRows({n: self.columns[n].take(first) for n in names}, len(first), weights)

    def matches(self, right: CodedRows) -> Matches:
        """The rows of `right` that agree with each of these on the columns that both have."""
        names = tuple([name for name in right.columns if name in self.columns])
        index = right._index(names)
        if not right.length:
            return Matches(*(np.zeros(self.length, np.int64),) * 2, index.order)
        keys, may_match = np.zeros(self.length, np.int64), np.ones(self.length, bool)
        for name, radix in zip(names, index.radices, strict=True):
            codes = self.columns[name]
            may_match &= (codes != NULL) & (codes + 1 < radix)
            keys = keys * radix + (codes + 1)
        places = np.minimum(index.keys.searchsorted(keys), len(index.keys) - 1)
        may_match &= index.keys.take(places) == keys
        starts = index.starts.take(places)
        return Matches(starts, (index.starts.take(places + 1) - starts) * may_match, index.order)

    def joined(self, right: CodedRows, matches: Matches) -> CodedRows:
        mine = np.repeat(np.arange(self.length), matches.counts)
        offsets = matches.starts - (np.cumsum(matches.counts) - matches.counts)
        theirs = matches.order.take(offsets.take(mine) + np.arange(len(mine)))
        result = self.taken(mine)
        for name, codes in right.columns.items():
            if name not in result.columns:
                result.columns[name] = codes.take(theirs)
        if right.weights is not None:
            weights = right.weights.take(theirs)
            result.weights = weights if result.weights is None else result.weights * weights
        return result

    def _index(self, names: tuple[Hashable, ...]) -> _Index:
        if names not in self._indexes:
            radices = [int(self.columns[name].max(initial=0)) + 2 for name in names]
            if math.prod(radices) >= 2**63:
                raise NeedsSql
            keys = np.zeros(self.length, np.int64)
            for name, radix in zip(names, radices, strict=True):
                keys = keys * radix + (self.columns[name] + 1)
            keys, order = sorted_with_order(keys)
            is_edge = np.ones(self.length + 1, bool)
            np.not_equal(keys[1:], keys[:-1], out=is_edge[1:-1])
            starts = np.flatnonzero(is_edge)
            self._indexes[names] = _Index(radices, keys.take(starts[:-1]), starts, order)
        return self._indexes[names]
