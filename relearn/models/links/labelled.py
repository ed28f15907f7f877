"""Candidates beside the truth: what a recommender is trained on, and measured by."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.engine.links.measurer import MeasuredPairs, PairMeasurer
from relearn.metrics import Outcome
from relearn.metrics.ranking import RankedLists
from relearn.task.forecasts.examples import listed_items
from relearn.task.question.forecast import MOMENT_COLUMN
from relearn.task.task import Task

_DRAWN_ITEMS = 20
"""So many random items stand for all that are not among an entity's candidates."""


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
