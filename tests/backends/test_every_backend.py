"""The same suite on each engine: equal counts, the same rules, and exported SQL that agrees."""

import datetime
import math
import random
import sqlite3
from typing import Any, NamedTuple

import duckdb
import numpy as np
import pyarrow as pa
import pytest

import relearn
from relearn.backends import sql
from relearn.backends.base import WORK_PREFIX, TableName
from relearn.engine import answering
from relearn.engine.batches import run_all
from relearn.engine.counter import Counter
from relearn.engine.engine import Engine
from relearn.engine.expressions import Cell
from relearn.engine.partial_joins import Block, FromItem, Size
from relearn.learning.registry import LEARNERS
from relearn.logic.clauses import Clause, Literal
from relearn.logic.printing import clause_text
from relearn.logic.terms import Expr, Var
from relearn.sources.databases import Access, open_database
from tests.backends.shop import TARGET, TIME, load_shop, shop_tables
from tests.engine.oracle import World
from tests.learning.small import WITHOUT_TIME, small_learner

SERVERS = ["postgres", pytest.param("spark", marks=pytest.mark.xdist_group("spark"))]


class Place(NamedTuple):
    """A source that holds the shop, and a way to run SQL there without relearn."""

    dialect: str
    source: Any
    run: Any


def in_duckdb():
    connection = duckdb.connect()
    return Place("duckdb", connection, lambda text: connection.execute(text).fetchall())


def with_shop(place):
    load_shop(open_database(place.source, Access()))
    return place


@pytest.fixture(scope="module", params=["duckdb", *SERVERS])
def place(request):
    if request.param == "duckdb":
        return with_shop(in_duckdb())
    server = request.getfixturevalue(request.param)
    if request.param == "spark":
        server.sql("CREATE DATABASE IF NOT EXISTS shop")
        session = server.newSession()
        session.catalog.setCurrentDatabase("shop")
        session.conf.set("spark.sql.variable.substitute", "false")
        return with_shop(Place("spark", session, lambda text: session.sql(text).collect()))
    connection = server.connect(server.new_database())
    request.addfinalizer(connection.close)
    return with_shop(Place("postgres", connection, lambda t: connection.execute(t).fetchall()))


@pytest.fixture
def backend(place):
    backend = open_database(place.source, Access())
    yield backend
    backend.close()


@pytest.fixture(scope="module")
def shop(place):
    with relearn.connect(place.source) as db:
        yield db, db.task(TARGET, time=TIME), db.task(TARGET)


@pytest.fixture(scope="module")
def reference():
    with relearn.connect(with_shop(in_duckdb()).source) as db:
        yield db, db.task(TARGET, time=TIME), db.task(TARGET)


@pytest.mark.parametrize("shape", [{"timed": True}, {"worlds": True}], ids=str)
def test_counts_equal_brute_force(backend, shape, monkeypatch):
    monkeypatch.setattr(answering, "_FEWEST_FOR_MEMORY", math.inf)  # Let the server count.
    world = World(random.Random(f"{shape}1"), backend, **shape)
    bodies = [world.random_clause().body for _ in range(15 if backend.dialect == "spark" else 60)]
    clauses = [Clause(world.head, world.with_other_constants(b)) for b in bodies for _ in range(3)]
    counted = Counter(world.task).counts(clauses)
    assert any(len(counts.rows) for counts in counted)
    for clause, counts in zip(clauses, counted, strict=True):
        assert counts.dense(len(world.task)).tolist() == world.counts(clause), clause_text(clause)


ARITHMETIC = {
    ("/", (-7, 2)): -3.5,
    ("//", (-7, 2)): -3,
    ("mod", (-7, 2)): 1,
    ("mod", (7, -2)): -1,
    ("*", (2**31 - 1, 4)): 2**33 - 4,
    ("+", (0.1, 0.2)): 0.1 + 0.2,
    ("min", (3, 2.5)): 2.5,
    ("max", (3, 2.5)): 3,
    ("round", (-2.5,)): -3,
    ("-", (-4,)): 4,
    ("**", (2, 3)): 8,
    ("**", (-8, 0.5)): None,
    ("**", (0, -1)): None,
    ("+", (" 1e3", 1)): 1001,
    ("+", ("nan", 1)): None,
    ("+", ("1_0", 1)): None,
    ("/", (1, 0)): None,
    ("log", (0,)): None,
    ("weekday", (datetime.date(1969, 12, 28),)): 7,
    ("weekday", (datetime.datetime(2024, 2, 26, 23, 59),)): 1,
    ("hour", (datetime.datetime(2024, 2, 26, 23, 59),)): 23,
}


def test_arithmetic_follows_prolog_without_overflow_or_errors(shop):
    x = Var("X")
    engine = Engine(shop[1].catalog)
    queries = [engine.typed_select([Literal("is", (x, Expr(*sum_)))], [x]) for sum_ in ARITHMETIC]
    found = [table["X"].to_pylist() for table in run_all(engine.catalog, queries)]
    assert found == [[] if value is None else [value] for value in ARITHMETIC.values()]


