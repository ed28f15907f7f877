"""Series at scale, and how many later outcomes the intervals hold."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import duckdb
import numpy as np

import relearn
from benchmarks.forecast_tasks import Question, folder_of, split_task
from benchmarks.harness import Context, Table, isolated
from benchmarks.suite_tasks import OPEN

_DAYS, _STORES, _STEPS = 3 * 365, 100, 8
_NUMBERS = ("transit", "power", "turbofan", "f1 position", "journey spend", "oatmeal", "tourism")
_SALES = """
CREATE TABLE stores AS
    SELECT range AS store_id, 'region ' || range % 5 AS region FROM range({stores});
CREATE TABLE products AS
    SELECT range + 1000 AS product_id, 'kind ' || range % 12 AS kind FROM range({products});
CREATE TABLE sales AS
    SELECT store_id, product_id, DATE '2022-01-03' + day::INT AS sold_on,
        floor((1 + hash(store_id, product_id) % 12) * (1 + 0.4 * (day % 7 >= 5)::INT)
            * (1 + 0.3 * sin(day / 58.1 + product_id % 12))
            * (hash(store_id, product_id, day) % 1000) / 500)::INT AS units
    FROM range({days}) AS days(day), stores, products
"""


def run(context: Context) -> Iterator[Table]:
    table = Table(
        "Many series",
        f"A made-up chain with a row for each store, product and day of three years, in a DuckDB "
        f"file. It asks for `sum(sales.units)` by store and product, with `--steps {_STEPS}`. CPU "
        "seconds run from opening the file, through learning, to each series' predictions.",
    )
    series = 2_000 if context.quick else 50_000
    path = make_sales(context.scratch / "sales.duckdb", series)
    for horizon in ("1d", "1w"):
        ours = isolated(forecast_all, path, horizon)
        row = {"series": series, "rows": series * _DAYS, "horizon": horizon}
        row |= ours.value or {"examples": ours.failure}
        table.add(row | {"CPU s": ours.cpu_seconds, "peak MB": ours.peak_mb})
    yield table
    table = Table(
        "Intervals",
        "The share of each task's test period that lies within `--interval 0.8` and `0.95`, and "
        "the mean width of the first as a multiple of the model's MAE. Default settings, one seed.",
    )
    for name in _NUMBERS[:1] if context.quick else (*_NUMBERS, "baseball"):
        if (context.data / OPEN[name].folder).is_dir():
            folder = folder_of(OPEN[name], context.data, context.scratch)
            ours = isolated(coverage, OPEN[name], folder, "test")
            table.add({"task": name} | (ours.value or {"within 0.8": ours.failure}))
    yield table


def make_sales(path: Path, series: int) -> Path:
    with duckdb.connect(path) as connection:
        connection.execute(_SALES.format(stores=_STORES, products=series // _STORES, days=_DAYS))
    return path


def forecast_all(path: Path, horizon: str) -> dict[str, Any]:
    with relearn.connect(path) as db:
        keys = "sales.store_id,sales.product_id"
        task = db.task("sum(sales.units)", entity=keys, horizon=horizon, steps=_STEPS)
        model = db.learn(task)
        predictions = model.predict(db, interval=0.8)
    assert model.held_out is not None
    return {"examples": len(task), "predictions": len(predictions), "MAE": model.held_out.mae}


def coverage(question: Question, folder: Path, period: str) -> dict[str, Any]:
    with relearn.connect(folder, threads=1) as db:
        training, scored = split_task(db, question, period)
        model = db.learn(training)
        narrow, wide = (model.predict(scored, interval=share) for share in (0.8, 0.95))
    row: dict[str, Any] = {"examples": len(scored)}
    for name, table in (("within 0.8", narrow), ("within 0.95", wide)):
        lower, upper = table["lower"].to_numpy(), table["upper"].to_numpy()
        row[name] = f"{np.mean((lower <= scored.labels) & (scored.labels <= upper)):.1%}"
    error = np.abs(narrow["prediction"].to_numpy() - scored.labels).mean()
    return row | {"width": float(np.mean(narrow["upper"].to_numpy() - narrow["lower"]) / error)}
