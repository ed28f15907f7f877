"""LHL, after Kok and Domingos: cluster the constants, then follow paths between the clusters.

Their paper is "Learning Markov logic network structure via hypergraph lifting". Constants are
merged while that makes the lifted hypergraph more probable.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.special import xlogy

from relearn.learning.settings import setting
from relearn.learning.ties import best_first
from relearn.learning.time_budget import share_of_time
from relearn.mln.learners.structure_base import GenerativeLearner
from relearn.mln.search.hypergraph import Hypergraph
from relearn.mln.search.lifted_paths import LIFTING_AS_PUBLISHED, LiftingSettings, add_path_clauses
from relearn.mln.search.structure import Structure
from relearn.runtime import progress, should_stop

_SMOOTHING = 0.01
"""Imagined true and false atoms in each hyperedge. More would outweigh those of single atoms."""
_ALL_PAIRS = 100
"""Up to so many clusters of a type every merge is tried: 5,000 pairs take a few milliseconds."""
_PARTNERS = 6
"""Among more clusters, about so many partners of each are tried in a round."""


class LHL(LiftingSettings, GenerativeLearner):
    """Markov logic clauses for every predicate, from the paths between clusters of constants."""

    name = "lhl"
    needs_all_facts = True
    paper_settings: ClassVar[Mapping[str, Any]] = {
        **GenerativeLearner.paper_settings,
        **LIFTING_AS_PUBLISHED,
    }

    cluster_penalty: float | None = setting(
        None, "What a lifted hyperedge costs (λ); none is the log of the atoms' number.", minimum=0
    )
    min_atoms: int = setting(2, "The fewest true atoms in a lifted hyperedge.", minimum=1)
    max_constants: int = setting(20_000, "The most constants that are clustered.", minimum=100)

    def _search(self, structure: Structure) -> Mapping[str, Any]:
        symbols = structure.symbols
        heads = [symbol.name for each in structure.targets for symbol in symbols.of(each)]
        graph = Hypergraph.of(symbols).through_worlds()
        graph = graph.sampled(heads, self.max_constants, structure.rng)
        penalty = self.cluster_penalty
        if penalty is None:
            penalty = math.log(1 + sum(map(len, graph.edges.values())))
        with share_of_time(0.25):
            lifted = graph.lifted(clusters_of(graph, penalty, structure.rng))
        frequent = Counter({edge: n for edge, n in lifted.items() if n >= self.min_atoms})
        clusters = len({cluster for _, ends in lifted for cluster in ends})
        return {"clusters": clusters, **add_path_clauses(structure, frequent, self)}


def clusters_of(graph: Hypergraph, penalty: float, rng: np.random.Generator) -> np.ndarray:
    """Each node's cluster, named after one of its members.

    The log-posterior is the log-likelihood of the true and false atoms in each lifted hyperedge,
    less `penalty` for each hyperedge. A round takes each type in turn with the others held still,
    and makes all the best merges that share no cluster.
    """
    clusters = np.arange(len(graph))
    in_use = np.unique(np.concatenate([clusters[:0], *map(np.ravel, graph.edges.values())]))
    types = [in_use[graph.types[in_use] == name] for name in np.unique(graph.types[in_use])]
    has_merged = True
    while has_merged and not should_stop():
        progress("Clustering constants", len(in_use) - len(np.unique(clusters[in_use])))
        has_merged = False
        for nodes in types:
            names, rows, sizes = np.unique(clusters[nodes], return_inverse=True, return_counts=True)
            true, room = _contexts(graph, clusters, names)
            first, second = _pairs(true, rng)
            alone = _scores(true, sizes, room, penalty)
            joint = _scores(true[first] + true[second], sizes[first] + sizes[second], room, penalty)
            merges = _best_matching(first, second, joint - alone[first] - alone[second])
            names[merges[:, 1]] = names[merges[:, 0]]
            clusters[nodes] = names[rows]
            has_merged |= len(merges) > 0
    return clusters


def _contexts(
    graph: Hypergraph, clusters: np.ndarray, names: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """The true atoms of each named cluster in each context, and a context's atoms per constant.

    A context is a lifted hyperedge with one argument left open.
    """
    sizes = np.bincount(clusters)
    blocks, room = [], []
    for rows in graph.edges.values():
        ends = clusters[rows]
        for position in np.flatnonzero(graph.types[rows[0]] == graph.types[names[0]]):
            others, columns = np.delete(ends, position, axis=1), np.zeros(len(ends), dtype=int)
            for other in others.T:
                columns = np.unique(columns * len(sizes) + other, return_inverse=True)[1]
            first = np.unique(columns, return_index=True)[1]
            cells = np.ones(len(ends)), (names.searchsorted(ends[:, position]), columns)
            blocks.append(sparse.csr_array(cells, shape=(len(names), len(first))))
            room.append(sizes[others[first]].prod(axis=1, dtype=float))
    return sparse.hstack(blocks, format="csr"), np.concatenate(room)


def _scores(
    true: sparse.csr_array, sizes: np.ndarray, room: np.ndarray, penalty: float
) -> np.ndarray:
    """Each row's part of the log-posterior, if its cluster has that many constants."""
    rows = np.repeat(np.arange(len(sizes)), np.diff(true.indptr))
    atoms = sizes[rows] * room[true.indices]
    chance = (true.data + _SMOOTHING) / (atoms + 2 * _SMOOTHING)
    terms = xlogy(true.data, chance) + xlogy(atoms - true.data, 1 - chance) - penalty
    return np.bincount(rows, terms, len(sizes))


def _pairs(true: sparse.csr_array, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The merges to try. Only clusters that share a context can save a hyperedge."""
    count = true.shape[0]
    if count <= _ALL_PAIRS:
        first, second = np.triu_indices(count, 1)
        return first, second
    cells = true.tocoo()
    # In this order, clusters with the same contexts lie side by side in each of them.
    likeness = true.sign() @ rng.random(true.shape[1])
    order = np.lexsort((likeness[cells.row], cells.col))
    rows, columns = cells.row[order].astype(int), cells.col[order]
    keys = np.unique((rows[:-1] * count + rows[1:])[columns[:-1] == columns[1:]])
    return np.divmod(rng.permutation(keys)[: _PARTNERS * count], count)


def _best_matching(first: np.ndarray, second: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The pairs with a gain, the best first, without any that shares a cluster with a better."""
    order = best_first(gains)[: np.sum(gains > 0)]
    taken: set[int] = set()
    merges = []
    for pair in zip(first[order].tolist(), second[order].tolist(), strict=True):
        if taken.isdisjoint(pair):
            taken.update(pair)
            merges.append(pair)
    return np.array(merges, dtype=int).reshape(-1, 2)
