"""Fits the clauses that repeat a target for the joint protocol, which hides all its atoms at once.

A search weighs each atom given the true values of the others. A clause that links two of the
target's atoms can look good that way and be ruinous once none is known: if true atoms attract one
another, the likeliest world may be the one in which all are true.
"""

from __future__ import annotations

import contextvars
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar

import numpy as np

from relearn.engine.example_tables import group_numbers
from relearn.learning.ties import exceeds
from relearn.logic.markov import Network, WeightedClause
from relearn.mln.counting.counts import GroundingCounts
from relearn.mln.data.source_rows import Counting
from relearn.mln.infer.grounding import GroundingTooLarge
from relearn.mln.infer.solving import Options
from relearn.mln.prediction import all_at_once
from relearn.mln.weights.discriminative import fit_discriminative, links_atoms
from relearn.mln.weights.pseudo_likelihood import fit_conditional
from relearn.runtime import progress, running, seconds_left, should_stop, warn
from relearn.task.task import Task

T = TypeVar("T")

_TRIAL_SAMPLES = 100
"""Enough to tell a network that runs away from one that does not."""
_FEWEST_JUDGED = 2000
"""Worlds are added to a trial until it has so many examples. Inference on more is slow."""
_STEPS, _MOST_LITERALS = 10, 3_000_000
"""P-SCG starts near its optimum. Each step samples the ground network, so both are kept small."""
_SMALLEST = 1e-12
"""As in the reported CLL."""


def repeats_target(network: Network, clause: WeightedClause, task: Task) -> bool:
    return links_atoms(network.with_clauses([clause]), [task.target.head.signature])


def fit_jointly(
    counts: GroundingCounts,
    network: Network,
    linking: Sequence[WeightedClause],
    task: Task,
    l2: float,
    seed: int,
) -> Network:
    """The network, with those of the `linking` clauses that raise its joint likelihood.

    That is measured on training examples, by the inference that will score new ones. If any are
    kept, P-SCG then fits the weights to that likelihood. Only those of the target's clauses
    change. `l2` is the prior beside the summed log-likelihood.
    """
    target = task.target.head.signature
    places = [n for n, c in enumerate(network.clauses) if target in (a.signature for a in c.atoms)]
    own = [network.clauses[place] for place in places]
    best = fit_conditional(
        counts.view, network.with_clauses(own), task, l2=l2, counts=counts
    ).network
    judge = partial(_log_likelihood, _largest_worlds(task), counts.view.origin.counting, seed)
    score = judge(best)
    for done, clause in enumerate(linking):
        if should_stop():
            break
        progress("Trying clauses under joint inference", done, len(linking))
        grown = best.with_clauses([*best.clauses, clause])
        grown = fit_conditional(counts.view, grown, task, l2=l2, counts=counts).network
        if exceeds(found := judge(grown), score):
            best, score = grown, found
    if links_atoms(best, [target]) and not should_stop():
        fit = partial(fit_discriminative, l2=l2, seed=seed, iterations=_STEPS, counts=counts)
        with suppress(GroundingTooLarge):
            tuned = _quietly(lambda: fit(counts.view, best, task, limit=_MOST_LITERALS))
            best = tuned if exceeds(judge(tuned), score) else best
    if dropped := len(own) + len(linking) - len(best.clauses):
        warn(
            f"{dropped} of the clauses that repeat {target[0]} were dropped: they help only while "
            "its other atoms are known. To keep them, learn with --set protocol=conditional."
        )
    fitted = dict(zip(places, best.clauses, strict=False))
    kept = [fitted.get(place, clause) for place, clause in enumerate(network.clauses)]
    return network.with_clauses([*kept, *best.clauses[len(own) :]])


def _largest_worlds(task: Task) -> Task:
    """The task cut down to its largest worlds. Their atoms have the most neighbours, so weights
    that reinforce each other too strongly show there first."""
    if task.target.world is None:
        return task
    numbers = group_numbers([task.keys[task.target.world].combine_chunks()], len(task))
    sizes = np.bincount(numbers)
    order = np.argsort(-sizes, kind="stable")
    enough = np.searchsorted(np.cumsum(sizes[order]), _FEWEST_JUDGED) + 1
    return task.subset(np.isin(numbers, order[:enough]))


def _log_likelihood(task: Task, counting: Counting, seed: int, network: Network) -> float:
    options = Options(seed=seed, samples=_TRIAL_SAMPLES)
    true = _quietly(lambda: all_at_once(network, task, options, counting))
    observed = np.where(task.labels == 1, true, 1 - true)
    return float(task.weights @ np.log(np.maximum(observed, _SMALLEST)))


def _quietly(work: Callable[[], T]) -> T:
    """Under the same deadline but without warnings, which would be about a trial, not the model."""
    seconds = seconds_left()

    def apart() -> T:
        with running(seconds, on_warning=lambda message: None):
            return work()

    return contextvars.Context().run(apart)
