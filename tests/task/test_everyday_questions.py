"""Questions as people first write them, and data with the gaps that real data has."""

import sqlite3

import numpy as np
import pandas as pd
import pytest

import relearn
from relearn.boost.measurements.graph import Graph
from relearn.boost.measurements.histories import pace_of
from relearn.boost.measurements.scopes import extensions, root_scope
from relearn.engine.counter import Counter
from relearn.errors import RelearnError, RelearnWarning
from relearn.evaluation.splits import split_at
from relearn.models.noisy_or import NoisyOrModel
from relearn.models.words.questions import forecast_question
from relearn.task.time.periods import period_from
from tests.learning.test_future_changes_nothing import clause
from tests.task.test_dating import day, said

ROWS = np.arange(300)
ORDERS = pd.DataFrame(
    {
        "order_id": ROWS,
        "customer_id": ROWS % 7,
        "placed_on": day(ROWS // 3),
        "gift": np.where(ROWS % 4, "No", "Yes"),
    }
)
LINES = pd.DataFrame(
    {"order_id": ROWS, "product_id": ROWS % 5, "quantity": ROWS % 3 + 1, "price": ROWS % 11 + 0.5}
)
SHOP = {
    "customers": pd.DataFrame({"customer_id": range(7), "region": list("nsnsnsn")}),
    "products": pd.DataFrame({"product_id": range(5), "colour": list("rgrgr")}),
    "orders": ORDERS,
    "lines": LINES,
}


@pytest.fixture(scope="module")
def db():
    with relearn.connect(SHOP) as db:
        yield db


def ask(db, target):
    return db.task(target, entity="customers", horizon="10d", every="10d")


@pytest.mark.parametrize(
    ("target", "expected", "words"),
    [
        ("sum(lines.quantity * price)", lambda r: (r.quantity * r.price).sum(), "quantity × price"),
        ("max(price / quantity)", lambda r: (r.price / r.quantity).max(), "price / quantity"),
        ("count(orders where gift)", lambda r: (r.gift == "Yes").sum(), "gift is yes"),
        ("count(orders where not gift)", lambda r: (r.gift == "No").sum(), "gift is no"),
    ],
)
def test_arithmetic_and_bare_flags(db, target, expected, words):
    task, rows = ask(db, target), ORDERS.merge(LINES)
    examples = db.examples(task).to_pylist()
    assert len(examples) > 50
    for example in examples:
        days = (rows.placed_on - pd.Timestamp(example["as_of"])).dt.days
        window = rows[(rows.customer_id == example["customer_id"]) & days.between(0, 9)]
        assert example["label"] == pytest.approx(expected(window))
    assert words in forecast_question(task.target.forecast, "customer")


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("count(*)", "name the table"),
        ("sum(lines.quantity * prize)", "Did you mean price"),
        ("sum(quantity * colour)", "columns of one table"),
        ("sum(lines.quantity > 2)", "only numbers"),
        ("list(products.colour)", "such as lines.product_id"),
    ],
)
def test_mistakes_are_explained(db, target, message):
    with pytest.raises(RelearnError, match=message):
        ask(db, target)


def test_a_long_pause_in_the_data_is_named(db):
    assert "no rows between" not in said(ask(db, "count(orders)"))
    paused = ORDERS.assign(placed_on=day(ROWS // 3 + 100 * (ROWS >= 270)))
    with relearn.connect(SHOP | {"orders": paused}) as other:
        assert "no rows between 2024-03-30 and 2024-07-09" in said(ask(other, "count(orders)"))
        question = {"entity": "customers", "horizon": "10d", "assuming": "as_of < '2024-03-20'"}
        before = other.task("count(orders)", **question)
    assert "no rows between" not in said(before)
    assert before.labels.min() > 0


def test_scoring_long_after_the_data_ends_is_warned_of(db):
    model = db.train(ask(db, "sum(lines.quantity * price) > 50"), "liftcover").model
    with pytest.warns(RelearnWarning, match="nothing has happened since"):
        model.predict(db, as_of="2025-01-01")


@pytest.mark.parametrize(("label", "last"), [("left_in_28d", 42), ("leaves", 63)])
def test_training_stops_as_long_before_a_test_as_the_label_is_named_for(label, last):
    snapshots = {"customer_id": ROWS % 20, "as_of": day(ROWS // 20 * 7), label: ROWS % 3 // 2}
    with relearn.connect({"snapshots": pd.DataFrame(snapshots)}) as db:
        task = db.task(f"snapshots.{label}", time="as_of")
    trained = task.moments.filter(period_from(task, day(70)).train)
    assert pd.Timestamp(max(trained.to_pylist())) == day(last)


YEARS = pd.DataFrame(
    {"person_id": ROWS % 30, "year": 2010 + ROWS // 30, "pay": ROWS * 7 % 101 + 0.5}
)


@pytest.mark.parametrize(("label", "is_known"), [("pay", True), ("next_pay", False)])
def test_a_test_year_knows_the_years_before_it(label, is_known):
    with relearn.connect({"wages": YEARS.rename(columns={"pay": label})}) as db:
        task = db.task(f"wages.{label}", time="year")
    _, test = split_at(task, 2017).tasks(task)
    assert (test.known is None) == is_known


def test_windows_over_yearly_rows_are_whole_years():
    people = pd.DataFrame({"person_id": range(30), "town": ["a", "b"] * 15})
    with relearn.connect({"people": people, "wages": YEARS}) as db:
        task = db.task("sum(wages.pay)", entity="people", horizon="1y", every="1y")
        graph = Graph(task, windows=True)
        scopes = [scope for scope in extensions(graph, root_scope(graph), 9) if scope.clock]
        pace = pace_of(scopes[0], Counter(task), counts_days=True)
    assert min(pace.spans) >= 365
    assert pace.usual in pace.spans


def test_conditions_know_the_moment_and_no_later_date():
    orders = ORDERS.assign(shipped_on=ORDERS.placed_on + pd.Timedelta(days=30))
    question = {"entity": "customers", "horizon": "10d", "every": "10d"}
    with relearn.connect(SHOP | {"orders": orders}) as db:
        where = "max(orders.shipped_on) < as_of and min(orders.placed_on) < as_of - interval 45 day"
        task = db.task("count(orders) > 4", where=where, **question)
        model = NoisyOrModel.of(task, [clause(task.target.head, "orders_customer O C")], [0.1])
    moments = {pd.Timestamp(moment) for moment in task.moments.to_pylist()}
    assert moments == set(day(np.arange(50, 100, 10)))
    with sqlite3.connect(":memory:") as connection:
        for name, frame in (SHOP | {"orders": orders}).items():
            frame.to_sql(name, connection, index=False)
        for days, expected in ((40, 0), (50, 7)):
            query = model.to_sql("sqlite", as_of=day(days))
            assert len(connection.execute(query).fetchall()) == expected


def test_a_label_that_never_varies_is_named(db):
    assert "Every example has the same label" in said(ask(db, "count(orders) > 1000"))
