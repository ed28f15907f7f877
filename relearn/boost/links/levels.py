"""Turns a fitted curve into a factor: its levels in words, their rules, and their examples."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from relearn.boost.level_names import RangeNames
from relearn.boost.links.ranking import FittedCurve
from relearn.catalog.vocabulary import plain_name
from relearn.engine.links.measures import PairMeasure
from relearn.logic.clauses import Aggregate
from relearn.models.factors import Factor, Knot, Level
from relearn.models.links.wording import SHARES, unknown_label
from relearn.models.rules import Rule
from relearn.models.scorecard import is_within, level_counts

_ERRORS = 1.96
"""An interval of so many standard errors holds the truth 95 times in 100."""


class CurveLevels:
    """`values`, `labels` and `weights` are those of the training candidates."""

    def __init__(
        self,
        curve: FittedCurve,
        measure: PairMeasure,
        title: str,
        values: np.ndarray,
        labels: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        self.measure, self._curve, self._title = measure, curve, title
        self._values, self._labels, self._weights = values, labels, weights
        self._is_share = measure.kind in SHARES
        is_count = measure.kind in ("times", "periods", "activity", "shared", "direct")
        function = "share" if self._is_share else "count" if is_count else "mean"
        self._names = RangeNames(Aggregate(function, ()), values)
        self._profiles = curve.profile(values)
        self._mean = self._profiles @ weights / weights.sum()
        self._corners = sorted({end for piece in curve.term.pieces for end in piece})
        self._reference, self._pivot = self._mean, 0.0
        if (
            curve.term.is_sloped
        ):  # Pieces are counted away from the knot nearest to the mean effect.
            at_corners = curve.profile(np.array(self._corners))
            nearest = int(np.abs(curve.weights @ (at_corners - self._mean[:, None])).argmin())
            self._reference, self._pivot = at_corners[:, nearest], self._corners[nearest]

    @property
    def shift(self) -> float:
        """What the intercept takes over, so that the levels' effects are as shown."""
        return float(self._curve.weights @ self._reference)

    @property
    def size(self) -> float:
        """The spread of its effect, with the true and the false pairs counting equally."""
        effects, mass = self._curve.weights @ self._profiles, np.zeros(len(self._labels))
        for side in (self._labels == 0, self._labels == 1):
            mass[side] = self._weights[side] / (2 * self._weights[side].sum())
        return float(np.sqrt(mass @ (effects - mass @ effects) ** 2))

    def _effect(self, profile: np.ndarray) -> tuple[float, tuple[float, float]]:
        effect, apart = (
            float(self._curve.weights @ (profile - self._reference)),
            profile - self._mean,
        )
        margin = _ERRORS * float(np.sqrt(max(apart @ self._curve.covariance @ apart, 0)))
        return effect, (effect - margin, effect + margin)

    def _level(self, label: str, low: float | None, high: float | None, unknown: bool) -> Level:
        level = Level(label, 0.0, (0.0, 0.0), 0.0, None, low=low, high=high, unknown=unknown)
        weights = self._weights * is_within(level, self._values)
        if mass := float(weights.sum()):
            profile, observed = (
                self._profiles @ weights / mass,
                float(weights @ self._labels) / mass,
            )
        else:
            inside = np.nan if unknown else low if low is not None else (high or 0) - 1
            profile, observed = self._curve.profile(np.array([inside]))[:, 0], None
        effect, interval = self._effect(profile)
        share = mass / float(self._weights.sum())
        return replace(level, effect=effect, interval=interval, share=share, observed=observed)

    def _weighted_levels(self) -> list[tuple[Level, float | None]]:
        """Each level, with the weight of its rule if it has one."""
        term, found = self._curve.term, []
        inner = self._corners[1:-1] if term.is_sloped else self._corners
        ends = [self._corners[0], *inner, self._corners[-1]]
        bounds = zip(
            itertools.pairwise([None, *inner, None]), itertools.pairwise(ends), strict=True
        )
        for (low, high), piece in bounds:
            named = piece if term.is_sloped else (low, high)
            level = self._level(
                self._names.band(*named, is_sloped=term.is_sloped), low, high, False
            )
            weight: float | None = None if term.is_sloped else level.effect
            if term.is_sloped and piece in term.pieces:
                start, end = piece if piece[0] >= self._pivot else piece[::-1]
                level = replace(level, slope=(start, end))
                weight = float(self._curve.weights[term.pieces.index(piece)]) / (end - start)
            found.append((level, weight))
        if term.has_unknown or np.isnan(self._values).any():
            level = self._level(unknown_label(self.measure), None, None, True)
            found.append((level, level.effect))
        return found

    def factor(self, head: str, rules: list[Rule], importance: float) -> Factor:
        """The factor. Its rules, which conclude `head`, are added to the list."""
        first, levels = len(rules), []
        for level, weight in self._weighted_levels():
            if weight is not None:
                rules.append(self._rule(head, level, weight))
            levels.append(level if weight is None else replace(level, rule=len(rules)))
        positions = tuple(range(first + 1, len(rules) + 1))
        if not self._curve.term.is_sloped:
            return Factor(self._title, importance, positions, "bands", tuple(levels))
        profiles = self._curve.profile(np.array(self._corners)).T
        knots = (Knot(c, *self._effect(p)) for c, p in zip(self._corners, profiles, strict=True))
        return Factor(self._title, importance, positions, "slopes", tuple(levels), tuple(knots))

    def _rule(self, head: str, level: Level, weight: float) -> Rule:
        name = plain_name("_".join(self._title.replace("'s", "").replace(",", "").split()))
        words, tests = level.label, [(">=", level.low), ("<", level.high)]
        if level.slope is not None:
            start, end = level.slope
            side, sign = ("above", ">") if end > start else ("below", "<")
            unit, number = "100%" if self._is_share else "1", self._names.number
            words, tests = (
                f"each {unit} {side} {number(start)}, as far as {number(end)}",
                [(sign, start)],
            )
        body = [f"{name}(A,B,X)", *(f"X {sign} {cut:g}" for sign, cut in tests if cut is not None)]
        text = f"\\+ {name}(A,B,_)" if level.unknown else ", ".join(body)
        covered = self._weights * (level_counts(level, self._values) > 0)
        positives, negatives = (round(float(covered[self._labels == k].sum())) for k in (1, 0))
        return Rule(
            f"{head}(A,B) :- {text}.", f"{self._title}: {words}", weight, positives, negatives
        )
