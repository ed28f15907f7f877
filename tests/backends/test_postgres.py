import os
import signal
import threading
import uuid

import duckdb
import pytest
import sqlglot
from sqlglot import exp

import relearn
from relearn.backends import sql
from relearn.catalog.reading import converted
from relearn.sources.databases import Access, open_database
from tests.backends.servers import PASSWORD
from tests.backends.shop import TARGET, TIME, load_shop

psycopg = pytest.importorskip("psycopg", reason="psycopg is not installed (the postgres extra)")

TYPED = """
CREATE SCHEMA "Sales";
CREATE TYPE tier AS ENUM ('silver', 'gold');
CREATE TABLE "Sales"."Client" ("Id" uuid PRIMARY KEY, tier tier, code char(5), photo bytea,
    tags text[], signed timestamptz, "Left" boolean);
CREATE TABLE "Sales".invoice (id numeric(10) PRIMARY KEY, buyer uuid REFERENCES "Sales"."Client",
    total numeric(12, 2), sent timestamptz);
CREATE VIEW big AS SELECT id, total FROM "Sales".invoice WHERE total > 1e6;
INSERT INTO "Sales"."Client" SELECT md5(i::text)::uuid, (ARRAY['silver', 'gold'])[i % 2 + 1]::tier,
    'ab', 'x', '{a}', '2024-03-01 00:30+02', i % 2 = 1 OR i % 5 = 0 FROM generate_series(1, 200) i;
INSERT INTO "Sales".invoice SELECT i, md5(i::text)::uuid,
    CASE WHEN i % 5 = 0 THEN 900.10 ELSE 5 END, '2024-02-29 22:00Z' FROM generate_series(1, 200) i;
"""


@pytest.fixture
def database(postgres):
    name = postgres.new_database()
    backend = open_database(postgres.url(name), Access())
    load_shop(backend)
    backend.close()
    return name


def test_keys_schemas_views_and_types_come_from_the_catalog(postgres):
    name = postgres.new_database()
    with postgres.connect(name) as connection:
        connection.execute(TYPED + "SET TimeZone = 'Asia/Tokyo'")
        with relearn.connect(connection) as db:
            described = db.describe()
            task = db.task("Sales.Client.Left", time="Sales.Client.signed")
            model = db.learn(task, relearn.LiftCover())
            assert model.evaluate(db).auc_roc == 1
            db.predict_into("Sales.Risk", model)
        with relearn.connect(connection, store=(local := duckdb.connect())) as db:
            db.predict_into("risk", model)
        with relearn.connect(
            connection, store=postgres.url(other := postgres.new_database())
        ) as db:
            db.predict_into("risk", model)
        scored = connection.execute('SELECT "Id", probability FROM "Sales"."Risk"').fetchall()
        assert connection.execute("SHOW TimeZone").fetchone() == ("Asia/Tokyo",)
    assert {table["name"] for table in described["tables"]} == {
        "Sales.Client",
        "Sales.invoice",
        "big",
    }
    assert [key["columns"] for key in described["foreign_keys"] if key["declared"]] == [["buyer"]]
    assert isinstance(scored[0][0], uuid.UUID)
    with postgres.connect(other) as apart:  # These two were written from Python.
        for store in (apart, local):
            assert dict(store.execute("SELECT * FROM risk").fetchall()) == pytest.approx(
                dict(scored)
            )
    assert sum(probability > 0.5 for _, probability in scored) == 120


def test_select_alone_will_do_in_a_read_only_transaction(postgres, database, tmp_path):
    role = f"reader_{database}"
    with postgres.connect(database) as owner:
        owner.execute(f"""CREATE ROLE {role} LOGIN PASSWORD '{PASSWORD}';
            REVOKE TEMPORARY ON DATABASE {database} FROM PUBLIC;
            GRANT SELECT ON ALL TABLES IN SCHEMA public TO {role}""")
        with relearn.connect(owner) as db:
            expected = db.learn(db.task(TARGET, time=TIME), relearn.Boost(max_rules=3))
    with psycopg.connect(postgres.url(database, role)) as reader:
        reader.read_only = True
        reader.execute("SELECT 1")
        with relearn.connect(reader) as db, pytest.raises(relearn.RelearnError, match="--store"):
            db.learn(TARGET, name="churn")
        with relearn.connect(reader, store=tmp_path / "models.duckdb") as db:
            db.learn(db.task(TARGET, time=TIME), relearn.Boost(max_rules=3), name="churn")
            assert db.load_model("churn").rules == expected.rules
        assert reader.info.transaction_status.name == "INTRANS"


