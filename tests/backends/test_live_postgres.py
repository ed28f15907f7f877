"""PostgreSQL as it is in production: busy, pooled, shared between roles, and a little broken."""

import threading
import warnings
from contextlib import contextmanager

import pyarrow as pa
import pytest

import relearn
from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.catalog.discovery import read_catalog
from relearn.sources.databases import Access, open_database
from tests.backends.conftest import started
from tests.backends.servers import PASSWORD, PgBouncer
from tests.cli import running

psycopg = pytest.importorskip("psycopg", reason="psycopg is not installed (the postgres extra)")
pytestmark = pytest.mark.slow

TARGET = "customer.churned"
QUICK = relearn.LiftCover(iterations=2)
# A customer leaves exactly when they have asked for a refund.
UNDECLARED = """
CREATE TABLE customer AS SELECT i AS id, 'r' || i / 7 % 4 AS region, i % 3 = 0 AS churned
    FROM generate_series(1, 300) i;
CREATE TABLE ticket AS SELECT i AS id, i AS customer_id,
    CASE WHEN i % 3 = 0 THEN 'refund' WHEN i % 5 < 2 THEN 'question' ELSE 'other' END AS kind
    FROM generate_series(1, 300) i;
INSERT INTO ticket SELECT 300 + i, i, 'question' FROM generate_series(1, 300, 2) i;
CREATE SEQUENCE numbers START 1000;
"""
DECLARED = f"""{UNDECLARED}
ALTER TABLE customer ADD PRIMARY KEY (id);
ALTER TABLE ticket ADD PRIMARY KEY (id), ADD FOREIGN KEY (customer_id) REFERENCES customer;
"""
TRAFFIC = """
WITH new AS (INSERT INTO customer SELECT n, 'r' || n % 4, n % 3 = 0 FROM nextval('numbers') n
             RETURNING id, churned)
INSERT INTO ticket SELECT id, id, CASE WHEN churned THEN 'refund' ELSE 'question' END FROM new;
UPDATE customer SET region = 'r' || (currval('numbers') / 7 % 4) WHERE id = currval('numbers') % 300
"""


@pytest.fixture
def make(postgres):
    """Makes a database from a script, and returns its owner's connection."""
    connections = []

    def make(script, options=""):
        connections.append(postgres.connect(postgres.new_database(options)))
        connections[-1].execute(script.encode())
        return connections[-1]

    yield make
    for connection in connections:
        connection.close()


@contextmanager
def traffic(postgres, database):
    """A hundred new customers and as many updates a second, for at most ten minutes."""
    stop = threading.Event()

    def write():
        with postgres.connect(database) as connection:
            for _ in range(60_000):
                if stop.wait(0.01):
                    return
                connection.execute(TRAFFIC)

    writer = threading.Thread(target=write)
    writer.start()
    try:
        yield
    finally:
        stop.set()
        writer.join()


def keys_of(layout):
    return [table["primary_key"] for table in layout["tables"]], layout["foreign_keys"]


def test_a_job_under_traffic_finds_what_it_finds_in_quiet(postgres, make, tmp_path):
    connection = make(UNDECLARED)
    address = postgres.url(connection.info.dbname)
    (tmp_path / "job.toml").write_text(
        f'source = "{address}"\n[[models]]\nname = "m"\ntarget = "{TARGET}"\n'
        'predict = { into = "risk" }\n'
    )

    def findings():
        assert running.relearn("run", tmp_path / "job.toml", "--force").status == 0
        with relearn.connect(address) as db:
            model = db.load_model("m")
        wrong = (
            "SELECT count(*) FROM risk JOIN customer USING (id) WHERE churned <> (probability > .5)"
        )
        assert connection.execute(wrong).fetchone() == (0,)
        return keys_of(model.frame.spec.options["resolved"]), model.factors[0].description

    quiet = findings()
    assert quiet[0][0] == [["id"], ["id"]]
    assert "refund" in quiet[1]
    with traffic(postgres, connection.info.dbname):
        assert [findings() for _ in range(10)] == [quiet] * 10
    assert connection.execute("SELECT count(*) > 320 FROM customer").fetchone() == (True,)


@pytest.mark.parametrize("in_transaction", [False, True])
def test_rows_that_arrive_between_any_two_statements_lose_no_key(postgres, make, in_transaction):
    """In its owner's READ COMMITTED transaction there is no snapshot to be had."""
    writer = make(UNDECLARED)
    with postgres.connect(writer.info.dbname, autocommit=False) as connection:
        if in_transaction:
            connection.execute("SELECT 1")
        backend = open_database(connection, Access())
        query = backend.query
        backend.query = lambda select: (writer.execute(TRAFFIC), query(select))[1]
        with backend.snapshot():
            catalog = read_catalog(backend)
        assert connection.info.transaction_status.name == ("INTRANS" if in_transaction else "IDLE")
    assert [table.primary_key for table in catalog.tables] == [("id",), ("id",)]
    assert [key.columns for key in catalog.foreign_keys] == [("customer_id",)]
    assert {column.nulls for table in catalog.tables for column in table.columns} == {0}
    assert in_transaction or catalog.tables[0].rows == 300


