"""Binned columns, and the tests and conjunctions that can be made of them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

UNKNOWN = 0
"""The code of an unknown value, which fails every test. Bins are numbered from 1."""


class Split(NamedTuple):
    """Holds where a column's bin is above `level`, or else where it is at most `level`.

    Several columns are the members of a set of categories: one of them must be above.
    """

    columns: tuple[int, ...]
    above: bool
    level: int


Conjunction: TypeAlias = tuple[Split, ...]


def bin_codes(values: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Each value's bin. It is above `level` where the value is at least `cuts[level - 1]`."""
    bins = (values >= cuts[0]) if len(cuts) == 1 else np.searchsorted(cuts, values, side="right")
    return np.where(np.isnan(values), UNKNOWN, bins + 1).astype(np.uint8)


@dataclass(frozen=True)
class Columns:
    codes: np.ndarray
    """Columns by examples."""
    bins: np.ndarray
    costs: np.ndarray
    """What a test on each column must gain to be worth making, in units of chi-squared."""
    directions: np.ndarray
    """1 where a larger value may only raise the score, -1 where it may only lower it, else 0."""
    groups: np.ndarray
    """Columns that count the categories of one attribute share a number; the others have -1."""
    outputs: np.ndarray
    """The one class whose score a column may inform, or -1 for any."""

    def __len__(self) -> int:
        return len(self.codes)

    def holds(self, split: Split) -> np.ndarray:
        codes = self.codes[split.columns[0]]
        if not split.above:
            return (codes <= split.level) & (codes != UNKNOWN)
        if len(split.columns) > 1:
            codes = self.codes[list(split.columns)].max(axis=0)
        return codes > split.level

    def covers(self, conjunction: Conjunction) -> np.ndarray:
        covered = self.holds(conjunction[0])
        for split in conjunction[1:]:
            covered &= self.holds(split)
        return covered

    def cost(self, conjunction: Conjunction) -> float:
        return sum(self.costs[column] for split in conjunction for column in split.columns)

    def required_sign(self, conjunction: Conjunction) -> int:
        """The sign that a rule's weight must have, or 0 if either will do."""
        for split in conjunction:
            if direction := int(self.directions[split.columns[0]]):
                return direction if split.above else -direction
        return 0


def conjoined(conjunction: Conjunction, split: Split) -> Conjunction:
    """The conjunction with one more test, which replaces a looser one of the same kind."""
    kept = [old for old in conjunction if (old.columns, old.above) != (split.columns, split.above)]
    return tuple(sorted([*kept, split]))
