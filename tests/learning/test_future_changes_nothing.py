"""Deleting or scrambling all that lies at or after a moment leaves the scores at that moment."""

import datetime
import re
import sqlite3

import duckdb
import numpy as np
import pandas as pd
import pytest

import relearn
from relearn.engine.counter import Counter
from relearn.learning.registry import LEARNERS, learner_class
from relearn.logic.clauses import Clause, Literal
from relearn.logic.terms import Var
from relearn.models.noisy_or import NoisyOrModel
from tests.learning.small import SMALL
from tests.task.random_shop import random_shop, with_another_future

pytestmark = pytest.mark.xdist_group("future")

MOMENT = pd.Timestamp("2024-04-10 09:00")
QUESTION = {"entity": "customers", "horizon": "3w", "every": "3w", "where": "any(orders, 60d)"}
QUICK = SMALL | {"rounds": 2, "max_rules": 3, "passes": 2}
PROGRAMS = {
    "lift-weights": ("shop.pl", "head(C):0.5 :- orders_customer(_,C).\nhead(C):0.2."),
    "emblem": ("shop.pl", "busy(C):0.5 :- orders_customer(_,C).\nhead(C):0.5 :- busy(C)."),
    "mln-weights": ("shop.mln", "customers_orders_count(c,3) => head(c)"),
}


def in_duckdb(shop):
    connection = duckdb.connect(config={"threads": 1})
    connection.execute("SET TimeZone = 'UTC'")
    for name, frame in shop.items():
        connection.from_df(frame).create(name)
    return connection


@pytest.fixture(scope="module")
def futures():
    """One past with three futures: the true one, none, and a scrambled one."""
    shop = random_shop(3, 60, "hour")
    shops = [shop, with_another_future(shop, MOMENT), with_another_future(shop, MOMENT, seed=1)]
    opened = [(relearn.connect(each), in_duckdb(each)) for each in shops]
    yield opened
    for db, _ in opened:
        db.close()


@pytest.fixture(scope="module")
def task(futures):
    return futures[0][0].task("count(orders) >= 2", **QUESTION)


@pytest.fixture(scope="module")
def small_task(futures):
    return futures[0][0].task("count(orders) >= 2", **QUESTION, exclude=["products", "tickets"])


def check_scores_stay(model, futures, is_one_query=True):
    scored = [model.predict(db, as_of=MOMENT) for db, _ in futures]
    assert scored[0].column_names == ["customer_id", "as_of", "probability"]
    expected = dict(zip(scored[0][0].to_pylist(), scored[0][2].to_pylist(), strict=True))
    assert len(set(expected.values())) > 1, "The model tells no customers apart."
    for table in scored[1:]:
        assert table.select([0, 1]).equals(scored[0].select([0, 1]))
        np.testing.assert_allclose(table[2], scored[0][2])
    for _, connection in futures if is_one_query else ():
        rows = connection.execute(model.to_sql(as_of=MOMENT)).fetchall()
        assert {key: score for key, _, score in rows} == pytest.approx(expected)
        assert {moment for _, moment, _ in rows} == {MOMENT}


@pytest.mark.parametrize(
    "name", [n if n == "liftcover" else pytest.param(n, marks=pytest.mark.slow) for n in LEARNERS]
)
def test_for_every_learner(name, small_task, futures, tmp_path):
    task = small_task
    chosen = learner_class(name)
    settings = {key: value for key, value in QUICK.items() if key in chosen.settings()}
    if name in PROGRAMS:
        file, text = PROGRAMS[name]
        (tmp_path / file).write_text(text.replace("head", task.target.head.predicate))
        settings["program"] = tmp_path / file
    chosen(seed=1, **settings).fit(task).save(tmp_path / "model.json")
    check_scores_stay(relearn.load_model(tmp_path / "model.json"), futures, name != "emblem")


BODIES = [
    "customers_closed_on C D",
    "!customers_closed_on C D",
    "orders_customer O C, orders_shipped_on O D",
    "orders_customer O C, !orders_shipped_on O D",
    "!tickets_customer T C",
    "orders_customer O C, order_lines_order L O, order_lines_product L P, order_lines_product M P",
    "customers_region C R, customers_region Other R",
]


def clause(head, body):
    literals = [text.split() for text in body.split(", ")]
    return Clause(
        head._replace(args=(Var("C"),)),
        tuple(Literal(n.strip("!"), tuple(map(Var, args)), n[0] == "!") for n, *args in literals),
    )


