"""The examples that a search looks at: a stratified sample that grows only while it must."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from relearn.boost.factors.columns import Columns
from relearn.boost.factors.ensemble import Boosting, Ensemble
from relearn.boost.factors.losses import Objective
from relearn.runtime import running, seconds_left, should_stop, warn
from relearn.task.task import Task

SAMPLE_SIZES = (10_000, 40_000, 160_000)
_TOLERANCE = 0.02


class Scale(NamedTuple):
    """A numeric label is fitted as its distance from `centre`, in units of `spread`."""

    centre: float = 0.0
    spread: float = 1.0

    @classmethod
    def of(cls, task: Task) -> Scale:
        if task.target.kind != "numeric":
            return cls()
        return cls(float(task.labels.mean()), float(task.labels.std()) or 1.0)


@contextmanager
def share_of_time(share: float) -> Iterator[None]:
    """Give a stage part of the time that is left, so that the later ones have some."""
    with running(share * seconds_left()):
        yield
        was_cut_short = should_stop()
    if was_cut_short and not should_stop():
        warn("The search was cut short to meet the time limit.")


def objective_of(task: Task, scale: Scale) -> Objective:
    if task.target.kind == "classes":
        targets = np.equal.outer(task.labels, np.arange(len(task.target.classes))).astype(float)
    else:
        targets = ((task.labels - scale.centre) / scale.spread)[:, None]
    return Objective(task.target.kind, targets, np.asarray(task.weights, dtype=float))


def case_control(objective: Objective) -> Objective:
    """The objective with a mean weight of 1 in each class.

    Sampling by class moves only the intercepts of a model in log-odds, and without the weights
    that undo it every gain is a plain likelihood ratio. The last fit restores them.
    """
    strata = objective.strata
    means = np.bincount(strata, objective.weights) / np.maximum(np.bincount(strata), 1)
    return objective.weighted(objective.weights / means[strata])


def growing_samples(task: Task, rng: np.random.Generator) -> Iterator[Task]:
    """Larger and larger samples, for as long as they would add examples of the rarer classes."""
    strata = task.labels.astype(int) if task.target.kind != "numeric" else np.zeros(len(task), int)
    sizes = np.bincount(strata)
    for wanted in SAMPLE_SIZES:
        if len(task) <= 1.5 * wanted:
            # Sharing counts with other folds pays only if these are most of the examples.
            yield task if len(task.examples) <= 3 * len(task) + 1000 else task.detached()
            return
        quotas = _quotas(sizes, wanted)
        members = (np.flatnonzero(strata == stratum) for stratum in range(len(sizes)))
        drawn = [
            rng.choice(m, quota, replace=False) for m, quota in zip(members, quotas, strict=True)
        ]
        positions = np.sort(np.concatenate(drawn))
        sample = task.subset(positions).detached()
        sample.weights[:] *= (sizes / np.maximum(quotas, 1))[strata[positions]]
        yield sample
        if len(sizes) > 1 and np.count_nonzero(quotas < sizes) <= 1:
            return


def _quotas(sizes: np.ndarray, total: int) -> np.ndarray:
    """Equal numbers from each class, with what a small class cannot fill left to the others."""
    quotas = np.zeros_like(sizes)
    for done, stratum in enumerate(np.argsort(sizes, kind="stable")):
        quotas[stratum] = min(sizes[stratum], (total - quotas.sum()) // (len(sizes) - done))
    return quotas


def tells_candidates_apart(
    columns: Columns, objective: Objective, rng: np.random.Generator
) -> bool:
    """Whether the rules that this sample could confuse are too alike for it to matter.

    The best of m useless tests gains about 2 ln m by chance, so gains closer than that are a tie.
    """
    if not len(columns):
        return True
    scout = Ensemble(columns, objective, Boosting(learning_rate=0.3), rng)
    for _ in range(12):
        scout.boost()
    constant = objective.constant_scores()
    gained = 2 * objective.weights @ (objective.losses(constant) - objective.losses(scout.scores))
    chance = 2 * math.log(columns.bins.sum()) * objective.dispersion(scout.scores)
    return bool(chance <= _TOLERANCE * gained)
