"""The rows that would be scored tonight, beside those of the times before."""

from __future__ import annotations

import datetime
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.runtime import unheard
from relearn.task.forecasts.examples import examples_at
from relearn.task.forecasts.moments import covered
from relearn.task.question.forecast import Forecast
from relearn.task.question.spans import Moment, Span, as_moment
from relearn.task.task import Examples, Task
from relearn.task.time.row_samples import as_floats

_MOMENTS = 12
_MOST_EXAMPLES = 30_000
"""A share of these is exact enough, in every period, to show a halving."""
_WARM_UP = 0.15
"""In this first part of the data histories are still filling up, which is no usual movement."""
_BLOCKS = (12, 30, 80)
"""The newest rows are so small a part of all. A short look ahead shows only in the very newest."""
_SMALLEST_BLOCK = 25
_RECENT_DAYS = 730
_DAY = datetime.timedelta(days=1)


class PeriodsOfExamples(NamedTuple):
    """One way to cut some examples by time. The last period is the present."""

    numbers: np.ndarray
    """Each example's period."""
    times: np.ndarray
    following: np.ndarray | None = None
    """In a forecast, the same entity's example in the next period, or −1 if it has none."""


class Present(NamedTuple):
    task: Task
    periods: list[PeriodsOfExamples]


_KNOWN: WeakKeyDictionary[Examples, tuple[Examples, list[PeriodsOfExamples]]] = WeakKeyDictionary()
"""The folds of a task share its examples, and so their present and what is counted there."""


def present_of(task: Task) -> Present:
    """A task with moments, on unlabelled examples from its whole time up to the end of the data."""
    if task.examples not in _KNOWN:
        forecast = task.target.forecast
        _KNOWN[task.examples] = (
            _of_forecast(task, forecast) if forecast else _of_rows(task.examples)
        )
    examples, periods = _KNOWN[task.examples]
    size = len(examples)
    rows, labels, weights = np.arange(size), np.full(size, np.nan), np.ones(size)
    unlabelled = replace(task, examples=examples, rows=rows, labels=labels, weights=weights)
    return Present(replace(unlabelled, folds={}, splits={}, known=None), periods)


def _of_forecast(task: Task, forecast: Forecast) -> tuple[Examples, list[PeriodsOfExamples]]:
    with unheard():
        cover = covered(task.catalog, forecast)
    when = _moments_up_to(cover.after, cover.first, forecast.horizon)
    examples = examples_at(task, when)
    entities = examples.entity_numbers
    if entities is None or not len(examples):
        return examples, []
    # Whole entities are sampled, so that the periods differ by nothing but their time.
    step = len(examples) // _MOST_EXAMPLES + 1
    sampled = np.flatnonzero(entities % step == 0)
    examples, entities = examples.take(sampled), entities[sampled]
    distinct = pc.unique(examples.moments)
    places = np.array([when.index(as_moment(value)) for value in distinct.to_pylist()], np.intp)
    numbers = places[np.asarray(pc.index_in(examples.moments, distinct), np.intp)]
    unit = _DAY if forecast.is_calendar else 1
    times = np.array([(moment - when[0]) / unit for moment in when])
    # The examples are in order of entity, and then of moment.
    goes_on = (np.diff(entities) == 0) & (np.diff(numbers) == 1)
    following = np.where(np.append(goes_on, False), np.arange(len(examples)) + 1, -1)
    return examples, [PeriodsOfExamples(numbers, times, following)]


def _moments_up_to(end: Moment, first: Moment, horizon: Span) -> list[Moment]:
    """Even steps over the last two years or so, and the same day of those years, for seasons."""
    if not horizon.unit:
        length = min((1 - _WARM_UP) * (end - first), 2 * _MOMENTS * horizon.count)
        step = Span(max(int(length / _MOMENTS), 1), "")
        return [m for n in range(_MOMENTS, -1, -1) if (m := step.after(end, -n)) > first]
    days = min(
        (1 - _WARM_UP) * (end - first) / _DAY, max(2 * _MOMENTS * horizon.days, _RECENT_DAYS)
    )
    # Whole weeks keep the day of the week, where there is time for them.
    weeks = int(days / _MOMENTS / 7)
    step = Span(weeks, "w") if weeks else Span(max(int(days / _MOMENTS), 1), "d")
    when = {step.after(end, -n) for n in range(_MOMENTS + 1)}
    when |= {Span(52, "w").after(end, -years) for years in (1, 2)}
    return sorted(moment for moment in when if moment > first)


def _of_rows(examples: Examples) -> tuple[Examples, list[PeriodsOfExamples]]:
    """Rows with their own moments, in blocks of several sizes. Rows of one moment stay together."""
    moments = examples.moments
    assert moments is not None
    in_time = np.asarray(pc.sort_indices(moments))[: len(moments) - moments.null_count]
    in_time = in_time[int(_WARM_UP * len(in_time)) :]
    if len(in_time) and pa.types.is_temporal(moments.type):  # Older eras differ for honest reasons.
        days = as_floats(pa.chunked_array([moments.take(in_time)]))
        recent = np.count_nonzero(days >= days[-1] - _RECENT_DAYS)
        in_time = in_time[-max(int(recent), _BLOCKS[1] * _SMALLEST_BLOCK) :]
    chosen = np.sort(in_time[:: -(len(in_time) // _MOST_EXAMPLES + 1)])
    times: pa.Array = moments.take(chosen)
    newer = len(chosen) - np.asarray(pc.rank(times, tiebreaker="max"), np.intp)
    periods = []
    for blocks in _BLOCKS:
        if (size := len(chosen) // blocks) >= _SMALLEST_BLOCK:
            ages, numbers = np.unique(-(newer // size), return_inverse=True)
            periods.append(PeriodsOfExamples(numbers, ages.astype(float)))
    return examples.take(chosen), periods
