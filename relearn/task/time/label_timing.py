"""Decides when the labels in a table become known, and whether they follow entities over time."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from relearn.catalog import names
from relearn.catalog.dates.roles import is_date
from relearn.catalog.layout import StoredColumn, StoredTable
from relearn.catalog.rows import computation, origin
from relearn.task.question.spans import Span, span_in_name
from relearn.task.question.target_text import Place
from relearn.task.time.date_checks import Repeats
from relearn.task.time.dating import Dating, computed
from relearn.task.time.moment_column import names_a_snapshot
from relearn.task.time.row_dates import LaterDate

_OUTLOOK = re.compile(r"next.*|future|ahead|will|within|forward|label|target|y|churn.*|\d+[a-z]*")
_FEWEST_MOMENTS = 1.5
"""Keys with fewer moments each, on average, mostly occur once."""
_FEWEST_ENTITIES = 30
"""Outside a table of snapshots, a key with fewer values names a kind of thing, such as a region."""
_NEARLY_ALL = 0.9
"""A table of snapshots has one row per entity and time. This share allows for some repeats."""
_SHARED_BY = 3
"""A moment that so many entities share, on average, was chosen by someone and did not happen."""


def time_labels(dating: Dating, label: Place, moment: str, horizon: Span | None) -> list[str]:
    """Add to `dating` when each label may be evidence. Returns what the user should be told.

    That is never before its own example's moment, so no example reads its own label by any path.
    """
    table = dating.layout.by_name[label.table.name]
    assert label.column is not None
    time = table.by_name[moment]
    entity, repeats = _entity(dating, table, label.column, time)
    if entity:
        dating.timing = replace(dating.timing, entity=(entity.name,))
    settling = _settling_dates(dating, table, label.column) if is_date(time) else []
    is_snapshots = repeats and _is_snapshots(table, time, repeats)
    is_outlook = is_snapshots and not settling and not _measures_its_period(label.column, time)
    ends = settling or ([] if horizon or is_outlook else _last_stage(dating, table, time))
    start = _horizon_end(table, time, horizon) if horizon and horizon.count else time
    if ends or start.name != table.dated_by:
        known = dating.latest(table, [*ends, start]) if ends else start
        _known_after(dating, table, label.column, known)
        if settling:
            dating.timing = replace(dating.timing, label_time=known.name)
    if horizon:
        return []
    name = f"{table.name}.{label.column.name}"
    if entity and is_outlook:
        dating.timing = replace(dating.timing, shares_labels=False)
        gap = span_in_name(label.column.name) if is_date(time) else None
        in_tests = f"training stops {gap} before a test, as its name suggests"
        return [
            f"Each {entity.name} has labels at many moments, and an earlier label may cover time "
            f"that is still to come. So no rule reads {name} of other rows, and "
            f"{in_tests if gap else 'the last labels before a test may overlap it'}. "
            "Say with --horizon how long a label takes to be known."
        ]
    if settling or (entity and (ends or _measures_its_period(label.column, time))):
        dating.timing = replace(dating.timing, knows_label_times=True)
    if entity and not ends:
        return [
            f"Each {entity.name} has labels at many moments, and {name} is taken to be known "
            "right after its moment. If it takes longer, the figures flatter: give --horizon."
        ]
    return []


def _entity(
    dating: Dating, table: StoredTable, label: StoredColumn, time: StoredColumn
) -> tuple[StoredColumn, Repeats] | tuple[None, None]:
    """The key with the most values, of those that come back at many moments."""
    keys = [
        column
        for column in table.columns
        if column.kind == "identifier" or (column.kind == "category" and _is_key(table, column))
        if column.name not in (label.name, time.name) and (column.name,) != table.primary_key
    ]
    for key in sorted(keys, key=lambda column: -(column.distinct or 0)):
        repeats = dating.checks.repeats(table, key, time)
        is_followed = repeats.keys and repeats.pairs >= _FEWEST_MOMENTS * repeats.keys
        if is_followed and (
            repeats.keys >= _FEWEST_ENTITIES or _is_snapshots(table, time, repeats)
        ):
            return key, repeats
    return None, None


def _is_key(table: StoredTable, column: StoredColumn) -> bool:
    return names.is_key_name(column.name) or column.name in table.primary_key


def _is_snapshots(table: StoredTable, time: StoredColumn, repeats: Repeats) -> bool:
    """Whether the rows look at entities from time to time, rather than record events."""
    is_regular = repeats.pairs >= _SHARED_BY * max(repeats.times, repeats.keys)
    is_dense = repeats.pairs * _SHARED_BY >= repeats.keys * repeats.times
    is_once_each = repeats.pairs >= _NEARLY_ALL * table.rows
    return is_once_each and (names_a_snapshot(time.name) or (is_regular and is_dense))


def _measures_its_period(label: StoredColumn, time: StoredColumn) -> bool:
    """A year's salary or a day's sales is complete when the next row begins, unlike an outlook."""
    if names_a_snapshot(time.name) or any(map(_OUTLOOK.fullmatch, names.words(label.name))):
        return False
    return label.kind == "number" or not is_date(time)


def _horizon_end(table: StoredTable, time: StoredColumn, horizon: Span) -> StoredColumn:
    """The last instant of a label's window: once that has passed, the label is known."""
    if not horizon.unit:
        last = horizon.count - 1 if time.data_type == "integer" else horizon.count
        return computed(table, time, "plus", last)
    count, unit = horizon.in_sql_units
    return computed(table, time, unit, count)


