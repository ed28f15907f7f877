"""The examples that a search looks at, and what it must know of how they depend on each other."""

from __future__ import annotations

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.boost.factors.losses import Outcome
from relearn.catalog.rows import is_stored
from relearn.engine.example_tables import group_numbers
from relearn.task.from_tables import example_rows
from relearn.task.targets.column import columns_of
from relearn.task.task import Task
from relearn.task.twins import twin_groups

SEARCH_SIZE = 12_000
"""So many examples tell apart any two factors whose difference would matter."""
FIT_SIZE = 60_000
"""So many fix the weights of a scorecard to about the two digits that are shown."""
_SURE = 0.02
"""A rough model that errs by less than this on an example has little to learn from it."""
_MOST_THINNING, _FEWEST_KEPT = 10, 1500
"""One plain example may stand for so many, and at least about so many stay."""
_MOST_DAYS = 300
"""Examples close in time share their luck. Finer moments are pooled into so many stretches."""
_SPELLS = 30
"""Luck also lasts for a while, as bad weather does. Many moments are pooled into so many too."""

_groups: WeakKeyDictionary[Task, np.ndarray] = WeakKeyDictionary()


def drawn(
    task: Task, size: int, rng: np.random.Generator, entity_share: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The positions of about `size` examples, and how many of the task's each stands for.

    The classes are as even as they allow. With `entity_share` under 1, the examples come from that
    share of the entities, but for those of a class too rare to spare any.
    """
    if len(task) <= 1.3 * size and entity_share > 0.75:
        return np.arange(len(task)), np.ones(len(task))
    strata = strata_of(task)
    sizes, entities = np.bincount(strata), task.entity_numbers
    is_late = (rng.random(entities.max() + 1) >= entity_share)[entities]
    order = np.lexsort((rng.random(len(task)), is_late))
    usable = np.maximum(np.bincount(strata, ~is_late), np.minimum(sizes, size // 20)).astype(int)
    quotas = _quotas(usable, size)
    chosen = [order[strata[order] == k][:quota] for k, quota in enumerate(quotas)]
    positions = np.sort(np.concatenate(chosen))
    return positions, (sizes / np.maximum(quotas, 1))[strata[positions]]


def sample_of(task: Task, positions: np.ndarray, multiples: np.ndarray) -> Task:
    """The examples that `drawn` chose, weighted to stand for all."""
    if len(positions) == len(task):
        # Sharing counts with other folds pays only if these are most of the examples. A search's
        # windows of time are not shared at all.
        most = 3 * len(task) if task.moments is None else len(task)
        return task if len(task.examples) <= most + 1000 else task.detached()
    sample = task.subset(positions).detached()
    sample.weights[:] *= multiples
    return sample


def telling(outcome: Outcome, chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """How many examples each stands for, or 0, once most of the plain cases are left out.

    `chances` come from a rough model. Where one class is rare, it is sure of most of the other,
    and those examples would take nearly all of a search's time and hardly move it. This is the
    local case-control sampling of Fithian and Hastie.
    """
    is_rare = (outcome.labels == 1) == (outcome.labels.mean() < 0.5)
    least = max(1 / _MOST_THINNING, _FEWEST_KEPT / len(outcome))
    kept = np.where(is_rare, 1, (np.abs(outcome.labels - chances) / _SURE).clip(least).clip(max=1))
    return (rng.random(len(kept)) < kept) / kept if kept.mean() < 0.6 else np.ones(len(kept))


def strata_of(task: Task) -> np.ndarray:
    """Each example's class. For a number, all are in one."""
    return np.zeros(len(task), int) if task.target.kind == "numeric" else task.labels.astype(int)


def _quotas(sizes: np.ndarray, total: int) -> np.ndarray:
    """Equal numbers from each class, with what a small class cannot fill left to the others."""
    quotas = np.zeros_like(sizes)
    for done, stratum in enumerate(np.argsort(sizes, kind="stable")):
        quotas[stratum] = min(sizes[stratum], (total - quotas.sum()) // (len(sizes) - done))
    return quotas


def case_control(task: Task) -> np.ndarray:
    """The examples' weights, with a mean of 1 in each class.

    Sampling by class moves only the intercepts of a model in log-odds, and without the weights
    that undo it every gain is a plain likelihood ratio. The last fit restores them.
    """
    strata = strata_of(task)
    means = np.bincount(strata, task.weights) / np.maximum(np.bincount(strata), 1)
    return task.weights / np.maximum(means, 1e-300)[strata]


def worth(task: Task) -> float:
    """The factor that scales a sample's weights to as much evidence as the sample really holds.

    The rarest class decides that. Its few examples may all be here, however many of the others
    were left out.
    """
    strata, multiples = strata_of(task), task.weights
    present = np.bincount(strata, multiples) > 0
    stood_for, drawn = (np.bincount(strata, each)[present] for each in (multiples, None))
    return float((1 / stood_for).sum() / (1 / drawn).sum())


def outcome_of(task: Task, rng: np.random.Generator) -> Outcome:
    """A task's labels for a search: weighted by `case_control`, with their clusters and times."""
    clusters = [
        numbers for numbers in _cluster_candidates(task) if 8 <= numbers.max() < len(task) - 1
    ]
    kind, classes = task.target.kind, len(task.target.classes)
    return Outcome(
        kind,
        task.labels,
        case_control(task),
        classes,
        tuple(clusters),
        time_ranks(task),
        task.repeats_entities,
    )


def _cluster_candidates(task: Task) -> Iterator[np.ndarray]:
    """Examples are alike if they are of one entity, of one time, or links with an end in common."""
    yield _renumbered(groups_of(task))
    if (ranks := time_ranks(task)) is not None:
        yield _renumbered((ranks * _MOST_DAYS).astype(int))
        if len(np.unique(ranks)) >= 2 * _SPELLS:
            yield _renumbered((ranks * _SPELLS).astype(int))
    target = task.target
    for argument in target.arguments if len(target.arguments) > 1 else ():
        names = [*filter(None, [target.world]), *argument.columns]
        yield group_numbers([task.keys[name].combine_chunks() for name in names], len(task))


def groups_of(task: Task) -> np.ndarray:
    """A number that the examples of one entity share, and so do copies of one fact."""
    if task not in _groups:
        twins = None if task.repeats_entities else twin_groups(task)
        _groups[task] = task.entity_numbers if twins is None else twins.groups
    return _groups[task]


def in_content_order(task: Task) -> Task:
    """The examples of a table without a key in the order of their values, and not of the file."""
    if task.catalog.declarations or len(task.target.arguments) != 1 or task.target.forecast:
        return task
    source, (table, _) = example_rows(task)
    if any(each.primary_key for each in task.catalog.tables if each.name == table.name):
        return task
    used = {
        p.arguments[1].columns[0]
        for p in task.evidence
        if p.form == "column" and p.table == table.name
    }
    names = [c.name for c in table.columns if c.name in used and is_stored(c.reading)]
    values = columns_of(source, table, names, task.keys).columns if names else []
    ranks = [pc.rank(column, tiebreaker="dense").to_numpy() for column in values]
    return task.subset(np.lexsort([task.labels, *ranks]))


def time_ranks(task: Task) -> np.ndarray | None:
    """For each example, the share of them that have an earlier moment. None without moments."""
    if task.moments is None or task.moments.null_count == len(task):
        return None
    ranks = pc.rank(task.moments, tiebreaker="min")
    return (ranks.cast(pa.float64()).to_numpy() - 1) / len(task)


def dealt(task: Task, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each example's fold. The folds have like shares of the classes, and share no entity."""
    _, first, entities = np.unique(groups_of(task), return_index=True, return_inverse=True)
    luck = rng.random(len(task))[first]
    means = np.bincount(entities, task.labels) / np.bincount(entities)
    folds = np.empty(len(first), dtype=int)
    folds[np.lexsort((luck, means.round(9)))] = np.arange(len(first)) % count
    return folds[entities]


def _renumbered(numbers: np.ndarray) -> np.ndarray:
    return np.unique(numbers, return_inverse=True)[1]
