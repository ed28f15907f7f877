"""The graph of predicates (Dinh's thesis, definitions 29 to 38)."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

from relearn.engine.engine import TooLarge
from relearn.learning.ties import by_score
from relearn.logic.clauses import Literal
from relearn.mln.search.cut_short import note_cut
from relearn.mln.search.disjunctions import Disjunction
from relearn.mln.search.symbols import Symbol, Symbols, variable
from relearn.runtime import progress, should_stop

Positions: TypeAlias = tuple[tuple[int, int], ...]

_MAX_SHOWN = 300
"""The edges kept in a model's description. Graphviz draws nothing legible of more."""
_BATCH = 500
"""Edges counted together: enough to share queries, and few enough to heed a time limit."""
_WIDE_GRAPH = 60
"""Edges grow with the square of the nodes. Past so many nodes, weighing all would take minutes."""


class PredicateNode(NamedTuple):
    """A symbol or its negation."""

    name: str
    arity: int
    negated: bool = False

    def __str__(self) -> str:
        return f"!{self.name}" if self.negated else self.name


class Edge(NamedTuple):
    """`link` pairs the positions of `first` and `second` that share a variable."""

    first: PredicateNode
    second: PredicateNode
    link: Positions

    def reversed(self) -> Edge:
        return Edge(self.second, self.first, tuple(sorted((v, u) for u, v in self.link)))

    @property
    def path(self) -> PredicatePath:
        return PredicatePath((self.first, self.second), ((0, 1, self.link),))

    @property
    def formula(self) -> Disjunction:
        return self.path.variabilized()


@dataclass(frozen=True)
class PredicatePath:
    """Nodes, and the edges between them as two places in `nodes` and a link."""

    nodes: tuple[PredicateNode, ...]
    edges: tuple[tuple[int, int, Positions], ...] = ()

    def variabilized(self) -> Disjunction:
        """The path's clause."""
        return self._clause

    @cached_property
    def _clause(self) -> Disjunction:
        """Algorithm 11: linked positions share a variable, and every other has its own.

        Variables are named from the node that is on most edges. Literals are in `nodes` order.
        """
        same: dict[tuple[int, int], tuple[int, int]] = {}

        def root(slot: tuple[int, int]) -> tuple[int, int]:
            while slot in same:
                slot = same[slot]
            return slot

        for first, second, link in self.edges:
            for u, v in link:
                if root((first, u)) != root((second, v)):
                    same[root((second, v))] = root((first, u))
        ends = [place for edge in self.edges for place in edge[:2]]
        numbers: dict[tuple[int, int], int] = {}
        literals = {}
        for place in sorted(range(len(self.nodes)), key=lambda place: -ends.count(place)):
            name, arity, negated = self.nodes[place]
            found = [numbers.setdefault(root((place, u)), len(numbers)) for u in range(arity)]
            literals[place] = Literal(name, tuple(map(variable, found)), negated)
        return tuple(literals[place] for place in range(len(self.nodes)))


def links(first: Symbol, second: Symbol) -> list[Positions]:
    """Each way to tie some positions of `first` to positions of `second` of the same type.

    A symbol without arguments has the empty link to every other.
    """
    if not first.types or not second.types:
        return [] if first.predicate == second.predicate else [()]
    options = [
        [None, *(v for v, other in enumerate(second.types) if other == name)]
        for name in first.types
    ]
    found = [
        tuple((u, v) for u, v in enumerate(choice) if v is not None)
        for choice in itertools.product(*options)
    ]
    if first.predicate == second.predicate:  # That would tie an atom to itself, or its rivals.
        found.remove(tuple((u, u) for u in range(len(first.types))))
    return sorted(filter(None, found), key=lambda link: (len(link), link))


def node_weight(num_labels: Sequence[float], adjustment: float) -> float:
    """Definition 32: the mean of the incident edges' num-labels, times a coefficient."""
    return adjustment * sum(num_labels) / max(len(num_labels), 1)


