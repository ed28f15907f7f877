"""What the engine can work out of some groundings, and the arithmetic that a kind does on that."""

from __future__ import annotations

import math
import typing
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeAlias, TypeVar

from relearn.logic.clauses import Aggregate, Literal, Window
from relearn.logic.terms import Term, Var

Operation: TypeAlias = typing.Literal[
    "count", "sum", "mean", "min", "max", "distinct", "first", "last", "median"
]
TOTALS = ("count", "sum", "mean")
"""Groundings can be taken out of these again, and can be given weights."""
ENDS = ("first", "last")
"""The value at an end of a window. Of several groundings with that time, the greatest."""

_T = TypeVar("_T")


class RowFold(NamedTuple):
    """One number per example, from the groundings of `body` that lie in `window`."""

    operation: Operation
    body: tuple[Literal, ...]
    value: Term | None = None
    window: Window | None = None
    part: tuple[Literal, ...] = ()
    """For a count: it takes those groundings in the window that satisfy this too."""
    clock: typing.Literal["day", "time", "age"] | None = None
    """In place of a value: each grounding's `day` for `distinct`, or for an end its `time` in the
    engine's ticks or its `age` in days."""
    against: Var | None = None
    """For a sum: each value is taken less the mean of the earlier groundings, of any example, that
    agree with it in this variable."""

    @property
    def name(self) -> str:
        return f"{self.operation}_{self.clock}" if self.clock else self.operation

    @property
    def empty(self) -> float:
        """Its value over no groundings."""
        return 0.0 if self.operation in ("count", "sum", "distinct") else math.nan

    @property
    def rows(self) -> Aggregate:
        """What it reads, in the form that can be printed and renamed."""
        party = (Literal("=", (self.against, self.against)),) if self.against else ()
        return Aggregate(self.name, self.body, self.value, self.part + party, self.window)

    def without_part(self) -> RowFold:
        return RowFold("count", self.body, window=self.window)


class Arithmetic(NamedTuple):
    """Arithmetic on formulas. It is unknown if any of them is.

    `operator` is `+`, `-`, `*`, `abs`, `/` (unknown where the divisor is 0), or `in`, which is 1
    where the first operand equals any of the others and else 0.
    """

    operator: str
    operands: tuple[Formula, ...]


Formula: TypeAlias = RowFold | Arithmetic | float


def step(operator: str, *operands: Formula) -> Arithmetic:
    return Arithmetic(operator, operands)


def folds_in(formula: Formula) -> Iterator[RowFold]:
    if isinstance(formula, RowFold):
        yield formula
    elif isinstance(formula, Arithmetic):
        for operand in formula.operands:
            yield from folds_in(operand)


def evaluated(
    formula: Formula,
    leaf: Callable[[RowFold | float], _T],
    operators: Mapping[str, Callable[..., _T]],
) -> _T:
    """A formula's value, as arrays or as SQL, given those of its folds and numbers."""
    if not isinstance(formula, Arithmetic):
        return leaf(formula)
    operands = [evaluated(operand, leaf, operators) for operand in formula.operands]
    return operators[formula.operator](*operands)
