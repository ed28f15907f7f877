"""Scorecards: an intercept plus a few factors, each read off one measurement."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.catalog.records import from_record, to_record
from relearn.engine.counter import Counter, Counts
from relearn.engine.scoring import ScoringQuery, safe_exp
from relearn.errors import RelearnError
from relearn.logic.clauses import Aggregate
from relearn.metrics.figures import recounted
from relearn.models.additive import AdditiveModel
from relearn.models.base import Model
from relearn.models.evidence import amount_text, evidence_for
from relearn.models.factors import Factor, Level, Summary
from relearn.models.figures_text import effect_text
from relearn.models.frame import Frame
from relearn.models.rules import Reason, Rule
from relearn.task.task import Task


class Scorecard(Model):
    """What scorecards share, whatever they measure: each factor's level and effect at a value.

    A band's rule counts 1 where it holds. A sloped piece's counts how far the measurement has come
    along the piece.
    """

    summary: Summary
    _factors: tuple[Factor, ...]

    @property
    def factors(self) -> tuple[Factor, ...]:
        return self._factors

    @cached_property
    def _levels(self) -> dict[int, tuple[Factor, Level]]:
        """By the position of its rule, from 0."""
        pairs = ((f, level) for f in self._factors for level in (*f.levels, *f.cases))
        return {level.rule - 1: (f, level) for f, level in pairs if level.rule is not None}

    def _ruled_levels(self, factor: Factor, output: int = 0) -> Iterator[tuple[Level, Rule]]:
        for level in factor.levels:
            if level.rule is not None and level.output == output:
                yield level, self.rules[level.rule - 1]

    def _effect_of(self, factor: Factor, values: np.ndarray) -> np.ndarray:
        parts = (rule.weight * level_counts(lv, values) for lv, rule in self._ruled_levels(factor))
        return sum(parts, np.zeros(len(values)))

    def _labels_of(self, factor: Factor, values: np.ndarray) -> np.ndarray:
        labels = np.full(len(values), _otherwise(factor), dtype=object)
        for level in reversed(factor.levels):
            labels[is_within(level, values)] = factor.label_of(level)
        return labels

    def _effect_sql(self, factor: Factor, value: Node, output: int = 0) -> Node:
        """`_effect_of` in SQL."""
        levels = [(lv, sql.value(rule.weight)) for lv, rule in self._ruled_levels(factor, output)]
        bands = [(within_sql(lv, value), weight) for lv, weight in levels if lv.slope is None]
        total: Node = sql.case(bands, sql.value(0)) if bands else None
        for level, weight in levels:
            if level.slope is not None:
                piece = exp.Mul(this=along_sql(value, level), expression=weight)
                total = piece if total is None else exp.Add(this=total, expression=piece)
        return sql.cast(sql.value(0) if total is None else total, "DOUBLE")

    def _label_sql(self, factor: Factor, value: Node) -> Node:
        """`_labels_of` in SQL."""
        labels = [(within_sql(lv, value), sql.value(factor.label_of(lv))) for lv in factor.levels]
        return sql.case(labels, sql.value(_otherwise(factor)))

    def _effect_text(self, rule: Rule) -> str:
        level = self._levels[self.rules.index(rule)][1]
        if level.growth == "log":
            each = "doubling" if level.slope and level.slope[1] > level.slope[0] else "halving"
            return f"{effect_text(rule.weight * math.log(2), self._effect_unit)} for each {each}"
        effect = effect_text(rule.weight, self._effect_unit)
        return f"{effect} for each unit" if level.slope else effect

    @staticmethod
    def _recorded(parameters: Mapping[str, Any]) -> tuple[tuple[Factor, ...], Summary]:
        factors = from_record(tuple[Factor, ...], parameters["factors"], "factors")
        summary = from_record(Summary, parameters["summary"], "summary")
        return factors, replace(summary, held_out=summary.held_out and recounted(summary.held_out))

    def _check(self) -> None:
        listed = sorted(rule - 1 for factor in self._factors for rule in factor.rules)
        if not listed == sorted(self._levels) == list(range(len(self.rules))):
            raise RelearnError("its factors do not match its rules")
        target = self.frame.target
        outputs = len(target.classes) or 1
        if len(self.summary.base_rates) != outputs:
            raise RelearnError(f"it needs {outputs} base rates")
        for factor in self._factors:
            if not factor.levels or any(not 0 <= lv.output < outputs for lv in factor.levels):
                raise RelearnError(f"the levels of {factor.description!r} do not fit its target")
            if not all(_is_whole(level, factor) for level in factor.levels):
                raise RelearnError(f"a level of {factor.description!r} is incomplete")
        super()._check()


class ScorecardModel(Scorecard, AdditiveModel):
    """A scorecard of examples, whose rules are clauses.

    A factor without a `measurement` is read off those. A number that is never negative has a
    `floor` under its predictions, and one that is capped a `ceiling`. If effects multiply, the sum
    is the prediction's logarithm.
    """

    kind = "scorecard"

    def __init__(
        self,
        frame: Frame,
        rules: Iterable[Rule],
        intercepts: Iterable[float],
        supports: Iterable[int],
        factors: Iterable[Factor],
        summary: Summary,
        floor: float | None = None,
        multiplies: bool = False,
        ceiling: float | None = None,
    ) -> None:
        self.multiplies, self.ceiling = multiplies, ceiling
        self._factors, self.summary, self.floor = tuple(factors), summary, floor
        outputs = [self._levels[rule][1].output for rule in sorted(self._levels)]
        super().__init__(frame, rules, intercepts, outputs, supports)

    def _measured(self, counter: Counter) -> dict[Aggregate, np.ndarray]:
        measurements = [f.measurement for f in self._factors if f.measurement is not None]
        values = counter.aggregates(self.frame.target.head, measurements)
        return dict(zip(measurements, values.T, strict=True))

    def _counts(self, counter: Counter) -> list[Counts]:
        measured, clauses = self._measured(counter), self._clauses
        plain = [r for r, (f, lv) in self._levels.items() if f.measurement is None or lv in f.cases]
        found = {
            rule: Counts(counts.rows, np.ones(len(counts.rows)))
            for rule, counts in zip(plain, counter.counts(clauses[r] for r in plain), strict=True)
        }
        for rule, (factor, level) in self._levels.items():
            if factor.measurement is not None and rule not in found:
                counts = level_counts(level, measured[factor.measurement])
                rows = np.flatnonzero(counts)
                if level.case is not None:
                    rows = np.intersect1d(rows, found[_position(factor.cases[level.case])].rows)
                found[rule] = Counts(rows, counts[rows])
        return [found[rule] for rule in range(len(self.rules))]

    def level_labels(self, task: Task) -> list[np.ndarray]:
        counter = self._counter(task)
        measured, counted = self._measured(counter), self._counts(counter)
        found = []
        for factor in self._factors:
            if factor.measurement is not None and not factor.cases:
                found.append(self._labels_of(factor, measured[factor.measurement]))
                continue
            labels = np.full(len(task), _otherwise(factor), dtype=object)
            if factor.measurement is not None:
                for case, row in _rows_of(factor):
                    inside = counted[_position(case)].rows
                    labels[inside] = self._labels_of(row, measured[factor.measurement][inside])
            else:
                for level in (lv for lv in reversed(factor.levels) if lv.rule is not None):
                    labels[counted[_position(level)].rows] = level.label
            found.append(labels)
        return found

    def _factor_sql(self, query: ScoringQuery, factor: Factor, output: int = 0) -> Node:
        if factor.measurement is None:
            ruled = self._ruled_levels(factor, output)
            effects = [(level, sql.value(rule.weight)) for level, rule in ruled]
        else:
            value = query.value(self.frame.target.head, factor.measurement)
            if not factor.cases:
                return self._effect_sql(factor, value, output)
            effects = []
            for case, row in _rows_of(factor):
                own = sql.value(self.rules[_position(case)].weight)
                effects.append((case, exp.Add(this=self._effect_sql(row, value), expression=own)))
        branches = [(self._holds_sql(query, level), effect) for level, effect in effects]
        return sql.cast(sql.case(branches, sql.value(0)) if branches else sql.value(0), "DOUBLE")

    def _level_sql(self, query: ScoringQuery, factor: Factor) -> Node:
        if factor.measurement is None:
            labels = [(lv, sql.value(lv.label)) for lv in factor.levels if lv.rule is not None]
        else:
            value = query.value(self.frame.target.head, factor.measurement)
            if not factor.cases:
                return self._label_sql(factor, value)
            labels = [(case, self._label_sql(row, value)) for case, row in _rows_of(factor)]
        branches = [(self._holds_sql(query, level), label) for level, label in labels]
        return sql.case(branches, sql.value(_otherwise(factor)))

    def _holds_sql(self, query: ScoringQuery, level: Level) -> Node:
        assert level.rule is not None
        return sql.not_null(self._count_sql(query, level.rule))

    def _totals_sql(self, query: ScoringQuery) -> list[Node]:
        totals: list[Node] = [sql.cast(sql.value(start), "DOUBLE") for start in self.intercepts]
        for factor in self._factors:
            for output in sorted({level.output for level in factor.levels}):
                term = self._factor_sql(query, factor, output)
                totals[output] = exp.Add(this=totals[output], expression=term)
        return totals

    def _link(self, totals: np.ndarray) -> np.ndarray:
        scores = super()._link(totals)
        if self.multiplies:
            return np.exp(scores.clip(-700, 700))
        return scores.clip(-np.inf if self.floor is None else self.floor, self.ceiling)

    def _link_sql(self, totals: Sequence[Node]) -> Mapping[str, Node]:
        if self.multiplies:
            return {"prediction": safe_exp(totals[0].copy())}
        if self.frame.target.kind != "numeric":
            return super()._link_sql(totals)
        held = totals[0].copy()
        for pick, bound in ((exp.Greatest, self.floor), (exp.Least, self.ceiling)):
            if bound is not None:
                held = pick(this=held, expressions=[sql.value(bound)], ignore_nulls=True)
        return {"prediction": held}

    def _example_details(self, task: Task, reasons: Sequence[Reason]) -> dict[str, Any]:
        """The reasons summed up by factor, since a slope's pieces mean little apart."""
        if self.frame.target.kind == "classes":
            return {}
        counter, summed = self._counter(task), []
        measured = self._measured(counter)
        for factor in self._factors:
            own = {
                self.rules[number - 1].rule: self._clauses[number - 1] for number in factor.rules
            }
            if not (fired := [reason for reason in reasons if reason.rule in own]):
                continue
            # A case's own rule says less than that of the level within it.
            cases = {self.rules[_position(case)].rule for case in factor.cases}
            fired.sort(key=lambda reason: reason.rule in cases)
            words, evidence = fired[0].description, list(fired[0].evidence)
            value = float(measured[factor.measurement][0]) if factor.measurement else math.nan
            if factor.measurement and factor.form == "slopes" and not math.isnan(value):
                words = f"{factor.description}: {amount_text(factor.measurement, value)}"
                evidence = evidence_for(own[fired[0].rule], counter, tells_value=False)
            added = sum(reason.contribution for reason in fired)
            summed.append({"description": words, "contribution": added, "evidence": evidence})
        return {"factors": sorted(summed, key=lambda each: -abs(each["contribution"]))}

    def _details(self) -> dict[str, Any]:
        details = super()._details()
        if self.frame.target.kind == "numeric":
            details["effects"] = "multiply" if self.multiplies else "add"
        bounds = {"floor": self.floor, "ceiling": self.ceiling}
        return details | {name: bound for name, bound in bounds.items() if bound is not None}

    def _parameters(self) -> dict[str, Any]:
        return {
            "intercepts": list(self.intercepts),
            "supports": list(self.supports),
            "floor": self.floor,
            "multiplies": self.multiplies,
            "ceiling": self.ceiling,
            "factors": to_record(self._factors),
            "summary": to_record(self.summary),
        }

    @classmethod
    def _restore(cls, frame: Frame, rules: tuple[Rule, ...], parameters: Mapping[str, Any]) -> Self:
        factors, summary = cls._recorded(parameters)
        floor = from_record(float | None, parameters["floor"], "floor")
        intercepts, supports = parameters["intercepts"], parameters["supports"]
        multiplies = from_record(bool, parameters.get("multiplies", False), "multiplies")
        ceiling = from_record(float | None, parameters.get("ceiling"), "ceiling")
        return cls(frame, rules, intercepts, supports, factors, summary, floor, multiplies, ceiling)


