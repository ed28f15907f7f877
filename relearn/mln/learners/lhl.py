"""LHL, after Kok and Domingos: cluster the constants, then follow paths between the clusters.

Their paper is "Learning Markov logic network structure via hypergraph lifting".
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

from relearn.learning.settings import setting
from relearn.learning.time_budget import share_of_time
from relearn.mln.learners.settings import GENERATIVE_AS_PUBLISHED, GenerativeSettings
from relearn.mln.learners.structure_base import AS_PUBLISHED, MLNStructureLearner
from relearn.mln.search.clustering import clusters_of
from relearn.mln.search.hypergraph import Hypergraph
from relearn.mln.search.lifted_paths import LIFTING_AS_PUBLISHED, LiftingSettings, add_path_clauses
from relearn.mln.search.start import Start
from relearn.mln.search.structure import Structure


class LHL(LiftingSettings, GenerativeSettings, MLNStructureLearner):
    """Markov logic clauses for every predicate, from the paths between clusters of constants."""

    name = "lhl"
    generative = True
    needs_all_facts = True
    paper_settings: ClassVar[Mapping[str, Any]] = {
        **AS_PUBLISHED,
        **GENERATIVE_AS_PUBLISHED,
        **LIFTING_AS_PUBLISHED,
    }

    cluster_penalty: float | None = setting(
        None, "What a lifted hyperedge costs (λ); none is the log of the atoms' number.", minimum=0
    )
    min_atoms: int = setting(2, "The fewest true atoms in a lifted hyperedge.", minimum=1)
    max_constants: int = setting(20_000, "The most constants that are clustered.", minimum=100)

    def _stages(self, start: Start) -> Iterator[Structure]:
        return start.every_predicate(focus=self.focus)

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
