"""The forms that a factor can take: a yes-or-no rule, a curve, or groups of categories.

Each gives a few *basis* rows, with a number per example. The factor's effect is their weighted
sum. A curve's or a grouping's rows are its successive rises, so that leaving one out joins two
neighbouring levels, and the signs of the weights say which way the effect runs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from relearn.boost.factors.columns import Columns

_STEP_SPREAD = 1.3
"""Before any data, a step is expected to multiply the odds by between 1/4 and 4."""
_CURVE_SPREAD = 1.8
"""The same for the whole rise of a sloped curve, from its first knot to its last."""
_BEND_SPREAD = 0.45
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
        """How much of each piece, from 0 to 1, lies below each known value."""
        rows = np.empty((self.rises, len(values)), dtype=values.dtype)
        for row, (low, high) in zip(rows, self.pieces, strict=True):
            row[:] = values >= low if low == high else ((values - low) / (high - low)).clip(0, 1)
        return rows

    def basis(self, columns: Columns) -> np.ndarray:
        values = columns[self.column].values
        return _centred(self.heights(values), np.isnan(values), self.has_unknown)

    def prior(self) -> np.ndarray:
        """The covariance of the weights before any data is seen."""
        if not self.is_sloped:
            return _with_unknown(_steps_prior(self.rises), self.has_unknown)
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
        return replace(self, pieces=pieces) if pieces else None


@dataclass(frozen=True)
class Grouping:
    """The values of a category in a few groups, in the order of their effects."""

    column: int
    groups: tuple[tuple[int, ...], ...]
    has_unknown: bool = False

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
        return _with_unknown(_steps_prior(self.rises), self.has_unknown)

    def signs(self, columns: Columns) -> np.ndarray:
        return np.zeros(self.rises + self.has_unknown, dtype=int)

    def without(self, row: int) -> Grouping | None:
        if row == self.rises:
            return replace(self, has_unknown=False)
        joined = tuple(sorted(self.groups[row] + self.groups[row + 1]))
        groups = (*self.groups[:row], joined, *self.groups[row + 2 :])
        return replace(self, groups=groups) if len(groups) > 1 else None


Term: TypeAlias = Conjunction | Curve | Grouping


def _steps_prior(steps: int) -> np.ndarray:
    """The more steps share an effect, the smaller each is likely to be."""
    return _STEP_SPREAD**2 / np.sqrt(steps) * np.eye(steps)


def _with_unknown(prior: np.ndarray, has_unknown: bool) -> np.ndarray:
    if not has_unknown:
        return prior
    wider = np.zeros((len(prior) + 1,) * 2)
    wider[:-1, :-1], wider[-1, -1] = prior, _STEP_SPREAD**2
    return wider


def _centred(rows: np.ndarray, unknown: np.ndarray, has_unknown: bool) -> np.ndarray:
    """Each row less its mean over the known values, and 0 for the unknown ones."""
    missing = np.count_nonzero(unknown)
    if missing:
        rows[:, unknown] = 0
    rows -= rows.sum(axis=1, keepdims=True) / max(len(unknown) - missing, 1)
    if missing:
        rows[:, unknown] = 0
    return np.vstack([rows, unknown.astype(rows.dtype)]) if has_unknown else rows
