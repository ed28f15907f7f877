"""Clauses' counts as a matrix, without SciPy, whose import takes as long as a small search."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

# 8 MB. Up to here, multiplying the zeros too costs less than importing `scipy.sparse`.
_MOST_DENSE_CELLS = 1_000_000


class SparseCounts(NamedTuple):
    """The cells that are not zero, of a matrix with a row per example and a column per clause."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def of(cls, counts: Sequence[Any], examples: int) -> SparseCounts:
        """From the `rows` and `values` of each clause."""
        return cls(
            np.concatenate([np.empty(0, np.int64), *(each.rows for each in counts)]),
            np.repeat(np.arange(len(counts)), [len(each.rows) for each in counts]),
            np.concatenate([np.empty(0), *(each.values for each in counts)]),
            (examples, len(counts)),
        )

    def per_row(self, weights: np.ndarray) -> np.ndarray:
        """Each row's sum, given a weight for each column."""
        return np.bincount(self.rows, self.values * weights[self.columns], self.shape[0])

    def per_column(self, weights: np.ndarray) -> np.ndarray:
        """Each column's sum, given a weight for each row."""
        return np.bincount(self.columns, self.values * weights[self.rows], self.shape[1])

    def dense(self) -> np.ndarray:
        matrix = np.zeros(self.shape)
        matrix[self.rows, self.columns] = self.values
        return matrix

    def matrix(self) -> Any:
        """A dense matrix if it is small, and otherwise a sparse one of SciPy's."""
        if self.shape[0] * self.shape[1] <= _MOST_DENSE_CELLS:
            return self.dense()
        from scipy.sparse import csr_array

        return csr_array((self.values, (self.rows, self.columns)), shape=self.shape)
