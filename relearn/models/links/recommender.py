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
from relearn.engine.links.graph import PathLimits
from relearn.engine.links.measurer import MeasuredPairs, PairMeasurer, measuring
from relearn.engine.links.measures import PairSinceLast, PairTimes, measure_record, recorded_measure
from relearn.engine.links.pairs import PairMeasure
from relearn.errors import RelearnError
from relearn.metrics import Outcome
from relearn.metrics.ranking import USUAL_TOP
from relearn.models.explanation import Explanation, rows_with_key
from relearn.models.factors import Factor, Summary
from relearn.models.frame import Frame
from relearn.models.link_functions import expected
from relearn.models.links.labelled import Truth, by_moment, link_outcome, list_outcome
from relearn.models.links.query import RecommenderQuery
from relearn.models.links.wording import PairWords
from relearn.models.ranked_links import with_shelf
from relearn.models.reasons import (
    best_reasons,
    opening_words,
    reason_names,
    with_reason_columns,
    with_reasons_sql,
)
from relearn.models.rules import Reason, Rule
from relearn.models.scorecard import Scorecard, along_sql, level_counts, within_sql
from relearn.models.scorer import TaskSource
from relearn.models.scoring import best_rows, task_to_score
from relearn.task.task import AnyTask, Task

_PLAIN_HISTORY = (PairTimes(), PairSinceLast())
"""What an explanation tells of a pair's past, whichever measures of it the model has."""


