"""M-GSLP: the modified GSLP (Dinh's thesis, 5.3)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from relearn.learning.settings import setting
from relearn.learning.time_budget import share_of_time
from relearn.mln.learners.structure_base import GenerativeLearner
from relearn.mln.search.path_search import (
    PATHS_AS_PUBLISHED,
    PathSearch,
    PathSettings,
    best_of_each_line,
    first_edges,
    without_near_repeats,
)
from relearn.mln.search.predicate_graph import Edge, PredicateGraph, instantiations
from relearn.mln.search.structure import Structure


class MGSLP(PathSettings, GenerativeLearner):
    """Markov logic clauses for every predicate, each lengthened while weight × gain rises."""

    name = "mgslp"
    paper_settings: ClassVar[Mapping[str, Any]] = {
        **GenerativeLearner.paper_settings,
        **PATHS_AS_PUBLISHED,
        "min_measure": 1e-12,  # The thesis drops an edge whose measure is 0.
    }

    min_count: float = setting(0.0, "The true instantiations that an edge must exceed.", minimum=0)
    min_measure: float = setting(0.0, "The weight × gain that an edge must reach.", minimum=0)

    def _search(self, structure: Structure) -> Mapping[str, Any]:
        """Algorithm 13."""

        def measure(edge: Edge) -> float:
            if instantiations(structure.symbols, edge, self.edge_count) <= self.min_count:
                return -1.0
            return structure.evaluate(edge.formula).measure

        graph = PredicateGraph(structure.symbols, measure)
        graph.keeps = lambda edge, num_label: num_label >= self.min_measure

        search = PathSearch(graph, structure, self)
        with share_of_time(0.4):
            edges = list(first_edges(graph, structure.limits))
        with share_of_time(0.7):
            steps = search.evaluated(edge.path for edge in edges)
            candidates = best_of_each_line(search, steps)
        for candidate in without_near_repeats(filter(structure.is_good, candidates)):
            structure.add(candidate.clause)
        structure.prune(repeat=True)
        return {"predicate_graph": graph.description()}
