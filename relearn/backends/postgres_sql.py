"""Where a portable tree must change to mean the same in PostgreSQL."""

from __future__ import annotations

import re

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.logic.values import NUMBER

_LEAP_YEAR = "([0-9]{2}(0[48]|[2468][048]|[13579][26])|([02468][048]|[13579][26])00)"
_DAY_OF_YEAR = (
    "((0?[1-9]|1[0-2])-(0?[1-9]|1[0-9]|2[0-8])|(0?[13-9]|1[0-2])-(29|30)|(0?[13578]|1[02])-31)"
)
_TIME = r"([ T]([01]?[0-9]|2[0-3]):[0-5][0-9](:[0-5][0-9](\.[0-9]+)?)? ?(Z|[-+][0-9:]{2,5})?)?"
_MOMENT = f"(?!0000)([0-9]{{4}}-{_DAY_OF_YEAR}|{_LEAP_YEAR}-0?2-29){_TIME}"
_FIELDS = {
    "Y": "[0-9]{4}",
    "y": "[0-9]{2}",
    "m": "(0?[1-9]|1[0-2])",
    "d": "(0?[1-9]|[12][0-9]|3[01])",
    "H": "([01]?[0-9]|2[0-3])",
    "I": "(0?[1-9]|1[0-2])",
    "M": "[0-5][0-9]",
    "S": "[0-5][0-9]",
    "f": "[0-9]{1,6}",
    "p": "[AaPp][Mm]",
    "b": "[A-Za-z]{3}",
    "B": "[A-Za-z]{3,9}",
}


def _guarded(text: Node, pattern: str, conversion: Node) -> Node:
    fits = exp.RegexpLike(this=sql.cast(text, "TEXT"), expression=sql.value(f"^ *{pattern} *$"))
    return sql.case([(fits, conversion)])


def _pattern_of(time_format: str) -> str:
    return re.sub(
        r"%-?(.)|(.)",
        lambda part: _FIELDS.get(part[1], ".+") if part[1] else re.escape(part[2]),
        time_format,
    )


def for_postgres(tree: Node) -> Node:
    """PostgreSQL has no conversion that gives NULL on bad text, so each is guarded by a pattern.

    The tree is changed in place.
    """
    for days in reversed(list(tree.find_all(exp.DateDiff))):
        # Ours are always between dates, and subtracting those is far faster than by way of seconds.
        days.replace(exp.Paren(this=exp.Sub(this=days.this, expression=days.expression)))
    for span in reversed(list(tree.find_all(exp.TimestampDiff))):
        # Ours are always in microseconds.
        elapsed = exp.Sub(this=span.this, expression=span.expression)
        seconds = exp.Anonymous(this="DATE_PART", expressions=[sql.value("epoch"), elapsed])
        span.replace(exp.Round(this=exp.Mul(this=seconds, expression=sql.value(1_000_000))))
    for node in reversed(list(tree.find_all(exp.TryCast, exp.StrToTime))):
        if isinstance(node, exp.TryCast):
            is_time = node.to.is_type(*exp.DataType.TEMPORAL_TYPES)
            conversion: Node = exp.Cast(this=node.this.copy(), to=node.to.copy())
            node.replace(_guarded(node.this.copy(), _MOMENT if is_time else NUMBER, conversion))
        elif node.args.get("safe"):
            conversion = exp.StrToTime(this=node.this.copy(), format=node.args["format"].copy())
            pattern = _pattern_of(node.args["format"].name)
            node.replace(_guarded(node.this.copy(), pattern, conversion))
    return tree
