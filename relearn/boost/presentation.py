"""Turns fitted factors into a model: its rules, and each level's effect, interval and examples."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from relearn.boost.factors.columns import Column
from relearn.boost.factors.fit import Fit
from relearn.boost.factors.selection import Card, factor_key
from relearn.boost.factors.terms import Check, Conjunction, Curve, Grouping, Term, TwoWay
from relearn.boost.level_names import RangeNames, group_name, unknown_name
from relearn.boost.levels import DraftLevel, FittedCurve, LevelMaker
from relearn.boost.measurements.conditions import (
    check_conditions,
    clause_of,
    range_conditions,
    tidied,
    unknown_conditions,
)
from relearn.boost.measurements.features import Feature
from relearn.logic.clauses import Aggregate
from relearn.logic.printing import clause_text
from relearn.models.factors import Factor, Knot, Level, Summary
from relearn.models.frame import Frame
from relearn.models.rules import Rule
from relearn.models.scorecard import ScorecardModel
from relearn.models.words import describe, measurement_name, readable
from relearn.task.task import Task

_Part = TypeVar("_Part", Level, Knot)


@dataclass
class _Draft:
    """One term of one class, on its way to being a factor."""

    title: str
    form: str
    lines: list[DraftLevel]
    shift: float
    """What the intercept takes over, so that the levels' effects are as shown."""
    size: float
    term: Term
    knots: tuple[Knot, ...] = ()
    measurement: Aggregate | None = None
    by: str = ""
    cases: tuple[DraftLevel, ...] = ()


class Presenter:
    """`columns` hold the exact values of the examples of `task`, to which `card` was fitted."""

    def __init__(
        self, task: Task, card: Card, features: Mapping[int, Feature], columns: Mapping[int, Column]
    ) -> None:
        self.task, self.card, self.features, self.columns = task, card, features, columns
        self.terms: list[list[Term]] = []
        """For each factor of the model, once that is made, the terms that it shows."""

    def model(self, summary: Summary) -> ScorecardModel:
        intercepts = [fit.intercept for fit in self.card.fits]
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
        outcome = self.card.outcome
        parts = frame, rules, intercepts, supports, factors, summary
        return ScorecardModel(*parts, outcome.floor, outcome.multiplies, outcome.ceiling)

    def _factor(
        self, drafts: list[_Draft], total: float, rules: list[Rule], supports: list[int]
    ) -> Factor:
        """One factor from the drafts of its classes. Its rules are added to the two lists."""
        first = len(rules)
        lead = min(drafts, key=lambda draft: (draft.form != "slopes", draft.form == "rule"))

        def numbered(lines: Iterable[DraftLevel]) -> Iterator[Level]:
            for line in lines:
                if line.tests is not None and line.covered is not None:
                    rules.append(self._rule(line, lead))
                    supports.append(round(self.task.weights @ line.covered))
                    yield replace(line.level, rule=len(rules))
                elif line.level.share or line.level.case is not None:
                    yield line.level

        levels = tuple(numbered(line for draft in drafts for line in draft.lines))
        cases = tuple(numbered(lead.cases))
        return Factor(
            lead.title,
            sum(draft.size for draft in drafts) / total,
            tuple(range(first + 1, len(rules) + 1)),
            lead.form,  # type: ignore[arg-type]
            levels,
            tuple(knot for draft in drafts for knot in draft.knots),
            lead.measurement,
            lead.by,
            cases,
        )

    def _rule(self, line: DraftLevel, lead: _Draft) -> Rule:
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
            names = RangeNames(lead.measurement, np.zeros(0))
            words = f"{lead.title}: {names.slope(*level.slope, level.growth)}"
        elif lead.form == "rule":
            words = describe(clause, task)
        if level.case is not None:
            words += f" ({lead.by}: {lead.cases[level.case].level.label})"
        positives = negatives = None
        if task.target.kind == "binary":
            weights = task.weights * line.covered
            positives, negatives = round(weights @ task.labels), round(weights @ (1 - task.labels))
        return Rule(clause_text(clause), owner + words, line.weight, positives, negatives, clause)


