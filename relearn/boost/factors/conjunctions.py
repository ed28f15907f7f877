"""Beam search for the conjunctions of tests that best fit a gradient."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from relearn.boost.factors.columns import Columns, Conjunction, Split, conjoined

RIDGE = 1.0
"""Added to every curvature, so that a handful of examples cannot earn a large weight."""
LARGEST_SET = 6
_MEMBER_COST = 3.0
_ADDITIVITY = 0.5
"""The share of what a test gains alone that it must forgo on joining a conjunction."""
_CELLS_AT_ONCE = 2_000_000


class Candidate(NamedTuple):
    merit: float
    """The gain less the cost of the tests."""
    conjunction: Conjunction
    cost: float
    covered: np.ndarray


class Histograms:
    """Sums of per-example numbers under every possible test on some columns, in one pass."""

    def __init__(self, columns: Columns, chosen: np.ndarray, rows: np.ndarray) -> None:
        sizes = columns.bins[chosen] + 1
        starts = np.cumsum(sizes) - sizes
        cells = np.add(columns.codes[chosen][:, rows].T, starts, dtype=np.int32, order="C")
        pointers = np.arange(len(rows) + 1, dtype=np.int32) * len(chosen)
        self._membership = csc_array(
            (np.ones(cells.size), cells.ravel(), pointers), shape=(sizes.sum(), len(rows))
        )
        owners = np.repeat(np.arange(len(chosen)), sizes - 2)
        self.firsts = np.cumsum(sizes - 2) - (sizes - 2)
        """Each chosen column's first threshold."""
        self.column = chosen[owners]
        self.level = np.arange(len(owners)) - self.firsts[owners] + 1
        self._unknown = starts[owners]
        self._last = self._unknown + sizes[owners] - 1

    def sums(self, numbers: np.ndarray) -> np.ndarray:
        """For rows of per-example numbers: rows by (at most, above) by thresholds."""
        running = np.cumsum((self._membership @ numbers.T).T, axis=1)
        at_level = running.take(self._unknown + self.level, axis=1)
        below = at_level - running.take(self._unknown, axis=1)
        return np.stack([below, running.take(self._last, axis=1) - at_level], axis=1)


