"""MaxWalkSAT (Kautz, Selman and Jiang), with hard clauses first and blocks kept whole."""

from __future__ import annotations

import numpy as np

from relearn.mln.infer.flip_costs import (
    BROKEN,
    HARD,
    PENALTY,
    SOFT,
    WORK,
    ClauseGraph,
    State,
    chance,
    compiled,
    flip,
    helps,
    kernel,
    random_helper,
    state_of,
    wide,
)
from relearn.runtime import should_stop

_NOISES = (0.5, 0.3, 0.1, 0.02)
"""The chance of a random flip, stage by stage: it falls, to explore first and then to settle."""
_HARD_COST = 1e12
"""The cost of a broken hard clause, which is to outweigh any sum of soft ones."""
_WORK_PER_FLIP = 200
"""Visits to clauses allowed per flip asked for, so that a dense network cannot take without end."""


def search(graph: ClauseGraph, start: np.ndarray, flips: int) -> np.ndarray:
    """The best state met in this many flips from `start`, whose blocks must hold."""
    best = start.astype(np.int8)
    for noise in _NOISES:
        for is_long in (True, False):
            state = state_of(graph, best, all_bind=True)
            _run(graph, state, flips // (2 * len(_NOISES)) + 1, noise, is_long, best)
            if should_stop() or not state.tally[BROKEN]:
                return best
    return best


def improved(graph: ClauseGraph, start: np.ndarray, flips: int) -> np.ndarray:
    """A quick search by short walks alone."""
    best = start.astype(np.int8)
    _run(graph, state_of(graph, best, all_bind=True), flips, 0.1, False, best)
    return best


@kernel
def _run(
    graph: ClauseGraph, state: State, flips: int, noise: float, is_long: bool, best: np.ndarray
) -> None:
    if is_long:
        _long_walk(graph, state, flips, noise, best)
    else:
        _short_walks(graph, state, flips, noise, best)


@compiled
def _cost(state: State, atom: int) -> float:
    return float(state.cost[HARD, atom] * _HARD_COST + state.cost[SOFT, atom])


@compiled
def _partner(graph: ClauseGraph, state: State, atom: int, noise: float) -> int:
    """The member of the atom's block that must flip with it, or -1 outside a block.

    With `noise`, any other member will do; otherwise it is the cheapest.
    """
    block = graph.block_of[atom]
    if block < 0:
        return -1
    if not state.values[atom]:
        return wide(state.true_atoms[block])
    best, lowest = atom, np.inf
    for entry in range(graph.starts[block], graph.starts[block + 1]):
        member = wide(graph.literals[entry] >> 1)
        cost = chance() if noise else _cost(state, member)
        if member != atom and cost < lowest:
            best, lowest = member, cost
    return best


@compiled
def _greedy_helper(graph: ClauseGraph, state: State, clause: int, walk: int) -> int:
    """The cheapest flip that helps. Atoms that this walk has flipped come last."""
    best, lowest = -1, np.inf
    for entry in range(graph.starts[clause], graph.starts[clause + 1]):
        if helps(graph, state, clause, wide(graph.literals[entry])):
            atom = wide(graph.literals[entry] >> 1)
            partner = _partner(graph, state, atom, 0.0)
            cost = _cost(state, atom) + (_cost(state, partner) if partner >= 0 else 0.0)
            tabu = _HARD_COST**1.5 if state.marks[atom] == walk else 0.0
            cost += 1e-9 * chance() + tabu  # The small random term breaks ties.
            if cost < lowest:
                best, lowest = atom, cost
    return best


@compiled
def _move(graph: ClauseGraph, state: State, atom: int, partner: int) -> float:
    """Flip both, and return how many more hard clauses are broken."""
    more = state.cost[HARD, atom]
    flip(graph, state, atom)
    if partner >= 0:
        more += state.cost[HARD, partner]
        flip(graph, state, partner)
    return float(more)


@compiled
def _descend(graph: ClauseGraph, state: State) -> None:
    """Take improving moves until there is none."""
    improved = True
    while improved:
        improved = False
        for atom in range(len(state.values)):
            if _cost(state, atom) < -1e-9 or (graph.block_of[atom] >= 0 and not state.values[atom]):
                partner, before = _partner(graph, state, atom, 0.0), state.penalty[PENALTY]
                more = _move(graph, state, atom, partner)
                if more * _HARD_COST + state.penalty[PENALTY] - before < -1e-9:
                    improved = True
                else:
                    _move(graph, state, atom, partner)


@compiled
def _long_walk(
    graph: ClauseGraph, state: State, flips: int, noise: float, best: np.ndarray
) -> None:
    """The method as published: mend a random broken clause, at random or as cheaply as can be."""
    hard, lowest, changed = 0.0, state.penalty[PENALTY], 0
    work = state.tally[WORK] + flips * _WORK_PER_FLIP
    for _ in range(flips):
        if not state.tally[BROKEN] or state.tally[WORK] > work:
            break
        clause = wide(state.broken[wide(chance() * state.tally[BROKEN])])
        at_random = chance() < noise
        if at_random:
            atom = random_helper(graph, state, clause)
        else:
            atom = _greedy_helper(graph, state, clause, wide(-1))
        partner = _partner(graph, state, atom, 1.0 if at_random else 0.0)
        hard += _move(graph, state, atom, partner)
        # `path` lists the atoms that have changed since the best state, to copy only those.
        for moved in (atom, partner):
            if moved >= 0 and not state.marks[moved]:
                state.marks[moved], state.path[changed] = 1, moved
                changed += 1
        if hard * _HARD_COST + state.penalty[PENALTY] < lowest - 1e-9:
            hard, lowest = 0.0, state.penalty[PENALTY]
            for place in range(changed):
                best[state.path[place]] = state.values[state.path[place]]
                state.marks[state.path[place]] = 0
            changed = 0


@compiled
def _short_walks(
    graph: ClauseGraph, state: State, flips: int, noise: float, best: np.ndarray
) -> None:
    """Short walks from the best state so far, each undone unless it ends no worse.

    A long walk spoils the far side of a large network while it mends the near side.
    """
    _descend(graph, state)
    work = state.tally[WORK] + flips * _WORK_PER_FLIP
    while flips > 0 and state.tally[BROKEN] and state.tally[WORK] < work:
        clause = wide(state.broken[wide(chance() * state.tally[BROKEN])])
        before, hard, steps = state.penalty[PENALTY], 0.0, 0
        patience = min(len(state.path) // 2, wide(4 / (chance() + 1e-9)))
        is_better = False
        while clause >= 0 and steps < patience and not is_better:
            at_random = chance() < (noise if steps else 0.5)
            if at_random:
                atom = random_helper(graph, state, clause)
            else:
                atom = _greedy_helper(graph, state, clause, flips)
            partner = _partner(graph, state, atom, 1.0 if at_random else 0.0)
            state.marks[atom] = flips
            hard += _move(graph, state, atom, partner)
            state.path[2 * steps], state.path[2 * steps + 1] = atom, partner
            steps += 1
            is_better = hard * _HARD_COST + state.penalty[PENALTY] - before < -1e-9
            clause = _next_clause(graph, state, steps)
        if hard * _HARD_COST + state.penalty[PENALTY] - before > 1e-9:
            for step in range(steps - 1, -1, -1):
                _move(graph, state, wide(state.path[2 * step]), wide(state.path[2 * step + 1]))
        flips -= steps
    _descend(graph, state)
    for atom in range(len(best)):
        best[atom] = state.values[atom]


@compiled
def _next_clause(graph: ClauseGraph, state: State, steps: int) -> int:
    """A broken clause near the walk: the heaviest, give or take, around a recent flip."""
    chosen, highest = -1, 0.0
    for step in (steps - 1, wide(chance() * steps)):
        for side in range(2):
            atom = state.path[2 * step + side]
            if atom < 0:
                continue
            for slot in range(graph.atom_starts[atom], graph.atom_starts[atom + 1]):
                clause = wide(graph.occurrences[slot] >> 1)
                is_unit = graph.starts[clause + 1] - graph.starts[clause] == 1
                if state.place[clause] >= 0 and not is_unit:
                    priority = abs(graph.weights[clause]) * (
                        _HARD_COST if graph.kind[clause] else 1.0
                    )
                    priority *= chance()
                    if priority > highest:
                        chosen, highest = clause, priority
    return chosen
