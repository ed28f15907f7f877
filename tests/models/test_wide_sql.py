"""Exported SQL of models with more classes or rules than an engine takes in one expression."""

import math
import sqlite3

import duckdb
import pytest

import relearn
from relearn.logic.clauses import Clause, Literal
from relearn.models.additive import AdditiveModel
from relearn.models.composite import CompositeModel
from relearn.models.coverage import counted_rules
from relearn.models.frame import Frame
from relearn.models.noisy_or import NoisyOrModel

ROWS = 390


@pytest.fixture(params=["duckdb", "sqlite"])
def shop(request):
    connection = (duckdb if request.param == "duckdb" else sqlite3).connect(":memory:")
    connection.execute(
        "CREATE TABLE item (id INT PRIMARY KEY, shelf TEXT, kind TEXT, size TEXT, sold INT)"
    )
    rows = (f"({i}, 's{i % 5}', 'k{i % 130:03}', 'z{i % 3}', {i % 2})" for i in range(ROWS))
    connection.execute(f"INSERT INTO item VALUES {', '.join(rows)}")
    with relearn.connect(connection) as db:
        yield db, lambda model: sorted(connection.execute(model.to_sql(request.param)).fetchall())
    connection.close()


def on_shelves(task, count):
    head = task.target.head
    return [
        Clause(head, (Literal("item_shelf", (head.args[0], f"s{n % 5}")),)) for n in range(count)
    ]


def additive(task, weights, intercepts, outputs):
    clauses = on_shelves(task, len(weights))
    rules = counted_rules(task, clauses, weights)
    return AdditiveModel(
        Frame.of(task, [c.body[0] for c in clauses]), rules, intercepts, outputs, [1] * len(rules)
    )


def assert_equal_to_predict(rows, model, db):
    expected = [tuple(row.values()) for row in model.predict(db).to_pylist()]
    assert [row[:2] for row in rows] == [row[:2] for row in expected]
    assert rows[7][2:] == pytest.approx(expected[7][2:], abs=1e-12)


def test_130_classes(shop):
    db, scored = shop
    model = additive(db.task("item.kind"), [2.0], [0.0] * 130, [129])
    rows = scored(model)
    assert rows[0][:3] == (0, "k129", pytest.approx(math.exp(2) / (math.exp(2) + 129)))
    assert rows[1][:3] == (1, "k000", pytest.approx(1 / 130))
    assert_equal_to_predict(rows, model, db)


def test_70_rules(shop):
    db, scored = shop
    rows = scored(additive(db.task("item.sold"), [n / 1000 for n in range(70)], [0.0], [0] * 70))
    for key, probability in rows[:5]:
        assert probability == pytest.approx(1 / (1 + math.exp(-sum(range(key, 70, 5)) / 1000)))


def test_a_model_per_class_with_70_rules_in_all(shop):
    db, scored = shop
    task = db.task("item.size")
    parts = [task.one_against_rest(k) for k in range(3)]
    members = [
        NoisyOrModel.of(part, on_shelves(part, 24), [0.1 * (k + 1)] * 24)
        for k, part in enumerate(parts)
    ]
    model = CompositeModel.of(task, members)
    rows = scored(model)
    assert {row[1] for row in rows} == {"z2"}
    assert_equal_to_predict(rows, model, db)
