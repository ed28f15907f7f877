"""Holds every kind of measurement to brute force, and the schema and the manual to the registry.

To write today's kinds into those two files:

    python -m tests.logic.test_kinds
"""

import inspect
import json
import math
import random
import re
import sqlite3
from functools import partial
from pathlib import Path

import pytest

from relearn.backends.duckdb import DuckDBBackend
from relearn.engine.counter import Counter
from relearn.engine.windows import measure, running_sql
from relearn.errors import RelearnError
from relearn.logic.clauses import Aggregate
from relearn.logic.encoding import decode, encode
from relearn.logic.kinds import KINDS
from relearn.logic.kinds.contrasts import CONTRASTS
from relearn.models.words import measurement_name
from tests.engine.in_sqlite import stored
from tests.engine.windows.oracle import (
    HEAD,
    ZERO_WITHOUT_ROWS,
    Shop,
    check_counter,
    check_exported,
    exported,
)

ROOT = Path(__file__).parents[2]


def schema_of_today(text):
    for key, names in (("aggregate", KINDS), ("contrast", CONTRASTS)):
        pattern = rf'("{key}": \{{\s+"enum": \[\n)( +)[^\]]*"'
        listed = r",\n".join(rf"\2{json.dumps(name)}" for name in names)
        text = re.sub(pattern, rf"\1{listed}", text)
    return text


def manual_of_today(text):
    lines = ["| kind | what it measures | with no rows |", "|---|---|---|"]
    for name, kind in KINDS.items():
        meaning = inspect.getdoc(kind).split("\n\n")[0].replace("\n", " ").removesuffix(".")
        lines.append(f"| `{name}` | {meaning} | {'unknown' if math.isnan(kind.empty) else 0} |")
    table = "\n".join(["<!-- kinds -->", "", *lines, "", "<!-- end of kinds -->"])
    return re.sub("<!-- kinds -->.*<!-- end of kinds -->", lambda _: table, text, flags=re.DOTALL)


LISTS = {"schemas/model.schema.json": schema_of_today, "docs/windows.md": manual_of_today}


@pytest.fixture(scope="module")
def backend():
    backend = DuckDBBackend(threads=1)
    yield backend
    backend.close()


def shop_in(backend, seed, clock="days and timestamps"):
    return Shop(random.Random(seed), clock, lambda _, rows: backend.work_table(rows))


@pytest.mark.parametrize("route", ["numpy", "running totals", "range join"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_counter_equals_brute_force(backend, monkeypatch, kind, route):
    if route != "numpy":
        monkeypatch.setattr(measure.WindowMeasurer, "_is_better_in_sql", lambda *_: True)
    if route == "range join" and KINDS[kind].reads != "outcome":  # Those have no such route.
        monkeypatch.setattr(running_sql, "runs_without_join", lambda *_: False)
    check_counter(shop_in(backend, kind + route), backend, 12 if route == "numpy" else 8, [kind])


@pytest.mark.parametrize("kind", KINDS)
def test_exported_sql_equals_brute_force(backend, kind):
    """`tests/backends/test_windows_on_servers.py` has the other engines."""
    duckdb, sqlite = backend.connection, sqlite3.connect(":memory:")
    check_exported(shop_in(backend, kind), 3, lambda q: duckdb.sql(q).fetchall(), "duckdb", [kind])
    shop = Shop(random.Random(kind), "timestamps", partial(stored, sqlite))
    check_exported(shop, 4, lambda text: sqlite.execute(text).fetchall(), "sqlite", [kind])
    sqlite.close()


def test_each_kind_knows_its_value_over_no_rows():
    assert {name for name, kind in KINDS.items() if kind.empty == 0} == set(ZERO_WITHOUT_ROWS)


def test_an_unknown_name_is_an_error_wherever_it_goes(backend):
    shop = shop_in(backend, "unknown")
    task = shop.task(backend)
    wrong = shop.random_aggregate(function="mean")._replace(function="meen")
    for use in (
        lambda: Counter(task).aggregates(HEAD, [wrong]),
        lambda: exported(shop, [wrong]),
        lambda: measurement_name(wrong, task),
        lambda: decode(encode(wrong)),
    ):
        with pytest.raises(RelearnError, match=r"no kind of measurement called 'meen'.*mean"):
            use()


def test_a_kind_that_reads_a_value_needs_one(backend):
    with pytest.raises(RelearnError, match="needs a value"):
        Counter(shop_in(backend, "").task(backend)).aggregates(HEAD, [Aggregate("mean", ())])


@pytest.mark.parametrize("path", LISTS)
def test_the_schema_and_the_manual_list_every_kind(path):
    text = (ROOT / path).read_text(encoding="utf-8")
    assert all(name in text for name in KINDS)
    assert text == LISTS[path](text), "Run: python -m tests.logic.test_kinds"


if __name__ == "__main__":
    for path, rewritten in LISTS.items():
        (ROOT / path).write_text(rewritten((ROOT / path).read_text("utf-8")), "utf-8")
