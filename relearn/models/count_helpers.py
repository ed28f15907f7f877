"""Tests on a count of groundings, to and from the helper clauses that say so in an LPAD."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from typing import NamedTuple

from relearn.catalog.predicates import Vocabulary
from relearn.errors import RelearnError
from relearn.logic.clauses import (
    Aggregate,
    AggregateTest,
    AnnotatedClause,
    Clause,
    Condition,
    Literal,
    Signature,
    variables_of,
)
from relearn.logic.printing import condition_text
from relearn.logic.terms import Var


def count_test(
    body: tuple[Literal, ...], least: int = 1, *, negated: bool = False
) -> AggregateTest:
    """Holds once if the body has at least so many groundings or, negated, if it has fewer."""
    count = Aggregate("count", body)
    return AggregateTest(count, "=<", least - 1) if negated else AggregateTest(count, ">=", least)


def counted_once(clause: Clause) -> Clause:
    """The clause with one grounding for each example that it covers, however many it had."""
    inner = tuple(literal for literal in clause.literals if not literal.negated)
    if set(variables_of(inner)) <= set(clause.head.variables):
        return clause
    tests = [condition for condition in clause.body if isinstance(condition, AggregateTest)]
    return Clause(clause.head, (count_test(clause.literals), *tests))


class Helper(NamedTuple):
    """An atom that holds where `body` has at least so many groundings."""

    atom: Literal
    body: tuple[Literal, ...]
    least: int

    @property
    def clause(self) -> AnnotatedClause:
        """The clause that defines the helper. It is the whole definition only if `least` is 1."""
        return AnnotatedClause((self.atom,), (1.0,), self.body, fixed=True)


def as_program(rules: Iterable[tuple[Clause, float]]) -> tuple[list[AnnotatedClause], list[Helper]]:
    """The rules, with a helper's atom for each test on a count."""
    annotated: list[AnnotatedClause] = []
    helpers: list[Helper] = []
    for clause, probability in rules:
        body = []
        for condition in clause.body:
            if isinstance(condition, AggregateTest):
                inner, negated = condition.aggregate.body, condition.comparison == "=<"
                least = int(condition.bound) + negated
                if condition != count_test(inner, least, negated=negated):
                    raise RelearnError(f"An LPAD cannot say {condition_text(condition)}.")
                shared = tuple(v for v in clause.head.variables if v in condition.variables)
                atom = Literal(f"{clause.head.predicate}_condition_{len(helpers) + 1}", shared)
                helpers.append(Helper(atom, inner, least))
                condition = atom.negate() if negated else atom
            body.append(condition)
        annotated.append(AnnotatedClause((clause.head,), (probability,), tuple(body)))
    return annotated, helpers


def without_helpers(
    program: Sequence[AnnotatedClause], targets: Container[Signature], stored: Vocabulary
) -> list[tuple[Clause, AnnotatedClause]] | None:
    """The inverse of `as_program`: each target clause over stored predicates, and its original.

    None if the program has anything else: disjunction, recursion, or other derived predicates.
    """
    definitions: dict[Signature, list[AnnotatedClause]] = defaultdict(list)
    for clause in program:
        if len(clause.heads) > 1:
            return None
        definitions[clause.heads[0].signature].append(clause)

    def is_stored(literal: Literal, head: Literal) -> bool:
        if literal.signature in targets:
            return literal.signature != head.signature
        return literal.is_builtin or literal.signature not in definitions

    def inlined(literal: Literal, head: Literal) -> Condition | None:
        if is_stored(literal, head):
            return literal
        helper, *others = definitions[literal.signature]
        atom = helper.heads[0]
        if (
            others
            or not helper.is_certain
            or literal.signature in stored
            or atom.variables != atom.args
            or not set(literal.variables) <= set(head.variables)
            or not all(is_stored(inner, head) for inner in helper.body)
        ):
            return None
        renaming = {old: Var(f"_Own{next(numbers)}") for old in helper.variables}
        substitution = {**renaming, **dict(zip(atom.variables, literal.args, strict=True))}
        body = tuple(inner.substitute(substitution) for inner in helper.body)
        return count_test(body, negated=literal.negated)

    numbers = itertools.count()
    rules = []
    for clause in program:
        head = clause.heads[0]
        if head.signature not in targets:
            if not clause.is_certain:
                return None
            continue
        body = [inlined(literal, head) for literal in clause.body]
        if any(condition is None for condition in body):
            return None
        rule = Clause(head, tuple(c for c in body if c is not None))
        rules.append((counted_once(rule) if clause.single_choice else rule, clause))
    return rules
