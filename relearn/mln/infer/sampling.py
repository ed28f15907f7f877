"""Marginals from several seeded chains, run until they agree. This module imports numba."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relearn.errors import RelearnError
from relearn.mln.infer import integer_program, walksat
from relearn.mln.infer.flip_costs import WORK, ClauseGraph, graph_of, seed_kernels, state_of
from relearn.mln.infer.ground_network import GroundNetwork, ranges
from relearn.mln.infer.markov_chain import advance
from relearn.runtime import progress, should_stop

WORRYING_ERROR = 0.02
"""The largest standard error that is good enough on a large network."""

_FINE_ERROR = 0.004
"""The standard error aimed at where sampling is cheap, which makes about two decimals right."""
_MANY_ATOMS = 1000
"""A network of more atoms than this settles for the looser error, once it has taken long."""
_CHAINS = 4
"""One for each start in `sample_marginals`. Chains that disagree show that they have not mixed."""
_BATCHES = 4
"""Each chain is cut into so many after one of burn-in. Their spread shows slow drift."""
_FIRST_BATCH = 16
"""Sweeps per batch at first. It doubles until the chains agree, so it can start small."""
_WORK = 150_000_000
"""Visits to clauses, after which sampling stops: a measure of time that a seed can repeat."""
_WORK_PER_CALL = 20_000_000
"""Compiled code cannot be interrupted, so it returns after this much to check the time limit."""


class MarginalEstimate(NamedTuple):
    marginals: np.ndarray
    errors: np.ndarray
    """Standard errors."""
    samples: int


def seeded(seed: int) -> np.random.Generator:
    """Seed the compiled kernels, and return a generator for everything else."""
    random = np.random.default_rng(seed)
    seed_kernels(int(random.integers(2**31)))
    return random


def random_state(network: GroundNetwork, random: np.random.Generator, true: float) -> np.ndarray:
    """A state in which the blocks hold, and other atoms are true with this probability."""
    state = ((random.random(network.size) < true) & (network.block_of < 0)).astype(np.int8)
    blocks = np.flatnonzero(network.is_block)
    state[network.atoms[network.starts[blocks] + random.integers(network.widths[blocks])]] = 1
    return state


def feasible_state(network: GroundNetwork, start: np.ndarray) -> np.ndarray:
    """A state near `start` that satisfies the hard clauses."""
    hard = network.with_clauses(network.is_hard)
    if hard.satisfied(start).all():
        return start
    state = walksat.search(graph_of(hard), start, 400_000 + 40 * network.size)
    if hard.satisfied(state).all():
        return state
    solved = integer_program.solve(hard)[0]
    if solved is None:
        raise RelearnError("No state that satisfies the hard clauses was found. Allow more time.")
    return solved


class Chain:
    def __init__(self, network: GroundNetwork, graph: ClauseGraph, start: np.ndarray) -> None:
        self.graph, self.state = graph, state_of(graph, start)
        is_bound = np.zeros(network.size, bool)
        is_bound[network.atoms[(network.is_hard & ~network.is_block)[network.owners]]] = True
        self._bound = np.flatnonzero(is_bound).astype(np.int32)
        moves = max(min(network.size, 8), network.size // 1000) + len(self._bound) // 4
        self._moves = moves if graph.slicing[~network.is_block].any() else 0
        self._sweeps = 0
        long = np.flatnonzero((network.widths > 3) & (graph.weights > 1 - 1e-9))
        literals = network.literals[ranges(network.starts[long], network.widths[long])]
        is_unfit = (literals & 1 == 0) | (network.block_of[literals >> 1] >= 0)
        unfit = np.repeat(long, network.widths[long])[is_unfit]
        self._choices = np.setdiff1d(long, unfit)[: network.size].astype(np.int32)

    @property
    def work(self) -> int:
        return int(self.state.tally[WORK])

    def restart(self, start: np.ndarray) -> None:
        work, self.state = self.work, state_of(self.graph, start)
        self.state.tally[WORK] = work

    def run(self, sweeps: int) -> np.ndarray:
        """The mean, over this many sweeps, of each atom's probability given the rest."""
        sums, done = np.zeros(len(self.state.values)), 0
        while done < sweeps and not (done and should_stop()):
            affordable = _WORK_PER_CALL * self._sweeps // (self.work + 1) + 1
            now = min(sweeps - done, affordable)
            advance(self.graph, self.state, self._bound, self._choices, self._moves, now, sums)
            done += now
            self._sweeps += now
        return sums / max(done, 1)


def _leave_hopeless_modes(network: GroundNetwork, chains: list[Chain], means: np.ndarray) -> bool:
    """Move any chain that started in a mode of no weight to the best chain's state.

    The log of a mode's weight is its mean score plus its entropy, which is at most its atoms'.
    """
    states = np.array([chain.state.values for chain in chains])
    scores = network.component_scores(states)
    means = np.clip(means, 1e-12, 1 - 1e-12)
    entropies = -means * np.log(means) - (1 - means) * np.log1p(-means)
    ceilings = scores + [np.bincount(network.components, h, network.size) for h in entropies]
    margin = 20 + np.sqrt(np.bincount(network.components, minlength=network.size))
    is_hopeless = (ceilings + margin < scores.max(0))[:, network.components]
    best = network.best_of(states)
    for chain, state, moved in zip(chains, states, is_hopeless, strict=True):
        if moved.any():
            chain.restart(np.where(moved, best, state))
    return bool(is_hopeless.any())


def sample_marginals(
    network: GroundNetwork, *, mcsat: bool, seed: int, tolerance: float | None, samples: int | None
) -> MarginalEstimate:
    """Double the chains' length until every standard error is within `tolerance`.

    The first fifth of each chain is burn-in. `samples` fixes the number kept instead. With
    neither, a large network settles for a looser tolerance.
    """
    random, budget = seeded(seed), _WORK if tolerance is None else 100 * _WORK
    graph = graph_of(network, slices_soft=mcsat)
    starts = (random_state(network, random, true) for true in (0.0, 0.0, 0.5, 1.0))
    chains = [Chain(network, graph, feasible_state(network, start)) for start in starts]
    length = _FIRST_BATCH if samples is None else -(-samples // (_CHAINS * _BATCHES))
    batches = np.array([[chain.run(length) for _ in range(_BATCHES + 1)] for chain in chains])
    if _leave_hopeless_modes(network, chains, batches[:, 1:].mean(1)):
        batches = np.array([[chain.run(length) for _ in range(_BATCHES + 1)] for chain in chains])
    while True:
        kept = batches[:, 1:]
        # Chains that are stuck apart show in the first term, and slow drift in the second.
        errors = np.maximum(
            kept.mean(1).std(0, ddof=1) / np.sqrt(_CHAINS),
            kept.std((0, 1), ddof=1) / np.sqrt(_CHAINS * _BATCHES),
        )
        work = sum(chain.work for chain in chains)
        progress("Sampling", work, budget)
        # A short run can agree with itself by luck, and a long one is cheap on a small network.
        is_dear = network.size > _MANY_ATOMS and work > _WORK / 5
        goal = tolerance or (WORRYING_ERROR if is_dear else _FINE_ERROR)
        agree = errors.max() <= goal and work > _WORK / 100
        if samples is not None or agree or 2 * work > budget or should_stop():
            return MarginalEstimate(kept.mean((0, 1)), errors, length * _CHAINS * _BATCHES)
        more = np.array([[chain.run(length) for _ in range(_BATCHES + 1)] for chain in chains])
        both = np.concatenate([batches, more], axis=1)
        batches, length = (both[:, 0::2] + both[:, 1::2]) / 2, 2 * length
