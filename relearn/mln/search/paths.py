"""Lengthens paths in the graph of predicates, and evaluates the most promising ones."""

from __future__ import annotations

import itertools
import typing
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from relearn.learning.settings import setting
from relearn.logic.clauses import Literal, Signature, variables_of
from relearn.logic.terms import Term
from relearn.mln.search.chains import link
from relearn.mln.search.disjunctions import (
    Disjunction,
    Limits,
    canonical,
    is_range_restricted,
    is_sub_clause,
)
from relearn.mln.search.predicate_graph import Edge, Node, Path, PredicateGraph
from relearn.mln.search.structure import Candidate, Structure, by_measure
from relearn.runtime import progress, should_stop


class Step(NamedTuple):
    """A path, its evaluated clause, and that of the shorter path that it came from."""

    path: Path
    candidate: Candidate
    parent: Candidate = Candidate(())


@dataclass(kw_only=True)
class PathSettings:
    """The settings of a learner that searches the graph of predicates."""

    edge_count: typing.Literal["disjunction", "conjunction"] = setting(
        "disjunction", "The formula whose true instantiations an edge counts."
    )
    beam_size: int = setting(20, "How many paths of one length are extended.", minimum=1)
    max_candidates: int = setting(3000, "How many extensions per length are screened.", minimum=1)
    lookahead: bool = setting(True, "Also try chains of joins whose shorter parts have no gain.")


PATHS_AS_PUBLISHED = {"lookahead": False}


def first_edges(graph: PredicateGraph, limits: Limits) -> Iterator[Edge]:
    """Where paths start: at the query predicate, or else anywhere."""
    starts: list[Node | None] = [None]
    if limits.query is not None:
        head = Node(limits.query, len(graph.symbols[limits.query].types))
        # Negating the only query literal of a clause just negates its weight.
        starts = [head, head._replace(negated=True)] if limits.recursive else [head]
    return (edge for node in starts for edge in graph.possible_edges(node) if edge in graph)


def extensions(
    graph: PredicateGraph, path: Path, limits: Limits, through: Collection[Term] | None = None
) -> Iterator[Path]:
    """The paths with one more node, joined by an edge to each literal that it needs.

    With `through`, the new literal is negated and holds one of these variables. A positive literal
    never brings a new variable: it would count the constants for which something is false.
    """
    clause = path.variabilized()
    of_type: dict[str, dict[Term, None]] = {}
    for literal in clause:
        for term, name in zip(literal.args, graph.symbols[literal.predicate].types, strict=True):
            of_type.setdefault(name, {})[term] = None
    names = [node.name for node in path.nodes]
    atoms = {literal[:2] for literal in clause}
    for node in sorted(graph.nodes, key=lambda node: not node.negated):
        if names.count(node.name) >= limits.repeats(node.name):
            continue
        if node.negated and node.name in graph.symbols.identities:
            continue
        if not node.negated and (limits.horn or through is not None):
            continue
        fresh = [None] * node.negated
        options = [[*of_type.get(name, ()), *fresh] for name in graph.symbols[node.name].types]
        for terms in itertools.product(*options):
            shared = [term for term in terms if term is not None]
            if len(set(shared)) < len(shared) or (node.name, terms) in atoms:
                continue
            if through and not any(term in through for term in shared):
                continue
            edges = _joining_edges(graph, path, clause, node, Literal(node.name, terms))  # type: ignore[arg-type]
            if edges:
                yield Path((*path.nodes, node), (*path.edges, *edges))


def _joining_edges(
    graph: PredicateGraph, path: Path, clause: Disjunction, node: Node, new: Literal
) -> list[tuple]:
    """Edges of the graph that give the new literal all its shared variables, or none."""
    missing = {position for position, term in enumerate(new.args) if term is not None}
    edges = []
    for place, literal in enumerate(clause):
        positions = link(literal, new).positions
        gives = {position for _, position in positions}
        is_by_world = not missing and not (literal.args and new.args) and literal[0] != new[0]
        if (gives & missing or is_by_world) and Edge(path.nodes[place], node, positions) in graph:
            edges.append((place, len(clause), positions))
            missing -= gives
            if not missing:
                return edges
    return []


def _new_variables(clause: Disjunction) -> set[Term]:
    return set(clause[-1].args).difference(variables_of(clause[:-1]))


def closed_chains(
    graph: PredicateGraph, head: Node, limits: Limits, length: int, most: int
) -> list[Path]:
    """Paths that leave the head over new variables, and end in a literal that brings none.

    Such a clause can be good although its shorter parts, mere joins, have no gain at all.
    """
    level = [Path((head,))]
    for size in range(2, length + 1):
        longer = []
        for path in level:
            through = _new_variables(path.variabilized())
            for extended in extensions(graph, path, limits, through):
                is_open = bool(_new_variables(extended.variabilized()))
                if is_open == (size < length):
                    longer.append(extended)
            if len(longer) > most:
                return longer if size == length == 3 else []
        level = longer
    return level


def range_restricted_paths(graph: PredicateGraph, head: Node, limits: Limits) -> list[Path]:
    """The shortest paths of a Horn clause in which each head variable is also in the body."""
    found, level = [], [Path((head,))]
    while level:
        longer: list[Path] = []
        for path in level:
            head_literal, *body = path.variabilized()
            unbound = [term for term in head_literal.args if term not in variables_of(body)]
            if body and not unbound:
                found.append(path)
            elif len(path.nodes) < limits.max_literals:
                longer += extensions(graph, path, limits, unbound[:1])
        level = longer
    return found


