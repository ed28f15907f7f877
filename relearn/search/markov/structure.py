"""The network being learned: evaluates clauses, and takes those that improve its measure."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from relearn.engine.engine import TooLarge
from relearn.logic.clauses import Signature
from relearn.logic.markov import WeightedClause
from relearn.mln.coding import Atoms
from relearn.mln.optimizers import Objective, newton
from relearn.mln.pseudo_likelihood import PseudoLikelihood, Scope
from relearn.runtime import progress, should_stop
from relearn.search.markov.disjunctions import Disjunction, Limits, canonical, is_sub_clause
from relearn.search.markov.sampling import sampled_atoms
from relearn.search.markov.screening import Screen
from relearn.search.markov.symbols import Symbols

_SCREENED_ATOMS = (6000, 2000)
_TOLERANCE = 1e-7
_DECIMALS = 9
"""Gains are rounded, so that the order of summation never decides between equal clauses."""


class Criteria(NamedTuple):
    """`penalty` and `min_evidence` are per literal; see the learners' settings."""

    l2: float = 1e-4
    penalty: float = 0.001
    min_evidence: float = 2.0
    min_weight: float = 0.001


class Candidate(NamedTuple):
    """A clause's `weight` and `gain` when it alone joins the unit network.

    `gains` splits the gain between the clause's predicates.
    """

    clause: Disjunction
    weight: float = 0.0
    gain: float = 0.0
    gains: Mapping[Signature, float] = {}

    @property
    def measure(self) -> float:
        """The thesis's measure of frequency, mf."""
        return round(abs(self.weight), 4) * self.gain


class _State(NamedTuple):
    likelihood: PseudoLikelihood
    weights: np.ndarray
    objective: float
    learned: tuple[Disjunction, ...] = ()
    """The last clauses of `likelihood`. Those before them stay whatever happens."""

    @property
    def clauses(self) -> list[WeightedClause]:
        pairs = zip(self.likelihood.clauses, self.weights, strict=True)
        return [clause if clause.is_hard else clause.weighted(weight) for clause, weight in pairs]

    def loss(self, predicate: Signature) -> float:
        patterns, places = self.likelihood.tables[predicate]
        return patterns.rows.loss(patterns.rows.flips @ self.weights[places])[0]