def test_for_rules_that_reach_for_the_future(task, futures):
    """Later dates, undated lines from the products' side, and customers who have yet to join."""
    clauses = [clause(task.target.head, body) for body in BODIES]
    assert all(len(counts.rows) > 0 for counts in Counter(task).counts(clauses))
    model = NoisyOrModel.of(task, clauses, [0.001] * len(clauses))
    check_scores_stay(model, futures)
    expected = model.predict(futures[0][0], as_of=MOMENT)["probability"].to_pylist()
    with sqlite3.connect(":memory:") as connection:
        for name, frame in random_shop(3, 60, "hour").items():
            frame.to_sql(name, connection, index=False)
        rows = connection.execute(model.to_sql("sqlite", as_of=MOMENT)).fetchall()
    assert [score for *_, score in sorted(rows)] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("seed", "clock"),
    [
        (4, "date"),
        *(pytest.param(n, c, marks=pytest.mark.slow) for n, c in [(5, "hour"), (6, "zone")]),
    ],
)
def test_for_other_shops_and_for_a_table_of_labels(seed, clock):
    shop = random_shop(seed, 25, clock)
    known = shop["customers"].query("signup_date < '2024-03-01'").customer_id
    calls = pd.DataFrame({"customer_id": known, "called_at": MOMENT, "sold": known % 2})
    shop["calls"] = calls.assign(call_id=known + 9000)
    shops = [shop, with_another_future(shop, MOMENT), with_another_future(shop, MOMENT, seed=1)]
    of_calls = [f"calls_customer C K, {re.sub(' C(?![a-z])', ' K', body)}" for body in BODIES]
    forecast = QUESTION | {"target": "count(orders) >= 2"}, BODIES, {"as_of": MOMENT}
    labels = {"target": "calls.sold", "time": "called_at"}, of_calls, {}
    for asked, bodies, when in (forecast, labels):
        with relearn.connect(shop) as db:
            task = db.task(**asked)
            clauses = [clause(task.target.head, body) for body in bodies]
            model, found = NoisyOrModel.of(task, clauses, [0.001] * len(clauses)), []
        for each in shops:
            with relearn.connect(each) as db:
                found.append(model.predict(db, **when)["probability"].to_pylist())
            rows = sorted(in_duckdb(each).execute(model.to_sql(**when)).fetchall())
            found.append([score for *_, score in rows])
        assert len(set(found[0])) > 1
        np.testing.assert_allclose(found, [found[0]] * len(found))


def test_exported_sql_scores_as_of_the_time_at_which_it_runs(task):
    shop = random_shop(3, 60, "hour")
    now = datetime.datetime.now(datetime.UTC).replace(tzinfo=None)
    shift = pd.Timestamp(now).normalize() - MOMENT.normalize()
    for frame in shop.values():
        for column in frame.select_dtypes("datetime"):
            frame[column] += shift
    model = NoisyOrModel.of(task, [clause(task.target.head, BODIES[2])], [0.1])
    rows = sorted(in_duckdb(shop).execute(model.to_sql()).fetchall())
    (moment,) = {moment for _, moment, _ in rows}
    assert (
        datetime.timedelta(0) <= moment - now.replace(microsecond=0) < datetime.timedelta(hours=1)
    )
    with relearn.connect(shop) as db:
        expected = model.predict(db, as_of=moment)["probability"].to_pylist()
    assert [score for *_, score in rows] == pytest.approx(expected)


@pytest.mark.slow
def test_memoryless_events_cannot_be_foretold():
    rng = np.random.default_rng(0)
    buyer, day = np.nonzero(rng.random((400, 300)) < 0.025)
    placed = pd.Timestamp("2024-01-01") + pd.to_timedelta(day, unit="D")
    shop = {
        "customers": pd.DataFrame({"customer_id": range(400), "age": rng.integers(18, 80, 400)}),
        "orders": pd.DataFrame({"customer_id": buyer, "placed_on": placed}),
    }
    with relearn.connect(shop) as db:
        task = db.task("count(orders) = 0", entity="customers", horizon="28d", every="7d")
        assert db.cross_validate(task, folds=2).mean.auc_roc == pytest.approx(0.5, abs=0.03)
        labels = db.examples(task).to_pandas()
    with relearn.connect(shop | {"snapshots": labels}) as db:
        for horizon in (None, "28d"):
            task = db.task("snapshots.label", time="snapshots.as_of", horizon=horizon)
            assert db.cross_validate(task, folds=2).mean.auc_roc == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("horizon", [None, "7d"])
def test_a_row_that_is_older_than_its_moment_does_not_see_its_own_label(horizon):
    rng = np.random.default_rng(0)
    days = np.datetime64("2024-01-01") + rng.integers(0, 100, 600)
    tables = {
        "customer": pd.DataFrame(
            {
                "customer_id": np.arange(200),
                "reviewed": np.datetime64("2024-06-01") + np.arange(200),
            }
        ),
        "orders": pd.DataFrame(
            {
                "order_id": np.arange(600),
                "customer_id": rng.integers(0, 200, 600),
                "placed": days,
                "late": rng.random(600) < 0.4,
            }
        ),
    }
    with relearn.connect(tables) as db:
        task = db.task("orders.late", time="customer.reviewed", horizon=horizon)
        assert db.learn(task).evaluate(task).auc_roc < 0.6
