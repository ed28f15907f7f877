"""LEMUR, after Di Mauro, Bellodi and Riguzzi: Monte Carlo tree search for clauses or theories."""

from __future__ import annotations

import random
from types import MappingProxyType
from typing import Literal

from relearn.learning.settings import setting
from relearn.learning.uct import UCT, ParentUrgency, Play, Reward, SiblingUrgency, TreeNode
from relearn.lpad.learners.theory_base import TheoryLearner
from relearn.lpad.search.lemur_games import ClauseBandit, TheoryBandit
from relearn.lpad.search.revisions import Reviser, Revision
from relearn.lpad.search.theories import Theories, Theory, TheoryRule
from relearn.runtime import progress, should_stop

_EXPLORATION = {"clause": 0.7, "theory": 0.0001}
"""The constant C that each paper used."""
_FINALISTS = 5
"""Estimated gains rank clauses nearly rightly, so only a tree's best few are fitted in full."""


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

    def _search(self, theories: Theories, start: Theory, chance: random.Random) -> Theory:
        exploration = _EXPLORATION[self.search] if self.exploration is None else self.exploration
        play = Play(self.rounds, exploration, self.horizon, self.wave)
        grow = self._by_clauses if self.search == "clause" else self._by_theories
        return theories.pruned(grow(theories, start, play, chance), self.max_rules)

    def _by_clauses(
        self, theories: Theories, theory: Theory, play: Play, chance: random.Random
    ) -> Theory:
        """Algorithm 2: each tree looks for the clause that best extends the theory."""
        trees, fruitless = self.max_rules * len(theories.targets), 0
        recalled: list[TheoryRule] = []
        for done in range(trees):
            progress("Searching trees of clauses", done, trees, theory.objective)
            bandit = ClauseBandit(theories, theory, chance, estimate=self.shortcuts)
            bandit.scores(recalled)
            search = UCT(bandit, ParentUrgency(), self._reward(theory), play, chance)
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
        self, theories: Theories, start: Theory, play: Play, chance: random.Random
    ) -> Theory:
        reviser = Reviser(theories, self.max_rules)
        bandit = TheoryBandit(theories, reviser, start, chance, ranked=self.shortcuts)
        search = UCT(bandit, SiblingUrgency(), self._reward(start), play, chance)
        search.search(TreeNode(Revision(start.rules, start), score=start.score))
        return bandit.best

    def _reward(self, start: Theory) -> Reward:
        if self.reward == "paper":
            return Reward(lambda score: 1 / (1 - min(score, 0)))
        return Reward(lambda score: max(score - start.score, 0), relative=True)
