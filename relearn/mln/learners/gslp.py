"""GSLP: generative structure learning on the graph of predicates (Dinh's thesis, 5.2)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from relearn.learning.settings import setting
from relearn.learning.time_budget import share_of_time
from relearn.mln.learners.structure_base import GenerativeLearner
from relearn.mln.search.candidates import by_gain
from relearn.mln.search.path_search import (
    PATHS_AS_PUBLISHED,
    PathSearch,
    PathSettings,
    PathStep,
    first_edges,
)
from relearn.mln.search.predicate_graph import Edge, PredicateGraph, instantiations
from relearn.mln.search.structure import Structure


class GSLP(PathSettings, GenerativeLearner):
    """Markov logic clauses for every predicate, from frequent edges, one length at a time."""

    name = "gslp"
    paper_settings: ClassVar[Mapping[str, Any]] = {
        **GenerativeLearner.paper_settings,
        **PATHS_AS_PUBLISHED,
        "adjustment": 1.0,
        "screen_current": False,
        "sampled_edges": None,
    }

    adjustment: float = setting(0.5, "Scales node weights: less keeps more edges.", minimum=0)
    min_gain: float = setting(0.0, "The gain that a candidate must exceed.", minimum=0)
    sampled_edges: int | None = setting(
        16, "In a graph of over 60 nodes, the edges that weigh a node; none is all.", minimum=1
    )
    screen_current: bool = setting(True, "Screen extensions against the network so far.")

    def _search(self, structure: Structure) -> Mapping[str, Any]:
        """Algorithms 9 and 10."""
        symbols = structure.symbols
        graph = PredicateGraph(symbols, lambda e: instantiations(symbols, e, self.edge_count))

        def keeps(edge: Edge, count: float) -> bool:
            # Edges to the target's own columns are never as frequent as those over two tables.
            ends = edge.first, edge.second
            return structure.limits.query in [node.name for node in ends] or any(
                count >= graph.weight(node, self.adjustment, self.sampled_edges) for node in ends
            )

        def is_good(step: PathStep) -> bool:
            return structure.is_good(step.candidate, self.min_gain)

        graph.keeps = keeps
        search = PathSearch(graph, structure, self, current=self.screen_current)
        with share_of_time(0.4):
            edges = first_edges(graph, structure.limits)
            steps = list(filter(is_good, search.evaluated(edge.path for edge in edges)))
        levels = search.levels(steps, is_good)
        _add_and_prune(structure, steps)
        for _ in range(3, structure.limits.max_literals + 1):
            with share_of_time(0.6):
                steps = next(levels, [])
            _add_and_prune(structure, steps)
        return {"predicate_graph": graph.description()}


def _add_and_prune(structure: Structure, steps: list[PathStep]) -> None:
    """Algorithm 12."""
    for clause in (candidate.clause for candidate in by_gain(step.candidate for step in steps)):
        if structure.sub_clauses(clause):
            structure.replace_a_part(clause)
        else:
            structure.add(clause)
    structure.prune()
