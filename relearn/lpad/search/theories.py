"""Whole theories: rules for several heads, scored by counts where they can be, else by EMBLEM."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from relearn.errors import RelearnError
from relearn.learning.refinement import Candidate
from relearn.logic.clauses import AnnotatedClause, Clause, Literal, Signature
from relearn.logic.terms import Var
from relearn.lpad.search.clause_search import ClauseSearch
from relearn.lpad.search.clause_selection import pruned
from relearn.lpad.search.likelihood import Fitted
from relearn.lpad.weights.noisy_or import LOG_ZERO, Fitting
from relearn.models.count_helpers import as_program
from relearn.models.link_functions import chances, intensities
from relearn.task.task import AnyTask

if TYPE_CHECKING:
    from relearn.lpad.weights.program_fitting import TheoryFitter

_UNINFORMED = 0.05
"""Where EMBLEM starts a head that the counts say nothing about."""


@dataclass(frozen=True, eq=False)
class Space:
    """The clauses of one head declaration. `other_heads` make them disjunctive."""

    search: ClauseSearch
    other_heads: tuple[Literal, ...] = ()

    @property
    def signature(self) -> Signature:
        return self.search.likelihood.task.target.head.signature


class TheoryRule(NamedTuple):
    space: Space
    candidate: Candidate

    @property
    def key(self) -> Hashable:
        return self.space, self.space.search.refiner.key(self.candidate)

    @property
    def cost(self) -> float:
        return self.space.search.test_cost * (self.candidate.size + len(self.space.other_heads) / 2)

    @property
    def clauses(self) -> list[Clause]:
        """One for each head."""
        head, body = self.candidate.clause
        return [Clause(atom, body) for atom in (head, *self.space.other_heads)]


@dataclass(frozen=True, eq=False)
class Theory:
    """`score` is the objective less the rules' costs."""

    rules: tuple[TheoryRule, ...]
    fits: dict[Signature, Fitted]
    """For each target, the noisy-or of the clauses for it."""
    score: float
    program: tuple[AnnotatedClause, ...] | None = None
    """The clauses as EMBLEM fitted them, if counts were not enough."""

    @cached_property
    def key(self) -> frozenset:
        return frozenset(rule.key for rule in self.rules)

    @property
    def objective(self) -> float:
        return self.score + sum(rule.cost for rule in self.rules)

    @cached_property
    def probabilities(self) -> dict[Clause, float]:
        return {
            clause: probability
            for fit in self.fits.values()
            for clause, probability in zip(fit.clauses, chances(fit.theta).tolist(), strict=True)
        }


