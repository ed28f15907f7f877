"""What the downward refinement operators share: the language, candidates, and lookahead."""

from __future__ import annotations

import random
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any, NamedTuple

from relearn.learning.saturation import is_comparison, places
from relearn.logic.canonical import canonical_body, canonical_clause
from relearn.logic.clauses import Clause, Condition, Literal, Signature
from relearn.logic.components import components
from relearn.logic.modes import Mode, Placeholder
from relearn.logic.subsumption import Binding, match
from relearn.logic.terms import Var
from relearn.task.task import Task

_canonical = lru_cache(maxsize=1 << 15)(canonical_body)


@cache
def variable(number: int) -> Var:
    """A candidate's variables are numbered in order of appearance."""
    return Var(f"X{number}")


class VariableSlot(NamedTuple):
    """A variable's type, and how many literals away from the head it lies.

    The type is None where only a negated literal holds the variable, so nothing else may use it.
    """

    type: str | None
    depth: int = 0


class Candidate(NamedTuple):
    """A clause in a search. `size` counts its tests, and `state` belongs to its refiner."""

    clause: Clause
    size: float = 0.0
    slots: tuple[VariableSlot, ...] = ()
    state: Any = None

    def extended(
        self, literal: Literal, slots: tuple[VariableSlot, ...], state: Any = None
    ) -> Candidate:
        clause = Clause(self.clause.head, (*self.clause.body, literal))
        return Candidate(clause, self.size + 1, self.slots + slots, state)


class RefinementLimits(NamedTuple):
    variables: int = 4
    depth: int = 2
    literals: int = 100
    connected: bool = False
    """Whether each literal must share a variable with the head or an earlier literal."""


@dataclass(frozen=True)
class ModeLanguage:
    """The modes for one task's clauses. `followers` may enter a clause by lookahead alone."""

    task: Task
    heads: tuple[Mode, ...]
    bodies: tuple[Mode, ...]
    followers: tuple[Mode, ...] = ()

    @classmethod
    def of(cls, task: Task, *, negation: bool = False) -> ModeLanguage:
        """`negation` adds a negated mode for each one that tests stored facts."""
        bias, target = task.bias, task.target
        known = {predicate.signature for predicate in task.evidence} - {target.head.signature}
        # A class of a many-class target has its own head, under the declarations of the whole.
        names = {target.head.signature, *([target.source.signature] if target.source else [])}
        declared = [mode for mode in bias.heads if mode.signature in names]
        sole = bias.heads if len(bias.heads) == 1 else ()
        heads = [
            mode._replace(predicate=target.head.predicate)
            for mode in declared or sole
            if len(mode.args) == len(target.arguments)
        ]
        inputs = tuple(Placeholder("+", argument.type) for argument in target.arguments)
        usable = [mode for mode in bias.bodies if mode.signature in known or _is_test(mode)]
        allowed = set(bias.bodies_for(declared[0].signature if declared else target.head.signature))
        bodies = [mode for mode in usable if mode in allowed]
        if negation:
            bodies += [
                mode._replace(negated=True)
                for mode in bodies
                if mode.signature in known and (places(mode, "+") or not target.arguments)
            ]
        asked = {literal.signature for rule in bias.lookaheads for literal in rule.followers}
        return cls(
            task,
            tuple(dict.fromkeys(heads)) or (Mode(target.head.predicate, inputs),),
            tuple(dict.fromkeys(bodies)),
            tuple(mode for mode in usable if mode not in allowed and mode.signature in asked),
        )

    def restricted(self, head: Mode, predicates: Collection[Signature]) -> ModeLanguage:
        known = {predicate.signature for predicate in self.task.evidence} - {head.signature}
        usable = [m for m in self.task.bias.bodies if m.signature in known or _is_test(m)]
        bodies = tuple(mode for mode in usable if mode.signature in predicates)
        return replace(self, heads=(head,), bodies=bodies, followers=())


def _is_test(mode: Mode) -> bool:
    return is_comparison(mode) and bool(places(mode, "+")) and not places(mode, "-")


