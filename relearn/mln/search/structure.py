"""The network being learned: evaluates clauses, and takes those that improve its measure."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from relearn.engine.engine import TooLarge
from relearn.learning.ties import by_score, exceeds, first_best
from relearn.learning.time_budget import share_of_time
from relearn.logic.clauses import Signature
from relearn.logic.markov import WeightedClause
from relearn.mln.data.coding import Atoms
from relearn.mln.search.candidates import Criteria, EvaluatedClause, by_gain
from relearn.mln.search.cut_short import note_cut
from relearn.mln.search.disjunctions import (
    ClauseLimits,
    Disjunction,
    canonical,
    is_horn,
    is_safe,
    is_sub_clause,
    own_degrees,
    plainer,
)
from relearn.mln.search.screening import Screen, sampled_atoms
from relearn.mln.search.symbols import Symbol, Symbols, variable
from relearn.mln.weights.flip_patterns import Measure
from relearn.mln.weights.minimize_loss import FlipObjective, newton
from relearn.mln.weights.pseudo_likelihood import PseudoLikelihood, Scope, chosen_l2
from relearn.runtime import progress, seconds_left, should_stop

_LATE_CHANGES, _LATE_SECONDS = 12, 1.0
"""When time is up, so many of the best candidates still get their turn, if they are quick."""
_SCREENED_TRUE = 1 / 3
"""The true atoms in a screen, per false one. Weights undo any ratio, so it only sets the noise."""
_FAR = 50
"""A fit stops early once it is sure to end this many penalties short."""
_LOOSE_TOLERANCE = 1e-3
"""Close enough to shortlist clauses by, in two or three Newton steps."""
_LEAST_GAIN = 5e-8
"""A smaller gain is within the error of the fits that it is the difference of, and counts as 0."""
TOLERANCE = 1e-7
"""The share of the loss by which a fit may miss the optimum: far below any literal's penalty."""


