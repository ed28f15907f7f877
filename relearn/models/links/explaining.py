"""Why a recommender gives one pair its score."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from relearn.engine.links.measurer import MeasuredPairs, PairMeasurer, measuring
from relearn.engine.links.measures import PairMeasure
from relearn.errors import RelearnError
from relearn.models.explanation import Explanation, rows_with_key
from relearn.models.links.labelled import by_moment
from relearn.models.links.wording import HISTORY, PairWords
from relearn.models.rules import Reason
from relearn.models.scorecard import level_counts
from relearn.task.task import Task

if TYPE_CHECKING:
    from relearn.models.links.recommender import RecommenderModel

_PLAIN_HISTORY = (PairMeasure("times"), PairMeasure("since_last"))


def pair_explanation(model: RecommenderModel, task: Task, key: Sequence[Any]) -> Explanation:
    """`key` is the entity's and then the item's. With the entity's alone, its best item is told."""
    if task.moments is not None and len(task):
        task = by_moment(task)[-1]
    if not len(task):
        raise RelearnError(f"{model.target} has no examples at that moment. Check --as-of.")
    words = PairWords(task)
    history = _PLAIN_HISTORY if task.target.is_list else ()
    measures = list(dict.fromkeys([*model.measures, *history]))
    with measuring(task, measures, model.limits) as measurer:
        pair = _pair(model, task, measurer, key, words)
        entity, item = int(pair.entities[0]), int(pair.items[0])
        values = dict(zip(measures, pair.values[:, 0].tolist(), strict=True))
        evidence = [
            [words.history(*(values[plain] for plain in history))]
            if measure.kind in HISTORY
            else words.evidence(measure, measurer, entity, item)
            for measure in model.measures
        ]
        found = model._keys_of(task, measurer, pair).to_pylist()[0]
    reasons: list[Reason] = []
    factors: list[dict[str, Any]] = []
    for factor, measure, lines in zip(model.factors, model.measures, evidence, strict=True):
        told = [f"{factor.description}: {words.amount(measure, values[measure])}", *lines]
        fired = []
        for level in factor.levels:
            count = float(level_counts(level, np.array([values[measure]]))[0])
            if level.rule is not None and count:
                rule = model.rules[level.rule - 1]
                added = count * rule.weight
                fired.append(Reason(rule.rule, rule.description, rule.weight, count, added, told))
        reasons += fired
        added = sum(reason.contribution for reason in fired)
        factors.append({"description": told[0], "contribution": added, "evidence": lines})
    return Explanation(
        tuple(found.values()),
        float(model._chances(pair.values)[0]),
        tuple(sorted(reasons, key=lambda reason: -abs(reason.contribution))),
        details=model._details() | {"factors": sorted(factors, key=lambda f: -f["contribution"])},
    )


def _pair(
    model: RecommenderModel,
    task: Task,
    measurer: PairMeasurer,
    key: Sequence[Any],
    words: PairWords,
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
    return pairs.take(np.argmax(model._chances(pairs.values), keepdims=True))


def _position(keys: pa.Table, key: Sequence[Any], noun: str) -> np.ndarray:
    found = np.flatnonzero(rows_with_key(keys, keys.column_names, key))
    if not len(found):
        raise RelearnError(
            f"No {noun} {' '.join(map(str, key))} is known. Check the key, and for a forecast that "
            "it has appeared by then."
        )
    return found[:1]