class Structure:
    """Starts as the unit network: the given clauses, and a unit clause for each symbol in scope.

    The measure is the weighted pseudo-log-likelihood of the scope. On the examples of one query
    predicate, that is the conditional log-likelihood.
    """

    def __init__(
        self,
        symbols: Symbols,
        scope: Scope,
        limits: Limits,
        criteria: Criteria,
        given: Sequence[WeightedClause] = (),
        seed: int = 0,
    ) -> None:
        self.symbols, self.scope, self.limits, self.criteria = symbols, scope, limits, criteria
        self.counts, self.given_count = symbols.counts, len(given)
        self.rng = np.random.default_rng(seed)
        self.evaluated: dict[Disjunction, Candidate] = {}
        self._too_large = 0
        self._screens: dict[Signature, Screen] = {}
        present = {canonical(clause.literals) for clause in given}
        units = [symbols.clause([s.atom]) for predicate in scope for s in symbols.of(predicate)]
        units = [unit for unit in units if canonical(unit.literals) not in present]
        likelihood = PseudoLikelihood.of(self.counts, scope, weighted=True).plus([*given, *units])
        self._state = self._fitted(likelihood, np.zeros(len(likelihood.clauses)), ())
        self._add_reflexive_units()
        self._unit = self._state = self._state._replace(learned=())
        self._unit_losses = {predicate: self._unit.loss(predicate) for predicate in scope}

    @property
    def targets(self) -> list[Signature]:
        """The predicates to find clauses for: those in scope that are not yet certain."""
        names = {symbol.predicate for symbol in self.symbols.populated}
        least = 2 * self.criteria.penalty
        return [
            predicate
            for predicate in sorted(self.scope)
            if predicate in names
            and self.limits.query in (None, predicate[0])
            and self._unit_losses[predicate] > least
        ]

    @property
    def clauses(self) -> list[WeightedClause]:
        """All clauses under their weights: the given ones, the unit ones, the learned ones."""
        return self._state.clauses

    @property
    def learned(self) -> tuple[Disjunction, ...]:
        return self._state.learned

    @property
    def objective(self) -> float:
        return self._state.objective

    @property
    def skipped(self) -> int:
        """How many clauses were too costly to count."""
        return self._too_large + sum(screen.skipped for screen in self._screens.values())

    def sample(self, predicate: Signature, sizes: tuple[int, int]) -> Atoms:
        return sampled_atoms(self.counts, predicate, self.scope[predicate], sizes, self.rng)

    def screened(
        self, predicate: Signature, clauses: Sequence[Disjunction], *, current: bool = False
    ) -> np.ndarray:
        """Estimates of the clauses' gains on one predicate, over the unit or current network."""
        if predicate not in self._screens:
            sample = self.sample(predicate, _SCREENED_ATOMS)
            self._screens[predicate] = Screen(self.counts, predicate, sample, self.criteria.l2)
        network = (self._state if current else self._unit).clauses
        gains = self._screens[predicate].gains(map(self.symbols.clause, clauses), network)
        return gains.round(_DECIMALS - 2)

    def evaluate(self, clause: Disjunction) -> Candidate:
        """Learn the weights of the unit network plus this clause."""
        key = canonical(clause)
        if key not in self.evaluated:
            if should_stop():
                return Candidate(clause)
            try:
                self.evaluated[key] = self._evaluated(clause)
            except TooLarge:
                self._too_large += 1
                self.evaluated[key] = Candidate(clause)
            progress("Evaluating clauses", len(self.evaluated), None, -self.objective)
        return self.evaluated[key]._replace(clause=clause)

    def is_good(self, candidate: Candidate, min_gain: float = 0.0) -> bool:
        return candidate.gain > min_gain and abs(candidate.weight) > self.criteria.min_weight

    def add(self, clause: Disjunction) -> bool:
        """Add the clause if that improves the measure."""
        return self._change(clause, None)

    def replace(self, old: Disjunction, new: Disjunction) -> bool:
        """Put `new` in place of a learned clause if that improves the measure."""
        return self._change(new, self.learned.index(old))

    def sub_clauses(self, clause: Disjunction) -> list[Disjunction]:
        """The learned clauses that are a part of this one."""
        return [learned for learned in self.learned if is_sub_clause(learned, clause)]

    def prune(self, *, repeat: bool = False) -> None:
        """Drop learned clauses that no longer earn their place, the lightest first."""
        weights = self._state.weights[len(self._state.weights) - len(self.learned) :]
        before = self.learned
        for index in np.argsort(np.abs(weights).round(4), kind="stable"):
            if not should_stop():
                self._drop(before[index])
        if repeat and self.learned != before:
            self.prune(repeat=True)

    def _add_reflexive_units(self) -> None:
        """`p(x,x)` is a unit clause too, as in Alchemy."""
        for predicate in self.scope:
            for symbol in self.symbols.of(predicate):
                if len(symbol.types) == 2 and symbol.types[0] == symbol.types[1]:
                    self.add((symbol.atom._replace(args=symbol.atom.args[:1] * 2),))

    def _evaluated(self, clause: Disjunction) -> Candidate:
        unit, l2 = self._unit, self.criteria.l2
        likelihood = unit.likelihood.plus([self.symbols.clause(clause)])
        touched = [
            p for p, table in likelihood.tables.items() if table is not unit.likelihood.tables[p]
        ]
        if not touched:
            return Candidate(clause)
        # Given clauses may tie other predicates to these; otherwise only these weights move.
        tables = likelihood.tables
        is_apart = all(len(c.literals) == 1 for c in unit.likelihood.clauses)
        moving = touched if is_apart else list(tables)
        free = np.unique(np.concatenate([tables[p][1] for p in moving]))
        objective = Objective(
            [(tables[p][0].rows, free.searchsorted(tables[p][1])) for p in moving], l2
        )
        weights = np.append(unit.weights, 0.0)
        before = sum(self._unit_losses[p] for p in moving) + l2 / 2 * (weights[free] ** 2).sum()
        weights[free], after, _ = newton(objective, weights[free], tolerance=_TOLERANCE)
        state = _State(likelihood, weights, after)
        gains = {p: round(self._unit_losses[p] - state.loss(p), _DECIMALS - 2) for p in touched}
        return Candidate(clause, float(weights[-1]), round(before - after, _DECIMALS - 2), gains)

    def _change(self, clause: Disjunction, replaced: int | None) -> bool:
        if should_stop() or canonical(clause) in map(canonical, self.learned):
            return False
        state = self._state
        try:
            likelihood = state.likelihood.plus([self.symbols.clause(clause)])
        except TooLarge:
            self._too_large += 1
            return False
        trial = _State(likelihood, np.append(state.weights, 0.0), 0, (*state.learned, clause))
        literals = len(clause)
        if replaced is not None:
            literals = max(literals - len(state.learned[replaced]), 1)
            trial = _without(trial, replaced)
        goal = state.objective - self.criteria.penalty * literals
        trial = self._fitted(trial.likelihood, trial.weights, trial.learned, goal)
        if not self._is_worth(state, trial, literals):
            return False
        self._state = trial
        progress("Choosing clauses", len(self.learned), None, -self.objective)
        return True

    def _drop(self, clause: Disjunction) -> None:
        index = self.learned.index(clause)
        weight = self._state.weights[index - len(self.learned)]
        trial = _without(self._state, index)
        goal = self.objective + 50 * self.criteria.penalty * len(clause)
        trial = self._fitted(trial.likelihood, trial.weights, trial.learned, goal)
        is_light = abs(weight) <= self.criteria.min_weight
        if not self._is_worth(trial, self._state, len(clause), strict=is_light):
            self._state = self._fitted(trial.likelihood, trial.weights, trial.learned)

    def _is_worth(self, old: _State, new: _State, literals: int, strict: bool = False) -> bool:
        """Whether so many more literals pay their penalty, and are too good to be chance.

        The measure weighs a predicate's atoms by their number, so chance is judged without it.
        """
        if old.objective - new.objective <= self.criteria.penalty * literals * (1 + strict) + 1e-9:
            return False
        evidence = 0.0
        for predicate, (patterns, _) in new.likelihood.tables.items():
            gain = max(old.loss(predicate) - new.loss(predicate), 0)
            evidence += gain * patterns.variable_count / self.counts.coding.world_count
        return evidence >= self.criteria.min_evidence * literals

    def _fitted(
        self,
        likelihood: PseudoLikelihood,
        start: np.ndarray,
        learned: tuple[Disjunction, ...],
        goal: float = math.inf,
    ) -> _State:
        objective = likelihood.objective(self.criteria.l2)
        weights, value, _ = newton(objective, start, tolerance=_TOLERANCE, goal=goal)
        return _State(likelihood, weights, value, learned)


def _without(state: _State, index: int) -> _State:
    place = len(state.weights) - len(state.learned) + index
    learned = state.learned[:index] + state.learned[index + 1 :]
    return _State(state.likelihood.without(place), np.delete(state.weights, place), 0, learned)


def by_gain(candidates: Iterable[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda candidate: (-candidate.gain, len(candidate.clause)))


def by_measure(candidates: Iterable[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda candidate: (-candidate.measure, len(candidate.clause)))
