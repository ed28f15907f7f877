"""Exact marginals, by variable elimination and a pass back down the tree of its cliques."""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from relearn.mln.infer.ground_network import GroundNetwork, Unsatisfiable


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
