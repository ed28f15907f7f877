"""LSM, after Kok and Domingos's "Learning Markov logic networks using structural motifs"."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from typing import Any, ClassVar

import numpy as np

from relearn.engine.engine import TooLarge
from relearn.learning.settings import setting
from relearn.learning.time_budget import share_of_time
from relearn.mln.learners.settings import GENERATIVE_AS_PUBLISHED, GenerativeSettings
from relearn.mln.learners.structure_base import AS_PUBLISHED, MLNStructureLearner
from relearn.mln.search.cut_short import capped
from relearn.mln.search.disjunctions import Disjunction, canonical, is_connected
from relearn.mln.search.hypergraph import Hypergraph, LiftedGraph
from relearn.mln.search.lifted_paths import LIFTING_AS_PUBLISHED, LiftingSettings, add_path_clauses
from relearn.mln.search.motifs import Walker, WalkSettings
from relearn.mln.search.start import Start
from relearn.mln.search.structure import Structure
from relearn.mln.search.symbols import Symbols
from relearn.runtime import progress, should_stop


class LSM(WalkSettings, LiftingSettings, GenerativeSettings, MLNStructureLearner):
    """Markov logic clauses for every predicate, from the patterns that random walks keep to."""

    name = "lsm"
    generative = True
    needs_all_facts = True
    paper_settings: ClassVar[Mapping[str, Any]] = {
        **AS_PUBLISHED,
        **GENERATIVE_AS_PUBLISHED,
        **LIFTING_AS_PUBLISHED,
        "sources": None,
        "min_support": 10,
        "lone_variables": 0,
        "together": True,
    }

    sources: int | None = setting(60, "The constants that walks start at; none is all.", minimum=1)

    def _stages(self, start: Start) -> Iterator[Structure]:
        return start.every_predicate(focus=self.focus)

    def _search(self, structure: Structure) -> Mapping[str, Any]:
        symbols = structure.symbols
        heads = [symbol.name for each in structure.targets for symbol in symbols.of(each)]
        with share_of_time(0.25):
            motifs = self.motifs(Hypergraph.of(symbols).through_worlds(), heads, structure.rng)
        apart: LiftedGraph = Counter()  # One graph in which no path leads from motif to motif.
        numbers: dict[tuple[int, int], int] = {}
        for place, motif in enumerate(motifs):
            for (name, ends), atoms in motif.items():
                own = tuple(numbers.setdefault((place, end), len(numbers)) for end in ends)
                apart[name, own] = atoms
        found = add_path_clauses(structure, apart, self, Redundancy(symbols).needed)
        return {"motifs": len(motifs), **found}

    def motifs(
        self, graph: Hypergraph, heads: list[str], rng: np.random.Generator
    ) -> list[LiftedGraph]:
        """The distinct lifted hypergraphs around sources, in which the source is cluster 0."""
        walker = Walker(graph, self, rng)
        found: dict[frozenset, LiftedGraph] = {}
        sources = capped(self._sources(graph, heads, rng), self.sources or len(graph), "sources")
        for done, source in enumerate(itertools.takewhile(lambda _: not should_stop(), sources)):
            progress("Walking", done, len(sources))
            clusters = np.full(len(graph), -1)
            for number, members in enumerate(walker.motif(source)):
                clusters[members] = number
            motif = graph.lifted(clusters)
            found.setdefault(frozenset(motif), motif)
        return list(found.values())

    def _sources(self, graph: Hypergraph, heads: list[str], rng: np.random.Generator) -> list[int]:
        """The constants of the heads' true atoms, one from each argument in turn.

        A motif can occur only as often as there are constants in its source's place, so an
        argument with fewer than `min_support` of them gives none.
        """
        edges = [graph.edges[name] for name in heads if name in graph.edges]
        columns = [rng.permutation(np.unique(column)) for rows in edges for column in rows.T]
        frequent = [column.tolist() for column in columns if len(column) >= self.min_support]
        in_turn = itertools.chain.from_iterable(itertools.zip_longest(*frequent))
        return [node for node in dict.fromkeys(in_turn) if node is not None]


class Redundancy:
    """Uses what is always true in the data to leave clauses out before they are evaluated."""

    def __init__(self, symbols: Symbols) -> None:
        self._symbols = symbols
        self._is_always_true = cache(self._holds_everywhere)

    def needed(self, clauses: Iterable[Disjunction]) -> Iterator[Disjunction]:
        """Without those that hold an always-true part, or mirror an earlier one."""
        seen: set[Disjunction] = set()
        for clause in clauses:
            sizes = range(1, min(len(clause), 3))
            parts = (part for size in sizes for part in itertools.combinations(clause, size))
            is_idle = any(self._is_always_true(canonical(p)) for p in parts if is_connected(p))
            if not is_idle and canonical(clause) not in seen:
                seen.update(map(canonical, self._mirrored(clause)))
                yield clause

    def _mirrored(self, clause: Disjunction) -> Iterator[Disjunction]:
        """The clause with the arguments of its symmetric predicates in either order."""
        options = [
            [x, x._replace(args=x.args[::-1])] if self._is_symmetric(x.predicate) else [x]
            for x in clause
        ]
        return itertools.product(*options)

    def _is_symmetric(self, name: str) -> bool:
        atom, types = self._symbols[name].atom, self._symbols[name].types
        converse = atom.negate(), atom._replace(args=atom.args[::-1])
        return len(types) == 2 and types[0] == types[1] and self._is_always_true(converse)

    def _holds_everywhere(self, clause: Disjunction) -> bool:
        counts, weighted = self._symbols.counts, [self._symbols.clause(clause)]
        try:
            return bool(counts.true_groundings(weighted)[0] == counts.groundings(weighted)[0])
        except TooLarge:
            return False  # The clause that holds it is then counted, or reported as too costly.