class _Drafter:
    """The levels of one term, each with the conditions that make it a clause."""

    def __init__(self, presenter: Presenter, fit: Fit, position: int, output: int) -> None:
        self.task, self.features = presenter.task, presenter.features
        self.columns, self.is_shared = presenter.columns, len(presenter.card.fits) > 1
        self.fit, self.position = fit, position
        entry, span, task = fit.entries[position], fit.spans[position], self.task
        self.labels = task.labels == output if task.target.kind == "classes" else task.labels
        self.covariance = fit.covariance[span, span] * entry.inflation
        self.maker = LevelMaker(
            entry.weights, self.covariance, entry.basis, self.labels, task.weights, output
        )
        # The root keeps it in proportion to the factor's effect, as a standard deviation would be.
        self.size = math.sqrt(fit.rise_without(position)) + 1e-9

    def draft(self) -> _Draft:
        term = self.fit.terms[self.position]
        if isinstance(term, Conjunction):
            return self._yes_or_no(term)
        number = term.columns[0]
        feature, values = self.features[number], self.columns[number].values
        measurement = self._measurement(feature)
        title = measurement_name(measurement, self.task)
        if isinstance(term, TwoWay):
            return self._two_way(term, title, measurement)
        knots: tuple[Knot, ...] = ()
        if isinstance(term, Grouping):
            form, lines = "categories", list(self._groups(term, feature, values))
            lines += self._unknown(self.maker, term, values)
        else:
            curve = FittedCurve.of(self.fit, self.position, values)
            lines, knots = self._curve(self.maker, curve, values)
            lines = [line for line in lines if knots or line.level.share]
            form = "slopes" if knots else "bands"
        divided = None if feature.categories else measurement
        return _Draft(title, form, lines, self.maker.shift, self.size, term, knots, divided)

    def _measurement(self, feature: Feature) -> Aggregate:
        return tidied(feature.aggregate, self.task.target.head.variables)

    def _curve(
        self, maker: LevelMaker, curve: FittedCurve, values: np.ndarray
    ) -> tuple[list[DraftLevel], tuple[Knot, ...]]:
        feature, of_all = self.features[curve.term.column], self.columns[curve.term.column].values
        lines, knots = maker.curve(curve, values, RangeNames(feature.aggregate, of_all))
        lines = [_with_range(line, feature) for line in lines]
        return [*lines, *self._unknown(maker, curve.term, values)], knots

    def _unknown(
        self, maker: LevelMaker, term: Curve | Grouping, values: np.ndarray
    ) -> Iterator[DraftLevel]:
        """The level of the examples without a value, if there are any."""
        feature, unknown = self.features[term.column], np.isnan(values)
        if not unknown.any():
            return
        name = unknown_name(self._measurement(feature), is_own=feature.scope.is_root)
        line = maker.line(name, unknown, unknown=True)._replace(tests=[unknown_conditions(feature)])
        if term.has_unknown:
            yield line
        elif isinstance(term, Curve) and term.is_sloped:  # The mean effect is no estimate.
            yield line._replace(level=replace(line.level, interval=(line.level.effect,) * 2))
        else:
            yield DraftLevel(replace(line.level, effect=0.0, interval=(0.0, 0.0)))

    def _two_way(self, term: TwoWay, title: str, measurement: Aggregate) -> _Draft:
        """Each case's curve is described by its own examples, and lifted by the case's rule."""
        entry, by = self.fit.entries[self.position], self.features[term.by]
        values, weights = self.columns[term.curve.column].values, self.task.weights
        size = len(entry.weights) // len(term.cases) - 1
        centre = term.curve.heights(values[~np.isnan(values)]).mean(axis=1, dtype=float)
        lines: list[DraftLevel] = []
        knots: list[Knot] = []
        cases = []
        for number, case in enumerate(term.cases):
            inside, rows = case.holds(self.columns), slice(number * size, (number + 1) * size)
            own = entry.weights[rows], self.covariance[rows, rows]
            maker = LevelMaker(
                *own, entry.basis[rows][:, inside], self.labels[inside], weights[inside]
            )
            curve = FittedCurve(term.curve, *own, centre)
            own_lines, own_knots = self._curve(maker, curve, values[inside])
            level = float(entry.weights[len(term.cases) * size + number])
            lift = level + maker.shift - self.maker.shift
            tests = [check_conditions(by, check) for check in case.checks]
            head = self.maker.level(self._case_name(by, case), inside)
            cases.append(DraftLevel(head, lift, inside, tests))
            lines += [_within(line, cases[-1], number) for line in own_lines]
            knots += [_lifted(knot, lift, number) for knot in own_knots]
        name = measurement_name(self._measurement(by), self.task)
        name = name[:1].lower() + name[1:]
        form, shift = "slopes" if knots else "bands", self.maker.shift
        parts = form, lines, shift, self.size, term, tuple(knots), measurement
        return _Draft(f"{title}, by {name}", *parts, name, tuple(cases))

    def _case_name(self, feature: Feature, case: Conjunction) -> str:
        first = case.checks[0]
        column = self.columns[first.column]
        if first.members:
            present = np.unique(column.values[case.holds(self.columns)]).astype(int)
            if not first.affirmed and (0 in present or len(present) > 6):
                return "any other"
            return group_name([feature.categories[k - 1] for k in present])
        if column.kind == "flag":
            return "yes" if first.affirmed else "no"
        cuts = {check.affirmed: check.cut for check in case.checks}
        return RangeNames(feature.aggregate, column.values).band(cuts.get(True), cuts.get(False))

    def _yes_or_no(self, term: Conjunction) -> _Draft:
        self.maker.reference = self.maker.mean = np.zeros(1)  # "No" is the level without effect.
        tests = [check_conditions(self.features[check.column], check) for check in term.checks]
        holds = term.holds(self.columns)
        words = describe(readable(clause_of(self.task.target.head, tests), self.task), self.task)
        lines = [self.maker.line("yes", holds)._replace(tests=tests)]
        if not self.is_shared and not holds.all():
            lines.append(DraftLevel(self.maker.level("no", ~holds)))
        return _Draft(words[:1].upper() + words[1:], "rule", lines, 0.0, self.size, term)

    def _groups(self, term: Grouping, feature: Feature, values: np.ndarray) -> Iterator[DraftLevel]:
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
                line = self.maker.line(label, inside)
                yield line._replace(tests=[check_conditions(feature, check)])


def _lifted(part: _Part, lift: float, case: int) -> _Part:
    low, high = part.interval
    return replace(part, effect=part.effect + lift, interval=(low + lift, high + lift), case=case)


def _within(line: DraftLevel, case: DraftLevel, number: int) -> DraftLevel:
    """A line that was made from the examples of one case, as a line of the whole table."""
    assert case.covered is not None and case.tests is not None
    level = _lifted(line.level, case.weight, number)
    level = replace(level, share=level.share * case.level.share)
    if line.tests is None or line.covered is None:
        return DraftLevel(level)
    covered = case.covered.copy()
    covered[case.covered] = line.covered
    return DraftLevel(level, line.weight, covered, [*line.tests, *case.tests])


def _with_range(line: DraftLevel, feature: Feature) -> DraftLevel:
    """A band's rule holds inside it, and a sloped piece's anywhere past its start."""
    if line.covered is None:
        return line
    if line.level.slope is None:
        return line._replace(tests=[range_conditions(feature, line.level.low, line.level.high)])
    start, end = line.level.slope
    bounds = (start, None) if end > start else (None, start)
    return line._replace(tests=[range_conditions(feature, *bounds, is_open=True)])
