"""Conditions for a database that has keys but no written modes.

A join says little until something is tested at its end, so a condition is a whole path from the
head with its tests. A noisy-or over hundreds of rows mostly measures how many there are, so a
condition may count once for each of its groundings, or once if there are at least, or fewer than,
so many.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator
from typing import NamedTuple

import numpy as np

from relearn.catalog.predicates import Vocabulary
from relearn.learning.constants import Constants
from relearn.learning.mode_refinement import ModeStep, steps
from relearn.learning.refinement import ModeLanguage, VariableSlot, variable
from relearn.learning.saturation import is_comparison, places
from relearn.logic.clauses import AggregateTest, Body, Clause, Condition, Literal, variables_of
from relearn.logic.modes import Mode
from relearn.logic.terms import MOMENT, Expr, Term, Value, Var
from relearn.models.count_helpers import count_test

COARSE_THRESHOLDS = 10
"""How many thresholds of a number are tried at first. Each is one more candidate to score."""
FINE_THRESHOLDS = 60
"""How many are tried when a chosen condition is tuned. Few conditions get so far."""
JOIN_SIZE = 0.25
"""A join adds this much to a rule's size, where a test adds 1."""


class Quantifier(NamedTuple):
    """How a path's groundings count: `each`, or once if `at least` or `below` the bound."""

    relation: str
    bound: int = 1

    @property
    def size(self) -> float:
        """What it adds to a rule's size: the plainest reading wins a tie."""
        if self.bound > 1:
            return 0.5 if self.relation == "at least" else 0.75
        return {"each": 0.0, "at least": 0.01, "below": 0.4}[self.relation]

    def applied(self, counts: np.ndarray) -> np.ndarray:
        if self == EACH:
            return counts
        return np.where((counts >= self.bound) == (self.relation == "at least"), 1.0, 0.0)


EACH, SOME, NONE = Quantifier("each"), Quantifier("at least"), Quantifier("below")


class ConditionPath(NamedTuple):
    """Connected literals over the head's variables and their own."""

    literals: tuple[Literal, ...]
    slots: tuple[VariableSlot, ...]
    size: float = 0.0
    family: Hashable = ()
    """Shared by paths that differ only in their last constant."""

    def then(
        self, literals: tuple[Literal, ...], slots: tuple[VariableSlot, ...], kind: Hashable
    ) -> ConditionPath:
        family = self.literals, kind
        return ConditionPath(self.literals + literals, self.slots + slots, self.size + 1, family)

    def closures(self) -> Iterator[ConditionPath]:
        """The path with its newest variable replaced by each earlier one of that type."""
        newest = len(self.slots) - 1
        for number, slot in enumerate(self.slots[:-1]):
            if slot.type == self.slots[newest].type:
                closing = {variable(newest): variable(number)}
                yield self._replace(literals=tuple(x.substitute(closing) for x in self.literals))


def quantified(
    literals: tuple[Literal, ...], quantifier: Quantifier, head: Collection[Var], tag: int
) -> Body:
    """A path as body conditions. Paths with different tags share only the head's variables."""
    own = [v for v in variables_of(literals) if v not in head]
    renaming = {old: Var(f"Y{tag}_{i}") for i, old in enumerate(own)}
    body = tuple(literal.substitute(renaming) for literal in literals)
    if quantifier == EACH:
        return body
    if quantifier == NONE and len(body) == 1:
        opposite = (body[0].negate(),)
        return (count_test(opposite),) if body[0].negated else opposite
    return (count_test(body, quantifier.bound, negated=quantifier.relation == "below"),)