class Structure:
    """Starts as the unit network: the given clauses, and a unit clause for each symbol in scope.

    Weights maximise the `measure` of the atoms in `scope`. By default that is the weighted
    pseudo-log-likelihood or, on one query predicate, its conditional log-likelihood. Networks are
    compared by the same measure or, given a `ranking`, by the conditional log-likelihood of those
    atoms. The given clauses at the `fixed` places keep their weights.
    """

    def __init__(
        self,
        symbols: Symbols,
        scope: Scope,
        limits: ClauseLimits,
        criteria: Criteria,
        given: Sequence[WeightedClause] = (),
        seed: int = 0,
        fixed: Sequence[int] = (),
        *,
        measure: Measure | None = None,
        ranking: Scope | None = None,
    ) -> None:
        self.symbols, self.counts = symbols, symbols.counts
        self.limits, self.criteria = limits, criteria
        self.scope = ranking or scope
        """The atoms that networks are compared on."""
        self.rng = np.random.default_rng(seed)
        self.evaluated: dict[Disjunction, EvaluatedClause] = {}
        self.trials = self._late_changes = 0
        measure = measure or ("cll" if limits.query and len(scope) == 1 else "wpll")
        self._measure: Measure = "cll" if ranking else measure
        self._screens: dict[Signature, Screen] = {}
        self._keys: dict[Disjunction, Disjunction] = {}
        self._modelled = {s.name for predicate in self.scope for s in symbols.of(predicate)}

        present = {canonical(clause.literals) for clause in given}
        units = [symbols.clause([s.atom]) for predicate in scope for s in symbols.of(predicate)]
        clauses = [*given, *(unit for unit in units if canonical(unit.literals) not in present)]
        start = np.zeros(len(clauses))
        start[list(fixed)] = [given[place].weight for place in fixed]
        self.network = FittedNetwork(
            PseudoLikelihood.of(self.counts, scope, measure).plus(clauses),
            start,
            criteria.l2,
            PseudoLikelihood.of(self.counts, ranking, "cll").plus(clauses) if ranking else None,
            fixed,
        ).fitted()
        first_loss = self.objective - (0 if ranking else criteria.l2 / 2 * float(start @ start))
        self.penalty = criteria.length_penalty + criteria.penalty * first_loss / len(self.scope)
        """What each literal of a clause must gain."""
        if criteria.reflexive_units:
            self._add_reflexive_units()
        self.network = self.network._replace(learned=())
        if criteria.one_value_clauses and limits.query is None:
            with share_of_time(0.25):
                self._add_one_value_clauses()
        self._unit = self.network._replace(learned=())
        self._unit_losses = {predicate: self._unit.loss(predicate) for predicate in self.scope}

    @property
    def targets(self) -> list[Signature]:
        """The predicates to find clauses for: those in scope that are not yet certain."""
        names = {symbol.predicate for symbol in self.symbols.populated}
        names -= {self.symbols[name].predicate for name in self.symbols.identities}
        return [
            predicate
            for predicate in sorted(self.scope)
            if predicate in names
            and self.limits.query in (None, predicate[0])
            and self._unit_losses[predicate] > 2 * self.penalty
        ]

    @property
    def heads(self) -> list[Symbol]:
        """The symbols of the `targets` that have a true atom."""
        targets = self.targets
        return [symbol for symbol in self.symbols.populated if symbol.predicate in targets]

    @property
    def chain_symbols(self) -> list[Symbol]:
        """The symbols that may follow a head in a chain."""
        barred = [] if self.limits.recursive else self.heads
        symbols = self.symbols
        return [
            s for s in symbols.populated if s not in barred and s.name not in symbols.identities
        ]

    @property
    def clauses(self) -> list[WeightedClause]:
        """All clauses under their weights: the given ones, the unit ones, the learned ones."""
        return self.network.clauses

    @property
    def learned(self) -> tuple[Disjunction, ...]:
        return self.network.learned

    @property
    def objective(self) -> float:
        """The loss that networks are compared by. Lower is better."""
        return self.network.objective

    def key(self, clause: Disjunction) -> Disjunction:
        """The clause's `canonical` form, remembered."""
        if clause not in self._keys:
            self._keys[clause] = canonical(clause)
        return self._keys[clause]

    def sample(
        self,
        predicate: Signature,
        sizes: tuple[int, int] | None = None,
        true_share: float = _SCREENED_TRUE,
    ) -> Atoms:
        """At most `sizes` of a predicate's false and true atoms, weighted to stand for all.

        By default there are `sample_atoms` false ones, and `true_share` as many true ones.
        """
        if most := self.criteria.sample_atoms:
            sizes = sizes or (most, math.ceil(most * true_share))
        return sampled_atoms(self.counts, predicate, self.scope[predicate], sizes, self.rng)

    def true_atoms(self, symbol: Symbol) -> Atoms:
        """A symbol's true atoms in scope: sorted, and with only its open arguments."""
        atoms = self.scope[symbol.predicate]
        if atoms is None:
            return self.symbols.facts(symbol)
        true = np.flatnonzero(self.counts.truth(symbol.predicate, atoms))
        return self.symbols.among(symbol, atoms.take(true))

    def prefetch(self, clauses: Iterable[Disjunction]) -> None:
        """Ask the database at once for the counts that evaluating these clauses will need."""
        new = (c for c in clauses if self.key(c) not in self.evaluated and self.admits(c))
        self.counts.prefetch_flips(map(self.symbols.clause, new), self.network.likelihood.tables)

    def screened(
        self, predicate: Signature, clauses: Sequence[Disjunction], *, current: bool = False
    ) -> np.ndarray:
        """Estimates of the clauses' gains on one predicate, over the unit or current network."""
        if predicate not in self._screens:
            self._screens[predicate] = Screen(
                self.counts, predicate, self.sample(predicate), self._measure, self.criteria.l2
            )
        network = (self.network if current else self._unit).clauses
        gains = self._screens[predicate].gains([*map(self.symbols.clause, clauses)], network)
        return np.where(np.abs(gains) < _LEAST_GAIN, 0.0, gains)

    def admits(self, clause: Disjunction) -> bool:
        """Whether the clause is safe, and says more than the schema does; or `limits.safe` is off.

        An identity predicate is only of use to say that two variables differ. That a column has
        one value is no discovery, so two of its values come only as alternatives in the evidence.
        A model of several worlds does not weigh an atom by how many like it there are, unless the
        data seldom has two: that number is a trait of each world, like the size of a domain.
        """
        if not self.limits.safe:
            return True
        for one, other in itertools.combinations(clause, 2):
            predicate = self.symbols[one.predicate].predicate
            are_rivals = (
                one.args == other.args and predicate == self.symbols[other.predicate].predicate
            )
            if are_rivals and (one.negated or other.negated or predicate in self.scope):
                return False
        if (
            self.counts.coding.world_count > 1
            and self.limits.query is None
            and any(
                place not in self.symbols.determined(self.symbols[name])
                for name, place in self._own_degrees(clause)
            )
        ):
            return False
        return is_safe(clause, self._modelled) and not any(
            self.symbols.is_trivial(literal)
            or (literal.negated and literal.predicate in self.symbols.identities)
            for literal in clause
        )

    def evaluate(self, clause: Disjunction) -> EvaluatedClause:
        """Learn the weights of the unit network plus this clause."""
        if not self.admits(clause):
            return EvaluatedClause(clause)
        key = self.key(clause)
        if key not in self.evaluated:
            if self._is_too_late(len(self.evaluated) + 1):
                return EvaluatedClause(clause)
            self.evaluated[key] = self._evaluated(clause)
            progress("Evaluating clauses", len(self.evaluated), None, -self.objective)
        return self.evaluated[key]._replace(clause=clause)

    def evaluate_all(self, clauses: Iterable[Disjunction]) -> list[EvaluatedClause]:
        """As `evaluate`, with the counts of all the clauses asked of the database together."""
        self.prefetch(clauses := list(clauses))
        return [self.evaluate(clause) for clause in clauses]

    def trial(
        self, clause: Disjunction, replacing: Disjunction | None = None, *, loosely: bool = False
    ) -> EvaluatedClause:
        """What the current network would gain by this clause, or by it in place of a learned one.

        All weights are fitted again from their present values, `loosely` in only a few steps. The
        network stays as it is. The gain is 0 if the clause is in it, is not admitted, or is too
        costly to count.
        """
        grown = self._with(clause, replacing) if self.admits(clause) else None
        if grown is None:
            return EvaluatedClause(clause)
        self.trials += 1
        grown = grown.fitted(tolerance=_LOOSE_TOLERANCE if loosely else TOLERANCE)
        gains = {p: _gain(self.network.loss(p), grown.loss(p)) for p in self.scope}
        gain = _gain(self.objective, grown.objective)
        return EvaluatedClause(
            clause, float(grown.weights[-1]), gain, gains, self._groundings(grown, -1)
        )

    def penalized_gain(self, candidate: EvaluatedClause) -> float:
        """The gain less the penalty on length."""
        return candidate.gain - self.penalty * len(candidate.clause)

    def is_good(self, candidate: EvaluatedClause, min_gain: float = 0.0) -> bool:
        """Whether the clause gains enough, and its weight is not negligible."""
        return candidate.gain > min_gain and candidate.effect > self.criteria.min_weight

    def surpasses(self, longer: EvaluatedClause, shorter: EvaluatedClause) -> bool:
        """Whether its measure is higher, and its further gain more than chance would give.

        Any literal that narrows a clause to its purest cases raises the weight, and so the measure.
        With `min_evidence` at 0 the measure alone decides, as in the thesis.
        """
        if not exceeds(longer.measure, shorter.measure):
            return False
        further = {p: gain - shorter.gains.get(p, 0) for p, gain in longer.gains.items()}
        added = len(longer.clause) - len(shorter.clause) + 1
        return not self.criteria.min_evidence or self._is_significant(further, added)

    def add(self, clause: Disjunction) -> bool:
        """Add the clause if that improves the measure by more than its penalty."""
        return self._change(clause, None)

    def replace(self, old: Disjunction, new: Disjunction) -> bool:
        """Put `new` in place of a learned clause if that improves the measure."""
        return self._change(new, old)

    def replace_a_part(self, clause: Disjunction) -> None:
        """Put the clause in place of the first of its learned parts that it improves on."""
        for part in self.sub_clauses(clause):
            if self.replace(part, clause):
                return

    def remove(self, clause: Disjunction) -> None:
        """Take a learned clause out, whatever that costs."""
        self.network = self.network.without(clause).fitted()

    def weight(self, clause: Disjunction) -> float:
        """A learned clause's present weight."""
        return float(self.network.weights[self.network.place(clause)])

    def sub_clauses(self, clause: Disjunction) -> list[Disjunction]:
        """The learned clauses that are a part of this one."""
        return [learned for learned in self.learned if is_sub_clause(learned, clause)]

    def prune(self, *, repeat: bool = False) -> None:
        """Drop learned clauses that no longer earn their place, the lightest first.

        Without `prune_all` only those under `min_weight` may go, as in the thesis.
        """
        before = self.learned
        for clause in by_score(before, lambda clause: -abs(self.weight(clause))):
            if should_stop():
                return
            if not self.criteria.prune_all and abs(self.weight(clause)) >= self.criteria.min_weight:
                continue
            trial = self.network.without(clause).fitted(self._far_worse(len(clause)))
            if not self._improves(self.network, trial, len(clause)):
                self.network = trial.fitted()
        if repeat and self.learned != before:
            self.prune(repeat=True)

    def simplify(self) -> None:
        """Put plainer clauses in place of learned ones, wherever they do about as well."""
        waiting = list(self.learned)
        while waiting and not should_stop():
            clause = waiting.pop()
            parts = by_gain(c for c in self.evaluated.values() if is_sub_clause(c.clause, clause))
            others = [part.clause for part in parts[:1]]
            others += plainer(clause, self.weight(clause), self.limits.query)
            for other in filter(self.admits, others):
                if self.limits.horn and not is_horn(other):
                    continue
                trial = self._with(other, clause)
                literals = 1 + len(clause) - len(other)
                trial = trial and trial.fitted(self._far_worse(literals))
                if trial and not self._improves(self.network, trial, literals):
                    self.network = trial.fitted()
                    waiting.append(other)
                    break
        self.prune()

    def choose_prior(self) -> None:
        """Strengthen the prior as far as held-out training data bears out, and fit again."""
        now = self.network
        if should_stop():
            return
        l2 = chosen_l2(now.likelihood, now.weights, now.l2, now.fixed)
        self.network = now._replace(l2=l2).fitted()
        if l2 > now.l2:
            self.prune()

    def drop_negligible(self) -> None:
        """Take out the learned clauses whose effect has fallen under `min_weight`."""
        while self.learned:
            network = self.network
            effects = [
                abs(self.weight(clause)) * self._groundings(network, network.place(clause))
                for clause in self.learned
            ]
            lightest = first_best(np.negative(effects))
            if effects[lightest] >= self.criteria.min_weight:
                return
            self.remove(self.learned[lightest])

    def _own_degrees(self, clause: Disjunction) -> list[tuple[str, int]]:
        """Where the clause counts an atom's siblings, even behind a condition they all meet."""
        if len({literal.predicate for literal in clause}) == len(clause):
            return []
        return [*own_degrees(clause), *own_degrees(self.symbols.unpadded(clause))]

    def _add_reflexive_units(self) -> None:
        """`p(x,x)` is a unit clause too, as in Alchemy."""
        for predicate in self.scope:
            for symbol in self.symbols.of(predicate):
                if len(symbol.types) == 2 and symbol.types[0] == symbol.types[1]:
                    self.add((symbol.atom._replace(args=symbol.atom.args[:1] * 2),))

    def _add_one_value_clauses(self) -> None:
        """`!p(x,y) v !p(x,z)` says that x has one y. Until it is said, it drowns all else."""
        for symbol in (s for predicate in self.scope for s in self.symbols.of(predicate)):
            if should_stop():
                return
            atom = symbol.atom.negate()
            for place in self.symbols.determined(symbol):
                other = atom.substitute({variable(place): variable(len(atom.args))})
                if self.limits.fit((atom, other)) and self.admits((atom, other)):
                    self.add((atom, other))

    def _is_too_late(self, turn: int) -> bool:
        return should_stop() and (turn > _LATE_CHANGES or seconds_left() < -_LATE_SECONDS)

    def _far_worse(self, literals: int) -> float:
        return self.objective + _FAR * self.penalty * literals

    def _evaluated(self, clause: Disjunction) -> EvaluatedClause:
        weighted = self.symbols.clause(clause)
        mentioned = {literal.signature for literal in weighted.literals}
        if mentioned.isdisjoint(self.scope):
            return EvaluatedClause(clause)
        try:
            grown = self._unit.plus(clause, weighted)
        except TooLarge:
            note_cut("max_join_rows")
            return EvaluatedClause(clause)
        grown = grown.fitted_around([p for p in grown.likelihood.tables if p in mentioned])
        touched = [predicate for predicate in self.scope if predicate in mentioned]
        gains = {p: _gain(self._unit_losses[p], grown.loss(p)) for p in touched}
        gain = _gain(self._unit.objective, grown.objective)
        weight, cost = float(grown.weights[-1]), self.criteria.length_penalty * len(clause)
        return EvaluatedClause(clause, weight, gain, gains, self._groundings(grown, -1), cost)

    def _groundings(self, network: FittedNetwork, place: int) -> float:
        return network.typical_groundings(place) if self.criteria.weigh_groundings else 1.0

    def _with(self, clause: Disjunction, replaced: Disjunction | None) -> FittedNetwork | None:
        """The network with this clause too, or with it in place of a learned one. Not fitted."""
        if self.key(clause) in map(self.key, self.learned):
            return None
        try:
            grown = self.network.plus(clause, self.symbols.clause(clause))
        except TooLarge:
            note_cut("max_join_rows")
            return None
        return grown if replaced is None else grown.without(replaced)

    def _change(self, clause: Disjunction, replaced: Disjunction | None) -> bool:
        if should_stop():
            self._late_changes += 1
        if self._is_too_late(self._late_changes):
            return False
        trial = self._with(clause, replaced)
        trial = trial and trial.fitted(goal=self.objective - self.penalty * len(clause))
        if trial is None or not self._improves(trial, self.network, len(clause)):
            return False
        self.network = trial
        progress("Choosing clauses", len(self.learned), None, -self.objective)
        return True

    def _improves(self, new: FittedNetwork, old: FittedNetwork, literals: int) -> bool:
        if old.objective - new.objective <= self.penalty * literals + 1e-9:
            return False
        # Without the prior, which would gain from sharing a large weight between like clauses.
        return self._is_significant({p: old.loss(p) - new.loss(p) for p in self.scope}, literals)

    def _is_significant(self, gains: Mapping[Signature, float], literals: int) -> bool:
        """Whether these gains pay a clause's penalty, and one of them is too good to be chance."""
        tables = self.network.judged.tables
        evidence = [gain * tables[p][0].atoms_per_unit_weight for p, gain in gains.items()]
        return (
            sum(gains.values()) > self.penalty * literals
            and max(evidence) >= self.criteria.min_evidence * literals
        )


