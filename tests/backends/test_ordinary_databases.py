"""What ordinary DuckDB and SQLite databases hold, and which of their tables a task reads."""

import os
import sqlite3
import subprocess
import sys

import duckdb
import pytest

import relearn
from relearn.backends.base import ColumnInfo, DeclaredKey, TableInfo, TableName
from relearn.backends.column_names import fitted_names
from relearn.backends.duckdb import DuckDBBackend
from relearn.backends.sizes import memory_bytes
from relearn.catalog.reach import Need, tables_to_read

QUICK = relearn.LiftCover(iterations=2)


def connection_to(script, module=duckdb):
    connection = module.connect(":memory:")
    (connection.execute if module is duckdb else connection.executescript)(script)
    return connection


def assert_one_answer(connection, model, positives):
    with relearn.connect(connection) as db:
        scored = dict(zip(*model.predict(db).to_pydict().values(), strict=True))
        db.predict_into("risk", model)
        queries = ["SELECT * FROM risk", model.to_sql(db.dialect, data=db)]
    assert {key for key, chance in scored.items() if chance > 0.5} == set(positives)
    for query in queries:
        assert dict(connection.execute(query).fetchall()) == pytest.approx(scored)


def learned(connection, **asked):
    with relearn.connect(connection) as db:
        return db.learn(db.task("customer.churned", **asked), QUICK)


@pytest.mark.parametrize(
    ("kind", "start"), [("DECIMAL(20, 0)", 10**19), ("DECIMAL(18, 0)", 10**17), ("UBIGINT", 10**19)]
)
def test_long_keys_that_nobody_declared_stay_apart(kind, start):
    key = f"({start}::HUGEINT + i)::{kind} AS customer_id"
    connection = connection_to(f"""
        CREATE TABLE customer AS SELECT {key}, i % 3 = 0 AS churned FROM range(90) t(i);
        CREATE TABLE ticket AS SELECT i AS ticket_id, {key},
            if(i % 3 = 0, 'refund', 'question') AS kind FROM range(90) t(i)""")
    assert_one_answer(connection, learned(connection), range(start, start + 90, 3))


def test_infinite_dates_are_missing():
    connection = connection_to("""CREATE TABLE customer AS SELECT i AS id, i % 3 = 0 AS churned,
        if(i % 3 = 0, 'infinity', DATE '2024-01-01' + i::INT) AS paid_until FROM range(90) t(i)""")
    with (
        pytest.warns(relearn.RelearnWarning, match="paid_until holds infinite dates"),
        relearn.connect(connection) as db,
    ):
        model = db.learn("customer.churned", relearn.Boost(max_rules=4))
    assert_one_answer(connection, model, range(0, 90, 3))


def test_the_sessions_collation_merges_no_values():
    connection = connection_to("""CREATE TABLE customer AS SELECT i AS id, i % 3 = 0 AS churned,
        ['a', 'A', 'b'][1 + i % 3] AS grade FROM range(90) t(i); SET default_collation = nocase""")
    assert_one_answer(connection, learned(connection), range(0, 90, 3))


@pytest.mark.parametrize(("collation", "spelled"), [("NOCASE", "upper(k)"), ("RTRIM", "k || ' '")])
def test_a_declared_key_joins_as_its_collation_says(collation, spelled):
    script = f"""
        CREATE TABLE customer (k TEXT COLLATE {collation} PRIMARY KEY, churned BOOLEAN);
        CREATE TABLE ticket (id INTEGER PRIMARY KEY, who TEXT REFERENCES customer, kind TEXT);
        WITH RECURSIVE t(i) AS (SELECT 0 UNION SELECT i + 1 FROM t WHERE i < 89)
        INSERT INTO customer SELECT 'Key' || i, i % 3 = 0 FROM t;
        INSERT INTO ticket SELECT rowid, iif(rowid % 2, {spelled}, k),
            iif(churned, 'refund', 'question') FROM customer;
        CREATE VIEW overflowing AS SELECT abs(-9223372036854775808) AS x"""
    connection = connection_to(script, sqlite3)
    assert_one_answer(connection, learned(connection), [f"Key{i}" for i in range(0, 90, 3)])
    with (
        pytest.warns(relearn.RelearnWarning, match="view overflowing was skipped"),
        relearn.connect(connection) as db,
    ):
        db.describe()


def test_a_key_that_still_misses_its_parent_is_named():
    script = """CREATE TABLE customer (k TEXT COLLATE NOCASE PRIMARY KEY);
        CREATE TABLE ticket (who TEXT REFERENCES customer);
        INSERT INTO customer VALUES ('Zoë'), ('Al'); INSERT INTO ticket VALUES ('zoe'), ('AL')"""
    with pytest.warns(relearn.RelearnWarning, match="ticket.who match no row of customer"):
        relearn.connect(connection_to(script, sqlite3)).describe()


