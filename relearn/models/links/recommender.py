"""The scorecard of a link table or a `list` target, whose factors measure an entity and an item."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Self

import numpy as np
import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.catalog.records import from_record, to_record
from relearn.engine.links.measurer import MeasuredPairs, PairMeasurer, measuring
from relearn.engine.links.measures import PairMeasure, PathLimits
from relearn.errors import RelearnError
from relearn.metrics import Outcome
from relearn.metrics.ranking import USUAL_TOP
from relearn.models.base import Model
from relearn.models.explanation import Explanation
from relearn.models.factors import Factor, Level, Summary
from relearn.models.figures_text import effect_text
from relearn.models.frame import Frame
from relearn.models.link_functions import expected
from relearn.models.links import figures
from relearn.models.links.explaining import pair_explanation
from relearn.models.links.labelled import Truth, by_moment
from relearn.models.links.query import RecommenderQuery
from relearn.models.reasons import (
    best_reasons,
    opening_words,
    reason_names,
    with_reason_columns,
    with_reasons_sql,
)
from relearn.models.rules import Reason, Rule
from relearn.models.scorecard import along_sql, is_within, level_counts, within_sql
from relearn.models.scorer import TaskSource
from relearn.models.scoring import best_rows, task_to_score
from relearn.task.task import AnyTask, Task


class RecommenderModel(Model):
    """Log-odds that are an intercept plus each factor's effect. `measures` has one for each factor.

    Each entity's list is ranked among its candidates. Any pair can be scored and explained.
    """

    kind = "recommender"
    summary: Summary

    def __init__(
        self,
        frame: Frame,
        rules: Iterable[Rule],
        intercept: float,
        factors: Iterable[Factor],
        measures: Iterable[PairMeasure],
        limits: PathLimits,
        summary: Summary,
    ) -> None:
        super().__init__(frame, rules)
        self.intercept, self._factors, self.measures = intercept, tuple(factors), tuple(measures)
        self.limits, self.summary = limits, summary

    @property
    def factors(self) -> tuple[Factor, ...]:
        return self._factors

    def _weighted_levels(self, factor: Factor) -> Iterator[tuple[Level, float]]:
        return ((lv, self.rules[lv.rule - 1].weight) for lv in factor.levels if lv.rule is not None)

    # Scores in Python.

    def _measuring(self, task: Task) -> AbstractContextManager[PairMeasurer]:
        return measuring(task, self.measures, self.limits)

    def _effects(self, values: np.ndarray) -> np.ndarray:
        """What each factor adds for each pair, from a row of values for each of `measures`."""
        added = np.zeros((len(self._factors), values.shape[1]))
        for effects, factor, measured in zip(added, self._factors, values, strict=False):
            for level, weight in self._weighted_levels(factor):
                effects += weight * level_counts(level, measured)
        return added

    def _chances(self, values: np.ndarray) -> np.ndarray:
        return expected(self.intercept + self._effects(values).sum(axis=0), "binary")

    def _values(self, task: Task) -> np.ndarray:
        """The measurements of the pairs that are a link task's examples."""
        if task.target.is_list:
            raise RelearnError(f"{self.target} has a score for each item. Use predict.")
        values = np.zeros((len(self.measures), len(task)))
        with self._measuring(task) as measurer:
            asked = Truth.of(measurer, task.keys)
            numbers = measurer.numbers(*asked)
            for pairs in measurer.blocks(np.unique(asked.entities), asked, candidates=False):
                rows = np.flatnonzero(np.isin(asked.entities, pairs.entities))
                found = measurer.numbers(pairs.entities, pairs.items)
                values[:, rows] = pairs.values[:, np.searchsorted(found, numbers[rows])]
        return values

    def _scores(self, task: Task) -> np.ndarray:
        return self._chances(self._values(task))

    def _outcome(self, task: Task, effort: float) -> Outcome:
        return (figures.list_outcome if task.target.is_list else figures.link_outcome)(
            self, task, effort
        )

    def _recommended(self, task: Task, top: int | None, reasons: int, new: bool) -> pa.Table | None:
        is_fold = not task.target.is_list and len(task) < len(task.examples)
        if top is None or is_fold:  # Then the pairs to score are the task's own examples.
            return None
        parts = by_moment(task) if task.target.is_list else [task]
        tables = [t for part in parts for t in self._lists(part, top, reasons, new)]
        if not tables:
            raise RelearnError(f"{self.target} has no examples at that moment. Check --as-of.")
        entity = [(name, "ascending") for name in task.target.arguments[0].columns]
        return pa.concat_tables(tables).sort_by(entity)

    def _lists(self, task: Task, top: int, reasons: int, new: bool) -> Iterator[pa.Table]:
        names = reason_names(reasons, task.target)
        with self._measuring(task) as measurer:
            entities = np.arange(len(measurer.entities))
            if task.target.is_list:
                entities = np.sort(measurer.entities_of(task.keys))
            for block in measurer.blocks(entities, least=top, new=new):
                pairs = block.take(block.popular_first(~(block.is_linked & new)))
                chances = self._chances(pairs.values)
                rows = best_rows(pairs.entities, chances, top)
                best = pairs.take(rows)
                table = self._keys_of(task, measurer, best)
                table = table.append_column("probability", pa.array(chances[rows]))
                yield with_reason_columns(table, names, self._words(best.values, reasons))

    @staticmethod
    def _keys_of(task: Task, measurer: PairMeasurer, pairs: MeasuredPairs) -> pa.Table:
        columns = measurer.entities.take(pairs.entities).columns
        if task.moments is not None:
            columns.append(pa.repeat(task.moments[0], len(pairs.items)))
        columns += measurer.items.take(pairs.items).columns
        return pa.table(columns, names=list(task.target.scored_columns))

    # Reasons.

    def _words(self, values: np.ndarray, count: int) -> np.ndarray:
        words = np.full(values.shape, None, dtype=object)
        for row, factor, measured in (
            zip(words, self._factors, values, strict=True) if count else ()
        ):
            for level in factor.levels:
                row[is_within(level, measured)] = opening_words(factor) + level.label
        return best_reasons(self._effects(values).T, words.T, count)

    def _reason_words(self, task: Task, count: int) -> np.ndarray:
        return self._words(self._values(task), count)

    def _reasons(self, task: Task) -> list[Reason]:
        return list(pair_explanation(self, task, [*task.keys.to_pylist()[0].values()]).rules)

    def _explanation(
        self, data: TaskSource | AnyTask, key: Sequence[Any], as_of: Any
    ) -> Explanation:
        key = list(key[0] if len(key) == 1 and isinstance(key[0], tuple | list) else key)
        target = self.frame.target
        if target.is_list and len(key) == len(target.scored_columns):
            as_of = key.pop(-2)
        if as_of is not None and target.is_list and isinstance(data, Task):
            moments = {str(part.keys["as_of"][0]): part for part in by_moment(data)}
            data, as_of = (moments[str(as_of)], None) if str(as_of) in moments else (data, as_of)
        return pair_explanation(self, task_to_score(self, data, as_of).parts[0], key)

    # SQL.

    def _effect_sql(self, factor: Factor, value: Node) -> Node:
        levels = list(self._weighted_levels(factor))
        bands = [(within_sql(lv, value), sql.value(w)) for lv, w in levels if lv.slope is None]
        effect = sql.case(bands, sql.value(0)) if bands else sql.value(0)
        for level, weight in levels:
            if level.slope is not None:
                piece = exp.Mul(this=along_sql(value, *level.slope), expression=sql.value(weight))
                effect = exp.Add(this=effect, expression=piece)
        return sql.cast(effect, "DOUBLE")

    def _ranking_query(self, top: int | None, reasons: int, new: bool) -> exp.Query | None:
        target = self.frame.target
        top = top or (USUAL_TOP if target.is_list else None)
        query = RecommenderQuery(self.frame, self.measures, self.limits, top, new=new)
        total: Node = sql.cast(sql.value(self.intercept), "DOUBLE")
        carried, told = {}, []
        for factor, measure in zip(self._factors, self.measures, strict=True):
            value = query.value(measure)
            total = exp.Add(this=total, expression=self._effect_sql(factor, value))
            labels = [
                (within_sql(level, value), sql.value(opening_words(factor) + level.label))
                for level in factor.levels
            ]
            carried[value.name] = value
            told.append((self._effect_sql(factor, value), sql.case(labels)))
        if not (names := reason_names(reasons, target)):
            return query.scored(total, {})
        scored = query.scored(total, carried)
        return with_reasons_sql(scored, target.scored_columns, ["probability"], told, names)

    def _scoring_query(self) -> exp.Query:
        query = self._ranking_query(None, 0, False)
        assert query is not None
        return query

    def _covering_query(self, rule: Rule) -> exp.Query:
        """For a `list` target, of the candidates only."""
        position = self.rules.index(rule) + 1
        measure, level = next(
            (measure, level)
            for factor, measure in zip(self._factors, self.measures, strict=True)
            for level in factor.levels
            if level.rule == position
        )
        top = USUAL_TOP if self.frame.target.is_list else None
        query = RecommenderQuery(self.frame, [measure], self.limits, top)
        value = query.value(measure)
        if level.slope is None:
            return query.covered(within_sql(level, value))
        return query.covered(along_sql(value, *level.slope) > 0)

    # The file.

    def _effect_text(self, rule: Rule) -> str:
        position = self.rules.index(rule) + 1
        is_sloped = any(lv.slope and lv.rule == position for f in self._factors for lv in f.levels)
        return effect_text(rule.weight, "binary") + " for each unit" * is_sloped

    def _details(self) -> dict[str, Any]:
        return {"intercept": self.intercept}

    def _parameters(self) -> dict[str, Any]:
        parts = {"factors": self._factors, "measures": self.measures, "limits": self.limits}
        return to_record(parts | {"intercept": self.intercept, "summary": self.summary})

    @classmethod
    def _restore(cls, frame: Frame, rules: tuple[Rule, ...], parameters: Mapping[str, Any]) -> Self:
        hints = {
            "intercept": float,
            "factors": tuple[Factor, ...],
            "measures": tuple[PairMeasure, ...],
            "limits": PathLimits,
            "summary": Summary,
        }
        parts = {name: from_record(hint, parameters[name], name) for name, hint in hints.items()}
        return cls(frame, rules, **parts)

    def _check(self) -> None:
        listed = sorted(lv.rule for f in self._factors for lv in f.levels if lv.rule is not None)
        if listed != list(range(1, len(self.rules) + 1)):
            raise RelearnError("its factors do not match its rules")
        if not len(set(self.measures)) == len(self.measures) == len(self._factors):
            raise RelearnError("its factors do not match its measures")
        target = self.frame.target
        if not target.is_list and (len(target.arguments) != 2 or target.source is None):
            raise RelearnError("its target is neither a link table nor a list")
        for measure in self.measures:
            measure.check(self.frame.vocabulary, has_time=target.is_list)
