"""The beam search for clauses that LIFTCOVER and SLIPCOVER begin with."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from relearn.learning.beam import Scored, beam_search
from relearn.learning.refinement import Candidate, Refiner
from relearn.learning.ties import by_score
from relearn.logic.clauses import Clause
from relearn.lpad.search.clause_selection import net_score, without_zeros
from relearn.lpad.search.likelihood import Fitted, Likelihood
from relearn.runtime import should_stop, without_collection

_BATCH = 1000
"""Clauses counted at once: enough to share queries, few enough to notice a time limit."""

Gains = Callable[[Sequence[Candidate]], Sequence[float]]


@dataclass
class ClauseSearch:
    """One target's candidates. Each test in a clause costs `test_cost` of log-likelihood."""

    likelihood: Likelihood
    refiner: Refiner
    test_cost: float

    def __post_init__(self) -> None:
        self.known: dict[Clause, Candidate] = {}

    def cost(self, clause: Clause) -> float:
        return self.test_cost * self.known[clause].size

    def remember(self, candidates: Sequence[Candidate]) -> list[Clause]:
        self.known.update((candidate.clause, candidate) for candidate in candidates)
        return [candidate.clause for candidate in candidates]

    def scored(
        self, theory: Fitted, candidates: Sequence[Candidate], exact: Gains | None = None
    ) -> list[Scored[Candidate]]:
        """What each would add to the theory less its cost, for those that cover a positive.

        `exact` replaces the estimate from counts.
        """
        found: list[Scored[Candidate]] = []
        for start in range(0, len(candidates), _BATCH):
            if start and should_stop():
                break
            batch = candidates[start : start + _BATCH]
            covers = self.likelihood.covers([candidate.clause for candidate in batch])
            gains = self.likelihood.gains(theory, covers, smoothed=bool(theory.clauses)).tolist()
            if exact:
                alive = [n for n, gain in enumerate(gains) if gain > -math.inf]
                for n, gain in zip(alive, exact([batch[n] for n in alive]), strict=True):
                    gains[n] = gain
            found += [
                Scored(
                    gain - self.test_cost * c.size,
                    c,
                    (cover.fingerprint, _types(c)),
                    not cover.negatives,
                )
                for c, cover, gain in zip(batch, covers, gains, strict=True)
                if gain > -math.inf
            ]
        return found

    @without_collection()
    def beam(
        self,
        theory: Fitted,
        start: Sequence[Candidate],
        *,
        width: int,
        iterations: int,
        patience: int | None,
        gains: Gains | None = None,
    ) -> list[Scored[Candidate]]:
        """The clauses that the search meets, best first, one for each distinct set of counts."""

        def refine(parents: Sequence[Candidate]) -> Iterator[Candidate]:
            for children in self.refiner.refinements(parents, theory):
                yield from children

        found = beam_search(
            start,
            refine,
            lambda candidates: self.scored(theory, candidates, gains),
            self.refiner.key,
            width=width,
            iterations=iterations,
            patience=patience,
        )
        distinct: dict[int, Scored[Candidate]] = {}
        for scored in by_score(sorted(found, key=lambda s: s.item.size), lambda s: s.score):
            distinct.setdefault(scored.likeness[0], scored)  # type: ignore[index]
        return list(distinct.values())

    def polished(self, theory: Fitted, clause: Clause) -> Fitted:
        """The theory with this clause's thresholds moved, or tests dropped, while that pays."""
        while clause in theory.clauses and not should_stop():
            candidate = self.known[clause]
            options = self.refiner.variants(candidate)
            if not options:
                break
            options += self.refiner.generalizations(candidate)
            rest = [other for other in theory.clauses if other != clause]
            scored = self.scored(self.likelihood.fit(rest, theory), options)
            ranked = by_score(scored, lambda option: option.score)[:3]
            trials = {
                new: without_zeros(self.likelihood.fit([*rest, new], theory))
                for new in self.remember([option.item for option in ranked])
                if new not in rest
            }
            best = max(trials, key=lambda new: net_score(trials[new], self.cost), default=None)
            # A finer threshold is one more choice made on the same data, so it must earn more.
            needed = net_score(theory, self.cost) + self.test_cost / 4 + 1e-3
            if best is None or net_score(trials[best], self.cost) <= needed:
                break
            theory, clause = trials[best], best
        return theory

    def unpadded(self, theory: Fitted) -> Fitted:
        """Without the literals that multiply every count by one number, and so say nothing.

        A search keeps such a literal because a smaller probability pays less of the penalty.
        """
        clauses = tuple(dict.fromkeys(map(self._unpadded, theory.clauses)))
        return theory if clauses == theory.clauses else self.likelihood.fit(clauses, theory)

    def _unpadded(self, clause: Clause) -> Clause:
        shorter = self.refiner.generalizations(self.known[clause])
        own, *others = self.likelihood.counter.counts([clause, *(c.clause for c in shorter)])
        for candidate, counts in zip(shorter, others, strict=True):
            is_alike = len(own.rows) and np.array_equal(own.rows, counts.rows)
            if is_alike and len(np.unique(own.values / counts.values)) == 1:
                return self._unpadded(*self.remember([candidate]))
        return clause


def _types(candidate: Candidate) -> tuple[str, ...]:
    """Clauses with equal counts may still grow differently if their variables differ."""
    return tuple(sorted(slot.type or "" for slot in candidate.slots))
