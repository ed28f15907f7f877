"""Measures the pace of dated rows. The lengths of their windows follow it, and the horizon."""

from __future__ import annotations

import math

import numpy as np

from relearn.boost.measurements.scopes import Scope, joined
from relearn.catalog.rows import computation
from relearn.engine.counter import Counter
from relearn.logic.clauses import Aggregate, Window
from relearn.logic.kinds.pace import Pace
from relearn.task.task import Task

_DAYS = (1 / 24, 3 / 24, 1, 7, 14, 30, 90, 180, 365, 730, 1825)
"""The lengths that people think in, from an hour to five years."""
_NUMBERS = (1, 2, 3, 5, *(digit * 10**power for power in range(1, 12) for digit in (1, 3)))
"""The same where time is a number, such as a season."""
_PERIODS = {"year end": 365, "month end": 30}
"""The days that a row is about, where it is dated by the end of its year or month."""
_MOST_SPANS = 6
"""Neighbouring windows say much the same, so those nearest the likeliest length will do."""
_BURST = 1.3
"""With more rows than this on a day that has any, counting days says something new."""
_EVERY_DAY = 0.9
"""Days with a row are counted unless this share of all days has one."""


def whole_past(scope: Scope, aggregate: Aggregate) -> Aggregate:
    """An aggregate over a scope's rows, tied to their date if they have one."""
    if scope.clock is None or scope.clock.variable is None:
        return aggregate
    body = joined(aggregate.body, scope.clock.chain)
    part = tuple(literal for literal in aggregate.part if literal not in body)
    return aggregate._replace(body=body, part=part, window=Window(scope.clock.variable))


def pace_of(scope: Scope, counter: Counter, *, counts_days: bool) -> Pace:
    """Measure how many rows the examples of `counter` have in a scope, and since when."""
    kinds = ["count", "since_first", "active_days"] if counts_days else ["count", "since_first"]
    asked = [whole_past(scope, Aggregate(kind, scope.body)) for kind in kinds]
    return _in_whole_periods(
        _pace(counter.task, *counter.aggregates(counter.task.target.head, asked).T), scope
    )


def _in_whole_periods(pace: Pace, scope: Scope) -> Pace:
    """Rows about whole years all fall on one day, so a shorter window is empty most of the year."""
    if scope.clock is None or scope.clock.place is None:
        return pace
    predicate = scope.clock.place[0]
    computed = computation(dict(predicate.reading).get(predicate.dated_by or "", ""))
    least = _PERIODS.get(computed.operation, 0) if computed else 0
    spans = tuple(span for span in pace.spans if span >= least)
    return pace._replace(
        spans=spans, usual=pace.usual if pace.usual in spans else min(spans, default=None)
    )


def _pace(task: Task, rows: np.ndarray, ages: np.ndarray, days: np.ndarray | None = None) -> Pace:
    has_rows = (rows > 0) & ~np.isnan(ages)
    if not has_rows.any():
        return Pace((), None, 0, False)
    rows, ages = rows[has_rows], ages[has_rows]
    history = float(np.quantile(ages, 0.9))
    # The busier histories set the shortest window, and it need hold a row only now and then.
    shortest = float(np.quantile(ages / rows, 0.25)) / (1 if np.median(rows) > 10 else 8)
    lengths: list[float] = list(_NUMBERS if days is None else _DAYS)
    wanted = math.sqrt(max(shortest, lengths[0]) * history)
    if task.horizon is not None:
        horizon = task.horizon.days
        lengths = [length for length in lengths if not 0.8 < length / horizon < 1.25] + [horizon]
        shortest, wanted = max(shortest, horizon / 5), 3 * horizon
    spans = [length for length in lengths if shortest <= length < history]
    spans = sorted(spans, key=lambda span: abs(math.log(span / wanted)))[:_MOST_SPANS]
    is_bursty = days is not None and rows.sum() > _BURST * days[has_rows].sum()
    skips_days = days is not None and days[has_rows].sum() < _EVERY_DAY * ages.sum()
    longest, usual = np.quantile(rows, 0.9), next(iter(spans), None)
    return Pace(tuple(sorted(spans)), usual, longest, is_bursty, skips_days, len(rows), history)


def spans_between(shortest: float, longest: float, counts_days: bool) -> list[float]:
    """The five longest usual lengths of time in a range."""
    lengths = [length for length in (_DAYS if counts_days else _NUMBERS) if length >= 1]
    return [length for length in lengths if shortest <= length < longest][-5:]
