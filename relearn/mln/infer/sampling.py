"""Marginals by MC-SAT (Poon and Domingos) or Gibbs sampling. This module imports numba.

Several seeded chains run until they agree. A sweep resamples every atom or block given the rest,
then tries moves of several flips. Each move draws a slice of the clauses that hold, and looks for
another state that satisfies them. SampleSAT does so with a bias; here a Metropolis-Hastings test
removes it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from relearn.errors import RelearnError
from relearn.mln.infer import integer_program, walksat
from relearn.mln.infer.flip_costs import (
    BROKEN,
    EPOCH,
    HARD,
    SOFT,
    UNSLICED_PENALTY,
    WORK,
    ClauseGraph,
    State,
    chance,
    compiled,
    flip,
    graph_of,
    helper_count,
    helps,
    kernel,
    random_helper,
    seed_kernels,
    state_of,
    wide,
)
from relearn.mln.infer.ground_network import GroundNetwork, ranges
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
_WALK_LENGTH = 24
"""A walk that has not mended every clause in this many flips is given up, to bound a move's
cost."""
_MOST_BROKEN = 48
"""So is one that has broken more clauses than this, which it is unlikely to mend in time."""
_BLIND_STEPS = 0.1
"""The share of a walk's flips that take any atom at all, so that every walk can be reversed."""
_CHOICE_STEPS = 0.125
"""The share of sweeps that resample a long clause as a block, which costs a pass over its atoms."""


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
    length = _FIRST_BATCH if samples is None else math.ceil(samples / (_CHAINS * _BATCHES))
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
        is_costly = network.size > _MANY_ATOMS and work > _WORK / 5
        goal = tolerance or (WORRYING_ERROR if is_costly else _FINE_ERROR)
        agree = errors.max() <= goal and work > _WORK / 100
        if samples is not None or agree or 2 * work > budget or should_stop():
            return MarginalEstimate(kept.mean((0, 1)), errors, length * _CHAINS * _BATCHES)
        more = np.array([[chain.run(length) for _ in range(_BATCHES + 1)] for chain in chains])
        both = np.concatenate([batches, more], axis=1)
        batches, length = (both[:, 0::2] + both[:, 1::2]) / 2, 2 * length


@kernel
def advance(
    graph: ClauseGraph,
    state: State,
    bound: np.ndarray,
    choices: np.ndarray,
    moves: int,
    sweeps: int,
    sums: np.ndarray,
) -> None:
    """Run the chain, and add each atom's probability given the rest to `sums` at every sweep.

    `bound` lists the atoms of hard clauses, in order. Half of the moves start from those.
    `choices` are long clauses of positive literals, as from EXIST. While just one atom satisfies
    such a clause it acts like a block, and single flips would seldom hand its part to another.
    """
    size = len(state.values)
    for _ in range(sweeps):
        for atom in range(size):
            block = graph.block_of[atom]
            if block < 0:
                _resample_atom(graph, state, atom, sums)
            elif graph.literals[graph.starts[block]] >> 1 == atom:
                _resample_block(graph, state, wide(block), sums, 1.0)
        for clause in choices:
            if state.true_count[clause] == 1 and chance() < _CHOICE_STEPS:
                _resample_block(graph, state, wide(clause), sums, 0.0)
        state.tally[WORK] += 3 * size
        for _ in range(moves):
            is_bound = len(bound) > 0 and chance() < 0.5
            atom = wide(bound[wide(chance() * len(bound))]) if is_bound else wide(chance() * size)
            state.tally[EPOCH] += 1
            if chance() < 0.5:
                _walk(graph, state, atom, bound)
            else:
                _flip_cluster(graph, state, atom)


@compiled
def _flip_unsliced(graph: ClauseGraph, state: State, atom: int) -> None:
    """A flip outside any move, which leaves no soft clause listed as broken."""
    state.tally[EPOCH] += 1
    flip(graph, state, atom)
    for place in range(state.tally[BROKEN]):
        state.place[state.broken[place]] = -1
    state.tally[BROKEN] = 0


@compiled
def _resample_atom(graph: ClauseGraph, state: State, atom: int, sums: np.ndarray) -> None:
    leaves = 0.0 if state.cost[HARD, atom] > 0 else 1 / (1 + math.exp(state.cost[SOFT, atom]))
    sums[atom] += 1 - leaves if state.values[atom] else leaves
    if chance() < leaves:
        _flip_unsliced(graph, state, atom)


@compiled
def _resample_block(
    graph: ClauseGraph, state: State, block: int, sums: np.ndarray, sum_weight: float
) -> None:
    chosen = wide(state.true_atoms[block])
    _flip_unsliced(graph, state, chosen)
    allowed, lowest, total = state.cost[HARD, chosen], np.inf, 0.0
    draw = chance()
    for stage in range(3):
        for entry in range(graph.starts[block], graph.starts[block + 1]):
            atom = wide(graph.literals[entry] >> 1)
            if state.cost[HARD, atom] > allowed:
                continue
            if stage == 0:
                lowest = min(lowest, state.cost[SOFT, atom])
            elif stage == 1:
                total += math.exp(lowest - state.cost[SOFT, atom])
            else:
                share = math.exp(lowest - state.cost[SOFT, atom]) / total
                sums[atom] += sum_weight * share
                if 0 <= draw < share:
                    chosen = atom
                draw -= share
    _flip_unsliced(graph, state, chosen)


