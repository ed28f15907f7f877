"""SLIPCOVER, after Bellodi and Riguzzi: beam search for clauses, then a greedy choice of them."""

from __future__ import annotations

import math
import random
from collections.abc import Sequence
from functools import partial
from types import MappingProxyType
from typing import Literal

from relearn.learning.beam import Scored
from relearn.learning.refinement import Candidate
from relearn.learning.settings import setting
from relearn.learning.ties import by_score
from relearn.lpad.learners.theory_base import TheoryLearner
from relearn.lpad.search.theories import Space, Theories, Theory, TheoryRule
from relearn.runtime import progress, should_stop


class SlipCover(TheoryLearner):
    """Learn an LPAD: find good clauses one by one, then keep those that improve the theory."""

    name = "slipcover"
    derived_defaults = MappingProxyType({"beam_size": 30, "patience": 1})
    paper_settings = MappingProxyType({**TheoryLearner.paper_settings, "connected": True})

    beam_size: int = setting(100, "Clauses refined at each level (NB).", minimum=1)
    iterations: int = setting(10, "Most levels of the beam search (NI).", minimum=0)
    patience: int | None = setting(2, "Levels without progress that end a search.", minimum=1)
    heuristic: Literal["gain", "likelihood"] = setting(
        "gain", "Score a clause by what it adds to the theory, or alone as in the paper."
    )
    theory_iterations: int = setting(10_000, "Target clauses that are tried (NTC).", minimum=0)
    background_clauses: int = setting(50, "Background clauses that are added (NBC).", minimum=0)

    def _search(self, theories: Theories, start: Theory, rng: random.Random) -> Theory:
        aimed = [space for space in theories.spaces if theories.is_aimed(space)]
        theory = self._greedy(theories, start, self._clauses(theories, start, aimed))
        wanted = theories.reached(theory.rules)
        background = [s for s in theories.spaces if s not in aimed and s.signature in wanted]
        if not background or not self.background_clauses or should_stop():
            return theory
        found = [
            scored.item for scored in self._clauses(theories, start, background) if scored.score > 0
        ]
        whole = theories.scored([*theory.rules, *found[: self.background_clauses]], theory)
        return max(theory, theories.pruned(whole), key=lambda option: option.score)

    def _clauses(
        self, theories: Theories, start: Theory, spaces: Sequence[Space]
    ) -> list[Scored[TheoryRule]]:
        """One beam for each head declaration; every clause met, best first."""
        base = start if self.heuristic == "gain" else theories.scored(())
        found: list[Scored[TheoryRule]] = []
        for done, space in enumerate(spaces):
            progress("Searching for clauses", done, len(spaces))
            by_diagrams = self.scoring == "diagrams" and theories.is_aimed(space)
            roots = space.search.refiner.roots()
            roots = [*roots, *(rule.candidate for rule in start.rules if rule.space is space)]
            met = space.search.beam(
                theories.fit_for(base, space),
                roots,
                width=self.beam_size,
                iterations=self.iterations,
                patience=self.patience,
                gains=partial(_fitted_gains, theories, base, space) if by_diagrams else None,
            )
            rules = [TheoryRule(space, scored.item) for scored in met]
            gains = [s.score for s in met] if by_diagrams else theories.gains(base, rules).tolist()
            found += map(Scored, gains, rules)
        return by_score(found, lambda scored: scored.score)

    def _greedy(
        self, theories: Theories, theory: Theory, found: list[Scored[TheoryRule]]
    ) -> Theory:
        """Add each clause in turn, and keep it if the score rises."""
        waiting = [scored.item for scored in found[: self.theory_iterations]]
        total = len(waiting)
        while waiting:
            progress("Choosing clauses", total - len(waiting), total, theory.objective)
            batch, waiting = waiting[:200], waiting[200:]
            for position, gain in enumerate(theories.gains(theory, batch).tolist()):
                # The estimate is a lower bound, so a clause that falls a little short is tried.
                if gain > -batch[position].cost / 2 or self.scoring == "diagrams":
                    grown = theories.scored([*theory.rules, batch[position]], theory)
                    if grown.score > theory.score + 1e-3:
                        theory = theories.pruned(grown, self.max_rules)
                        waiting = batch[position + 1 :] + waiting
                        break
                if should_stop():
                    return theories.pruned(theory)
        return theories.pruned(theory)


def _fitted_gains(
    theories: Theories, base: Theory, space: Space, candidates: Sequence[Candidate]
) -> list[float]:
    """What each clause adds to the objective once EMBLEM has fitted it, as the paper scores it."""
    grown = ([*base.rules, TheoryRule(space, candidate)] for candidate in candidates)
    return [
        -math.inf if should_stop() else theories.scored(rules, base).objective - base.objective
        for rules in grown
    ]
