"""Windows over events held in numpy, for many moments at once.

Events are sorted by key and time, so a window is a run of positions: from `start` up to `stop`.
Moments are sorted the same way, so both ends only ever move forward.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from relearn.engine.group_constants import DECIMALS, rounded
from relearn.engine.sorting import sorted_with_order
from relearn.engine.windows.keyed_times import KeyedTimes
from relearn.engine.windows.reduce_runs import Runs, medians, sums_covering
from relearn.engine.windows.time_scale import TimeScale
from relearn.logic.clauses import Window
from relearn.logic.kinds.folds import ENDS, TOTALS, RowFold

_Summing = Callable[[np.ndarray], np.ndarray]
"""Gives each moment the sum of its events' numbers."""


class _Fading(NamedTuple):
    """Weights that halve with age. Taken within blocks as long as the span, none overflows."""

    weights: np.ndarray
    """Of each event, as seen from the start of its block."""
    border: np.ndarray
    """For each moment, the position at which its own block starts."""
    since_border: np.ndarray
    """What is left of a weight between that start and the moment."""
    per_block: float


class Timeline:
    """Sorted events, and the sorted moments at which they are looked back on."""

    def __init__(self, events: KeyedTimes, moments: KeyedTimes, time_scale: TimeScale) -> None:
        self.events, self.moments, self.time_scale = events, moments, time_scale
        self.moment_keys, self.moment_times = moments.keys, moments.times
        self._edges: dict[float, np.ndarray] = {}
        self._fadings: dict[tuple[float, float], _Fading] = {}

    @cached_property
    def first_ties(self) -> np.ndarray:
        """For each event, the position of the first one with its key and time."""
        packed = self.events.packed
        firsts = np.flatnonzero(np.concatenate([[True], packed[1:] != packed[:-1]]))
        return np.repeat(firsts, np.diff(firsts, append=len(packed)))

    @cached_property
    def times(self) -> np.ndarray:
        return self.events.times

    @cached_property
    def days(self) -> np.ndarray:
        return (
            np.floor(self.times / self.time_scale.day)
            if self.time_scale.is_calendar
            else self.times
        )

    def fading(self, window: Window) -> _Fading:
        assert window.span and window.half_life
        span, half_life = key = (
            self.time_scale.length(window.span),
            self.time_scale.length(window.half_life),
        )
        if key not in self._fadings:
            blocks = self.times / span
            weights = np.exp2((blocks - np.floor(blocks)) * (span / half_life))
            border = np.floor(self.moment_times / span) * span
            since = np.exp2((border - self.moment_times) / half_life)
            per_block = 2 ** (-span / half_life)
            self._fadings[key] = _Fading(weights, self.position(border), since, per_block)
        return self._fadings[key]

    def position(self, ticks: np.ndarray) -> np.ndarray:
        """For each moment, the first event of its key that is not before the given tick.

        NaN lies after every event.
        """
        return self.events.position(self.moment_keys, ticks)

    def edge(self, days_back: float | None) -> np.ndarray:
        """Each moment's `position` among the events so many days back. None is before them all."""
        back = np.inf if days_back is None else self.time_scale.length(days_back)
        if back not in self._edges:
            self._edges[back] = self.position(self.moment_times - back)
        return self._edges[back]


class Lifetimes(NamedTuple):
    """For events that count from later than they happen, or only until an end: those ticks."""

    arrived: np.ndarray | None = None
    ends: np.ndarray | None = None


class _Subset:
    """Some of the events. Counting bits finds a place among them sooner than a search would."""

    _ONES = np.array([byte.bit_count() for byte in range(256)], np.uint8)
    _LOWER_BITS = np.array([(1 << bit) - 1 for bit in range(8)], np.uint8)

    def __init__(self, is_member: np.ndarray) -> None:
        self._is_member = is_member
        self._bytes = np.append(np.packbits(is_member, bitorder="little"), np.uint8(0))
        ones = self._ONES.take(self._bytes)
        self._before_byte = np.cumsum(ones, dtype=np.int64) - ones

    @cached_property
    def positions(self) -> np.ndarray:
        return np.flatnonzero(self._is_member)

    def members_before(self, positions: np.ndarray) -> np.ndarray:
        byte = positions >> 3
        in_byte = self._bytes.take(byte) & self._LOWER_BITS.take(positions & 7)
        return self._before_byte.take(byte) + self._ONES.take(in_byte)


