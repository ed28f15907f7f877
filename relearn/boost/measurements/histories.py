"""The windows of time over which to measure rows. They follow the horizon and the rows' pace."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from relearn.boost.measurements.scopes import Scope, joined
from relearn.catalog.rows import computation
from relearn.engine.counter import Counter
from relearn.logic.clauses import Aggregate, Versus, Window
from relearn.task.task import Task

_DAYS = (1 / 24, 3 / 24, 1, 7, 14, 30, 90, 180, 365, 730, 1825)
"""The lengths that people think in, from an hour to five years."""
_NUMBERS = (1, 2, 3, 5, *(digit * 10**power for power in range(1, 12) for digit in (1, 3)))
"""The same where time is a number, such as a season."""
_PERIODS = {"year end": 365, "month end": 30}
"""The days that a row is about, where it is dated by the end of its year or month."""
_LAST_ROWS, _USUAL_ROWS = (1, 3, 5, 10, 20, 50), 10
"""The numbers of latest rows to average, about doubling, and the one to try first."""
_MOST_SPANS = 6
"""Neighbouring windows say much the same, so those nearest the likeliest length will do."""
_HALF_LIVES_READ = 10
"""A row this many half-lives old weighs a thousandth, and need not be read."""
_BURST = 1.3
"""With more rows than this on a day that has any, counting days says something new."""
_EVERY_DAY, _WEEK = 0.9, 7
"""Days with a row are counted unless this share of all days has one, and over a week or more."""
_SPAN_COST, _BLEND_COST = 1.0, 2.0
"""A plain window is preferred to a fading one, or to two set against each other."""

Variant = tuple[Aggregate, float]
"""An aggregate over a window, and what the window adds to its cost."""


class Pace(NamedTuple):
    """How a scope's rows lie in the time before an example's moment."""

    spans: tuple[float, ...]
    """Ascending. Each is long enough to hold a row, and shorter than the usual history."""
    usual: float | None
    """The one of `spans` to try first."""
    rows: float
    """How many rows a fairly long history has."""
    comes_in_bursts: bool
    """Whether rows share days, as the lines of a basket do."""
    skips_days: bool = False
    """Whether many days have no row, so that counting those that do says something."""
    examples: int = 0
    """How many of the examples have any row."""
    history: float = 0.0
    """How far back a fairly long history goes."""

    @property
    def is_busy(self) -> bool:
        """Whether a recent window usually holds enough rows to stand for the whole past."""
        return self.rows > 3 * _USUAL_ROWS


def whole_past(scope: Scope, aggregate: Aggregate) -> Aggregate:
    """An aggregate over a scope's rows, tied to their date if they have one."""
    if scope.clock is None or scope.clock.variable is None:
        return aggregate
    body = joined(aggregate.body, scope.clock.chain)
    part = tuple(literal for literal in aggregate.part if literal not in body)
    return aggregate._replace(body=body, part=part, window=Window(scope.clock.variable))


def _within(aggregate: Aggregate, **limits: float) -> Aggregate:
    assert aggregate.window is not None
    return aggregate._replace(window=aggregate.window._replace(**limits))  # type: ignore[arg-type]


def paces(scopes: Sequence[Scope], counter: Counter, *, counts_days: bool) -> list[Pace]:
    """Measure how many rows the examples of `counter` have in each scope, and since when."""
    functions = ("count", "since_first", "active_days")[: 3 if counts_days else 2]
    asked = [whole_past(s, Aggregate(function, s.body)) for s in scopes for function in functions]
    values = counter.aggregates(counter.task.target.head, asked).T
    groups = values.reshape(len(scopes), len(functions), len(counter.task))
    return [
        _in_whole_periods(
            _pace(counter.task, each[0], each[1], each[-1] if counts_days else None), s
        )
        for s, each in zip(scopes, groups, strict=True)
    ]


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


def _pace(task: Task, rows: np.ndarray, ages: np.ndarray, days: np.ndarray | None) -> Pace:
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


def activity(count: Aggregate, pace: Pace, *, is_filtered: bool) -> Iterator[Variant]:
    """From the count of rows over the whole past: how many there were of late, and when.

    Of the rows that pass a test, the first one and the days with any would mostly tell the same
    of all rows, in more words.
    """
    yield count, 0.0
    yield count._replace(function="since_last"), 0.5
    yield from ((_within(count, span=span), _SPAN_COST) for span in pace.spans)
    if is_filtered:
        return
    yield count._replace(function="since_first"), 1.0
    if pace.comes_in_bursts and pace.skips_days:
        days = count._replace(function="active_days")
        yield from ((_within(days, span=span), _SPAN_COST) for span in pace.spans if span >= _WEEK)


def first_look(aggregate: Aggregate, pace: Pace, *, is_near: bool) -> Iterator[Variant]:
    """A window or two, enough to show whether an aggregate over the whole past is worth more.

    What `is_near` lies on the dated rows themselves, and gets a longer look than their parents.
    """
    function = aggregate.function
    recent = (
        (aggregate, 0.0)
        if pace.usual is None
        else (_within(aggregate, span=pace.usual), _SPAN_COST)
    )
    if function in ("mean", "share"):
        is_long = pace.rows > _USUAL_ROWS
        by_rows = (
            (_within(aggregate, last=_USUAL_ROWS), _SPAN_COST) if is_long else (aggregate, 0.0)
        )
        yield recent if pace.comes_in_bursts else by_rows
        if function == "mean" and is_near and pace.rows > 1 and not pace.comes_in_bursts:
            yield _within(aggregate, last=1), _SPAN_COST / 2
    elif function in ("min", "max") and is_near:
        yield recent if pace.is_busy else (aggregate, 0.0)
    elif is_near or (function == "count" and not pace.is_busy):
        yield recent
        yield from [(aggregate, 0.0)] * (not pace.is_busy and pace.usual is not None)


def closer_look(aggregate: Aggregate, pace: Pace, *, may_blend: bool) -> Iterator[Variant]:
    """Every window for an aggregate over the whole past, and its recent level against its usual."""
    function = aggregate.function
    yield aggregate, 0.0
    yield from ((_within(aggregate, span=span), _SPAN_COST) for span in pace.spans)
    if function in ("mean", "share"):
        sizes = [k for k in _LAST_ROWS if k < pace.rows and (k == 1 or not pace.comes_in_bursts)]
        yield from ((_within(aggregate, last=k), _SPAN_COST) for k in sizes)
    if function not in ("count", "sum", "mean", "share") or pace.usual is None or not may_blend:
        return
    recent = [span for span in pace.spans if span <= pace.usual][-3:]
    for half_life in recent:
        yield (
            _within(aggregate, span=_HALF_LIVES_READ * half_life, half_life=half_life),
            _BLEND_COST,
        )
    longer = next((span for span in pace.spans if span >= 3 * pace.usual), None)
    if longer is None and (function in ("count", "sum") or pace.history < 3 * pace.usual):
        longer, recent = pace.spans[-1], [span for span in recent if 3 * span <= pace.spans[-1]]
    usual = aggregate if longer is None else _within(aggregate, span=longer)
    versus = Versus("/" if function in ("count", "sum") else "-", usual)
    for span in recent[-2:]:
        yield _within(aggregate, span=span)._replace(versus=versus), _BLEND_COST + _SPAN_COST


def spans_between(shortest: float, longest: float, counts_days: bool) -> list[float]:
    """The five longest usual lengths of time in a range."""
    lengths = [length for length in (_DAYS if counts_days else _NUMBERS) if length >= 1]
    return [length for length in lengths if shortest <= length < longest][-5:]
