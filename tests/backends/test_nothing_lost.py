"""What relearn must never do to a database that its caller, or anyone else, is using."""

import sqlite3
import subprocess
import sys
from contextlib import closing, suppress

import duckdb
import pytest

import relearn
from relearn.sources.databases import Access, located, open_database, shown
from relearn.textfile import read_text, write_text
from tests.cli import running

CUSTOMERS = "CREATE TABLE customer AS SELECT i id, i % 3 x, i % 3 = 0 churned FROM range(90) t(i)"
QUICK = relearn.LiftCover(iterations=1)
TRY_TO_LOCK = "import fcntl, sys; fcntl.lockf(open(sys.argv[1], 'r+'), fcntl.LOCK_EX | 4)"


def is_locked(path):
    command = [sys.executable, "-I", "-S", "-c", TRY_TO_LOCK, path]
    return subprocess.run(command, capture_output=True).returncode != 0


def in_wal_mode(path):
    connection = sqlite3.connect(path)
    connection.executescript("PRAGMA journal_mode = WAL; SELECT * FROM customer")
    return connection


HOLDERS = {
    "writer": lambda path: duckdb.connect(path),
    "reader": lambda path: duckdb.connect(path, read_only=True),
    "attached": lambda path: duckdb.connect().execute(f"ATTACH '{path}'"),
    "relearn": relearn.connect,
    "sqlite": in_wal_mode,
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_no_look_at_a_database_file_drops_its_locks(tmp_path, holder):
    path = tmp_path / "data"
    with closing((sqlite3 if holder == "sqlite" else duckdb).connect(path)) as maker:
        maker.execute("CREATE TABLE customer (id INTEGER)")
    (tmp_path / "other.csv").write_text("a,b\n1,2\n")
    uses = [
        lambda: relearn.connect(path).close(),
        lambda: relearn.connect(tmp_path).close(),
        lambda: relearn.connect(tmp_path / "other.csv", store=path).models(),
        lambda: relearn.connect(tmp_path / "other.csv").check_output(path),
        lambda: relearn.load_model(path),
        lambda: read_text(path),
        lambda: write_text(path, "text"),
    ]
    with closing(HOLDERS[holder](path)):
        for number, use in enumerate(uses):
            with suppress(relearn.RelearnError):
                use()
            assert is_locked(path), number
    assert not is_locked(path)


@pytest.mark.parametrize(
    "view",
    [
        "SELECT 1 AS fine",
        "SELECT ('x' || id)::INTEGER AS fails_on_its_rows FROM customer",
        "SELECT * FROM gone",
    ],
)
def test_the_owners_duckdb_transaction_survives(view):
    connection = duckdb.connect()
    connection.execute(f"{CUSTOMERS}; CREATE TABLE gone (x INT); CREATE VIEW v AS {view}")
    connection.execute("DROP TABLE gone; BEGIN; INSERT INTO customer VALUES (999, 0, true)")
    with relearn.connect(connection) as db:
        db.describe()
        model = db.learn("customer.churned", QUICK)
        assert len(model.predict(db)) == 91
        for write in (lambda: db.save_model("m", model), lambda: db.predict_into("p", model)):
            with pytest.raises(relearn.RelearnError, match="Commit it"):
                write()
    connection.execute("COMMIT")
    assert connection.execute("SELECT count(*) FROM customer").fetchone() == (91,)


def test_a_failed_duckdb_transaction_is_not_advised_to_commit():
    connection = duckdb.connect()
    connection.execute(CUSTOMERS)
    with relearn.connect(connection) as db:
        model = db.learn("customer.churned", QUICK)
        with pytest.raises(duckdb.Error):
            connection.execute("BEGIN; SELECT 'x'::INTEGER")
        for work in (db.describe, lambda: db.save_model("m", model)):
            with pytest.raises(relearn.RelearnError, match="Roll it back"):
                work()


def test_the_owners_sqlite_transaction_survives():
    connection = sqlite3.connect(":memory:")
    connection.execute("CREATE TABLE customer (id INTEGER PRIMARY KEY, x, churned)")
    rows = [(i, i % 3, i % 3 == 0) for i in range(90)]
    connection.executemany("INSERT INTO customer VALUES (?, ?, ?)", rows)
    with relearn.connect(connection) as db, pytest.raises(relearn.RelearnError, match="Commit it"):
        db.save_model("m", db.learn("customer.churned", QUICK))
    assert connection.in_transaction
    connection.commit()
    assert connection.execute("SELECT count(*) FROM customer").fetchone() == (90,)


ADDRESSES = [
    "host=127.0.0.1 port=1 dbname=f password=hunter2",
    "password='x hunter2 port=hunter2' host=127.0.0.1 port=1",
    "host=127.0.0.1 port=1 password = hunter2 user=ann",
    "host=127.0.0.1 port=1 password=x hunter2",
    "jdbc:postgresql://127.0.0.1:1/f?user=ann&password=hunter2",
    "jdbc:sqlserver://127.0.0.1:1;user=ann;password=hunter2",
    "jdbc:oracle:thin:ann/hunter2@127.0.0.1:1/f",
    "jdbc:db2://127.0.0.1:1/f:user=ann;password=hunter2;",
    "Server=127.0.0.1;Port=1;User Id=ann;Password=hunter2",
    "Driver={X};UID=ann;PWD={a;hunter2}",
    "mysql+pymysql://ann:hunter2@127.0.0.1:1/f",
    "nonesuch://ann:hunter2@127.0.0.1:1/f",
    "ann:hunter2@127.0.0.1:1/f",
]


@pytest.mark.parametrize("address", ADDRESSES)
def test_a_password_reaches_no_message_and_no_file_name(address, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "hunter2" not in shown(address)
    assert located(address) == address
    for attempt in (relearn.connect, lambda place: open_database(place, Access(create=True))):
        with pytest.raises(relearn.RelearnError) as refusal:
            attempt(address)
        assert "hunter2" not in str(refusal.value)
    assert not list(tmp_path.iterdir())


def test_a_job_keeps_no_password(tmp_path, monkeypatch):
    job = 'source="${SRC}"\nstore="m.duckdb"\n[[models]]\nname="m"\ntarget="customer.churned"\n'
    (tmp_path / "j.toml").write_text(job)
    monkeypatch.setenv("SRC", ADDRESSES[0])
    running.relearn("run", tmp_path / "j.toml", "--log", tmp_path / "log.jsonl")
    with duckdb.connect(tmp_path / "m.duckdb") as store:
        errors = str(store.execute("SELECT error FROM relearn.runs").fetchall())
    assert "Cannot connect" in errors or "needs the package" in errors
    assert "hunter2" not in errors + (tmp_path / "log.jsonl").read_text()


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o444, 0o755])
def test_a_replaced_file_keeps_its_mode(tmp_path, mode):
    path = tmp_path / "scores.csv"
    path.write_text("old")
    path.chmod(mode)
    write_text(path, "new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", mode)
