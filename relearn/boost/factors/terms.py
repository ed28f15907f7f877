"""The forms that a factor can take: a yes-or-no rule, a curve, groups, or a two-way table.

Each gives a few *basis* rows, with a number per example. The factor's effect is their weighted
sum. A curve's or a grouping's rows are its successive rises, so that leaving one out joins two
neighbouring levels, and the signs of the weights say which way the effect runs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from relearn.boost.factors.columns import Columns

_STEP_SPREAD = 1.3
"""Before any data, a step is expected to multiply the odds by between 1/4 and 4."""
_CURVE_SPREAD = 1.8
"""The same for the whole rise of a sloped curve, from its first knot to its last."""
_LINE_SPREAD = 3.0
"""The same for a line, which often carries most of a number."""
_BEND_SPREAD = 0.4
"""The same for how far one piece of it strays from an even rise."""


class Check(NamedTuple):
    """A yes-or-no test of one column, which an unknown value always fails.

    It asks whether the value is at least `cut`, or for a category among `members`. Without
    `affirmed` it asks the opposite.
    """

    column: int
    affirmed: bool
    cut: float = 0.0
    members: tuple[int, ...] = ()

    def holds(self, columns: Columns) -> np.ndarray:
        column = columns[self.column]
        if not self.members:
            return column.values >= self.cut if self.affirmed else column.values < self.cut
        passes = np.full(256, not self.affirmed)
        passes[[member + 1 for member in self.members]] = self.affirmed
        passes[0] = False
        return passes[column.codes]


@dataclass(frozen=True)
class Conjunction:
    """A yes-or-no factor: all of its checks hold."""

    checks: tuple[Check, ...]

    @property
    def columns(self) -> tuple[int, ...]:
        return tuple(dict.fromkeys(check.column for check in self.checks))

    def holds(self, columns: Columns) -> np.ndarray:
        return np.logical_and.reduce([check.holds(columns) for check in self.checks])

    def basis(self, columns: Columns) -> np.ndarray:
        return self.holds(columns)[None].astype(columns[self.checks[0].column].values.dtype)

    def prior(self) -> np.ndarray:
        return np.array([[_STEP_SPREAD**2 * len(self.checks)]])

    def signs(self, columns: Columns) -> np.ndarray:
        """For each basis row, the sign that its weight must have, or 0 if either will do."""
        asked = {columns[c.column].direction * (1 if c.affirmed else -1) for c in self.checks}
        return np.array([sum(asked)])

    def without(self, row: int) -> None:
        return None


@dataclass(frozen=True)
class Curve:
    """Bands or slopes over one number.

    A piece rises from its first value to its second; where the two are equal it is a step there.
    With `has_unknown`, a last row gives unknown values their own effect. Else they get the mean.
    """

    column: int
    pieces: tuple[tuple[float, float], ...]
    has_unknown: bool = False
    growth: Literal["", "line", "log"] = ""
    """If set, the first piece carries on beyond its ends: straight in the value, or in its
    logarithm. That stops at the lower end, where a step may follow, to set zeros apart."""

    @property
    def columns(self) -> tuple[int, ...]:
        return (self.column,)

    @property
    def rises(self) -> int:
        return len(self.pieces)

    @property
    def is_sloped(self) -> bool:
        return self.pieces[0][0] != self.pieces[0][1]

    def heights(self, values: np.ndarray) -> np.ndarray:
        """How much of each piece, from 0 at its start to 1 at its end, lies below each value."""
        rows = np.empty((self.rises, len(values)), dtype=values.dtype)
        for row, (low, high) in zip(rows, self.pieces, strict=True):
            if low == high:
                row[:] = values >= low
            elif self.growth == "log":
                row[:] = np.log(np.maximum(values, low) / low) / math.log(high / low)
            else:
                along = (values - low) / (high - low)
                row[:] = along if self.growth else along.clip(0, 1)
        return rows

    def basis(self, columns: Columns) -> np.ndarray:
        values = columns[self.column].values
        return _centred(self.heights(values), np.isnan(values), self.has_unknown)

    def prior(self) -> np.ndarray:
        """The covariance of the weights before any data is seen."""
        if not self.is_sloped:
            return _with_unknown(_steps_prior(self.rises), self.has_unknown)
        if self.growth:
            return _with_unknown(_LINE_SPREAD**2 * np.eye(self.rises), self.has_unknown)
        # Pieces lie between quantiles. Equal rises are straight in the rank of the value, and
        # rises in proportion to the widths are straight in the value itself. Both are likely.
        widths = np.array([high - low for low, high in self.pieces])
        shapes = np.array([np.ones(self.rises) / self.rises, widths / widths.sum()])
        straight = _CURVE_SPREAD**2 * shapes.T @ shapes / 2
        return _with_unknown(straight + _BEND_SPREAD**2 * np.eye(self.rises), self.has_unknown)

    def signs(self, columns: Columns) -> np.ndarray:
        signs = [columns[self.column].direction] * self.rises
        return np.array([*signs, 0] if self.has_unknown else signs)

    def without(self, row: int) -> Curve | None:
        """The curve without one basis row. None if no piece is left."""
        if row == self.rises:
            return replace(self, has_unknown=False)
        pieces = self.pieces[:row] + self.pieces[row + 1 :]
        growth = self.growth if row else ""
        return replace(self, pieces=pieces, growth=growth) if pieces else None


@dataclass(frozen=True)
class Grouping:
    """The values of a category in a few groups, in the order of their effects."""

    column: int
    groups: tuple[tuple[int, ...], ...]
    has_unknown: bool = False
    variance: float = 0.0
    """If set, the values' effects are random with this variance, in units of a large effect."""

    @property
    def columns(self) -> tuple[int, ...]:
        return (self.column,)

    @property
    def rises(self) -> int:
        return len(self.groups) - 1

    def heights(self, values: np.ndarray) -> np.ndarray:
        """For each group but the first, whether each known value is in it or in a later one."""
        group_of = np.zeros(256, dtype=np.uint8)
        for number, members in enumerate(self.groups):
            group_of[list(members)] = number
        places = group_of[np.nan_to_num(values).astype(np.uint8)]
        return (places > np.arange(self.rises)[:, None]).astype(values.dtype)

    def basis(self, columns: Columns) -> np.ndarray:
        values = columns[self.column].values
        return _centred(self.heights(values), np.isnan(values), self.has_unknown)

    def prior(self) -> np.ndarray:
        if not self.variance:
            return _with_unknown(_steps_prior(self.rises), self.has_unknown)
        # Each value is shrunk as if it stood alone, so being sorted into groups flatters none.
        variances = np.diag([self.variance / len(group) for group in self.groups])
        return _with_unknown(np.diff(np.diff(variances, axis=0), axis=1), self.has_unknown)

    def signs(self, columns: Columns) -> np.ndarray:
        return np.zeros(self.rises + self.has_unknown, dtype=int)

    def without(self, row: int) -> Grouping | None:
        if row == self.rises:
            return replace(self, has_unknown=False)
        joined = tuple(sorted(self.groups[row] + self.groups[row + 1]))
        groups = (*self.groups[:row], joined, *self.groups[row + 2 :])
        return replace(self, groups=groups) if len(groups) > 1 else None


