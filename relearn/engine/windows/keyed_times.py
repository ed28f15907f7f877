"""Pairs of a key and a time, each packed into one integer that sorts as the pair does."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.engine.sorting import sorted_with_order

# So many times nearly always show the step that all of them share. All are then checked.
_TIMES_TO_GUESS_FROM = 1000
# So many stay in the processor's cache from one step of arithmetic to the next.
_TIMES_AT_ONCE = 1 << 15
_LARGEST_EXACT = 2.0**52


class _EvenMarks(NamedTuple):
    """Times a whole step apart, such as every second. Ranking them is only arithmetic."""

    first: float
    step: float
    size: int

    @property
    def nbytes(self) -> int:
        return 0

    def times(self, ranks: np.ndarray) -> np.ndarray:
        return ranks * self.step + self.first

    def ranks(self, times: np.ndarray, after: bool) -> np.ndarray:
        steps = (times - self.first) / self.step
        ranks = np.floor(steps) + 1 if after else np.ceil(steps)
        return np.fmax(np.fmin(ranks, self.size), 0).astype(np.int64)  # NaN comes last.


class _ListedMarks(NamedTuple):
    """Any times at all, in ascending order."""

    listed: np.ndarray

    @property
    def size(self) -> int:
        return len(self.listed)

    @property
    def nbytes(self) -> int:
        return self.listed.nbytes

    def times(self, ranks: np.ndarray) -> np.ndarray:
        return self.listed[ranks]

    def ranks(self, times: np.ndarray, after: bool) -> np.ndarray:
        return self.listed.searchsorted(times, "right" if after else "left")


def _evenly_ranked(times: np.ndarray, most_marks: float) -> tuple[_EvenMarks, np.ndarray] | None:
    if not len(times):
        return None
    first, last = float(times.min()), float(times.max())
    if max(-first, last) > _LARGEST_EXACT or not first.is_integer():
        return None
    some = times[:: 1 + len(times) // _TIMES_TO_GUESS_FROM] - first
    for step in (int(np.gcd.reduce(some.astype(np.int64))) or 1, 1):
        marks = _EvenMarks(first, float(step), int((last - first) // step) + 1)
        if marks.size < most_marks and (ranks := _exact_ranks(times, marks)) is not None:
            return marks, ranks
    return None


def _exact_ranks(times: np.ndarray, marks: _EvenMarks) -> np.ndarray | None:
    ranks = np.empty(len(times), np.int64)
    for start in range(0, len(times), _TIMES_AT_ONCE):
        some = slice(start, start + _TIMES_AT_ONCE)
        ranks[some] = (times[some] - marks.first) / marks.step
        if (marks.times(ranks[some]) != times[some]).any():
            return None
    return ranks


def _ranked_by_listing(times: np.ndarray) -> tuple[_ListedMarks, np.ndarray]:
    encoded = pc.dictionary_encode(pa.array(times + 0.0))  # Adding turns -0.0 into 0.0.
    distinct = encoded.dictionary.to_numpy()
    ascending = np.argsort(distinct)
    ranks = np.empty(len(distinct), np.int64)
    ranks[ascending] = np.arange(len(distinct))
    return _ListedMarks(distinct[ascending]), ranks.take(encoded.indices.to_numpy())


class KeyedTimes(NamedTuple):
    """A packed pair is its key's number times `width`, plus its time's rank among the `marks`."""

    packed: np.ndarray
    marks: _EvenMarks | _ListedMarks
    first_key: int
    last_key: int

    @classmethod
    def sorted(cls, keys: np.ndarray, times: np.ndarray) -> tuple[KeyedTimes, np.ndarray]:
        """The pairs in order, and where each was."""
        first, last = (int(keys.min()), int(keys.max())) if len(keys) else (0, 0)
        most_marks = 2**62 / (last - first + 3)
        marks, packed = _evenly_ranked(times, most_marks) or _ranked_by_listing(times)
        for start in range(0, len(keys), _TIMES_AT_ONCE):
            some = slice(start, start + _TIMES_AT_ONCE)
            packed[some] += np.multiply(keys[some] - first, marks.size + 1, dtype=np.int64)
        packed, order = sorted_with_order(packed)
        return cls(packed, marks, first, last), order

    @property
    def width(self) -> int:
        return self.marks.size + 1

    @property
    def nbytes(self) -> int:
        return self.packed.nbytes + self.marks.nbytes

    @property
    def keys(self) -> np.ndarray:
        return self.packed // self.width + self.first_key

    @property
    def times(self) -> np.ndarray:
        return self.marks.times(self.packed - self.packed // self.width * self.width)

    def position(self, keys: np.ndarray, times: np.ndarray, *, after: bool = False) -> np.ndarray:
        """Where each given pair would go: before any equal pairs, or `after` them."""
        numbers = np.clip(keys, self.first_key - 1, self.last_key + 1) - self.first_key
        return self.packed.searchsorted(numbers * self.width + self.marks.ranks(times, after))
