"""Marginals by passing messages: exactly, or by loopy belief propagation.

The exact way is variable elimination, and then a pass back down the tree of its cliques. In belief
propagation, messages are log-odds, and all are updated at once.
"""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from relearn.mln.infer.ground_network import GroundNetwork, Unsatisfiable, fingerprints
from relearn.runtime import should_stop

_DAMPING = 0.5
"""The share of each old message that is kept. Without it, messages on loops can oscillate."""
_SETTLED = 1e-8
"""The iterations end once no marginal moves by more than this."""
_TINY = 1e-15
"""Stands in for 0 under a logarithm, so that a hard clause sends a finite message."""
_LOWEST_WEIGHT = -500.0
"""A lower weight is raised to this, as its exponential would soon overflow a float."""


class _Factor(NamedTuple):
    """A table of logarithms, with an axis for each variable of `scope`, in that order."""

    scope: tuple[int, ...]
    table: np.ndarray

    def spread(self, scope: tuple[int, ...]) -> np.ndarray:
        sizes = dict(zip(self.scope, self.table.shape, strict=True))
        return self.table.reshape([sizes.get(variable, 1) for variable in scope])

    def summed_to(self, scope: tuple[int, ...]) -> _Factor:
        axes = tuple(axis for axis, variable in enumerate(self.scope) if variable not in scope)
        peak = self.table.max(axes, keepdims=True)
        peak[peak == -np.inf] = 0
        total = np.log(np.exp(self.table - peak).sum(axes, keepdims=True)) + peak
        return _Factor(scope, total.squeeze(axes))


class Eliminator:
    """A variable is a block, named by its first atom, or an atom outside any block."""

    def __init__(self, network: GroundNetwork) -> None:
        self.network = network
        variable, value = np.arange(network.size), np.ones(network.size, int)
        sizes = np.full(network.size, 2)
        inside = np.flatnonzero(network.is_block[network.owners])
        first = network.starts[network.owners[inside]]
        members = network.atoms[inside]
        variable[members], value[members] = network.atoms[first], inside - first
        sizes[members] = network.widths[network.owners[inside]]
        self.variable, self.value, self.sizes = variable.tolist(), value.tolist(), sizes.tolist()

    def marginals(self, atoms: np.ndarray, clauses: np.ndarray, cells: int) -> list[float] | None:
        """The marginals of a component's atoms, or None if its tables need more cells."""
        network = self.network
        rows = {
            clause: network.literals[network.starts[clause] : network.starts[clause + 1]].tolist()
            for clause in clauses[~network.is_block[clauses]].tolist()
        }
        scopes = {c: frozenset(self.variable[lit >> 1] for lit in row) for c, row in rows.items()}
        if any(self._cells(scope) > cells for scope in scopes.values()):
            return None
        cliques = self._cliques({self.variable[a] for a in atoms}, set(scopes.values()), cells)
        if cliques is None:
            return None
        factors: dict[tuple[int, ...], np.ndarray] = {}
        for clause, row in rows.items():
            scope = tuple(sorted(scopes[clause]))
            if scope not in factors:
                factors[scope] = np.zeros([self.sizes[variable] for variable in scope])
            factors[scope][self._falsifying(row, scope)] -= network.weights[clause]
        with np.errstate(divide="ignore"):
            beliefs = self._beliefs(cliques, [_Factor(*item) for item in factors.items()])
        return [float(beliefs[self.variable[atom]][self.value[atom]]) for atom in atoms]

    def _cells(self, variables: Iterable[int]) -> int:
        return math.prod(self.sizes[variable] for variable in variables)

    def _falsifying(self, literals: list[int], scope: tuple[int, ...]) -> tuple[np.ndarray, ...]:
        values = {variable: set(range(self.sizes[variable])) for variable in scope}
        for literal in literals:
            atom = literal >> 1
            if literal & 1:
                values[self.variable[atom]].discard(self.value[atom])
            else:
                values[self.variable[atom]] &= {self.value[atom]}
        return np.ix_(*(np.array(sorted(values[variable]), int) for variable in scope))

    def _cliques(
        self, variables: set[int], scopes: set[frozenset[int]], cells: int
    ) -> dict[int, tuple[int, ...]] | None:
        """Each variable's clique, in the order of elimination: fewest neighbours first."""
        around = {variable: {variable} for variable in variables}
        for scope in scopes:
            for variable in scope:
                around[variable] |= scope
        queue = sorted((len(near), variable) for variable, near in around.items())
        cliques = {}
        while queue:
            degree, variable = heapq.heappop(queue)
            if variable in cliques or degree != len(around[variable]):
                continue
            cells -= self._cells(around[variable])
            if cells < 0:
                return None
            cliques[variable] = tuple(sorted(around[variable]))
            others = around[variable] - {variable}
            for other in others:
                around[other] |= others
                around[other].remove(variable)
                heapq.heappush(queue, (len(around[other]), other))
        return cliques

    def _beliefs(
        self, cliques: dict[int, tuple[int, ...]], factors: list[_Factor]
    ) -> dict[int, np.ndarray]:
        turn = {variable: n for n, variable in enumerate(cliques)}
        buckets = defaultdict(list)
        for factor in factors:
            buckets[min(factor.scope, key=turn.__getitem__)].append(factor)
        tables, sent = {}, {}
        for variable, scope in cliques.items():
            table = np.zeros([self.sizes[member] for member in scope])
            for factor in buckets[variable]:
                table += factor.spread(scope)
            peak = table.max()
            if peak == -np.inf:
                raise Unsatisfiable
            table -= peak
            tables[variable] = _Factor(scope, table)
            if rest := tuple(member for member in scope if member != variable):
                parent = min(rest, key=turn.__getitem__)
                sent[variable] = parent, tables[variable].summed_to(rest)
                buckets[parent].append(sent[variable][1])
        beliefs = {}
        for variable in reversed(cliques):
            scope, table = tables[variable]
            if variable in sent:
                parent, message = sent[variable]
                above = tables[parent].summed_to(message.scope).table
                above -= np.where(message.table == -np.inf, 0, message.table)
                table += _Factor(message.scope, above).spread(scope)
            logs = tables[variable].summed_to((variable,)).table
            odds = np.exp(logs - logs.max())
            beliefs[variable] = odds / odds.sum()
        return beliefs


