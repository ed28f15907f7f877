"""Sources of tables: learning with only a target, wide schemas, large files and large links."""

from __future__ import annotations

import random
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.harness import Context, Table, isolated

TARGETS = {
    "hepatitis": "dispat.Type=1",
    "financial": "loan.status=B,D",
    "yeast": "yeast.class=pos",
    "mutagenesis": "molecule.mutagenic",
    "chinook.sqlite": "Track.GenreId=1",
}


def _learn(source: Path, target: str) -> dict[str, Any]:
    import relearn

    with relearn.connect(source) as db:
        model = db.learn(target, relearn.LiftCover())
        return {
            "joins": len(db.catalog.foreign_keys),
            "rules": len(model.rules),
            "training AUC-ROC": model.evaluate(db).auc_roc,
        }


def _describe(source: Path) -> int:
    import relearn

    with relearn.connect(source) as db:
        return len(db.describe()["foreign_keys"])


def _write_wide(folder: Path, tables: int) -> None:
    """Ten columns to a table, one of them a key to an earlier table."""
    import duckdb

    (folder / "wide").mkdir(exist_ok=True)
    (folder / "wide.duckdb").unlink(missing_ok=True)
    words = [
        a + b + c for a in "bdfgkl" for b in ("ar", "en", "il", "om", "ut", "yx") for c in "aeimox"
    ]
    with duckdb.connect(str(folder / "wide.duckdb")) as connection:
        for number, name in enumerate(words[:tables]):
            parent = f"{words[(number - 1) // 2]}_id" if number else "visits"
            connection.execute(
                f"CREATE TABLE {name} AS SELECT n AS {name}_id, n * 7 % 800 AS {parent}, "
                "n % 9 AS a, n * 13 % 500 AS b, n % 77 / 4 AS c, 'k' || n % 6 AS d, "
                "n % 2 = 0 AS e, DATE '2020-01-01' + (n % 300)::INT AS f, "
                "'some words ' || n AS g, n % 40 AS h FROM range(1000) t(n)"
            )
            connection.table(name).write_csv(str(folder / "wide" / f"{name}.csv"))


def _write_wide_table(path: Path, columns: int) -> None:
    """100 rows, in which whole numbers, fractions, labels and dates take turns."""
    draw = random.Random(0).randrange
    cells = (
        lambda: str(draw(100)),
        lambda: f"{draw(10_000) / 100:.2f}",
        lambda: f"k{draw(6)}",
        lambda: f"{draw(1, 29)}/{draw(1, 13)}/2024",
    )
    rows = [[f"x{n}" for n in range(columns)]]
    rows += [[cells[n % len(cells)]() for n in range(columns)] for _ in range(100)]
    path.write_text("".join(",".join(row) + "\n" for row in rows))


def wide_tables(context: Context) -> Table:
    table = Table(
        "Describing a wide table",
        "A generated CSV file of 100 rows, with equal shares of whole numbers, fractions, labels "
        "and dates, read and described in a new process.",
    )
    for columns in (100, 1_000) if context.quick else (100, 1_000, 10_000):
        _write_wide_table(context.scratch / "table.csv", columns)
        measured = isolated(_describe, context.scratch / "table.csv")
        table.add({"columns": columns, **_work(measured)})
    return table


def _write_large(folder: Path, rows: int) -> None:
    import duckdb

    table = duckdb.sql(
        "SELECT n AS id, n % 1000 AS customer_id, n * 7 % 10000 / 100 AS amount, "
        "DATE '2020-01-01' + (n % 900)::INT AS placed, ['a', 'bb', 'c d'][n % 3 + 1] AS kind, "
        f"md5(n::TEXT) AS note FROM range({rows}) t(n)"
    )
    table.write_csv(str(folder / "large.csv"))
    table.write_parquet(str(folder / "large.parquet"))


def _load(path: Path) -> tuple[float, float]:
    import time

    import duckdb

    from relearn.sources.tables import open_tables

    marks = [time.process_time()]
    for load in (
        lambda: duckdb.connect().sql(f"CREATE TABLE t AS FROM '{path}'"),
        lambda: open_tables(path),
    ):
        load()
        marks.append(time.process_time())
    return marks[1] - marks[0], marks[2] - marks[1]


