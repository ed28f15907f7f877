"""Tells from a table's rows what each of its dates records, whatever it is called.

The data ends at some day, called today here, and that end gives each kind of date away:

| a date after its row's start is | if the rows show that |
|---|---|
| an `ending` | it is empty or a placeholder on current rows, or the next row starts with it |
| `planned` | it follows the start by a set term, such as 30 days, and so runs past today |
| an `arrival` | no row still waits for it, so rows are there only once it has passed |
| `overwritten` | no row waits for it in a table of lasting things, or it piles up near today |

Names decide only what the rows leave open.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from relearn.catalog.dates import roles
from relearn.catalog.layout import StoredColumn, StoredTable
from relearn.task.time.row_samples import FEWEST_ROWS, SLIPS, RowSample, commonest, repeating_keys

Role: TypeAlias = Literal["earlier", "ending", "planned", "arrival", "overwritten"]

YEAR = 365.25
CHILDHOOD = 12 * YEAR
"""A date that lies so long before the rest of the data is one of birth, or like one."""
_SLACK = 2.0
"""The tables of one export may end so many days apart."""
_NOTABLE = 0.05
"""So large a share of the rows is a kind of row, and no slip."""
_LONG = 0.1
"""A wait of this share of the table's whole time is long, and a date so near today is recent."""


def likeliest_starts(
    table: StoredTable, dates: Sequence[StoredColumn], sample: RowSample
) -> list[StoredColumn]:
    """The dates, likeliest first to say when a row came to be: as a rule, the earliest."""
    medians = {date.name: _median(sample[date.name]) for date in dates}
    filled = [date for date in dates if (date.nulls or 0) <= _NOTABLE * table.rows]

    def unlikeliness(date: StoredColumn) -> tuple[object, ...]:
        is_birth = any(medians[other.name] - medians[date.name] > CHILDHOOD for other in filled)
        return (
            is_birth,
            _describes_a_parent(table, date, sample),
            not roles.is_beginning(date.name),
            roles.is_latest(date.name),
            date not in filled,
            # Rows are compared with themselves, since a date that recent rows lack seems early.
            sum(_median(sample[date.name] - sample[other.name]) > 0 for other in dates),
            sum(np.nansum(sample[date.name] - sample[other.name]) > 0 for other in dates),
            date.name,
        )

    return sorted(dates, key=unlikeliness)


def _describes_a_parent(table: StoredTable, date: StoredColumn, sample: RowSample) -> bool:
    """Whether all the rows of one thing share it, as a customer's orders do a date of joining."""
    for key in repeating_keys(table):
        pairs = np.column_stack([sample[key.name], sample[date.name]])
        pairs = pairs[~np.isnan(pairs).any(axis=1)]
        things = len(np.unique(pairs[:, 0]))
        if len(pairs) - things >= FEWEST_ROWS and len(np.unique(pairs, axis=0)) == things:
            return True
    return False