def sigmoid(log_odds: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(-np.logaddexp(0, -log_odds)))


def propagate_beliefs(network: GroundNetwork, iterations: int) -> tuple[np.ndarray, float]:
    """The marginals, and how far they moved in the last iteration."""
    prior = network.with_clauses(~network.is_hard).unit_log_odds()
    is_factor = (network.widths > 1) | network.is_hard
    senders: tuple[_Clauses | _Blocks, ...] = (
        _Clauses(network.with_clauses(is_factor & ~network.is_block)),
        _Blocks(network.with_clauses(network.is_block)),
    )
    messages = [np.zeros(len(sender.atoms)) for sender in senders]
    beliefs, moved = prior, 1.0
    for _ in range(iterations):
        updated, change = prior, 0.0
        for sender, sent in zip(senders, messages, strict=True):
            if len(sent):
                step = sender.messages(beliefs[sender.atoms] - sent) - sent
                sent += (1 - _DAMPING) * step
                updated = updated + np.bincount(sender.atoms, sent, network.size)
                change = max(change, float(np.abs(step).max()))
        moved = float(np.abs(sigmoid(updated) - sigmoid(beliefs)).max(initial=0))
        beliefs = updated
        if (moved < _SETTLED and change < 0.1) or should_stop():
            break
    marginals = sigmoid(beliefs)
    members = network.block_of >= 0
    blocks = network.block_of[members]
    marginals[members] /= np.bincount(blocks, marginals[members])[blocks]
    return marginals, moved


class _Clauses:
    """Clauses over the same atoms are one factor: apart, they would form loops of length two."""

    def __init__(self, network: GroundNetwork) -> None:
        self.network = network
        factor = np.unique(fingerprints(network.atoms, network.widths), return_inverse=True)[1]
        pairs = factor[network.owners] * network.size + network.atoms
        edges, self.edge = np.unique(pairs, return_inverse=True)
        self.atoms = edges % max(network.size, 1)
        self.sign = network.literals & 1
        self.loss = -np.expm1(-np.maximum(network.weights, _LOWEST_WEIGHT))[network.owners]

    def messages(self, incoming: np.ndarray) -> np.ndarray:
        owners = self.network.owners
        log_false = -np.logaddexp(0, incoming[self.edge] * (2 * self.sign - 1))
        others_false = np.exp(np.bincount(owners, log_false)[owners] - log_false)
        lost = np.bincount(2 * self.edge + self.sign, others_false * self.loss, 2 * len(incoming))
        kept = np.log(np.maximum(1 - lost, _TINY))
        return np.asarray(kept[0::2] - kept[1::2])


class _Blocks:
    def __init__(self, network: GroundNetwork) -> None:
        self.network, self.atoms = network, network.atoms

    def messages(self, incoming: np.ndarray) -> np.ndarray:
        owners = self.network.owners
        peak = np.maximum.reduceat(incoming, self.network.starts[:-1])[owners]
        odds = np.exp(incoming - peak)
        rivals = np.maximum(np.bincount(owners, odds)[owners] - odds, _TINY)
        return np.asarray(-np.log(rivals) - peak)