@compiled
def _start_chance(size: int, bound: np.ndarray, atom: int) -> float:
    """Proportional to the chance that a move starts from this atom."""
    low, high = 0, len(bound)
    while low < high:
        middle = (low + high) // 2
        if bound[middle] == atom:
            return 1 / size + 1 / len(bound)
        low, high = (middle + 1, high) if bound[middle] < atom else (low, middle)
    return 1 / size


@compiled
def _step_chance(graph: ClauseGraph, state: State, atom: int) -> float:
    """The chance that a walk flips this atom next."""
    focused = 0.0
    for slot in range(graph.atom_starts[atom], graph.atom_starts[atom + 1]):
        clause = wide(graph.occurrences[slot] >> 1)
        literal = 2 * atom + (graph.occurrences[slot] & 1)
        if state.place[clause] >= 0 and helps(graph, state, clause, literal):
            focused += 1 / helper_count(graph, state, clause)
    blind = _BLIND_STEPS / len(state.values)
    return float(blind + (1 - _BLIND_STEPS) * focused / state.tally[BROKEN])


@compiled
def _undo(graph: ClauseGraph, state: State, first: int, end: int) -> None:
    for step in range(end - 1, first - 1, -1):
        flip(graph, state, wide(state.path[step]))


@compiled
def _walk(graph: ClauseGraph, state: State, atom: int, bound: np.ndarray) -> None:
    """Flip the atom, then mend broken clauses as WalkSAT does, with a few blind steps."""
    size, before = len(state.values), state.penalty[UNSLICED_PENALTY]
    hastings_ratio = 1 / _start_chance(size, bound, atom)
    steps = wide(0)
    while True:
        flip(graph, state, atom)
        state.path[steps] = atom
        steps += 1
        if not 0 < state.tally[BROKEN] <= _MOST_BROKEN or steps == _WALK_LENGTH:
            break
        hastings_ratio *= _step_chance(graph, state, atom)
        if chance() < _BLIND_STEPS:
            atom = wide(chance() * size)
        else:
            clause = wide(state.broken[wide(chance() * state.tally[BROKEN])])
            atom = random_helper(graph, state, clause)
        hastings_ratio /= _step_chance(graph, state, atom)
    hastings_ratio *= _start_chance(size, bound, atom)
    gain = math.exp(before - state.penalty[UNSLICED_PENALTY])
    if state.tally[BROKEN] or not chance() < hastings_ratio * gain:
        _undo(graph, state, wide(0), steps)


@compiled
def _spread(graph: ClauseGraph, state: State, atom: int, first: int, most: int) -> int:
    """Flip the atom and whatever that forces. The flips go to `path[first:]`; returns their end."""
    mark = 2 * state.tally[EPOCH] + (1 if first > 0 else 0)  # The way back has a mark of its own.
    flip(graph, state, atom)
    state.path[first], state.marks[atom] = atom, mark
    done, end = first, first + 1
    while done < end and state.tally[BROKEN]:
        source = state.path[done]
        done += 1
        for slot in range(graph.atom_starts[source], graph.atom_starts[source + 1]):
            clause = wide(graph.occurrences[slot] >> 1)
            if state.place[clause] < 0:
                continue
            forced, ways = wide(-1), 0
            for entry in range(graph.starts[clause], graph.starts[clause + 1]):
                literal = wide(graph.literals[entry])
                if state.marks[literal >> 1] != mark and helps(graph, state, clause, literal):
                    forced, ways = literal >> 1, ways + 1
            if ways == 0 or (ways == 1 and end - first >= most):
                return end
            if ways == 1:
                flip(graph, state, forced)
                state.path[end], state.marks[forced] = forced, mark
                end += 1
    return end


@compiled
def _flip_cluster(graph: ClauseGraph, state: State, atom: int) -> None:
    """Flip atoms that are tied together, if the same move would flip just those back."""
    # A cluster is started from each of its atoms, so a large one is allowed only now and then.
    most = wide(4 / (chance() + 1e-9))
    before = state.penalty[UNSLICED_PENALTY]
    middle = _spread(graph, state, atom, wide(0), most)
    # Accepting with certainty would swing a free cluster back and forth.
    keeps = 1 / (1 + math.exp(state.penalty[UNSLICED_PENALTY] - before))
    if state.tally[BROKEN] or not chance() < keeps:
        _undo(graph, state, wide(0), middle)
        return
    end = _spread(graph, state, atom, middle, most)
    is_reversible = end == 2 * middle and state.tally[BROKEN] == 0
    for step in range(middle):
        is_reversible &= state.marks[state.path[step]] == 2 * state.tally[EPOCH] + 1
    _undo(graph, state, middle, end)
    if not is_reversible:
        _undo(graph, state, wide(0), middle)