@dataclass(frozen=True)
class TwoWay:
    """A curve that differs between a few `cases`, which are tests of the column `by`.

    Its basis has the curve's rows for each case in turn, and then a row for each case's level.
    """

    curve: Curve
    by: int
    cases: tuple[Conjunction, ...]

    @property
    def columns(self) -> tuple[int, ...]:
        return self.curve.column, self.by

    def basis(self, columns: Columns) -> np.ndarray:
        rows = self.curve.basis(columns)
        masks = np.array([case.holds(columns) for case in self.cases], dtype=rows.dtype)
        return np.vstack([*(rows * mask for mask in masks), masks])

    def prior(self) -> np.ndarray:
        """The cases' curves are expected to be alike, with a correlation of a half."""
        count = len(self.cases)
        curves = np.kron((1 + np.eye(count)) / 2, self.curve.prior())
        return _side_by_side(curves, _steps_prior(count))

    def signs(self, columns: Columns) -> np.ndarray:
        return np.zeros(len(self.prior()), dtype=int)

    def without(self, row: int) -> None:
        return None


Term: TypeAlias = Conjunction | Curve | Grouping | TwoWay


def _steps_prior(steps: int) -> np.ndarray:
    """The more steps share an effect, the smaller each is likely to be."""
    return _STEP_SPREAD**2 / np.sqrt(steps) * np.eye(steps)


def _with_unknown(prior: np.ndarray, has_unknown: bool) -> np.ndarray:
    return _side_by_side(prior, _steps_prior(1)) if has_unknown else prior


def _side_by_side(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The covariance of two independent sets of weights."""
    both = np.zeros((len(first) + len(second),) * 2)
    both[: len(first), : len(first)], both[len(first) :, len(first) :] = first, second
    return both


def _centred(rows: np.ndarray, unknown: np.ndarray, has_unknown: bool) -> np.ndarray:
    """Each row less its mean over the known values, and 0 for the unknown ones."""
    missing = np.count_nonzero(unknown)
    if missing:
        rows[:, unknown] = 0
    rows -= rows.sum(axis=1, keepdims=True) / max(len(unknown) - missing, 1)
    if missing:
        rows[:, unknown] = 0
    return np.vstack([rows, unknown.astype(rows.dtype)]) if has_unknown else rows
