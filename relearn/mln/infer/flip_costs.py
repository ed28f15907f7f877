"""A state of a ground network that knows at all times what each flip would cost.

Flipping an atom visits only its clauses, so a step on a sparse relation costs almost nothing.
Importing this module imports numba.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np

from relearn.mln.infer.ground_network import GroundNetwork

F = TypeVar("F", bound=Callable[..., Any])

wide = cast(Callable[[Any], int], np.int64)
"""numba compiles a function again for each width of integer and each literal that it is given."""

SOFT, HARD = 0, 1
"""The rows of `State.cost`."""
BROKEN, EPOCH, WORK = 0, 1, 2
"""The entries of `State.tally`."""
PENALTY, UNSLICED_PENALTY = 0, 1
"""The entries of `State.penalty`."""


_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
"""Kernels allocate nothing, and without reference counts calls between them are cheap."""
_INNER_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}


def kernel(function: F) -> F:
    """Compile a function that Python calls, and keep it on disk."""
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # There is nowhere to write the cache.
        return cast(F, numba.njit(**_OPTIONS)(function))


def compiled(function: F) -> F:
    """Compile a function that only kernels call."""
    return cast(F, numba.njit(**_INNER_OPTIONS)(function))


class ClauseGraph(NamedTuple):
    """A network from both sides. An occurrence is `2 * clause + value`, like a literal."""

    starts: np.ndarray
    literals: np.ndarray
    atom_starts: np.ndarray
    occurrences: np.ndarray
    block_of: np.ndarray
    kind: np.ndarray
    """`SOFT`, `HARD`, or `BLOCK`."""
    weights: np.ndarray
    """1 for a hard clause, 0 for a block."""
    slicing: np.ndarray
    """The probability that a clause which holds binds the next move."""


BLOCK = 2
"""The third `kind` of clause, beside `SOFT` and `HARD`: exactly one of its atoms is true."""


class State(NamedTuple):
    """A clause is broken when it is false, or true under a negative weight."""

    values: np.ndarray
    true_count: np.ndarray
    true_atoms: np.ndarray
    """The XOR of the atoms that satisfy each clause: the atom itself when there is one."""
    cost: np.ndarray
    """The weight that flipping each atom would lose."""
    broken: np.ndarray
    """The binding clauses that are broken; the first `tally[BROKEN]` entries count."""
    place: np.ndarray
    """Each clause's place in `broken`, or -1."""
    stamp: np.ndarray
    """Twice the epoch in which it was last decided whether the clause binds, plus the answer."""
    tally: np.ndarray
    penalty: np.ndarray
    path: np.ndarray
    marks: np.ndarray


def graph_of(network: GroundNetwork, *, slices_soft: bool = False) -> ClauseGraph:
    order = np.argsort(network.atoms, kind="stable")
    degrees = np.bincount(network.atoms, minlength=network.size)
    graph = ClauseGraph(
        network.starts.astype(np.int64),
        network.literals.astype(np.int32),
        np.concatenate([[0], np.cumsum(degrees)]).astype(np.int64),
        (2 * network.owners + (network.literals & 1))[order].astype(np.int32),
        network.block_of.astype(np.int32),
        np.select([network.is_block, network.is_hard], [BLOCK, HARD], SOFT).astype(np.int8),
        network.weights,
        network.weights,
    )
    return reweighted(graph, network.weights, slices_soft=slices_soft)


def reweighted(
    graph: ClauseGraph, weights: np.ndarray, *, slices_soft: bool = False
) -> ClauseGraph:
    is_soft = graph.kind == SOFT
    is_sliced = ~is_soft | (slices_soft & (np.diff(graph.starts) > 1) & (weights > 0))
    return graph._replace(
        weights=np.where(is_soft, weights, graph.kind == HARD),
        slicing=-np.expm1(-np.where(is_sliced, weights, 0)),
    )


def state_of(graph: ClauseGraph, values: np.ndarray, *, all_bind: bool = False) -> State:
    atoms, clauses = len(values), len(graph.weights)
    state = State(
        values.astype(np.int8),
        np.zeros(clauses, np.int32),
        np.zeros(clauses, np.int32),
        np.zeros((2, atoms)),
        np.zeros(clauses, np.int32),
        np.full(clauses, -1, np.int32),
        np.full(clauses, int(all_bind), np.int64),
        np.zeros(3, np.int64),
        np.zeros(2),
        np.zeros(2 * atoms + 64, np.int32),
        np.zeros(atoms, np.int64),
    )
    _count(graph, state)
    return state