@dataclass(eq=False)
class Theories:
    """`searches` has one for each target and background predicate. `given` always holds."""

    task: AnyTask
    searches: dict[Signature, ClauseSearch]
    spaces: list[Space]
    fitting: Fitting
    given: Sequence[AnnotatedClause] = ()
    """Fixed clauses, and those outside every language."""
    is_liftable: bool = True
    """Whether `given` is all in the searches' own likelihoods."""
    by_diagrams: bool = False
    """Whether EMBLEM scores every theory, as in the papers, even where counts would do."""
    prunes: bool = True
    _bases: dict[Signature, Fitted] = field(default_factory=dict)

    @cached_property
    def targets(self) -> list[Signature]:
        return [part.target.head.signature for part in self.task.parts]

    @cached_property
    def _fitter(self) -> TheoryFitter:
        # Grounding and diagrams are slow to import, and most searches never need them.
        from relearn.lpad.weights.program_fitting import TheoryFitter

        return TheoryFitter(self.task)

    def is_aimed(self, space: Space) -> bool:
        """Whether its clauses have a target among their heads."""
        heads = [space.signature, *(head.signature for head in space.other_heads)]
        return any(head in self.targets for head in heads)

    def fit_for(self, theory: Theory, space: Space) -> Fitted:
        """What a new clause of this space has to improve on."""
        return theory.fits.get(space.signature) or self._base(space.signature)

    def count(self, rules: Sequence[TheoryRule]) -> None:
        """Count in one batch what `scored` would ask for one theory at a time."""
        for target in self.targets:
            clauses = [c for rule in rules for c in rule.clauses if c.head.signature == target]
            self.searches[target].likelihood.covers(clauses)

    def scored(self, rules: Iterable[TheoryRule], near: Theory | None = None) -> Theory:
        """The rules at their best probabilities, found from those that they have in `near`."""
        rules, fits = tuple(rules), {}
        for target in self.targets:
            own = [c for rule in rules for c in rule.clauses if c.head.signature == target]
            clauses, before = tuple(dict.fromkeys(own)), near.fits[target] if near else None
            is_same = before is not None and before.clauses == clauses
            likelihood = self.searches[target].likelihood
            fits[target] = before if before and is_same else likelihood.fit(clauses, before)
        cost = sum(rule.cost for rule in rules)
        theory = Theory(rules, fits, sum(fit.objective for fit in fits.values()) - cost)
        if self._counts_suffice(theory) and not (self.by_diagrams and rules):
            return theory
        return self._by_emblem(theory, cost, near)

    def gains(self, theory: Theory, rules: Sequence[TheoryRule]) -> np.ndarray:
        """An estimate of what each rule would add to the score; -inf if it can add nothing.

        A head of a background predicate is judged on that predicate's own facts, but only in a
        rule that has no target among its heads.
        """
        wanted: dict[Signature, list[tuple[int, Clause]]] = {}
        for position, rule in enumerate(rules):
            aimed = [clause for clause in rule.clauses if clause.head.signature in self.targets]
            for clause in aimed or rule.clauses[:1]:
                wanted.setdefault(clause.head.signature, []).append((position, clause))
        gains, is_alive = np.zeros(len(rules)), np.zeros(len(rules), dtype=bool)
        for signature, pairs in wanted.items():
            likelihood = self.searches[signature].likelihood
            base = theory.fits.get(signature) or self._base(signature)
            covers = likelihood.covers([clause for _, clause in pairs])
            found = likelihood.gains(base, covers, smoothed=bool(base.clauses))
            positions = np.array([position for position, _ in pairs])
            np.add.at(gains, positions, np.maximum(found, 0))
            is_alive[positions[found > -math.inf]] = True
        return np.where(is_alive, gains - [rule.cost for rule in rules], -math.inf)

    def pruned(self, theory: Theory, most: int | None = None) -> Theory:
        """Without the rules that do not earn their cost, or that no target depends on."""
        if not self.prunes:
            return theory
        costs = {c: rule.cost / len(rule.clauses) for rule in theory.rules for c in rule.clauses}
        kept = {
            clause
            for fit in theory.fits.values()
            for clause in pruned(fit, costs.__getitem__, most).clauses
        }
        needed = self.reached(rule for rule in theory.rules if not kept.isdisjoint(rule.clauses))
        background = [rule for rule in theory.rules if rule.space.signature not in self.targets]
        for _ in background:
            needed |= self.reached(rule for rule in background if rule.space.signature in needed)
        rules = [
            rule
            for rule in theory.rules
            if not kept.isdisjoint(rule.clauses)
            or (rule in background and rule.space.signature in needed and _matters(rule, theory))
        ]
        return theory if len(rules) == len(theory.rules) else self.scored(rules, theory)

    def reached(self, rules: Iterable[TheoryRule]) -> set[Signature]:
        """The predicates, other than targets, in these rules' bodies."""
        bodies = (rule.candidate.clause.literals for rule in rules)
        return {literal.signature for body in bodies for literal in body} - set(self.targets)

    def program(self, theory: Theory) -> list[AnnotatedClause]:
        """The rules in order, then their helpers and the given clauses."""
        if theory.program is not None:
            return list(theory.program)
        clauses, helpers = as_program((rule.candidate.clause, 0.0) for rule in theory.rules)
        for position, rule in enumerate(theory.rules):
            weights = [self._first_probability(theory, clause) for clause in rule.clauses]
            excess = max(1.0, sum(weights) + 1e-6) if len(weights) > 1 else 1.0
            clauses[position] = replace(
                clauses[position],
                heads=tuple(clause.head for clause in rule.clauses),
                probabilities=tuple(weight / excess for weight in weights),
            )
        if any(helper.least > 1 for helper in helpers):
            raise RelearnError("This program needs EMBLEM, which cannot count. Unset count_tests.")
        return [*clauses, *(helper.clause for helper in helpers), *self.given]

    def _first_probability(self, theory: Theory, clause: Clause) -> float:
        if clause in theory.probabilities:
            return theory.probabilities[clause]
        if clause.head.signature not in self.searches:
            return _UNINFORMED
        return float(
            chances(self.searches[clause.head.signature].likelihood.fit([clause]).theta)[0]
        )

    def _base(self, signature: Signature) -> Fitted:
        """A background predicate's base rate, which its clauses must beat."""
        if signature not in self._bases:
            likelihood = self.searches[signature].likelihood
            self._bases[signature] = likelihood.fit([Clause(likelihood.task.target.head)])
        return self._bases[signature]

    def _counts_suffice(self, theory: Theory) -> bool:
        """Each example is scored alone, so a disjunction's heads matter only if they sum past 1."""
        derived = {clause.head.signature for rule in theory.rules for clause in rule.clauses}
        if not self.is_liftable or (
            len(derived) > 1 and not derived.isdisjoint(self.reached(theory.rules))
        ):
            return False
        return all(
            sum(theory.probabilities.get(clause, 0.0) for clause in rule.clauses) <= 1
            for rule in theory.rules
            if rule.space.other_heads
        )

    def _by_emblem(self, theory: Theory, cost: float, near: Theory | None) -> Theory:
        program = self.program(theory)
        if self.by_diagrams:
            # The papers start a new clause at one half, and owe nothing to a fit on counts.
            before = dict(zip(near.rules, near.program or (), strict=False)) if near else {}
            for position, rule in enumerate(theory.rules):
                heads = len(rule.clauses)
                fresh = replace(program[position], probabilities=(1 / (1 + heads),) * heads)
                program[position] = before.get(rule, fresh)
        fit = self._fitter.fit(program, self.fitting, diagrams=self.by_diagrams)
        learned = [p for clause in fit.clauses if not clause.fixed for p in clause.probabilities]
        objective = fit.log_likelihood - self.fitting.penalty.cost(intensities(learned))
        if not self.given:
            # Counts and EMBLEM put different floors under a positive that nothing covers.
            for lifted in theory.fits.values():
                source, missed = lifted.likelihood, lifted.intensity == 0
                objective += source.weights[missed] @ (np.log(source.offsets[missed]) - LOG_ZERO)
        return Theory(theory.rules, theory.fits, round(objective - cost, 6), fit.clauses)


def _matters(rule: TheoryRule, theory: Theory) -> bool:
    if theory.program is None:
        return True
    return max(theory.program[theory.rules.index(rule)].probabilities) > 1e-4


def other_heads(atoms: Sequence[Literal], first: int, head: Literal) -> tuple[Literal, ...] | None:
    """A `modeh/4`'s other atoms over the variables of `head`, if the `first` holds them all."""
    pairs = zip(atoms[first].args, head.args, strict=True)
    renaming = {old: new for old, new in pairs if isinstance(old, Var)}
    others = [*atoms[:first], *atoms[first + 1 :]]
    if any(variable not in renaming for atom in others for variable in atom.variables):
        return None
    return tuple(atom.substitute(renaming) for atom in others)
