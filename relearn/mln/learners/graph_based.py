"""What GSLP, M-GSLP and DSLP share: the breadth of their search in the graph of predicates."""

from __future__ import annotations

from typing import Literal

from relearn.learning.settings import setting
from relearn.mln.learners.structure_base import StructureLearner
from relearn.mln.search.paths import Breadth, PathSearch
from relearn.mln.search.predicate_graph import PredicateGraph
from relearn.mln.search.structure import Structure


class GraphLearner(StructureLearner):
    edge_count: Literal["disjunction", "conjunction"] = setting(
        "disjunction", "The formula whose true instantiations an edge counts."
    )
    beam_size: int = setting(20, "How many paths of one length are extended.", minimum=1)
    max_candidates: int = setting(3000, "How many extensions per length are screened.", minimum=1)
    lookahead: bool = setting(True, "Also try chains of joins whose shorter parts have no gain.")

    def _path_search(self, graph: PredicateGraph, structure: Structure) -> PathSearch:
        breadth = Breadth(self.beam_size, self.max_candidates, self.lookahead)
        return PathSearch(graph, structure, breadth)
