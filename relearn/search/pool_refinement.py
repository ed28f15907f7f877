"""Refinement by whole conditions, from a pool whose counts are known.

The database is asked about each condition once. A conjunction's counts are the product of its
conditions', so one matrix product tells which of thousands could improve a clause.
"""

from __future__ import annotations

import random
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from relearn.engine.counter import Counts
from relearn.logic.clauses import Body, Clause
from relearn.lpad.noisy_or import odds_against
from relearn.runtime import progress, running, seconds_left, should_stop
from relearn.search.conditions import Path, Paths, Quantifier, quantified
from relearn.search.constants import Constants
from relearn.search.likelihood import Fitted, Likelihood
from relearn.search.mode_refinement import head_candidates
from relearn.search.refinement import Candidate, Language, Limits, Refiner

_MOST_JOINS = 40
"""How many paths of each length are explored."""
_MOST_FAMILIES = 600
"""Beyond the head's own row, how many columns are tested at each distance."""
_DEEPENED = (12, 4)
"""How many of the best paths get a second test on the same rows, and then a third."""
_POOL_CELLS = 8_000_000
_CHILDREN = 24
_QUANTIFIER_SIZE = {"each": 0.0, "some": 0.01, "none": 0.25}


class Entry(NamedTuple):
    """A condition in the pool. `number` is its path's, and tags its variables."""

    number: int
    quantifier: Quantifier


class _Trial(NamedTuple):
    entry: Entry
    promise: float
    is_repeated: bool
    """Whether its path has several groundings for some example."""


class _Score:
    """Per-example terms from which a clause's gain over a theory can be estimated by sums."""

    def __init__(self, theory: Fitted) -> None:
        likelihood, task = theory.likelihood, theory.likelihood.task
        intensity = likelihood.counter.matrix(theory.clauses) @ theory.theta
        base_rate = likelihood.weights.sum() / task.weights.sum()
        total = np.maximum(intensity + likelihood.fixed_intensity, base_rate / 20)
        information = task.weights * odds_against(total)
        slope = np.where(likelihood.is_positive, information, -task.weights)
        self.terms = np.column_stack([slope, task.weights, information * intensity, information])
        self._room = float(information @ intensity**2) + 1e-100

    def promise(self, sums: np.ndarray) -> np.ndarray:
        """From the first three terms summed over counts, and the last over squared counts.

        A likelihood ratio for the positives found against those expected, with the sign of the
        difference. The score test, which it refines, would overrate tiny pure groups.
        """
        slope, expected, shared, information = sums
        information = information + 1e-100
        excess = np.maximum(slope / (expected + 1e-100), -1 + 1e-9)
        unexplained = np.maximum(information - shared**2 / self._room, information / 100)
        ratio = expected**2 / unexplained * ((1 + excess) * np.log1p(excess) - excess)
        return np.asarray(np.sign(slope) * ratio).round(6)


