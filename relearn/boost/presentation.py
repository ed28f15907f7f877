"""Turns fitted factors into a model: its rules, and each level's effect, interval and examples."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from relearn.boost.factors.columns import Column
from relearn.boost.factors.fit import Fit
from relearn.boost.factors.selection import Card, factor_key
from relearn.boost.factors.terms import Check, Conjunction, Curve, Grouping, Term
from relearn.boost.level_names import RangeNames, group_name, unknown_name
from relearn.boost.measurements.conditions import (
    check_conditions,
    clause_of,
    range_conditions,
    tidied,
    unknown_conditions,
)
from relearn.boost.measurements.features import Feature
from relearn.logic.clauses import Aggregate, Body
from relearn.logic.printing import clause_text
from relearn.models.factors import Factor, Knot, Level, Summary
from relearn.models.frame import Frame
from relearn.models.rules import Rule
from relearn.models.scorecard import ScorecardModel, level_counts
from relearn.models.words import describe, measurement_name, readable
from relearn.task.task import Task

_ERRORS = 1.96
"""An interval of so many standard errors holds the truth 95 times in 100."""
_SLIVER = 0.04
"""The examples beyond a curve's last knot join its last piece, unless they are more than this."""


class _Line(NamedTuple):
    """A level, with its rule if it has one: the tests, the weight, and whom it covers."""

    level: Level
    tests: list[Body] | None = None
    weight: float = 0.0
    covered: np.ndarray | None = None


@dataclass
class _Draft:
    """One term of one class, on its way to being a factor."""

    title: str
    form: str
    lines: list[_Line]
    shift: float
    """What the intercept takes over, so that the levels' effects are as shown."""
    size: float
    term: Term
    knots: tuple[Knot, ...] = ()
    measurement: Aggregate | None = None


class Presenter:
    """`columns` hold the exact values of the examples of `task`, to which `card` was fitted."""

    def __init__(
        self, task: Task, card: Card, features: Mapping[int, Feature], columns: Mapping[int, Column]
    ) -> None:
        self.task, self.card, self.features, self.columns = task, card, features, columns
        self.terms: list[list[Term]] = []
        """For each factor of the model, once that is made, the terms that it shows."""

    def model(self, summary: Summary) -> ScorecardModel:
        intercepts = [float(fit.levels[0]) for fit in self.card.fits]
        drafts: dict[object, list[_Draft]] = defaultdict(list)
        for output, fit in enumerate(self.card.fits):
            for position, term in enumerate(fit.terms):
                draft = _Drafter(self, fit, position, output).draft()
                intercepts[output] += draft.shift
                drafts[term if draft.form == "rule" else factor_key(term)].append(draft)
        ranked = sorted(drafts.values(), key=lambda same: -round(sum(d.size for d in same), 9))
        self.terms = [[draft.term for draft in same] for same in ranked]
        total = sum(draft.size for same in ranked for draft in same) or 1.0
        rules: list[Rule] = []
        supports: list[int] = []
        factors = [self._factor(same, total, rules, supports) for same in ranked]
        frame = Frame.of(self.task, (c for rule in rules if rule.clause for c in rule.clause.body))
        floor = self.card.outcome.floor
        return ScorecardModel(frame, rules, intercepts, supports, factors, summary, floor)

    def _factor(
        self, drafts: list[_Draft], total: float, rules: list[Rule], supports: list[int]
    ) -> Factor:
        """One factor from the drafts of its classes. Its rules are added to the two lists."""
        first, levels = len(rules), []
        lead = min(drafts, key=lambda draft: (draft.form != "slopes", draft.form == "rule"))
        for line in (line for draft in drafts for line in draft.lines):
            if line.tests is not None and line.covered is not None:
                rules.append(self._rule(line, lead))
                supports.append(round(self.task.weights @ line.covered))
                levels.append(replace(line.level, rule=len(rules)))
            elif line.level.share:
                levels.append(line.level)
        return Factor(
            lead.title,
            sum(draft.size for draft in drafts) / total,
            tuple(range(first + 1, len(rules) + 1)),
            lead.form,  # type: ignore[arg-type]
            tuple(levels),
            tuple(knot for draft in drafts for knot in draft.knots),
            lead.measurement,
        )

    def _rule(self, line: _Line, lead: _Draft) -> Rule:
        task, level = self.task, line.level
        assert line.tests is not None and line.covered is not None
        words, owner = f"{lead.title}: {level.label}", ""
        if task.target.kind == "classes":
            task, owner = (
                task.one_against_rest(level.output),
                f"{task.target.classes[level.output]}: ",
            )
        clause = readable(clause_of(task.target.head, line.tests), task)
        if level.slope is not None and lead.measurement is not None:
            start, end = (RangeNames(lead.measurement, np.zeros(0)).number(k) for k in level.slope)
            side = "above" if level.slope[1] > level.slope[0] else "below"
            words = f"{lead.title}: each {_unit(lead)} {side} {start}, as far as {end}"
        elif lead.form == "rule":
            words = describe(clause, task)
        positives = negatives = None
        if task.target.kind == "binary":
            weights = task.weights * line.covered
            positives, negatives = round(weights @ task.labels), round(weights @ (1 - task.labels))
        return Rule(clause_text(clause), owner + words, line.weight, positives, negatives, clause)


