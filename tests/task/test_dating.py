"""What a task with time lets an example see, and what it says of its guesses."""

import copy
import sqlite3

import numpy as np
import pandas as pd
import pytest

import relearn
from relearn.engine.counter import Counter
from relearn.engine.known_labels import label_predicate, label_vocabulary
from relearn.errors import RelearnError
from relearn.logic.clauses import Clause, Literal
from relearn.logic.terms import Var
from relearn.models.noisy_or import NoisyOrModel
from relearn.models.words import question
from relearn.task.reading import reading
from tests.learning.test_future_changes_nothing import clause, in_duckdb
from tests.task.random_shop import random_shop


def counts(task, body, vocabulary=None):
    (found,) = Counter(task, vocabulary).counts([clause(task.target.head, body)])
    return found.dense(len(task)).tolist()


def said(task):
    return " ".join([*task.warnings, *reading(task)])


def day(number):
    return pd.Timestamp("2024-01-01") + pd.to_timedelta(number, unit="D")


@pytest.fixture(scope="module")
def shop():
    shop = random_shop(2, 12)
    shop["orders"] = shop["orders"].dropna(subset="placed_at").sort_values("order_id")
    shop["order_lines"] = shop["order_lines"].merge(shop["orders"].order_id)
    return shop


@pytest.fixture(scope="module")
def by_order(shop):
    with relearn.connect(shop) as db:
        yield db.task("orders.status=void", time="orders.placed_at")


def test_an_example_sees_its_own_lines_and_only_earlier_ones_of_others(shop, by_order):
    lines = shop["order_lines"].merge(shop["orders"])
    pairs = lines.merge(lines, on="product_id", suffixes=("", "_other"))
    seen = pairs.query("placed_at_other < placed_at or order_id_other == order_id")
    body = "order_lines_order L C, order_lines_product L P, order_lines_product M P"
    expected = [int((seen.order_id == key).sum()) for key in shop["orders"].order_id]
    assert counts(by_order, body) == expected
    model = NoisyOrModel.of(by_order, [clause(by_order.target.head, body)], [0.01])
    scored = sorted(in_duckdb(shop).execute(model.to_sql()).fetchall())
    assert [score for _, score in scored] == pytest.approx([1 - 0.99**n for n in expected])


def test_a_later_date_is_missing_until_it_has_passed(shop, by_order):
    assert not any(counts(by_order, "orders_shipped_on C D"))
    orders = shop["orders"]
    pairs = orders.merge(orders, on="customer_id", suffixes=("", "_other"))
    unshipped = pairs.query("placed_at_other < placed_at and not shipped_on_other < placed_at")
    body = "orders_customer C K, orders_customer O K, !orders_shipped_on O D"
    assert counts(by_order, body) == [(unshipped.order_id == key).sum() for key in orders.order_id]
    assert "until they have passed: customers.closed_on, orders.shipped_on" in said(by_order)


def test_planned_dates_stay_unless_a_task_file_says_otherwise(shop, tmp_path):
    orders = shop["orders"].assign(due_on=shop["orders"].placed_at + pd.Timedelta(days=30))
    orders.to_csv(tmp_path / "orders.csv", index=False)
    text = 'source = "orders.csv"\ntarget = "orders.total"\ntime = "placed_at"\n'
    (tmp_path / "usual.toml").write_text(text)
    (tmp_path / "told.toml").write_text(f'{text}[tables.orders]\nplanned = ["shipped_on"]')
    with relearn.connect(tmp_path / "usual.toml") as db:
        assert all(counts(db.task(), "orders_due_on C D"))
        assert "seen ahead: orders.due_on" in " ".join(db.describe()["reading"])
    with relearn.connect(tmp_path / "told.toml") as db:
        assert not any(counts(db.task(), "orders_due_on C D"))
        assert any(counts(db.task(), "orders_shipped_on C D"))


def members(**tables):
    member = {"member_id": range(1, 7), "seen": day(np.full(6, 70)) + pd.Timedelta(hours=9)}
    frames = {"member": member | {"stays": [0, 1] * 3}} | tables
    return relearn.connect({name: pd.DataFrame(columns) for name, columns in frames.items()})


@pytest.mark.parametrize(
    "times",
    [
        {"made_on": day([69, 70])},
        {"made_at": day([70, 70]) + pd.to_timedelta([8, 9], unit="h")},
        {"date": ["2024-02", "2024-03"]},
        {"month": day([31, 60])},
        {"year": [2023, 2024]},
        {"closed_on": day([1, 80])},
    ],
    ids=lambda times: next(iter(times)),
)
def test_a_row_counts_as_the_end_of_its_day_month_or_year(times):
    ((name, values),) = times.items()
    call = {"member_id": np.repeat(range(1, 7), 2), name: list(values) * 6, "note": ["a", "b"] * 6}
    with members(call=call) as db:
        assert counts(db.task("member.stays", time="member.seen"), "call_member X C") == [1] * 6


def test_an_undated_table_with_something_like_a_date_is_named():
    call = {"member_id": [1, 2, 3, 3], "call_date": ["Q1 '24", "Q2 '24"] * 2}
    with members(call=call) as db:
        task = db.task("member.stays", time="member.seen")
    assert "stay undated" in said(task)
    assert "call (call_date)" in said(task)


