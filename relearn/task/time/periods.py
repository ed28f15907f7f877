"""Cuts a task's examples at a moment, so that training uses only the labels known by then."""

from __future__ import annotations

import bisect
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.errors import RelearnError
from relearn.task.question.forecast import STEP_COLUMN
from relearn.task.question.spans import Moment, Span, as_moment, parse_moment, shown, span_in_name
from relearn.task.task import Task


class Period(NamedTuple):
    """Masks over a task's examples: those of a period, and those whose labels precede it."""

    start: Moment
    train: np.ndarray
    test: np.ndarray


class _Timeline:
    """A task's different moments in order, and each example's place among them, or −1."""

    def __init__(self, task: Task) -> None:
        assert task.moments is not None
        distinct = pc.unique(task.moments).drop_null().sort()
        self.places = pc.index_in(task.moments, distinct).fill_null(-1).to_numpy()
        self.moments = [as_moment(value) for value in distinct.to_pylist()]
        self._horizon = task.horizon or named_horizon(task)
        question = task.target.question
        self._later = question if question and question.starts_later else None
        self._steps = task.keys[STEP_COLUMN].to_numpy() if question and question.steps else None
        label_times = task.examples.label_times
        self._label_times = None if label_times is None else label_times.take(task.rows)

    def _label_time(self, moment: Moment, step: int) -> Moment:
        if self._later:
            return self._later.end(moment, step)
        return self._horizon.after(moment) if self._horizon else moment

    def known_by(self, start: Moment, step: int = 1) -> int:
        """How many of the first moments have their labels by then."""
        has_passed = bisect.bisect_right(
            self.moments, start, key=partial(self._label_time, step=step)
        )
        return min(has_passed, bisect.bisect_left(self.moments, start))

    def period(self, start: Moment, end: int) -> Period:
        """From a moment, up to the one at the place `end`."""
        known: int | np.ndarray = self.known_by(start)
        if self._steps is not None:
            steps = range(self._steps.max(initial=0) + 1)
            known = np.array([self.known_by(start, step) for step in steps])[self._steps]
        train = (self.places >= 0) & (self.places < known)
        if self._label_times is not None:
            is_later = pc.greater_equal(self._label_times, pa.scalar(start, pa.timestamp("us")))
            train &= ~np.asarray(is_later.fill_null(False))
        test = (self.places >= bisect.bisect_left(self.moments, start)) & (self.places < end)
        return Period(shown(start), train, test)


def named_horizon(task: Task) -> Span | None:
    """For snapshots with no horizon given, the one in the label's name, as in `churn_90d`."""
    if task.horizon or task.target.shares_labels or task.moments is None:
        return None
    source = task.target.source
    is_calendar = pa.types.is_temporal(task.moments.type)
    return span_in_name(source.arguments[1].columns[0]) if source and is_calendar else None


def forward_folds(task: Task, count: int) -> list[Period]:
    """Up to `count` successive periods of like size, each with all that can be learned before it.

    A gap of one horizon lies between the two. There are fewer periods, or none, if the task has
    too few moments.
    """
    if task.moments is None:
        return []
    timeline = _Timeline(task)
    moments = timeline.moments
    first = bisect.bisect_left(moments, 1, key=timeline.known_by)
    count = min(count, len(moments) - first)
    # The examples in the first gap are neither trained on nor tested in the first period.
    ordered = np.sort(timeline.places[timeline.places >= first - 1])
    starts = [first - 1]
    for number in range(1, count + 1):
        even = int(ordered[len(ordered) * number // (count + 1)])
        starts.append(min(max(even, starts[-1] + 1), len(moments) - 1 - count + number))
    ends = [*starts[2:], len(moments)]
    return [timeline.period(moments[s], end) for s, end in zip(starts[1:], ends, strict=False)]


def period_from(task: Task, start: object) -> Period:
    """The examples from the moment that `--test-from` gives, and the labels known by then."""
    if task.moments is None:
        raise RelearnError(
            "--test-from needs each example's moment. Give --time, or ask for a forecast with "
            "--for and --horizon."
        )
    timeline = _Timeline(task)
    moment = parse_moment(start, "--test-from", is_calendar=pa.types.is_temporal(task.moments.type))
    return timeline.period(moment, len(timeline.moments))


def time_range(task: Task) -> str:
    """The first and the last moment of a task's examples, for messages."""
    ends = pc.min_max(task.moments).as_py().values()
    return " to ".join("?" if end is None else str(shown(as_moment(end))) for end in ends)
