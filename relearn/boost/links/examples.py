"""The pairs to learn from: candidates, labelled by links that their measurements never saw.

For a `list` target those are the links after each moment. In a link table a fifth of the links are
hidden at a time, and the rest are the evidence.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from relearn.boost.links.proposals import choose_limits, first_limits
from relearn.engine.links.graph import PathLimits
from relearn.engine.links.measurer import MeasuredPairs, PairMeasurer, measuring
from relearn.engine.links.pairs import PairMeasure
from relearn.models.links.labelled import (
    LabelledPairs,
    Truth,
    by_moment,
    labelled_blocks,
    link_rows,
    with_true_items,
)
from relearn.runtime import progress, should_stop
from relearn.task.question.spans import as_moment
from relearn.task.targets.link import Pairs, hides_both_directions
from relearn.task.task import Task

FOLDS = 5
"""With a fifth of the links hidden, the rest still look much as all of them will."""
_ENOUGH_LINKS = 15_000
"""So many true links settle the few dozen weights of a scorecard."""
_FEWEST_LISTS, _MOST_LISTS = 2_000, 4_000
"""Lists differ far more than the links within one. The upper end keeps memory under 300 MB."""
_ROWS_TO_READ, _MOMENTS = 5_000_000, (3, 24)
"""Each moment reads the whole past again, so a large table affords only its latest few."""


class _Round(NamedTuple):
    """A task that gives the evidence, and the keys of the links to predict from it."""

    task: Task
    true: pa.Table
    is_held_out: bool = False


@dataclass(frozen=True, eq=False)
class TrainingPairs:
    """The rounds together. `labelled.pairs.entities` numbers the lists: an entity in one round."""

    measures: list[PairMeasure]
    limits: PathLimits
    labelled: LabelledPairs
    stands_for: np.ndarray
    """For each list, how many of the task's it represents."""
    is_held_out: np.ndarray
    """For each list, whether it is kept from the search."""
    held_out_by: str

    @property
    def weights(self) -> np.ndarray:
        """For each pair, how many of the task's it represents."""
        return np.asarray(self.labelled.weights * self.stands_for[self.labelled.pairs.entities])


def link_folds(task: Task, rng: np.random.Generator) -> np.ndarray:
    """A fold for each example of a link task. The two directions of one fact share theirs."""
    if not hides_both_directions(task):
        return rng.permutation(len(task)) % FOLDS
    ends = Pairs.of(task).ends(task.keys)
    _, numbers = np.unique(np.sort(ends, axis=0), axis=1, return_inverse=True)
    return np.asarray(rng.permutation(numbers.max() + 1)[numbers.ravel()] % FOLDS)


def _link_rounds(task: Task, folds: np.ndarray) -> list[_Round]:
    count = min(math.ceil(FOLDS * _ENOUGH_LINKS / task.labels.sum()), FOLDS)
    return [
        _Round(
            replace(task, known=task.subset(folds != fold)),
            task.keys.filter(pa.array((folds == fold) & (task.labels == 1))),
        )
        for fold in range(count)
    ]


