import sqlite3
from contextlib import closing

import pytest

from relearn.backends import sql
from relearn.backends.duckdb import DuckDBBackend
from relearn.engine.calendar_terms import in_zone
from relearn.engine.dialects import render
from relearn.errors import RelearnError
from tests.engine.calendar_cases import TABLE, check_terms
from tests.engine.in_sqlite import stored


def test_terms_in_duckdb():
    with closing(DuckDBBackend(threads=1)) as backend:
        run = backend.connection.sql
        check_terms(backend.work_table(TABLE), lambda q: run(render(q, "duckdb")).fetchall())


def test_terms_in_sqlite():
    with closing(sqlite3.connect(":memory:")) as connection:
        table = stored(connection, "people", TABLE)
        check_terms(table, lambda query: connection.execute(render(query, "sqlite")).fetchall())


def test_bigquery_reads_a_zone_from_a_timestamp():
    query = sql.select({"local": in_zone(sql.column("t"), "Asia/Tokyo")})
    assert "DATETIME(TIMESTAMP(CAST(`t` AS DATETIME), 'UTC'), 'Asia/Tokyo')" in render(
        query, "bigquery"
    )


def test_an_unknown_zone_is_named():
    with pytest.raises(RelearnError, match="Did you mean Asia/Tokyo"):
        in_zone(sql.column("t"), "Asia/Tokio")
