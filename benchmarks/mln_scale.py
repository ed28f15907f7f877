"""The Markov logic learners on 400 examples and a growing table of events."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.harness import Context, Table, isolated

TARGET = "customer.churned"
SHOP = """
CREATE TABLE customer AS
SELECT n AS customer_id, ['basic', 'plus', 'pro'][1 + (hash(n, 1) % 3)::INT] AS plan,
       18 + (hash(n, 2) % 60)::INT AS age, hash(n, 3) % 100 < 30 AS churned
FROM range(400) AS t(n);
CREATE TABLE product AS
SELECT n AS product_id, ['toys', 'food', 'tools', 'books'][1 + (hash(n, 4) % 4)::INT] AS category
FROM range(200) AS t(n);
CREATE TABLE event AS
SELECT n AS event_id, who AS customer_id, (hash(n, 6) % 200)::INT AS product_id,
       CASE WHEN hash(n, 7) % 1000 < hash(who, 10) % 40 + IF(hash(who, 3) % 100 < 30, 35, 5)
            THEN 'refund'
            ELSE ['view', 'buy', 'cart', 'rate'][1 + (hash(n, 8) % 4)::INT] END AS kind,
       ['web', 'app', 'shop'][1 + (hash(n, 11) % 3)::INT] AS channel,
       hash(n, 9) % 100000 / 100 AS amount
FROM (SELECT n, (hash(n, 5) % 400)::BIGINT AS who FROM range({rows}) AS t(n));
"""
"""Customers who churn have more refunds."""
PROGRAM = "event_customer(e,c) ^ event_kind(e,+k) => customer_churned(c)\n"
WORK = ("hdsm", "dmsp", "dslp", "hgsm", "gslp", "mgslp", "mln-weights", "propositionalize")


def _make(path: Path, rows: int) -> None:
    import duckdb

    with duckdb.connect(str(path)) as connection:
        connection.execute(SHOP.format(rows=rows))


def _work(path: Path, name: str) -> dict[str, Any]:
    import relearn

    with relearn.connect(path) as db:
        task = db.task(TARGET)
        backend, results = task.catalog.backend, []
        query = backend.query

        def counted(select: Any) -> Any:
            results.append((table := query(select)).num_rows)
            return table

        backend.query = counted  # type: ignore[method-assign]
        backend.query_planned = lambda selects: (counted(select) for select in selects)  # type: ignore[method-assign]
        if name == "propositionalize":
            db.propositionalize(task)
            return {"rows": sum(results)}
        program = path.with_suffix(".mln")
        program.write_text(PROGRAM)
        model = db.learner(name, program=program if name == "mln-weights" else None).fit(task)
        return {"auc": model.evaluate(task).auc_roc, "rows": sum(results)}


def _measured(context: Context, name: str, rows: int) -> dict[str, Any]:
    path = context.scratch / f"events{rows}.duckdb"
    if not path.exists():
        isolated(_make, path, rows)
    measured = isolated(_work, path, name)
    found = measured.value or {"rows": measured.failure}
    return {
        "rows to the client": found["rows"],
        "training AUC-ROC": found.get("auc"),
        "CPU s": measured.cpu_seconds,
        "peak MB": round(measured.peak_mb),
    }


def run(context: Context) -> Iterator[Table]:
    table = Table(
        "Markov logic on a growing fact table",
        "400 customers, 200 products and a table of events with five columns besides its key, in a "
        "DuckDB file. Default settings, with a named target. Rows are those of every result while "
        "learning and scoring. Time and memory are those of the whole process, from connecting on.",
    )
    sizes = (20_000, 200_000) if context.quick else (50_000, 500_000)
    for name in WORK:
        for rows in (*sizes, *[20_000_000] * (name in ("hdsm", "dslp") and not context.quick)):
            table.add({"learner": name, "events": rows} | _measured(context, name, rows))
    yield table
