"""From a lifted hypergraph to a network: the steps that LHL and LSM share."""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from relearn.engine.engine import TooLarge
from relearn.learning.settings import setting
from relearn.learning.ties import exceeds
from relearn.learning.time_budget import share_of_time
from relearn.logic.clauses import Literal, variables_of
from relearn.mln.search.candidates import EvaluatedClause, by_gain
from relearn.mln.search.cut_short import capped, note_cut
from relearn.mln.search.disjunctions import Disjunction, canonical, is_connected, is_sub_clause
from relearn.mln.search.hypergraph import LiftedGraph
from relearn.mln.search.selection import add_together, shortlisted
from relearn.mln.search.structure import Structure
from relearn.mln.search.symbols import variable
from relearn.runtime import progress, should_stop

_Atom: TypeAlias = tuple[str, tuple[int, ...]]
"""A symbol, and the numbers of its variables or of its clusters."""

_BATCH = 50
"""Paths counted together. Those left over when `max_paths` is reached were counted in vain."""


@dataclass(kw_only=True)
class LiftingSettings:
    """The settings of a learner that finds clauses along the paths of a lifted hypergraph."""

    max_variables: int = setting(5, "The most variables in a clause.", minimum=1)
    lone_variables: int = setting(2, "The most variables that occur only once.", minimum=0)
    flips: int = setting(1, "The most literals of a path that turn positive (n).", minimum=0)
    min_support: int = setting(5, "The fewest true groundings of a path.", minimum=1)
    split_clusters: bool = setting(True, "Let one cluster stand for two variables.")
    max_paths: int = setting(500, "The most paths of each length.", minimum=2)
    embeddings: int = setting(20, "The places in the graph where a path is lengthened.", minimum=1)
    shortlist: int | None = setting(
        10, "The clauses of each length and predicate that are fitted; none is all.", minimum=1
    )
    together: bool = setting(False, "Add all retained clauses at once, not one by one.")


LIFTING_AS_PUBLISHED = {"split_clusters": False, "shortlist": None}


class _Path(NamedTuple):
    """Atoms over numbered variables. Each of `places` has a cluster for each variable."""

    atoms: tuple[_Atom, ...]
    places: list[tuple[int, ...]]


class PathFinder:
    """Lists the connected sets of lifted hyperedges, one length at a time."""

    def __init__(self, structure: Structure, graph: LiftedGraph, settings: LiftingSettings) -> None:
        self._structure, self._settings = structure, settings
        self._edges = [edge for edge, _ in graph.most_common()]
        self._around: dict[int, list[_Atom]] = defaultdict(list)
        for edge in self._edges:
            for cluster in dict.fromkeys(edge[1]):
                self._around[cluster].append(edge)

    def first(self) -> list[_Path]:
        """The hyperedges of the predicates that clauses are wanted for."""
        symbols, targets = self._structure.symbols, self._structure.targets
        edges = [edge for edge in self._edges if symbols[edge[0]].predicate in targets]
        return self._grown(_Path((), [()]), lambda _: edges)

    def longer(self, paths: Sequence[_Path]) -> list[_Path]:
        """The paths that are one literal longer than these.

        Of too many, those with the fewest loose ends and the earliest parents are kept. Half of the
        room is for paths with a loose end, which a further literal may close.
        """
        grown = [
            child
            for path in itertools.takewhile(lambda _: not should_stop(), paths)
            for child in self._grown(path, self._touching)
        ]
        ends = [self.lone_variables(path) for path in grown]
        order = sorted(range(len(grown)), key=ends.__getitem__)
        closed = self._supported(self._distinct(grown[i] for i in order if not ends[i]))
        loose = self._supported(self._distinct(grown[i] for i in order if ends[i]))
        mixed = (path for pair in itertools.zip_longest(closed, loose) for path in pair if path)
        return capped(mixed, self._settings.max_paths, "max_paths")

    def conjunction(self, path: _Path) -> Disjunction:
        """The path's literals. A first argument that is only there to name the world is dropped."""
        symbols, names = self._structure.symbols, defaultdict[int, int](itertools.count().__next__)
        own = ((name, ends[len(ends) - len(symbols[name].types) :]) for name, ends in path.atoms)
        return tuple(Literal(name, tuple(variable(names[e]) for e in ends)) for name, ends in own)

    def lone_variables(self, path: _Path) -> int:
        return list(Counter(end for _, ends in path.atoms for end in ends).values()).count(1)

    def _touching(self, place: tuple[int, ...]) -> Iterable[_Atom]:
        return dict.fromkeys(edge for cluster in place for edge in self._around[cluster])

    def _grown(
        self, path: _Path, edges: Callable[[tuple[int, ...]], Iterable[_Atom]]
    ) -> list[_Path]:
        found: dict[_Atom, dict[tuple[int, ...], None]] = defaultdict(dict)
        for place in path.places:
            for name, clusters in edges(place):
                for ends, wider in self._bindings(place, clusters):
                    found[name, ends][wider] = None
        most = self._settings.embeddings
        note_cut("embeddings", sum(len(places) > most for places in found.values()))
        return [
            _Path((*path.atoms, atom), list(places)[:: math.ceil(len(places) / most)])
            for atom, places in found.items()
            if atom not in path.atoms
        ]

    def _bindings(
        self, place: tuple[int, ...], clusters: tuple[int, ...]
    ) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
        """The ways to give a hyperedge variables that link it to a path, each with the new place.

        A cluster is one variable. If it may be split, it is either of two, but only once an atom.
        """
        copies = 2 if self._settings.split_clusters else 1
        ways: list[tuple[tuple[int, ...], tuple[int, ...]]] = [((), place)]
        for cluster in clusters:
            longer = []
            for ends, wider in ways:
                known = [number for number, other in enumerate(wider) if other == cluster]
                longer += [((*ends, n), wider) for n in known if copies == 1 or n not in ends]
                if len(known) < copies:
                    longer.append(((*ends, len(wider)), (*wider, cluster)))
            ways = longer
        return [(ends, wider) for ends, wider in ways if min(ends) < len(place) or not place]

    def _distinct(self, paths: Iterable[_Path]) -> Iterator[_Path]:
        """The paths within the limits, each once."""
        seen = set()
        for path in itertools.takewhile(lambda _: not should_stop(), paths):
            literals = self.conjunction(path)
            is_small = len(variables_of(literals)) <= self._settings.max_variables
            if is_small and self._structure.limits.fit(literals) and is_connected(literals):
                if (key := canonical(literals)) not in seen:
                    yield path
                seen.add(key)

    def _supported(self, paths: Iterator[_Path]) -> Iterator[_Path]:
        """The paths with enough true groundings."""
        counts, symbols = self._structure.counts, self._structure.symbols
        while batch := list(itertools.islice(paths, _BATCH)):
            conjunctions = [self.conjunction(path) for path in batch]
            counts.prefetch_totals(symbols.clause(map(Literal.negate, c)) for c in conjunctions)
            for path, literals in zip(batch, conjunctions, strict=True):
                try:
                    if counts.total(map(symbols.literal, literals)) >= self._settings.min_support:
                        yield path
                except TooLarge:
                    note_cut("max_join_rows")


