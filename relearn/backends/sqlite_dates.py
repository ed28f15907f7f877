"""Reads dates in SQLite, which keeps them as text, knows only ISO ones, and checks them little."""

from __future__ import annotations

import re
import string

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.sql import Node
from relearn.backends.time_patterns import MONTHS, format_parts, unknown_code

_DIGITS = {"%Y": 4, "%y": 2, "%m": 2, "%d": 2, "%H": 2, "%I": 2, "%M": 2, "%S": 2, "%f": 6, "%n": 9}
_WORDS = ("%b", "%B", "%p", "%a", "%A")


def _call(function: str, *arguments: Node | str | int) -> Node:
    return sql.call(function, *(a if isinstance(a, str | int) else a.copy() for a in arguments))


def _operation(operator: type[exp.Binary], left: Node, right: Node | int) -> Node:
    right = sql.value(right) if isinstance(right, int) else right
    return exp.Paren(this=operator(this=left, expression=right))


def exact_time(value: Node, *modifiers: Node) -> Node:
    """Like DATETIME, but with the milliseconds if there are any, so that texts sort as times."""
    spelled = sql.call("STRFTIME", "%Y-%m-%d %H:%M:%f", value, *modifiers)
    return sql.call("REPLACE", spelled, ".000", "")


def checked(text: Node, result: Node) -> Node:
    """`result`, if the text begins with a day that exists. SQLite would take 02-30, or a number."""
    day = _call("SUBSTR", text, 1, 10)
    return sql.case([(exp.EQ(this=_call("DATE", day, "+0 days"), expression=day), result)])


def parsed(text: Node, spelled: str) -> Node:
    """The text as `2024-12-31 23:59:59` in UTC, or NULL if it is spelled otherwise."""
    tokens = format_parts(spelled)
    steps, rest, fields = _fields(text, tokens)
    if unknown := fields.keys() - {*_DIGITS, *_WORDS, "%z"}:
        raise unknown_code(min(unknown), spelled, "SQLite")
    number = _numbers(fields)
    usual = {"%Y": 1900, "%m": 1, "%d": 1, "%H": 0, "%M": 0, "%S": 0}
    parts = [number.get(code, default) for code, default in usual.items()]
    day = _call("PRINTF", "%04d-%02d-%02d", *parts[:3])
    moment = sql.joined(day.copy(), _call("PRINTF", " %02d:%02d:%02d", *parts[3:]))
    for code in {"%f", "%n"} & fields.keys():
        moment = sql.joined(moment, ".", _leading(fields[code], string.digits))
    if "%z" in fields:  # SQLite wants +02:00, where the text may have +02 or +0200.
        zone = sql.joined(_call("REPLACE", fields["%z"], ":", ""), "00")
        moment = sql.joined(moment, _call("SUBSTR", zone, 1, 3), ":", _call("SUBSTR", zone, 4, 2))
    fits: list[Node] = [
        exp.Glob(this=sql.column("rest_0"), expression=sql.value(_pattern(tokens))),
        exp.EQ(this=rest, expression=sql.value("")),
        exp.EQ(this=_call("DATE", day, "+0 days"), expression=day),
    ]
    if "%I" in fields:
        fits.append(exp.Between(this=number["%I"].copy(), low=sql.value(1), high=sql.value(12)))
    result = sql.case([(sql.all_of(fits), exact_time(moment))])
    query = sql.select({"time": result}, sql.table(TableName(steps[-1].alias)))
    query.set("with_", exp.With(expressions=steps))
    return exp.Subquery(this=query)


def _leading(text: Node, characters: str) -> Node:
    """The run of these characters with which the text begins."""
    rest = _call("LENGTH", _call("LTRIM", text, characters))
    return _call("SUBSTR", text, 1, exp.Sub(this=_call("LENGTH", text), expression=rest))


def _numbers(fields: dict[str, Node]) -> dict[str, Node]:
    """A cast reads a number from the start of a text, and ignores the rest."""
    number: dict[str, Node] = {c: sql.cast(field.copy(), "BIGINT") for c, field in fields.items()}
    if "%y" in number:
        number["%Y"] = _operation(exp.Add, number["%y"], 2000)
    for code in {"%b", "%B"} & fields.keys():
        place = _call("INSTR", MONTHS, _call("LOWER", _call("SUBSTR", fields[code], 1, 3)))
        number["%m"] = exp.Div(
            this=_operation(exp.Add, place, 2), expression=sql.value(3), typed=True
        )
    if "%I" in number:
        is_late = exp.Glob(this=fields.get("%p", sql.value("")), expression=sql.value("[Pp]*"))
        hours = sql.case([(is_late, sql.value(12))], sql.value(0))
        number["%H"] = _operation(exp.Add, _operation(exp.Mod, number["%I"].copy(), 12), hours)
    return number


def _pattern(tokens: list[str]) -> str:
    """A GLOB that every text of this format matches."""
    fixed = {"%Y": "[0-9]" * 4, "%y": "[0-9]" * 2, "%z": "[+-][0-9]*", "%p": "[AaPp][Mm]"}
    return "".join(
        fixed.get(token, "[0-9]*" if token in _DIGITS else "[A-Za-z]*")
        if token[0] == "%"
        else re.sub(r"[][*?]", "?", token)
        for token in tokens
    )


def _fields(text: Node, tokens: list[str]) -> tuple[list[exp.CTE], Node, dict[str, Node]]:
    """Steps that each cut a field off the text, what is left at the end, and where fields begin.

    The steps are CTEs, since SQLite's parser takes only a few dozen calls inside one another.
    """
    steps: list[exp.CTE] = []
    fields = {}
    skipped = 0

    def add_step(remainder: Node) -> None:
        earlier = sql.table(TableName(steps[-1].alias)) if steps else None
        kept = {f"rest_{k}": sql.column(f"rest_{k}") for k in range(len(steps))}
        query = sql.select(kept | {f"rest_{len(steps)}": remainder}, earlier)
        steps.append(exp.CTE(this=query, alias=exp.TableAlias(this=sql.name(f"_cut_{len(steps)}"))))

    def rest(*length: int) -> Node:
        left = sql.column(f"rest_{len(steps) - 1}")
        return _call("SUBSTR", left, skipped + 1, *length) if skipped or length else left

    add_step(text)
    for token, following in zip(tokens, [*tokens[1:], ""], strict=True):
        if token[0] != "%":
            skipped += len(token)
        elif token in ("%Y", "%y") or (token in _DIGITS and following in _DIGITS):
            fields[token] = rest(_DIGITS[token])
            skipped += _DIGITS[token]
        else:
            fields[token] = rest()
            characters = string.ascii_letters if token in _WORDS else string.digits
            add_step(_call("LTRIM", rest(), characters + "+-:" if token == "%z" else characters))
            skipped = 0
    return steps, rest(), fields
