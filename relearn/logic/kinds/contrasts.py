"""The ways to set one measurement against another. Each is one class, as a kind is."""

from __future__ import annotations

from typing import ClassVar

from relearn.logic.clauses import Aggregate
from relearn.logic.kinds.folds import Formula, RowFold, step

PRIOR_ROWS = 5.0
"""A short history is filled up with so many rows of what would be expected without it."""

CONTRASTS: dict[str, Contrast] = {}


class Contrast:
    name: ClassVar[str]
    """What model files call it."""
    word: ClassVar[str]
    """What stands between the two titles."""
    keeps_unit: ClassVar[bool] = False
    """Whether the result is still a count, a share or an amount, as the first measurement is."""

    def __init_subclass__(cls) -> None:
        CONTRASTS[cls.name] = cls()

    def formula(self, first: Aggregate, own: Formula, other: Formula) -> Formula:
        """`own` is the formula of the `first` measurement."""
        return step(self.name, own, other)


class Minus(Contrast):
    name, word = "-", "minus"


class Ratio(Contrast):
    """Unknown where the second is 0."""

    name, word = "/", "relative to"


class Portion(Contrast):
    """`a / (|a| + |b|)` orders amounts as their ratio does, and is unknown only if both are 0."""

    name, word = "portion", "against"

    def formula(self, first: Aggregate, own: Formula, other: Formula) -> Formula:
        return step("/", own, step("+", step("abs", own), step("abs", other)))


class Scaled(Contrast):
    """Last year's value times the growth since then."""

    name, word = "*", "times"
    keeps_unit = True


class Shrunk(Contrast):
    """A mean or a share, drawn toward its group's the more, the fewer rows it has."""

    name, word = "toward", "shrunk toward"
    keeps_unit = True

    def formula(self, first: Aggregate, own: Formula, other: Formula) -> Formula:
        rows = RowFold("count", first.body, first.value, first.window)
        if first.value is None:
            total = rows._replace(part=first.part)
        else:
            total = rows._replace(operation="sum")
        filled = step("+", total, step("*", other, PRIOR_ROWS))
        return step("/", filled, step("+", rows, PRIOR_ROWS))