@pytest.mark.parametrize("how", ["url", "PGPASSWORD", "pgpass"])
def test_a_password_works_and_is_never_kept(postgres, database, how, monkeypatch, tmp_path):
    if how == "PGPASSWORD":
        monkeypatch.setenv("PGPASSWORD", PASSWORD)
    elif how == "pgpass":
        (tmp_path / "pgpass").write_text(f"*:*:*:owner:{PASSWORD}\n")
        (tmp_path / "pgpass").chmod(0o600)
        monkeypatch.setenv("PGPASSFILE", str(tmp_path / "pgpass"))
    with relearn.connect(postgres.url(database, password=PASSWORD * (how == "url"))) as db:
        model = db.learn(TARGET, relearn.LiftCover(iterations=1), name="m")
        kept = [repr(db), model.to_json(), db.store.select("runs"), db.store.select("models")]
    assert "owner@127.0.0.1" in kept[0]
    assert PASSWORD not in str(kept)


@pytest.mark.parametrize("password", ["wrong-secret", "wrong-secret%zz", "x@wrong-secret"])
def test_a_failed_connection_does_not_repeat_the_password(postgres, password):
    with pytest.raises(relearn.RelearnError, match="PostgreSQL") as refusal:
        relearn.connect(postgres.url("postgres", password=password))
    assert "wrong-secret" not in str(refusal.value)
    assert refusal.value.__context__ is None


def test_ctrl_c_cancels_the_running_statement(postgres):
    backend = open_database(postgres.url("postgres"), Access())
    sleep = sql.select({"slept": exp.Anonymous(this="pg_sleep", expressions=[sql.value(600)])})
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        backend.query(sleep)
    backend.close()
    with postgres.connect("postgres") as connection:
        sleeping = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
        assert connection.execute(sleeping).fetchone() == (0,)


@pytest.mark.parametrize(
    ("reading", "text", "expected"),
    [
        ("real", " 1.5e2", "150.0"),
        ("real", "many", "None"),
        ("integer", "007", "7"),
        ("date:%y%m%d", "960229", "1996-02-29"),
        ("date:%y%m%d", "970229", "None"),
        ("date:%d/%m/%Y", "31/01/2024", "2024-01-31"),
        ("date:%d/%m/%Y", "soon", "None"),
    ],
)
def test_text_that_cannot_be_converted_is_null(postgres, reading, text, expected):
    backend = open_database(postgres.url("postgres"), Access())
    stored = sql.subquery(sql.select({"t": sql.cast(sql.value(text), "TEXT")}), "s")
    found = backend.query(sql.select({"v": converted(sql.column("t"), reading)}, stored))
    backend.close()
    assert str(found["v"][0].as_py()) == expected


@pytest.mark.parametrize("where", ["true", "n > 0", "false"])
def test_rows_fetched_in_bulk_are_those_fetched_one_by_one(postgres, where):
    kinds = ("int2", "int4", "int8", "float4", "float8", "numeric", "text")
    columns = [f"CAST(NULLIF(n, 0) * -7 AS {kind}) AS {kind}_column" for kind in kinds]
    columns += ["NULLIF(n, 0) > 2 AS truth", "CAST('2024-02-27' AS date) + n AS day_column"]
    text = f"SELECT {', '.join(columns)} FROM generate_series(0, 4) AS t(n) WHERE {where}"
    backend = open_database(postgres.url("postgres"), Access())
    bulk = backend.query_in_bulk(sqlglot.parse_one(text, "postgres"))
    assert bulk.equals(backend.query(sqlglot.parse_one(text, "postgres")))
    backend.close()


def test_new_scores_keep_the_views_on_the_old(postgres, database):
    with postgres.connect(database) as connection, relearn.connect(connection) as db:
        db.learn(TARGET, relearn.LiftCover(iterations=1), name="m")
        db.predict_into("scores", "m")
        connection.execute("CREATE VIEW risky AS SELECT * FROM scores")
        connection.execute("""DELETE FROM "Customer" WHERE customer_id = 'a002'""")
        db.predict_into("scores", "m")
        assert connection.execute("SELECT count(*) FROM risky").fetchone() == (159,)


def test_a_real_dump_gives_the_same_model_as_its_sqlite_twin(postgres, shared):
    tables = shared / "data" / "tables"
    dump = (tables / "chinook.postgres.sql").read_text(encoding="utf-8-sig")
    with postgres.connect(postgres.new_database()) as connection:
        connection.execute(dump[dump.index("CREATE TABLE") :])
        with relearn.connect(connection) as db:
            assert sum(key["declared"] for key in db.describe()["foreign_keys"]) == 11
            model = db.learn("invoice.total>10", relearn.LiftCover(iterations=2))
    with relearn.connect(tables / "chinook.sqlite") as db:
        twin = db.learn("invoice.total>10", relearn.LiftCover(iterations=2))
    assert model.rules
    assert [(r.positives, r.negatives) for r in model.rules] == [
        (r.positives, r.negatives) for r in twin.rules
    ]
