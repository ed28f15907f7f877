"""One state of a search: some clauses, their counts, their weights and their score."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from relearn.logic.clauses import Signature
from relearn.logic.markov import WeightedClause
from relearn.mln.search.disjunctions import Disjunction
from relearn.mln.weights.minimize_loss import FlipObjective, newton
from relearn.mln.weights.pseudo_likelihood import PseudoLikelihood

TOLERANCE = 1e-7
"""The share of the loss by which a fit may miss the optimum: far below any literal's penalty."""


class FittedNetwork(NamedTuple):
    """The weights maximise `likelihood`. Networks are compared by `objective`: lower is better.

    That is the loss of `ranking` if there is one, and otherwise the loss that the weights
    minimise, prior included. The weights at the `fixed` places never move.
    """

    likelihood: PseudoLikelihood
    weights: np.ndarray
    l2: float
    ranking: PseudoLikelihood | None = None
    fixed: Sequence[int] = ()
    objective: float = math.inf
    learned: tuple[Disjunction, ...] = ()
    """The last clauses of `likelihood`. Those before them stay whatever happens."""

    @property
    def clauses(self) -> list[WeightedClause]:
        pairs = zip(self.likelihood.clauses, self.weights, strict=True)
        return [clause if clause.is_hard else clause.weighted(weight) for clause, weight in pairs]

    @property
    def judged(self) -> PseudoLikelihood:
        """The likelihood that networks are compared by."""
        return self.ranking or self.likelihood

    def loss(self, predicate: Signature) -> float:
        """One predicate's part of the objective, without the prior."""
        return self.judged.loss(predicate, self.weights)

    def place(self, learned: Disjunction) -> int:
        """A learned clause's position among all the clauses."""
        return len(self.weights) - len(self.learned) + self.learned.index(learned)

    def typical_groundings(self, place: int) -> float:
        """The mean size of a clause's flip counts that are not 0, or 1 if it has none."""
        place %= len(self.weights)
        total = mass = 0.0
        for patterns, places in self.likelihood.tables.values():
            for column in np.flatnonzero(places == place):
                sizes = np.abs(patterns.rows.flips[:, column])
                total += float(patterns.rows.mass @ sizes)
                mass += float(patterns.rows.mass @ (sizes > 0))
        return round(total / mass, 6) if mass else 1.0

    def plus(self, name: Disjunction, clause: WeightedClause) -> FittedNetwork:
        """With one more learned clause, of weight 0."""
        return self._replace(
            likelihood=self.likelihood.plus([clause]),
            ranking=self.ranking and self.ranking.plus([clause]),
            weights=np.append(self.weights, 0.0),
            learned=(*self.learned, name),
        )

    def without(self, learned: Disjunction) -> FittedNetwork:
        """Without a learned clause. The other weights are not yet fitted again."""
        place = self.place(learned)
        return self._replace(
            likelihood=self.likelihood.without(place),
            ranking=self.ranking and self.ranking.without(place),
            weights=np.delete(self.weights, place),
            learned=tuple(other for other in self.learned if other != learned),
        )

    def fitted(self, goal: float = math.inf, tolerance: float = TOLERANCE) -> FittedNetwork:
        """With the best weights. The fit gives up once the objective cannot fall to `goal`."""
        weights, value, _ = newton(
            self.likelihood.objective(self.l2),
            self.weights,
            tolerance=tolerance,
            goal=math.inf if self.ranking else goal,
            fixed=self.fixed,
        )
        return self._scored(weights, value)

    def fitted_around(self, predicates: Sequence[Signature]) -> FittedNetwork:
        """As `fitted`, after a clause of these predicates has joined a fitted network.

        While no other clause ties predicates together, only their weights can move.
        """
        earlier = enumerate(self.likelihood.clauses[:-1])
        moving = (clause for place, clause in earlier if place not in self.fixed)
        if any(len({literal.signature for literal in c.literals}) > 1 for c in moving):
            return self.fitted()
        tables = [self.likelihood.tables[predicate] for predicate in predicates]
        free = np.unique(np.concatenate([places for _, places in tables]))
        part = FlipObjective([(found.rows, free.searchsorted(at)) for found, at in tables], self.l2)
        held = [index for index, place in enumerate(free) if place in self.fixed]
        weights = self.weights.copy()
        before = part.smooth(weights[free])[0]
        weights[free], after, _ = newton(part, weights[free], tolerance=TOLERANCE, fixed=held)
        return self._scored(weights, self.objective + after - before)

    def _scored(self, weights: np.ndarray, minimum: float) -> FittedNetwork:
        if self.ranking:
            minimum = sum(self.ranking.loss(p, weights) for p in self.ranking.tables)
        return self._replace(weights=weights, objective=minimum)
