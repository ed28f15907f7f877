"""Stochastic local search over whole theories, after Paes, Zaverucha and Santos Costa.

Their paper is "Revising first-order logic theories from examples through stochastic local search".
"""

from __future__ import annotations

import random
from collections.abc import Iterator, Sequence
from functools import reduce
from operator import or_
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

from relearn.ilp.base import RuleLearner
from relearn.ilp.conditions import ConditionPool
from relearn.ilp.coverage import Coverage
from relearn.ilp.lattice import LatticeNode
from relearn.learning.mode_refinement import ModeRefiner
from relearn.learning.refinement import Candidate, ModeLanguage, RefinementLimits
from relearn.learning.settings import setting
from relearn.logic.clauses import Clause
from relearn.runtime import progress, should_stop

T = TypeVar("T")


class _Rule(NamedTuple):
    cover: int
    length: int
    state: Any


_Theory = tuple[_Rule, ...]


class _Literals:
    """Adds and deletes the literals that the modes allow."""

    def __init__(self, refiner: ModeRefiner, coverage: Coverage) -> None:
        self._refiner, self._coverage = refiner, coverage
        self.roots = self._rules(refiner.roots())

    def longer(self, rule: _Rule) -> list[_Rule]:
        return self._rules(self._refiner.refinements([rule.state], None)[0])

    def shorter(self, rule: _Rule) -> list[_Rule]:
        return self._rules(self._refiner.generalizations(rule.state))

    def clause(self, rule: _Rule) -> Clause:
        return Clause(*rule.state.clause)

    def _rules(self, candidates: Sequence[Candidate]) -> list[_Rule]:
        covers = self._coverage.covers([candidate.clause for candidate in candidates])
        return [_Rule(x, len(c.clause.body), c) for x, c in zip(covers, candidates, strict=True)]


class _Conditions:
    """Adds and deletes whole conditions."""

    def __init__(self, pool: ConditionPool) -> None:
        self._lattice = pool.whole()
        self.roots = self._rules([self._lattice.root])

    def longer(self, rule: _Rule) -> list[_Rule]:
        return self._rules(self._lattice.longer(rule.state))

    def shorter(self, rule: _Rule) -> list[_Rule]:
        return self._rules(self._lattice.shorter(rule.state))

    def clause(self, rule: _Rule) -> Clause:
        return self._lattice.clause(rule.state.chosen)

    def _rules(self, nodes: Sequence[LatticeNode]) -> list[_Rule]:
        return [_Rule(node.cover, len(node.chosen), node) for node in nodes]


class SLS(RuleLearner):
    """Revise a theory of rules for its accuracy, by moves that are part greedy and part random."""

    name = "sls"
    advice = "no rule is right more often than it is wrong. Raise max_literals or patience"
    paper_settings = MappingProxyType({"sample_size": None, "patience": 1, "min_gain": 0.0})

    max_literals: int = setting(4, "Most literals, or conditions, in a body.", minimum=0)
    max_variables: int = setting(8, "Most variables in a clause.", minimum=0)
    randomness: float = setting(0.5, "The chance that a move is random.", minimum=0, maximum=1)
    patience: int = setting(20, "Fruitless rounds in a row that end the search.", minimum=1)
    min_gain: float = setting(0.5, "Examples that each literal must put right.", minimum=0)

    def _clauses(
        self, language: ModeLanguage, coverage: Coverage, rng: random.Random
    ) -> list[Clause]:
        moves: _Literals | _Conditions
        if self.refinement == "conditions":
            moves = _Conditions(ConditionPool(language, coverage, self.max_depth, rng))
        else:
            limits = RefinementLimits(self.max_variables, self.max_depth, self.max_literals)
            moves = _Literals(ModeRefiner(language, limits, rng), coverage)
        reviser = _Reviser(self, moves, coverage, rng)
        theory, fruitless = tuple(moves.roots[:1]), 0
        while fruitless < self.patience and not should_stop():
            score = reviser.score(theory)
            progress("Revising the theory", best=score[0])
            better = [each for each in reviser.revisions(theory) if reviser.score(each) > score]
            if better:
                theory = reviser.choice(better, max(better, key=reviser.score))
            fruitless = 0 if better else fruitless + 1
        return [moves.clause(rule) for rule in theory]


class _Reviser(NamedTuple):
    learner: SLS
    moves: _Literals | _Conditions
    coverage: Coverage
    rng: random.Random

    def score(self, theory: _Theory) -> tuple[float, int]:
        """Covered positives less covered negatives, which orders theories as accuracy does."""
        cover, size = _cover(theory), self.coverage.size
        right = size(cover & self.coverage.positives) - size(cover & self.coverage.negatives)
        literals = sum(rule.length for rule in theory)
        return right - self.learner.min_gain * literals, -literals - len(theory)

    def choice(self, options: Sequence[T], best: T) -> T:
        is_random = self.rng.random() < self.learner.randomness
        return self.rng.choice(options) if is_random else best

    def revisions(self, theory: _Theory) -> Iterator[_Theory]:
        """Delete a rule or a literal, add literals to a rule that errs, or add a rule."""
        for place, rule in enumerate(theory):
            others = theory[:place] + theory[place + 1 :]
            yield others
            yield from ((*others, shorter) for shorter in self.moves.shorter(rule))
            if rule.cover & self.coverage.negatives:
                yield self._specialized(others, rule)
        for root in self.moves.roots:
            if root.cover & self.coverage.positives & ~_cover(theory):
                yield self._specialized(theory, root)

    def _specialized(self, others: _Theory, rule: _Rule) -> _Theory:
        """Add literals one by one, and return the best theory on the way.

        A join alone rarely helps, so the walk goes on while the rule still covers a negative.
        """
        taken = _cover(others)
        wanted, unwanted = self.coverage.positives & ~taken, self.coverage.negatives & ~taken
        walk = [(*others, rule)]
        while rule.cover & unwanted and rule.length < self.learner.max_literals:
            options = [(*others, each) for each in self.moves.longer(rule) if each.cover & wanted]
            if not options or should_stop():
                break
            walk.append(self.choice(options, max(options, key=self.score)))
            rule = walk[-1][-1]
        return max(walk, key=self.score)


def _cover(theory: _Theory) -> int:
    return reduce(or_, (rule.cover for rule in theory), 0)
