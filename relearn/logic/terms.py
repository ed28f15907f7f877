"""Terms: variables, plain Python values as constants, and arithmetic over them."""

from __future__ import annotations

import datetime
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, TypeAlias


class Var:
    """A variable. There is one object per name, so comparing and hashing run at C speed.

    Attributes:
        name: Its name, which by custom starts with a capital.

    Examples:
        >>> Var("X") is Var("X")
        True
    """

    __slots__ = ("name",)
    _by_name: ClassVar[dict[str, Var]] = {}
    name: str

    def __new__(cls, name: str) -> Var:
        variable = cls._by_name.get(name)
        if variable is None:
            variable = super().__new__(cls)
            variable.name = name
            variable = cls._by_name.setdefault(name, variable)
        return variable

    def __reduce__(self) -> tuple[Any, ...]:
        return Var, (self.name,)

    def __repr__(self) -> str:
        return self.name


class Expr(NamedTuple):
    """A function of terms.

    `op` is one of `arithmetic.FUNCTIONS`, such as `+` or `log`,
    `moment`, `start`, `step`, `list` (for `member`), or one of these:

    - `days`, `years` (whole ones, as an age is told) and `hours`, from one time to a second.
    - `year`, `month`, `weekday` (1 for Monday) and `hour` of a time. A second argument names the
      time zone in which to read a timestamp that is stored in UTC.
    - `has_tag(Text, Separator, Tag)`, which is 1 or 0, and `tags(Text, Separator)`, their number.
    - `has_word(Text, Word)`, which is 1 or 0. Letter case and punctuation are ignored.
    - `position(X, A, B, ...)`: 1 if X is A, 2 if it is B, and so on; 0 for any other value.
    """

    op: str
    args: tuple[Term, ...] = ()


Value: TypeAlias = str | int | float | bool | datetime.date | datetime.datetime
Term: TypeAlias = Var | Expr | Value
Substitution: TypeAlias = Mapping[Var, Term]

MOMENT = Expr("moment")
"""The example's moment, in a task with a time column."""
START, STEP = Expr("start"), Expr("step")
"""In a forecast with a lead or steps: when the example's horizon begins, and which step that is."""


def is_constant(term: Term) -> bool:
    return not isinstance(term, Var | Expr)


def term_variables(term: Term) -> Iterator[Var]:
    if isinstance(term, Var):
        yield term
    elif isinstance(term, Expr):
        for argument in term.args:
            yield from term_variables(argument)


def substitute_term(term: Term, substitution: Substitution) -> Term:
    if isinstance(term, Var):
        return substitution.get(term, term)
    if isinstance(term, Expr):
        return Expr(term.op, tuple(substitute_term(arg, substitution) for arg in term.args))
    return term
