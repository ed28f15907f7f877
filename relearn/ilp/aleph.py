"""Aleph, after Srinivasan's "The Aleph Manual": branch and bound below each bottom clause."""

from __future__ import annotations

import heapq
import itertools
import math
import random
from collections.abc import Iterator
from types import MappingProxyType
from typing import Literal, NamedTuple

from relearn.ilp.covering import CoveringLearner, Found, Judge
from relearn.ilp.lattice import Lattice, LatticeNode
from relearn.learning.settings import setting
from relearn.runtime import should_stop, warn


class _Waiting(NamedTuple):
    """A clause to refine. `siblings` has the last piece of each later child of its parent."""

    priority: tuple[float, float]
    age: int
    bound: float
    node: LatticeNode
    siblings: list[int]


class Aleph(CoveringLearner):
    """Cover the positives with rules that hold or do not, each grown from one example."""

    name = "aleph"
    # Real tables are noisy: a rule that may cover no negative ends up describing single rows.
    derived_defaults = MappingProxyType(
        {"noise": None, "evalfn": "compression", "minposfrac": 0.02, "patience": 25}
    )

    search: Literal["bf", "df", "heuristic"] = setting(
        "bf", "Refine the shortest clause first, the longest, or the best."
    )
    nodes: int = setting(5000, "Clauses tried for each seed.", minimum=1)
    openlist: int | None = setting(None, "Most clauses that wait to be refined.", minimum=1)
    explore: bool = setting(False, "Also refine clauses that cannot beat the best so far.")

    def _search(self, lattice: Lattice, judge: Judge, rng: random.Random) -> Iterator[Found]:
        """A clause grows by its later siblings' literals and by those that its last one unlocks.

        So each subset is met once, and a literal that was hopeless is not tried again further down.
        """
        score, is_acceptable, bound = judge.verdict(lattice.root.cover, 0)
        if is_acceptable:
            yield Found(score, lattice.root, lattice)
        bar = max(judge.floor, score if is_acceptable and not self.explore else -math.inf)
        agenda, tried, ages = [_Waiting((0, 0), 0, bound, lattice.root, [])], 1, itertools.count()
        while agenda and not self._is_spent(tried):
            _, _, _, node, siblings = heapq.heappop(agenda)
            length = len(node.chosen) + 1
            options = self._allowed(lattice, node.chosen, lattice.unlocked(node.chosen) + siblings)
            tried += len(options)
            children = []
            for position, cover in zip(options, lattice.covers_with(node, options), strict=True):
                score, is_acceptable, bound = judge.verdict(cover, length)
                if is_acceptable:
                    yield Found(score, LatticeNode((*node.chosen, position), cover), lattice)
                    bar = bar if self.explore else max(bar, score)
                if length < self.max_literals and bound > bar:
                    children.append((score, bound, LatticeNode((*node.chosen, position), cover)))
            added = [child.chosen[-1] for _, _, child in children]
            for place, (score, bound, child) in enumerate(children, 1):
                priority = self._priority(child, score)
                heapq.heappush(agenda, _Waiting(priority, next(ages), bound, child, added[place:]))
            agenda = self._pruned(agenda, bar)

    def _pruned(self, agenda: list[_Waiting], bar: float) -> list[_Waiting]:
        """Within `openlist`, and led by a clause that could still beat the bar."""
        while agenda and agenda[0].bound <= bar:
            heapq.heappop(agenda)
        return heapq.nsmallest(self.openlist, agenda) if self.openlist else agenda

    def _priority(self, node: LatticeNode, score: float) -> tuple[float, float]:
        """The lowest is refined first."""
        length = len(node.chosen)
        return {"bf": (length, -score), "df": (-length, -score)}.get(self.search, (-score, length))

    def _is_spent(self, tried: int) -> bool:
        if tried >= self.nodes:
            warn(f"Some searches ended after {self.nodes:,} clauses. To go on, raise nodes.")
        return tried >= self.nodes or should_stop()
