"""Refinement by whole conditions, for a database that has keys but no written modes."""

from __future__ import annotations

import random
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from relearn.learning.conditions import Paths, quantified
from relearn.learning.constants import Constants
from relearn.learning.mode_refinement import head_candidates
from relearn.learning.refinement import Candidate, ModeLanguage, RefinementLimits, Refiner
from relearn.learning.ties import best_first
from relearn.logic.clauses import Body, Clause
from relearn.logic.terms import Term, Var
from relearn.lpad.search.condition_pool import Counting, Pool, PoolEntry, Residuals
from relearn.lpad.search.likelihood import Fitted, Likelihood

_CHILDREN = 24
"""How many of its most promising conditions a clause is refined by. The empty one gets four times
as many, as every other clause descends from those."""


class PoolRefiner(Refiner):
    """Offers only the most promising children.

    A candidate's state is the clause that it began as, and the entries added since. At most one
    of them counts for each grounding: a product of counts would be no rule that people can read.
    """

    def __init__(
        self,
        language: ModeLanguage,
        limits: RefinementLimits,
        likelihood: Likelihood,
        counting: Counting,
        chance: random.Random,
    ) -> None:
        root = head_candidates(language)[0]
        paths = Paths(language, Constants(language, limits.depth + 1, chance))
        self._limits, self._head = limits, root.clause.head
        self._pool = Pool(root, paths, likelihood, limits.depth, counting)
        self._bodies: dict[PoolEntry, Body] = {}
        self._residuals: dict[Fitted, Residuals] = {}
        self._favourites: dict[Fitted, list[PoolEntry]] = {}

    @property
    def breadth(self) -> int:
        return len(self._pool.entries)

    def roots(self) -> list[Candidate]:
        return [self._candidate(Clause(self._head), ())]

    def adopted(self, clause: Clause) -> Candidate:
        if clause.head.variables != clause.head.args:
            return Candidate(clause, len(clause.body))
        apart: dict[Var, Term] = {old: Var(f"Z{i}") for i, old in enumerate(clause.variables)}
        apart.update(zip(clause.head.variables, self._head.args, strict=True))
        return self._candidate(clause.substitute(apart), ())

    def key(self, candidate: Candidate) -> Hashable:
        return candidate.state or candidate.clause

    def refinements(self, parents: Sequence[Candidate], theory: Fitted) -> list[list[Candidate]]:
        return [
            [child for entry in entries if (child := self._with(parent, entry))]
            for parent, entries in zip(parents, self._best_entries(parents, theory), strict=True)
        ]

    def random_refinement(
        self, parent: Candidate, theory: Fitted, chance: random.Random
    ) -> Candidate | None:
        if theory not in self._favourites:
            self._favourites = {theory: self._best_entries(self.roots(), theory)[0]}
        entries = self._favourites[theory]
        return self._with(parent, chance.choice(entries)) if entries else None

    def generalizations(self, candidate: Candidate) -> list[Candidate]:
        start, entries = candidate.state or (candidate.clause, ())
        return [self._candidate(start, set(entries) - {entry}) for entry in entries]

    def variants(self, candidate: Candidate) -> list[Candidate]:
        start, entries = candidate.state or (candidate.clause, ())
        return [
            self._candidate(start, {*entries, neighbour} - {entry})
            for entry in entries
            for neighbour in self._pool.neighbours(entry)
        ]

    def _with(self, parent: Candidate, entry: PoolEntry) -> Candidate | None:
        if parent.state is None:
            return None
        start, entries = parent.state
        is_barred = entry in entries or (self._pool.multiplies(entry) and self._multiplies(parent))
        if is_barred or len(entries) >= self._limits.literals:
            return None
        return self._candidate(start, (*entries, entry))

    def _multiplies(self, candidate: Candidate) -> bool:
        return candidate.state is not None and any(map(self._pool.multiplies, candidate.state[1]))

    def _candidate(self, start: Clause, entries: Iterable[PoolEntry]) -> Candidate:
        ordered = tuple(sorted(entries))
        body = start.body + tuple(condition for e in ordered for condition in self._body(e))
        size = len(start.body) + sum(map(self._pool.size, ordered))
        return Candidate(Clause(start.head, body), size, (), (start, ordered))

    def _body(self, entry: PoolEntry) -> Body:
        if entry not in self._bodies:
            literals, head = self._pool.paths[entry.number].literals, self._head.variables
            self._bodies[entry] = quantified(literals, entry.quantifier, head, len(self._bodies))
        return self._bodies[entry]

    def _best_entries(self, parents: Sequence[Candidate], theory: Fitted) -> list[list[PoolEntry]]:
        if theory not in self._residuals:
            self._residuals = {theory: Residuals(theory)}
        best = []
        for start in range(0, len(parents), 32):
            batch = parents[start : start + 32]
            table = self._pool.promises(
                [parent.clause for parent in batch], self._residuals[theory]
            )
            for parent, promises in zip(batch, table, strict=True):
                if self._multiplies(parent):
                    promises[self._pool.multiplying] = 0
                best.append(self._ranked(promises, _CHILDREN * (1 if parent.clause.body else 4)))
        return best

    def _ranked(self, promises: np.ndarray, most: int) -> list[PoolEntry]:
        """The best entries, no more than three of a kind."""
        taken: Counter[Hashable] = Counter()
        entries = []
        order = best_first(promises - 2 * self._pool.sizes)
        for position in order[promises[order] > 0][: 10 * most].tolist():
            entry = self._pool.entries[position]
            kind = self._pool.paths[entry.number].family, entry.quantifier.relation
            taken[kind] += 1
            if taken[kind] <= 3:
                entries.append(entry)
                if len(entries) == most:
                    break
        return entries