class PathSearch:
    """SearchForPathInGraph, Variabilize and Evaluate, for a whole level at once.

    Each predicate has its own share of the beam, so that easy predicates do not crowd out others.
    """

    def __init__(self, graph: PredicateGraph, structure: Structure, breadth: PathSettings) -> None:
        self._graph, self.structure, self._limits = graph, structure, structure.limits
        shares = max(len(structure.targets), 1)
        self._beam_size = max(breadth.beam_size // shares, 2)
        self._most = max(breadth.max_candidates // shares, 1)
        self._lookahead = breadth.lookahead

    def evaluated(self, paths: Iterable[Path]) -> list[Step]:
        clauses = {canonical(path.variabilized()): path for path in paths}.values()
        pairs = [(path, path.variabilized()) for path in clauses]
        return [Step(p, self.structure.evaluate(c)) for p, c in pairs if self._limits.fit(c)]

    def longer(
        self,
        steps: Sequence[Step],
        length: int,
        *,
        starts: Sequence[Path] = (),
        current: bool = False,
    ) -> list[Step]:
        """Paths of `length` nodes: extensions of the best of `steps`, and `starts`.

        They are screened against the unit network, or the `current` one.
        """
        found: dict[Disjunction, Step] = {}
        targets = self.structure.targets
        for done, predicate in enumerate(targets):
            if should_stop():
                break
            progress(f"Clauses of {length} literals", done, len(targets), -self.structure.objective)
            proposals = self._proposals(predicate, steps, length, starts)
            clauses = [step.candidate.clause for step in proposals]
            gains = self.structure.screened(predicate, clauses, current=current)
            for index in self._shortlist(proposals, gains):
                step = proposals[index]._replace(candidate=self.structure.evaluate(clauses[index]))
                found.setdefault(canonical(clauses[index]), step)
        return list(found.values())

    def _shortlist(self, proposals: Sequence[Step], gains: np.ndarray) -> list[int]:
        """The best overall, and the best from each parent. Equal gains mean equivalent clauses."""
        distinct = np.unique(-gains, return_index=True)[1]
        ranked = [int(index) for index in distinct if gains[index] > 0]
        from_each = {proposals[index].parent.clause: index for index in reversed(ranked)}
        chains = [index for index in ranked if not proposals[index].parent.clause]
        most = 2 * self._beam_size
        return list(dict.fromkeys([*ranked[:most], *chains[:most], *from_each.values()]))

    def _proposals(
        self, predicate: Signature, steps: Sequence[Step], length: int, starts: Sequence[Path]
    ) -> list[Step]:
        graph, limits = self._graph, self._limits
        helpful = [step for step in steps if step.candidate.gains.get(predicate, 0) > 0]
        helpful.sort(key=lambda step: -step.candidate.gains[predicate])
        beam = {step.candidate.gains[predicate]: step for step in reversed(helpful)}
        grown = [
            Step(path, Candidate(path.variabilized()), step.candidate)
            for step in list(beam.values())[::-1][: self._beam_size]
            for path in extensions(graph, step.path, limits)
        ]
        chains = list(starts)
        for symbol in graph.symbols.of(predicate) if self._lookahead else ():
            head = Node(symbol.name, len(symbol.types))
            chains += closed_chains(graph, head, limits, length, self._most)
        ahead = [Step(path, Candidate(path.variabilized())) for path in chains]
        distinct: dict[Disjunction, Step] = {}
        for step in (*self._within_budget(ahead), *self._within_budget(grown)):
            clause = step.candidate.clause
            if self.structure.admits(clause) and (not limits.horn or is_range_restricted(clause)):
                distinct.setdefault(canonical(clause), step)
        return list(distinct.values())

    def _within_budget(self, steps: list[Step]) -> list[Step]:
        if len(steps) <= self._most:
            return steps
        chosen = self.structure.rng.choice(len(steps), self._most, replace=False)
        return [steps[index] for index in np.sort(chosen)]


def best_of_each_line(
    search: PathSearch, steps: list[Step], max_literals: int, starts: Sequence[Path] = ()
) -> list[Candidate]:
    """Algorithm 14: lengthen each clause while its measure rises; where it stops is a candidate."""
    candidates: list[Candidate] = []
    for length in range(3, max_literals + 1):
        fitting = [path for path in starts if len(path.nodes) == length]
        longer = search.longer(steps, length, starts=fitting)
        better = [
            step for step in longer if search.structure.surpasses(step.candidate, step.parent)
        ]
        surpassed = {step.parent.clause for step in better}
        candidates += [step.candidate for step in steps if step.candidate.clause not in surpassed]
        steps = better
    return candidates + [step.candidate for step in steps]


def without_near_repeats(candidates: Iterable[Candidate]) -> list[Candidate]:
    """By falling measure, without a clause that is a part or a whole of a better one, or that has
    a better one's predicates."""
    kept: list[Candidate] = []
    predicates = set()
    for candidate in by_measure(candidates):
        clause = candidate.clause
        names = tuple(sorted(literal.predicate for literal in clause))
        if names not in predicates and not any(
            is_sub_clause(other.clause, clause) or is_sub_clause(clause, other.clause)
            for other in kept
        ):
            kept.append(candidate)
            predicates.add(names)
    return kept
