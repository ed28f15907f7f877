"""From many candidate clauses to a short theory."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from relearn.learning.ties import best_first, by_score, first_best
from relearn.logic.clauses import Clause
from relearn.logic.subsumption import equivalent
from relearn.lpad.search.likelihood import Fitted
from relearn.lpad.weights.candidate_gains import hessian
from relearn.lpad.weights.noisy_or import odds_against
from relearn.lpad.weights.sparse_counts import SparseCounts
from relearn.runtime import should_stop

_ADDED_AT_ONCE = 8
"""Each round refits the theory with this many new clauses at most, which keeps the fit small."""
_NEGLIGIBLE = 0.02
"""A round that gains less log-likelihood than this is the last."""

Cost = Callable[[Clause], float]
"""The log-likelihood that a clause must earn."""


def net_score(theory: Fitted, cost: Cost) -> float:
    """The objective less the clauses' costs."""
    return theory.objective - sum(map(cost, theory.clauses))


def without_zeros(theory: Fitted) -> Fitted:
    kept = np.flatnonzero(theory.theta > 0)
    clauses = tuple(theory.clauses[position] for position in kept)
    return Fitted(clauses, theory.theta[kept], theory.objective, theory.likelihood)


def weighed_together(theory: Fitted, candidates: Sequence[Clause]) -> Fitted:
    """The best probabilities for the theory and all the candidates, without the zeros.

    Nearly all are zero at the optimum, so a candidate is fitted only once its slope is upward.
    """
    likelihood = theory.likelihood
    covers = likelihood.covers(candidates)
    if not covers:
        return theory
    counts = SparseCounts.of(covers, len(likelihood.weights))
    squares = counts._replace(values=counts.values**2)
    negative_slope = np.array([cover.negatives for cover in covers])
    negative_slope += likelihood.penalty._replace(prior_a=0).slope(np.zeros(1))
    for _ in range(200):
        odds = odds_against(likelihood.offsets + theory.intensity)
        slope = counts.per_column(likelihood.weights * odds) - negative_slope
        curvature = squares.per_column(likelihood.weights * odds * (1 + odds)) + 1e-100
        # What one Newton step on each candidate alone would gain.
        gains = np.maximum(slope, 0) ** 2 / curvature / 2
        order = best_first(gains)[: _ADDED_AT_ONCE + len(theory.clauses)]
        new = [candidates[i] for i in order if gains[i] > _NEGLIGIBLE / 10]
        new = [clause for clause in new if clause not in theory.clauses][:_ADDED_AT_ONCE]
        if not new:
            break
        longer = without_zeros(likelihood.fit([*theory.clauses, *new], theory))
        gain = longer.objective - theory.objective
        theory = longer if gain > 0 else theory
        if gain < _NEGLIGIBLE or should_stop():
            break
    return theory


def grown(theory: Fitted, candidates: Sequence[Clause], cost: Cost, most: int) -> Fitted:
    """Add the best of the candidates, again and again, while one earns its cost."""
    likelihood = theory.likelihood
    covers, costs = likelihood.covers(candidates), [cost(clause) for clause in candidates]
    while covers and len(_with_bodies(theory)) < most and not should_stop():
        best = candidates[first_best(likelihood.gains(theory, covers) - costs)]
        if best in theory.clauses:
            break
        longer = without_zeros(likelihood.fit([*theory.clauses, best], theory))
        if net_score(longer, cost) < net_score(theory, cost) + 1e-3:
            break
        theory = longer
    return theory


def pruned(theory: Fitted, cost: Cost, most: int | None = None) -> Fitted:
    """Remove each clause that does not earn its cost, the least needed first, down to `most`."""
    theory, likelihood = without_zeros(theory), theory.likelihood
    theory = _without_equivalents(theory, cost)
    needed: set[Clause] = set()
    while len(theory.clauses) > 1:
        curvature = hessian(likelihood.patterns(theory.clauses), likelihood.penalty, theory.theta)
        # What dropping each clause would lose once the others adjust: half its Wald statistic.
        losses = theory.theta**2 / np.abs(np.linalg.inv(curvature).diagonal()) / 2
        # Among clauses that the others can replace for nothing, the costliest goes.
        surplus = (losses - [cost(clause) for clause in theory.clauses]).round(6)
        is_too_long = most is not None and len(_with_bodies(theory)) > most
        doubtful = [theory.clauses[i] for i in np.argsort(surplus, kind="stable")]
        doubtful = [clause for clause in doubtful if clause not in needed]
        if not doubtful and not is_too_long:
            break
        best = _best_without_one(theory, doubtful[:1] or _with_bodies(theory), cost)
        if not doubtful or net_score(best, cost) >= net_score(theory, cost) - 1e-4:
            theory = best
        else:
            needed.add(doubtful[0])
    return theory


def _with_bodies(theory: Fitted) -> list[Clause]:
    return [clause for clause in theory.clauses if clause.body]


def _best_without_one(theory: Fitted, clauses: Sequence[Clause], cost: Cost) -> Fitted:
    trials = (
        without_zeros(theory.likelihood.fit([c for c in theory.clauses if c != clause], theory))
        for clause in clauses
    )
    return by_score(trials, lambda trial: net_score(trial, cost))[0]


def _without_equivalents(theory: Fitted, cost: Cost) -> Fitted:
    """Of two clauses that cover the same examples on any data, keep the one with better counts."""
    covers = dict(zip(theory.clauses, theory.likelihood.covers(theory.clauses), strict=True))
    for pair in itertools.combinations(theory.clauses, 2):
        is_present = all(clause in theory.clauses for clause in pair)
        is_alike = np.array_equal(covers[pair[0]].rows, covers[pair[1]].rows)
        if is_present and is_alike and equivalent(*pair):
            theory = _best_without_one(theory, pair, cost)
    return theory
