"""Candidates beside the truth: what a recommender is trained on, and measured by."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.engine.links.graph import PathLimits
from relearn.engine.links.measurer import MeasuredPairs, PairMeasurer, measuring
from relearn.engine.links.pairs import PairMeasure
from relearn.metrics import Outcome
from relearn.metrics.ranking import RankedLists
from relearn.models.ranked_links import is_known_link
from relearn.runtime import warn
from relearn.task.forecasts.examples import listed_items
from relearn.task.question.forecast import MOMENT_COLUMN
from relearn.task.targets.link import sampled_evenly
from relearn.task.task import Task

_DRAWN_ITEMS = 20
"""So many random items stand for all that are not among an entity's candidates."""
_MOST_LISTS = 8_000
"""So many lists give a precision to within about 0.003."""
_ROWS_TO_READ, _FEWEST_MOMENTS = 5_000_000, 3
"""Each moment reads the whole past again. Beyond so many rows in all, moments are sampled."""


class Truth(NamedTuple):
    """True links, as positions in a `PairMeasurer`. An item that it has never seen is -1."""

    entities: np.ndarray
    items: np.ndarray

    @classmethod
    def of(cls, measurer: PairMeasurer, keys: pa.Table) -> Truth:
        entities = measurer.entities_of(keys)
        return cls(entities[entities >= 0], measurer.items_of(keys)[entities >= 0])


class LabelledPairs(NamedTuple):
    """Some entities' candidates and true links, and a weighted sample of their other pairs."""

    pairs: MeasuredPairs
    labels: np.ndarray
    weights: np.ndarray
    unseen: np.ndarray
    """The entity of each true link to an item without a past, which no list can hold."""

    def outcome(self, scores: np.ndarray, is_candidate: np.ndarray, k: int) -> Outcome:
        """Only the candidates are ranked, as in `predict`.

        Nothing is known of an unseen item, so among all pairs it gets the middle score.
        """
        owners, lost = self.pairs.entities, len(self.unseen)
        true = np.concatenate([owners[self.labels == 1], self.unseen])
        rows = self.pairs.popular_first(is_candidate)
        ranked = owners[rows], scores[rows], self.labels[rows]
        lists = RankedLists.of(*ranked, k, true_counts=np.bincount(true))
        order = np.argsort(scores)
        sums = np.cumsum(self.weights[order])
        middle = np.full(lost, scores[order][np.searchsorted(sums, sums[-1] / 2)] if lost else 0.0)
        labels, weights = (np.append(each, np.ones(lost)) for each in (self.labels, self.weights))
        return Outcome("binary", labels, np.append(scores, middle), weights, lists)


def labelled_blocks(
    measurer: PairMeasurer, entities: np.ndarray, truth: Truth, least: int = 0, seed: int = 0
) -> Iterator[LabelledPairs]:
    """The pairs of these ascending entities. In a link table, known links are left out."""
    count, is_seen = len(measurer.items), truth.items >= 0
    if not count:
        return
    drawn = np.random.default_rng(seed).integers(count, size=len(entities) * _DRAWN_ITEMS)
    further = (
        np.concatenate([truth.entities[is_seen], np.repeat(entities, _DRAWN_ITEMS)]),
        np.concatenate([truth.items[is_seen], drawn]),
    )
    true = measurer.numbers(truth.entities[is_seen], truth.items[is_seen])
    is_static = measurer.graph.forecast is None
    for pairs in measurer.blocks(entities, further, least=least, new=is_static):
        labels = np.isin(measurer.numbers(pairs.entities, pairs.items), true)
        is_drawn = (pairs.sources == 0) & ~labels
        unlisted = count - np.bincount(pairs.entities, ~is_drawn)
        stands_for = unlisted / np.maximum(np.bincount(pairs.entities, is_drawn), 1)
        weights = np.where(is_drawn, stands_for[pairs.entities], 1.0)
        kept = np.flatnonzero(~(pairs.is_linked & is_static))
        unseen = truth.entities[~is_seen & np.isin(truth.entities, pairs.entities)]
        yield LabelledPairs(pairs.take(kept), labels[kept].astype(float), weights[kept], unseen)


def by_moment(task: Task) -> list[Task]:
    """The examples of a `list` target at each of their moments, earliest first."""
    assert task.moments is not None
    moments = task.moments.unique().sort()
    return [task.subset(np.asarray(pc.equal(task.moments, moment))) for moment in moments]


def with_true_items(parts: list[Task]) -> Iterator[tuple[Task, pa.Table]]:
    """Tasks from `by_moment`, each with the keys of the entities and items of its window."""
    if parts:
        rows = np.concatenate([part.rows for part in parts])
        ones = np.ones(len(rows))
        items = listed_items(replace(parts[0], rows=rows, labels=ones, weights=ones))
        for part in parts:
            assert part.moments is not None
            yield part, items.filter(pc.equal(items[MOMENT_COLUMN], part.moments[0]))


def link_rows(task: Task) -> int:
    """The size of the table that holds the links, which each moment or fold must read again."""
    forecast, source = task.target.forecast, task.target.source
    name = forecast.outcomes[0].table if forecast else source and source.table
    return next((table.rows for table in task.catalog.tables if table.name == name), 0)


class PairScorer(Protocol):
    """A recommender, as its figures need it."""

    measures: tuple[PairMeasure, ...]
    limits: PathLimits

    def _chances(self, values: np.ndarray) -> np.ndarray: ...


def list_outcome(model: PairScorer, task: Task, effort: float) -> Outcome:
    """For a `list` target. Its pairs are each example with every item seen before its moment."""
    every = by_moment(task)
    parts = [
        every[n] for n in sampled_evenly(len(every), math.ceil(effort * _affordable_moments(task)))
    ]
    share = min(effort * _MOST_LISTS / sum(map(len, parts)), 1.0)
    outcomes, lists = [], 0
    for part, items in with_true_items(parts):
        with measuring(part, model.measures, model.limits) as measurer:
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


def link_outcome(model: PairScorer, task: Task, effort: float) -> Outcome:
    """For a link table: the task's own pairs, and lists without the links that it does not ask."""
    with measuring(task, model.measures, model.limits) as measurer:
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
    model: PairScorer, measurer: PairMeasurer, task: Task, entities: np.ndarray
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
