"""Inference on a network and its evidence: ground, solve, and name what goes wrong."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from relearn.errors import RelearnError
from relearn.formats.alchemy.writer import located_text
from relearn.logic.markov import Network
from relearn.mln.infer import solving
from relearn.mln.infer.ground_network import GroundNetwork, Unsatisfiable
from relearn.mln.infer.grounding import GroundedClauses, ground
from relearn.mln.infer.integer_program import is_satisfiable
from relearn.mln.infer.solving import Options, Solution
from relearn.mln.infer.unknowns import Unknowns
from relearn.runtime import should_stop

_ACTIVE = 0.01
"""The probability from which lazy inference grounds all of an atom's clauses."""
_SCOUTING_SAMPLES = 256
"""A short run that only looks for atoms to activate. The full run waits until it finds none."""


class Reasoner:
    """`priors` are log-odds of the unknown atoms. `limit` bounds the ground literals."""

    def __init__(
        self,
        unknowns: Unknowns,
        network: Network,
        priors: np.ndarray | None = None,
        limit: float = math.inf,
    ) -> None:
        self.unknowns, self.limit = unknowns, limit
        self.network = network.with_clauses(clause for clause in network.clauses if clause.weight)
        self.priors = np.zeros(unknowns.size) if priors is None else priors

    def marginals(self, options: Options, wanted: np.ndarray | None = None) -> Solution:
        if options.method == "lazy-mcsat":
            return self._lazy_marginals(options)
        with self._grounded() as network:
            return solving.marginals(network, options, wanted)

    def best_state(self, options: Options) -> Solution:
        with self._grounded() as network:
            return solving.best_state(network, options)

    def _lazy_marginals(self, options: Options) -> Solution:
        """After Poon, Domingos and Sumner, but activating atoms in rounds, which suits SQL."""
        active = np.zeros(self.unknowns.size, bool)
        scouting = replace(options, samples=_SCOUTING_SAMPLES, tolerance=1.0)
        while True:
            with self._grounded(active) as network:
                for attempt in (scouting, options):
                    solution = solving.marginals(network, attempt)
                    fresh = (solution.values >= _ACTIVE) & ~active
                    if fresh.any() and not should_stop():
                        break
                else:
                    return solution
            active |= fresh

    @contextmanager
    def _grounded(self, active: np.ndarray | None = None) -> Iterator[GroundNetwork]:
        grounding = ground(self.unknowns, self.network, active, self.limit)
        leaning = np.flatnonzero(self.priors)
        try:
            yield grounding.network.with_units(leaning, self.priors[leaning])
        except Unsatisfiable:
            raise self._conflict(grounding) from None

    def _conflict(self, grounding: GroundedClauses) -> RelearnError:
        """Drop each hard clause in turn, and put it back if the conflict goes with it."""
        blocks = np.where(grounding.network.is_block, np.inf, 0)
        grounding = replace(grounding, network=grounding.network.with_weights(blocks))
        weights = np.array([np.inf if clause.is_hard else 0.0 for clause in grounding.clauses])
        for place in np.flatnonzero(weights):
            weights[place] = 0
            if should_stop() or is_satisfiable(grounding.weighted(weights)):
                weights[place] = np.inf
        named = [located_text(grounding.clauses[n]) for n in np.flatnonzero(weights)]
        network = grounding.weighted(weights)
        if is_satisfiable(network.with_clauses(~network.is_block)):
            named.append("the exactly-one (!) declarations")
        return RelearnError(
            f"Given the evidence, these hard clauses are unsatisfiable: {'; '.join(named)}. "
            "Give one of them a weight, or mend the evidence."
        )
