"""LEMUR, after Di Mauro, Bellodi and Riguzzi: Monte Carlo tree search for clauses or theories.

It plays one of two games: `ClauseBandit` finds one more clause, and `TheoryBandit` revises a whole
theory.
"""

from __future__ import annotations

import math
import random
from collections.abc import Sequence
from functools import lru_cache
from types import MappingProxyType
from typing import Literal

from relearn.learning.settings import setting
from relearn.learning.ties import by_score
from relearn.learning.uct import UCT, ParentUrgency, Play, Problem, Reward, SiblingUrgency, TreeNode
from relearn.logic import clauses
from relearn.logic.clauses import Clause
from relearn.logic.subsumption import subsumes
from relearn.lpad.learners.theory_base import TheoryLearner
from relearn.lpad.search.revisions import Reviser, Revision
from relearn.lpad.search.theories import Space, Theories, Theory, TheoryRule
from relearn.runtime import progress, should_stop

_EXPLORATION = {"clause": 0.7, "theory": 0.0001}
"""The constant C that each paper used."""
_FINALISTS = 5
"""Estimated gains rank clauses nearly rightly, so only a tree's best few are fitted in full."""
_subsumes = lru_cache(maxsize=1 << 14)(subsumes)


class Lemur(TheoryLearner):
    """Learn an LPAD by treating each revision as an arm of a bandit."""

    name = "lemur"
    learns_background = False
    paper_settings = MappingProxyType(
        {**TheoryLearner.paper_settings, "reward": "paper", "wave": 1, "shortcuts": False}
    )

    refinement: Literal["bottom", "mode", "conditions"] = setting(
        "mode", "Where literals come from. Without written modes the default is conditions."
    )
    search: Literal["clause", "theory"] = setting(
        "clause", "A tree for each new clause, or one tree of whole theories."
    )
    max_rules: int = setting(20, "Most rules for each target (K).", minimum=1)
    rounds: int = setting(200, "Playouts in each tree (L).", minimum=1)
    exploration: float | None = setting(
        None, "The constant C; none is 0.7 for clauses and 0.0001 for theories.", minimum=0
    )
    horizon: int = setting(8, "Most random revisions in a playout (S).", minimum=0)
    reward: Literal["normalized", "paper"] = setting(
        "normalized", "The gain as a share of the best so far, or 1 / (1 − log-likelihood)."
    )
    wave: int = setting(25, "Playouts that advance together; 1 is the papers' order.", minimum=1)
    shortcuts: bool = setting(
        True, "Estimate gains, recall earlier trees' clauses, and drop idle literals."
    )
    patience: int | None = setting(2, "Fruitless trees in a row that end the search.", minimum=1)

    def _search(self, theories: Theories, start: Theory, rng: random.Random) -> Theory:
        exploration = _EXPLORATION[self.search] if self.exploration is None else self.exploration
        play = Play(self.rounds, exploration, self.horizon, self.wave)
        grow = self._by_clauses if self.search == "clause" else self._by_theories
        return theories.pruned(grow(theories, start, play, rng), self.max_rules)

    def _by_clauses(
        self, theories: Theories, theory: Theory, play: Play, rng: random.Random
    ) -> Theory:
        """Algorithm 2: each tree looks for the clause that best extends the theory."""
        trees, fruitless = self.max_rules * len(theories.targets), 0
        recalled: list[TheoryRule] = []
        for done in range(trees):
            progress("Searching trees of clauses", done, trees, theory.objective)
            bandit = ClauseBandit(theories, theory, rng, estimate=self.shortcuts)
            bandit.scores(recalled)
            search = UCT(bandit, ParentUrgency(), self._reward(theory), play, rng)
            search.search(TreeNode(None, score=theory.score))
            if self.shortcuts:
                recalled = bandit.best(1000)
                finalists = [bandit.trimmed(rule) for rule in recalled[:_FINALISTS]]
            else:
                finalists = bandit.best(1)
            grown = [theories.scored([*theory.rules, rule], theory) for rule in finalists]
            best = max(grown, key=lambda option: option.score, default=theory)
            if best.score > theory.score + 1e-3:
                theory, fruitless = theories.pruned(best) if self.shortcuts else best, 0
            else:
                fruitless += 1
            if fruitless == self.patience or should_stop():
                break
        return theory

    def _by_theories(
        self, theories: Theories, start: Theory, play: Play, rng: random.Random
    ) -> Theory:
        reviser = Reviser(theories, self.max_rules)
        bandit = TheoryBandit(theories, reviser, start, rng, ranked=self.shortcuts)
        search = UCT(bandit, SiblingUrgency(), self._reward(start), play, rng)
        search.search(TreeNode(Revision(start.rules, start), score=start.score))
        return bandit.best

    def _reward(self, start: Theory) -> Reward:
        if self.reward == "paper":
            return Reward(lambda score: 1 / (1 - min(score, 0)))
        return Reward(lambda score: max(score - start.score, 0), relative=True)


class ClauseBandit(Problem[TheoryRule | None]):
    """A state is a clause, scored together with the theory. None is the choice of a head."""

    def __init__(
        self, theories: Theories, theory: Theory, rng: random.Random, *, estimate: bool
    ) -> None:
        self._theories, self._theory, self._rng = theories, theory, rng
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
        self._rng.shuffle(children)
        return [TheoryRule(state.space, child) for child in children]

    def random_child(self, state: TheoryRule | None) -> TheoryRule | None:
        if state is None:
            return None
        fit = self._theories.fit_for(self._theory, state.space)
        child = state.space.search.refiner.random_refinement(state.candidate, fit, self._rng)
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
        if isinstance(last, clauses.Literal) and last.predicate not in self._found[1]:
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
        rng: random.Random,
        *,
        ranked: bool,
    ) -> None:
        self._theories, self._reviser, self._rng, self._ranked = theories, reviser, rng, ranked
        self._fitted = {start.key: start}
        self.best = start

    def children(self, state: Revision) -> list[Revision]:
        revisions = self._reviser.revisions(self._theory(state), generalize=False)
        if self._ranked:
            return revisions[:20]
        self._rng.shuffle(revisions)
        return revisions

    def random_child(self, state: Revision) -> Revision | None:
        return self._reviser.random_specialization(self._theory(state), self._rng)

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
