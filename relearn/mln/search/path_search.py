"""Paths in the graph of predicates, and the beam search over them, for GSLP, M-GSLP and DSLP."""

from __future__ import annotations

import itertools
import typing
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from relearn.learning.beam import Scored, beam_levels
from relearn.learning.settings import setting
from relearn.learning.ties import one_of_each_tie
from relearn.logic.clauses import Literal, Signature, variables_of
from relearn.logic.terms import Term
from relearn.mln.search.candidates import EvaluatedClause, by_measure
from relearn.mln.search.chains import link
from relearn.mln.search.cut_short import capped, note_cut
from relearn.mln.search.disjunctions import (
    ClauseLimits,
    Disjunction,
    is_range_restricted,
    is_sub_clause,
)
from relearn.mln.search.predicate_graph import Edge, PredicateGraph, PredicateNode, PredicatePath
from relearn.mln.search.structure import Structure
from relearn.runtime import progress, should_stop

T = TypeVar("T")

_EVALUATED_PER_PLACE = 2
"""A screen is only an estimate, so this many clauses are evaluated for each place in the beam."""


class PathStep(NamedTuple):
    """A path, its evaluated clause, and that of the shorter path that it came from."""

    path: PredicatePath
    candidate: EvaluatedClause
    parent: EvaluatedClause = EvaluatedClause(())


class _Entry(NamedTuple):
    """A step in one predicate's share of the beam. Without a step, it stands for the lookahead."""

    predicate: Signature
    step: PathStep | None = None


@dataclass(kw_only=True)
class PathSettings:
    """The settings of a learner that searches the graph of predicates."""

    edge_count: typing.Literal["disjunction", "conjunction"] = setting(
        "disjunction", "The formula whose true instantiations an edge counts."
    )
    beam_size: int = setting(20, "How many paths of one length are extended.", minimum=1)
    min_beam: int = setting(
        2, "The fewest of them for each predicate, which share the beam.", minimum=1
    )
    screen: bool = setting(True, "Rate extensions on a sample, and fit only the best of them.")
    max_candidates: int | None = setting(
        3000, "How many extensions per length are tried; none is all.", minimum=1
    )
    lookahead: bool = setting(True, "Also try chains of joins whose shorter parts have no gain.")
    max_lookahead: int = setting(3000, "How many such chains per length are screened.", minimum=1)
    close_cycles: bool = setting(True, "Let a new literal join a path by several edges.")


PATHS_AS_PUBLISHED = {
    "lookahead": False,
    "screen": False,
    "max_candidates": None,
    "sample_atoms": None,
    "prune_all": False,
}