class Refiner(ABC):
    """Specialises clauses within a language."""

    @property
    @abstractmethod
    def breadth(self) -> int:
        """About how many tests compete for a place in a clause."""

    @abstractmethod
    def roots(self) -> list[Candidate]:
        """The clauses with empty bodies."""

    @abstractmethod
    def refinements(self, parents: Sequence[Candidate], theory: Any) -> list[list[Candidate]]:
        """Each parent's children. `theory` is what they are meant to improve."""

    @abstractmethod
    def key(self, candidate: Candidate) -> Hashable:
        """Equal for candidates that differ only in literal order and variable names."""

    def random_refinement(
        self, parent: Candidate, theory: Any, rng: random.Random
    ) -> Candidate | None:
        (children,) = self.refinements([parent], theory)
        return rng.choice(children) if children else None

    @abstractmethod
    def adopted(self, clause: Clause) -> Candidate:
        """A given clause as a candidate. It has no refinements if it lies outside the language."""

    @abstractmethod
    def generalizations(self, candidate: Candidate) -> list[Candidate]:
        """The clause without one of its tests."""

    def variants(self, candidate: Candidate) -> list[Candidate]:
        """The clause with one threshold moved, more finely than refinement places them."""
        return []


class LiteralRefiner(Refiner):
    """Adds one literal at a time, and with it those that a lookahead declaration names."""

    def __init__(self, language: ModeLanguage, limits: RefinementLimits) -> None:
        self.language, self.limits = language, limits
        self._allowed = {mode.signature for mode in language.bodies}
        self._lookaheads = language.task.bias.lookaheads

    @abstractmethod
    def _children(self, parent: Candidate, only: Signature | None = None) -> Iterator[Candidate]:
        """The parent with one more literal, of the predicate `only` if that is given."""

    @property
    def breadth(self) -> int:
        return sum(1 for root in self.roots() for _ in self._with_lookahead(root))

    def refinements(self, parents: Sequence[Candidate], theory: Any) -> list[list[Candidate]]:
        return [list(self._with_lookahead(parent)) for parent in parents]

    def key(self, candidate: Candidate) -> Hashable:
        head, body = candidate.clause
        shared = head.variables
        parts = Counter([_canonical(part, shared) for part in components(body, shared)])
        return head, frozenset(parts.items())

    def adopted(self, clause: Clause) -> Candidate:
        for root in self.roots():
            binding = match(clause.head, root.clause.head)
            if binding is not None:
                for found in self._following(root, clause.body, binding):
                    if canonical_clause(found.clause) == canonical_clause(clause):
                        return found
        return Candidate(clause, len(clause.body))

    def generalizations(self, candidate: Candidate) -> list[Candidate]:
        head, body = candidate.clause
        shorter = (self.adopted(Clause(head, body[:i] + body[i + 1 :])) for i in range(len(body)))
        return [found for found in shorter if found.state is not None]

    def _has_room(self, parent: Candidate) -> bool:
        return parent.state is not None and len(parent.clause.body) < self.limits.literals

    def _with_lookahead(self, parent: Candidate) -> Iterator[Candidate]:
        for child in self._children(parent):
            added = child.clause.literals[-1]
            if added.signature in self._allowed and self._may_follow(parent, added):
                yield child
                yield from self._looking_ahead(child, added)

    def _may_follow(self, parent: Candidate, added: Literal) -> bool:
        # A head without variables is a world, whose name is an unwritten argument of every fact.
        if not self.limits.connected or not parent.clause.head.variables:
            return True
        return not set(added.variables).isdisjoint(parent.clause.variables)

    def _looking_ahead(self, child: Candidate, added: Literal) -> Iterator[Candidate]:
        for trigger, followers in self._lookaheads:
            binding = match(trigger, added)
            if binding is not None:
                yield from self._following(child, followers, binding)

    def _following(
        self, start: Candidate, patterns: Sequence[Condition], binding: Binding
    ) -> Iterator[Candidate]:
        """The refinements of `start` that add literals matching these patterns, in order."""
        if not patterns:
            yield start
        elif isinstance(pattern := patterns[0], Literal):
            for child in self._children(start, pattern.signature):
                extended = match(pattern, child.clause.literals[-1], binding)
                if extended is not None:
                    yield from self._following(child, patterns[1:], extended)