def _recommend(entities: int) -> dict[str, Any]:
    """People buy what they have viewed, and what is sold in their own town."""
    import time

    import duckdb

    import relearn

    connection = duckdb.connect()
    connection.execute(
        "CREATE TABLE town AS SELECT n AS town_id, n % 2 AS coastal FROM range(40) t(n);"
        f"CREATE TEMP VIEW t AS SELECT n FROM range({entities}) t(n);"
        "CREATE TABLE person AS SELECT n AS person_id, hash(n) % 40 AS town_id FROM t;"
        "CREATE TABLE item AS SELECT n AS item_id, hash(n, 1) % 40 AS town_id FROM t;"
        "CREATE TABLE views AS SELECT DISTINCT n AS person_id, "
        f"hash(n, k) % {entities} AS item_id FROM t, range(2, 5) r(k);"
        "CREATE TABLE buys AS FROM views WHERE hash(person_id, item_id) % 4 = 0 UNION "
        "SELECT person_id, item_id FROM person JOIN item USING (town_id) "
        f"WHERE hash(person_id, item_id) % {entities // 20} = 0"
    )
    with relearn.connect(connection) as db:
        started = time.process_time()
        model = db.learn("buys", relearn.LiftCover())
        learned = time.process_time()
        rows = len(model.predict(db, top=5))
        return {
            "pairs": entities**2,
            "rules": len(model.rules),
            "rows predicted": rows,
            "CPU s to learn": learned - started,
            "CPU s to predict": time.process_time() - learned,
        }


def _work(run: Any) -> dict[str, Any]:
    return {"CPU s": run.failure or run.cpu_seconds, "peak MB": round(run.peak_mb)}


def _costs(run: Any) -> dict[str, Any]:
    return {
        "s": run.failure or run.seconds,
        "CPU s": run.cpu_seconds,
        "peak MB": round(run.peak_mb),
    }


def run(context: Context) -> Iterator[Table]:
    table = Table(
        "Tables, with only a target",
        "`liftcover` with its defaults, in a new process: reading the files, finding keys and "
        "kinds, and learning.",
    )
    for name, target in list(TARGETS.items())[: 2 if context.quick else None]:
        measured = isolated(_learn, context.data / "tables" / name, target)
        table.add({"source": name, "target": target, **(measured.value or {}), **_costs(measured)})
    yield table

    count = 40 if context.quick else 200
    table = Table(
        "Describing a wide source",
        f"{count} generated tables of 10 columns and 1,000 rows, with {count - 1} undeclared "
        "joins.",
    )
    _write_wide(context.scratch, count)
    for label, name in (("DuckDB file", "wide.duckdb"), ("folder of CSV", "wide")):
        measured = isolated(_describe, context.scratch / name)
        table.add({"source": label, "joins found": measured.value, **_work(measured)})
    yield table

    yield wide_tables(context)

    rows = 500_000 if context.quick else 3_000_000
    table = Table(
        "Loading a large file",
        f"{rows:,} generated rows of six columns, against DuckDB's `CREATE TABLE AS FROM file`. "
        "relearn also trims text and checks that every value has its column's type.",
    )
    _write_large(context.scratch, rows)
    for name in ("large.csv", "large.parquet"):
        theirs, ours = isolated(_load, context.scratch / name).value
        table.add(
            {"file": name, "DuckDB CPU s": theirs, "relearn CPU s": ours, "ratio": ours / theirs}
        )
    yield table

    table = Table(
        "A link target",
        "Generated purchases, from one sparse and one dense rule. `liftcover` learns from sampled "
        "negatives; `predict` gives each person's best 5 of all items.",
    )
    measured = isolated(_recommend, 5_000 if context.quick else 50_000)
    table.add(
        {**(measured.value or {"pairs": measured.failure}), "peak MB": round(measured.peak_mb)}
    )
    yield table
