"""What arithmetic gives: the one meaning that Python and SQL both follow.

The functions are SWI-Prolog's. A result that does not exist, such as `8/0`, `log(-1)` or `abc+1`,
is None (SQL's NULL), and fails every comparison. `values.py` says what counts as a number.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from relearn.errors import RelearnError
from relearn.logic.terms import Expr, Term, Var
from relearn.logic.values import as_number, as_time, plain

Number = int | float

LARGEST = 1e300
"""A larger result raises `OverflowError`: it is about to leave the range of 64 bits."""


def _divide(left: Number, right: Number) -> Number:
    is_whole = isinstance(left, int) and isinstance(right, int) and left % right == 0
    return left // right if is_whole else left / right


def _divide_towards_zero(left: Number, right: Number) -> int:
    if isinstance(left, float) or isinstance(right, float):
        return math.trunc(left / right)
    quotient = abs(left) // abs(right)
    return quotient if (left < 0) == (right < 0) else -quotient


def _modulo(left: Number, right: Number) -> Number:
    """It has the divisor's sign."""
    if isinstance(left, float) or isinstance(right, float):
        return left - right * math.floor(left / right)
    return left % right


def _power(base: Number, exponent: Number) -> Number:
    approximate = math.pow(base, exponent)  # Overflows at once where whole numbers would stall.
    is_whole = isinstance(base, int) and isinstance(exponent, int) and exponent >= 0
    return base**exponent if is_whole else approximate


def _round(number: Number) -> int:
    """Halves go away from zero."""
    return number if isinstance(number, int) else math.trunc(number + math.copysign(0.5, number))


FUNCTIONS: Mapping[tuple[str, int], Callable[..., Number]] = {
    ("+", 2): operator.add,
    ("-", 2): operator.sub,
    ("*", 2): operator.mul,
    ("/", 2): _divide,
    ("//", 2): _divide_towards_zero,
    ("mod", 2): _modulo,
    ("**", 2): _power,
    ("min", 2): min,
    ("max", 2): max,
    ("+", 1): operator.pos,
    ("-", 1): operator.neg,
    ("abs", 1): abs,
    ("exp", 1): math.exp,
    ("log", 1): math.log,
    ("sqrt", 1): math.sqrt,
    ("sin", 1): math.sin,
    ("cos", 1): math.cos,
    ("tan", 1): math.tan,
    ("atan", 1): math.atan,
    ("floor", 1): math.floor,
    ("ceiling", 1): math.ceil,
    ("round", 1): _round,
}
"""The functions of numbers, by name and number of arguments."""

_TIME_FUNCTIONS: Mapping[tuple[str, int], Callable[..., Number]] = {
    ("days", 2): lambda start, end: (end.date() - start.date()).days,
    ("years", 2): lambda a, b: b.year - a.year - ((b.month, b.day) < (a.month, a.day)),
    ("hours", 2): lambda start, end: (end - start).total_seconds() / 3600,
    ("year", 1): lambda moment: moment.year,
    ("month", 1): lambda moment: moment.month,
    ("weekday", 1): lambda moment: moment.isoweekday(),
    ("hour", 1): lambda moment: moment.hour,
}

Evaluator = Callable[[Sequence[Any]], Any]


def evaluator(term: Term, slots: Mapping[Var, int]) -> Evaluator:
    """The term as a function of a row, in which `slots` says where each variable's value is.

    >>> eighth = evaluator(Expr("/", (8, Var("N"))), {Var("N"): 0})
    >>> eighth([4]), eighth(["16"]), eighth([0]), eighth(["abc"])
    (2, 0.5, None, None)
    """
    if isinstance(term, Var):
        return operator.itemgetter(slots[term])
    if not isinstance(term, Expr):
        constant = plain(term)
        return lambda row: constant
    name = term.op, len(term.args)
    function = FUNCTIONS.get(name) or _TIME_FUNCTIONS.get(name)
    if function is None:
        raise RelearnError(f"Cannot compute {term.op}/{len(term.args)}: no such function.")
    read = as_number if name in FUNCTIONS else as_time
    operands = [evaluator(argument, slots) for argument in term.args]

    def evaluate(row: Sequence[Any]) -> Number | None:
        values = [read(operand(row)) for operand in operands]
        if None in values:
            return None
        try:
            result = function(*values)
        except (ZeroDivisionError, ValueError):
            return None
        if abs(result) > LARGEST:
            raise OverflowError
        return result

    return evaluate