def test_a_replica_without_feedback_is_not_held_to_a_snapshot(make, monkeypatch):
    from relearn.backends import postgres_session

    facts = postgres_session._FACTS.replace("pg_is_in_recovery()", "true")
    monkeypatch.setattr(postgres_session, "_FACTS", facts)
    connection = make(DECLARED + "; SET default_transaction_read_only = on")
    with relearn.connect(connection) as db, db._snapshot():
        assert db.learn(TARGET, QUICK).evaluate(db).auc_roc == 1
        assert connection.info.transaction_status.name == "IDLE"


def test_work_tables_outlive_the_renewal_of_a_snapshot(make, monkeypatch):
    monkeypatch.setattr("relearn.backends.postgres_tables._MOST_TABLES_PER_SNAPSHOT", 3)
    backend = open_database(make("SELECT 1"), Access())
    with backend.snapshot():
        table = backend.work_table(pa.table({"n": [0]}))
        for _ in range(10):
            older = table
            table = backend.work_table(sql.select({"n": sql.column("n") + 1}, sql.table(older)))
            backend.drop(older)
    assert backend.query(sql.select({"n": sql.column("n")}, sql.table(table)))["n"][0].as_py() == 10


@pytest.mark.parametrize("reasons", [0, 1], ids=["same columns", "other columns"])
def test_a_reader_never_sees_an_empty_prediction_table(postgres, make, reasons):
    connection = make(DECLARED)
    with relearn.connect(connection) as db, postgres.connect(connection.info.dbname) as reader:
        model = db.learn(TARGET, QUICK)
        db.predict_into("risk", model)
        reader.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM customer")
        db.predict_into("risk", model, reasons=reasons)
        assert reader.execute("SELECT count(probability) FROM risk").fetchone() == (300,)


def test_pgbouncer_keeps_nothing_of_ours(postgres, make):
    name = make(DECLARED).info.dbname
    pool = started(PgBouncer, postgres)
    leftovers = """SELECT (SELECT count(*) FROM pg_class WHERE relpersistence = 't'),
        (SELECT count(*) FROM pg_prepared_statements), current_setting('enable_sort'),
        (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory')"""
    try:
        with psycopg.connect(pool.url(name), autocommit=True, prepare_threshold=None) as other:
            for source in (pool.url(name), psycopg.connect(pool.url(name))):
                with relearn.connect(source) as db:
                    task = db.task(TARGET)
                    assert db.learn(task, QUICK, name="m").evaluate(task).auc_roc == 1
                    assert db.predict_into("risk", "m") == 300
                    assert other.execute(leftovers).fetchone() == (0, 0, "on", 0)
            source.close()
    finally:
        pool.remove()


def test_the_owners_transaction_survives_what_fails_in_it(postgres, make):
    name = make(DECLARED + "CREATE VIEW ratio AS SELECT 1 / (id - 5) r FROM customer").info.dbname
    settings = "SELECT current_setting('TimeZone'), current_setting('search_path')"
    with postgres.connect(name, autocommit=False) as connection:
        connection.execute("SET TimeZone = 'Asia/Tokyo'; INSERT INTO customer VALUES (999)")
        before = connection.execute(settings).fetchall()
        with relearn.connect(connection) as db:
            with pytest.warns(relearn.RelearnWarning, match="view ratio was skipped.*by zero"):
                db.describe()
            db.learn(TARGET, QUICK, name="m")
            assert db.predict_into("risk", "m") == 301
        assert connection.execute(settings).fetchall() == before
    with postgres.connect(name) as later:
        assert later.execute("SELECT count(*) FROM customer JOIN risk USING (id)").fetchone() == (
            301,
        )


def new_role(connection, name=None):
    name = name or f"role_{connection.info.dbname}"
    connection.execute(f"""CREATE ROLE {name} LOGIN PASSWORD '{PASSWORD}';
        GRANT SELECT ON ALL TABLES IN SCHEMA public TO {name}""")
    return name


def test_what_cannot_be_read_is_named_and_what_is_not_needed_is_untouched(postgres, make):
    connection = make(f"""{DECLARED}
        CREATE EXTENSION postgres_fdw; CREATE SERVER far FOREIGN DATA WRAPPER postgres_fdw;
        CREATE FOREIGN TABLE remote (customer_id int) SERVER far;
        CREATE TABLE orders AS SELECT 1 AS customer_id, 1 AS tenant;
        CREATE TABLE weather AS SELECT 1 AS id, 1 AS tenant;
        ALTER TABLE orders ENABLE ROW LEVEL SECURITY; ALTER TABLE weather ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON orders USING (tenant = current_setting('app.tenant')::int);
        CREATE POLICY own ON weather USING (tenant = current_setting('app.tenant')::int)""")
    role = new_role(connection)
    connection.execute("CREATE TABLE secret AS SELECT 1 AS customer_id")

    def skipped(**asked):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            model = db.learn(db.task(TARGET, **asked), QUICK)
            assert model.evaluate(db).auc_roc == 1
        messages = [str(warning.message) for warning in said]
        assert any("no join leads" in message and "weather" in message for message in messages)
        return {message.split()[2] for message in messages if "was skipped" in message}

    with relearn.connect(postgres.url(connection.info.dbname, role)) as db:
        assert skipped() == {"remote", "orders", "secret"}
        assert skipped(exclude=["remote", "orders", "secret"]) == set()