def test_years_compare_with_dates():
    pay = pd.DataFrame({"member_id": [1, 1, 2, 2], "year": [2024, 2025] * 2, "high": [0, 1, 1, 0]})
    prize = pd.DataFrame({"member_id": [1, 2, 2], "won_on": day([0, -1, 400])})
    with members(pay=pay, prize=prize) as db:
        task = db.task("pay.high", time="pay.year")
        assert counts(task, "pay_member C M, prize_member P M") == [0, 1, 1, 1]


@pytest.mark.parametrize("name", ["churned_on", "status_date", "created_at"])
def test_a_date_after_its_children_does_not_date_a_table(shop, name):
    customers = shop["customers"][["customer_id", "region"]].assign(
        **{name: day(np.arange(12) + 300)}
    )
    with relearn.connect(shop | {"customers": customers}) as db:
        task = db.task("count(orders)", entity="customers", horizon="28d")
        assert len(set(task.keys["customer_id"].to_pylist())) == 12
        assert not any(counts(task, f"customers_{name} C D"))


def weekly_labels():
    labels = pd.DataFrame(
        {"member_id": np.repeat(range(1, 7), 8), "as_of": day(np.tile(np.arange(8) * 7, 6))}
    )
    return labels.assign(leaves=np.arange(48) % 3 == 0)


@pytest.fixture(scope="module")
def snapshots():
    with members(snapshot=weekly_labels()) as db:
        yield db


@pytest.mark.parametrize("is_held_out", [False, True])
def test_a_label_is_evidence_once_its_horizon_has_passed(snapshots, is_held_out):
    task = snapshots.task("snapshot.leaves", time="snapshot.as_of", horizon="3w")
    vocabulary = label_vocabulary(task, task if is_held_out else None)
    body = "snapshot_member C M, snapshot_member O M, snapshot_leaves O L"
    assert counts(task, body, vocabulary) == [0, 0, 0, 1, 2, 3, 4, 5] * 6


def test_exported_sql_waits_for_the_horizon_too(snapshots):
    task = snapshots.task("snapshot.leaves", time="snapshot.as_of", horizon="3w")
    body = clause(task.target.head, "snapshot_member C M, snapshot_member O M, snapshot_leaves O L")
    model = NoisyOrModel.of(task, [body], [0.5])
    connection = sqlite3.connect(":memory:")
    weekly_labels().to_sql("snapshot", connection, index=False)
    expected = [1 - 0.5**known for known in [0, 0, 0, 1, 2, 3, 4, 5] * 6]
    for run, dialect in (
        (in_duckdb({"snapshot": weekly_labels()}), "duckdb"),
        (connection, "sqlite"),
    ):
        rows = sorted(run.execute(model.to_sql(dialect)).fetchall())
        assert [row[-1] for row in rows] == pytest.approx(expected)


def test_without_a_horizon_no_other_snapshot_is_evidence(snapshots):
    task = snapshots.task("snapshot.leaves", time="snapshot.as_of")
    assert label_predicate(task) is None
    assert "Each member_id has labels at many moments" in said(task)
    assert task.entity_numbers.tolist() == np.repeat(range(6), 8).tolist()


@pytest.mark.parametrize(("label", "is_shared"), [("amount", True), ("next_90d_amount", False)])
def test_a_measurement_of_an_earlier_period_is_evidence(label, is_shared):
    pay = weekly_labels().rename(columns={"as_of": "week"}).assign(**{label: np.arange(48) * 1.5})
    with members(pay=pay) as db:
        assert db.task(f"pay.{label}", time="pay.week").target.shares_labels == is_shared


def test_a_model_without_a_timing_sees_what_it_always_saw(shop, by_order):
    spec = copy.deepcopy(by_order.spec)
    del spec.options["resolved"]["timing"]
    with relearn.connect(shop) as db:
        old = db.task_for(spec)
        assert counts(old, "orders_shipped_on C D") == shop["orders"].shipped_on.notna().tolist()
        lines = Clause(old.target.head, (Literal("order_lines", (Var("Any"),)),))
        assert set(Counter(old).counts([lines])[0].values) == {len(shop["order_lines"])}


def test_a_target_may_compare_two_columns(shop):
    orders = shop["orders"].assign(required_on=shop["orders"].placed_at + pd.Timedelta(days=9))
    orders["shipped_on"] += pd.Timedelta(hours=12)
    late = (orders.shipped_on.dt.normalize() > orders.required_on).where(orders.shipped_on.notna())
    orders["required_on"] = orders.required_on.dt.date
    with relearn.connect(shop | {"orders": orders}) as db:
        task = db.task("orders.shipped_on>required_on", time="orders.placed_at")
        np.testing.assert_array_equal(task.labels, late.astype(float))
        assert question(task) == "Is an order's “shipped on” after its “required on”?"
        columns = {p.arguments[-1].columns[0] for p in task.evidence if p.arguments[-1].columns}
        assert "required_on" in columns
        assert not [name for name in columns if "shipped" in name]
        model = NoisyOrModel.of(task, [clause(task.target.head, "orders_total C T")], [0.5])
        of_parent = db.task("orders.placed_at>=customers.signup_date")
        assert of_parent.labels.all()
        with pytest.raises(RelearnError, match="two numbers or two dates"):
            db.task("orders.total>required_on")
    with relearn.connect(shop | {"orders": orders.drop(columns="shipped_on")}) as db:
        assert len(model.predict(db)) == len(orders)
