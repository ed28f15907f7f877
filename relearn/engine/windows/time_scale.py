"""Times as plain numbers, called ticks, so that every database adds and orders them alike."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.engine.calendar_terms import days_since_1970, microseconds
from relearn.engine.expressions import AS_OF, TEMPORAL, Scope
from relearn.engine.windows.split_body import Stamp
from relearn.errors import RelearnError
from relearn.task.spec import Target

NEVER = 1e300
"""A tick after every moment."""

_MILLISECONDS_A_DAY = 86_400_000
"""A length is rounded to the millisecond, so that a third of a day is a whole number of ticks."""


class TimeScale(NamedTuple):
    """On the calendar a tick is a microsecond since 1970, which a double holds exactly until 2255.

    Where time is a number, such as a season, the number is its own tick, and a day is one unit.
    """

    is_calendar: bool

    @classmethod
    def of(cls, target: Target) -> TimeScale:
        if target.moment is None:
            raise RelearnError("A window of time needs each example's moment. Give --time.")
        return cls(target.moment.arguments[1].data_types[0] in TEMPORAL)

    def length(self, days: float) -> float:
        return 1000.0 * round(days * _MILLISECONDS_A_DAY) if self.is_calendar else float(days)

    @property
    def day(self) -> float:
        return self.length(1)

    def counts_whole_days(self, stamp: Stamp) -> bool:
        return self.is_calendar and stamp.is_day

    def ticks(self, stamp: Stamp, scope: Scope) -> Node:
        (cell,) = scope[stamp.variable]
        if not self.is_calendar:
            return sql.cast(cell.node(), "DOUBLE")
        if not stamp.is_day:
            return microseconds(cell.node())
        # Counting days is several times quicker in PostgreSQL than going by way of an interval.
        start = sql.cast(days_since_1970(cell.node()), "DOUBLE") * sql.value(int(self.day))
        return start + sql.value(int(self.day) - 1)

    def moment(self, scope: Scope) -> Node:
        return self.ticks(Stamp(AS_OF, is_day=False), scope)

    def latest(self, stamps: Sequence[Stamp], scope: Scope) -> Node:
        return greatest([self.ticks(stamp, scope) for stamp in stamps])

    def later(self, ticks: Node, days: float) -> Node:
        return ticks + sql.value(self.length(days)) if days else ticks

    def earlier(self, ticks: Node, days: float) -> Node:
        return ticks - sql.value(self.length(days)) if days else ticks

    def day_of(self, ticks: Node) -> Node:
        return floor(quotient(ticks, sql.value(self.day))) if self.is_calendar else ticks

    def days_between(self, start: Node, end: Node, stamp: Stamp) -> Node:
        """From the end of yesterday it is one day to any moment of today."""
        days = quotient(end - start, sql.value(self.day))
        return sql.cast(exp.Ceil(this=days), "DOUBLE") if self.counts_whole_days(stamp) else days


def greatest(nodes: Sequence[Node]) -> Node:
    first, *others = nodes
    return exp.Greatest(this=first, expressions=others, ignore_nulls=True) if others else first


def least(nodes: Sequence[Node]) -> Node:
    first, *others = nodes
    return exp.Least(this=first, expressions=others, ignore_nulls=True) if others else first


def floor(node: Node) -> Node:
    return sql.cast(exp.Floor(this=node), "DOUBLE")


def quotient(dividend: Node, divisor: Node) -> Node:
    """Divides two doubles, without the cast that sqlglot would add against whole-number
    division."""
    divided = dividend / divisor
    divided.set("typed", True)
    return divided
