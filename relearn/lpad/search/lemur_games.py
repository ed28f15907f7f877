"""The two games that LEMUR plays: find one more clause, or revise a whole theory."""

from __future__ import annotations

import math
import random
from collections.abc import Sequence
from functools import lru_cache

from relearn.learning.ties import by_score
from relearn.learning.uct import Problem
from relearn.logic.clauses import Clause, Literal
from relearn.logic.subsumption import subsumes
from relearn.lpad.search.revisions import Reviser, Revision
from relearn.lpad.search.theories import Space, Theories, Theory, TheoryRule
from relearn.runtime import progress

_subsumes = lru_cache(maxsize=1 << 14)(subsumes)


class ClauseBandit(Problem[TheoryRule | None]):
    """A state is a clause, scored together with the theory. None is the choice of a head."""

    def __init__(
        self, theories: Theories, theory: Theory, chance: random.Random, *, estimate: bool
    ) -> None:
        self._theories, self._theory, self._chance = theories, theory, chance
        self._estimate = estimate
        self._scored: dict[tuple[Space, Clause], tuple[float, TheoryRule]] = {}
        self._found: tuple[TheoryRule | None, set[str]] = None, set()

    def children(self, state: TheoryRule | None) -> list[TheoryRule | None]:
        if state is None:
            spaces = filter(self._theories.is_aimed, self._theories.spaces)
            roots = [
                TheoryRule(space, root) for space in spaces for root in space.search.refiner.roots()
            ]
            return self.children(roots[0]) if len(roots) == 1 else [*roots]
        fit = self._theories.fit_for(self._theory, state.space)
        (children,) = state.space.search.refiner.refinements([state.candidate], fit)
        self._chance.shuffle(children)
        return [TheoryRule(state.space, child) for child in children]

    def random_child(self, state: TheoryRule | None) -> TheoryRule | None:
        if state is None:
            return None
        fit = self._theories.fit_for(self._theory, state.space)
        child = state.space.search.refiner.random_refinement(state.candidate, fit, self._chance)
        return child and TheoryRule(state.space, child)

    def scores(self, states: Sequence[TheoryRule | None]) -> list[float]:
        theory = self._theory
        keys = [state and (state.space, state.candidate.clause) for state in states]
        new = {
            key: rule
            for key, rule in zip(keys, states, strict=True)
            if key and rule and key not in self._scored
        }
        gains = self._theories.gains(theory, list(new.values())).tolist()
        for (key, rule), gain in zip(new.items(), gains, strict=True):
            score = theory.score + gain
            if not self._estimate and gain > -math.inf:
                score = self._theories.scored([*theory.rules, rule], theory).score
            self._scored[key] = score, rule
        return [self._scored[key][0] if key else theory.score for key in keys]

    def leads_to(self, state: TheoryRule | None, found: TheoryRule | None) -> bool:
        if state is None or found is None or state.space is not found.space:
            return False
        if self._found[0] is not found:
            self._found = found, {literal.predicate for literal in found.candidate.clause.literals}
        clause = state.candidate.clause
        last = clause.body[-1] if clause.body else None
        if isinstance(last, Literal) and last.predicate not in self._found[1]:
            return False
        return _subsumes(clause, found.candidate.clause)

    def best(self, count: int) -> list[TheoryRule]:
        ranked = by_score(self._scored.values(), lambda scored: scored[0])
        return [rule for score, rule in ranked[:count] if score > -math.inf]

    def trimmed(self, rule: TheoryRule) -> TheoryRule:
        """The rule without the literals that a random walk picked up for nothing."""
        while True:
            refiner = rule.space.search.refiner
            shorter = [TheoryRule(rule.space, c) for c in refiner.generalizations(rule.candidate)]
            own, *scores = self.scores([rule, *shorter])
            if not scores or max(scores) < own:
                return rule
            rule = shorter[scores.index(max(scores))]


class TheoryBandit(Problem[Revision]):
    """A state is a theory, and its children are its specialisations."""

    def __init__(
        self,
        theories: Theories,
        reviser: Reviser,
        start: Theory,
        chance: random.Random,
        *,
        ranked: bool,
    ) -> None:
        self._theories, self._reviser, self._chance, self._ranked = (
            theories,
            reviser,
            chance,
            ranked,
        )
        self._fitted = {start.key: start}
        self.best = start

    def children(self, state: Revision) -> list[Revision]:
        revisions = self._reviser.revisions(self._theory(state), generalize=False)
        if self._ranked:
            return revisions[:20]
        self._chance.shuffle(revisions)
        return revisions

    def random_child(self, state: Revision) -> Revision | None:
        return self._reviser.random_specialization(self._theory(state), self._chance)

    def scores(self, states: Sequence[Revision]) -> list[float]:
        self._theories.count([rule for state in states for rule in state.rules[-1:]])
        return [self._theory(state).score for state in states]

    def _theory(self, state: Revision) -> Theory:
        key = state.key
        if key not in self._fitted:
            theory = self._fitted[key] = self._theories.scored(state.rules, state.parent)
            if theory.score > self.best.score:
                self.best = theory
                progress("Searching the tree of theories", best=theory.objective)
        return self._fitted[key]
