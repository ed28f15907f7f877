"""Prolog's arithmetic and comparisons, over the values that a grounding has bound."""

from __future__ import annotations

import datetime
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from relearn.logic.terms import Expr, Term, Var

Row: TypeAlias = tuple[Any, ...]

_LARGEST = 1e300


def plain(value: Any) -> Any:
    """A value as program text would spell it: truth values and dates are names."""
    if type(value) is str or type(value) is int:
        return value
    if type(value) is tuple:  # A composite key.
        return tuple(map(plain, value))
    if isinstance(value, bool):
        return "true" if value else "false"
    return str(value) if isinstance(value, datetime.date) else value


def _divide(left: Any, right: Any) -> Any:
    is_whole = isinstance(left, int) and isinstance(right, int) and left % right == 0
    return left // right if is_whole else left / right


def _truncating_divide(left: Any, right: Any) -> Any:
    quotient = abs(left) // abs(right)
    return quotient if (left < 0) == (right < 0) else -quotient


def _power(base: Any, exponent: Any) -> Any:
    approximate = math.pow(base, exponent)  # Overflows at once where whole numbers would stall.
    return base**exponent if exponent >= 0 else approximate


def _days(start: str, end: str) -> int:
    return (datetime.date.fromisoformat(end[:10]) - datetime.date.fromisoformat(start[:10])).days


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": lambda left, right=None: -left if right is None else left - right,
    "*": operator.mul,
    "/": _divide,
    "//": _truncating_divide,
    "mod": operator.mod,
    "**": _power,
    "min": min,
    "max": max,
    "abs": abs,
    "exp": math.exp,
    "log": math.log,
    "sqrt": math.sqrt,
    "floor": math.floor,
    "ceiling": math.ceil,
    "round": lambda x: math.floor(abs(x) + 0.5) * (1 if x >= 0 else -1),
}
_ORDERS = {"<": operator.lt, "=<": operator.le, ">": operator.gt, ">=": operator.ge}


def evaluator(term: Term, slots: Mapping[Var, int]) -> Callable[[Row], Any]:
    """The term as a function of a row. Arithmetic on anything but numbers gives None, unknown."""
    if isinstance(term, Var):
        return operator.itemgetter(slots[term])
    if not isinstance(term, Expr):
        constant = plain(term)
        return lambda row: constant
    operands = [evaluator(argument, slots) for argument in term.args]
    if term.op == "days":
        return lambda row: _days(*[operand(row) for operand in operands])
    function = _FUNCTIONS[term.op]

    def evaluate(row: Row) -> Any:
        values = [operand(row) for operand in operands]
        for value in values:
            if type(value) is not int and type(value) is not float:
                return None
        result = function(*values)
        if type(result) is complex:
            raise ValueError("the result is not a real number")
        if abs(result) > _LARGEST:
            raise OverflowError
        return result

    return evaluate


def holds(comparison: str, left: Any, right: Any) -> bool:
    """Whether the comparison is true. A name and a number differ, but have no order."""
    if left is None or right is None:
        return False
    if comparison in _ORDERS:
        return isinstance(left, str) == isinstance(right, str) and _ORDERS[comparison](left, right)
    return (left != right) if comparison == "\\=" else (left == right)
