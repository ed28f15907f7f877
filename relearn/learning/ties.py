"""Chooses among scores so that rounding errors never decide.

Two candidates that are equally good get scores that differ in their last digits, and which is
higher depends on the order of the sums, and so on the machine. Rounding the scores only moves the
trouble to the edges of the grid. Here scores are compared with each other instead: those closer
than the noise are tied, and of tied candidates the earlier one wins.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

T = TypeVar("T")

# Summing a million doubles loses about 1e-13 of the total; real differences are far above this.
_NOISE = 1e-10


def _margin(scores: np.ndarray) -> np.ndarray:
    """Relative to the score, or to 1 where that is small, as a difference of two sums is."""
    return np.asarray(_NOISE * np.maximum(np.abs(np.where(np.isfinite(scores), scores, 0)), 1))


def best_first(scores: ArrayLike) -> np.ndarray:
    """The positions of the scores from the highest to the lowest, with NaN last.

    >>> best_first([0.3, 0.1 + 0.2, 0.5]).tolist()
    [2, 0, 1]
    """
    values = np.asarray(scores, float)
    order = np.argsort(-values, kind="stable")
    ranked = values[order]
    starts_group = np.ones(len(order), bool)
    starts_group[1:] = ~(ranked[1:] >= ranked[:-1] - _margin(ranked[:-1]))
    return order[np.lexsort((order, np.cumsum(starts_group)))]


def first_best(scores: ArrayLike) -> int:
    """The position of the first score that is tied with the highest.

    >>> first_best([0.3, 0.1 + 0.2])
    0
    """
    values = np.asarray(scores, float)
    best = values.max()
    return int(np.argmax(values >= best - _margin(best)))


def by_score(items: Iterable[T], score: Callable[[T], float]) -> list[T]:
    """The items from the best to the worst."""
    listed = list(items)
    return [listed[position] for position in best_first([score(item) for item in listed])]


def exceeds(score: float, other: float) -> bool:
    """Whether the first score is higher by more than the noise.

    >>> exceeds(0.1 + 0.2, 0.3), exceeds(0.31, 0.3)
    (False, True)
    """
    return score - other > _NOISE * max(min(abs(score), abs(other)), 1)


def one_of_each_tie(scores: ArrayLike) -> list[int]:
    """As `best_first`, but of tied scores only the first.

    >>> one_of_each_tie([0.3, 0.1 + 0.2, 0.5])
    [2, 0]
    """
    values = np.asarray(scores, float)
    kept: list[int] = []
    for position in best_first(values).tolist():
        if not kept or exceeds(values[kept[-1]], values[position]):
            kept.append(position)
    return kept
