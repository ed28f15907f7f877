import threading
from contextlib import closing
from unittest.mock import Mock

import duckdb
import pyarrow as pa
import pytest
from sqlglot import parse_one

import relearn
from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.duckdb import DuckDBBackend
from relearn.backends.duckdb_parallel import Lanes
from tests.backends.shop import TARGET, shop_tables

ENDLESS = "SELECT SUM(i) FROM RANGE(1000000000000) AS t(i)"


@pytest.fixture
def backend(tmp_path):
    with duckdb.connect(tmp_path / "a b.duckdb") as connection:
        connection.execute("CREATE TABLE item AS SELECT range AS n FROM range(10)")
    with closing(DuckDBBackend(tmp_path / "a b.duckdb", threads=2)) as backend:
        yield backend


@pytest.fixture
def threads_used(monkeypatch):
    used, run = set(), Lanes._run

    def traced(self, query):
        used.add(threading.get_ident())
        return run(self, query)

    monkeypatch.setattr(Lanes, "_run", traced)
    return used


def counts_below(backend, work):
    joined = f"item JOIN {sql.table(work).sql('duckdb')} USING (n)"
    queries = (parse_one(f"SELECT COUNT(*) FROM {joined} WHERE n < {n}") for n in range(10))
    return [table[0][0].as_py() for table in backend.query_planned(queries)]


def test_lanes_see_the_file_and_the_work_tables_and_keep_the_order(backend, threads_used):
    work = backend.work_table(pa.table({"n": range(10)}))
    assert counts_below(backend, work) == list(range(10))
    assert threads_used and threading.get_ident() not in threads_used


def test_work_tables_come_and_go_inside_a_transaction(backend):
    before = backend.work_table(pa.table({"n": range(10)}))
    with backend.transaction():
        backend.write_table(TableName("copy"), pa.table({"n": [1]}))
        inside = backend.work_table(pa.table({"n": range(10)}))
        backend.drop(before)
    assert counts_below(backend, inside) == list(range(10))
    backend.drop(inside)
    left = backend.connection.execute("SELECT table_name FROM duckdb_tables() ORDER BY 1")
    assert left.fetchall() == [("copy",), ("item",)]


@pytest.mark.parametrize("has_view", [False, True])
def test_joins_keep_their_order_for_planned_queries_alone(backend, has_view):
    if has_view:
        with backend.transaction():
            backend.connection.execute("CREATE VIEW pairs AS SELECT a.n FROM item a, item b")
    backend.tables()
    asked = "SELECT current_setting('disabled_optimizers')"
    (during,) = backend.query_planned([parse_one(asked)])
    assert during[0].to_pylist() == ["" if has_view else "join_order"]
    assert backend.query(parse_one(asked))[0].to_pylist() == [""]


def test_cancelling_ends_every_lane(backend):
    done = threading.Event()

    def keep_cancelling():
        while not done.wait(0.05):
            backend.cancel()

    results = backend.query_planned(parse_one(ENDLESS, "duckdb") for _ in range(8))
    canceller = threading.Thread(target=keep_cancelling)
    canceller.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            next(results)
    finally:
        done.set()
        canceller.join()
    assert not any(t.name.startswith("ThreadPoolExecutor") for t in threading.enumerate())


def test_cancelling_spares_housekeeping(backend):
    real = backend.connection
    backend.connection = Mock(wraps=real)

    def cancelled_midway(text):
        backend.cancel()
        return real.execute(text)

    backend.connection.execute = cancelled_midway
    assert len(list(backend.query_planned([parse_one("SELECT 1")]))) == 1
    backend.connection.interrupt.assert_not_called()


def test_leaving_early_ends_the_queries_that_were_read_ahead(backend):
    texts = ["SELECT 1", *[ENDLESS] * 8]
    with closing(backend.query_planned(parse_one(t, "duckdb") for t in texts)) as results:
        assert next(results)[0].to_pylist() == [1]
    assert backend.query(parse_one("SELECT 2"))[0].to_pylist() == [2]


def test_the_model_is_the_same_with_and_without_lanes(threads_used):
    def rules(threads):
        with relearn.connect(shop_tables(), threads=threads) as db:
            return db.learn(TARGET).rules

    alone = rules(1)
    assert alone and not threads_used
    assert rules(2) == alone and threads_used