def joined_in_pairs(backend):
    """Paths of four edges, as (first with second) with (third with fourth)."""
    edges = backend.work_table(pa.table({"a": [1, 2, 3, 3, 4, 4], "b": [2, 3, 4, 1, 5, 1]}))

    def edge(k):
        alias, everything = f"e{k}", sql.select({c: sql.column(c) for c in "ab"}, sql.table(edges))
        node = sql.table(edges, alias) if k % 2 else sql.subquery(everything, alias)
        scope = {Var(f"N{k + i}"): (Cell("integer", alias, c),) for i, c in enumerate("ab")}
        return Block(FromItem(alias, node), scope, Size(6, lambda _: 1))

    paths = edge(0).joined(edge(1)).joined(edge(2).joined(edge(3)))
    return backend.query(paths.select({"n": paths.groundings()}))["n"][0].as_py()


PATHS = np.linalg.matrix_power(
    [[0, 1, 0, 0, 0], [0, 0, 1, 0, 0], [1, 0, 0, 1, 0], [1, 0, 0, 0, 1], [0] * 5], 4
).sum()


def test_joins_in_brackets(backend):
    assert joined_in_pairs(backend) == PATHS


def test_a_table_with_text_may_begin_a_bracket(backend):
    def rows(table, alias):
        scope = {Var("C"): (Cell("text", alias, "customer_id"),)}
        return Block(FromItem(alias, sql.table(TableName(table), alias)), scope, Size(1, len))

    backend.tables()
    left, right = (rows("Customer", f"c{k}").joined(rows("order", f"o{k}")) for k in "12")
    pairs = left.joined(right)
    _, orders = np.unique(shop_tables()["order"]["customer_id"], return_counts=True)
    assert backend.query(pairs.select({"n": pairs.groundings()}))["n"][0].as_py() == orders @ orders


def test_joins_in_brackets_on_sqlite():
    assert joined_in_pairs(open_database(sqlite3.connect(":memory:"), Access())) == PATHS


def test_examples_come_in_the_same_order_whatever_the_collation(shop, reference):
    assert shop[1].keys.to_pylist() == reference[1].keys.to_pylist()


@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.slow
def test_every_learner_finds_the_same_rules(place, shop, reference, name, tmp_path):
    which = 2 if name in WITHOUT_TIME else 1
    learner = small_learner(name, shop[which], tmp_path)
    model, expected = learner.fit(shop[which]), learner.fit(reference[which])
    assert model.rules
    # Spark's catalog keeps table names in lower case.
    assert [r.description.lower() for r in model.rules] == [
        r.description.lower() for r in expected.rules
    ]
    weights = [rule.weight for rule in expected.rules]
    assert [rule.weight for rule in model.rules] == pytest.approx(weights, abs=1e-7)


@pytest.mark.parametrize("name", ["boost", "liftcover"])
def test_exported_sql_and_stored_tables_equal_predict(place, shop, name, tmp_path):
    db, task, _ = shop
    model = small_learner(name, task, tmp_path).fit(task)
    predicted = dict(zip(*model.predict(task).to_pydict().values(), strict=True))
    # A scorecard tells the shop's two causes as one yes-or-no factor, which gives two scores.
    assert len(set(predicted.values())) > (1 if name == "boost" else 2)
    assert dict(map(tuple, place.run(model.to_sql(place.dialect)))) == pytest.approx(
        predicted, abs=1e-9
    )

    db.save_model("churn", model)
    assert db.load_model("churn").to_json() == model.to_json()
    (rule_sql, positives), *_ = place.run(
        "SELECT r.sql, r.positives FROM relearn.rules r WHERE rule_id = 1"
    )
    labels = dict(zip(task.keys.columns[0].to_pylist(), task.labels, strict=True))
    assert np.nansum([labels[row[0]] for row in place.run(rule_sql)]) == positives

    assert db.predict_into("scores", "churn") == len(task)
    assert dict(map(tuple, place.run("SELECT * FROM scores"))) == pytest.approx(predicted, abs=1e-9)


@pytest.mark.parametrize("target", ["order.net amount", "Customer.Select"])
def test_exported_sql_for_numbers_and_classes_equals_predict(place, reference, target):
    model = reference[0].learn(target)
    expected = sorted(zip(*model.predict(reference[0]).to_pydict().values(), strict=True))
    found = sorted(map(tuple, place.run(model.to_sql(place.dialect))))
    assert found == [pytest.approx(row, abs=1e-9) for row in expected]


def test_a_moment_in_a_parent_row_gives_the_same_scores(place, shop, reference):
    model = relearn.Boost(max_rules=2).fit(reference[0].task('order.é"x=late', time=TIME))
    assert any("customer churned" in rule.description for rule in model.rules)
    expected = dict(zip(*model.predict(reference[0]).to_pydict().values(), strict=True))
    found = dict(map(tuple, place.run(model.to_sql(place.dialect))))
    assert found == pytest.approx(expected, abs=1e-9)
    assert model.predict(shop[0])["probability"].to_pylist() == pytest.approx([*expected.values()])


def test_no_work_table_outlives_its_backend(place):
    listing = {
        "duckdb": "SELECT table_name FROM duckdb_tables()",
        "postgres": "SELECT tablename FROM pg_tables",
        "spark": "SHOW TABLES",
    }[place.dialect]

    def work_tables():
        return {cell for row in place.run(listing) for cell in row if WORK_PREFIX in str(cell)}

    before = work_tables()
    backend = open_database(place.source, Access())
    World(random.Random(0), backend)
    # In PostgreSQL they last only as long as a transaction, and so are never seen from outside.
    assert work_tables() > before or place.dialect == "postgres"
    assert not backend.has_table(TableName("absent"))
    backend.close()
    assert work_tables() == before