class Selection:
    """The events of a timeline that pass some tests, each with a value if one is measured."""

    def __init__(
        self,
        timeline: Timeline,
        passes: np.ndarray | None,
        values: np.ndarray | None,
        lifetimes: Lifetimes,
    ) -> None:
        self._timeline = timeline
        self._size = (
            len(timeline.events.packed) if passes is None else int(np.count_nonzero(passes))
        )
        is_partial = passes is not None and self._size < len(passes)
        self._subset = _Subset(passes) if passes is not None and is_partial else None
        self._values = np.empty(0) if values is None else self._chosen(values)
        self._lifetimes = Lifetimes(*(t if t is None else self._chosen(t) for t in lifetimes))
        self._edges: dict[float | None, np.ndarray] = {}
        self._has_lifetimes = any(ticks is not None for ticks in lifetimes)

    def measure(self, fold: RowFold, is_day: bool, oldest: np.ndarray | None = None) -> np.ndarray:
        """The fold at each moment; NaN where it is unknown.

        If other events decide which are the last few, `oldest` is where those begin on the
        timeline.
        """
        assert fold.window is not None
        start, stop = self._bounds(fold.window, oldest)
        if fold.operation in TOTALS:
            return self._total(fold.operation, fold.window, start, stop)
        if fold.operation == "distinct":
            return self._days(start, stop) if fold.clock else self._distinct(start, stop)
        if fold.operation == "median":
            return medians(self._values, start, stop)
        if fold.operation in ENDS:
            return self._at_an_end(fold, start, stop, is_day)
        extreme = {"min": np.minimum, "max": np.maximum}[fold.operation]
        return Runs(start, stop).extremes(extreme, self._values)

    def _at_an_end(
        self, fold: RowFold, start: np.ndarray, stop: np.ndarray, is_day: bool
    ) -> np.ndarray:
        found, some = np.full(len(start), np.nan), np.flatnonzero(start < stop)
        events = self._timeline.events
        ends = stop[some] - 1 if fold.operation == "last" else start[some]
        at_ends = events._replace(packed=events.packed[self._on_timeline(ends)])
        if fold.clock is None:
            # A window never parts events of one time, so all that tie with its end lie in it.
            ties = (events.packed.searchsorted(at_ends.packed, side) for side in ("left", "right"))
            found[some] = Runs(*map(self._among_chosen, ties)).extremes(np.maximum, self._values)
            return found
        found[some] = at_ends.times
        if fold.clock == "time":
            return found
        days = (self._timeline.moment_times - found) / self._timeline.time_scale.day
        return np.ceil(days) if is_day else days

    def _days(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Days ascend, so their number is one more than the changes from one day to the next."""
        found, some = np.zeros(len(start)), np.flatnonzero(start < stop)
        found[some] = 1 + self._days_so_far[stop[some] - 1] - self._days_so_far[start[some]]
        return found

    def _chosen(self, of_every_event: np.ndarray) -> np.ndarray:
        return of_every_event[self._subset.positions] if self._subset else of_every_event

    def _on_timeline(self, positions: np.ndarray) -> np.ndarray:
        return self._subset.positions[positions] if self._subset else positions

    def _among_chosen(self, positions: np.ndarray) -> np.ndarray:
        return self._subset.members_before(positions) if self._subset else positions

    def _edge(self, days_back: float | None) -> np.ndarray:
        if days_back not in self._edges:
            self._edges[days_back] = self._among_chosen(self._timeline.edge(days_back))
        return self._edges[days_back]

    def _bounds(self, window: Window, oldest: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        start, stop = self._edge(window.span), self._edge(window.gap)
        if oldest is not None:
            return np.minimum(self._among_chosen(oldest), stop), stop
        if window.first and self._size:
            packed = self._timeline.events.packed
            cut = self._on_timeline(np.minimum(start + window.first, self._size) - 1)
            past_ties = self._among_chosen(packed.searchsorted(packed[cut], "right"))
            return start, np.clip(past_ties, start, stop)
        if window.last is None or not self._size:
            return start, stop
        cut = np.maximum(stop - window.last, 0)
        first_tie = self._timeline.first_ties[self._on_timeline(cut)]
        return np.maximum(start, self._among_chosen(first_tie)), stop

    def _total(
        self, function: str, window: Window, start: np.ndarray, stop: np.ndarray
    ) -> np.ndarray:
        if window.half_life:
            weights, total = self._fading(window, start, stop)
            counts = np.empty(0) if function == "sum" else total(weights)
            totals = counts if function == "count" else total(weights * self._values)
        else:
            totals = counts = (stop - start).astype(float)
            if self._has_lifetimes:
                totals = counts = self._summing(start, stop)(np.ones(self._size))
            if function != "count":
                totals = self._summing(start, stop)(self._values)
        if function == "mean":
            totals = totals / np.where(counts > 0, counts, np.nan)
        is_exact = function == "count" and not window.half_life
        return totals if is_exact else rounded(totals, DECIMALS.get(function, DECIMALS["mean"]))

    def _summing(self, start: np.ndarray, stop: np.ndarray) -> _Summing:
        if not self._has_lifetimes:
            return Runs(start, stop).sums
        first, last = self._moments_that_see(start, stop)
        return partial(sums_covering, first=first, last=last, places=len(start))

    def _fading(
        self, window: Window, start: np.ndarray, stop: np.ndarray
    ) -> tuple[np.ndarray, _Summing]:
        """The events' weights within their blocks, and how to sum numbers so weighted.

        A window lies in two blocks, and each of its two sums is scaled to the moment.
        """
        fading = self._timeline.fading(window)
        middle = np.clip(self._among_chosen(fading.border), start, stop)
        early, late = self._summing(start, middle), self._summing(middle, stop)

        def total(amounts: np.ndarray) -> np.ndarray:
            return (early(amounts) * fading.per_block + late(amounts)) * fading.since_border

        return self._chosen(fading.weights), total

    def _passed(self, edges: np.ndarray) -> np.ndarray:
        """For each event, how many of the moments have this edge at or before it."""
        return np.cumsum(np.bincount(edges, minlength=self._size + 1)[:-1])

    def _moments_that_see(
        self, start: np.ndarray, stop: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each event the run of moments that count it: the first, and one past the last."""
        first, last = self._passed(stop), self._passed(start)
        moments, keys = self._timeline.moments, self._chosen(self._timeline.events.keys)
        if (arrived := self._lifetimes.arrived) is not None:
            first = np.maximum(first, moments.position(keys, arrived, after=True))
        if (ends := self._lifetimes.ends) is not None:
            last = np.minimum(last, moments.position(keys, ends, after=True))
        return first, np.maximum(first, last)

    @cached_property
    def _previous_alike(self) -> np.ndarray:
        """For each event, the position of the last one with its value; -1 if it is the first."""
        codes, order = sorted_with_order(self._values)
        previous = np.full(self._size, -1)
        previous[order[1:]] = np.where(codes[1:] == codes[:-1], order[:-1], -1)
        return previous

    def _distinct(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """An event counts at the moments that see it, but no longer see its value's last event."""
        last = self._passed(start)
        first = np.maximum(self._passed(stop), np.append(last, 0)[self._previous_alike])
        counted = np.flatnonzero(first < last)
        ups, downs = (
            np.bincount(ends[counted], minlength=len(start) + 1) for ends in (first, last)
        )
        return np.cumsum(ups - downs)[:-1].astype(float)

    @cached_property
    def _days_so_far(self) -> np.ndarray:
        days = self._chosen(self._timeline.days)
        counts = np.zeros(self._size, np.int32)
        np.cumsum(days[1:] != days[:-1], out=counts[1:])
        return counts