def _median(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else np.nan


class LaterDate:
    """One date of a table, beside the date from which its rows exist, if they have one."""

    def __init__(
        self,
        table: StoredTable,
        date: StoredColumn,
        start: StoredColumn | None,
        sample: RowSample,
        today: Callable[[], float],
    ) -> None:
        self._table, self._sample, self._today = table, sample, today
        self.date = date
        self._written = sample[date.name]
        self.starts = sample[start.name] if start else np.full(len(sample), np.nan)

    def role(self, *, is_lasting: bool) -> Role:
        """`is_lasting` says that a row is one thing, such as a customer, and no event."""
        name = self.date.name
        if self._is_never_later:
            return "earlier"
        if self.next_row_delay is not None and not self._follows_terms:
            return "ending"
        if self._piles_up_today and not self._follows_terms:
            return "overwritten"
        if roles.is_arrival(name) and self._is_always_filled and not self._is_one_load:
            return "arrival"
        if roles.is_latest(name):  # A snapshot may hold the time of day of an event on its date.
            return (
                "earlier" if len(self.lags) and np.mean(self.lags > 1) <= SLIPS else "overwritten"
            )
        if np.mean(~self.has_ended) >= _NOTABLE:
            return "ending"
        if roles.is_planned(name):
            return "planned"
        if self._is_always_filled and self._is_never_awaited:
            if self._is_one_load or self.leaves_some_untouched:
                return "overwritten"
            if not is_lasting:
                return "arrival"
            return "overwritten" if self.is_long_after else "ending"
        is_ending = roles.is_ending(name, self._table.name.name)
        return "planned" if self._follows_terms and not is_ending else "ending"

    @cached_property
    def ends(self) -> np.ndarray:
        """The dates that tell of something: placeholders are missing."""
        ends = self._written.copy()
        if not np.isnan(ends).all():
            usual, share = commonest(ends[~np.isnan(ends)])
            if share >= _NOTABLE and usual >= self._today() - _SLACK and self._is_far(usual):
                ends[ends == usual] = np.nan
            ends[ends > self._today() + 50 * YEAR] = np.nan
        if self.early_placeholder is not None:
            ends[ends <= self.early_placeholder] = np.nan
        return ends

    def _is_far(self, day: float) -> bool:
        """Whether rows from all times have this date, as they have the day of an export."""
        starts = self.starts[self._written == day]
        if np.isnan(starts).all():
            return len(starts) >= FEWEST_ROWS
        return bool(np.nanmax(starts) - np.nanmin(starts) > _LONG * self._span)

    @cached_property
    def early_placeholder(self) -> float | None:
        """A date such as 1900-01-01 that stands for "not yet". It would seem to have passed."""
        known = self._written[~np.isnan(self._written)]
        if not len(known):
            return None
        others, first = known[known > known.min()], float(known.min())
        is_repeated = len(known) - len(others) >= max(SLIPS * len(known), 2)
        return first if is_repeated and len(others) and others.min() - first > CHILDHOOD else None

    @cached_property
    def has_ended(self) -> np.ndarray:
        return ~np.isnan(self.ends)

    @cached_property
    def lags(self) -> np.ndarray:
        """The days from each row's start to this date, where it has both."""
        lags = self.ends - self.starts
        return np.asarray(lags[~np.isnan(lags)])

    @cached_property
    def _span(self) -> float:
        """The days from the table's first rows to today."""
        times = self._written if np.isnan(self.starts).all() else self.starts
        return max(self._today() - float(np.nanquantile(times, SLIPS)), 1.0)

    @property
    def _is_never_later(self) -> bool:
        lags = self._written - self.starts
        is_known = ~np.isnan(lags)
        is_real = self.early_placeholder is None
        return bool(is_real and is_known.any() and np.mean(lags[is_known] > 0) <= SLIPS / 10)

    @property
    def _is_always_filled(self) -> bool:
        return bool(np.mean(~self.has_ended) <= SLIPS / 2)

    @property
    def is_long_after(self) -> bool:
        return not len(self.lags) or float(np.median(self.lags)) > _LONG * self._span

    @property
    def straddles_start(self) -> bool:
        """Whether every row has it, some before their start and some after."""
        if not self._is_always_filled or not len(self.lags):
            return False
        return bool(min(np.mean(self.lags < 0), np.mean(self.lags > 0)) >= _NOTABLE)

    @cached_property
    def is_touched(self) -> np.ndarray:
        """For a date of last change, which rows have changed since they came to be."""
        return np.asarray(self.ends - self.starts > 1)

    @property
    def leaves_some_untouched(self) -> bool:
        """Many rows have their start as this date, and the others a far later one."""
        later = self.lags[self.lags > 1]
        is_mixed = 0 < len(later) <= (1 - 2 * _NOTABLE) * len(self.lags)
        return bool(is_mixed and np.median(later) > _LONG * self._span)

    @property
    def _is_one_load(self) -> bool:
        """Whether old rows came all at once, in an import."""
        if len(self.lags) < FEWEST_ROWS:
            return False
        days = (np.floor(times[~np.isnan(times)]) for times in (self.ends, self.starts))
        ending, starting = (commonest(each)[1] for each in days)
        return ending > max(4 * _NOTABLE, 3 * starting)

    @property
    def _is_never_awaited(self) -> bool:
        """Whether today no row waits for this date, though at most times several did."""
        today, stretch = self._today(), self._span / 4
        starts = np.nan_to_num(self.starts, nan=-np.inf)
        waited = self.ends.clip(max=today) - starts.clip(min=today - stretch)
        usually_waiting = np.nansum(waited.clip(min=0)) / stretch
        waiting = np.count_nonzero(self.ends > today + _SLACK)
        is_prompt = len(self.lags) > 0 and np.median(self.lags) <= 1
        return bool(usually_waiting >= 3 and (waiting <= usually_waiting / 5 or is_prompt))

    @property
    def _piles_up_today(self) -> bool:
        """A date that each new event replaces is recent for all who are still active."""

        def share_near_today(times: np.ndarray) -> float:
            known = times[~np.isnan(times)]
            is_near = np.abs(known - self._today()) < _LONG * self._span
            return float(is_near.mean()) if len(known) else 0.0

        if np.count_nonzero(self.has_ended) < 3 * FEWEST_ROWS:
            return False
        starts = self.starts[self.has_ended]
        return share_near_today(self.ends) > 3 * max(_LONG, share_near_today(starts))

    @cached_property
    def _follows_terms(self) -> bool:
        """Whether it lies one of a few set lengths after the start, give or take a short month."""
        if len(self.lags) < FEWEST_ROWS or np.median(self.lags) < 7:
            return False
        lags, counts = np.unique(self.lags.round(), return_counts=True)
        is_usual = counts >= SLIPS * len(self.lags)
        terms = np.split(lags[is_usual], np.flatnonzero(np.diff(lags[is_usual]) > 3) + 1)
        are_few = counts[is_usual].sum() >= (1 - _NOTABLE) * len(self.lags) and len(terms) <= 6
        return bool(are_few and all(np.ptp(term) <= 3 for term in terms))

    @cached_property
    def next_row_delay(self) -> int | None:
        """In a table of versions, the days from a row's end to the next row's start: 0 or 1."""
        is_closed = np.floor(self.ends) > np.floor(self.starts)
        if np.count_nonzero(is_closed) < FEWEST_ROWS:
            return None
        for key in repeating_keys(self._table):
            things = np.unique(self._sample[key.name], return_inverse=True)[1] * 1e7
            begun, ended = things + np.floor(self.starts), (things + np.floor(self.ends))[is_closed]
            # Where a thing has rows on most days, one starts on any day by chance.
            same_day, next_day, by_chance = (np.isin(ended + d, begun).mean() for d in (0, 1, 3))
            if max(same_day, next_day) - by_chance >= 0.5:
                return 1 if next_day > same_day else 0
        return None
