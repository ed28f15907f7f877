"""Literals, aggregate tests and clauses."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from relearn.logic.terms import Expr, Substitution, Term, Var, substitute_term, term_variables

COMPARISONS = frozenset({"=", "\\=", "<", "=<", ">", ">="})
BUILTINS = COMPARISONS | {"is"}
AGGREGATES = ("count", "distinct", "sum", "mean", "min", "max", "share")

Signature: TypeAlias = tuple[str, int]


class Literal(NamedTuple):
    """An atom or its negation.

    Built in are the `COMPARISONS`, `is`, and `member(X, Expr("list", values))`. A variable that
    occurs only inside one negated literal is existential: `\\+ r(X,_)` means that no such r exists.
    """

    predicate: str
    args: tuple[Term, ...] = ()
    negated: bool = False

    @property
    def signature(self) -> Signature:
        return self.predicate, len(self.args)

    @property
    def is_builtin(self) -> bool:
        if self.predicate == "member":
            return len(self.args) == 2 and isinstance(self.args[1], Expr)
        return self.predicate in BUILTINS

    @property
    def variables(self) -> tuple[Var, ...]:
        found: dict[Var, None] = {}
        for argument in self.args:
            if type(argument) is Var:
                found[argument] = None
            elif type(argument) is Expr:
                found.update(dict.fromkeys(term_variables(argument)))
        return tuple(found)

    def negate(self) -> Literal:
        return Literal(self.predicate, self.args, not self.negated)

    def substitute(self, substitution: Substitution) -> Literal:
        args = tuple([substitute_term(argument, substitution) for argument in self.args])
        return Literal(self.predicate, args, self.negated)


class Aggregate(NamedTuple):
    """One number per example, from the groundings of `body`.

    `count` counts them; `distinct`, `sum`, `mean`, `min` and `max` work on `value`; `share` is the
    fraction of them that also satisfy `part`. Over no groundings `count`, `distinct` and `sum`
    are 0 and the rest are unknown. Only head variables are shared with the rest of the clause.
    """

    function: str
    body: tuple[Literal, ...]
    value: Term | None = None
    part: tuple[Literal, ...] = ()

    @property
    def variables(self) -> tuple[Var, ...]:
        return variables_of(self.body + self.part)

    def substitute(self, substitution: Substitution) -> Aggregate:
        return Aggregate(
            self.function,
            tuple(literal.substitute(substitution) for literal in self.body),
            None if self.value is None else substitute_term(self.value, substitution),
            tuple(literal.substitute(substitution) for literal in self.part),
        )


class AggregateTest(NamedTuple):
    """A body condition that holds once or not at all. An unknown aggregate fails it."""

    aggregate: Aggregate
    comparison: str
    bound: float

    @property
    def variables(self) -> tuple[Var, ...]:
        return self.aggregate.variables

    def substitute(self, substitution: Substitution) -> AggregateTest:
        return AggregateTest(self.aggregate.substitute(substitution), self.comparison, self.bound)


Condition: TypeAlias = Literal | AggregateTest
Body: TypeAlias = tuple[Condition, ...]


class Clause(NamedTuple):
    """`head :- body`."""

    head: Literal
    body: Body = ()

    @property
    def variables(self) -> tuple[Var, ...]:
        return variables_of((self.head, *self.body))

    @property
    def literals(self) -> tuple[Literal, ...]:
        """The body without its aggregate tests."""
        return tuple(condition for condition in self.body if isinstance(condition, Literal))

    def substitute(self, substitution: Substitution) -> Clause:
        body = tuple(condition.substitute(substitution) for condition in self.body)
        return Clause(self.head.substitute(substitution), body)


@dataclass(frozen=True)
class AnnotatedClause:
    """An LPAD clause: each grounding of the body picks at most one head.

    A certain clause has one head with probability 1. `fixed` keeps weight learning off it.
    `origin` is `file:line`, for messages. Where the body works the probabilities out, `computed`
    has the variable that holds each head's.
    """

    heads: tuple[Literal, ...]
    probabilities: tuple[float, ...]
    body: tuple[Literal, ...] = ()
    fixed: bool = False
    origin: str = field(default="", compare=False)
    computed: tuple[Var, ...] = ()

    @property
    def is_certain(self) -> bool:
        return self.fixed and self.probabilities == (1.0,)

    @property
    def variables(self) -> tuple[Var, ...]:
        return variables_of(self.heads + self.body)


def variables_of(conditions: Iterable[Condition]) -> tuple[Var, ...]:
    """The distinct variables, in order of first appearance."""
    return tuple(dict.fromkeys(v for condition in conditions for v in condition.variables))
