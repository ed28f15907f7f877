"""Theory revisions: add or remove a literal, a head atom or a whole clause."""

from __future__ import annotations

import math
import random
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from relearn.lpad.search.theories import Space, Theories, Theory, TheoryRule


class Revision(NamedTuple):
    """A theory that has not been fitted yet. `estimate` is about what it would score."""

    rules: tuple[TheoryRule, ...]
    parent: Theory
    estimate: float = math.nan

    @property
    def key(self) -> frozenset:
        return frozenset(rule.key for rule in self.rules)


class Reviser:
    """`most_rules` bounds the rules for each head declaration."""

    def __init__(self, theories: Theories, most_rules: int) -> None:
        self._theories, self._most_rules = theories, most_rules

    def revisions(self, theory: Theory, *, generalize: bool) -> list[Revision]:
        """Every specialisation and new clause, and if asked every generalisation; best first."""
        new = [
            rule for space in self._open_spaces(theory) for rule in self._new_rules(theory, space)
        ]
        found = self._added(theory, theory, new)
        for position, rule in enumerate(theory.rules):
            others = theory.rules[:position] + theory.rules[position + 1 :]
            rest = self._theories.scored(others, theory)
            changed = self._specializations(rule, rest)
            if generalize:
                found.append(Revision(others, theory, rest.score))
                shorter = rule.space.search.refiner.generalizations(rule.candidate)
                changed += [TheoryRule(rule.space, candidate) for candidate in shorter]
                changed += self._with_other_heads(rule)
            found += self._added(theory, rest, changed)
        return sorted(found, key=lambda revision: -revision.estimate)

    def random_specialization(self, theory: Theory, rng: random.Random) -> Revision | None:
        """One more literal in one of the clauses, or a new clause of one literal."""
        roots = [
            TheoryRule(space, root)
            for space in self._open_spaces(theory)
            for root in space.search.refiner.roots()
        ]
        options = [*theory.rules, *roots]
        for position in rng.sample(range(len(options)), len(options)):
            space, candidate = options[position]
            fit = self._theories.fit_for(theory, space)
            child = space.search.refiner.random_refinement(candidate, fit, rng)
            if child is not None:
                others = theory.rules[:position] + theory.rules[position + 1 :]
                return Revision((*others, TheoryRule(space, child)), theory)
        return None

    def _added(self, parent: Theory, base: Theory, rules: Sequence[TheoryRule]) -> list[Revision]:
        present = {rule.key for rule in parent.rules}
        gains = self._theories.gains(base, rules).tolist()
        return [
            Revision((*base.rules, rule), parent, base.score + self._scaled_gain(rule, gain))
            for rule, gain in zip(rules, gains, strict=True)
            if gain > -math.inf and rule.key not in present
        ]

    def _scaled_gain(self, rule: TheoryRule, gain: float) -> float:
        """A background clause's gain is on its own predicate: it only puts such in order."""
        is_aimed = self._theories.is_aimed(rule.space)
        return gain if is_aimed else math.copysign(math.log1p(abs(gain)), gain)

    def _open_spaces(self, theory: Theory) -> list[Space]:
        """Where a new clause could matter: for a target, or for a predicate in some body."""
        wanted = self._theories.reached(theory.rules) | set(self._theories.targets)
        spaces = [rule.space for rule in theory.rules if rule.candidate.clause.body]
        return [
            space
            for space in self._theories.spaces
            if not wanted.isdisjoint([space.signature, *(h.signature for h in space.other_heads)])
            and spaces.count(space) < self._most_rules
        ]

    def _new_rules(self, theory: Theory, space: Space) -> Iterator[TheoryRule]:
        for root in space.search.refiner.roots():
            yield from self._specializations(TheoryRule(space, root), theory)

    def _specializations(self, rule: TheoryRule, theory: Theory) -> list[TheoryRule]:
        fit = self._theories.fit_for(theory, rule.space)
        (children,) = rule.space.search.refiner.refinements([rule.candidate], fit)
        return [TheoryRule(rule.space, child) for child in children]

    def _with_other_heads(self, rule: TheoryRule) -> Iterator[TheoryRule]:
        """The same body under the other declarations of its head: with atoms added or removed."""
        for space in self._theories.spaces:
            if space is not rule.space and space.signature == rule.space.signature:
                candidate = space.search.refiner.adopted(rule.candidate.clause)
                if candidate.state is not None:
                    yield TheoryRule(space, candidate)
