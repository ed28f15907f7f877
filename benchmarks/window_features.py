"""The black box to beat: LightGBM on window features over joins that were written for each task."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import duckdb
import numpy as np
import pyarrow as pa

from relearn.task.from_tables import example_column
from relearn.task.task import Task

_LAST_ROWS = (1, 3, 10)


class Events(NamedTuple):
    """A query for `who`, `at` and numbers, and the examples' column that `who` matches."""

    column: str
    query: str
    days: tuple[float, ...]


def _raced(table: str, who: str, numbers: str) -> Events:
    query = f"SELECT {who} AS who, date + 1 AS at, {numbers} FROM {table} JOIN races USING (raceId)"
    return Events(who, query, (30, 90, 365, 1095))


def _flown(who: str, numbers: str, days: tuple[float, ...]) -> Events:
    return Events(who, f"SELECT {who} AS who, time_hour AS at, {numbers} FROM flights", days)


_RESULTS = "grid, positionOrder, points, laps, statusId = 1"
_BASKETS = """SELECT household_id AS who, max(transaction_timestamp) AS at, sum(sales_value),
    count(*), sum(retail_disc), sum(coupon_disc) FROM transactions GROUP BY who, basket_id"""
_WEATHER = """SELECT origin AS who, time_hour AS at, temp, humid, wind_speed, precip, pressure,
    visib FROM weather"""
_COUPONS = (
    "SELECT household_id AS who, redemption_date + INTERVAL 1 DAY AS at FROM coupon_redemptions"
)

EVENTS = {
    "driverId": [
        _raced("results", "driverId", _RESULTS),
        _raced("qualifying", "driverId", "position"),
        _raced("driver_standings", "driverId", "points, position, wins"),
    ],
    "constructorId": [
        _raced("results", "constructorId", _RESULTS),
        _raced("constructor_standings", "constructorId", "points, position, wins"),
    ],
    "household_id": [
        Events("household_id", query, (7, 28, 56, 112)) for query in (_BASKETS, _COUPONS)
    ],
    "tailnum": [_flown("tailnum", "distance, air_time, dep_delay", (7, 14, 30, 90))],
    "origin": [
        Events("origin", _WEATHER, (1,)),
        *(
            _flown(who, "arr_delay > 15", (3 / 24, 1, 7, 30))
            for who in ("origin", "dest", "carrier")
        ),
    ],
}
"""By the column that names a task's entity."""
_OWN_COLUMNS = {"origin": ("hour", "distance", "sched_arr_time", "carrier", "origin", "dest")}


def _seconds(times: pa.Array | pa.ChunkedArray) -> np.ndarray:
    return np.array(times.to_numpy(zero_copy_only=False), dtype="datetime64[s]").astype(np.int64)


def _windows(
    events: pa.Table, who: np.ndarray, moments: np.ndarray, days: tuple[float, ...], gap: float
) -> Iterator[np.ndarray]:
    """Counts, sums and means over spans of days and over the last rows, and the time since."""
    names = np.concatenate([events["who"].to_numpy().astype(str), who.astype(str)])
    numbers = np.unique(names, return_inverse=True)[1].astype(np.int64) << 34
    stamps = numbers[: len(events)] + _seconds(events["at"]) + (1 << 32)
    order = np.argsort(stamps)
    stamps, own = stamps[order], numbers[len(events) :]
    now = own + moments + (1 << 32)
    first, end = np.searchsorted(stamps, own), np.searchsorted(stamps, now - gap * 86400)
    starts = [np.searchsorted(stamps, now - (gap + span) * 86400) for span in days] + [first]
    yield np.where(end > first, now - stamps[end - 1], np.nan)
    yield from (end - start for start in starts)
    for column in events.columns[2:]:
        values = column.cast(pa.float64()).to_numpy()[order]
        sums, known = (
            np.append(0, np.cumsum(x)) for x in (np.nan_to_num(values), values == values)
        )
        yield from (sums[end] - sums[start] for start in starts)
        for start in starts + [np.maximum(first, end - rows) for rows in _LAST_ROWS]:
            count = known[end] - known[start]
            yield (sums[end] - sums[start]) / np.where(count > 0, count, np.nan)


def lightgbm_scores(folder: Path, entity: str, training: Task, scored: Task) -> np.ndarray:
    """From the joins that `EVENTS` has for the entity."""

    def column(name: str) -> np.ndarray:
        parts = [example_column(task, name) for task in (training, scored)]
        return pa.concat_arrays(parts).to_numpy(zero_copy_only=False)

    connection = duckdb.connect(config={"threads": 1})
    for path in folder.iterdir():
        is_text = path.suffix == ".csv"
        source = (
            connection.read_csv(str(path), na_values=["NA", "\\N"], null_padding=True)
            if is_text
            else connection.read_parquet(str(path))
        )
        source.create_view(path.stem)
    moments = np.concatenate([_seconds(task.moments) for task in (training, scored)])
    features = [np.unique(column(n), return_inverse=True)[1] for n in _OWN_COLUMNS.get(entity, ())]
    for events in EVENTS[entity]:
        table = connection.sql(events.query).to_arrow_table()
        # A flight's delay is known only once the task's horizon has passed.
        is_label = entity == "origin" and events.query != _WEATHER and training.horizon is not None
        gap = training.horizon.days if is_label else 0
        features += _windows(table, column(events.column), moments, events.days, gap)
    return fitted_lightgbm(np.array(features, dtype=np.float32).T, training)


def fitted_lightgbm(inputs: np.ndarray, training: Task, **changes: Any) -> np.ndarray:
    """The scores of the rows of `inputs` that follow those of `training`.

    It stops early on the latest fifth of the training examples, and then refits on all.
    `changes` are LightGBM's settings, and the most `rounds`.
    """
    import lightgbm

    known, is_late, labels = inputs[: len(training)], _seconds(training.moments), training.labels
    is_late = (is_late > np.quantile(is_late, 0.8)) | (is_late == is_late.max())
    objective = "l1" if training.target.kind == "numeric" else "binary"
    settings = {"objective": objective, "learning_rate": 0.08, "num_leaves": 15, "max_bin": 63}
    settings |= {"feature_fraction": 0.5, "num_threads": 1, "verbose": -1}
    settings |= changes
    most_rounds = settings.pop("rounds", 300)
    early, late = (lightgbm.Dataset(known[rows], labels[rows]) for rows in (~is_late, is_late))
    stopping = lightgbm.early_stopping(20, verbose=False)
    rounds = lightgbm.train(
        settings, early, most_rounds, [late], callbacks=[stopping]
    ).best_iteration
    model = lightgbm.train(settings, lightgbm.Dataset(known, labels), rounds)
    return np.asarray(model.predict(inputs[len(training) :]))
