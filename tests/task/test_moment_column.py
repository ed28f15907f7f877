"""Moments and dates that lie in a parent row."""

import datetime
import random
import sqlite3

import duckdb
import pyarrow as pa
import pytest

import relearn
from relearn.engine.counter import Counter
from relearn.errors import RelearnError
from relearn.formats.table_output import write_table_file
from relearn.logic.clauses import Clause, Literal
from relearn.logic.terms import Var
from relearn.task.reading import reading
from tests.catalog.tables import catalog_of, evidence_names, task_of

START = datetime.date(2024, 1, 1)
QUICK = relearn.Boost(max_rules=2, related_labels=False)
TARGET, TIME = "line.returned", "orders.placed"


def tables():
    """A line is returned if it was ordered on the web, or its buyer had complained by then."""
    rng = random.Random(0)
    complained = {n: START + datetime.timedelta(rng.randrange(200)) for n in range(1, 21)}
    orders = [
        {
            "order_id": n,
            "buyer_id": rng.randrange(1, 41),
            "channel": rng.choice(["web", "shop", "shop"]),
            "placed": START + datetime.timedelta(rng.randrange(200)),
        }
        for n in range(1, 121)
    ]
    lines = [
        {
            "order_id": order["order_id"],
            "part_id": rng.randrange(1, 9),
            "returned": order["channel"] == "web"
            or complained.get(order["buyer_id"], datetime.date.max) < order["placed"],
        }
        for order in rng.choices(orders, k=300)
    ]
    return {
        "buyer": [{"buyer_id": n, "age": rng.randrange(18, 80)} for n in range(1, 41)],
        "complaint": [
            {"complaint_id": 500 + n, "buyer_id": n, "made": day} for n, day in complained.items()
        ],
        "part": [{"part_id": n, "size": n % 3} for n in range(1, 9)],
        "orders": orders,
        "line": lines,
    }


def counts(task, *body):
    """Per example, the groundings of a body whose atoms are written as `name Row Other`."""
    names = {"Row": task.target.head.args[0]}
    atoms = [atom.split() for atom in body]
    literals = tuple(Literal(p, tuple(names.get(a, Var(a)) for a in args)) for p, *args in atoms)
    return Counter(task).counts([Clause(task.target.head, literals)])[0].dense(len(task)).tolist()


def test_an_example_sees_the_row_that_dates_it_and_otherwise_only_earlier_ones():
    data = tables()
    task = task_of(data, TARGET, time=TIME)
    placed = {order["order_id"]: order["placed"] for order in data["orders"]}
    lines = [(line["part_id"], placed[line["order_id"]]) for line in data["line"]]
    assert task.examples.moments.to_pylist() == [day for _, day in lines]
    assert counts(task, "line_order_channel Row C") == [1] * len(lines)
    assert counts(task, "line_part Row P", "line_part Other P") == [
        sum(p == part and d < day for p, d in lines) for part, day in lines
    ]


@pytest.mark.parametrize("module", [duckdb, pytest.param(sqlite3, marks=pytest.mark.slow)])
def test_a_parents_moment_holds_in_learning_prediction_and_sql(module, tmp_path):
    connection = module.connect(":memory:")
    for name, rows in tables().items():
        types = {int: "INTEGER", bool: "BOOLEAN"}
        columns = ", ".join(f"{k} {types.get(type(v), 'TEXT')}" for k, v in rows[0].items())
        connection.execute(f"CREATE TABLE {name} ({columns})")
        spelled = [
            tuple(f"{v:%d/%m/%Y}" if isinstance(v, datetime.date) else v for v in row.values())
            for row in rows
        ]
        connection.execute(f"INSERT INTO {name} VALUES {', '.join(map(repr, spelled))}")
    connection.commit()
    with relearn.connect(connection) as db:
        model = db.learn(db.task(TARGET, time=TIME, exclude=["part", "line.part_id"]), QUICK)
        assert model.evaluate(db).auc_roc == 1
        assert "order channel is" in str(model).lower()
        assert "orders.channel shop" in str(model.explain(db, 3))
        db.save_model("returns", model)
        read = db.store.select("literals", ("table_name", "column_name"))
        assert {"table_name": "orders", "column_name": "channel"} in read
        predicted = dict(zip(*model.predict(db).to_pydict().values(), strict=True))
    exported = connection.execute(model.to_sql(module.__name__.rstrip("3"))).fetchall()
    assert dict(exported) == pytest.approx(predicted, abs=1e-9)
    new = {name.upper(): rows for name, rows in tables().items()}
    new["ORDERS"] = [order | {"channel": order["channel"].upper()} for order in new["ORDERS"]]
    for name, rows in new.items():
        write_table_file(pa.Table.from_pylist(rows), tmp_path / f"{name}.csv")
    with relearn.connect(tmp_path) as db:
        assert model.predict(db)["probability"].to_pylist() == list(predicted.values())
    new["ORDERS"] = [{k: v for k, v in order.items() if k != "placed"} for order in new["ORDERS"]]
    with relearn.connect(new) as db, pytest.raises(RelearnError, match=r"column orders\.placed"):
        model.predict(db)


def test_a_moment_may_lie_two_keys_away_and_exclusions_follow_it():
    data = tables()
    for buyer in data["buyer"]:
        buyer["joined"] = START + datetime.timedelta(buyer["buyer_id"])
    task = task_of(data, TARGET, time="buyer.joined", exclude=("buyer.age",))
    buyer_of = {order["order_id"]: order["buyer_id"] for order in data["orders"]}
    days = [(day - START).days for day in task.examples.moments.to_pylist()]
    assert days == [buyer_of[line["order_id"]] for line in data["line"]]
    assert not [name for name in evidence_names(task) if "age" in name]


def test_a_leak_in_the_row_that_dates_an_example_goes_by_its_own_name():
    data = tables()
    returned = {line["order_id"] for line in data["line"] if line["returned"]}
    for order in data["orders"]:
        order["refund"] = 10 * (order["order_id"] in returned)
    assert "orders.refund all but" in " ".join(task_of(data, TARGET, time=TIME).warnings)
    assert f"--time {TIME} hides" in " ".join(task_of(data, TARGET).warnings)


def test_a_task_file_dates_a_table_by_its_parent():
    data = tables()
    for part in data["part"]:
        part["reviewed"] = START + datetime.timedelta(20 * part["part_id"])
    untold = task_of(data, "part.size", time="part.reviewed")
    assert f"line ({TIME})" in " ".join(reading(untold))
    task = task_of(data, "part.size", time="part.reviewed", tables={"line": {"dated_by": TIME}})
    placed = {order["order_id"]: order["placed"] for order in data["orders"]}
    assert counts(untold, "line_part Line Row") == counts(task, "line_part Line Row")
    assert counts(task, "line_part Line Row") == [
        sum(
            line["part_id"] == part["part_id"] and placed[line["order_id"]] < part["reviewed"]
            for line in data["line"]
        )
        for part in data["part"]
    ]
    with pytest.raises(RelearnError, match="orders has no column 'plased'"):
        catalog_of(data, tables={"line": {"dated_by": "orders.plased"}})
    with pytest.raises(RelearnError, match="no foreign key leads there from buyer"):
        task_of(data, "part.size", time="part.reviewed", tables={"buyer": {"dated_by": TIME}})


def test_two_ways_to_the_moment_are_refused():
    data = tables()
    data["line"] = [line | {"first_order_id": 1 + line["part_id"]} for line in data["line"]]
    with pytest.raises(RelearnError, match="both by order_id and by first_order_id"):
        task_of(data, TARGET, time=TIME)
