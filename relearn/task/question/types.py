"""Checks the types in a question, so that a mistake shows at its place and not in the database."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Collection

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.catalog.reading import FALSE_WORDS, TRUE_WORDS
from relearn.task.question.spans import as_moment, shown
from relearn.task.question.text import ARITHMETIC, COMPARISONS, TESTS, Excerpt

FAMILIES = {"integer": "number", "real": "number", "timestamp": "date", "boolean": "truth"}
_NUMERIC = (exp.Abs, exp.Round, exp.Floor, exp.Ceil, exp.Sign, exp.Sqrt, exp.Ln, exp.Pow)
_GIVES_NUMBER = (*_NUMERIC, exp.Length, exp.Extract, exp.Year, exp.Month, exp.Day)
_GIVES_TEXT = (exp.Lower, exp.Upper, exp.Trim, exp.Substring, exp.DPipe)
_NOUNS = {"number": "a number", "date": "a date", "truth": "true or false", "text": "text"}


class TypeChecker:
    """Works with four families of types: `number`, `date`, `truth` and `text`.

    `family_of` gives that of a column or a call. Constants are respelled to suit what they are
    compared with, since databases differ in what they convert by themselves. `flags` are the
    columns that hold a yes or a no, however it is spelled.
    """

    def __init__(
        self, place: Excerpt, family_of: Callable[[Node], str], flags: Collection[str] = ()
    ) -> None:
        self._flags = flags
        self._place = place
        self._family_of = family_of

    def family(self, node: Node) -> str:
        """The family of an expression's value; empty where only the database can tell."""
        if isinstance(node, exp.Column | exp.Placeholder):
            return self._family_of(node)
        if isinstance(node, exp.Literal):
            return "text" if node.is_string else "number"
        if isinstance(node, (*TESTS, exp.Boolean, exp.Escape)):
            return "truth"
        if isinstance(node, exp.Paren | exp.Coalesce | exp.Nullif | exp.Greatest | exp.Least):
            return self.family(node.this)
        if isinstance(node, ARITHMETIC):
            are_numbers = all(self.family(part) == "number" for part in node.iter_expressions())
            return "number" if are_numbers else ""
        if isinstance(node, _GIVES_NUMBER):
            return "number"
        return "text" if isinstance(node, _GIVES_TEXT) else ""

    def checked(self, tree: Node, *, is_test: bool) -> Node:
        """The expression, mended where its meaning is plain. With `is_test` it must be a test."""
        root = exp.Paren(this=tree)
        for node in reversed(list(tree.walk())):
            if isinstance(node, (*COMPARISONS, exp.In, exp.Between)):
                self._agree(*node.iter_expressions())
            elif isinstance(node, exp.And | exp.Or | exp.Not):
                for operand in list(node.iter_expressions()):
                    self._make_test(operand)
            elif isinstance(node, ARITHMETIC + _NUMERIC):
                self._check_arithmetic(node)
        if is_test:
            self._make_test(root.this)
        return root.this.pop()

    def _make_test(self, node: Node) -> None:
        """A column of 0 and 1, or of yes and no, may stand alone as a test."""
        family = self.family(node)
        if family == "number" and isinstance(node.unnest(), exp.Column):
            node.replace(exp.Paren(this=exp.NEQ(this=node.copy(), expression=sql.value(0))))
        elif (
            family == "text"
            and isinstance(node.unnest(), exp.Column)
            and (node.unnest().name in self._flags)
        ):
            yes = [sql.value(word) for word in sorted(TRUE_WORDS)]
            node.replace(exp.Paren(this=exp.In(this=exp.Lower(this=node.copy()), expressions=yes)))
        elif family not in ("truth", ""):
            raise self._place.around(node).error(
                f"a test must stand here, but this is {_NOUNS[family]}. Compare it with something."
            )

    def _check_arithmetic(self, node: Node) -> None:
        for operand in node.iter_expressions():
            if self.family(operand) in ("text", "truth"):
                said = _NOUNS[self.family(operand)]
                raise self._place.around(operand).error(f"arithmetic needs a number, not {said}.")
        if isinstance(node, exp.Div | exp.Mod):  # Dividing by zero gives no value, and no error.
            node.set("expression", exp.Nullif(this=node.expression, expression=sql.value(0)))

    def _agree(self, *operands: Node) -> None:
        constant = exp.Literal | exp.Boolean
        subject = min(operands, key=lambda operand: isinstance(operand, constant))
        wanted = self.family(subject)
        for operand in operands:
            if isinstance(operand, exp.Null):
                raise self._place.around(subject).error("nothing equals NULL. Use `is null`.")
            found = self.family(operand)
            if not wanted or found in (wanted, ""):
                continue
            value = _respelled(operand, wanted) if isinstance(operand, constant) else None
            if value is None:
                hint = " Write a date as '2024-12-31'." if wanted == "date" else ""
                raise self._place.around(operand).error(
                    f"this is {_NOUNS[found]}, but it is compared with {_NOUNS[wanted]}.{hint}"
                )
            operand.replace(sql.value(value))


def _respelled(constant: Node, family: str) -> object:
    """A constant's value in another family, or None if it has none there."""
    text = str(constant.this).lower() if isinstance(constant, exp.Boolean) else constant.name
    if family == "text":
        return text
    if family == "truth":
        return text.lower() in TRUE_WORDS if text.lower() in TRUE_WORDS | FALSE_WORDS else None
    try:
        if family == "date":
            moment = datetime.datetime.fromisoformat(text) if constant.is_string else None
            return moment and shown(as_moment(moment))
        return int(constant.this) if isinstance(constant, exp.Boolean) else as_moment(float(text))
    except (ValueError, OverflowError):
        return None
