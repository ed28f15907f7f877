"""Sources that are read through SQLAlchemy: a real MariaDB, and SQLite as any other dialect."""

import sqlite3
from contextlib import closing

import pytest

import relearn
from tests.backends.conftest import started
from tests.backends.servers import PASSWORD, MariaDBServer
from tests.cli import running

sa = pytest.importorskip("sqlalchemy", reason="SQLAlchemy is not installed (its extra)")

QUICK = relearn.LiftCover(iterations=2)
SHOP = """
CREATE DATABASE shop; USE shop; SET sql_mode = '';
CREATE TABLE customer (email VARCHAR(40) PRIMARY KEY, card BIGINT UNSIGNED, joined DATE,
    seen TIMESTAMP NULL, spend DECIMAL(9, 2) COMMENT 'Euros spent', tier ENUM('a', 'b'),
    flag BIT(1), born YEAR, photo BLOB, opens TIME, `50% off?` INT, churned BOOLEAN)
    COMMENT 'People who buy';
CREATE TABLE ticket (number INT, part INT, who VARCHAR(40), kind TEXT, PRIMARY KEY (number, part),
    FOREIGN KEY (who) REFERENCES customer (email));
INSERT INTO customer SELECT CONCAT('User', seq, '@x.org'), 18446744073709551000 + seq,
    IF(seq = 5, '0000-00-00', '2024-01-01'), '2024-03-01 05:00', seq % 7 + 0.25, 1 + seq % 2,
    seq % 2, 1990, 'x', '08:00', NULL, seq % 3 = 0 FROM seq_1_to_120;
INSERT INTO ticket SELECT seq, 1, CONCAT(IF(seq % 2, 'USER', 'user'), seq, '@x.org'),
    IF(seq % 3 = 0, IF(seq % 4, 'refund', 'REFUND'), 'question') FROM seq_1_to_120;
CREATE TABLE gone (x INT); CREATE VIEW broken AS SELECT x FROM gone; DROP TABLE gone
"""


@pytest.fixture(scope="module")
def mariadb():
    server = started(MariaDBServer)
    try:
        engine = sa.create_engine(server.url(""))
        with engine.begin() as connection:
            for statement in SHOP.split(";"):
                connection.execute(sa.text(statement))
        engine.dispose()
        yield server
    finally:
        server.remove()


on_mariadb = pytest.mark.xdist_group("mariadb")


@pytest.mark.slow
@on_mariadb
def test_mariadb_is_copied_in_batches_with_keys_comments_and_collations(mariadb, monkeypatch):
    monkeypatch.setattr("relearn.sources.sqlalchemy_source.ROWS_PER_BATCH", 50)
    with relearn.connect(mariadb.url("shop")) as db:
        with pytest.warns(relearn.RelearnWarning) as said:
            customer, ticket = db.catalog.tables
        (key,) = db.catalog.foreign_keys
        model = db.learn("customer.churned", QUICK)
        scored = {row["email"]: row["probability"] for row in model.predict(db).to_pylist()}
        row = db.catalog.backend.connection.execute("FROM customer WHERE email = 'User1@x.org'")
        first = [str(cell) for cell in row.fetchone()]
    for message in ("view broken was skipped", "customer.joined holds '0000-00-00'"):
        assert any(message in str(warning.message) for warning in said)
    assert (customer.rows, customer.comment) == (120, "People who buy")
    assert customer.by_name["spend"].comment == "Euros spent"
    assert (ticket.primary_key, key.columns, key.declared) == (("number", "part"), ("who",), True)
    assert first[1:8] == [
        *("18446744073709551001", "2024-01-01", "2024-03-01 00:00:00"),
        *("1.25", "b", "True", "1990"),
    ]
    assert {key for key, chance in scored.items() if chance > 0.5} == {
        f"User{number}@x.org" for number in range(3, 121, 3)
    }


@pytest.mark.slow
@on_mariadb
def test_the_command_takes_any_spelling_of_the_address(mariadb, tmp_path):
    jdbc = f"jdbc:mariadb://127.0.0.1:{mariadb.port}/shop?user=owner&password={PASSWORD}"
    asked = ["--target", "customer.churned", "--learner", "liftcover", "--name", "m"]
    assert "--store" in running.relearn("learn", jdbc, *asked).refusal
    store = ["--store", tmp_path / "models.duckdb"]
    learned = running.relearn("learn", jdbc, *asked, *store)
    address = mariadb.url("shop", "mysql")
    scored = running.relearn("predict", address, "--model", "m", "--into", "risk", *store)
    refused = running.relearn("describe", address.replace(PASSWORD, "hunter2")).refusal
    assert "120 predictions" in scored.out
    assert "Access denied" in refused
    assert "hunter2" not in refused
    assert PASSWORD not in str([learned, scored])
    assert PASSWORD.encode() not in (tmp_path / "models.duckdb").read_bytes()


@pytest.mark.slow
@on_mariadb
def test_a_borrowed_connection_keeps_its_transaction_and_time_zone(mariadb):
    engine = sa.create_engine(mariadb.url("shop"))
    with engine.connect() as connection:
        connection.execute(sa.text("INSERT INTO customer (email) VALUES ('new')"))
        with relearn.connect(connection) as db:
            assert db.catalog.tables[0].rows == 121
        state = sa.text("SELECT @@time_zone, count(*) FROM customer")
        assert tuple(connection.execute(state).one()) == ("+05:00", 121)
    engine.dispose()


def test_an_engine_is_a_source_and_an_excluded_table_is_not_read(tmp_path):
    with closing(sqlite3.connect(tmp_path / "a.db")) as connection, connection:
        connection.execute("CREATE TABLE t (id INTEGER PRIMARY KEY, x, y BOOLEAN)")
        connection.execute("CREATE TABLE huge (t_id INTEGER REFERENCES t (id))")
        rows = [(i, i % 3, i % 3 == 0) for i in range(60)]
        connection.executemany("INSERT INTO t VALUES (?, ?, ?)", rows)
    engine, sent = sa.create_engine(f"sqlite:///{tmp_path}/a.db"), []
    sa.event.listen(engine, "before_cursor_execute", lambda *event: sent.append(event[2]))
    with relearn.connect(engine) as db:
        assert db.learn(db.task("t.y", exclude="huge"), QUICK).evaluate(db).auc_roc == 1
        assert not any("FROM huge" in statement for statement in sent)
        assert db.describe()["foreign_keys"][0]["declared"]
        assert any("FROM huge" in statement for statement in sent)
    engine.dispose()


def test_a_mistyped_file_is_not_made(tmp_path):
    with pytest.raises(relearn.RelearnError, match="Cannot read"):
        relearn.connect(f"sqlite:///{tmp_path}/none.db")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@on_mariadb
def test_a_float_keeps_all_its_digits_and_gains_none(mariadb):
    engine = sa.create_engine(mariadb.url(""))
    with engine.begin() as connection:
        for statement in ("CREATE DATABASE floats", "CREATE TABLE floats.t (x FLOAT)"):
            connection.execute(sa.text(statement))
        connection.execute(sa.text("INSERT INTO floats.t VALUES (1234567), (0.7), (NULL), (1e-9)"))
    engine.dispose()
    with relearn.connect(mariadb.url("floats")) as db:
        rows = db.catalog.backend.connection.execute("FROM t").fetchall()
    assert rows == [(1234567,), (0.7,), (None,), (1e-9,)]