class RecommenderModel(Scorecard):
    """Log-odds that are an intercept plus each factor's effect. `measures` has one for each factor.

    Each entity's list is ranked among its candidates. Any pair can be scored and explained.
    """

    kind = "recommender"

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

    # Scores in Python.

    def _measuring(self, task: Task) -> AbstractContextManager[PairMeasurer]:
        return measuring(task, self.measures, self.limits)

    def _effects(self, values: np.ndarray) -> np.ndarray:
        """What each factor adds for each pair, from a row of values for each of `measures`."""
        effects = [self._effect_of(*each) for each in zip(self._factors, values, strict=False)]
        return np.reshape(effects, (len(effects), values.shape[1]))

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
        return (list_outcome if task.target.is_list else link_outcome)(self, task, effort)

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
        if count:
            for row, factor, measured in zip(words, self._factors, values, strict=True):
                row[:] = opening_words(factor) + self._labels_of(factor, measured)
        return best_reasons(self._effects(values).T, words.T, count)

    def _reason_words(self, task: Task, count: int) -> np.ndarray:
        return self._words(self._values(task), count)

    def _reasons(self, task: Task) -> list[Reason]:
        return list(self._explained(task, [*task.keys.to_pylist()[0].values()]).rules)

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
        return self._explained(with_shelf(self, task_to_score(self, data, as_of).parts[0]), key)

    def _explained(self, task: Task, key: Sequence[Any]) -> Explanation:
        """`key` is the entity's and then the item's. Without the item's, its best is told."""
        if task.moments is not None and len(task):
            task = by_moment(task)[-1]
        if not len(task):
            raise RelearnError(f"{self.target} has no examples at that moment. Check --as-of.")
        words = PairWords(task)
        history = _PLAIN_HISTORY if task.target.is_list else ()
        measures = list(dict.fromkeys([*self.measures, *history]))
        with measuring(task, measures, self.limits) as measurer:
            pair = self._pair(task, measurer, key, words)
            entity, item = int(pair.entities[0]), int(pair.items[0])
            values = dict(zip(measures, pair.values[:, 0].tolist(), strict=True))
            evidence = [
                [words.history(*(values[plain] for plain in history))]
                if measure.about == "past"
                else words.evidence(measure, measurer.behind(measure, entity, item))
                for measure in self.measures
            ]
            found = self._keys_of(task, measurer, pair).to_pylist()[0]
        reasons: list[Reason] = []
        factors: list[dict[str, Any]] = []
        for factor, measure, lines in zip(self.factors, self.measures, evidence, strict=True):
            told = [f"{factor.description}: {words.amount(measure, values[measure])}", *lines]
            fired = []
            for level, rule in self._ruled_levels(factor):
                if count := float(level_counts(level, np.array([values[measure]]))[0]):
                    added = count * rule.weight
                    fired.append(
                        Reason(rule.rule, rule.description, rule.weight, count, added, told)
                    )
            reasons += fired
            added = sum(reason.contribution for reason in fired)
            factors.append({"description": told[0], "contribution": added, "evidence": lines})
        return Explanation(
            tuple(found.values()),
            float(self._chances(pair.values)[0]),
            tuple(sorted(reasons, key=lambda reason: -abs(reason.contribution))),
            details=self._details()
            | {"factors": sorted(factors, key=lambda f: -f["contribution"])},
        )

    def _pair(
        self, task: Task, measurer: PairMeasurer, key: Sequence[Any], words: PairWords
    ) -> MeasuredPairs:
        width = measurer.entities.num_columns
        if len(key) not in (width, width + measurer.items.num_columns):
            raise RelearnError(
                f"Give the key of {words.entity} and then of {words.item}: one value for each of "
                f"{', '.join(task.target.scored_columns)}."
            )
        entity = _position(measurer.entities, key[:width], words.entity)
        if task.target.is_list and entity[0] not in measurer.entities_of(task.keys):
            raise RelearnError(
                f"That {words.entity} is no example at that moment. Check the model's --where."
            )
        if len(key) > width:
            item = _position(measurer.items, key[width:], words.item)
            return next(measurer.blocks(entity, (entity, item), candidates=False))
        pairs = next(measurer.blocks(entity))
        pairs = pairs.take(pairs.popular_first(~pairs.is_linked | task.target.is_list))
        if not len(pairs.items):
            raise RelearnError(f"There is no {words.item} to suggest. Give the key of one.")
        return pairs.take(np.argmax(self._chances(pairs.values), keepdims=True))

    # SQL.

    def _ranking_query(
        self, top: int | None, reasons: int, new: bool, shelf: exp.Select | None = None
    ) -> exp.Query | None:
        target = self.frame.target
        top = top or (USUAL_TOP if target.is_list else None)
        query = RecommenderQuery(self.frame, self.measures, self.limits, top, new=new, shelf=shelf)
        total: Node = sql.cast(sql.value(self.intercept), "DOUBLE")
        carried, told = {}, []
        for factor, measure in zip(self._factors, self.measures, strict=True):
            value = query.value(measure)
            total = exp.Add(this=total, expression=self._effect_sql(factor, value))
            words = sql.joined(sql.value(opening_words(factor)), self._label_sql(factor, value))
            carried[value.name] = value
            told.append((self._effect_sql(factor, value), words))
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
        factor, level = self._levels[self.rules.index(rule)]
        measure = self.measures[self._factors.index(factor)]
        top = USUAL_TOP if self.frame.target.is_list else None
        query = RecommenderQuery(self.frame, [measure], self.limits, top)
        value = query.value(measure)
        if level.slope is None:
            return query.covered(within_sql(level, value))
        return query.covered(along_sql(value, level) > 0)

    # The file.

    def _details(self) -> dict[str, Any]:
        return {"intercept": self.intercept}

    def _parameters(self) -> dict[str, Any]:
        return {
            "factors": to_record(self._factors),
            "measures": [measure_record(measure) for measure in self.measures],
            "limits": to_record(self.limits),
            "intercept": self.intercept,
            "summary": to_record(self.summary),
        }

    @classmethod
    def _restore(cls, frame: Frame, rules: tuple[Rule, ...], parameters: Mapping[str, Any]) -> Self:
        factors, summary = cls._recorded(parameters)
        intercept = from_record(float, parameters["intercept"], "intercept")
        limits = from_record(PathLimits, parameters["limits"], "limits")
        measures = map(recorded_measure, parameters["measures"])
        return cls(frame, rules, intercept, factors, measures, limits, summary)

    def _check(self) -> None:
        super()._check()
        if not len(set(self.measures)) == len(self.measures) == len(self._factors):
            raise RelearnError("its factors do not match its measures")
        target = self.frame.target
        if not target.is_list and (len(target.arguments) != 2 or target.source is None):
            raise RelearnError("its target is neither a link table nor a list")
        for measure in self.measures:
            measure.check(self.frame.vocabulary, has_time=target.is_list)


def _position(keys: pa.Table, key: Sequence[Any], noun: str) -> np.ndarray:
    found = np.flatnonzero(rows_with_key(keys, keys.column_names, key))
    if not len(found):
        raise RelearnError(
            f"No {noun} {' '.join(map(str, key))} is known. Check the key, and for a forecast that "
            "it has appeared by then."
        )
    return found[:1]
