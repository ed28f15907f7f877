"""Literals, aggregate tests and clauses."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from relearn.logic.terms import (
    Expr,
    Substitution,
    Term,
    Value,
    Var,
    substitute_term,
    term_variables,
)

COMPARISONS = frozenset({"=", "\\=", "<", "=<", ">", ">="})
STANDARD_ORDER = frozenset({"@<", "@=<", "@>", "@>="})
"""Prolog's order of all values, in which names are alphabetical and come after numbers."""
BUILTINS = COMPARISONS | STANDARD_ORDER | {"is"}
AGGREGATE_TESTS = COMPARISONS | {"known", "unknown"}

Signature: TypeAlias = tuple[str, int]


class Literal(NamedTuple):
    """An atom or its negation.

    Built in are the `BUILTINS` and `member(X, Expr("list", values))`. A variable that occurs only
    inside one negated literal is existential: `\\+ r(X,_)` means that no such r exists.

    Attributes:
        predicate: The name of a relation, or of a comparison such as `>`.
        args: Its variables and constants.
        negated: Whether it says that the atom does not hold.

    Examples:
        >>> Literal("member_plan", (Var("M"), "student")).signature
        ('member_plan', 2)
    """

    predicate: str
    args: tuple[Term, ...] = ()
    negated: bool = False

    @property
    def signature(self) -> Signature:
        """The predicate's name and its number of arguments."""
        return self.predicate, len(self.args)

    @property
    def is_builtin(self) -> bool:
        """Whether it is worked out, as a comparison is, and not looked up in the data."""
        if self.predicate == "member":
            return len(self.args) == 2 and isinstance(self.args[1], Expr)
        return self.predicate in BUILTINS

    @property
    def variables(self) -> tuple[Var, ...]:
        """Its distinct variables, in order of first appearance."""
        found: dict[Var, None] = {}
        for argument in self.args:
            if type(argument) is Var:
                found[argument] = None
            elif type(argument) is Expr:
                found.update(dict.fromkeys(term_variables(argument)))
        return tuple(found)

    def negate(self) -> Literal:
        """Give its opposite.

        Returns:
            The same atom, with `negated` the other way.
        """
        return Literal(self.predicate, self.args, not self.negated)

    def substitute(self, substitution: Substitution) -> Literal:
        """Put terms in the place of variables.

        Args:
            substitution: The term for each variable. Any other variable stays.

        Returns:
            The new literal.
        """
        args = tuple([substitute_term(argument, substitution) for argument in self.args])
        return Literal(self.predicate, args, self.negated)


class Window(NamedTuple):
    """Which groundings an aggregate reads, by when they happened before the example's moment.

    Lengths are in days, so 0.125 is three hours. Where time is a number, they are in its units.
    A grounding happens at `time`, or when the last of its dated rows arrives if that is later.
    The example's own row and the rows that its keys lead to play no part in that. A date without
    a time of day stands for the end of that day.
    """

    time: Var
    """The variable of the aggregate's body that holds a date, a timestamp or a number."""
    span: float | None = None
    """Only groundings at most this long before the moment. Without it, the whole past."""
    last: int | None = None
    """Only the latest so many, and any that tie with the oldest of those, so that the order of
    rows changes nothing."""
    gap: float = 0
    """Only groundings more than this long before the moment."""
    half_life: float | None = None
    """In a `count`, `sum`, `mean` or `share`, a grounding this old weighs half. Needs a `span`."""
    until: Literal | None = None
    """A column literal such as `lease_end(L, End)`, on a row of the body: only groundings whose
    end is missing or is not before the moment."""
    first: int | None = None
    """Only the earliest so many, and any that tie with the latest of those."""
    per: float | None = None
    """A count or a sum is told per so many days, as a rate. Needs a `span`."""

    def substitute(self, substitution: Substitution) -> Window:
        time = substitution.get(self.time, self.time)
        assert isinstance(time, Var)
        return self._replace(time=time, until=self.until and self.until.substitute(substitution))


class Versus(NamedTuple):
    """A second aggregate `b` to set an aggregate `a` against, such as its long-run level.

    `contrast` is one of `logic.kinds.contrasts.CONTRASTS`. With `then`, the result is set against a
    third, as one player's wins against losses are against the other player's.
    """

    contrast: str
    other: Aggregate
    then: Versus | None = None

    def changed(self, change: Callable[[Aggregate], Aggregate]) -> Versus:
        return Versus(self.contrast, change(self.other), self.then and self.then.changed(change))


