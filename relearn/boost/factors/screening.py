"""A first look at every column: sums of the gradient by bin, and the tests that they favour.

A *gain* is twice the log-likelihood that one Newton step would win. Chance alone gives about 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from relearn.boost.factors.columns import UNKNOWN, Column

_CELLS_AT_ONCE = 100_000
"""More than this would leave the processor's cache."""
_MANY_ROWS = 1000
"""From here on a column is worth a call of its own."""
_ROWS_FOR_DRIFT = 1500
"""So many examples show a correlation to within a few hundredths."""
_FIELD = 2.0**26
"""A double holds two whole numbers up to this size side by side, and adds both up exactly."""


class Histograms(NamedTuple):
    """Columns by codes: the sums of the examples' gradients and curvatures."""

    gradients: np.ndarray
    hessians: np.ndarray

    @classmethod
    def of(
        cls,
        columns: Sequence[Column],
        gradient: np.ndarray,
        curvature: np.ndarray,
        rows: np.ndarray | None = None,
    ) -> Histograms:
        """Over these `rows`, or over all examples."""
        width = max(column.bins for column in columns) + 1
        numbers = [gradient, curvature] if rows is None else [gradient[rows], curvature[rows]]
        if len(numbers[0]) >= _MANY_ROWS:
            return cls(*_packed_sums(columns, numbers[0], numbers[1], rows, width))
        stride = max(1, min(len(columns), _CELLS_AT_ONCE // max(len(numbers[0]), 1)))
        repeated = [np.tile(each, stride) for each in numbers]
        sums = np.empty((2, len(columns), width))
        for start in range(0, len(columns), stride):
            batch = columns[start : start + stride]
            codes = np.array([c.codes if rows is None else c.codes[rows] for c in batch])
            cells = (codes + np.arange(0, width * len(batch), width)[:, None]).ravel()
            for totals, each in zip(sums, repeated, strict=True):
                counted = np.bincount(cells, each[: len(cells)], width * len(batch))
                totals[start : start + stride] = counted.reshape(-1, width)
        return cls(*sums)


def _packed_sums(
    columns: Sequence[Column],
    gradient: np.ndarray,
    curvature: np.ndarray,
    rows: np.ndarray | None,
    width: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Both sums in one pass, right to about a millionth of their totals."""
    units = [(np.abs(each).sum() or 1.0) / (_FIELD / 4) for each in (gradient, curvature)]
    packed = np.rint(gradient / units[0]) + _FIELD * np.rint(curvature / units[1])
    sums = np.empty((len(columns), width))
    for totals, column in zip(sums, columns, strict=True):
        codes = column.codes if rows is None else column.codes.take(rows)
        totals[:] = np.bincount(codes, packed, width)
    hessians = np.rint(sums / _FIELD)
    return (sums - hessians * _FIELD) * units[0], hessians * units[1]


def drifts(columns: Sequence[Column], times: np.ndarray | None) -> np.ndarray:
    """For each column, the square of its rank correlation with time, which is 1 for a clock."""
    if times is None or not columns or not np.ptp(times):
        return np.zeros(len(columns))
    rows = np.arange(0, len(times), max(1, len(times) // _ROWS_FOR_DRIFT))
    ranks = np.array([column.ranks[column.codes[rows]] for column in columns], dtype=np.float32)
    ranks -= ranks.mean(axis=1, keepdims=True)
    apart = times[rows] - times[rows].mean()
    squares = (ranks @ apart) ** 2 / ((ranks * ranks).sum(axis=1) * (apart @ apart) + 1e-12)
    return np.where([column.kind == "category" for column in columns], 0, squares.round(4))


def contrast_gain(
    gradients: np.ndarray,
    hessians: np.ndarray,
    total_gradient: np.ndarray,
    total_hessian: np.ndarray,
    ridge: float,
) -> np.ndarray:
    """The gain from moving some examples against the rest, given their sums and those of all.

    A quadratic flatters a few surprising examples, such as three rare positives. As in Bernstein's
    inequality, a third of the gradient joins the variance, which keeps the gain near the true one.
    """
    share = hessians / (total_hessian + 1e-12)
    excess = gradients - share * total_gradient
    return excess**2 / (
        hessians * (1 - share).clip(0) + ridge + np.abs(excess) * np.sqrt(ridge) / 3
    )


def screening_gains(columns: Sequence[Column], sums: Histograms, ridge: float) -> np.ndarray:
    """Roughly the evidence for each column's best shape: a step, a smooth curve, or groups.

    `ridge` is the precision of the prior on an effect.
    """
    gradients, hessians = sums.gradients[:, UNKNOWN + 1 :], sums.hessians[:, UNKNOWN + 1 :]
    known_gradient, known_hessian = (
        gradients.sum(axis=1, keepdims=True),
        hessians.sum(axis=1, keepdims=True),
    )
    gradients = gradients - hessians * known_gradient / (known_hessian + 1e-12)
    directions = np.array([column.direction for column in columns])[:, None]
    below, hessian_below = np.cumsum(gradients, axis=1), np.cumsum(hessians, axis=1)
    steps = contrast_gain(below, hessian_below, np.zeros(1), known_hessian, ridge) * (
        below * directions <= 0
    )
    stepped = steps.max(axis=1) - np.log([max(column.bins - 1, 1) for column in columns])
    ranks = (hessian_below - hessians / 2) / (known_hessian + 1e-12) - 0.5
    rise, turn = (gradients * ranks).sum(axis=1), (gradients * ranks**2).sum(axis=1)
    bowl = ranks**2 - (hessians * ranks**2).sum(axis=1, keepdims=True) / (known_hessian + 1e-12)
    smooth = (
        rise**2 / ((hessians * ranks**2).sum(axis=1) + ridge / 3) * (rise * directions[:, 0] >= 0)
    )
    turning = turn**2 / ((hessians * bowl**2).sum(axis=1) + ridge / 10) - 3
    smooth += turning.clip(0) * (directions[:, 0] == 0)
    each = contrast_gain(gradients, hessians, np.zeros(1), known_hessian, ridge)
    grouped = np.maximum((each - 2).clip(0).sum(axis=1) * 0.8, each.max(axis=1) - 2)
    is_category = np.array([column.kind == "category" for column in columns])
    return np.where(is_category, grouped, np.maximum(stepped, smooth))