def _unit(draft: _Draft) -> str:
    measurement = draft.measurement
    is_share = (
        measurement is not None and measurement.function == "share" and not measurement.versus
    )
    return "100%" if is_share else "1"


class _Drafter:
    """The levels of one term. An effect is its weights times a *profile* of its basis rows."""

    def __init__(self, presenter: Presenter, fit: Fit, position: int, output: int) -> None:
        self.task, self.features, self.columns = (
            presenter.task,
            presenter.features,
            presenter.columns,
        )
        self.entry, self.output, self.is_shared = (
            fit.entries[position],
            output,
            len(presenter.card.fits) > 1,
        )
        span = fit.spans[position]
        self.covariance = fit.covariance[span, span] * self.entry.inflation
        is_classes = self.task.target.kind == "classes"
        self.labels = self.task.labels == output if is_classes else self.task.labels
        self.weights = self.task.weights / self.task.weights.sum()
        self.reference = self.entry.basis @ self.weights
        """The profile whose effect is shown as none: at first, the mean example's."""
        self._mean: np.ndarray | None = None
        # The root keeps it in proportion to the factor's effect, as a standard deviation would be.
        self.size = math.sqrt(fit.rise_without(position)) + 1e-9

    def draft(self) -> _Draft:
        term = self.entry.term
        if isinstance(term, Conjunction):
            return self._yes_or_no(term)
        feature, values = self.features[term.column], self.columns[term.column].values
        measurement = tidied(feature.aggregate, self.task.target.head.variables)
        title = measurement_name(measurement, self.task)
        knots: tuple[Knot, ...] = ()
        if isinstance(term, Grouping):
            form, lines = "categories", list(self._groups(term, feature, values))
        elif term.is_sloped:
            form, (lines, knots) = "slopes", self._slopes(term, feature, values)
        else:
            form, lines = "bands", list(self._bands(term, feature, values))
        unknown = np.isnan(values)
        if unknown.any():
            name = unknown_name(measurement, is_own=feature.scope.is_root)
            line = self._line(name, unknown, unknown_conditions(feature), unknown=True)
            if not term.has_unknown:  # They are given the mean effect, which is no estimate.
                line = line._replace(level=replace(line.level, interval=(line.level.effect,) * 2))
            has_rule = term.has_unknown or form == "slopes"
            lines.append(line if has_rule else self._without_effect(line))
        shift = float(self.entry.weights @ self.reference)
        return _Draft(
            title,
            form,
            lines,
            shift,
            self.size,
            term,
            knots,
            None if feature.categories else measurement,
        )

    def _yes_or_no(self, term: Conjunction) -> _Draft:
        self.reference = np.zeros(1)
        tests = [check_conditions(self.features[check.column], check) for check in term.checks]
        holds = term.holds(self.columns)
        words = describe(readable(clause_of(self.task.target.head, tests), self.task), self.task)
        lines = [self._line("yes", holds, tests[0])._replace(tests=tests)]
        lines += [_Line(self._level("no", ~holds))] * (not self.is_shared and not holds.all())
        return _Draft(words[:1].upper() + words[1:], "rule", lines, 0.0, self.size, term)

    def _bands(self, term: Curve, feature: Feature, values: np.ndarray) -> Iterator[_Line]:
        names = RangeNames(feature.aggregate, values)
        for low, high in itertools.pairwise([None, *(cut for cut, _ in term.pieces), None]):
            inside = _between(values, low, high)
            if inside.any():
                tests = range_conditions(feature, low, high)
                yield self._line(names.band(low, high), inside, tests, low=low, high=high)

    def _groups(self, term: Grouping, feature: Feature, values: np.ndarray) -> Iterator[_Line]:
        """The group of category 0 takes every value that the others do not name."""
        sizes = np.bincount(values[~np.isnan(values)].astype(int), minlength=256)
        groups = [tuple(k for k in group if sizes[k] or not k) for group in term.groups]
        for group in sorted(groups, key=lambda group: 0 in group and bool(sizes[0])):
            named = tuple(sorted(k for other in groups if 0 not in other for k in other))
            check = Check(term.column, 0 not in group, members=named if 0 in group else group)
            label = group_name([feature.categories[k - 1] for k in group if k])
            if 0 in group and (sizes[0] or len(group) > 6):
                label = "any other"
            if (inside := np.isin(values, group)).any():
                yield self._line(label, inside, check_conditions(feature, check))

    def _slopes(
        self, term: Curve, feature: Feature, values: np.ndarray
    ) -> tuple[list[_Line], tuple[Knot, ...]]:
        """Pieces are counted away from the knot whose effect is nearest to the mean."""
        corners = sorted({end for piece in term.pieces for end in piece})
        known = ~np.isnan(values)
        profiles = np.zeros((len(self.reference), len(corners)))
        centre = term.heights(values[known]).mean(axis=1, keepdims=True)
        profiles[: term.rises] = term.heights(np.array(corners)) - centre
        pivot = int(np.abs(self.entry.weights @ (profiles - self.reference[:, None])).argmin())
        self._mean, self.reference = self.reference, profiles[:, pivot]
        knots = tuple(
            Knot(corner, *self._effect(profile), self.output)
            for corner, profile in zip(corners, profiles.T, strict=True)
        )
        names, lines = RangeNames(feature.aggregate, values), []
        edges: list[float | None] = [None, *corners, None]
        for outer, beyond in ((-2, values >= corners[-1]), (1, values < corners[0])):
            if self.weights @ beyond <= _SLIVER:
                del edges[outer]
        for low, high in itertools.pairwise(edges):
            piece = next((p for p in term.pieces if _overlaps(p, low, high)), None)
            label = (
                names.piece(*piece, low, high) if piece else names.band(low, high, is_sloped=True)
            )
            level = self._level(label, _between(values, low, high), low=low, high=high)
            lines.append(self._sloped_line(level, term, piece, corners[pivot]))
        return lines, knots

    def _sloped_line(
        self, level: Level, term: Curve, piece: tuple[float, float] | None, pivot: float
    ) -> _Line:
        if piece is None:
            return _Line(level)
        feature, values = self.features[term.column], self.columns[term.column].values
        start, end = piece if piece[0] >= pivot else piece[::-1]
        level = replace(level, slope=(start, end))
        weight = self.entry.weights[term.pieces.index(piece)] / (end - start)
        bounds = (start, None) if end > start else (None, start)
        tests = range_conditions(feature, *bounds, is_open=True)
        return _Line(level, [tests], float(weight), level_counts(level, values) > 0)

    def _effect(self, profile: np.ndarray) -> tuple[float, tuple[float, float]]:
        """Its effect, with the interval of its distance from the mean example or from "no"."""
        effect = float(self.entry.weights @ (profile - self.reference).round(12))
        apart = profile - (self.reference if self._mean is None else self._mean)
        margin = _ERRORS * float(np.sqrt(max(apart @ self.covariance @ apart, 0)))
        return effect, (effect - margin, effect + margin)

    def _level(self, label: str, inside: np.ndarray, **bounds: object) -> Level:
        weights = self.weights * inside
        share = float(weights.sum())
        profile = self.entry.basis @ weights / share if share else self.reference
        observed = float(weights @ self.labels / share) if share else None
        effect, interval = self._effect(profile)
        return Level(label, effect, interval, share, observed, output=self.output, **bounds)  # type: ignore[arg-type]

    def _line(self, label: str, inside: np.ndarray, tests: Body, **bounds: object) -> _Line:
        level = self._level(label, inside, **bounds)
        return _Line(level, [tests], level.effect, inside)

    def _without_effect(self, line: _Line) -> _Line:
        return _Line(replace(line.level, effect=0.0, interval=(0.0, 0.0)))


def _between(values: np.ndarray, low: float | None, high: float | None) -> np.ndarray:
    return (values >= (-np.inf if low is None else low)) & (
        values < (np.inf if high is None else high)
    )


def _overlaps(piece: tuple[float, float], low: float | None, high: float | None) -> bool:
    return (low is None or low < piece[1]) and (high is None or high > piece[0])
