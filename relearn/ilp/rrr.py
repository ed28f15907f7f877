"""Randomised rapid restarts, after Železný, Srinivasan and Page.

Their paper is "Lattice-search runtime distributions may be heavy-tailed": a search that has not
succeeded soon is better begun again somewhere else.
"""

from __future__ import annotations

import random
from collections.abc import Iterator
from types import MappingProxyType
from typing import Any

from relearn.ilp.covering import CoveringLearner, Found, Judge
from relearn.ilp.evaluation_functions import EvaluationName
from relearn.ilp.lattice import Lattice, LatticeNode
from relearn.learning.settings import setting
from relearn.runtime import should_stop


class RRR(CoveringLearner):
    """Aleph's covering, with many short searches from random clauses in the place of a long one."""

    name = "rrr"
    paper_settings = MappingProxyType({"sample_size": None, "simplify": False})
    derived_defaults = MappingProxyType({"minposfrac": 0.02, "patience": 25})

    max_literals: int = setting(4, "Most literals, or conditions, in a body.", minimum=0)
    evalfn: EvaluationName = setting("accuracy", "How a clause is scored.")
    noise: float | None = setting(None, "Most negatives that a clause may cover.", minimum=0)
    minacc: float = setting(0.7, "Least share of positives in its cover.", minimum=0, maximum=1)
    minpos: int = setting(2, "Fewest positives that it must cover.", minimum=1)
    tries: int = setting(10, "Most starts for each seed.", minimum=1)
    moves: int = setting(5, "Clauses whose neighbours are tried after each start.", minimum=0)
    simplify: bool = setting(True, "Drop the literals that change nothing in a clause's cover.")

    def _search(self, lattice: Lattice, judge: Judge, rng: random.Random) -> Iterator[Found]:
        for _ in range(self.tries):
            if found := self._radiate(lattice, judge, self._random_clause(lattice, rng)):
                best = max(found, key=lambda each: (each.score, judge.breadth(each.node.cover)))
                yield best._replace(node=self._simplified(lattice, best.node))
            if found or should_stop():
                return

    def _random_clause(self, lattice: Lattice, rng: random.Random) -> LatticeNode:
        chosen: list[int] = []
        for _ in range(rng.randint(min(1, self.max_literals), self.max_literals)):
            if options := self._allowed(lattice, chosen, lattice.addable(chosen)):
                chosen.append(rng.choice(options))
        return lattice.node(chosen)

    def _radiate(self, lattice: Lattice, judge: Judge, start: LatticeNode) -> list[Found]:
        """Move outwards from `start`, best first, until some neighbours are acceptable."""
        seen, ring = {frozenset(start.chosen)}, [start]
        waiting: dict[LatticeNode, tuple[float, int]] = {}
        for move in range(self.moves + 1):
            verdicts = {node: judge.verdict(node.cover, len(node.chosen)) for node in ring}
            found = [Found(v.score, x, lattice) for x, v in verdicts.items() if v.is_acceptable]
            waiting |= {node: (v.score, -len(node.chosen)) for node, v in verdicts.items()}
            if found or not waiting or move == self.moves:
                break
            centre = max(waiting, key=waiting.__getitem__)
            del waiting[centre]
            options = self._allowed(lattice, centre.chosen, lattice.addable(centre.chosen))
            neighbours = lattice.shorter(centre) + lattice.extended(centre, options)
            ring = [node for node in neighbours if frozenset(node.chosen) not in seen]
            seen.update(frozenset(node.chosen) for node in ring)
        return found

    def _simplified(self, lattice: Lattice, node: LatticeNode) -> LatticeNode:
        """A random start leaves literals that change nothing in the cover."""
        if self.simplify:
            for shorter in lattice.shorter(node):
                if shorter.cover == node.cover:
                    return self._simplified(lattice, shorter)
        return node

    def _translated(self, name: str, value: Any) -> tuple[str, Any]:
        if (name, value) in (("search", "rls"), ("rls_type", "rrr")):
            return "refinement", "literals"  # The file asks for this very search.
        return super()._translated(name, value)
