"""Pearson's χ² test of conditional independence, and the Grow-Shrink Markov blanket."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from relearn.learning.ties import by_score

_MIN_EXPECTED = 5.0
"""Cochran's rule: with fewer rows expected in a cell, Pearson's statistic is not χ²."""


class Dependence(NamedTuple):
    statistic: float
    degrees: int

    @property
    def p_value(self) -> float:
        """1 where the data cannot support a test."""
        if self.degrees <= 1:
            return math.erfc(math.sqrt(self.statistic / 2))
        from scipy.special import chdtrc

        return float(chdtrc(self.degrees, self.statistic))


def strata_of(columns: Iterable[np.ndarray], rows: int) -> np.ndarray:
    """Numbers each row by its values in these boolean columns."""
    strata = np.zeros(rows, dtype=np.int64)
    for column in columns:
        strata = _crossed(strata, column)
    return strata


def _crossed(strata: np.ndarray, other: np.ndarray) -> np.ndarray:
    # Renumbering takes a sort, so it waits until the numbers have grown.
    strata = strata * (int(other.max(initial=0)) + 1) + other
    return np.unique(strata, return_inverse=True)[1] if strata.max(initial=0) >= 64 else strata


def chi_squared(
    x: np.ndarray, y: np.ndarray, strata: np.ndarray | None = None, pool: bool = True
) -> Dependence:
    """Tests two boolean columns for independence within each stratum.

    A stratum where either is constant says nothing. Strata that expect fewer than five rows in a
    cell would inflate Pearson's statistic, so with `pool` they share one Cochran–Mantel–Haenszel
    term, in the form of a Poisson deviance: a rare coincidence counts only if it recurs.
    """
    cells = 2 * x.astype(np.int64) + y + (0 if strata is None else 4 * strata)
    counts = np.bincount(cells, minlength=cells.max(initial=0) // 4 * 4 + 4).astype(float)
    neither, only_y, only_x, both = counts.reshape(-1, 4).T
    rows = np.maximum(neither + only_y + only_x + both, 2)
    with_x, with_y = only_x + both, only_y + both
    without_x, without_y = neither + only_y, neither + only_x
    excess = both - with_x * with_y / rows
    margins = with_x * without_x * with_y * without_y
    full = np.minimum(with_x, without_x) * np.minimum(with_y, without_y) >= _MIN_EXPECTED * rows
    full = full if pool else margins > 0
    statistic = float((excess[full] ** 2 * rows[full] ** 3 / margins[full]).sum())
    variance = (margins / (rows**2 * (rows - 1)))[~full].sum()
    if not variance:
        return Dependence(statistic, int(full.sum()))
    ratio = max(abs(excess[~full].sum()) - 0.5, 0) / variance
    pooled = 2 * variance * ((1 + ratio) * math.log1p(ratio) - ratio)
    return Dependence(statistic + float(pooled), int(full.sum()) + 1)


def dependent_columns(
    target: np.ndarray, table: np.ndarray, alpha: float, pool: bool = True
) -> list[int]:
    """The columns that depend on the target, the most dependent first."""
    tests = [chi_squared(target, column, None, pool) for column in table.T]
    found = [index for index, test in enumerate(tests) if test.p_value < alpha]
    return by_score(found, lambda index: tests[index].statistic)


def grow_shrink(
    target: np.ndarray, table: np.ndarray, alpha: float, pool: bool = True
) -> list[int]:
    """The target's Markov blanket among the columns (Bromberg, Margaritis and Honavar)."""
    first = dependent_columns(target, table, alpha, pool)
    order = first + sorted(set(range(table.shape[1])) - set(first))
    blanket: list[int] = []
    later = strata_of([], len(target))
    earlier = [later]
    for index in order:
        if chi_squared(target, table[:, index], earlier[-1], pool).p_value < alpha:
            blanket.append(index)
            earlier.append(_crossed(earlier[-1], table[:, index]))
    for place, index in reversed(list(enumerate(blanket))):
        others = _crossed(earlier[place], later)
        if chi_squared(target, table[:, index], others, pool).p_value < alpha:
            later = _crossed(later, table[:, index])
        else:
            del blanket[place]
    return blanket


def cliques(
    target: np.ndarray, table: np.ndarray, blanket: Sequence[int], alpha: float, largest: int
) -> Iterator[tuple[int, ...]]:
    """The subsets of the blanket whose members are all in each other's blankets too."""
    linked: set[frozenset[int]] = set()
    for index in blanket:
        others = [other for other in blanket if other != index]
        rest = np.column_stack([table[:, others], target])
        found = [others[i] for i in grow_shrink(table[:, index], rest, alpha) if i < len(others)]
        linked.update(frozenset((index, other)) for other in found)
    for size in range(1, largest + 1):
        for subset in itertools.combinations(blanket, size):
            if all(frozenset(pair) in linked for pair in itertools.combinations(subset, 2)):
                yield subset
