"""The ways to start and to lengthen a path in the graph of predicates."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator

from relearn.logic.clauses import Literal, variables_of
from relearn.logic.terms import Term
from relearn.mln.search.chains import link
from relearn.mln.search.cut_short import note_cut
from relearn.mln.search.disjunctions import (
    ClauseLimits,
    Disjunction,
)
from relearn.mln.search.predicate_graph import Edge, PredicateGraph, PredicateNode, PredicatePath


def first_edges(graph: PredicateGraph, limits: ClauseLimits) -> Iterator[Edge]:
    """Where paths start: at the query predicate, or else anywhere."""
    starts: list[PredicateNode | None] = [None]
    if limits.query is not None:
        head = PredicateNode(limits.query, len(graph.symbols[limits.query].types))
        # Negating the only query literal of a clause just negates its weight.
        starts = [head, head._replace(negated=True)] if limits.recursive else [head]
    return (edge for node in starts for edge in graph.edges(node))


def extensions(
    graph: PredicateGraph,
    path: PredicatePath,
    limits: ClauseLimits,
    through: Collection[Term] | None = None,
    *,
    close_cycles: bool = True,
) -> Iterator[PredicatePath]:
    """The paths with one more node, joined by one edge or, to `close_cycles`, by several.

    With `through`, the new literal is negated and holds one of these variables. Where clauses must
    be safe, a positive literal never brings a new variable.
    """
    clause = path.variabilized()
    of_type: dict[str, dict[Term, None]] = {}
    for literal in clause:
        for term, name in zip(literal.args, graph.symbols[literal.predicate].types, strict=True):
            of_type.setdefault(name, {})[term] = None
    atoms = {literal[:2] for literal in clause}
    for node in _further_nodes(graph, path, limits, only_negated=through is not None):
        fresh = [None] * (node.negated or not limits.safe)
        options = [[*of_type.get(name, ()), *fresh] for name in graph.symbols[node.name].types]
        for terms in itertools.product(*options):
            shared = [term for term in terms if term is not None]
            if len(set(shared)) < len(shared) or (node.name, terms) in atoms:
                continue
            if through and not any(term in through for term in shared):
                continue
            new = Literal(node.name, terms)  # type: ignore[arg-type]
            edges = _joining_edges(graph, path, node, new, close_cycles)
            if edges:
                yield PredicatePath((*path.nodes, node), (*path.edges, *edges))


def _further_nodes(
    graph: PredicateGraph, path: PredicatePath, limits: ClauseLimits, only_negated: bool
) -> Iterator[PredicateNode]:
    """The nodes that the limits let a path take, the negated ones first."""
    names = [node.name for node in path.nodes]
    for node in sorted(graph.nodes, key=lambda node: not node.negated):
        if node.negated:
            is_allowed = not limits.safe or node.name not in graph.symbols.identities
        else:
            is_allowed = not (limits.horn or only_negated)
        if is_allowed and names.count(node.name) < limits.repeats(node.name):
            yield node


def _joining_edges(
    graph: PredicateGraph, path: PredicatePath, node: PredicateNode, new: Literal, several: bool
) -> list[tuple]:
    """Edges of the graph that give the new literal all its shared variables, or none."""
    missing = {position for position, term in enumerate(new.args) if term is not None}
    edges, clause = [], path.variabilized()
    for place, literal in enumerate(clause):
        positions = link(literal, new).positions
        gives = {position for _, position in positions}
        is_by_world = not missing and not (literal.args and new.args) and literal[0] != new[0]
        helps = bool(gives & missing) if several else bool(missing) and gives >= missing
        if (helps or is_by_world) and Edge(path.nodes[place], node, positions) in graph:
            edges.append((place, len(clause), positions))
            missing -= gives
            if not missing:
                return edges
    return []


def _new_variables(clause: Disjunction) -> set[Term]:
    return set(clause[-1].args).difference(variables_of(clause[:-1]))


def closed_chains(
    graph: PredicateGraph, head: PredicateNode, limits: ClauseLimits, length: int, most: int
) -> list[PredicatePath]:
    """Paths that leave the head over new variables, and end in a literal that brings none.

    Such a clause can be good although its shorter parts, mere joins, have no gain at all. If
    some length has more than `most` paths, only the first of three nodes are returned.
    """
    level = [PredicatePath((head,))]
    for size in range(2, length + 1):
        longer = []
        for path in level:
            through = _new_variables(path.variabilized())
            for extended in extensions(graph, path, limits, through):
                is_open = bool(_new_variables(extended.variabilized()))
                if is_open == (size < length):
                    longer.append(extended)
            if len(longer) > most:
                note_cut("max_lookahead")
                return longer if size == length == 3 else []
        level = longer
    return level


def range_restricted_paths(
    graph: PredicateGraph, head: PredicateNode, limits: ClauseLimits
) -> list[PredicatePath]:
    """The shortest paths of a Horn clause in which each head variable is also in the body."""
    found, level = [], [PredicatePath((head,))]
    while level:
        longer: list[PredicatePath] = []
        for path in level:
            head_literal, *body = path.variabilized()
            unbound = [term for term in head_literal.args if term not in variables_of(body)]
            if body and not unbound:
                found.append(path)
            elif len(path.nodes) < limits.max_literals:
                longer += extensions(graph, path, limits, unbound[:1])
        level = longer
    return found
