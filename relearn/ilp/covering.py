"""Aleph's covering loop: a clause for one positive example after another, until none is left."""

from __future__ import annotations

import math
import random
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Literal, NamedTuple

from relearn.ilp.base import RuleLearner
from relearn.ilp.conditions import ConditionPool
from relearn.ilp.coverage import Coverage, members
from relearn.ilp.evaluation_functions import EvaluationName, evaluation, score_to_beat
from relearn.ilp.lattice import Lattice, LatticeNode
from relearn.learning.refinement import ModeLanguage
from relearn.learning.saturation import MOST_CONSTANTS, Saturation, fits
from relearn.learning.settings import setting
from relearn.logic.clauses import Clause
from relearn.runtime import progress, running, should_stop, warn


class ClauseVerdict(NamedTuple):
    score: float
    is_acceptable: bool
    bound: float
    """The most that a longer clause could score: the same positives and no negative."""


_REJECTED = ClauseVerdict(-math.inf, False, -math.inf)


class Judge:
    """Scores clauses on `positives` and all the negatives, by a learner's settings."""

    def __init__(self, learner: CoveringLearner, coverage: Coverage, positives: int) -> None:
        self._learner, self._coverage, self._positives = learner, coverage, positives
        wanted, unwanted = coverage.size(positives), coverage.size(coverage.negatives)
        self._function = evaluation(learner.evalfn, wanted, unwanted, learner.m)
        self._fewest = max(learner.minpos, learner.minposfrac * wanted)
        self.floor = score_to_beat(learner.evalfn, self._function)
        self.verdict = cache(self._verdict)
        """From a cover and a body's length. Many subsets of a bottom clause say the same."""

    def breadth(self, cover: int) -> float:
        """How many of the positives a cover holds."""
        return self._coverage.size(cover & self._positives)

    def _verdict(self, cover: int, length: int) -> ClauseVerdict:
        learner, p = self._learner, self.breadth(cover)
        if p < self._fewest:
            return _REJECTED
        n = self._coverage.size(cover & self._coverage.negatives)
        score = self._function(p, n, length)
        is_acceptable = (
            (learner.noise is None or n <= learner.noise or learner.evalfn == "posonly")
            and p / (p + n) >= learner.minacc
            and (learner.minscore is None or score >= learner.minscore)
        )
        return ClauseVerdict(score, is_acceptable, self._function(p, 0, length + 1))


class Found(NamedTuple):
    """An acceptable clause."""

    score: float
    node: LatticeNode
    lattice: Lattice

    @property
    def clause(self) -> Clause:
        return self.lattice.clause(self.node.chosen)


class CoveringLearner(RuleLearner):
    """A subclass supplies the search of one bottom clause. Settings have Aleph's own names."""

    advice = "no clause is acceptable. Raise noise or max_literals, or lower minacc or minpos"

    strategy: Literal["induce", "induce_cover"] = setting(
        "induce", "Score a clause on the positives not yet covered, or on all of them."
    )
    evalfn: EvaluationName = setting("coverage", "How a clause is scored.")
    m: float | None = setting(None, "For mestimate; none is the root of the cover.", minimum=0)
    noise: float | None = setting(0.0, "Most negatives that a clause may cover.", minimum=0)
    minacc: float = setting(0.0, "Least share of positives in its cover.", minimum=0, maximum=1)
    minpos: int = setting(1, "Fewest positives that it must cover.", minimum=1)
    minposfrac: float = setting(0.0, "The same, as a share of those left.", minimum=0, maximum=1)
    minscore: float | None = setting(None, "Least score of an acceptable clause.")
    language: int | None = setting(None, "Most literals of one predicate in a body.", minimum=1)
    newvars: int | None = setting(None, "Most variables that the head lacks.", minimum=0)
    samplesize: int = setting(0, "Random seeds for each clause; 0 takes the first.", minimum=0)
    searchtime: float | None = setting(None, "Seconds for each seed.", minimum=0)
    bottom_size: int = setting(40, "Conditions that a seed's search combines.", minimum=1)
    patience: int | None = setting(None, "Fruitless seeds in a row that end it.", minimum=1)

    @abstractmethod
    def _search(self, lattice: Lattice, judge: Judge, rng: random.Random) -> Iterator[Found]:
        """The acceptable clauses that a search of one bottom clause meets."""

    def _clauses(
        self, language: ModeLanguage, coverage: Coverage, rng: random.Random
    ) -> list[Clause]:
        return [best.clause for best, _ in self._rounds(language, coverage, rng) if best]

    def _rounds(
        self, language: ModeLanguage, coverage: Coverage, rng: random.Random
    ) -> Iterator[tuple[Found | None, list[Found]]]:
        """For each round, the clause that joins the theory, and all the acceptable ones met."""
        bottom_of = self._bottoms(language, coverage, rng)
        left, total, fruitless = coverage.positives, coverage.positives.bit_count(), 0
        while left and not should_stop():
            progress("Covering the positives", total - left.bit_count(), total)
            judge = Judge(self, coverage, left if self.strategy == "induce" else coverage.positives)
            seeds = members(left)
            if self.samplesize:
                seeds = rng.sample(seeds, min(self.samplesize, len(seeds)))
            met: list[Found] = []
            for seed in seeds[: self.samplesize or 1]:
                if lattice := bottom_of(seed, left):
                    with running(self.searchtime):
                        met += self._search(lattice, judge, rng)
            best = max(met, key=lambda found: found.score, default=None)
            best = best if best and best.score > judge.floor else None
            yield best, met
            # Without a clause only the seed is given up, so that the loop still advances.
            left &= ~(best.node.cover if best else 1 << seeds[0])
            fruitless = 0 if best else fruitless + 1
            if left and fruitless == self.patience:
                warn(
                    f"{fruitless} seeds in a row gave no clause, so the remaining positives were "
                    "not tried. To try them, set patience=none."
                )
                return

    def _bottoms(
        self, language: ModeLanguage, coverage: Coverage, rng: random.Random
    ) -> Callable[[int, int], Lattice | None]:
        """From a seed and the positives left to the seed's bottom clause, if a head fits it."""
        if self.refinement == "conditions":
            pool = ConditionPool(language, coverage, self.max_depth, rng)
            return lambda seed, left: pool.bottom(seed, left, self.bottom_size)
        saturation = Saturation(coverage.task, self.max_depth, rng, layered=True)

        def saturated(seed: int, _: int) -> Lattice | None:
            (view,) = saturation.facts.viewpoints([seed])
            heads = [(head, view) for head in language.heads if fits(head, view.arguments)]
            for bottom in saturation.bottoms(heads[:1], language.bodies):
                if bottom.is_cut:
                    warn(
                        f"Some bottom clauses were cut down to {MOST_CONSTANTS} constants of each "
                        "type. A lower max_depth, or recall in the modes, keeps them whole."
                    )
                return Lattice.of_bottom(coverage, bottom)
            return None

        return saturated

    def _allowed(self, lattice: Lattice, chosen: Sequence[int], options: list[int]) -> list[int]:
        """The options that keep a clause within `max_literals`, `language` and `newvars`."""
        pieces = lattice.pieces
        if len(chosen) >= self.max_literals:
            return []
        if self.newvars is not None:
            bound = lattice.bound(chosen)
            options = [i for i in options if (bound | pieces[i].holds).bit_count() <= self.newvars]
        if self.language is not None and self.refinement == "literals":
            uses = Counter(pieces[i].body[0][0] for i in chosen)
            options = [i for i in options if uses[pieces[i].body[0][0]] < self.language]
        return options
