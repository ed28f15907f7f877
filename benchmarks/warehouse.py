"""The demo task at growing sizes, and on PostgreSQL and Spark beside DuckDB."""

from __future__ import annotations

import importlib
import os
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from benchmarks.harness import Context, Table, isolated

_MEMORY = "2500MB"


def _make(path: Path, rows: int) -> None:
    from relearn.demo.shop import make_shop
    from relearn.sources.databases import Access

    make_shop(path, rows, Access(memory=_MEMORY))


def _shop(context: Context, rows: int) -> Path:
    path = context.scratch / f"shop{rows}.duckdb"
    if not path.exists():
        isolated(_make, path, rows)
    return path


def _cpu_seconds(server: int | None) -> float:
    """Of this process, and of a server's with all its children, living or ended. Linux only."""
    ticks = 0
    for path in Path("/proc").glob("[0-9]*/stat") if server else ():
        with suppress(OSError):  # The process has just ended.
            fields = path.read_text().rpartition(")")[2].split()
            if server in (int(path.parent.name), int(fields[1])):
                ticks += sum(map(int, fields[11:15]))
    return time.process_time() + ticks / os.sysconf("SC_CLK_TCK")


def _learn(source: Any, memory: str | None = None, server: int | None = None) -> dict[str, Any]:
    """`server` is the id of the database's process, if it has its own."""
    import relearn
    from relearn.demo.shop import MOMENT, PLANTED, TARGET

    importlib.import_module("relearn.database")  # Imports are no part of either side's work.
    started, cpu = time.perf_counter(), _cpu_seconds(server)
    with relearn.connect(source, memory=memory) as db:
        task = db.task(TARGET, time=MOMENT)
        model = db.learn(task)
        seconds, backend = time.perf_counter() - started, task.catalog.backend
        found = sum(planted.found_in(model) is not None for planted in PLANTED)
        return {
            "examples": len(task),
            "seconds": seconds,
            "CPU s": _cpu_seconds(server) - cpu,
            "statements": backend.statement_count,
            "in database": f"{backend.statement_seconds / seconds:.0%}",
            "planted rules found": f"{found} of {len(PLANTED)}",
            "rules": [rule.rule for rule in model.rules],
        }


def _copy(path: Path, destination: Any) -> None:
    from sqlglot import exp

    from relearn.backends import sql
    from relearn.sources.databases import Access, open_database

    shop, there = open_database(path, Access()), open_database(destination, Access())
    with there.transaction():
        for table in shop.tables():
            there.write_table(table.name, shop.query(exp.select("*").from_(sql.table(table.name))))
    shop.close()
    there.close()


def _on_postgres(path: Path) -> dict[str, Any]:
    from tests.backends.servers import PostgresServer

    server = PostgresServer()
    try:
        name = server.new_database()
        _copy(path, server.url(name))
        with server.connect(name) as connection:
            connection.execute("VACUUM")
        process = int((server.folder / "data" / "postmaster.pid").read_text().split()[0])
        return _learn(server.url(name), server=process)
    finally:
        server.remove()


def _on_spark(path: Path) -> dict[str, Any]:
    from tests.backends.servers import start_spark

    session = start_spark(path.with_suffix(".warehouse"), tuned_for_tests=False)
    try:
        _copy(path, session)
        return _learn(session, server=session.sparkContext._gateway.proc.pid)
    finally:
        session.stop()


def run(context: Context) -> Iterator[Table]:
    scaling = Table(
        "Scaling",
        "The default learner on the database of `relearn demo --rows N`, from connecting to the "
        f"finished model, with `--memory {_MEMORY}`. Key discovery and leak checks are included; "
        "making the database is not.",
    )
    for rows in (10**5, 10**6) if context.quick else (10**5, 10**6, 10**7, 10**8):
        measured = isolated(_learn, _shop(context, rows), _MEMORY)
        figures = measured.value or {"examples": measured.failure, "rules": ()}
        figures |= {"rules": len(figures["rules"]), "peak MB": round(measured.peak_mb)}
        scaling.add({"fact rows": rows} | figures)
    yield scaling

    rows = 10**5 if context.quick else 10**6
    engines = Table(
        "Engines",
        f"The same task at {rows:,} fact rows. PostgreSQL and a local Spark run on the same "
        "machine as the client, and `CPU s` counts both. Copying the tables and starting the "
        "server are not timed.",
    )
    baseline = isolated(_learn, _shop(context, rows)).value
    others = {"PostgreSQL": _on_postgres} | ({} if context.quick else {"Spark": _on_spark})
    results = {name: isolated(learn, _shop(context, rows)).value for name, learn in others.items()}
    for name, result in ({"DuckDB": baseline} | results).items():
        if result is None:
            engines.add({"engine": name, "seconds": "not available"})
            continue
        engines.add(
            {
                "engine": name,
                "seconds": result["seconds"],
                "CPU s": result["CPU s"],
                "times DuckDB's CPU": result["CPU s"] / baseline["CPU s"],
                "statements": result["statements"],
                "same rules": "yes" if result["rules"] == baseline["rules"] else "no",
            }
        )
    yield engines