def test_a_time_with_a_zone_in_a_key_keeps_its_type():
    connection = connection_to("""SET TimeZone = 'Asia/Tokyo';
        CREATE TABLE customer (seen TIMESTAMPTZ PRIMARY KEY, x INT, churned BOOLEAN);
        INSERT INTO customer SELECT to_timestamp(i * 3600), i % 3, i % 3 = 0 FROM range(90) t(i)""")
    model = learned(connection)
    with relearn.connect(connection) as db:
        db.predict_into("risk", model)
    for scores in ("risk", f"({model.to_sql()})"):
        right = f"FROM customer JOIN {scores} s USING (seen) WHERE churned = (probability > 0.5)"
        assert len(connection.execute(f"SELECT 1 {right}").fetchall()) == 90


def test_an_excluded_table_is_never_queried_even_as_a_parent():
    connection = connection_to("""
        CREATE TABLE shop (id INT PRIMARY KEY, opened DATE); INSERT INTO shop VALUES (1, NULL);
        CREATE TABLE customer (id INT PRIMARY KEY, shop_id INT REFERENCES shop (id), x INT,
            joined DATE, churned BOOLEAN);
        INSERT INTO customer SELECT i, 1, i % 3, DATE '2024-01-01' + i::INT, i % 3 = 0
            FROM range(90) t(i)""")
    with relearn.connect(connection) as db:
        backend, sent = db._source.backend, []
        text = backend._text
        backend._text = lambda tree, **how: sent.append(text(tree, **how)) or sent[-1]
        asked = {"time": "customer.joined", "exclude": "shop", "keep": "customer.x"}
        model = db.learn(db.task("customer.churned", **asked), QUICK)
        assert model.evaluate(db).auc_roc == 1
    assert any('"customer"' in statement for statement in sent)
    assert [statement for statement in sent if 'FROM "shop"' in statement] == []


def test_a_target_reaches_what_keys_or_names_might_join():
    def table(name, *columns, refers_to=None, is_view=False):
        infos = (ColumnInfo(c, "text" if c in ("email", "name") else "integer") for c in columns)
        keys = (DeclaredKey(columns[-1:], TableName(refers_to), ("id",)),) if refers_to else ()
        return TableInfo(TableName(name), tuple(infos), foreign_keys=keys, is_view=is_view)

    tables = [
        table("customer", "id", "name", "email"),
        table("orders", "id", "buyer", refers_to="customer"),
        table("order_line", "order_id", "prod_id"),
        table("products", "id", "name"),
        table("newsletter", "email"),
        table("report", "customer_id", is_view=True),
        table("weather", "id", "name", "degrees"),
    ]

    def unread(tables, *exclude):
        read = tables_to_read(tables, Need(("customer.churned",), exclude), {})
        return {str(table.name) for table in tables if table not in read}

    assert unread(tables) == {"report", "weather"}
    assert unread(tables, "order_line") == {"report", "weather", "order_line", "products"}
    assert unread([table for table in tables if not table.foreign_keys]) == set()


@pytest.mark.parametrize(
    ("dialect", "names", "expected"),
    [
        ("postgres", ["é" * 40, "é" * 41, "a", "A"], ["é" * 31, "é" * 30 + "_2", "a", "A"]),
        ("bigquery", ["p_a / b", "p_a-b"], ["p_a_b", "p_a_b_2"]),
        ("duckdb", ["p_yes", "p_Yes"], ["p_yes", "p_Yes_2"]),
    ],
)
def test_class_columns_get_names_that_the_engine_allows(dialect, names, expected):
    assert fitted_names(names, dialect) == expected


@pytest.mark.parametrize("size", ["4G", "4g", "4GB", "4 gb", "4000M", "3.8GiB"])
def test_memory_has_many_spellings(size):
    assert memory_bytes(size) == pytest.approx(4e9, rel=0.03)
    DuckDBBackend(memory=size).close()


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_a_full_disk_gives_one_message_and_loses_nothing(tmp_path):
    path = tmp_path / "shop.duckdb"
    with duckdb.connect(path) as connection:
        connection.execute(
            "CREATE TABLE t AS SELECT i id, i % 3 x, i % 3 = 0 y FROM range(90) t(i)"
        )
    learn = (
        f"{sys.executable} -B -m relearn learn {path} --target t.y --learner liftcover --name m -q"
    )
    done = subprocess.run(["sh", "-c", f"trap '' XFSZ; ulimit -f 4; {learn}"], capture_output=True)
    assert done.returncode == 2
    (message,) = done.stderr.decode().splitlines()
    assert message.startswith(f"error: Cannot write to {path}: ")
    with duckdb.connect(path) as connection:
        assert connection.execute("SELECT count(*) FROM t").fetchone() == (90,)
