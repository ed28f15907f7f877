"""Aleph, after Srinivasan's "The Aleph Manual": branch and bound below each bottom clause."""

from __future__ import annotations

import heapq
import itertools
import random
from collections.abc import Iterator
from types import MappingProxyType
from typing import Literal

from relearn.ilp.covering import CoveringLearner, Found, Judge
from relearn.ilp.lattice import Lattice, Node
from relearn.learning.settings import setting
from relearn.runtime import should_stop, warn


class Aleph(CoveringLearner):
    """Cover the positives with rules that hold or do not, each grown from one example."""

    name = "aleph"
    # Real tables are noisy: a rule that may cover no negative ends up describing single rows.
    derived_defaults = MappingProxyType(
        {"noise": None, "minacc": 0.5, "minpos": 2, "minposfrac": 0.02, "patience": 25}
    )

    search: Literal["bf", "df", "heuristic"] = setting(
        "bf", "Refine the shortest clause first, the longest, or the best."
    )
    nodes: int = setting(5000, "Clauses tried for each seed.", minimum=1)
    openlist: int | None = setting(None, "Most clauses that wait to be refined.", minimum=1)
    explore: bool = setting(False, "Also refine clauses that cannot beat the best so far.")

    def _search(self, lattice: Lattice, judge: Judge, chance: random.Random) -> Iterator[Found]:
        """A clause grows by its later siblings' literals and by those that its last one unlocks.

        So each subset is met once, and a literal that was hopeless is not tried again further down.
        """
        best, tried, serial = judge.floor, 1, itertools.count()
        agenda: list[tuple[tuple[float, float], int, float, Node, list[int]]] = []
        children = [lattice.root]
        while True:
            hopeful = []
            for child in children:
                score, is_acceptable, hope = judge(child)
                if is_acceptable:
                    yield Found(score, child, lattice)
                    best = max(best, score)
                if hope > (judge.floor if self.explore else best):
                    hopeful.append((score, hope, child))
            if hopeful and len(children[0].chosen) < self.max_literals:
                siblings = [position for _, _, child in hopeful for position in child.chosen[-1:]]
                for place, (score, hope, child) in enumerate(hopeful, 1):
                    entry = (
                        self._priority(child, score),
                        next(serial),
                        hope,
                        child,
                        siblings[place:],
                    )
                    heapq.heappush(agenda, entry)
            if self.openlist:
                agenda = heapq.nsmallest(self.openlist, agenda)
            while agenda and agenda[0][2] <= best and not self.explore:
                heapq.heappop(agenda)
            if not agenda or self._is_spent(tried):
                return
            *_, node, siblings = heapq.heappop(agenda)
            options = lattice.unlocked(node.chosen) + siblings
            children = lattice.extended(node, self._allowed(lattice, node.chosen, options))
            tried += len(children)

    def _priority(self, node: Node, score: float) -> tuple[float, float]:
        """The lowest is refined first."""
        length = len(node.chosen)
        return {"bf": (length, -score), "df": (-length, -score)}.get(self.search, (-score, length))

    def _is_spent(self, tried: int) -> bool:
        if tried >= self.nodes:
            warn(f"Some searches ended after {self.nodes:,} clauses. To go on, raise nodes.")
        return tried >= self.nodes or should_stop()
