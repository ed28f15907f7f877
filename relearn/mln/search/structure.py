"""The network being learned: evaluates clauses, and takes those that improve its measure."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from relearn.engine.engine import TooLarge
from relearn.logic.clauses import Signature
from relearn.logic.markov import WeightedClause
from relearn.mln.data.coding import Atoms
from relearn.mln.search.atom_sample import sampled_atoms
from relearn.mln.search.disjunctions import (
    Disjunction,
    Limits,
    canonical,
    is_horn,
    is_safe,
    is_sub_clause,
    plainer,
)
from relearn.mln.search.screening import Screen
from relearn.mln.search.symbols import Symbols
from relearn.mln.weights.flip_patterns import Measure
from relearn.mln.weights.minimize_loss import Objective, newton
from relearn.mln.weights.pseudo_likelihood import PseudoLikelihood, Scope
from relearn.runtime import progress, should_stop

_SCREENED_ATOMS = (6000, 2000)
_LATE_CHANGES = 12
"""When time is up, so many of the best candidates found so far still get their turn."""
_FAR = 50
"""A fit stops early once it is sure to end this many penalties short."""
_TOLERANCE = 1e-7
_DECIMALS = 7
"""Gains are rounded, so that the order of summation never decides between equal clauses."""


class Criteria(NamedTuple):
    """`penalty` and `min_evidence` are per literal; see the learners' settings."""

    l2: float = 1e-4
    penalty: float = 0.002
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
    predicate, that is the conditional log-likelihood. The given clauses at the `fixed` places keep
    their weights.
    """

    def __init__(
        self,
        symbols: Symbols,
        scope: Scope,
        limits: Limits,
        criteria: Criteria,
        given: Sequence[WeightedClause] = (),
        seed: int = 0,
        fixed: Sequence[int] = (),
    ) -> None:
        self.symbols, self.scope, self.limits, self.criteria = symbols, scope, limits, criteria
        self.counts, self._fixed = symbols.counts, fixed
        self.rng = np.random.default_rng(seed)
        self.evaluated: dict[Disjunction, Candidate] = {}
        self._too_large = self._late_changes = 0
        self._measure: Measure = "cll" if limits.query and len(scope) == 1 else "wpll"
        self._screens: dict[Signature, Screen] = {}
        present = {canonical(clause.literals) for clause in given}
        units = [symbols.clause([s.atom]) for predicate in scope for s in symbols.of(predicate)]
        units = [unit for unit in units if canonical(unit.literals) not in present]
        likelihood = PseudoLikelihood.of(self.counts, scope, self._measure).plus([*given, *units])
        start = np.zeros(len(likelihood.clauses))
        start[list(fixed)] = [given[place].weight for place in fixed]
        self._state = self._fitted(_State(likelihood, start, 0))
        held = criteria.l2 / 2 * float(start @ start)
        self._penalty = criteria.penalty * (self.objective - held) / len(scope)
        self._add_reflexive_units()
        self._unit = self._state = self._state._replace(learned=())
        self._unit_losses = {predicate: self._unit.loss(predicate) for predicate in scope}

    @property
    def targets(self) -> list[Signature]:
        """The predicates to find clauses for: those in scope that are not yet certain."""
        names = {symbol.predicate for symbol in self.symbols.populated}
        names -= {self.symbols[name].predicate for name in self.symbols.identities}
        least = 2 * self._penalty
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
            self._screens[predicate] = Screen(
                self.counts, predicate, sample, self._measure, self.criteria.l2
            )
        network = (self._state if current else self._unit).clauses
        gains = self._screens[predicate].gains(map(self.symbols.clause, clauses), network)
        return gains.round(_DECIMALS)

    def admits(self, clause: Disjunction) -> bool:
        """Whether the clause is safe, and says more than the schema does.

        An identity predicate is only of use to say that two variables differ. That a column has
        one value is no discovery, so two of its values come only as alternatives in the evidence.
        """
        for one, other in itertools.combinations(clause, 2):
            predicate = self.symbols[one.predicate].predicate
            are_rivals = (
                one.args == other.args and predicate == self.symbols[other.predicate].predicate
            )
            if are_rivals and (one.negated or other.negated or predicate in self.scope):
                return False
        return is_safe(clause, self.limits.query) and not any(
            self.symbols.is_trivial(literal)
            or (literal.negated and literal.predicate in self.symbols.identities)
            for literal in clause
        )

    def evaluate(self, clause: Disjunction) -> Candidate:
        """Learn the weights of the unit network plus this clause."""
        if not self.admits(clause):
            return Candidate(clause)
        key = canonical(clause)
        if key not in self.evaluated:
            if should_stop() and len(self.evaluated) >= _LATE_CHANGES:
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

    def surpasses(self, longer: Candidate, shorter: Candidate) -> bool:
        """Whether its measure is higher, and its further gain more than chance would give.

        Any literal that narrows a clause to its purest cases raises the weight, and so the measure.
        """
        further = {p: gain - shorter.gains.get(p, 0) for p, gain in longer.gains.items()}
        added = len(longer.clause) - len(shorter.clause) + 1
        return longer.measure > shorter.measure and self._is_worth(further, added)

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

    def simplify(self) -> None:
        """Put plainer clauses in place of learned ones, wherever they do about as well."""
        waiting = list(self.learned)
        while waiting and not should_stop():
            clause = waiting.pop()
            index = self.learned.index(clause)
            weight = self._state.weights[index - len(self.learned)]
            parts = by_gain(c for c in self.evaluated.values() if is_sub_clause(c.clause, clause))
            others = [part.clause for part in parts[:1]]
            others += plainer(clause, weight, self.limits.query)
            for other in filter(self.admits, others):
                if self.limits.horn and not is_horn(other):
                    continue
                literals = 1 + len(clause) - len(other)
                trial = self._trial(other, index, self.objective + _FAR * self._penalty * literals)
                if trial is not None and not self._improves(self._state, trial, literals):
                    self._state = self._fitted(trial)
                    waiting.append(other)
                    break
        self.prune()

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
        clauses = enumerate(unit.likelihood.clauses)
        is_apart = all(len(c.literals) == 1 or place in self._fixed for place, c in clauses)
        moving = touched if is_apart else list(tables)
        free = np.unique(np.concatenate([tables[p][1] for p in moving]))
        objective = Objective(
            [(tables[p][0].rows, free.searchsorted(tables[p][1])) for p in moving], l2
        )
        weights = np.append(unit.weights, 0.0)
        before = sum(self._unit_losses[p] for p in moving) + l2 / 2 * (weights[free] ** 2).sum()
        fixed = [index for index, place in enumerate(free) if place in self._fixed]
        weights[free], after, _ = newton(
            objective, weights[free], tolerance=_TOLERANCE, fixed=fixed
        )
        state = _State(likelihood, weights, after)
        gains = {p: round(self._unit_losses[p] - state.loss(p), _DECIMALS) for p in touched}
        return Candidate(clause, float(weights[-1]), round(float(before - after), _DECIMALS), gains)

    def _trial(self, clause: Disjunction, replaced: int | None, goal: float) -> _State | None:
        """The network with this clause too, or with it in place of a learned one."""
        state = self._state
        if canonical(clause) in map(canonical, self.learned):
            return None
        try:
            likelihood = state.likelihood.plus([self.symbols.clause(clause)])
        except TooLarge:
            self._too_large += 1
            return None
        trial = _State(likelihood, np.append(state.weights, 0.0), 0, (*state.learned, clause))
        return self._fitted(trial if replaced is None else _without(trial, replaced), goal)

    def _change(self, clause: Disjunction, replaced: int | None) -> bool:
        self._late_changes += should_stop()
        if self._late_changes > _LATE_CHANGES:
            return False
        trial = self._trial(clause, replaced, self.objective - self._penalty * len(clause))
        if trial is None or not self._improves(trial, self._state, len(clause)):
            return False
        self._state = trial
        progress("Choosing clauses", len(self.learned), None, -self.objective)
        return True

    def _drop(self, clause: Disjunction) -> None:
        trial = _without(self._state, self.learned.index(clause))
        trial = self._fitted(trial, goal=self.objective + _FAR * self._penalty * len(clause))
        if not self._improves(self._state, trial, len(clause)):
            self._state = self._fitted(trial)

    def _improves(self, new: _State, old: _State, literals: int) -> bool:
        if old.objective - new.objective <= self._penalty * literals + 1e-9:
            return False
        # Without the prior, which would gain from sharing a large weight between like clauses.
        return self._is_worth({p: old.loss(p) - new.loss(p) for p in self.scope}, literals)

    def _is_worth(self, gains: Mapping[Signature, float], literals: int) -> bool:
        """Whether these gains pay a clause's penalty, and one of them is too good to be chance."""
        tables, worlds = self._state.likelihood.tables, self.counts.coding.world_count
        evidence = [gain * tables[p][0].variable_count / worlds for p, gain in gains.items()]
        return (
            sum(gains.values()) > self._penalty * literals
            and max(evidence) >= self.criteria.min_evidence * literals
        )

    def _fitted(self, start: _State, goal: float = math.inf) -> _State:
        objective = start.likelihood.objective(self.criteria.l2)
        weights, value, _ = newton(
            objective, start.weights, tolerance=_TOLERANCE, goal=goal, fixed=self._fixed
        )
        return start._replace(weights=weights, objective=value)


def _without(state: _State, index: int) -> _State:
    place = len(state.weights) - len(state.learned) + index
    learned = state.learned[:index] + state.learned[index + 1 :]
    return _State(state.likelihood.without(place), np.delete(state.weights, place), 0, learned)


def by_gain(candidates: Iterable[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda candidate: (-candidate.gain, len(candidate.clause)))


def by_measure(candidates: Iterable[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda candidate: (-candidate.measure, len(candidate.clause)))