def _list_rounds(task: Task) -> list[_Round]:
    """The latest moments, latest first. The last is held out if others' labels are known by it."""
    assert task.horizon is not None
    parts = [part for part in by_moment(task)[::-1] if part.labels.any()]
    count = int(np.clip(_ROWS_TO_READ // max(link_rows(task), 1), *_MOMENTS))
    chosen: list[Task] = []
    last = None
    for part in parts:  # Windows that overlap would repeat each other's links.
        moment = as_moment(part.keys["as_of"][0].as_py())
        if len(chosen) < count and (last is None or task.horizon.after(moment) <= last):
            chosen.append(part)
            last = moment
    rounds = [_Round(part, items) for part, items in with_true_items(chosen)]
    held = math.ceil(len(rounds) / 4) if len(rounds) > 2 else 0
    return [each._replace(is_held_out=number < held) for number, each in enumerate(rounds)]


def training_pairs(
    task: Task, measures: list[PairMeasure], rng: np.random.Generator
) -> TrainingPairs | None:
    """None if no true link has a candidate to be compared with."""
    rounds = (
        _list_rounds(task) if task.target.is_list else _link_rounds(task, link_folds(task, rng))
    )
    limits: PathLimits | None = None
    gathered = _Gathered(rng)
    for done, each in enumerate(rounds):
        if done and should_stop():
            break
        progress("Measuring the candidates", done, len(rounds))
        with measuring(each.task, measures, limits or first_limits(task)) as measurer:
            limits = limits or choose_limits(measurer)
            gathered.add(measurer, each, len(rounds))
    if limits is None or not any(block.labels.any() for block in gathered.blocks):
        return None
    return gathered.together(task, measures, limits)


class _Gathered:
    """The blocks of the rounds so far, with their entities renumbered as lists."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self.blocks: list[LabelledPairs] = []
        self._stands_for: list[np.ndarray] = []
        self._is_late: list[np.ndarray] = []
        self._entities: list[np.ndarray] = []

    def _drawn(self, everyone: np.ndarray, truth: Truth, rounds: int) -> Iterator[np.ndarray]:
        """Entities with true links, and a few without, each above the number that it stands for."""
        is_active = np.isin(everyone, truth.entities)
        per_list = max(len(truth.entities), 1) / max(is_active.sum(), 1)
        wanted = math.ceil(np.clip(_ENOUGH_LINKS / per_list, _FEWEST_LISTS, _MOST_LISTS) / rounds)
        for group, most in ((everyone[is_active], wanted), (everyone[~is_active], wanted // 4 + 1)):
            some = self._rng.permutation(group)[:most]
            yield np.array([some, np.full(len(some), len(group) / max(len(some), 1))])

    def add(self, measurer: PairMeasurer, each: _Round, rounds: int) -> None:
        truth = Truth.of(measurer, each.true)
        everyone = np.unique(measurer.entities_of(each.task.keys))
        drawn = np.hstack(list(self._drawn(everyone, truth, rounds)))
        entities, stands_for = drawn[:, np.argsort(drawn[0])]
        entities, first = entities.astype(np.int64), sum(map(len, self._entities))
        for block in labelled_blocks(measurer, entities, truth, seed=first):
            lists, unseen = (
                first + np.searchsorted(entities, e) for e in (block.pairs.entities, block.unseen)
            )
            pairs = block.pairs._replace(entities=lists, values=block.pairs.values.astype("f4"))
            self.blocks.append(block._replace(pairs=pairs, unseen=unseen))
        self._entities.append(entities)
        self._stands_for.append(stands_for)
        self._is_late.append(np.full(len(entities), each.is_held_out))

    def together(
        self, task: Task, measures: list[PairMeasure], limits: PathLimits
    ) -> TrainingPairs:
        pairs, *others = zip(*self.blocks, strict=True)
        joined = MeasuredPairs(
            *(np.concatenate(part, axis=-1) for part in zip(*pairs, strict=True))
        )
        labelled = LabelledPairs(joined, *map(np.concatenate, others))
        stands_for, is_held_out = map(np.concatenate, (self._stands_for, self._is_late))
        how = "the latest training moments"
        if is_held_out.all() or not is_held_out.any():
            entities = np.concatenate(self._entities)
            is_held_out = self._rng.permutation(entities.max() + 1)[entities] % 4 == 0
            how = "other entities" if task.target.is_list else "hidden links of other entities"
        if not task.target.is_list:
            # Only some links are hidden, but every absent pair is there. Restore the task's odds.
            weights, is_true = labelled.weights * stands_for[joined.entities], labelled.labels == 1
            odds = task.labels.sum() / max(task.weights @ (1 - task.labels), 1)
            labelled.weights[~is_true] *= (
                weights[is_true].sum() / odds / max(weights[~is_true].sum(), 1)
            )
        return TrainingPairs(measures, limits, labelled, stands_for, is_held_out, how)
