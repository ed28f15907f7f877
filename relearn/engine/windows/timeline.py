"""Windows over events held in numpy, for many moments at once.

Events are sorted by key and time, so a window is a run of positions: from `start` up to `stop`.
Moments are sorted the same way, so both ends only ever move forward.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from relearn.engine.group_constants import DECIMALS, rounded
from relearn.engine.sorting import sorted_with_order
from relearn.engine.windows.clock import Clock
from relearn.engine.windows.keyed_times import KeyedTimes
from relearn.engine.windows.split_body import OLDEST
from relearn.logic.clauses import Window

# A fraction is kept to this many bits, which leaves 25 of an integer's 63 for adding them up.
_FRACTION_BITS = 38


class Timeline:
    """Sorted events, and the sorted moments at which they are looked back on."""

    def __init__(self, events: KeyedTimes, moments: KeyedTimes, clock: Clock) -> None:
        self.events, self.moments, self.clock = events, moments, clock
        self.moment_keys, self.moment_times = moments.keys, moments.times
        self._edges: dict[float, np.ndarray] = {}

    @cached_property
    def first_ties(self) -> np.ndarray:
        """For each event, the position of the first one with its key and time."""
        packed = self.events.packed
        firsts = np.flatnonzero(np.concatenate([[True], packed[1:] != packed[:-1]]))
        return np.repeat(firsts, np.diff(firsts, append=len(packed)))

    def position(self, ticks: np.ndarray) -> np.ndarray:
        """For each moment, the first event of its key that is not before the given tick.

        NaN lies after every event.
        """
        return self.events.position(self.moment_keys, ticks)

    def edge(self, days_back: float | None) -> np.ndarray:
        """The same for a tick so long before each moment; None for the beginning of time."""
        back = np.inf if days_back is None else self.clock.length(days_back)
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

    def measure(
        self, function: str, window: Window, is_day: bool, oldest: np.ndarray | None = None
    ) -> np.ndarray:
        """The aggregate at each moment; NaN where it is unknown.

        If other events decide which are the last few, `oldest` is where those begin on the
        timeline.
        """
        start, stop = self._bounds(window, oldest)
        if function in ("count", "sum", "mean"):
            return self._total(function, window, start, stop)
        if function == "distinct":
            return self._distinct(start, stop)
        found = np.full(len(start), 0.0 if function == "active_days" else np.nan)
        some = np.flatnonzero(start < stop)
        start, stop, clock = start[some], stop[some], self._timeline.clock
        if function == "active_days":
            found[some] = 1 + self._days_so_far[stop - 1] - self._days_so_far[start]
        elif function in ("min", "max"):
            fold = np.minimum if function == "min" else np.maximum
            found[some] = _extremes(fold, self._values, start, stop)
        else:
            ends = self._events.packed[stop - 1 if function == "since_last" else start]
            found[some] = self._events._replace(packed=ends).times
            if function != OLDEST:
                found = (self._timeline.moment_times - found) / clock.day
                return np.ceil(found) if is_day else found
        return found

    def _chosen(self, of_every_event: np.ndarray) -> np.ndarray:
        return of_every_event[self._subset.positions] if self._subset else of_every_event

    def _among_chosen(self, positions: np.ndarray) -> np.ndarray:
        return self._subset.members_before(positions) if self._subset else positions

    @cached_property
    def _times(self) -> np.ndarray:
        return self._events.times

    @cached_property
    def _events(self) -> KeyedTimes:
        events = self._timeline.events
        return events._replace(packed=self._chosen(events.packed))

    def _edge(self, days_back: float | None) -> np.ndarray:
        if days_back not in self._edges:
            self._edges[days_back] = self._among_chosen(self._timeline.edge(days_back))
        return self._edges[days_back]

    def _bounds(self, window: Window, oldest: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        start, stop = self._edge(window.span), self._edge(window.gap)
        if oldest is not None:
            return np.minimum(self._among_chosen(oldest), stop), stop
        if window.last is None or not self._size:
            return start, stop
        cut = np.maximum(stop - window.last, 0)
        first_tie = self._timeline.first_ties[self._subset.positions[cut] if self._subset else cut]
        return np.maximum(start, self._among_chosen(first_tie)), stop

    def _total(
        self, function: str, window: Window, start: np.ndarray, stop: np.ndarray
    ) -> np.ndarray:
        counts, totals = stop - start, np.zeros(0)
        if window.half_life:
            counts, totals = self._weighted(window, start, stop, with_values=function != "count")
        elif any(ticks is not None for ticks in self._lifetimes):
            first, last = self._moments_that_see(start, stop)
            counts = _RunningSums(np.ones(self._size)).covering(first, last, len(start))
            if function != "count":
                totals = self._sums.covering(first, last, len(start))
        elif function != "count":
            totals = self._sums.between(start, stop)
        if function == "count":
            return rounded(counts, DECIMALS["mean"]) if window.half_life else counts.astype(float)
        if function == "mean":
            totals = totals / np.where(counts > 0, counts, np.nan)
        return rounded(totals, DECIMALS[function])

    @cached_property
    def _sums(self) -> _RunningSums:
        return _RunningSums(self._values)

    def _weighted(
        self, window: Window, start: np.ndarray, stop: np.ndarray, *, with_values: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Weights are taken from the start of a block as long as the span, so none overflows.

        A window then lies in two blocks, and each of its two sums is scaled to the moment.
        """
        assert window.span and window.half_life
        timeline = self._timeline
        span, half_life = map(timeline.clock.length, (window.span, window.half_life))
        weights = np.exp2((self._times - np.floor(self._times / span) * span) / half_life)
        border = np.floor(timeline.moment_times / span) * span
        middle = np.clip(self._among_chosen(timeline.position(border)), start, stop)
        scale = np.exp2((border - timeline.moment_times) / half_life)

        def total(amounts: np.ndarray) -> np.ndarray:
            sums = _RunningSums(amounts)
            early = sums.between(start, middle) * np.exp2(-span / half_life)
            return (early + sums.between(middle, stop)) * scale

        return total(weights), total(weights * self._values) if with_values else np.zeros(0)

    def _passed(self, edges: np.ndarray) -> np.ndarray:
        """For each event, how many of the moments have this edge at or before it."""
        return np.cumsum(np.bincount(edges, minlength=self._size + 1)[:-1])

    def _moments_that_see(
        self, start: np.ndarray, stop: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each event the run of moments that count it: the first, and one past the last."""
        first, last = self._passed(stop), self._passed(start)
        moments, keys = self._timeline.moments, self._events.keys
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
        clock = self._timeline.clock
        days = np.floor(self._times / clock.day) if clock.is_calendar else self._times
        return np.concatenate([[0], np.cumsum(days[1:] != days[:-1])])


class _RunningSums:
    """Sums of runs of numbers, in fixed point.

    Integers add up exactly, even where the running total wraps around. So a window's sum owes
    nothing to the order of the rows, or to any row outside it.
    """

    def __init__(self, values: np.ndarray) -> None:
        # Only numbers whose sum could pass 2**62 are scaled down.
        largest = max(values.max(initial=0), -values.min(initial=0))
        unit = 2.0 ** max(0, int(np.ceil(np.log2(1 + largest) + np.log2(1 + len(values)) - 62)))
        scaled = values if unit == 1 else values / unit
        whole = scaled.astype(np.int64)
        self._parts = [(unit, whole)]
        fraction = scaled - whole
        if fraction.any():
            fraction *= 2.0**_FRACTION_BITS
            np.rint(fraction, out=fraction)
            self._parts.append((unit / 2.0**_FRACTION_BITS, fraction.astype(np.int64)))

    @cached_property
    def _totals(self) -> list[tuple[float, np.ndarray]]:
        totals = []
        for unit, amounts in self._parts:
            running = np.zeros(len(amounts) + 1, np.int64)
            np.cumsum(amounts, out=running[1:])
            totals.append((unit, running))
        return totals

    def between(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        return np.sum([unit * (totals[stop] - totals[start]) for unit, totals in self._totals], 0)

    def covering(self, first: np.ndarray, last: np.ndarray, places: int) -> np.ndarray:
        """For each place, the sum of the numbers whose run from `first` up to `last` covers it."""
        found = np.zeros(places)
        for unit, amounts in self._parts:
            steps = np.zeros(places + 1, np.int64)
            np.add.at(steps, first, amounts)
            np.subtract.at(steps, last, amounts)
            found += unit * np.cumsum(steps[:-1])
        return found


def _extremes(
    fold: np.ufunc, values: np.ndarray, start: np.ndarray, stop: np.ndarray
) -> np.ndarray:
    """The least or greatest of each run, none of them empty, by a sparse table.

    The values are first folded between neighbouring edges of runs, which leaves few of them.
    """
    if not len(start):
        return np.empty(0)
    both = np.concatenate([start, stop])
    order = both.argsort(kind="stable")  # Merges the two ascending halves.
    is_new = np.diff(both[order], prepend=-1) != 0
    edges = both[order[is_new]]
    table = fold.reduceat(values[: edges[-1]], edges[:-1])
    both[order] = np.cumsum(is_new) - 1
    first, last = np.split(both, 2)
    levels = np.frexp(last - first)[1] - 1
    found = np.empty(len(start))
    for level in range(levels.max() + 1):
        width = 1 << level
        runs = np.flatnonzero(levels == level)
        found[runs] = fold(table[first[runs]], table[last[runs] - width])
        table = fold(table[:-width], table[width:])
    return found
