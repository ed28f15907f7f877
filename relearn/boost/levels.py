"""The levels of a fitted factor: each one's effect and interval, and the examples that it has.

An effect is the factor's weights times a *profile*: the mean of its basis rows over some examples.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from relearn.boost.factors.fit import Fit
from relearn.boost.factors.terms import Curve
from relearn.boost.level_names import RangeNames
from relearn.learning.thresholds import roundest
from relearn.logic.clauses import Body
from relearn.models.factors import Knot, Level
from relearn.models.scorecard import level_counts

_ERRORS = 1.96
"""An interval of so many standard errors holds the truth 95 times in 100."""
_SLIVER = 0.04
"""The examples beyond a curve's last knot join its last piece, unless they are more than this."""


class DraftLevel(NamedTuple):
    """A level, with its rule if it has one: the weight, whom it covers, and the tests."""

    level: Level
    weight: float = 0.0
    covered: np.ndarray | None = None
    tests: list[Body] | None = None


class FittedCurve(NamedTuple):
    """Bands or slopes with their weights, which can be read at any value."""

    term: Curve
    weights: np.ndarray
    covariance: np.ndarray
    centre: np.ndarray
    """The mean height of each piece in fitting, which `Curve.basis` took away."""

    @classmethod
    def of(cls, fit: Fit, position: int, values: np.ndarray) -> FittedCurve:
        """`values` are those that it was fitted to."""
        entry, span = fit.entries[position], fit.spans[position]
        assert isinstance(entry.term, Curve)
        centre = entry.term.heights(values[~np.isnan(values)]).mean(axis=1, dtype=float)
        return cls(entry.term, entry.weights, fit.covariance[span, span] * entry.inflation, centre)

    def profile(self, values: np.ndarray) -> np.ndarray:
        """A column of basis rows for each value."""
        unknown = np.isnan(values)
        rows = np.where(unknown, 0, self.term.heights(values) - self.centre[:, None])
        return np.vstack([rows, unknown]) if self.term.has_unknown else rows


