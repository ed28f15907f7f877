"""GSLP: generative structure learning on the graph of predicates (Dinh's thesis, 5.2)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from relearn.learners.graph_based import GraphLearner
from relearn.learners.mln_structure import share_of_time
from relearn.learners.settings import setting
from relearn.search.markov.predicate_graph import PredicateGraph, instantiations
from relearn.search.markov.structure import Candidate, Structure, by_gain


class GSLP(GraphLearner):
    """Markov logic clauses for every predicate, from frequent edges, one length at a time."""

    name = "gslp"
    generative = True

    adjustment: float = setting(1.0, "Scales node weights: less keeps more edges.", minimum=0)
    min_gain: float = setting(0.0, "The gain that a candidate must exceed.", minimum=0)

    def _search(self, structure: Structure) -> Mapping[str, Any]:
        """Algorithms 9 and 10."""
        symbols = structure.symbols
        graph = PredicateGraph(symbols, lambda e: instantiations(symbols, e, self.edge_count))
        with share_of_time(0.3):
            graph.weigh_nodes(self.adjustment)
        graph.keeps = lambda edge, count: (
            count >= min(graph.weights[edge[0]], graph.weights[edge[1]])
        )

        search = self._path_search(graph, structure)
        with share_of_time(0.4):
            steps = search.evaluated(edge.path for edge in graph.edges())
        for length in range(2, self.max_literals + 1):
            if length > 2:
                with share_of_time(0.6):
                    steps = search.longer(steps, length, current=True)
            steps = [step for step in steps if structure.is_good(step.candidate, self.min_gain)]
            _add_and_prune(structure, [step.candidate for step in steps])
        return {"predicate_graph": graph.description()}


def _add_and_prune(structure: Structure, candidates: list[Candidate]) -> None:
    """Algorithm 12."""
    for clause in (candidate.clause for candidate in by_gain(candidates)):
        if parts := structure.sub_clauses(clause):
            any(structure.replace(part, clause) for part in parts)
        else:
            structure.add(clause)
    structure.prune()
