"""Whether one column alone predicts a task's labels so well that it must be suspected."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.task.task import Task

_MISTAKES_LEFT = 0.1
"""A leak leaves at most this share of the mistakes that always guessing one label makes."""
_LEAST_MISTAKES = 5
"""Fewer than these can be removed by luck."""
_RANK_CORRELATION = 0.98
"""Honest predictors of a number, even its own last value, seldom come this close."""
_LEAST_PER_VALUE = 4
"""A value that is seen less often would fit any labels."""
_LEAST_PER_RANGE = 20
"""The same, for a range of numbers whose ends are chosen to fit."""
_MOST_RANGES = 30
"""Each costs a pass over all values and classes."""


def determines(values: pa.Array | pa.ChunkedArray, task: Task) -> bool:
    """`values` has one for each of the task's examples, which are all labelled."""
    # Missing values rank last, as a value of their own.
    ranks = np.asarray(pc.rank(values, tiebreaker="dense"), np.intp) - 1
    is_ordered = not (pa.types.is_string(values.type) or pa.types.is_large_string(values.type))
    is_missing = np.asarray(pc.is_null(values))
    if ranks.max() == 0:
        return False
    labels = np.unique(task.labels, return_inverse=True)[1]
    if task.target.kind == "numeric":
        return _explains(ranks, labels) or (is_ordered and _follows(ranks, labels, ~is_missing))
    if _classifies(ranks, labels, task.weights, is_ordered):
        return True
    # Such as a reason for cancelling, which is filled in for just one of many outcomes.
    if labels.max() < 2 or not is_missing.any():
        return False
    is_that_class = labels == np.bincount(labels[~is_missing]).argmax()
    return _classifies(
        is_missing.astype(np.intp), is_that_class.astype(np.intp), task.weights, False
    )


def _follows(ranks: np.ndarray, labels: np.ndarray, is_known: np.ndarray) -> bool:
    """Whether a number rises or falls with the label, where most examples have one."""
    ranks, labels = ranks[is_known], labels[is_known]
    if 2 * len(ranks) < len(is_known) or not np.ptp(ranks) or not np.ptp(labels):
        return False
    return bool(abs(np.corrcoef(_places(ranks), _places(labels))[0, 1]) >= _RANK_CORRELATION)


def _places(ranks: np.ndarray) -> np.ndarray:
    """Each example's place in the order of its value, with ties at their middle."""
    sizes = np.bincount(ranks)
    return np.asarray((np.cumsum(sizes) - sizes / 2)[ranks])


def _explains(ranks: np.ndarray, labels: np.ndarray) -> bool:
    """Whether the examples of each value have nearly the same number, as a price band's have."""
    places, sizes = _places(labels), np.bincount(ranks)
    means = np.where(sizes >= _LEAST_PER_VALUE, np.bincount(ranks, places) / sizes, places.mean())
    return bool(np.mean((places - means[ranks]) ** 2) <= (1 - _RANK_CORRELATION**2) * places.var())


def _classifies(
    ranks: np.ndarray, labels: np.ndarray, weights: np.ndarray, is_ordered: bool
) -> bool:
    if len(labels) - np.bincount(labels).max() < _LEAST_MISTAKES:
        return False
    weight = np.zeros((ranks.max() + 1, labels.max() + 1))
    np.add.at(weight, (ranks, labels), weights)
    usual = weight.sum(axis=0).argmax()
    guess = np.where(np.bincount(ranks) >= _LEAST_PER_VALUE, weight.argmax(axis=1), usual)
    right = weight[np.arange(len(weight)), guess].sum()
    if is_ordered:
        ranges = min(weight.shape[1], len(labels) // _LEAST_PER_RANGE, _MOST_RANGES)
        right = max(right, _right_by_ranges(weight, max(ranges, 2)))
    return bool(weight.sum() - right <= _MISTAKES_LEFT * (weight.sum() - weight[:, usual].sum()))


def _right_by_ranges(weight: np.ndarray, ranges: int) -> float:
    """The most weight that is guessed right by cutting the values into ranges of one label each."""
    below = np.vstack([np.zeros(weight.shape[1]), weight.cumsum(axis=0)])
    best = below.max(axis=1)
    for _ in range(ranges - 1):
        best = (below + np.maximum.accumulate(best[:, None] - below)).max(axis=1)
    return float(best[-1])