class LevelMaker:
    """Describes one factor by some examples, which have its `basis` rows and these `labels`."""

    def __init__(
        self,
        weights: np.ndarray,
        covariance: np.ndarray,
        basis: np.ndarray,
        labels: np.ndarray,
        example_weights: np.ndarray,
        output: int = 0,
    ) -> None:
        self._weights, self._covariance, self._basis = weights, covariance, basis
        self._labels, self._shares = labels, example_weights / example_weights.sum()
        self._output = output
        self.reference = self.mean = basis @ self._shares
        """Effects are shown against the profile `reference`, and intervals against `mean`."""

    @property
    def shift(self) -> float:
        """What the intercept takes over, so that the levels' effects are as shown."""
        return float(self._weights @ self.reference)

    def _effect(self, profile: np.ndarray) -> tuple[float, tuple[float, float]]:
        effect = float(self._weights @ (profile - self.reference).round(12))
        apart = profile - self.mean
        margin = _ERRORS * float(np.sqrt(max(apart @ self._covariance @ apart, 0)))
        return effect, (effect - margin, effect + margin)

    def level(
        self, label: str, inside: np.ndarray, if_empty: np.ndarray | None = None, **bounds: Any
    ) -> Level:
        """The level of the examples under a mask. Without any, it has the profile `if_empty`."""
        shares = self._shares * inside
        profile, observed = self.reference if if_empty is None else if_empty, None
        if share := float(shares.sum()):
            profile, observed = self._basis @ shares / share, float(shares @ self._labels / share)
        return Level(label, *self._effect(profile), share, observed, output=self._output, **bounds)

    def line(
        self, label: str, inside: np.ndarray, if_empty: np.ndarray | None = None, **bounds: Any
    ) -> DraftLevel:
        """A level whose rule holds for the very examples that it has."""
        level = self.level(label, inside, if_empty, **bounds)
        return DraftLevel(level, level.effect, inside)

    def curve(
        self, curve: FittedCurve, values: np.ndarray, names: RangeNames
    ) -> tuple[list[DraftLevel], tuple[Knot, ...]]:
        """The levels of the known values, and the knots if it is sloped."""
        if curve.term.growth:
            return self._line(curve, values, names)
        if curve.term.is_sloped:
            return self._slopes(curve, values, names)
        return list(self._bands(curve, values, names)), ()

    def _bands(
        self, curve: FittedCurve, values: np.ndarray, names: RangeNames
    ) -> Iterator[DraftLevel]:
        for low, high in itertools.pairwise([None, *(cut for cut, _ in curve.term.pieces), None]):
            profile = curve.profile(np.array([-np.inf if low is None else low]))[:, 0]
            inside = _between(values, low, high)
            yield self.line(names.band(low, high), inside, profile, low=low, high=high)

    def _line(
        self, curve: FittedCurve, values: np.ndarray, names: RangeNames
    ) -> tuple[list[DraftLevel], tuple[Knot, ...]]:
        """A slope that carries on is counted away from a round number near the median."""
        (low, high), *step = curve.term.pieces
        growth, is_log = curve.term.growth, curve.term.growth == "log"
        known = values[values >= low] if is_log else values[~np.isnan(values)]
        first, *middle, last = np.quantile(known if len(known) else [low], [0.02, 0.4, 0.6, 0.98])
        origin = float(roundest(*(float(f"{each:.7g}") for each in middle), closed=True))
        width = origin / 2 if is_log else (high - low) / 2
        ends = [float(first) if first < origin else origin - width]
        ends.append(float(last) if last > origin else origin + width)
        self.reference = self.mean = curve.profile(np.array([origin]))[:, 0]
        knots = tuple(
            Knot(value, *self._effect(curve.profile(np.array([value]))[:, 0]), self._output)
            for value in (ends[0], origin, ends[1])
        )
        rate = float(curve.weights[0]) / (math.log(high / low) if is_log else high - low)
        lines = []
        if step:
            level = self.level(names.band(None, low), values < low, high=low)
            lines.append(DraftLevel(level, -float(curve.weights[1]), values < low))
        sides = ((low if step else None, origin, ends[0], -rate), (origin, None, ends[1], rate))
        for bottom, top, end, weight in sides:
            if is_log and end < origin <= low:
                continue  # The logarithm stops at the origin, so nothing lies on this side.
            level = self.level(
                names.band(bottom, top), _between(values, bottom, top), low=bottom, high=top
            )
            least = low if is_log else None
            level = replace(level, slope=(origin, end), growth=growth, least=least)
            lines.append(DraftLevel(level, weight, level_counts(level, values) > 0))
        return lines, knots

    def _slopes(
        self, curve: FittedCurve, values: np.ndarray, names: RangeNames
    ) -> tuple[list[DraftLevel], tuple[Knot, ...]]:
        """Pieces are counted away from the knot whose effect is nearest to the mean."""
        pieces = curve.term.pieces
        corners = sorted({end for piece in pieces for end in piece})
        profiles = curve.profile(np.array(corners))
        pivot = int(np.abs(curve.weights @ (profiles - self.mean[:, None])).argmin())
        self.reference = profiles[:, pivot]
        knots = tuple(
            Knot(corner, *self._effect(profile), self._output)
            for corner, profile in zip(corners, profiles.T, strict=True)
        )
        edges: list[float | None] = [None, *corners, None]
        for outer, beyond in ((-2, values >= corners[-1]), (1, values < corners[0])):
            if self._shares @ beyond <= _SLIVER:
                del edges[outer]
        lines = []
        for low, high in itertools.pairwise(edges):
            inside = _between(values, low, high)
            piece = next((piece for piece in pieces if _overlaps(piece, low, high)), None)
            if piece is None:  # The effect is flat here, and the rules of other pieces give it.
                label = names.band(low, high, is_sloped=True)
                lines.append(DraftLevel(self.level(label, inside, low=low, high=high)))
                continue
            start, end = piece if piece[0] >= corners[pivot] else piece[::-1]
            level = self.level(names.piece(*piece, low, high), inside, low=low, high=high)
            level = replace(level, slope=(start, end))
            weight = float(curve.weights[pieces.index(piece)] / (end - start))
            lines.append(DraftLevel(level, weight, level_counts(level, values) > 0))
        return lines, knots


def _between(values: np.ndarray, low: float | None, high: float | None) -> np.ndarray:
    return (values >= (-np.inf if low is None else low)) & (
        values < (np.inf if high is None else high)
    )


def _overlaps(piece: tuple[float, float], low: float | None, high: float | None) -> bool:
    return (low is None or low < piece[1]) and (high is None or high > piece[0])
