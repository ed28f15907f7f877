"""What the levels of a factor are called: "0 to 2", "8 or more", "none"."""

from __future__ import annotations

import calendar
import datetime
from collections.abc import Sequence

import numpy as np

from relearn.boost.measurements.quantities import EPOCH, is_calendar
from relearn.logic.clauses import Aggregate
from relearn.logic.kinds import kind_of, yield_of
from relearn.logic.terms import Expr
from relearn.models.words import value_text

_LAST_OF = {"weekday": 7, "month": 12}
_MOST_NAMED = 6
"""A longer list of categories is cut short. Its rule names them all."""


class RangeNames:
    """Names for ranges of one measurement, given the values that it took in training."""

    def __init__(self, aggregate: Aggregate, values: np.ndarray) -> None:
        self._aggregate = aggregate
        known = values[~np.isnan(values)]
        self._is_share = yield_of(aggregate) == "share"
        self._is_whole = not self._is_share and bool(np.all(known == known.round()))
        self._known = known
        self._part = aggregate.value.op if isinstance(aggregate.value, Expr) else ""
        self._is_year = (
            self._is_whole and len(known) > 0 and known.min() > 1000 and known.max() < 2200
        )

    def number(self, value: float) -> str:
        if is_calendar(self._aggregate.value):
            return str(EPOCH + datetime.timedelta(days=int(value)))
        if self._part == "weekday" and value in range(1, 8):
            return calendar.day_name[int(value) - 1]
        if self._part == "month" and value in range(1, 13):
            return calendar.month_name[int(value)]
        if self._is_year:
            return f"{value:g}"
        return (
            f"{value_text(round(100 * value, 6))}%" if self._is_share else value_text(float(value))
        )

    def band(self, low: float | None, high: float | None, *, is_sloped: bool = False) -> str:
        """From `low` up to, but without, `high`. A sloped piece is named by its two knots."""
        inside = self._known[
            (self._known >= (-np.inf if low is None else low))
            & (self._known < (np.inf if high is None else high))
        ]
        is_single = len(inside) > 0 and inside.min() == inside.max()
        if is_single and low is None and inside[0] == 0 and self._is_whole and high == 1:
            return "none" if yield_of(self._aggregate) == "count" else self.number(0)
        if is_calendar(self._aggregate.value):
            return self._dates(low, high)
        if high is None:
            assert low is not None
            if self._part in _LAST_OF or (self._is_share and low >= 1):
                return self._closed(low, _LAST_OF.get(self._part, 1))
            return f"{self.number(low)} or {'later' if self._is_year else 'more'}"
        if not self._is_whole or (is_sloped and low is not None):
            return f"under {self.number(high)}" if low is None else self._closed(low, high)
        last = np.ceil(high) - 1
        if low is None and not (len(inside) and inside.min() in (0, 1)):
            return f"{self.number(last)} or {'earlier' if self._is_year else 'less'}"
        return self._closed(inside.min() if low is None else np.ceil(low), last)

    def piece(self, start: float, end: float, low: float | None, high: float | None) -> str:
        """A slope between two knots. The first and the last also take in the values beyond."""
        if low is None and self._known.min() < start:
            return f"under {self.number(end)}"
        is_open = (
            high is None
            and not (self._is_share and end >= 1)
            and self._part not in ("hour", *_LAST_OF)
        )
        return self._closed(start, end) + (" and up" if is_open else "")

    def slope(self, start: float, end: float, growth: str = "") -> str:
        """What the rule of a sloped piece counts."""
        unit, side = "100%" if self._is_share else "1", "above" if end > start else "below"
        if growth == "log":
            return f"its logarithm, {side} that of {self.number(start)}"
        limit = "" if growth else f", as far as {self.number(end)}"
        return f"each {unit} {side} {self.number(start)}{limit}"

    def _closed(self, first: float, last: float) -> str:
        return " to ".join(dict.fromkeys([self.number(first), self.number(last)]))

    def _dates(self, low: float | None, high: float | None) -> str:
        if low is not None and high is not None:
            return self._closed(low, high - 1)
        return (
            f"before {self.number(high)}" if high is not None else f"from {self.number(low or 0)}"
        )


def unknown_name(aggregate: Aggregate, *, is_own: bool) -> str:
    """The level of the examples that have no value."""
    return "missing" if is_own else kind_of(aggregate).unknown


def group_name(values: Sequence[object]) -> str:
    """Some values of a category, commonest first."""
    names = [value_text(value) for value in values]
    if len(names) > _MOST_NAMED:
        return f"{', '.join(names[: _MOST_NAMED - 1])} and {len(names) - _MOST_NAMED + 1} more"
    return ", ".join(names)
