"""The weight before a formula: a number, or arithmetic as pracmln allows."""

from __future__ import annotations

import ast
import math
from collections.abc import Container

from relearn.formats.alchemy.syntax import COMPARISONS
from relearn.formats.alchemy.tokens import Tokens
from relearn.logic.arithmetic import evaluator
from relearn.logic.terms import Expr

_LOGX_OF_ZERO = -100.0
"""pracmln's `logx` is `log`, with this in place of minus infinity."""
_PYTHON_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}
_WEIGHT_FUNCTIONS = ("log", "logx", "exp", "sqrt")


def computed_weight(tokens: Tokens, predicates: Container[str]) -> float | None:
    """pracmln's weight of the form `log(0.9/0.1)`, if one opens the statement."""
    start, signed = tokens.peek(), tokens.peek().text in ("+", "-")
    name = tokens.peek(signed).text
    if name not in _WEIGHT_FUNCTIONS or name in predicates or tokens.on_line(signed + 1) != "(":
        return None
    end = tokens.after_parentheses(signed + 1)
    if tokens.starts_line(end):  # A declaration of a predicate by that name.
        return None
    while tokens.on_line(end) in ("+", "-", "/") and tokens.on_line(end + 1):
        end = tokens.after_parentheses(end + 1 + (tokens.peek(end + 1).text in _WEIGHT_FUNCTIONS))
    written = " ".join(tokens.take().text for _ in range(end))
    try:
        value = _value(ast.parse(written, mode="eval").body)
    except (SyntaxError, ValueError, OverflowError):
        value = None
    if value is None:
        tokens.fail(
            "this weight has no value. Write a number, or arithmetic with log. For a formula that "
            "never holds, write its negation and end it with a period.",
            start,
        )
    return float(value)


def _value(node: ast.expr) -> float | None:
    """pracmln's weights are Python. Only arithmetic is taken, and nothing is run."""
    match node:
        case ast.Constant(int() | float() as number):
            return number
        case ast.Call(ast.Name("logx"), [only]) if _value(only) == 0:
            return _LOGX_OF_ZERO
        case ast.Call(ast.Name(name), [only]) if name in _WEIGHT_FUNCTIONS:
            function, operands = name.removesuffix("x"), [only]
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, only):
            function, operands = "-" if isinstance(sign, ast.USub) else "+", [only]
        case ast.BinOp(left, operator, right) if type(operator) in _PYTHON_OPERATORS:
            function, operands = _PYTHON_OPERATORS[type(operator)], [left, right]
        case _:
            return None
    values = tuple(value for value in map(_value, operands) if value is not None)
    return evaluator(Expr(function, values), {})(()) if len(values) == len(operands) else None


def written_weight(tokens: Tokens) -> float | None:
    """The number that opens a statement, unless it is the left side of a comparison."""
    signed = tokens.peek().text in ("+", "-")
    if tokens.peek(signed).kind != "number" or tokens.peek(signed + 1).text in COMPARISONS:
        return None
    sign = tokens.take().text if signed else ""
    number = tokens.take()
    if not math.isfinite(float(number.text)):
        tokens.fail("this weight is too large. End a hard formula with a period.", number)
    return float(sign + number.text)
