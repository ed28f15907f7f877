"""Columns of measured values, binned so that every threshold can be tried in one pass."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from relearn.learning.thresholds import calendar_cuts, round_cuts, roundest

UNKNOWN = 0
"""The code of an unknown value, which fails every test. Bins are numbered from 1."""
MOST_CATEGORIES = 250
"""Codes are single bytes, which keeps thousands of columns in the processor's cache."""
_MOST_BINS = 30
"""Bins only find a threshold roughly. `simplify.py` then moves it to its exact place."""
_STAND_IN = 0.7
"""A column this much like another tells about half of what that one does."""
_ROWS_FOR_QUANTILES = 4000
"""So many values place a quantile to within one part in a hundred."""


@dataclass(frozen=True, eq=False)
class Column:
    """One measurement of every example. An unknown value is NaN.

    A `date` is in days since 1970, and a `flag` is 0 or 1. A `category` holds the numbers 1, 2, ...
    for the values that may be named, and 0 for any other.
    """

    values: np.ndarray
    kind: Literal["number", "date", "flag", "category"] = "number"
    cost: float = 0.0
    """Minus the logarithm of its prior chance of being the column that matters."""
    direction: int = 0
    """1 where a larger value may only raise the score, -1 where it may only lower it."""
    output: int | None = None
    """The one class whose score it may inform."""
    family: Hashable = None
    """Shared by the columns that say much the same, such as one amount over several windows."""
    trust: float = 1.0
    """The share of its evidence that counts. Under 1, another column wins a near tie."""
    is_plain: bool = True
    """Whether it is easy enough to grasp for a threshold on it to be part of a conjunction."""
    size: int | None = None
    """For a measurement of related rows, the number of the column that counts them all."""
    marks: tuple[float, ...] = ()
    """Values that its readers think in, such as 365 days. A cut prefers the first that fits."""
    guess: str = ""
    """Set on a measurement that is an obvious guess at the label, such as its last value."""

    def roundest(self, low: float, high: float, *, closed: bool = False) -> float:
        """The plainest value above `low`, or with `closed` from it, and up to `high`."""
        fitting = (mark for mark in self.marks if low < mark <= high or (closed and mark == low))
        return float(next(fitting, None) or roundest(low, high, closed=closed))

    @cached_property
    def cuts(self) -> np.ndarray:
        """Ascending thresholds. The bin of a value is one more than the cuts that it reaches."""
        known = self.ordered
        if not len(known) or known[0] == known[-1]:
            return np.zeros(0)
        if self.kind in ("category", "flag"):
            return np.arange(1.0, known[-1] + 1)
        bins = int(np.clip(math.sqrt(len(self.values)), 8, _MOST_BINS))
        cuts = (calendar_cuts if self.kind == "date" else round_cuts)(known.astype(float), bins)
        if known[0] == 0 and len(cuts) and np.all(known == known.round()):
            cuts[0] = 1  # Whether there is any at all is the plainest thing to ask of a count.
        return cuts

    @cached_property
    def codes(self) -> np.ndarray:
        """Each example's bin."""
        codes = (~np.isnan(self.values)).astype(np.uint8)
        if self.kind == "category":
            return codes + np.nan_to_num(self.values).astype(np.uint8)
        for cut in self.cuts.tolist():
            codes += self.values >= cut
        return codes

    @cached_property
    def bins(self) -> int:
        return len(self.cuts) + 1

    @cached_property
    def ordered(self) -> np.ndarray:
        """An even sample of the known values, ascending, with the least and the greatest."""
        known = np.sort(self.values[~np.isnan(self.values)])
        places = np.linspace(0, len(known) - 1, min(len(known), _ROWS_FOR_QUANTILES))
        return known[places.astype(int)]

    @cached_property
    def has_unnamed(self) -> bool:
        """Whether any example has a value of a category that may not be named."""
        return bool(self.ordered[0] == 0)

    @cached_property
    def ranks(self) -> np.ndarray:
        """For each code, the share of the known values that lie below the middle of its bin."""
        sizes = np.bincount(self.codes, minlength=self.bins + 1).astype(float)
        sizes[UNKNOWN] = 0
        ranks = (np.cumsum(sizes) - sizes / 2) / max(sizes.sum(), 1)
        ranks[UNKNOWN] = 0.5
        return ranks

    def of_rows(self, rows: np.ndarray) -> Column:
        """For the examples at these positions, with the same bins."""
        column = replace(self, values=self.values[rows])
        vars(column).update(cuts=self.cuts, codes=self.codes[rows], ordered=self.ordered)
        return column


Columns: TypeAlias = Sequence[Column] | Mapping[int, Column]


def likeness(one: Column, other: Column) -> float:
    """How nearly one column tells the other, from 0 to 1: the size of their rank correlation."""
    if "category" in (one.kind, other.kind):
        return 0.0
    step = max(1, len(one.codes) // _ROWS_FOR_QUANTILES)
    first, second = (column.ranks[column.codes[::step]] - 0.5 for column in (one, other))
    spread = math.sqrt((first @ first) * (second @ second))
    return abs(float(first @ second)) / spread if spread else 0.0


def without_twins(columns: Sequence[Column], barred: Collection[int]) -> list[Column]:
    """The columns, with no trust left in these or in any that could stand in for them."""

    def is_barred(column: Column) -> bool:
        return any(column is columns[n] or likeness(column, columns[n]) > _STAND_IN for n in barred)

    return [replace(column, trust=0.0) if is_barred(column) else column for column in columns]
