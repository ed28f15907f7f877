"""The Markov chain behind MC-SAT (Poon and Domingos) and Gibbs sampling.

A sweep resamples every atom or block given the rest, then tries moves of several flips. Each move
draws a slice of the clauses that hold, and looks for another state that satisfies them. SampleSAT
does so with a bias; here a Metropolis-Hastings test removes it.
"""

from __future__ import annotations

import math

import numpy as np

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
    helper_count,
    helps,
    kernel,
    random_helper,
    wide,
)

_WALK_LENGTH = 24
"""A walk that has not mended every clause in this many flips is given up, to bound a move's
cost."""
_MOST_BROKEN = 48
"""So is one that has broken more clauses than this, which it is unlikely to mend in time."""
_BLIND_STEPS = 0.1
"""The share of a walk's flips that take any atom at all, so that every walk can be reversed."""
_CHOICE_STEPS = 0.125
"""The share of sweeps that resample a long clause as a block, which costs a pass over its atoms."""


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
    graph: ClauseGraph, state: State, block: int, sums: np.ndarray, credit: float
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
                sums[atom] += credit * share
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
    back_over_forth = 1 / _start_chance(size, bound, atom)
    steps = wide(0)
    while True:
        flip(graph, state, atom)
        state.path[steps] = atom
        steps += 1
        if not 0 < state.tally[BROKEN] <= _MOST_BROKEN or steps == _WALK_LENGTH:
            break
        back_over_forth *= _step_chance(graph, state, atom)
        if chance() < _BLIND_STEPS:
            atom = wide(chance() * size)
        else:
            clause = wide(state.broken[wide(chance() * state.tally[BROKEN])])
            atom = random_helper(graph, state, clause)
        back_over_forth /= _step_chance(graph, state, atom)
    back_over_forth *= _start_chance(size, bound, atom)
    gain = math.exp(before - state.penalty[UNSLICED_PENALTY])
    if state.tally[BROKEN] or not chance() < back_over_forth * gain:
        _undo(graph, state, wide(0), steps)


@compiled
def _spread(graph: ClauseGraph, state: State, atom: int, first: int, most: int) -> int:
    """Flip the atom and whatever that forces. The flips go to `path[first:]`; returns their end."""
    mark = 2 * state.tally[EPOCH] + (first > 0)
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