def add_path_clauses(
    structure: Structure,
    graph: LiftedGraph,
    settings: LiftingSettings,
    needed: Callable[[Iterable[Disjunction]], Iterable[Disjunction]] = iter,
) -> dict[str, int]:
    """Make clauses of the paths, retain those that beat their parts, and add them.

    `needed` may leave clauses out before they are evaluated.
    """
    finder, longest = PathFinder(structure, graph, settings), structure.limits.max_literals
    paths, total = finder.first(), 0
    retained: list[EvaluatedClause] = []
    for length in range(2, longest + 1):
        progress("Finding paths", length - 2, longest - 1)
        with share_of_time(0.25):
            paths = finder.longer(paths)
        total += len(paths)
        sources = {
            clause: number
            for number, path in enumerate(paths)
            if finder.lone_variables(path) <= settings.lone_variables
            for clause in _flipped(finder.conjunction(path), settings.flips, structure)
        }
        with share_of_time(0.3):
            found = shortlisted(structure, list(needed(sources)), settings.shortlist)
        retained += [each for each in found if _beats_its_parts(structure, each, retained)]
        # The paths of the best clauses go first, so that a cut of the next length spares them.
        leaders = dict.fromkeys(sources[candidate.clause] for candidate in found)
        paths = [paths[number] for number in {**leaders, **dict.fromkeys(range(len(paths)))}]
    clauses = [candidate.clause for candidate in by_gain(retained)]
    if settings.together:
        add_together(structure, clauses)
    else:
        for clause in clauses:
            structure.add(clause)
    return {"lifted_hyperedges": len(graph), "paths": total}


def _flipped(path: Disjunction, most: int, structure: Structure) -> Iterator[Disjunction]:
    """The clause that denies the path, and those with up to `most` of its signs flipped."""
    for size in range(most + 1):
        for positive in itertools.combinations(range(len(path)), size):
            clause = [x if place in positive else x.negate() for place, x in enumerate(path)]
            # Negating the only query literal of a clause just negates its weight.
            signs = [x.negated for x in clause if x.predicate == structure.limits.query]
            if signs != [True] or not most:
                yield tuple(sorted(clause, key=lambda literal: literal.negated))


def _beats_its_parts(
    structure: Structure, new: EvaluatedClause, retained: list[EvaluatedClause]
) -> bool:
    score = structure.penalized_gain
    parts = [score(other) for other in retained if is_sub_clause(other.clause, new.clause)]
    return structure.is_good(new) and exceeds(score(new), max(parts, default=0))
