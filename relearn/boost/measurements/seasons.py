"""The calendar: the same hour, weekday or month before, and the parts of an example's moment."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.boost.measurements.quantities import EPOCH
from relearn.boost.measurements.scopes import Literals
from relearn.catalog import names
from relearn.logic.clauses import Literal
from relearn.logic.terms import MOMENT, Expr, Term
from relearn.task.task import Task

HOUR, WEEK, MONTH, YEAR = 1 / 24, 7, 365.25 / 12, 365
WEEKS_OF_A_YEAR = 364
"""So many days ago it was the same weekday, and nearly the same day of the year."""
_NUMBERED_SEASONS = {"hour": 24, "day": 7, "week": 52, "month": 12, "quarter": 4}


class Rhythm(NamedTuple):
    """How a task's moments lie, in days."""

    step: float
    """From one moment to the next, usually. For a forecast, its horizon."""
    extent: float

    @classmethod
    def of(cls, task: Task) -> Rhythm | None:
        """None unless the moments are dates."""
        if task.moments is None or not pa.types.is_temporal(task.moments.type):
            return None
        moments = pc.unique(task.moments).drop_null().to_numpy(zero_copy_only=False)
        days = np.sort(moments.astype("datetime64[s]").astype(float)) / 86_400
        extent = float(days[-1] - days[0]) if len(days) else 0.0
        if task.target.forecast:
            return cls(task.target.forecast.horizon.days, extent)
        return cls(float(np.median(np.diff(days))), extent) if extent else None


class Season(NamedTuple):
    """A stretch of time that comes round again."""

    days: float
    parts: tuple[str, ...]
    """The parts of a time that say where in the season it lies."""
    width: float
    """For how many days on end those stay the same."""

    def same_place(self, when: Term, start: Expr = MOMENT) -> Literals:
        """That a row's date lies where the start of the example's period does."""
        return tuple(Literal("=", (Expr(p, (when,)), Expr(p, (start,)))) for p in self.parts)


def seasons(rhythm: Rhythm) -> Iterator[Season]:
    """Those that hold several of the task's steps."""
    if rhythm.step < 1:
        yield Season(1, ("hour",), HOUR)
        yield Season(WEEK, ("weekday", "hour"), HOUR)
    elif rhythm.step < WEEK:
        yield Season(WEEK, ("weekday",), 1)
    elif 4 * WEEK <= rhythm.step < YEAR / 2:
        yield Season(YEAR, ("month",), MONTH)


def numbered_season(task: Task) -> int | None:
    """Where moments are numbered weeks or the like, how many of them make a season."""
    moment = task.target.moment
    if moment is None or moment.arguments[1].data_types != ("integer",):
        return None
    words = names.words(moment.arguments[1].columns[0])
    return next((_NUMBERED_SEASONS[word] for word in words if word in _NUMBERED_SEASONS), None)


def on_the_day(when: Term, after: int = 0, start: Expr = MOMENT) -> Literal:
    """That a date is the first of the example's period, or so many days after it.

    Each side is a number of its own, so that a database can join on the two.
    """
    today = Expr("days", (EPOCH, start))
    return Literal(
        "=", (Expr("days", (EPOCH, when)), Expr("+", (today, after)) if after else today)
    )


def parts_of_the_moment(task: Task, rhythm: Rhythm) -> Iterator[Expr]:
    """Those that no column of the example's own row tells already, and that come round again."""
    start = task.target.window_start
    if task.target.forecast and rhythm.step < 1:
        yield Expr("hour", (start,))
    if task.target.forecast and rhythm.step < WEEK:
        yield Expr("weekday", (start,))
    is_demand = task.target.forecast or task.target.kind == "numeric"
    if is_demand and rhythm.step < YEAR / 2 and rhythm.extent > YEAR:
        yield Expr("month", (start,))
