"""Reads a date by a `strptime` format in SQLite, which knows only ISO dates."""

from __future__ import annotations

import re
import string

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.errors import RelearnError

_MONTHS = "janfebmaraprmayjunjulaugsepoctnovdec"
_DIGITS = {"%Y": 4, "%y": 2, "%m": 2, "%d": 2, "%H": 2, "%I": 2, "%M": 2, "%S": 2, "%f": 6}


def _call(function: str, *arguments: Node | str | int) -> Node:
    nodes = [sql.value(a) if isinstance(a, str | int) else a.copy() for a in arguments]
    return exp.Anonymous(this=function, expressions=nodes)


def _operation(operator: type[exp.Binary], left: Node, right: Node | int) -> Node:
    right = sql.value(right) if isinstance(right, int) else right
    return exp.Paren(this=operator(this=left, expression=right))


def parsed(text: Node, spelled: str) -> Node:
    """The text as `2024-12-31 23:59:59`, or NULL if it is spelled otherwise."""
    tokens = re.findall(r"%.|[^%]+", spelled)
    rest, fields = _fields(text, tokens)
    if unknown := fields.keys() - {*_DIGITS, "%b", "%B", "%p"}:
        raise RelearnError(
            f"SQLite cannot read the {min(unknown)} in dates spelled {spelled}, which this model "
            "uses. Store them as 2024-12-31 and learn again, or use predict --into."
        )
    number: dict[str, Node] = {code: sql.cast(field, "BIGINT") for code, field in fields.items()}
    if "%y" in number:
        number["%Y"] = _operation(exp.Add, number["%y"], 2000)
    for code in {"%b", "%B"} & fields.keys():
        place = _call("INSTR", _MONTHS, _call("LOWER", _call("SUBSTR", fields[code], 1, 3)))
        number["%m"] = exp.Div(
            this=_operation(exp.Add, place, 2), expression=sql.value(3), typed=True
        )
    if "%I" in number:
        is_late = exp.Like(this=fields.get("%p", sql.value("")), expression=sql.value("p%"))
        hours = sql.case([(is_late, sql.value(12))], sql.value(0))
        number["%H"] = _operation(exp.Add, _operation(exp.Mod, number["%I"], 12), hours)
    usual = {"%Y": 1900, "%m": 1, "%d": 1, "%H": 0, "%M": 0, "%S": 0}
    parts = [number.get(code, default) for code, default in usual.items()]
    moment = _call("DATETIME", _call("PRINTF", "%04d-%02d-%02d %02d:%02d:%02d", *parts))
    fits = [
        exp.Glob(this=text.copy(), expression=sql.value(_pattern(tokens))),
        exp.EQ(this=rest, expression=sql.value("")),
    ]
    return sql.case([(sql.all_of(fits), moment)])


def _pattern(tokens: list[str]) -> str:
    """A GLOB that every text of this format matches."""
    fixed = {"%Y": "[0-9]" * 4, "%y": "[0-9]" * 2}
    return "".join(
        fixed.get(token, "[0-9]*" if token in _DIGITS else "[A-Za-z]*")
        if token[0] == "%"
        else re.sub(r"[][*?]", "?", token)
        for token in tokens
    )


def _fields(text: Node, tokens: list[str]) -> tuple[Node, dict[str, Node]]:
    """What is left of the text at the end, and from where each field begins."""
    fields = {}
    skipped = 0

    def rest() -> Node:
        return _call("SUBSTR", text, skipped + 1) if skipped else text.copy()

    for token, following in zip(tokens, [*tokens[1:], ""], strict=True):
        if token[0] != "%":
            skipped += len(token)
        elif token in ("%Y", "%y") or (token in _DIGITS and following in _DIGITS):
            fields[token] = _call("SUBSTR", text, skipped + 1, _DIGITS[token])
            skipped += _DIGITS[token]
        else:
            fields[token] = rest()
            characters = string.digits if token in _DIGITS else string.ascii_letters
            text, skipped = _call("LTRIM", rest(), characters), 0
    return rest(), fields
