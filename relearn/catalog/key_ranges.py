"""Finds the keys that a column's values could come from, going by their least and greatest."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from relearn.catalog import names
from relearn.catalog.name_hints import names_a_relative
from relearn.catalog.profile import ColumnProfile

# A column named as a key may run this far past the last key: the export of its table may be older.
_SLACK = 0.1


def _extent(column: ColumnProfile) -> tuple[float, float]:
    """The least and greatest number, or for text the least and greatest length."""
    return (column.low, column.high) if column.is_numeric else (column.shortest, column.longest)


class KeysByRange:
    """Holds the keys' figures in arrays, since every column is compared with every key."""

    def __init__(self, keys: Sequence[ColumnProfile]) -> None:
        self.keys = sorted(keys, key=lambda key: (key.present, str(key.full_name)))
        self.place_of = {key.table: place for place, key in enumerate(self.keys)}
        self.low, self.high = np.array([_extent(k) for k in self.keys], float).reshape(-1, 2).T
        self.count = np.array([key.present for key in self.keys])
        self.is_numeric = np.array([key.is_numeric for key in self.keys], bool)
        self.is_whole = np.array([key.is_whole for key in self.keys], bool)
        self.is_gapless = self.is_numeric & (self.high - self.low + 1 == self.count)

    def fitting(self, child: ColumnProfile, enough: int, share: float) -> Iterator[ColumnProfile]:
        """The keys that may hold this `share` of a column's values, the smallest first.

        Keys without gaps surely hold them, so the list ends with `enough` of those. For a column
        such as `manager`, the key of its own table comes first.
        """
        low, high = _extent(child)
        if child.is_numeric:
            slack = (self.high - self.low) * _SLACK * names.is_key_name(child.name)
            in_range = (self.low <= low) & (high <= self.high + slack)
        else:
            in_range = (low <= self.high) & (self.low <= high)
        is_alike = self.is_numeric == child.is_numeric
        fits = np.where(is_alike, in_range, self.is_whole & child.is_whole)
        fits &= self.count >= child.distinct * share
        own = self.place_of.get(child.table)
        if own is not None and fits[own] and names_a_relative(child):
            fits[own] = False
            yield self.keys[own]
        places = np.flatnonzero(fits)
        sure = places[self.is_gapless[places] & child.is_numeric]
        if len(sure) >= enough:
            places = places[places <= sure[enough - 1]]
        yield from (self.keys[place] for place in places)