def centred(gradient: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """The gradient that is left once the intercept has taken its Newton step."""
    return gradient - curvature * (gradient.sum() / curvature.sum())


def gain(gradient: np.ndarray, curvature: np.ndarray, total: float) -> np.ndarray:
    """Twice the log-likelihood that a rule gains, from its sums of a centred gradient."""
    return gradient**2 * ((total + 2 * RIDGE) / ((curvature + RIDGE) * (total - curvature + RIDGE)))


def best_single_tests(
    columns: Columns, rows: np.ndarray, gradient: np.ndarray, curvature: np.ndarray
) -> tuple[np.ndarray, list[Split]]:
    """Each column's best test, and its gain. The derivatives run parallel to `rows`."""
    numbers = np.stack([centred(gradient, curvature), curvature])
    best, splits = np.zeros(len(columns)), []
    stride = max(1, _CELLS_AT_ONCE // len(rows))
    for start in range(0, len(columns), stride):
        chosen = np.arange(start, min(start + stride, len(columns)))
        histograms = Histograms(columns, chosen, rows)
        sums, curvatures = histograms.sums(numbers)
        signs = columns.directions[histograms.column] * np.array([[-1], [1]])
        gains = gain(sums, curvatures, curvature.sum()) * (sums * signs >= 0)
        either = gains.max(axis=0)
        best[chosen] = np.maximum.reduceat(either, histograms.firsts)
        winners = np.flatnonzero(either == best[histograms.column])
        winners = winners[np.diff(histograms.column[winners], prepend=-1) > 0]
        sides = (gains[1, winners] >= gains[0, winners] * (1 - 1e-9)).tolist()
        levels = histograms.level[winners].tolist()
        splits += [
            Split((c,), *test) for c, *test in zip(chosen.tolist(), sides, levels, strict=True)
        ]
    return best, splits


class ConjunctionSearch:
    """One search, over some of the columns and some of the examples."""

    def __init__(
        self,
        columns: Columns,
        chosen: np.ndarray,
        rows: np.ndarray,
        gradient: np.ndarray,
        curvature: np.ndarray,
        min_support: int,
    ) -> None:
        self.columns, self.rows, self.min_support = columns, rows, min_support
        self.gradient, self.curvature = centred(gradient, curvature), curvature
        self.total = float(curvature.sum())
        self.histograms = Histograms(columns, chosen, rows)
        self._costs = columns.costs[self.histograms.column]
        self._signs = columns.directions[self.histograms.column] * np.array([[-1], [1]])
        self._alone = np.zeros((2, len(self._costs)))
        self._members = self.histograms.firsts[columns.groups[chosen] >= 0]

    def run(self, max_length: int, width: int) -> list[Candidate]:
        """Every conjunction that entered the beam, best first. Each beats the one it refines."""
        beam = [Candidate(-np.inf, (), 0.0, np.ones(len(self.rows), dtype=bool))]
        found: dict[Conjunction, Candidate] = {}
        for _ in range(max_length):
            masks = np.array([parent.covered for parent in beam])
            sums = self.histograms.sums(np.vstack([masks * self.gradient, masks * self.curvature]))
            children = [
                child
                for k, parent in enumerate(beam)
                for child in self._children(parent, sums[k], sums[len(beam) + k], width)
                if child.conjunction not in found
            ]
            distinct: dict[Conjunction, Candidate] = {}
            for child in sorted(children, key=_best_first):
                distinct.setdefault(child.conjunction, child)
            beam = list(distinct.values())[:width]
            found.update((child.conjunction, child) for child in beam)
            if not beam:
                break
        return sorted(found.values(), key=_best_first)

    def _children(
        self, parent: Candidate, sums: np.ndarray, curvatures: np.ndarray, width: int
    ) -> Iterator[Candidate]:
        gains = gain(sums, curvatures, self.total)
        sign = self.columns.required_sign(parent.conjunction)
        allowed = (sums * self._signs >= 0) & (sums * sign >= 0)
        if not parent.conjunction:
            self._alone = _ADDITIVITY * gains
        # Two tests that each matter alone are better as two rules, unless they gain more together.
        charges = self._costs + self._alone * bool(parent.conjunction)
        merits = np.where(allowed, gains - charges - parent.cost, -np.inf)
        splits = self._best_splits(merits, parent.merit, width if not parent.conjunction else 2)
        for split in [*splits, *self._best_set(sums[1], curvatures[1], sign)]:
            holds = self.columns.holds(split)[self.rows]
            covered = parent.covered & holds
            support = np.count_nonzero(covered)
            if support < self.min_support or len(covered) - support < self.min_support:
                continue
            cost = parent.cost + self.columns.costs[split.columns[0]]
            cost += _MEMBER_COST * (len(split.columns) - 1)
            cost += _ADDITIVITY * self._gain(holds) if parent.conjunction else 0
            merit = round(self._gain(covered) - cost, 8)
            if merit > parent.merit:
                yield Candidate(merit, conjoined(parent.conjunction, split), cost, covered)

    def _gain(self, covered: np.ndarray) -> float:
        return float(gain(self.gradient @ covered, self.curvature @ covered, self.total))

    def _best_splits(self, merits: np.ndarray, floor: float, count: int) -> Iterator[Split]:
        """The best tests, no two on the same side of one column."""
        histograms = self.histograms
        for _ in range(count):
            above, position = divmod(int(merits.argmax()), merits.shape[1])
            if merits[above, position] <= floor:
                return
            column, level = int(histograms.column[position]), int(histograms.level[position])
            yield Split((column,), bool(above), level)
            first = position - level + 1
            merits[above, first : first + self.columns.bins[column] - 1] = -np.inf

    def _best_set(self, sums: np.ndarray, curvatures: np.ndarray, sign: int) -> list[Split]:
        """The categories of one attribute that pull the same way, as if they never overlapped."""
        sums, curvatures = sums[self._members], curvatures[self._members]
        telling = np.flatnonzero(
            (sums**2 > _MEMBER_COST * (curvatures + RIDGE)) & (sums * sign >= 0)
        )
        pulls = sums[telling] / (curvatures[telling] + RIDGE)
        sets: dict[tuple[int, bool], list[tuple[int, float, float]]] = {}
        for member in telling[np.argsort(-np.abs(pulls), kind="stable")].tolist():
            column = int(self.histograms.column[self._members[member]])
            key = (self.columns.groups[column], sums[member] > 0)
            sets.setdefault(key, []).append((column, sums[member], curvatures[member]))
        best, best_merit = [], 0.0
        for members in sets.values():
            if len(members) < 2:
                continue
            columns, pulled, curved = zip(*members[:LARGEST_SET], strict=True)
            merits = gain(np.cumsum(pulled), np.cumsum(curved).clip(max=self.total), self.total)
            merits -= _MEMBER_COST * np.arange(len(columns))
            size = int(merits.argmax()) + 1
            if size > 1 and merits[size - 1] > best_merit:
                best, best_merit = [Split(tuple(sorted(columns[:size])), True, 1)], merits[size - 1]
        return best


def _best_first(candidate: Candidate) -> tuple[float, Conjunction]:
    return -candidate.merit, candidate.conjunction