@kernel
def seed_kernels(seed: int) -> None:
    np.random.seed(seed)


@compiled
def chance() -> float:
    return np.random.random()


@kernel
def _count(graph: ClauseGraph, state: State) -> None:
    for clause in range(len(graph.weights)):
        for entry in range(graph.starts[clause], graph.starts[clause + 1]):
            literal = graph.literals[entry]
            if state.values[literal >> 1] == literal & 1:
                state.true_count[clause] += 1
                state.true_atoms[clause] ^= literal >> 1
        count, weight, row = state.true_count[clause], graph.weights[clause], graph.kind[clause] & 1
        if count == 1:
            state.cost[row, state.true_atoms[clause]] += weight
        elif count == 0:
            for entry in range(graph.starts[clause], graph.starts[clause + 1]):
                state.cost[row, graph.literals[entry] >> 1] -= weight
        if weight != 0 and (count == 0) == (weight > 0):
            _turn(graph, state, clause, count == 0)


@compiled
def _turn(graph: ClauseGraph, state: State, clause: int, is_false: bool) -> None:
    """Note that a clause has just become false or true."""
    weight = graph.weights[clause]
    if graph.kind[clause] == SOFT:
        if weight == 0:
            return
        lost = weight if is_false else -weight
        state.penalty[PENALTY] += lost
        if graph.slicing[clause] == 0:
            state.penalty[UNSLICED_PENALTY] += lost
    is_broken = is_false != (weight < 0)
    if state.stamp[clause] >> 1 != state.tally[EPOCH]:
        # MC-SAT's slice, drawn only for the clauses that a move touches.
        binds = is_broken and graph.slicing[clause] > 0 and chance() < graph.slicing[clause]
        state.stamp[clause] = 2 * state.tally[EPOCH] + (1 if binds else 0)
    if is_broken and state.stamp[clause] & 1:
        state.place[clause] = state.tally[BROKEN]
        state.broken[state.tally[BROKEN]] = clause
        state.tally[BROKEN] += 1
    elif state.place[clause] >= 0:
        state.tally[BROKEN] -= 1
        last = state.broken[state.tally[BROKEN]]
        state.broken[state.place[clause]] = last
        state.place[last] = state.place[clause]
        state.place[clause] = -1


@compiled
def flip(graph: ClauseGraph, state: State, atom: int) -> None:
    state.values[atom] ^= 1
    value = state.values[atom]
    state.tally[WORK] += graph.atom_starts[atom + 1] - graph.atom_starts[atom] + 1
    for slot in range(graph.atom_starts[atom], graph.atom_starts[atom + 1]):
        clause = graph.occurrences[slot] >> 1
        step = 1 if graph.occurrences[slot] & 1 == value else -1
        others = state.true_count[clause] - (1 if step < 0 else 0)  # True literals but this one.
        other = state.true_atoms[clause] ^ (atom if step < 0 else 0)
        state.true_count[clause] += step
        state.true_atoms[clause] ^= atom
        if others > 1:
            continue
        kind, change = graph.kind[clause], step * graph.weights[clause]
        if kind == BLOCK:
            _turn(graph, state, clause, state.true_count[clause] != 1)
        elif others == 1:
            state.cost[kind, other] -= change
        else:
            state.cost[kind, atom] += change
            for entry in range(graph.starts[clause], graph.starts[clause + 1]):
                state.cost[kind, graph.literals[entry] >> 1] += change
            state.tally[WORK] += graph.starts[clause + 1] - graph.starts[clause]
            _turn(graph, state, clause, step < 0)


@compiled
def helps(graph: ClauseGraph, state: State, clause: int, literal: int) -> bool:
    """Whether flipping this literal's atom is a step towards mending a broken clause."""
    return bool(state.true_count[clause] == 0 or state.values[literal >> 1] == literal & 1)


@compiled
def helper_count(graph: ClauseGraph, state: State, clause: int) -> int:
    count = state.true_count[clause]
    return wide(count if count else graph.starts[clause + 1] - graph.starts[clause])


@compiled
def random_helper(graph: ClauseGraph, state: State, clause: int) -> int:
    skip = wide(chance() * helper_count(graph, state, clause))
    entry = graph.starts[clause]
    if state.true_count[clause] == 0:
        return wide(graph.literals[entry + skip] >> 1)
    while True:
        if helps(graph, state, clause, wide(graph.literals[entry])):
            skip -= 1
        if skip < 0:
            return wide(graph.literals[entry] >> 1)
        entry += 1
