"""DSLP: discriminative structure learning on the graph of predicates (Dinh's thesis, 5.4)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

from relearn.learning.settings import setting
from relearn.learning.time_budget import share_of_time
from relearn.logic.markov import Network
from relearn.mln.counting.counts import GroundingCounts
from relearn.mln.infer.grounding import GroundingTooLarge
from relearn.mln.learners.structure_base import TargetLearner
from relearn.mln.search.path_search import (
    PATHS_AS_PUBLISHED,
    PathSearch,
    PathSettings,
    best_of_each_line,
    first_edges,
    range_restricted_paths,
    without_near_repeats,
)
from relearn.mln.search.predicate_graph import Edge, PredicateGraph, PredicateNode, instantiations
from relearn.mln.search.structure import Structure
from relearn.mln.weights.discriminative import fit_discriminative
from relearn.runtime import warn
from relearn.task.task import AnyTask


class DSLP(PathSettings, TargetLearner):
    """Markov logic clauses for one target, each lengthened while weight × gain in CLL rises."""

    name = "dslp"
    paper_settings: ClassVar[Mapping[str, Any]] = {
        **TargetLearner.paper_settings,
        **PATHS_AS_PUBLISHED,
        # Section 5.4.2.1: its weights are discriminative, and its gain has no penalty.
        "fit_by": "cll",
        "length_penalty": 0.0,
    }

    method: Literal["lbfgs", "pscg", "max-margin"] = setting("lbfgs", "Sets the final weights.")
    min_share: float = setting(
        0.0, "The share of true instantiations that an edge must exceed.", minimum=0, maximum=1
    )
    min_measure: float = setting(0.0, "The weight × gain that saves a target's edge.", minimum=0)

    def _search(self, structure: Structure) -> Mapping[str, Any]:
        """Algorithm 15."""
        symbols, limits = structure.symbols, structure.limits
        query = symbols[str(limits.query)]

        def share(edge: Edge) -> float:
            total = symbols.counts.groundings([symbols.clause(edge.formula)])[0]
            return instantiations(symbols, edge, self.edge_count) / max(total, 1)

        def is_useful(edge: Edge) -> bool:
            is_on_query = query.name in (edge.first.name, edge.second.name)
            return is_on_query and structure.evaluate(edge.formula).measure > self.min_measure

        graph = PredicateGraph(symbols, share)
        graph.keeps = lambda edge, num_label: num_label > self.min_share or is_useful(edge)

        head = PredicateNode(query.name, len(query.types))
        if limits.horn:
            starts = range_restricted_paths(graph, head, limits)
        else:
            starts = [edge.path for edge in first_edges(graph, limits)]
        search = PathSearch(graph, structure, self)
        with share_of_time(0.75):
            steps = search.evaluated(path for path in starts if len(path.nodes) == 2)
            candidates = best_of_each_line(search, steps, starts)
        for candidate in without_near_repeats(filter(structure.is_good, candidates)):
            structure.add(candidate.clause)
        structure.prune(repeat=True)
        return {"predicate_graph": graph.description()}

    def _final(self, counts: GroundingCounts, network: Network, task: AnyTask) -> Network:
        if self.method == "lbfgs":
            return network
        try:
            return fit_discriminative(
                counts.view,
                network,
                task,
                method=self.method,
                seed=self.seed,
                counts=counts,
                logistic=self.method == "pscg",
            )
        except GroundingTooLarge:
            warn(f"The network is too large for {self.method}, so the search's own weights stay.")
            return network