def _gain(before: float, after: float) -> float:
    return before - after if abs(before - after) >= _LEAST_GAIN else 0.0


class FittedNetwork(NamedTuple):
    """The weights maximise `likelihood`. Networks are compared by `objective`: lower is better.

    That is the loss of `ranking` if there is one, and otherwise the loss that the weights
    minimise, prior included. The weights at the `fixed` places never move.
    """

    likelihood: PseudoLikelihood
    weights: np.ndarray
    l2: float
    ranking: PseudoLikelihood | None = None
    fixed: Sequence[int] = ()
    objective: float = math.inf
    learned: tuple[Disjunction, ...] = ()
    """The last clauses of `likelihood`. Those before them stay whatever happens."""

    @property
    def clauses(self) -> list[WeightedClause]:
        pairs = zip(self.likelihood.clauses, self.weights, strict=True)
        return [clause if clause.is_hard else clause.weighted(weight) for clause, weight in pairs]

    @property
    def judged(self) -> PseudoLikelihood:
        """The likelihood that networks are compared by."""
        return self.ranking or self.likelihood

    def loss(self, predicate: Signature) -> float:
        """One predicate's part of the objective, without the prior."""
        return self.judged.loss(predicate, self.weights)

    def place(self, learned: Disjunction) -> int:
        """A learned clause's position among all the clauses."""
        return len(self.weights) - len(self.learned) + self.learned.index(learned)

    def typical_groundings(self, place: int) -> float:
        """The mean size of a clause's flip counts that are not 0, or 1 if it has none."""
        place %= len(self.weights)
        total = atoms = 0.0
        for patterns, places in self.likelihood.tables.values():
            for column in np.flatnonzero(places == place):
                sizes = np.abs(patterns.rows.flips[:, column])
                total += float(patterns.rows.sample_weights @ sizes)
                atoms += float(patterns.rows.sample_weights @ (sizes > 0))
        return round(total / atoms, 6) if atoms else 1.0

    def plus(self, name: Disjunction, clause: WeightedClause) -> FittedNetwork:
        """With one more learned clause, of weight 0."""
        return self._replace(
            likelihood=self.likelihood.plus([clause]),
            ranking=self.ranking and self.ranking.plus([clause]),
            weights=np.append(self.weights, 0.0),
            learned=(*self.learned, name),
        )

    def without(self, learned: Disjunction) -> FittedNetwork:
        """Without a learned clause. The other weights are not yet fitted again."""
        place = self.place(learned)
        return self._replace(
            likelihood=self.likelihood.without(place),
            ranking=self.ranking and self.ranking.without(place),
            weights=np.delete(self.weights, place),
            learned=tuple(other for other in self.learned if other != learned),
        )

    def fitted(self, goal: float = math.inf, tolerance: float = TOLERANCE) -> FittedNetwork:
        """With the best weights. The fit gives up once the objective cannot fall to `goal`."""
        weights, value, _ = newton(
            self.likelihood.objective(self.l2),
            self.weights,
            tolerance=tolerance,
            goal=math.inf if self.ranking else goal,
            fixed=self.fixed,
        )
        return self._scored(weights, value)

    def fitted_around(self, predicates: Sequence[Signature]) -> FittedNetwork:
        """As `fitted`, after a clause of these predicates has joined a fitted network.

        While no other clause ties predicates together, only their weights can move.
        """
        earlier = enumerate(self.likelihood.clauses[:-1])
        moving = (clause for place, clause in earlier if place not in self.fixed)
        if any(len({literal.signature for literal in c.literals}) > 1 for c in moving):
            return self.fitted()
        tables = [self.likelihood.tables[predicate] for predicate in predicates]
        free = np.unique(np.concatenate([places for _, places in tables]))
        part = FlipObjective([(found.rows, free.searchsorted(at)) for found, at in tables], self.l2)
        held = [index for index, place in enumerate(free) if place in self.fixed]
        weights = self.weights.copy()
        before = part.smooth(weights[free])[0]
        weights[free], after, _ = newton(part, weights[free], tolerance=TOLERANCE, fixed=held)
        return self._scored(weights, self.objective + after - before)

    def _scored(self, weights: np.ndarray, minimum: float) -> FittedNetwork:
        if self.ranking:
            minimum = sum(self.ranking.loss(p, weights) for p in self.ranking.tables)
        return self._replace(weights=weights, objective=minimum)
