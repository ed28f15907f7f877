"""Pairs of a key and a time, each packed into one integer that sorts as the pair does."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.engine.sorting import sorted_with_order

# So many times nearly always show the step that all of them share. All are then checked.
_TIMES_TO_GUESS_FROM = 1000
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
    if not len(times) or max(-times.min(), times.max()) > _LARGEST_EXACT:
        return None
    first = float(times.min())
    offsets = times - first
    ranks = offsets.astype(np.int64)
    if not first.is_integer() or (ranks != offsets).any():
        return None
    step = int(np.gcd.reduce(ranks[:: 1 + len(ranks) // _TIMES_TO_GUESS_FROM])) or 1
    if (ranks // step * step != ranks).any():
        step = int(np.gcd.reduce(ranks))
    ranks //= step
    marks = _EvenMarks(first, float(step), int(ranks.max()) + 1)
    return (marks, ranks) if marks.size < most_marks else None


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
        packed += np.multiply(keys - first, marks.size + 1, dtype=np.int64)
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
