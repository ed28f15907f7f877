"""LSM's motifs: what lies near one constant, with the constants that lie alike merged."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from relearn.learning.settings import setting
from relearn.learning.ties import first_best
from relearn.mln.search.hypergraph import Hypergraph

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