class Aggregate(NamedTuple):
    """One number per example, from the groundings of `body` that lie in `window`.

    `function` names its kind, one of `logic.kinds.KINDS`. Most kinds read a `value` of each
    grounding, and a share asks which of them also satisfy `part`. Only head variables are shared
    with the rest of the clause.

    Where a kind yields a category, the number is its position in `categories`, from 1, and 0 for
    any other. With a `part`, which then asks `member` of the value, it is 1 or 0.
    """

    function: str
    body: tuple[Literal, ...]
    value: Term | None = None
    part: tuple[Literal, ...] = ()
    window: Window | None = None
    versus: Versus | None = None
    categories: tuple[Value, ...] = ()

    @property
    def literals(self) -> tuple[Literal, ...]:
        """Every literal that it reads."""
        until = (self.window.until,) if self.window and self.window.until else ()
        others = (literal for versus in self.contrasts for literal in versus.other.literals)
        return (*self.body, *self.part, *until, *others)

    @property
    def contrasts(self) -> Iterator[Versus]:
        """In the order in which they apply."""
        versus = self.versus
        while versus:
            yield versus
            versus = versus.then

    def against(self, contrast: str, other: Aggregate) -> Aggregate:
        """This, with any contrasts that it has, set against another."""
        versus = Versus(contrast, other)
        for earlier in reversed(list(self.contrasts)):
            versus = earlier._replace(then=versus)
        return self._replace(versus=versus)

    @property
    def variables(self) -> tuple[Var, ...]:
        return variables_of(self.literals)

    def substitute(self, substitution: Substitution) -> Aggregate:
        return Aggregate(
            self.function,
            tuple([literal.substitute(substitution) for literal in self.body]),
            None if self.value is None else substitute_term(self.value, substitution),
            tuple([literal.substitute(substitution) for literal in self.part]),
            self.window and self.window.substitute(substitution),
            self.versus and self.versus.changed(lambda other: other.substitute(substitution)),
            self.categories,
        )


class AggregateTest(NamedTuple):
    """A body condition that holds once or not at all.

    An unknown aggregate fails each of the `COMPARISONS`. The tests `known` and `unknown` ask
    only whether it has a value, and ignore `bound`.
    """

    aggregate: Aggregate
    comparison: str
    bound: float = 0.0

    @property
    def variables(self) -> tuple[Var, ...]:
        return self.aggregate.variables

    def substitute(self, substitution: Substitution) -> AggregateTest:
        return AggregateTest(self.aggregate.substitute(substitution), self.comparison, self.bound)


Condition: TypeAlias = Literal | AggregateTest
Body: TypeAlias = tuple[Condition, ...]


class Clause(NamedTuple):
    """A rule, `head :- body`.

    Attributes:
        head: What it concludes.
        body: The conditions that must all hold. With none, it always fires.

    Examples:
        >>> M = Var("M")
        >>> Clause(Literal("leaves", (M,)), (Literal("member_plan", (M, "student")),)).variables
        (M,)
    """

    head: Literal
    body: Body = ()

    @property
    def variables(self) -> tuple[Var, ...]:
        """Its distinct variables, in order of first appearance."""
        return variables_of((self.head, *self.body))

    @property
    def literals(self) -> tuple[Literal, ...]:
        """The body without its aggregate tests."""
        return tuple(condition for condition in self.body if isinstance(condition, Literal))

    def substitute(self, substitution: Substitution) -> Clause:
        """Put terms in the place of variables, in the head and the body.

        Args:
            substitution: The term for each variable. Any other variable stays.

        Returns:
            The new clause.
        """
        body = tuple(condition.substitute(substitution) for condition in self.body)
        return Clause(self.head.substitute(substitution), body)


@dataclass(frozen=True)
class AnnotatedClause:
    """An LPAD clause: each grounding of the body picks at most one head.

    A certain clause has one head with probability 1. `fixed` keeps weight learning off it.
    `origin` is `file:line`, for messages. Where the body works the probabilities out, `computed`
    has the variable that holds each head's. With `single_choice` all the groundings share one
    choice, as under cplint's `single_var`. `is_map_query` is cplint's mark `map_query`.
    """

    heads: tuple[Literal, ...]
    probabilities: tuple[float, ...]
    body: tuple[Literal, ...] = ()
    fixed: bool = False
    origin: str = field(default="", compare=False)
    computed: tuple[Var, ...] = ()
    single_choice: bool = False
    is_map_query: bool = field(default=False, compare=False)

    @property
    def is_certain(self) -> bool:
        return self.fixed and self.probabilities == (1.0,)

    @property
    def variables(self) -> tuple[Var, ...]:
        return variables_of(self.heads + self.body)


def variables_of(conditions: Iterable[Condition]) -> tuple[Var, ...]:
    """The distinct variables, in order of first appearance."""
    return tuple(dict.fromkeys(v for condition in conditions for v in condition.variables))