class Paths:
    """The joins and tests that can follow a path."""

    def __init__(self, language: ModeLanguage, constants: Constants) -> None:
        self._task, self._constants = language.task, constants
        self._modes = [mode for mode in language.bodies if not is_comparison(mode)]
        self._orders = [
            mode for mode in language.bodies if is_comparison(mode) and len(places(mode, "+")) == 2
        ]
        self._joinable = {name for mode in self._modes for _, name in places(mode, "+")}
        self._measures = {
            name: kind
            for mode in self._modes
            for position, name in places(mode, "-")
            for kind in [self._task.vocabulary[mode.signature].arguments[position].kind]
            if kind in ("number", "date")
        }
        self._cuts: dict[tuple[str, int], list[Value]] = {}

    def joins(self, path: ConditionPath, focus: Collection[int]) -> Iterator[ConditionPath]:
        """The path with one more join from a variable in `focus`, but never straight back."""
        last = path.literals[-1].signature if path.literals else None
        for mode, step in self._steps(path, focus):
            if self._is_join(step) and mode.signature != last:
                # A join that names a constant is a test too.
                size = JOIN_SIZE + 1 if places(mode, "#", "-#") else JOIN_SIZE
                longer = path.then((step.literal,), step.slots, (mode, step.inputs))
                yield longer._replace(size=path.size + size)

    def tests(self, path: ConditionPath, focus: Collection[int]) -> Iterator[ConditionPath]:
        """The path with one more test of a variable in `focus`."""
        for mode, step in self._steps(path, focus):
            measures = [i for i, slot in enumerate(step.slots) if slot.type in self._measures]
            is_bare_value = len(step.literal.args) == 2 and bool(measures)
            if not is_bare_value and not self._is_join(step):
                yield path.then((step.literal,), step.slots, (mode, step.inputs))
            for offset in measures:
                number = len(path.slots) + offset
                for test in self.comparisons(number, step.slots[offset], COARSE_THRESHOLDS):
                    yield path.then((step.literal, test), step.slots, (mode, step.inputs, offset))
        yield from self._orderings(path, focus)
        yield from self._agreements(path, focus)

    def comparisons(self, number: int, slot: VariableSlot, most: int) -> Iterator[Literal]:
        """Thresholds on a number, on a date, or where there is a moment on the days since."""
        name = str(slot.type)
        is_age = self._measures[name] == "date" and self._task.target.moment is not None
        if (name, most) not in self._cuts:
            find = self._constants.ages if is_age else self._constants.thresholds
            self._cuts[name, most] = find(name, most)
        subject: Term = Expr("days", (variable(number), MOMENT)) if is_age else variable(number)
        for cut in self._cuts[name, most]:
            yield Literal(">=", (subject, cut))
            yield Literal("<", (subject, cut))

    def retuned(self, path: ConditionPath) -> Iterator[ConditionPath]:
        """The path with one of its thresholds replaced by each of many."""
        for position, literal in enumerate(path.literals):
            if literal.predicate in (">=", "<") and len(literal.variables) == 1:
                number = [variable(i) for i in range(len(path.slots))].index(literal.variables[0])
                before, after = path.literals[:position], path.literals[position + 1 :]
                for test in self.comparisons(number, path.slots[number], FINE_THRESHOLDS):
                    if test.predicate == literal.predicate and test != literal:
                        yield path._replace(literals=(*before, test, *after))

    def _is_join(self, step: ModeStep) -> bool:
        types = {slot.type for slot in step.slots}
        return bool(types & (self._joinable - self._measures.keys()))

    def _steps(
        self, path: ConditionPath, focus: Collection[int]
    ) -> Iterator[tuple[Mode, ModeStep]]:
        types = {path.slots[number].type for number in focus}
        seen = set(path.literals)
        for mode in self._modes:
            needs = {name for _, name in places(mode, "+")}
            if needs & types or not (needs or path.literals):
                for step in steps(mode, path.slots, self._constants):
                    is_near = not needs or any(number in focus for number in step.inputs)
                    if is_near and step.literal not in seen:
                        seen.add(step.literal)
                        yield mode, step

    def _values(self, type_name: str, slots: tuple[VariableSlot, ...]) -> Iterator[ModeStep]:
        """The steps that fetch one value of this type."""
        for mode in self._modes:
            if [name for _, name in places(mode, "-")] == [type_name] and not mode.negated:
                yield from (s for s in steps(mode, slots, self._constants) if s.slots)

    def _orderings(self, path: ConditionPath, focus: Collection[int]) -> Iterator[ConditionPath]:
        """Two values that a mode compares, such as one date before another."""
        for mode in self._orders:
            (_, left), (_, right) = places(mode, "+")
            for first in self._values(left, path.slots):
                for second in self._values(right, path.slots + first.slots):
                    is_same = left == right and first.inputs == second.inputs
                    if not is_same and any(n in focus for n in first.inputs + second.inputs):
                        pair = variable(len(path.slots)), variable(len(path.slots) + 1)
                        literals = first.literal, second.literal, Literal(mode.predicate, pair)
                        yield path.then(literals, first.slots + second.slots, literals)

    def _agreements(self, path: ConditionPath, focus: Collection[int]) -> Iterator[ConditionPath]:
        """Two rows of one table that have the same category, whichever it is."""
        shared = variable(len(path.slots))
        for mode in self._modes:
            inputs, fixed = places(mode, "+"), places(mode, "#")
            if mode.negated or [place for place, _ in inputs + fixed] != [0, 1] or mode.args[2:]:
                continue
            rows = [i for i, slot in enumerate(path.slots) if slot.type == inputs[0][1]]
            for later in (number for number in rows if number in focus):
                for earlier in (n for n in rows if n < later and path.slots[n].depth == 0):
                    literals = tuple(
                        Literal(mode.predicate, (variable(n), shared)) for n in (earlier, later)
                    )
                    yield path.then(literals, (VariableSlot(None),), literals)


def merged(clause: Clause, vocabulary: Vocabulary) -> Clause:
    """The clause with one variable for each column of each row. No count changes.

    Conditions are built apart, so two of them may each walk to the same row.
    """
    body = tuple(
        _merged_test(clause.head, c, vocabulary) if isinstance(c, AggregateTest) else c
        for c in clause.body
    )
    clause = Clause(clause.head, body)
    while True:
        values: dict[tuple[str, Term], Term] = {}
        for literal in clause.literals:
            if literal.is_builtin or literal.negated:
                continue
            if vocabulary[literal.signature].form == "column":
                row, value = literal.args
                first = values.setdefault((literal.predicate, row), value)
                is_new = value != first and value not in clause.head.variables
                if is_new and isinstance(first, Var) and isinstance(value, Var):
                    clause = clause.substitute({value: first})
                    break
        else:
            return Clause(clause.head, tuple(dict.fromkeys(clause.body)))


def _merged_test(head: Literal, test: AggregateTest, vocabulary: Vocabulary) -> Condition:
    body = merged(Clause(head, test.aggregate.body), vocabulary).literals
    first = body[0]
    is_column = not first.is_builtin and vocabulary[first.signature].form == "column"
    if is_column and test == count_test((first,)) and first.args[0] in head.variables:
        return first  # A row has one value in a column, or none.
    return test._replace(aggregate=test.aggregate._replace(body=body))