def _position(level: Level) -> int:
    """That of its rule, from 0."""
    assert level.rule is not None
    return level.rule - 1


def _rows_of(factor: Factor) -> Iterator[tuple[Level, Factor]]:
    """Each case of a two-way table, and the factor with the levels of that case alone."""
    for number, case in enumerate(factor.cases):
        yield case, replace(factor, levels=tuple(lv for lv in factor.levels if lv.case == number))


def _is_whole(level: Level, factor: Factor) -> bool:
    """Whether a level that was read from a file has all that scoring it takes."""
    if level.case is not None and not (
        0 <= level.case < len(factor.cases) and factor.cases[level.case].rule
    ):
        return False
    if level.growth == "log":
        return level.slope is not None and min(*level.slope, level.least or 0) > 0
    return not level.growth or level.slope is not None


def level_counts(level: Level, values: np.ndarray) -> np.ndarray:
    """The number by which the weight of a level's rule is multiplied, for each of these values."""
    if level.slope is None:
        return is_within(level, values).astype(float)
    start, end = level.slope
    if level.growth:
        if level.growth == "log":
            distances = np.log(np.maximum(values, level.least or 0) / start)
        else:
            distances = values - start
        return np.nan_to_num(distances if end > start else -distances).clip(0)
    return np.nan_to_num(np.abs(np.clip(values, min(start, end), max(start, end)) - start))


