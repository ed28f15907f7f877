"""Every kind of measurement, and calendar terms, against brute force on the other engines."""

import random
from functools import partial
from unittest import mock

import pyarrow as pa
import pytest

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.engine.dialects import render
from relearn.engine.windows import measure
from relearn.sources.databases import Access, open_database
from tests.backends.conftest import ON_CLICKHOUSE, ON_MYSQL, engine_named, started
from tests.backends.engines import in_bigquery
from tests.engine.calendar_cases import TABLE, check_terms
from tests.engine.windows import oracle
from tests.engine.windows.oracle import Shop, check_counter, check_exported

pytestmark = pytest.mark.slow


@pytest.fixture(params=["postgres", pytest.param("spark", marks=pytest.mark.xdist_group("spark"))])
def served(request):
    """A backend, and a way to run SQL text beside it."""
    server = request.getfixturevalue(request.param)
    is_spark = request.param == "spark"
    source = server.newSession() if is_spark else server.connect(server.new_database())
    backend = open_database(source, Access())
    if is_spark:
        yield backend, lambda text: source.sql(text).collect()
    else:
        yield backend, partial(rows_of, source)
    backend.close()
    if not is_spark:
        source.close()


def rows_of(connection, text):
    cursor = connection.execute(text)
    return cursor.fetchall() if cursor.description else []


def stored(backend, name, rows):
    """A table that SQL from outside can read."""
    if backend.dialect == "spark":
        return backend.work_table(rows)
    with backend.transaction():
        backend.write_table(TableName(name), rows)
    return TableName(name)


def test_windows_and_terms_equal_brute_force(served, monkeypatch):
    backend, run = served
    is_spark = backend.dialect == "spark"
    check_terms(stored(backend, "people", TABLE), lambda query: run(render(query, backend.dialect)))
    for clock in ["days and timestamps"] if is_spark else ["timestamps", "days", "numbers"]:
        shop = Shop(random.Random(clock), clock, partial(stored, backend))
        check_counter(shop, backend, 4 if is_spark else 30)
        check_exported(shop, 5 if is_spark else 20, run, backend.dialect)
    monkeypatch.setattr(measure, "_MOST_REMOTE_ROWS_PER_AGGREGATE", 0)
    check_counter(shop, backend, 2 if is_spark else 15)


def test_exported_sql_equals_brute_force_in_bigquery():
    engine = started(in_bigquery)
    types = {pa.int64(): "INT64", pa.float64(): "FLOAT64", pa.string(): "STRING"}
    types[pa.date32()] = "DATE"

    def store(name, rows):
        def cell(value, field):
            text = engine.literal(None if value is None else str(value))
            return f"CAST({text} AS {types[field.type]}) AS `{field.name}`"

        structs = (", ".join(map(cell, row.values(), rows.schema)) for row in rows.to_pylist())
        engine.source[name] = f"SELECT * FROM UNNEST([STRUCT({'), STRUCT('.join(structs)})])"
        return TableName(name)

    check_exported(Shop(random.Random("bigquery"), "days", store), 10, engine.run, "bigquery")


def test_a_duration_is_read_as_its_seconds(served):
    backend, run = served
    day = "INTERVAL '1 01:00:30.5' DAY TO SECOND"
    stored_as = "USING PARQUET" if backend.dialect == "spark" else ""
    run(f"CREATE TABLE waits {stored_as} AS SELECT {day} AS waited")
    try:
        (table,) = (each for each in backend.tables() if each.name.name == "waits")
        assert table.columns[0].data_type == "real"
        query = sql.select({"seconds": sql.column("waited")}, sql.table(table.name))
        assert backend.query(query)["seconds"].to_pylist() == [90030.5]
    finally:
        run("DROP TABLE waits")


@pytest.mark.parametrize("name", [ON_CLICKHOUSE, ON_MYSQL])
def test_exported_sql_equals_brute_force_where_relearn_does_not_count(name, request):
    engine = engine_named(name, request)
    check_terms(engine.store("people", TABLE), lambda query: engine.run(render(query, name)))
    for clock in ["timestamps", "days", "numbers"]:
        # MySQL has no infinity.
        with mock.patch.object(
            oracle, "AMOUNTS", oracle.AMOUNTS[: -1 if name == "mysql" else None]
        ):
            shop = Shop(random.Random(clock), clock, engine.store)
        check_exported(shop, 10, engine.run, name)
