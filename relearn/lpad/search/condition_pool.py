"""Refinement by whole conditions, for a database that has keys but no written modes.

`Pool` holds the promising conditions, with each one's count on each example.
"""

from __future__ import annotations

import random
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from relearn.engine.counter import Counts
from relearn.learning.conditions import (
    EACH,
    NONE,
    SOME,
    ConditionPath,
    Paths,
    Quantifier,
    quantified,
)
from relearn.learning.constants import Constants
from relearn.learning.mode_refinement import head_candidates
from relearn.learning.refinement import Candidate, ModeLanguage, RefinementLimits, Refiner
from relearn.learning.ties import best_first
from relearn.logic.clauses import Body, Clause
from relearn.logic.terms import Term, Var
from relearn.lpad.search.likelihood import Fitted, Likelihood
from relearn.lpad.weights.noisy_or import odds_against
from relearn.lpad.weights.sparse_counts import SparseCounts
from relearn.runtime import progress, running, seconds_left, should_stop, without_collection

_CHILDREN = 24
"""How many of its most promising conditions a clause is refined by. The empty one gets four times
as many, as every other clause descends from those."""
_MOST_JOINS = 40
"""How many paths of each length are explored."""
_MOST_FAMILIES = 600
"""Beyond the head's own row, how many columns are tested at each distance."""
_DEEPENED = (12, 4)
"""How many of the best paths get a second test on the same rows, and then a third."""
_CELLS = 8_000_000
"""The pool holds a count per example and condition. With more examples, it keeps fewer
conditions."""
_BOUNDS = np.unique(np.outer(10 ** np.arange(7), [1, 1.5, 2, 3, 4, 5, 7]).astype(int))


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
        rng: random.Random,
    ) -> None:
        root = head_candidates(language)[0]
        paths = Paths(language, Constants(language, limits.depth + 1, rng))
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
        self, parent: Candidate, theory: Fitted, rng: random.Random
    ) -> Candidate | None:
        if theory not in self._favourites:
            self._favourites = {theory: self._best_entries(self.roots(), theory)[0]}
        entries = self._favourites[theory]
        return self._with(parent, rng.choice(entries)) if entries else None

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
            table = self._pool.gains([parent.clause for parent in batch], self._residuals[theory])
            for parent, gains in zip(batch, table, strict=True):
                if self._multiplies(parent):
                    gains[self._pool.multiplying] = 0
                best.append(self._ranked(gains, _CHILDREN * (1 if parent.clause.body else 4)))
        return best

    def _ranked(self, gains: np.ndarray, most: int) -> list[PoolEntry]:
        """The best entries, no more than three of a kind."""
        taken: Counter[Hashable] = Counter()
        entries = []
        # Each test costs 2 in log-likelihood, so that a long condition must gain more.
        order = best_first(gains - 2 * self._pool.sizes)
        for position in order[gains[order] > 0][: 10 * most].tolist():
            entry = self._pool.entries[position]
            kind = self._pool.paths[entry.number].family, entry.quantifier.relation
            taken[kind] += 1
            if taken[kind] <= 3:
                entries.append(entry)
                if len(entries) == most:
                    break
        return entries


class PoolEntry(NamedTuple):
    """A condition: a path, by its number, and how its groundings count."""

    number: int
    quantifier: Quantifier


class Counting(NamedTuple):
    """The quantifiers that a search may use."""

    each: bool = True
    once: bool = True
    thresholds: bool = True


class _Trial(NamedTuple):
    entry: PoolEntry
    gain: float


class Residuals:
    """Per-example terms from which a clause's gain over a theory can be estimated by sums."""

    def __init__(self, theory: Fitted) -> None:
        likelihood, task = theory.likelihood, theory.likelihood.task
        counts = SparseCounts.of(likelihood.counter.counts(theory.clauses), len(task))
        intensity = counts.per_row(theory.theta)
        base_rate = likelihood.weights.sum() / task.weights.sum()
        total = np.clip(intensity + likelihood.fixed_intensity, base_rate / 20 + 1e-30, 30)
        information = task.weights * odds_against(total)
        slope = np.where(likelihood.is_positive, information, -task.weights)
        self.terms = np.column_stack([slope, task.weights, information * intensity, information])
        self.totals = self.terms.sum(axis=0)
        self._room = float(information @ intensity**2) + 1e-100

    def gains(self, sums: np.ndarray) -> np.ndarray:
        """From the first three terms summed over counts, and the last over squared counts.

        A likelihood ratio for the positives found against those expected, with the sign of the
        difference. The score test, which it refines, would overrate tiny pure groups.
        """
        slope, expected, shared, information = sums
        expected, information = np.maximum(expected, 1e-30), np.maximum(information, 1e-30)
        excess = np.maximum(slope / expected, -1 + 1e-9)
        unexplained = np.maximum(information - shared**2 / self._room, information / 100)
        ratio = expected**2 / unexplained * ((1 + excess) * np.log1p(excess) - excess)
        return np.asarray(np.sign(slope) * ratio).round(6)


