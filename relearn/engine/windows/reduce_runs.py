"""The sum, extremes or median of many runs of one array, however much they overlap."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

# A fraction is kept to this many bits, which leaves 25 of an integer's 63 for adding them up.
_FRACTION_BITS = 38
# With fewer values than this to a run, finding the pieces takes longer than it saves.
_VALUES_PER_RUN = 4


class Runs:
    """Runs of positions from `start` up to `stop`, both of which ascend.

    Their edges cut the array into pieces. Values are first folded within each piece, and a run is
    then a few whole pieces.
    """

    def __init__(self, start: np.ndarray, stop: np.ndarray) -> None:
        self._edges: np.ndarray | None = None
        self._first, self._last = start, stop
        if len(stop) and stop[-1] > _VALUES_PER_RUN * len(stop):
            both = np.concatenate([start, stop])
            order = both.argsort(kind="stable")  # Merges the two ascending halves.
            is_new = np.diff(both.take(order), prepend=-1) != 0
            self._edges = both.take(order[is_new])
            both[order] = np.cumsum(is_new) - 1
            self._first, self._last = np.split(both, 2)

    def _pieces(self, fold: np.ufunc, values: np.ndarray) -> np.ndarray:
        if self._edges is None:
            return values[: self._last.max(initial=0)].astype(float, copy=False)
        if len(self._edges) < 2:
            return np.empty(0)
        return np.asarray(fold.reduceat(values[: self._edges[-1]], self._edges[:-1]))

    def sums(self, values: np.ndarray) -> np.ndarray:
        found = np.zeros(len(self._first))
        for unit, amounts in _in_fixed_point(self._pieces(np.add, values)):
            running = np.concatenate([[0], np.cumsum(amounts)])
            found += unit * (running.take(self._last) - running.take(self._first))
        return found

    def extremes(self, fold: np.ufunc, values: np.ndarray) -> np.ndarray:
        """By a sparse table: any run is two overlapping ones whose length is a power of two.

        An empty run gives NaN.
        """
        table = self._pieces(fold, values)
        levels = np.frexp(self._last - self._first)[1] - 1
        found = np.full(len(levels), np.nan)
        for level in range(levels.max(initial=-1) + 1):
            width = 1 << level
            runs = np.flatnonzero(levels == level)
            found[runs] = fold(table[self._first[runs]], table[self._last[runs] - width])
            table = fold(table[:-width], table[width:])
        return found


def medians(values: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """By a wavelet matrix (Claude and Navarro), which finds a rank bit by bit in all runs at once.

    An empty run gives NaN.
    """
    found, some = np.full(len(start), np.nan), np.flatnonzero(start < stop)
    levels, ranks = np.unique(values, return_inverse=True)
    low, high = np.tile(start[some], 2), np.tile(stop[some], 2)
    sizes = stop[some] - start[some]
    wanted = np.concatenate([(sizes - 1) // 2, sizes // 2])  # The two middle places of each run.
    answers = np.zeros(len(wanted), np.int64)
    for bit in reversed(range((len(levels) - 1).bit_length())):
        is_zero = (ranks >> bit) & 1 == 0
        zeros = np.concatenate([[0], np.cumsum(is_zero)])
        zeros_inside = zeros[high] - zeros[low]
        is_one = wanted >= zeros_inside
        answers = 2 * answers + is_one
        wanted = wanted - np.where(is_one, zeros_inside, 0)
        # The zeros move to the front in their order, so a run stays a run on either side.
        low, high = (np.where(is_one, zeros[-1] + e - zeros[e], zeros[e]) for e in (low, high))
        ranks = np.concatenate([ranks[is_zero], ranks[~is_zero]])
    lower, upper = np.split(levels[answers], 2)
    found[some] = (lower + upper) / 2
    return found


def sums_covering(
    values: np.ndarray, first: np.ndarray, last: np.ndarray, places: int
) -> np.ndarray:
    """For each place, the sum of the values whose own run, from `first` up to `last`, covers it."""
    found = np.zeros(places)
    for unit, amounts in _in_fixed_point(values):
        steps = np.zeros(places + 1, np.int64)
        np.add.at(steps, first, amounts)
        np.subtract.at(steps, last, amounts)
        found += unit * np.cumsum(steps[:-1])
    return found


def _in_fixed_point(values: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """The whole parts and the fractions as integers, each with what its unit is worth.

    Integers add up exactly, even where a running total wraps around. So a huge value leaves no
    trace in the sums that it is subtracted from.
    """
    largest = max(values.max(initial=0), -values.min(initial=0))
    # Only numbers whose sum could pass 2**62 are scaled down.
    unit = 2.0 ** max(0, int(np.ceil(np.log2(1 + largest) + np.log2(1 + len(values)) - 62)))
    scaled = values if unit == 1 else values / unit
    whole = scaled.astype(np.int64)
    yield unit, whole
    if (fraction := scaled - whole).any():
        scale = 2.0**_FRACTION_BITS
        yield unit / scale, np.rint(fraction * scale).astype(np.int64)