def test_a_second_role_does_not_learn_from_our_predictions(postgres, make):
    connection = make(DECLARED + "ALTER TABLE customer RENAME id TO customer_id")
    with relearn.connect(connection) as db:
        db.predict_into("risk", db.learn(TARGET, QUICK))
    role = new_role(connection)
    for grant in ("SELECT 1", f"GRANT USAGE ON SCHEMA relearn TO {role}"):
        connection.execute(grant)
        with relearn.connect(postgres.url(connection.info.dbname, role)) as db:
            assert [table["name"] for table in db.describe()["tables"]] == ["customer", "ticket"]


def test_a_role_named_relearn_writes_beside_the_data(postgres, make):
    connection = make(DECLARED)
    name, role = connection.info.dbname, new_role(connection, "relearn")
    connection.execute(f"GRANT CREATE ON DATABASE {name} TO {role}")
    connection.execute(f"GRANT CREATE ON SCHEMA public TO {role}")
    with relearn.connect(postgres.url(name, role)) as db:
        db.learn(TARGET, QUICK, name="m")
        db.predict_into("risk", "m")
    assert connection.execute("SELECT count(*) FROM public.risk").fetchone() == (300,)


LONG = "Customer cancelled the subscription after contacting support about "
ODD_COLUMNS = {
    "infinite dates": (
        "date",
        "CASE WHEN i % 3 = 0 THEN 'infinity' ELSE '2024-01-01'::date + i END",
    ),
    "money": ("money", "i % 3 * 1000"),
    "domains": ("outer_domain", "i % 3"),
    "padding": ("char(9)", "'k' || i % 3"),
    "latin-1": (
        "text",
        r"CASE i % 3 WHEN 0 THEN convert_from('caf\351', 'SQL_ASCII') ELSE 'é' END",
    ),
}


@pytest.mark.parametrize("odd", ODD_COLUMNS)
def test_odd_types_give_one_answer(make, odd):
    kind, value = ODD_COLUMNS[odd]
    ascii = "ENCODING 'SQL_ASCII' LOCALE_PROVIDER libc LOCALE 'C' TEMPLATE template0"
    connection = make(
        f"""CREATE DOMAIN inner_domain AS int; CREATE DOMAIN outer_domain AS inner_domain;
        CREATE TABLE t (id numeric(20, 0) PRIMARY KEY, x {kind}, y text);
        COMMENT ON COLUMN t.x IS 'The odd one';
        INSERT INTO t SELECT 1e19 + i, {value}, '{LONG}' || CASE WHEN i % 3 = 0 THEN 'price'
            WHEN i % 2 = 0 THEN 'quality' ELSE 'delivery' END FROM generate_series(1, 150) i""",
        ascii * (odd == "latin-1"),
    )
    with relearn.connect(connection, memory="4G") as db:
        assert db.catalog.tables[0].columns[1].comment == "The odd one"
        model = db.learn("t.y", relearn.Boost(max_rules=6))
        scored = {
            row["id"]: row[f"probability_{LONG}price"] for row in model.predict(db).to_pylist()
        }
        db.predict_into("risk", model)
    assert [key - 10**19 for key, chance in scored.items() if chance > 0.5] == [*range(3, 151, 3)]
    place = 3 + model.frame.target.classes.index(f"{LONG}price")
    connection.execute("SET client_encoding = 'UTF8'")
    for query in ("TABLE risk", model.to_sql("postgres")):
        found = {row[0]: row[place] for row in connection.execute(query.encode())}
        assert found == pytest.approx(scored)


def test_pairs_and_jdbc_addresses_connect(postgres, make):
    name, port = make(DECLARED).info.dbname, postgres.port
    for address in (
        f"host=127.0.0.1 port={port} dbname={name} user=owner password='{PASSWORD}'",
        f"jdbc:postgresql://127.0.0.1:{port}/{name}?user=owner&password={PASSWORD}&loginTimeout=5",
    ):
        with relearn.connect(address, store=address) as db:
            db.learn(TARGET, QUICK, name="m")
            assert db.store.select("models")
            assert PASSWORD not in f"{db} {db.store.place} {db.store.select('runs')}"
            assert TableName("ticket") in [table.name for table in db.catalog.tables]
