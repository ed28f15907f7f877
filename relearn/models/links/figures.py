"""A recommender's scores beside the truth, with each entity's list ranked against all items."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from relearn.engine.links.measurer import PairMeasurer
from relearn.metrics import Outcome
from relearn.metrics.ranking import RankedLists
from relearn.models.links.labelled import (
    Truth,
    by_moment,
    labelled_blocks,
    link_rows,
    with_true_items,
)
from relearn.models.ranked_links import is_known_link
from relearn.runtime import warn
from relearn.task.targets.link import sampled_evenly
from relearn.task.task import Task

if TYPE_CHECKING:
    from relearn.models.links.recommender import RecommenderModel

_MOST_LISTS = 8_000
"""So many lists give a precision to within about 0.003."""
_ROWS_TO_READ, _FEWEST_MOMENTS = 5_000_000, 3
"""Each moment reads the whole past again. Beyond so many rows in all, moments are sampled."""


def list_outcome(model: RecommenderModel, task: Task, effort: float) -> Outcome:
    """For a `list` target. Its pairs are each example with every item seen before its moment."""
    every = by_moment(task)
    parts = [
        every[n] for n in sampled_evenly(len(every), math.ceil(effort * _affordable_moments(task)))
    ]
    share = min(effort * _MOST_LISTS / sum(map(len, parts)), 1.0)
    outcomes, lists = [], 0
    for part, items in with_true_items(parts):
        with model._measuring(part) as measurer:
            entities = np.sort(measurer.entities_of(part.keys))
            entities = entities[sampled_evenly(len(entities), math.ceil(share * len(entities)))]
            lists += len(entities)
            for block in labelled_blocks(measurer, entities, Truth.of(measurer, items), task.top):
                scores = model._chances(block.pairs.values)
                outcomes.append(block.outcome(scores, block.pairs.sources > 0, task.top))
    if lists < len(task):
        warn(
            f"The figures for {len(task):,} examples come from a sample of {lists:,}, at "
            f"{len(parts)} of their {len(every)} moments."
        )
    outcome = Outcome.joined(outcomes or [_nothing(task.top)])
    return outcome._replace(weights=outcome.weights * len(task) / lists)


def _affordable_moments(task: Task) -> int:
    return max(_ROWS_TO_READ // max(link_rows(task), 1), _FEWEST_MOMENTS)


def _nothing(k: int) -> Outcome:
    none = np.zeros(0)
    return Outcome("binary", none, none, none, RankedLists(k, np.zeros((0, 4)), 0))


def link_outcome(model: RecommenderModel, task: Task, effort: float) -> Outcome:
    """For a link table: the task's own pairs, and lists without the links that it does not ask."""
    with model._measuring(task) as measurer:
        owners = measurer.entities_of(task.keys)
        everyone = np.unique(owners)
        entities = everyone[sampled_evenly(len(everyone), round(effort * _MOST_LISTS))]
        if len(entities) < len(everyone):
            warn(f"The figures come from a sample of {len(entities):,} of the entities.")
        asked = task.subset(np.isin(owners, entities))
        outcome = Outcome.joined(list(_link_blocks(model, measurer, asked, entities)))
    # A sample of the entities stands for as many pairs of each class as the task has.
    sizes, found = (
        np.bincount(each.labels.astype(int), each.weights, 2) for each in (task, outcome)
    )
    scales = sizes / np.where(found > 0, found, 1)
    return outcome._replace(weights=outcome.weights * scales[outcome.labels.astype(int)])


def _link_blocks(
    model: RecommenderModel, measurer: PairMeasurer, task: Task, entities: np.ndarray
) -> Iterator[Outcome]:
    asked = Truth.of(measurer, task.keys)
    true = Truth.of(measurer, task.keys.filter(pa.array(task.labels == 1)))
    asked_numbers, true_numbers = (measurer.numbers(*each) for each in (asked, true))
    is_held_out = not is_known_link(task).any()
    for pairs in measurer.blocks(entities, asked, least=task.top, new=is_held_out):
        numbers, scores = (
            measurer.numbers(pairs.entities, pairs.items),
            model._chances(pairs.values),
        )
        is_true = np.isin(numbers, true_numbers)
        listed = pairs.popular_first((pairs.sources > 0) & (is_true | ~pairs.is_linked))
        ranked = pairs.entities[listed], scores[listed], is_true[listed]
        lists = RankedLists.of(*ranked, task.top, true_counts=np.bincount(pairs.entities[is_true]))
        rows = np.flatnonzero(np.isin(asked.entities, pairs.entities))
        found = scores[np.searchsorted(numbers, asked_numbers[rows])]
        yield Outcome("binary", task.labels[rows], found, task.weights[rows], lists)
