"""LSM, after Kok and Domingos's "Learning Markov logic networks using structural motifs".

A motif is what lies near one constant, with the constants that lie alike merged.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from relearn.engine.engine import TooLarge
from relearn.learning.settings import setting
from relearn.learning.ties import first_best
from relearn.learning.time_budget import share_of_time
from relearn.mln.learners.structure_base import GenerativeLearner
from relearn.mln.search.cut_short import capped
from relearn.mln.search.disjunctions import Disjunction, canonical, is_connected
from relearn.mln.search.hypergraph import Hypergraph, LiftedGraph
from relearn.mln.search.lifted_paths import LIFTING_AS_PUBLISHED, LiftingSettings, add_path_clauses
from relearn.mln.search.structure import Structure
from relearn.mln.search.symbols import Symbols
from relearn.runtime import progress, should_stop

_Paths: TypeAlias = Counter[int]
"""How many walks first reached a node by each sequence of symbols."""


@dataclass(kw_only=True)
class WalkSettings:
    """The settings of the random walks. The defaults are those of LSM's authors for IMDB."""

    walks: int = setting(10_000, "Random walks from each source (N).", minimum=1)
    walk_length: int = setting(5, "The steps of a walk (T).", minimum=1)
    max_hitting_time: float = setting(4.9, "Nodes hit later on average are left out.", minimum=0)
    symmetry: float = setting(0.1, "Nodes whose times differ by less may be merged.", minimum=0)
    divergence: float = setting(1.0, "The Jensen–Shannon bits that keep nodes apart.", minimum=0)
    top_paths: int = setting(3, "How many of a node's commonest paths are compared.", minimum=1)


class LSM(WalkSettings, LiftingSettings, GenerativeLearner):
    """Markov logic clauses for every predicate, from the patterns that random walks keep to."""

    name = "lsm"
    needs_all_facts = True
    paper_settings: ClassVar[Mapping[str, Any]] = {
        **GenerativeLearner.paper_settings,
        **LIFTING_AS_PUBLISHED,
        "sources": None,
        "min_support": 10,
        "lone_variables": 0,
        "together": True,
    }

    sources: int | None = setting(60, "The constants that walks start at; none is all.", minimum=1)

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


class Hit(NamedTuple):
    time: float
    """The truncated hitting time: the mean step of the first visit, or the last step if none."""
    paths: _Paths


class Walker:
    """A step follows a random hyperedge of the node, to a random other node of it."""

    def __init__(self, graph: Hypergraph, settings: WalkSettings, rng: np.random.Generator) -> None:
        self._graph, self._settings, self._rng = graph, settings, rng
        steps = [np.zeros((0, 4))]
        for rows in graph.edges.values():
            for start, end in itertools.permutations(range(rows.shape[1]), 2):
                label_and_share = np.full((len(rows), 2), [len(steps), 1 / (rows.shape[1] - 1)])
                steps.append(np.column_stack([rows[:, start], rows[:, end], label_and_share]))
        table = np.concatenate(steps)
        table = table[np.argsort(table[:, 0], kind="stable")]
        starts, self._ends, self._labels = table[:, :3].astype(int).T
        self._label_count = len(steps)
        # A node's steps share a stretch of one line, each as long as its chance.
        self._line = np.cumsum(table[:, 3])
        self._bounds = np.append(0, self._line)[starts.searchsorted(np.arange(len(graph) + 1))]

    def hits(self, source: int) -> dict[int, Hit]:
        """The nodes that walks from `source` reach soon enough, without the source itself."""
        count, length = self._settings.walks, self._settings.walk_length
        if self._bounds[source] == self._bounds[source + 1]:
            return {}
        visited, path = [np.full(count, source)], np.zeros(count, dtype=int)
        firsts = []
        for step in range(1, length + 1):
            low, high = self._bounds[visited[-1]], self._bounds[visited[-1] + 1]
            taken = self._line.searchsorted(self._rng.uniform(low, high), side="right")
            nodes = self._ends[taken]
            path = path * self._label_count + self._labels[taken]  # Overflow only hashes it.
            is_first = np.all(np.not_equal(visited, nodes), axis=0)
            firsts.append(np.stack([nodes, path, np.full(count, length - step)])[:, is_first])
            visited.append(nodes)
        nodes, paths, saved = np.concatenate(firsts, axis=1)
        times = length - np.bincount(nodes, saved) / count
        return {
            node: Hit(float(times[node]), Counter(paths[nodes == node].tolist()))
            for node in np.flatnonzero(times < self._settings.max_hitting_time).tolist()
        }

    def motif(self, source: int) -> list[list[int]]:
        """The source, and the nodes near it in groups that it reaches alike."""
        hits, types = self.hits(source), self._graph.types
        groups: list[tuple[list[int], _Paths]] = []
        start, last = 0, source
        for node in sorted(hits, key=lambda node: (types[node], hits[node].time)):
            is_as_far = last in hits and hits[node].time - hits[last].time < self._settings.symmetry
            if not is_as_far or types[node] != types[last]:
                start = len(groups)
            last, paths = node, hits[node].paths
            gaps = [
                jensen_shannon(paths, other, self._settings.top_paths)
                for _, other in groups[start:]
            ]
            if gaps and min(gaps) < self._settings.divergence:
                members, known = groups[start + first_best(np.negative(gaps))]
                members.append(node)
                known.update(paths)
            else:
                groups.append(([node], paths))
        return [[source], *(members for members, _ in groups)]


def jensen_shannon(first: _Paths, second: _Paths, top: int) -> float:
    """The divergence of two nodes' commonest paths, from 0 bits to 1 if they share none.

    >>> jensen_shannon(Counter({1: 5, 2: 1}), Counter({3: 4, 2: 1}), top=1)
    1.0
    """
    commonest = [dict(paths.most_common(top)) for paths in (first, second)]
    one, other = ({k: n / sum(each.values()) for k, n in each.items()} for each in commonest)
    terms = (
        share * math.log2(2 * share / (one.get(path, 0) + other.get(path, 0)))
        for path, share in (*one.items(), *other.items())
    )
    return sum(terms) / 2