def is_within(level: Level, values: np.ndarray) -> np.ndarray:
    """Which of these values of its measurement belong to a level."""
    if level.unknown:
        return np.isnan(values)
    low = -math.inf if level.low is None else level.low
    return values >= low if level.high is None else (values >= low) & (values < level.high)


def within_sql(level: Level, value: Node) -> Node:
    """`is_within` in SQL."""
    if level.unknown:
        return sql.is_null(value.copy())
    tests = [
        comparison(this=value.copy(), expression=sql.value(bound))
        for comparison, bound in ((exp.GTE, level.low), (exp.LT, level.high))
        if bound is not None
    ]
    return sql.all_of(tests) or sql.not_null(value.copy())


def along_sql(value: Node, level: Level) -> Node:
    """`level_counts` of a sloped piece, in SQL."""
    assert level.slope is not None
    start, end = level.slope
    is_past = exp.GT if end > start else exp.LT
    distance = exp.Abs(this=exp.Sub(this=value.copy(), expression=exp.Paren(this=sql.value(start))))
    if level.growth == "log":
        least = sql.value(level.least)
        held = sql.case([(exp.GT(this=value.copy(), expression=least.copy()), value.copy())], least)
        logarithm = exp.Ln(this=sql.cast(held, "DOUBLE"))
        origin = exp.Paren(this=sql.value(math.log(start)))
        distance = exp.Abs(this=exp.Sub(this=logarithm, expression=origin))
    branches = [
        (is_past(this=value.copy(), expression=sql.value(end)), sql.value(abs(end - start))),
        (is_past(this=value.copy(), expression=sql.value(start)), distance),
    ]
    return sql.case(branches[1:] if level.growth else branches, sql.value(0))


def _otherwise(factor: Factor) -> str:
    """The label of an example that no level names."""
    return "no" if factor.form == "rule" else "missing"