class PredicateGraph:
    """An edge gets its num-label from `label` when it is first asked for.

    `keeps` reduces the graph: it says, given an edge and its label, whether the edge stays.
    """

    def __init__(self, symbols: Symbols, label: Callable[[Edge], float]) -> None:
        self.symbols = symbols
        self.keeps: Callable[[Edge, float], bool] = lambda edge, num_label: True
        self.nodes = [
            PredicateNode(symbol.name, len(symbol.types), negated)
            for symbol in symbols.populated
            for negated in ((True,) if symbol.is_given else (False, True))
        ]
        self.weights: dict[PredicateNode, float] = {}
        self._label = label
        self._labels: dict[Edge, float | None] = {}
        self._kept: set[Edge] = set()

    def possible_edges(self, start: PredicateNode | None = None) -> Iterator[Edge]:
        """All edges before reduction, or those from one node."""
        every_pair = itertools.combinations_with_replacement(self.nodes, 2)
        for first, second in every_pair if start is None else [(start, n) for n in self.nodes]:
            one, other = self.symbols[first.name], self.symbols[second.name]
            edges = [Edge(first, second, link) for link in links(one, other)]
            if first != second:
                edges += [Edge(second, first, link).reversed() for link in links(other, one)]
            yield from dict.fromkeys(edges)

    def edges(self, start: PredicateNode | None = None) -> list[Edge]:
        """The edges that stay, or those from one node."""
        possible, kept = self.possible_edges(start), []
        while (batch := list(itertools.islice(possible, _BATCH))) and not should_stop():
            self._prefetch(batch)
            kept += [edge for edge in batch if edge in self]
        return kept

    def num_label(self, edge: Edge) -> float | None:
        """None for an edge that was too costly to count, or for which no time was left."""
        if edge not in self._labels:
            if should_stop():
                return None
            try:
                found = self._label(edge)
            except TooLarge:
                note_cut("max_join_rows")
                found = None
            self._labels[edge] = self._labels[edge.reversed()] = found
            progress("Weighing the graph's edges", len(self._labels) // 2)
        return self._labels[edge]

    def __contains__(self, edge: Edge) -> bool:
        num_label = self.num_label(edge)
        if num_label is None or not self.keeps(edge, num_label):
            return False
        self._kept.add(edge)
        return True

    def weight(
        self, node: PredicateNode, adjustment: float, sampled_edges: int | None = 16
    ) -> float:
        """A node's weight. In a wide graph an even sample of its edges stands for them all."""
        if node not in self.weights:
            edges = list({min(e, e.reversed()): e for e in self.possible_edges(node)}.values())
            if sampled_edges and len(self.nodes) > _WIDE_GRAPH and len(edges) > sampled_edges:
                note_cut("sampled_edges")
                edges = edges[:: len(edges) // sampled_edges + 1]
            self._prefetch(edges)
            self.weights[node] = node_weight([self.num_label(e) or 0.0 for e in edges], adjustment)
        return self.weights[node]

    def _prefetch(self, edges: Iterable[Edge]) -> None:
        """Every kind of num-label starts from the count of an edge's instantiations."""
        new = (edge.formula for edge in edges if edge not in self._labels)
        self.symbols.counts.prefetch_totals(map(self.symbols.clause, new))

    def description(self) -> dict[str, Any]:
        """As JSON values and DOT text: the heaviest of the edges that were met and kept."""
        distinct = sorted({min(edge, edge.reversed()) for edge in self._kept})
        kept = by_score(distinct, lambda edge: self._labels[edge] or 0.0)
        edges = [
            {
                "from": str(edge.first),
                "to": str(edge.second),
                "link": " | ".join(f"{u} {v}" for u, v in edge.link),
                "weight": float(f"{self._labels[edge]:.6g}"),
            }
            for edge in kept[:_MAX_SHOWN]
        ]
        nodes = [{"name": str(node), "weight": self.weights.get(node)} for node in self.nodes]
        return {"nodes": nodes, "edges": edges, "edge_count": len(kept), "dot": dot(nodes, edges)}


def instantiations(symbols: Symbols, edge: Edge, connective: str) -> float:
    """The true groundings of the edge's two literals, as a `disjunction` or a `conjunction`."""
    if connective == "disjunction":
        return float(symbols.counts.true_groundings([symbols.clause(edge.formula)])[0])
    opposite = [symbols.clause(literal.negate() for literal in edge.formula)]
    return float(
        symbols.counts.groundings(opposite)[0] - symbols.counts.true_groundings(opposite)[0]
    )


def dot(nodes: Iterable[dict[str, Any]], edges: Iterable[dict[str, Any]]) -> str:
    def quoted(text: str) -> str:
        return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'

    lines = ["graph predicates {"]
    for node in nodes:
        weight = "" if node["weight"] is None else f"\n{node['weight']:.4g}"
        lines.append(f"  {quoted(node['name'])} [label={quoted(node['name'] + weight)}];")
    for edge in edges:
        label = quoted(f"<{edge['link']}> {edge['weight']:g}")
        lines.append(f"  {quoted(edge['from'])} -- {quoted(edge['to'])} [label={label}];")
    return "\n".join([*lines, "}", ""])
