"""An atom's flip count as a signed sum of rules over the source's own predicates.

A flip count is a clause's true groundings with the atom true, less those with it false. As rules
it can be exported as SQL, and explained by rows.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pyarrow.compute as pc

from relearn.catalog.predicates import domain_name
from relearn.errors import RelearnError
from relearn.logic.clauses import (
    Aggregate,
    AggregateTest,
    Body,
    Clause,
    Condition,
    Literal,
    variables_of,
)
from relearn.logic.markov import WeightedClause, variable_types
from relearn.logic.terms import Expr, Term, Value, Var
from relearn.mln.counting.inclusion_exclusion import most_general_unifier
from relearn.mln.data.view import View
from relearn.task.task import AnyTask, Task

_MOST_RULES = 64
"""Each rule is a subquery of the exported SQL. A clause that needs more is scored by `predict`."""

Choices = list[tuple[int, Body]]
"""A condition as a signed sum of conjunctions. The empty sum is false."""


class FlipRule(NamedTuple):
    sign: int
    clause: Clause


class _NoRules(Exception):
    """The count has no such form."""


class FlipRules:
    def __init__(self, view: View, task: AnyTask) -> None:
        self.view, self.vocabulary = view, task.parts[0].vocabulary
        self.targets = {part.target.head.signature: part for part in task.parts}
        self._numbers = itertools.count(1)
        self._domains: dict[str, tuple[str, list[Value]]] = {}

    def of(self, clause: WeightedClause, task: Task) -> list[FlipRule] | None:
        """The rules for an atom of the task's target, or None where there are none so simple."""
        names = {v: Var(f"X{n + 1}") for n, v in enumerate(clause.variables)}
        literals = tuple(dict.fromkeys(literal.substitute(names) for literal in clause.literals))
        inner = {names[v] for v in clause.existential if v in names}
        own = [literal for literal in literals if literal.signature == task.target.head.signature]
        self._numbers = itertools.count(1)
        rules: list[FlipRule] = []
        try:
            for size in range(1, len(own) + 1):
                for same in itertools.combinations(own, size):
                    rules += itertools.islice(self._rules(literals, same, inner), _MOST_RULES + 1)
                    if len(rules) > _MOST_RULES:
                        return None
        except (_NoRules, RelearnError):
            return None
        return rules

    def _rules(
        self, literals: Sequence[Literal], same: Sequence[Literal], inner: set[Var]
    ) -> Iterator[FlipRule]:
        """The groundings in which just the literals `same` are the atom, and all others false."""
        if (
            inner & set(variables_of(same))
            and sum(x.signature == same[0].signature for x in literals) > 1
        ):
            raise _NoRules
        unifier = most_general_unifier(
            pair for literal in same[1:] for pair in zip(same[0].args, literal.args, strict=True)
        )
        if unifier is None or len({literal.negated for literal in same}) > 1:
            return
        head = same[0].substitute(unifier)._replace(negated=False)
        types = variable_types(literals, self.view.declared)
        others = [literal.substitute(unifier) for literal in literals if literal not in same]
        conditions = [self._false(literal, inner) for literal in others]
        for literal in others:
            if literal.signature == head.signature:
                if inner & set(literal.variables):
                    raise _NoRules
                conditions.append(_different(literal.args, head.args))
        if inner & set(head.variables):
            conditions.append(self._no_other_witness(same[0], inner))
        free = [v for v in variables_of(others) if v not in inner and v not in head.variables]
        for choice in itertools.product(*conditions):
            body = tuple(condition for _, conjunction in choice for condition in conjunction)
            bound = variables_of(c for c in body if isinstance(c, Literal) and _binds(c))
            domains = [self._domain(v, types[v]) for v in free if v not in bound]
            for ranges in itertools.product(*domains):
                sign = math.prod(own for own, _ in choice) * (-1 if same[0].negated else 1)
                rule = Clause(head, body)
                for term in ranges:
                    rule = Clause(head, rule.body + term[1]).substitute(term[0])
                yield FlipRule(sign, rule)

    def _fresh(self) -> Var:
        return Var(f"Y{next(self._numbers)}")

    def _holds(self, atom: Literal) -> Body | None:
        """The conjunction that makes an atom true, or None if it never is."""
        if atom.signature in self.targets:
            return self._label(atom, self.targets[atom.signature])
        relation = self.view.relations[atom.signature]
        if relation.source is None and relation.summary is None:
            return None
        types = self.view.declared[atom.signature].types
        args = tuple(
            self.view.constant(name, term) if isinstance(term, Value) else term
            for term, name in zip(atom.args, types, strict=True)
        )
        literals = self.view.source_literals(Literal(atom.predicate, args))
        hidden = {v: self._fresh() for v in variables_of(literals) if v not in atom.variables}
        if hidden and relation.source and relation.source.form == "relation":
            raise _NoRules  # Several rows may stand for one atom, and each would count.
        return tuple(literal.substitute(hidden) for literal in literals)

    def _label(self, atom: Literal, task: Task) -> tuple[Literal, ...]:
        source, values = task.target.source, task.target.positive_values
        if source is None or source.signature not in self.vocabulary:
            raise _NoRules
        if len(source.arguments) == len(atom.args):
            return (Literal(source.name, atom.args),)
        if not values:
            raise _NoRules
        if len(values) == 1:
            return (Literal(source.name, (*atom.args, values[0])),)
        label = self._fresh()
        is_positive = Literal("member", (label, Expr("list", values)))
        return Literal(source.name, (*atom.args, label)), is_positive

    def _false(self, literal: Literal, inner: set[Var]) -> Choices:
        """The literal is false, for every value of its existential variables."""
        quantified = inner & set(literal.variables)
        if quantified and (literal.negated or literal.is_builtin):
            raise _NoRules
        if literal.is_builtin:
            return [(1, (literal.negate(),))]
        holds = self._holds(
            literal.substitute({v: self._fresh() for v in sorted(quantified, key=str)})
        )
        if holds is None:
            return [] if literal.negated else [(1, ())]
        if literal.negated:
            return [(1, holds)]
        if len(holds) == 1 and isinstance(holds[0], Literal):
            return [(1, (holds[0].negate(),))]
        if quantified:
            raise _NoRules
        return [(1, ()), (-1, holds)]

    def _no_other_witness(self, literal: Literal, inner: set[Var]) -> Choices:
        """An atom decides an EXIST only if no other atom satisfies it."""
        if literal.negated:
            raise _NoRules
        other = literal.substitute({v: self._fresh() for v in literal.variables if v in inner})
        holds = self._holds(other) or ()
        tests: list[Condition] = []
        for _, differs in _different(other.args, literal.args):
            body = tuple(c for c in (*holds, *differs) if isinstance(c, Literal))
            tests.append(AggregateTest(Aggregate("count", body), "=<", 0))
        return [(1, tuple(tests))]

    def _domain(self, variable: Var, type_name: str) -> list[tuple[dict[Var, Term], Body]]:
        """The source's constants of a type, and one by one those that only the program names."""
        if type_name not in self._domains:
            listings = [
                predicate
                for predicate in self.vocabulary
                if predicate.name == domain_name(type_name)
                or (predicate.form == "row" and predicate.arguments[0].type == type_name)
            ]
            if len(listings) != 1:
                raise _NoRules
            named = [
                self.view.constant(type_name, v) for v in self.view.constants.get(type_name, ())
            ]
            if len(named) > _MOST_RULES // 4:
                listed = pc.value_counts(
                    self.view.rows_of(listings[0], (0,)).table["a0"]
                ).to_pylist()
                worlds = len(self.view.worlds or [None])
                everywhere = {row["values"] for row in listed if row["counts"] == worlds}
                named = [value for value in named if value not in everywhere]
            self._domains[type_name] = listings[0].name, named
        name, named = self._domains[type_name]
        extra: list[tuple[dict[Var, Term], Body]] = [
            ({variable: value}, (Literal(name, (value,), negated=True),)) for value in named
        ]
        return [({}, (Literal(name, (variable,)),)), *extra]


def _binds(literal: Literal) -> bool:
    return not (literal.negated or literal.is_builtin)


def _different(these: Sequence[Term], those: Sequence[Term]) -> Choices:
    """Two tuples differ: a conjunction for each position at which they may first do so."""
    pairs = [(a, b) for a, b in zip(these, those, strict=True) if a != b]
    if any(isinstance(a, Value) and isinstance(b, Value) for a, b in pairs):
        return [(1, ())]
    return [
        (1, (*(Literal("=", pair) for pair in pairs[:first]), Literal("\\=", pairs[first])))
        for first in range(len(pairs))
    ]