def _settling_dates(dating: Dating, table: StoredTable, label: StoredColumn) -> list[StoredColumn]:
    """The dates that a label compares, or the one that it is filled in with."""
    known_at = dict(dating.timing.of(table.name).known_at)
    compared = computation(label.reading)
    dates = []
    for name, how in compared.columns if compared else [(label.name, label.reading)]:
        stored = table.by_name.get(name)
        if name in known_at:
            dates.append(table.by_name[known_at[name]])
        elif compared and stored and is_date(stored):
            dates.append(stored)
        elif compared and stored is None and (lent := _parents_date(dating, table, name, how)):
            dates.append(lent)
    return dates


def _parents_date(dating: Dating, table: StoredTable, name: str, how: str) -> StoredColumn | None:
    holder, own_name, _ = origin(table.name, name, how)
    column = dating.layout.by_name[holder].by_name[own_name]
    return replace(column, name=name, reading=how) if is_date(column) else None


def _last_stage(dating: Dating, table: StoredTable, time: StoredColumn) -> list[StoredColumn]:
    """The last date that usually follows the moment, as `returned_on`. No label is sure before."""
    timing = dating.timing.of(table.name)
    hidden = [table.by_name[name] for name, _ in timing.known_at if name not in timing.overwritten]
    stages = [dating.later_date(table, c, time) for c in hidden if is_date(c) and is_date(time)]
    stages = [each for each in stages if len(each.lags) and np.mean(each.lags > 0) > 0.5]

    def lateness(stage: LaterDate) -> tuple[float, float, str]:
        return min(stage.has_ended.mean(), 0.5), float(np.median(stage.lags)), stage.date.name

    last = max(stages, key=lateness, default=None)
    return [table.by_name[dict(timing.known_at)[last.date.name]]] if last else []


def _known_after(
    dating: Dating, table: StoredTable, label: StoredColumn, time: StoredColumn
) -> None:
    added = [] if time.name in table.by_name else [replace(time, kind="unusable")]
    known_at = dict(dating.timing.of(table.name).known_at) | {label.name: time.name}
    days = dating.timing.of(table.name).whole_days
    if (
        is_date(time)
        and not computation(time.reading)
        and dating.checks.holds_whole_days(table, time)
    ):
        days = tuple(dict.fromkeys((*days, time.name)))
    dating.change(table.name, *added, known_at=tuple(known_at.items()), whole_days=days)
