"""How the cost of windows over time grows with the events and with the moments."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.harness import Context, Table, isolated

EVENTS_PER_CUSTOMER = 500
_DAYS = 400
_QUESTION = {"target": "count(purchases) = 0", "entity": "customers", "horizon": "7d"}


def make_shop(path: Path, events: int) -> None:
    """Customers who buy at their own pace, a third of whom stop on a day of their own."""
    import duckdb

    customers = events // EVENTS_PER_CUSTOMER
    with duckdb.connect(path) as connection:
        connection.execute("SET enable_progress_bar = false")
        connection.execute(
            f"""
            CREATE MACRO luck(n, salt) AS hash(n * 8 + salt) / 2 ** 64;
            CREATE TABLE customers AS
            SELECT n::INT AS customer_id, 'region ' || n % 7 AS region FROM range({customers}) t(n);
            CREATE TABLE purchases AS
            SELECT who AS customer_id,
                   TIMESTAMP '2024-01-01' + to_seconds((
                       luck(n, 1) * least(1, 0.6 + 1.2 * luck(who, 2)) * {_DAYS} * 86400
                   )::BIGINT) AS bought_at,
                   round(1 + 90 * luck(n, 3) ** 3, 2) AS amount,
                   ['shop', 'web', 'app'][1 + (hash(n) % 3)::INT] AS channel
            FROM (SELECT n, floor(luck(n, 4) ** 2 * {customers})::INT AS who
                  FROM range({events}) t(n))
            """
        )


def _task(db: Any, moments: int) -> Any:
    return db.task(**_QUESTION, every=f"{(_DAYS - 7) * 24 // (moments + 1) + 1}h")


def _aggregates(task: Any) -> list[Any]:
    """Eight functions, each over the last 7, 28 and 90 days and the last 10 purchases."""
    from relearn.logic.clauses import Aggregate, Literal, Window
    from relearn.logic.terms import Var

    purchase, when, amount, channel = map(Var, ["Purchase", "When", "Amount", "Channel"])
    values = {"customer": task.target.head.args[0], "bought_at": when}
    values |= {"amount": amount, "channel": channel}
    *rows, paid, by = (Literal(f"purchases_{name}", (purchase, v)) for name, v in values.items())
    is_web = by, Literal("=", (channel, "web"))
    plain = [Aggregate(name, (*rows,)) for name in ("count", "active_days", "since_last")]
    plain += [Aggregate(name, (*rows, paid), amount) for name in ("sum", "mean", "min", "max")]
    plain += [Aggregate("share", (*rows,), part=is_web)]
    windows = [Window(when, 7), Window(when, 28), Window(when, 90), Window(when, last=10)]
    return [aggregate._replace(window=window) for aggregate in plain for window in windows]


def _measure(path: Path, moments: int) -> dict[str, Any]:
    import relearn
    from relearn.engine.counter import Counter

    with relearn.connect(path, threads=1) as db:
        task = _task(db, moments)
        started = time.process_time()
        Counter(task).aggregates(task.target.head, _aggregates(task))
        return {"examples": len(task), "CPU s": time.process_time() - started}


def _learn(path: Path, moments: int) -> dict[str, Any]:
    import relearn

    with relearn.connect(path) as db:
        task = _task(db, moments)
        model = db.train(task).model
        return {"examples": len(task), "AUC-ROC held out": model.held_out.auc_roc}


def _shop(context: Context, events: int) -> Path:
    path = context.scratch / f"purchases-{events}.duckdb"
    if not path.exists():
        isolated(make_shop, path, events)
    return path


def run(context: Context) -> Iterator[Table]:
    tenth = 1_000_000 if context.quick else 10_000_000
    table = Table(
        "Windows over time",
        "32 aggregates of a customer's purchases: count, active days, recency, sum, mean, least, "
        "greatest and a share, each over 7, 28 and 90 days and the last 10 rows. The data is "
        f"synthetic, with {EVENTS_PER_CUSTOMER} purchases a customer, in DuckDB on one thread.",
    )
    for moments in (10, 100):
        measured = isolated(_measure, _shop(context, tenth), moments)
        table.add({"events": tenth} | (measured.value or {"examples": measured.failure}))
    yield table
    table = Table(
        "Forecasts on large tables",
        "Which of the same customers buy nothing in the next week: the whole run with default "
        "settings, from opening the database to the model.",
    )
    for events, moments in [(tenth, 1), (tenth, 10), (10 * tenth, 10)]:
        measured = isolated(_learn, _shop(context, events), moments)
        costs = {"CPU s": measured.cpu_seconds, "peak MB": round(measured.peak_mb)}
        table.add({"events": events} | (measured.value or {"examples": measured.failure}) | costs)
    yield table