class PathSearch:
    """SearchForPathInGraph, Variabilize and Evaluate, as a beam search over the paths' length.

    Each predicate has its own share of the beam, so that easy predicates do not crowd out others.
    A screen rates extensions against the unit network, or the `current` one.
    """

    def __init__(
        self,
        graph: PredicateGraph,
        structure: Structure,
        settings: PathSettings,
        current: bool = False,
    ) -> None:
        self._graph, self.structure, self._limits = graph, structure, structure.limits
        self._settings, self._current = settings, current
        self._targets = structure.targets
        shares = max(len(self._targets), 1)
        self._width = max(settings.beam_size // shares, min(settings.min_beam, settings.beam_size))
        self._most_candidates = settings.max_candidates and max(
            settings.max_candidates // shares, 1
        )
        self._most_ahead = max(settings.max_lookahead // shares, 1)

    def evaluated(self, paths: Iterable[PredicatePath]) -> list[PathStep]:
        distinct = {self.structure.key(path.variabilized()): path for path in paths}.values()
        fitting = [path for path in distinct if self._limits.fit(path.variabilized())]
        candidates = self.structure.evaluate_all(path.variabilized() for path in fitting)
        return list(map(PathStep, fitting, candidates))

    def levels(
        self,
        first: Sequence[PathStep],
        keeps: Callable[[PathStep], bool],
        starts: Sequence[PredicatePath] = (),
    ) -> Iterator[list[PathStep]]:
        """For each length from 3, the steps that `keeps` accepts. The best are extended in turn.

        Each of `starts` is proposed when its own length has come.
        """
        lengths = itertools.count(3)

        def refine(beam: Sequence[_Entry]) -> Iterator[_Entry]:
            length = next(lengths)
            for done, predicate in enumerate(self._targets):
                if should_stop():
                    return
                progress(f"Clauses of {length} literals", done, len(self._targets))
                own = [entry.step for entry in beam if entry.predicate == predicate and entry.step]
                chains = [path for path in starts if len(path.nodes) == length]
                chains += self._ahead(predicate, length)
                proposals = self._proposals(own, chains)
                if self._settings.screen:
                    proposals = self._shortlist(predicate, proposals)
                yield from (_Entry(predicate, step) for step in proposals)

        def score(entries: Sequence[_Entry]) -> Iterator[Scored[_Entry]]:
            steps = [entry.step for entry in entries if entry.step]
            found = self.structure.evaluate_all(step.candidate.clause for step in steps)
            for entry, step, candidate in zip(entries, steps, found, strict=True):
                if keeps(step := step._replace(candidate=candidate)):
                    yield Scored(candidate.gain, entry._replace(step=step))

        def key(entry: _Entry) -> Disjunction | None:
            return entry.step and self.structure.key(entry.step.candidate.clause)

        def steps_of(level: Sequence[Scored[_Entry]]) -> list[PathStep]:
            return [scored.item.step for scored in level if scored.item.step]

        def choose(level: Sequence[Scored[_Entry]]) -> list[_Entry]:
            return self._beam(steps_of(level))

        levels = beam_levels(self._beam(first), refine, score, key, choose)
        return map(steps_of, itertools.islice(levels, self._limits.max_literals - 2))

    def _beam(self, steps: Sequence[PathStep]) -> list[_Entry]:
        """For each predicate, the steps that help it most. Equal gains mean equivalent clauses."""
        beam = []
        for predicate in self._targets:
            gains = [step.candidate.gains.get(predicate, 0) for step in steps]
            helpful = (steps[place] for place in one_of_each_tie(gains) if gains[place] > 0)
            best = capped(helpful, self._width, "beam_size")
            beam += [_Entry(predicate), *(_Entry(predicate, step) for step in best)]
        return beam

    def _ahead(self, predicate: Signature, length: int) -> Iterator[PredicatePath]:
        """Closed chains from the predicate: as a rule for it or, if that is unsafe, against."""
        for symbol in self._graph.symbols.of(predicate) if self._settings.lookahead else ():
            head = PredicateNode(symbol.name, len(symbol.types))
            for path in _closed_chains(self._graph, head, self._limits, length, self._most_ahead):
                is_admitted = self.structure.admits(path.variabilized())
                denial = (head._replace(negated=True), *path.nodes[1:])
                yield (
                    path if is_admitted or self._limits.query else PredicatePath(denial, path.edges)
                )

    def _proposals(
        self, beam: Sequence[PathStep], chains: Sequence[PredicatePath]
    ) -> list[PathStep]:
        limits, cycles = self._limits, self._settings.close_cycles
        grown = [
            (path, step.candidate)
            for step in beam
            for path in extensions(self._graph, step.path, limits, close_cycles=cycles)
        ]
        ahead = [(path, EvaluatedClause(())) for path in chains]
        distinct: dict[Disjunction, PathStep] = {}
        for path, parent in (
            *self._drawn(ahead, self._most_ahead, "max_lookahead"),
            *self._drawn(grown, self._most_candidates, "max_candidates"),
        ):
            clause = path.variabilized()
            if self.structure.admits(clause) and (not limits.horn or is_range_restricted(clause)):
                step = PathStep(path, EvaluatedClause(clause), parent)
                distinct.setdefault(self.structure.key(clause), step)
        return list(distinct.values())

    def _shortlist(self, predicate: Signature, proposals: Sequence[PathStep]) -> list[PathStep]:
        """By a screen: the best overall, the best chains, and the best from each parent."""
        clauses = [step.candidate.clause for step in proposals]
        gains = self.structure.screened(predicate, clauses, current=self._current)
        ranked = [index for index in one_of_each_tie(gains) if gains[index] > 0]
        from_each = {proposals[index].parent.clause: index for index in reversed(ranked)}
        chains = [index for index in ranked if not proposals[index].parent.clause]
        most = _EVALUATED_PER_PLACE * self._width
        chosen = [*capped(ranked, most, "beam_size"), *chains[:most], *from_each.values()]
        return [proposals[index] for index in dict.fromkeys(chosen)]

    def _drawn(self, items: list[T], most: int | None, setting: str) -> list[T]:
        if most is None or len(items) <= most:
            return items
        note_cut(setting)
        chosen = self.structure.rng.choice(len(items), most, replace=False)
        return [items[index] for index in np.sort(chosen)]


def best_of_each_line(
    search: PathSearch, steps: list[PathStep], starts: Sequence[PredicatePath] = ()
) -> list[EvaluatedClause]:
    """Algorithm 14: lengthen each clause while its measure rises; where it stops is a candidate."""

    def is_better(step: PathStep) -> bool:
        return search.structure.surpasses(step.candidate, step.parent)

    candidates: list[EvaluatedClause] = []
    for better in search.levels(steps, is_better, starts):
        surpassed = {step.parent.clause for step in better}
        candidates += [step.candidate for step in steps if step.candidate.clause not in surpassed]
        steps = better
    return candidates + [step.candidate for step in steps]


def without_near_repeats(candidates: Iterable[EvaluatedClause]) -> list[EvaluatedClause]:
    """By falling measure, without a clause that is a part or a whole of a better one, or that has
    a better one's predicates."""
    kept: list[EvaluatedClause] = []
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
        fresh = [None] if node.negated or not limits.safe else []  # None is a new variable.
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


def _closed_chains(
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
