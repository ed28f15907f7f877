"""Moments of the clauses' true groundings, by MC-SAT. This module imports numba."""

from __future__ import annotations

import numpy as np

from relearn.mln.infer.flip_costs import ClauseGraph, State, graph_of, kernel, reweighted
from relearn.mln.infer.grounding import GroundedClauses
from relearn.mln.infer.sampling import Chain, seeded
from relearn.mln.weights.conditional_likelihood import CountMoments
from relearn.runtime import should_stop

_BATCHES = 8
"""A chain is cut into so many parts, whose means differ by about the sampling error."""
_WORK = 100_000_000
"""The visits to clauses that one estimate may take."""
_MOST_ROWS = 4096
"""Past so many samples the chain is thinned, to bound the memory of their counts."""


class Sampler:
    """One chain that starts from the data, and goes on from where the last kept step left it."""

    def __init__(self, grounding: GroundedClauses, truth: np.ndarray, seed: int) -> None:
        seeded(seed)
        self.grounding, self.graph = grounding, graph_of(grounding.network)
        self._start = self._end = truth
        self._rows = np.searchsorted(grounding.ground, np.arange(len(self.graph.weights) + 1))

    def keep(self) -> None:
        self._start = self._end

    def moments(self, weights: np.ndarray, samples: int) -> CountMoments:
        grounding = self.grounding
        ground_weights = grounding.weighted(weights).weights
        graph = reweighted(self.graph, ground_weights, slices_soft=True)
        chain = Chain(grounding.network, graph, self._start)
        sweeps = -(-samples // _MOST_ROWS)
        rows = samples // sweeps
        burn_in = max(rows // 8, 8)
        seen, was_true = chain.state.values.copy(), chain.state.true_count > 0
        counts = np.bincount(
            grounding.source, grounding.times * was_true[grounding.ground], len(weights)
        ).astype(float)
        drawn: list[np.ndarray] = []
        while len(drawn) < burn_in + rows:
            chain.run(sweeps)
            entries = (self._rows, grounding.source, grounding.times)
            _recount(graph, chain.state, seen, was_true, *entries, counts)
            drawn.append(counts.copy())
            if len(drawn) > 4 * _BATCHES and (chain.work > 2 * _WORK or should_stop()):
                break
        self._end = chain.state.values
        kept = np.array(drawn[len(drawn) * burn_in // (burn_in + rows) :])
        mean = kept.mean(0)
        batches = np.array([batch.mean(0) for batch in np.array_split(kept, _BATCHES)])
        deviations = (kept - mean) / np.sqrt(len(kept))
        if len(kept) > 4 * len(weights):
            deviations = np.linalg.qr(deviations, mode="r")
        errors = (batches - mean) / np.sqrt(_BATCHES - 1)
        return CountMoments(mean, deviations, errors, 2 * chain.work <= _WORK)


@kernel
def _recount(
    graph: ClauseGraph,
    state: State,
    seen: np.ndarray,
    was_true: np.ndarray,
    rows: np.ndarray,
    source: np.ndarray,
    times: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Bring `counts` up to date from the atoms that differ from `seen`."""
    for atom in range(len(seen)):
        if seen[atom] == state.values[atom]:
            continue
        seen[atom] = state.values[atom]
        for slot in range(graph.atom_starts[atom], graph.atom_starts[atom + 1]):
            clause = graph.occurrences[slot] >> 1
            if (state.true_count[clause] > 0) != was_true[clause]:
                was_true[clause] = not was_true[clause]
                for entry in range(rows[clause], rows[clause + 1]):
                    counts[source[entry]] += times[entry] if was_true[clause] else -times[entry]