class Pool:
    def __init__(
        self, root: Candidate, paths: Paths, likelihood: Likelihood, depth: int, counting: Counting
    ) -> None:
        self._head, self._grammar, self._likelihood = root.clause.head, paths, likelihood
        self.counting = counting
        self.paths: list[ConditionPath] = []
        self._repeated: set[int] = set()
        self._residuals = Residuals(likelihood.fit([root.clause]))
        # Half of any time limit is left for combining what was found.
        with running(seconds_left() / 2):
            trials = self._explore(ConditionPath((), root.slots), depth)
        self._fill(self._shortlist(trials))

    def size(self, entry: PoolEntry) -> float:
        return max(self.paths[entry.number].size, 1) + entry.quantifier.size

    def multiplies(self, entry: PoolEntry) -> bool:
        """Whether the condition can hold several times for one example."""
        return entry.quantifier == EACH and entry.number in self._repeated

    def neighbours(self, entry: PoolEntry) -> Iterator[PoolEntry]:
        """The condition with a threshold moved, on a value or on its count, or counted once."""
        for path in self._grammar.retuned(self.paths[entry.number]):
            self.paths.append(path)
            if entry.number in self._repeated:
                self._repeated.add(len(self.paths) - 1)
            yield PoolEntry(len(self.paths) - 1, entry.quantifier)
        if self.multiplies(entry) and self.counting.once:
            yield PoolEntry(entry.number, SOME)
        relation, bound = entry.quantifier
        if bound > 1:
            others = {round(bound * factor) for factor in np.linspace(0.7, 1.5, 17)} - {1, bound}
            yield from (PoolEntry(entry.number, Quantifier(relation, n)) for n in sorted(others))

    def gains(self, clauses: Sequence[Clause], residuals: Residuals) -> np.ndarray:
        """For each clause, the estimated gain of joining it with each of `entries`."""
        counter = self._likelihood.counter
        counts = SparseCounts.of(counter.counts(clauses), len(counter.task)).dense().T
        factors = counts[:, None, :] * residuals.terms.T
        factors[:, 3] *= counts  # The information is summed over squared counts.
        sums = factors.reshape(-1, counts.shape[1]) @ self._matrix.T
        sums = sums.reshape(len(clauses), 4, len(self.entries))
        sums[:, 3, self.multiplying] = factors[:, 3] @ self._squares.T
        return residuals.gains(sums.transpose(1, 0, 2))

    def _counts(
        self, paths: Sequence[ConditionPath], *, may_stop: bool = False
    ) -> Iterator[Counts]:
        clauses = [Clause(self._head, path.literals) for path in paths]
        for batch in self._likelihood.batches(clauses):
            if may_stop and self.paths and should_stop():
                return
            yield from self._likelihood.counter.counts(batch)

    def _explore(self, start: ConditionPath, most_joins: int) -> list[_Trial]:
        """Try each test at each distance from the head, then further tests on the best paths."""
        grammar, stages = self._grammar, most_joins + 1 + len(_DEEPENED)
        frontier = [(start, range(len(start.slots)))]
        trials: list[_Trial] = []
        for depth in range(most_joins + 1):
            progress("Trying conditions", depth, stages)
            tests = [test for path, focus in frontier for test in grammar.tests(path, focus)]
            trials += self._tried(_first_families(tests) if depth else tests)
            if depth == most_joins or should_stop():
                break
            joins = {
                join: range(len(path.slots), len(join.slots))
                for path, focus in frontier
                for join in grammar.joins(path, focus)
            }
            joined = self._tried(self._leading_somewhere(list(joins)))
            trials += joined
            # Where there are too many paths, those that lead to a single row go first.
            joined.sort(key=lambda trial: (trial.entry.number in self._repeated, -trial.gain))
            paths = dict.fromkeys(self.paths[trial.entry.number] for trial in joined)
            frontier = [(path, joins[path]) for path in paths][:_MOST_JOINS]
        latest = trials
        for done, width in enumerate(_DEEPENED):
            progress("Trying conditions", most_joins + 1 + done, stages)
            latest = self._tried(
                [
                    test
                    for path in self._best_repeated(latest)[:width]
                    for test in grammar.tests(path, range(len(start.slots), len(path.slots)))
                ]
            )
            trials += latest
        return trials

    def _leading_somewhere(self, joins: list[ConditionPath]) -> list[ConditionPath]:
        """Without the joins that only ever come back to a row that the path has passed."""
        pairs = [(join, closed) for join in joins for closed in join.closures()]
        counted = zip(
            *(self._counts([pair[side] for pair in pairs]) for side in (0, 1)), strict=True
        )
        circular = {
            join
            for (join, _), (whole, back) in zip(pairs, counted, strict=True)
            if np.array_equal(whole.values, back.values)
        }
        return [join for join in joins if join not in circular]

    def _best_repeated(self, trials: list[_Trial]) -> list[ConditionPath]:
        """The best path of each family that reaches several rows of some example."""
        best: dict[Hashable, ConditionPath] = {}
        for entry, _ in sorted(trials, key=lambda trial: -trial.gain / self.size(trial.entry)):
            if entry.number in self._repeated:
                best.setdefault(self.paths[entry.number].family, self.paths[entry.number])
        return list(best.values())

    @without_collection()
    def _tried(self, paths: Sequence[ConditionPath]) -> list[_Trial]:
        entries, sums = [], []
        for path, counts in zip(paths, self._counts(paths, may_stop=True), strict=False):
            if len(counts.rows):
                self.paths.append(path)
                if counts.values.max() > 1:
                    self._repeated.add(len(self.paths) - 1)
                for quantifier, total in self._sums(counts, is_bare=path.size < 1):
                    entries.append(PoolEntry(len(self.paths) - 1, quantifier))
                    sums.append(total)
        gains = self._residuals.gains(np.array(sums).reshape(-1, 4).T)
        return list(map(_Trial, entries, gains.tolist()))

    def _sums(self, counts: Counts, *, is_bare: bool) -> Iterator[tuple[Quantifier, np.ndarray]]:
        """The residuals' sums under each way of counting a path's groundings."""
        residuals, values = self._residuals, counts.values
        terms = residuals.terms[counts.rows]
        some = np.ones(len(terms)) @ terms
        if self.counting.once and len(terms) < len(residuals.terms):
            yield NONE, residuals.totals - some
        if values.max() == 1:
            yield EACH, some
            return
        if self.counting.each:
            yield EACH, np.append(values @ terms[:, :3], values**2 @ terms[:, 3])
        if self.counting.once:
            yield SOME, some
        if self.counting.thresholds:
            least = values.min() if len(terms) == len(residuals.terms) else 1
            bounds = _BOUNDS[(least < _BOUNDS) & (values.max() >= _BOUNDS)]
            above = (values >= bounds[:, None]) @ terms
            for relation, totals in (("at least", above), ("below", residuals.totals - above)):
                order = best_first(residuals.gains(totals.T))
                for i in order[: None if is_bare else 1]:
                    yield Quantifier(relation, int(bounds[i])), totals[i]

    def _shortlist(self, trials: list[_Trial]) -> list[PoolEntry]:
        """The most promising conditions, favouring short ones and a spread over many columns."""
        places: Counter[Hashable] = Counter()
        ranked = []
        for entry, gain in sorted(trials, key=lambda t: (-t.gain, self.size(t.entry))):
            family = self.paths[entry.number].family
            places[family] += 1
            priority = (max(gain, 0) + 0.1) / places[family] ** 0.5 / self.size(entry) ** 2
            ranked.append((-priority, entry))
        room = int(np.clip(_CELLS // len(self._likelihood.task), 400, 4000))
        return [entry for _, entry in sorted(ranked)[:room]]

    def _fill(self, chosen: list[PoolEntry]) -> None:
        """Keep the shortest of the conditions that have the same counts."""
        size = len(self._likelihood.task)
        chosen = sorted(chosen, key=lambda e: (self.size(e), len(self.paths[e.number].literals), e))
        matrix = np.empty((len(chosen), size))
        self.entries: list[PoolEntry] = []
        seen = {hash(np.ones(size).tobytes()), hash(np.zeros(size).tobytes())}
        counted = self._counts([self.paths[entry.number] for entry in chosen])
        for entry, counts in zip(chosen, counted, strict=True):
            row = entry.quantifier.applied(counts.dense(size))
            if (fingerprint := hash(row.tobytes())) not in seen:
                seen.add(fingerprint)
                matrix[len(self.entries)] = row
                self.entries.append(entry)
        self._matrix = matrix[: len(self.entries)]
        self.multiplying = np.flatnonzero([self.multiplies(entry) for entry in self.entries])
        self._squares = self._matrix[self.multiplying] ** 2
        self.sizes = np.array([self.size(entry) for entry in self.entries])


def _first_families(paths: list[ConditionPath]) -> list[ConditionPath]:
    families = set(list(dict.fromkeys(path.family for path in paths))[:_MOST_FAMILIES])
    return [path for path in paths if path.family in families]