class PoolRefiner(Refiner):
    """A candidate's state is the clause that it began as, and the entries added since."""

    def __init__(
        self,
        language: Language,
        limits: Limits,
        likelihood: Likelihood,
        quantifiers: Sequence[Quantifier],
        chance: random.Random,
    ) -> None:
        self._limits, self._likelihood, self._quantifiers = limits, likelihood, quantifiers
        self._root = head_candidates(language)[0]
        self._head = self._root.clause.head
        self._paths = Paths(language, Constants(language, limits.depth + 1, chance))
        self._known: list[Path] = []
        self._bodies: dict[Entry, Body] = {}
        self._score = lru_cache(maxsize=4)(_Score)
        self._favourites = lru_cache(maxsize=4)(self._best_entries)
        # Half of any time limit is left for combining what was found.
        with running(seconds_left() / 2):
            trials = self._explore(_Score(likelihood.fit([self._root.clause])))
        self._fill(trials)

    def roots(self) -> list[Candidate]:
        return [self.adopted(self._root.clause)]

    def adopted(self, clause: Clause) -> Candidate:
        pairs = list(zip(clause.head.args, self._head.args, strict=True))
        if len(clause.head.variables) < len(pairs):
            return Candidate(clause, len(clause.body))
        apart = {old: type(old)(f"Z{i}") for i, old in enumerate(clause.variables)}
        start = clause.substitute(apart | dict(pairs))  # type: ignore[arg-type]
        return self._candidate(start, ())

    def refinements(self, parents: Sequence[Candidate], theory: Fitted) -> list[list[Candidate]]:
        families = []
        for parent, promises in zip(parents, self._promises(parents, theory), strict=True):
            ranked = self._ranked(promises, _CHILDREN * (1 if parent.clause.body else 4))
            families.append([child for e in ranked if (child := self._with(parent, e))])
        return families

    def random_refinement(
        self, parent: Candidate, theory: Fitted, chance: random.Random
    ) -> Candidate | None:
        entries = self._favourites(theory)
        return self._with(parent, chance.choice(entries)) if entries else None

    def generalizations(self, candidate: Candidate) -> list[Candidate]:
        start, entries = candidate.state or (None, ())
        return [self._candidate(start, set(entries) - {entry}) for entry in entries]

    def variants(self, candidate: Candidate) -> list[Candidate]:
        start, entries = candidate.state or (None, ())
        return [
            self._candidate(start, {*entries, entry._replace(number=self._number(path))} - {entry})
            for entry in entries
            for path in self._paths.retuned(self._known[entry.number])
        ]

    def _with(self, parent: Candidate, entry: Entry) -> Candidate | None:
        if parent.state is None:
            return None
        start, entries = parent.state
        is_full = len(entries) >= self._limits.literals
        return None if is_full or entry in entries else self._candidate(start, (*entries, entry))

    def _candidate(self, start: Clause, entries: Iterable[Entry]) -> Candidate:
        ordered = tuple(sorted(entries))
        body = start.body + tuple(condition for e in ordered for condition in self._body(e))
        size = len(start.body) + sum(map(self._size, ordered))
        return Candidate(Clause(start.head, body), size, (), (start, ordered))

    def _size(self, entry: Entry) -> float:
        return max(self._known[entry.number].size, 1) + _QUANTIFIER_SIZE[entry.quantifier]

    def _body(self, entry: Entry) -> Body:
        if entry not in self._bodies:
            literals, head = self._known[entry.number].literals, self._head.variables
            self._bodies[entry] = quantified(literals, entry.quantifier, head, entry.number)
        return self._bodies[entry]

    def _number(self, path: Path) -> int:
        self._known.append(path)
        return len(self._known) - 1

    def _counts(self, paths: Sequence[Path]) -> Iterable[Counts]:
        clauses = [Clause(self._head, path.literals) for path in paths]
        for batch in self._likelihood.batches(clauses):
            yield from self._likelihood.counter.counts(batch)

    def _explore(self, score: _Score) -> list[_Trial]:
        """Try each test at each distance from the head, then further tests on the best paths."""
        start = Path((), self._root.slots)
        frontier = [(start, range(len(start.slots)))]
        trials: list[_Trial] = []
        for depth in range(self._limits.depth + 1):
            progress("Trying conditions", depth, self._limits.depth + 1 + len(_DEEPENED))
            tests = [test for path, focus in frontier for test in self._paths.tests(path, focus)]
            trials += self._tried(_first_families(tests) if depth else tests, score)
            if depth == self._limits.depth or should_stop():
                break
            joins = {
                join: range(len(path.slots), len(join.slots))
                for path, focus in frontier
                for join in self._paths.joins(path, focus)
            }
            joined = self._tried(list(joins), score)
            trials += joined
            # Where there are too many paths, those that lead to a single row go first.
            useful = sorted(joined, key=lambda trial: (trial.is_repeated, -trial.promise))
            paths = dict.fromkeys(self._known[trial.entry.number] for trial in useful)
            frontier = [(path, joins[path]) for path in paths][:_MOST_JOINS]
        latest = trials
        for width in _DEEPENED:
            best = _best_of_families([t for t in latest if t.is_repeated], self._known)[:width]
            own = [(path, range(len(start.slots), len(path.slots))) for path in best]
            latest = self._tried(
                [t for path, focus in own for t in self._paths.tests(path, focus)], score
            )
            trials += latest
        return trials

    def _tried(self, paths: Sequence[Path], score: _Score) -> list[_Trial]:
        entries, sums, everything = [], [], score.terms.sum(axis=0)
        has_begun = bool(self._known)
        for path, counts in zip(
            [] if has_begun and should_stop() else paths, self._counts(paths), strict=False
        ):
            if not len(counts.rows):
                continue
            number, terms = self._number(path), score.terms[counts.rows]
            is_repeated = bool(counts.values.max() > 1)
            some = each = np.ones(len(terms)) @ terms
            if is_repeated:
                each = np.append(counts.values @ terms[:, :3], counts.values**2 @ terms[:, 3])
            options = {
                "each": each,
                "some": some,
                "none": np.where(len(terms) < len(score.terms), everything - some, 0),
            }
            allowed = [q for q in self._quantifiers if is_repeated or q != "some"]
            if not is_repeated and "each" not in allowed:
                allowed.append("each")
            entries += [(Entry(number, quantifier), is_repeated) for quantifier in allowed]
            sums += [options[quantifier] for quantifier in allowed]
            if should_stop() and len(entries) >= 1000:
                break
        promises = score.promise(np.array(sums).reshape(-1, 4).T).tolist()
        return [_Trial(e, p, repeated) for (e, repeated), p in zip(entries, promises, strict=True)]

    def _fill(self, trials: list[_Trial]) -> None:
        """Keep the most promising distinct conditions, favouring a spread over many columns."""
        size = len(self._likelihood.task)
        places: Counter[Hashable] = Counter()
        ranked = []
        for entry, promise, _ in sorted(trials, key=lambda t: (-t.promise, self._size(t.entry))):
            family = self._known[entry.number].family
            places[family] += 1
            worth = (max(promise, 0) + 0.1) / places[family] ** 0.5 / self._size(entry) ** 2
            ranked.append((-worth, entry))
        chosen = [
            entry for _, entry in sorted(ranked)[: int(np.clip(_POOL_CELLS // size, 400, 4000))]
        ]
        chosen.sort(key=lambda entry: (self._size(entry), entry))
        matrix = np.empty((len(chosen), size))
        self._entries: list[Entry] = []
        seen = {hash(np.ones(size).tobytes()), hash(np.zeros(size).tobytes())}
        paths = [self._known[entry.number] for entry in chosen]
        for entry, counts in zip(chosen, self._counts(paths), strict=True):
            row = counts.dense(size)
            if entry.quantifier != "each":
                row = ((row > 0) == (entry.quantifier == "some")).astype(float)
            if (fingerprint := hash(row.tobytes())) not in seen:
                seen.add(fingerprint)
                matrix[len(self._entries)] = row
                self._entries.append(entry)
        self._matrix = matrix[: len(self._entries)]
        self._repeated = np.flatnonzero(self._matrix.max(axis=1, initial=0) > 1)
        self._squares = self._matrix[self._repeated] ** 2
        self._sizes = np.array([self._size(entry) for entry in self._entries])

    def _promises(self, parents: Sequence[Candidate], theory: Fitted) -> np.ndarray:
        """For each parent, the estimated gain of joining it with each entry."""
        score = self._score(theory)
        counts = self._likelihood.counter.matrix(p.clause for p in parents).toarray().T
        factors = counts[:, None, :] * score.terms.T
        factors[:, 3] *= counts
        sums = factors.reshape(-1, counts.shape[1]) @ self._matrix.T
        sums = sums.reshape(len(parents), 4, len(self._entries))
        sums[:, 3, self._repeated] = factors[:, 3] @ self._squares.T
        return score.promise(sums.transpose(1, 0, 2))

    def _ranked(self, promises: np.ndarray, most: int) -> list[Entry]:
        """The best entries, no more than three of a family."""
        taken: Counter[Hashable] = Counter()
        entries = []
        for position in np.argsort(2 * self._sizes - promises, kind="stable")[: 10 * most].tolist():
            entry = self._entries[position]
            family = self._known[entry.number].family
            taken[family] += 1
            if promises[position] > 0 and taken[family] <= 3:
                entries.append(entry)
                if len(entries) == most:
                    break
        return entries

    def _best_entries(self, theory: Fitted) -> list[Entry]:
        return self._ranked(self._promises(self.roots(), theory)[0], 4 * _CHILDREN)


def _first_families(paths: list[Path]) -> list[Path]:
    families = set(list(dict.fromkeys(path.family for path in paths))[:_MOST_FAMILIES])
    return [path for path in paths if path.family in families]


def _best_of_families(trials: list[_Trial], known: list[Path]) -> list[Path]:
    best: dict[Hashable, Path] = {}
    for trial in sorted(trials, key=lambda t: -t.promise / max(known[t.entry.number].size, 1)):
        path = known[trial.entry.number]
        best.setdefault(path.family, path)
    return list(best.values())
