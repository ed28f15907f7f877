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
from relearn.engine.scoring import ScoringQuery
from relearn.errors import RelearnError
from relearn.logic.clauses import Aggregate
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
        return {
            lv.rule - 1: (f, lv) for f in self._factors for lv in f.levels if lv.rule is not None
        }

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
            labels[is_within(level, values)] = level.label
        return labels

    def _effect_sql(self, factor: Factor, value: Node, output: int = 0) -> Node:
        """`_effect_of` in SQL."""
        levels = [(lv, sql.value(rule.weight)) for lv, rule in self._ruled_levels(factor, output)]
        bands = [(within_sql(lv, value), weight) for lv, weight in levels if lv.slope is None]
        total: Node = sql.case(bands, sql.value(0)) if bands else None
        for level, weight in levels:
            if level.slope is not None:
                piece = exp.Mul(this=along_sql(value, *level.slope), expression=weight)
                total = piece if total is None else exp.Add(this=total, expression=piece)
        return sql.cast(sql.value(0) if total is None else total, "DOUBLE")

    def _label_sql(self, factor: Factor, value: Node) -> Node:
        """`_labels_of` in SQL."""
        labels = [(within_sql(level, value), sql.value(level.label)) for level in factor.levels]
        return sql.case(labels, sql.value(_otherwise(factor)))

    def _effect_text(self, rule: Rule) -> str:
        is_sloped = self._levels[self.rules.index(rule)][1].slope is not None
        effect = effect_text(rule.weight, self.frame.target.kind)
        return f"{effect} for each unit" if is_sloped else effect

    @staticmethod
    def _recorded(parameters: Mapping[str, Any]) -> tuple[tuple[Factor, ...], Summary]:
        factors = from_record(tuple[Factor, ...], parameters["factors"], "factors")
        summary = from_record(Summary, parameters["summary"], "summary")
        if (metrics := summary.held_out) is not None:  # Its counts were read back as fractions.
            positives = None if metrics.positives is None else round(metrics.positives)
            counts = {"examples": round(metrics.examples), "positives": positives, "predicates": {}}
            summary = replace(summary, held_out=replace(metrics, **counts))
        return factors, summary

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
        super()._check()


class ScorecardModel(Scorecard, AdditiveModel):
    """A scorecard of examples, whose rules are clauses.

    A factor without a `measurement` is read off those. A number that is never negative has a
    `floor` under its predictions.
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
    ) -> None:
        self._factors, self.summary, self.floor = tuple(factors), summary, floor
        outputs = [self._levels[rule][1].output for rule in sorted(self._levels)]
        super().__init__(frame, rules, intercepts, outputs, supports)

    def _measured(self, counter: Counter) -> dict[Aggregate, np.ndarray]:
        measurements = [f.measurement for f in self._factors if f.measurement is not None]
        values = counter.aggregates(self.frame.target.head, measurements)
        return dict(zip(measurements, values.T, strict=True))

    def _counts(self, counter: Counter) -> list[Counts]:
        measured, clauses = self._measured(counter), self._clauses
        plain = [rule for rule, (factor, _) in self._levels.items() if factor.measurement is None]
        found = {
            rule: Counts(counts.rows, np.ones(len(counts.rows)))
            for rule, counts in zip(plain, counter.counts(clauses[r] for r in plain), strict=True)
        }
        for rule, (factor, level) in self._levels.items():
            if factor.measurement is not None:
                counts = level_counts(level, measured[factor.measurement])
                rows = np.flatnonzero(counts)
                found[rule] = Counts(rows, counts[rows])
        return [found[rule] for rule in range(len(self.rules))]

    def level_labels(self, task: Task) -> list[np.ndarray]:
        counter = self._counter(task)
        measured, counted = self._measured(counter), self._counts(counter)
        found = []
        for factor in self._factors:
            if factor.measurement is not None:
                found.append(self._labels_of(factor, measured[factor.measurement]))
                continue
            found.append(np.full(len(task), _otherwise(factor), dtype=object))
            for level in reversed(factor.levels):
                if level.rule is not None:
                    found[-1][counted[level.rule - 1].rows] = level.label
        return found

    def _factor_sql(self, query: ScoringQuery, factor: Factor, output: int = 0) -> Node:
        if factor.measurement is not None:
            value = query.value(self.frame.target.head, factor.measurement)
            return self._effect_sql(factor, value, output)
        branches = [
            (self._holds_sql(query, level), sql.value(rule.weight))
            for level, rule in self._ruled_levels(factor, output)
        ]
        return sql.cast(sql.case(branches, sql.value(0)) if branches else sql.value(0), "DOUBLE")

    def _level_sql(self, query: ScoringQuery, factor: Factor) -> Node:
        if factor.measurement is not None:
            return self._label_sql(factor, query.value(self.frame.target.head, factor.measurement))
        ruled = [level for level in factor.levels if level.rule is not None]
        labels = [(self._holds_sql(query, level), sql.value(level.label)) for level in ruled]
        return sql.case(labels, sql.value(_otherwise(factor)))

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
        return scores if self.floor is None else np.maximum(scores, self.floor)

    def _link_sql(self, totals: Sequence[Node]) -> Mapping[str, Node]:
        if self.floor is None:
            return super()._link_sql(totals)
        floor = [sql.value(self.floor)]
        return {
            "prediction": exp.Greatest(this=totals[0].copy(), expressions=floor, ignore_nulls=True)
        }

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
            words, evidence = fired[0].description, list(fired[0].evidence)
            value = float(measured[factor.measurement][0]) if factor.measurement else math.nan
            if factor.measurement and factor.form == "slopes" and not math.isnan(value):
                words = f"{factor.description}: {amount_text(factor.measurement, value)}"
                evidence = evidence_for(own[fired[0].rule], counter, tells_value=False)
            added = sum(reason.contribution for reason in fired)
            summed.append({"description": words, "contribution": added, "evidence": evidence})
        return {"factors": sorted(summed, key=lambda each: -abs(each["contribution"]))}

    def _details(self) -> dict[str, Any]:
        return super()._details() | ({} if self.floor is None else {"floor": self.floor})

    def _parameters(self) -> dict[str, Any]:
        return {
            "intercepts": list(self.intercepts),
            "supports": list(self.supports),
            "floor": self.floor,
            "factors": to_record(self._factors),
            "summary": to_record(self.summary),
        }

    @classmethod
    def _restore(cls, frame: Frame, rules: tuple[Rule, ...], parameters: Mapping[str, Any]) -> Self:
        factors, summary = cls._recorded(parameters)
        floor = from_record(float | None, parameters["floor"], "floor")
        intercepts, supports = parameters["intercepts"], parameters["supports"]
        return cls(frame, rules, intercepts, supports, factors, summary, floor)


def level_counts(level: Level, values: np.ndarray) -> np.ndarray:
    """The number by which the weight of a level's rule is multiplied, for each of these values."""
    if level.slope is None:
        return is_within(level, values).astype(float)
    start, end = level.slope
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


def along_sql(value: Node, start: float, end: float) -> Node:
    """`level_counts` of a sloped piece, in SQL."""
    is_past = exp.GT if end > start else exp.LT
    distance = exp.Abs(this=exp.Sub(this=value.copy(), expression=exp.Paren(this=sql.value(start))))
    branches = [
        (is_past(this=value.copy(), expression=sql.value(end)), sql.value(abs(end - start))),
        (is_past(this=value.copy(), expression=sql.value(start)), distance),
    ]
    return sql.case(branches, sql.value(0))


def _otherwise(factor: Factor) -> str:
    """The label of an example that no level names."""
    return "no" if factor.form == "rule" else "missing"
