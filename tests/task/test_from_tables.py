import json
import math
import random
import sqlite3
from dataclasses import replace

import duckdb
import numpy as np
import pytest

import relearn
from relearn.errors import RelearnError
from relearn.formats.table_output import write_table_file
from relearn.task.from_tables import example_column, table_task
from tests.catalog.tables import catalog_of, evidence_names, shop, task_of

NAN = math.nan


def labelled(values, target="t.y"):
    return task_of({"t": {"id": list(range(len(values))), "y": values}}, target)


def quick():
    return relearn.LiftCover(beam_size=3, iterations=3, passes=2)


@pytest.mark.parametrize(
    ("values", "target", "labels"),
    [
        ([True, True, False, None], "t.y", [1, 1, 0, NAN]),
        (["Yes", "yes ", "NO", ""], "T.Y", [1, 1, 0, NAN]),
        ([1, 1, 0, 1], "y", [1, 1, 0, 1]),
        ([1, 1, 2, 1], "t.y", [0, 0, 1, 0]),
        (["kept", "lost", "kept", "kept"], "t.y", [0, 1, 0, 0]),
        (["A", "B", "D", None], "t.y=b, D", [0, 1, 1, NAN]),
        (["a,b", "a", "b", "a"], "t.y=a,b", [1, 0, 0, 0]),
        (["A", "B", "D", None], "t.y!=A", [0, 1, 1, NAN]),
        ([9.5, 10.0, 10.5, None], "t.y>10", [0, 0, 1, NAN]),
        ([9, 10, 11, -1], '"t"."y" <= 9.5', [1, 0, 0, 1]),
        (["2020-01-01", "2021-06-01", None], "t.y>=2021-01-01", [0, 1, NAN]),
        (["c", "a", "b", "a", None], "t.y", [2, 0, 1, 0, NAN]),
        ([n * 1.5 for n in range(12)], "t.y", [n * 1.5 for n in range(12)]),
    ],
)
def test_every_form_of_target(values, target, labels):
    task = labelled(values, target)
    np.testing.assert_array_equal(task.labels, labels)
    assert "t_y" not in evidence_names(task)
    again = table_task(
        task.catalog, replace(task.spec, options=json.loads(json.dumps(task.spec.options)))
    )
    np.testing.assert_array_equal(again.labels, labels)
    assert again.target == task.target


def test_the_output_says_which_value_is_positive():
    task = labelled(["kept", "lost", "kept"])
    assert task.target.text == "t.y=lost" and "'lost', the rarer" in task.warnings[0]


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("customer.lefft", "Did you mean left"),
        ("custmer.left", "Did you mean customer.left"),
        ("customer.left=maybe", "no positive examples"),
        ("customer.plan>3", "no number or date"),
        ("customer.age>old", "Give a number"),
        ("customer.age>", "lacks a value"),
        ("customer.customer_id", "part of the table's key"),
        ("customer", "no link table"),
        (None, "Say what to predict"),
    ],
)
def test_a_bad_target_is_explained(target, message):
    with pytest.raises(RelearnError, match=message):
        task_of(shop(20), target)


def test_exclusions():
    task = task_of(shop(), "customer.left", exclude=("orders.amount", "customer"))
    assert evidence_names(task) == {"orders", "orders_customer", "orders_placed", "orders_state"}
    with pytest.raises(RelearnError, match="Unknown --exclude 'order'"):
        task_of(shop(), "customer.left", exclude=("order",))


def test_a_table_without_a_key_is_numbered_and_its_repeats_count():
    rows = {"t": {"colour": list("rrbb" * 10), "y": [1, 1, 0, 0] * 10}}
    with relearn.connect(rows) as db:
        task = db.task("t.y")
        assert task.keys.to_pydict() == {"row_number": list(range(1, 41))}
        assert example_column(task, "colour").to_pylist() == rows["t"]["colour"]
        scores = db.learn(task, quick()).predict(db)["probability"].to_numpy()
    assert ((scores > 0.5) == np.array(rows["t"]["y"])).all()


def leaky(seed=0):
    """Whoever leaves gets a farewell letter afterwards; everybody got a welcome before."""
    rng = random.Random(seed)
    people = [{"id": n, "asof": "2024-06-01", "left": rng.random() < 0.4} for n in range(300)]
    letters = [{"person_id": p["id"], "sent": "2024-01-05", "topic": "welcome"} for p in people]
    letters += [
        {"person_id": p["id"], "sent": rng.choice(["2024-06-01", "2024-07-01"]), "topic": "bye"}
        for p in people
        if p["left"]
    ]
    return {"person": people, "letter": letters}


def test_a_leak_after_the_cutoff_is_named_without_time_and_hidden_with_it():
    with relearn.connect(leaky()) as db:
        untimed, timed = db.task("person.left"), db.task("person.left", time="person.asof")
        assert db.cross_validate(untimed, quick(), folds=3).pooled.auc_roc > 0.99
        assert abs(db.cross_validate(timed, quick(), folds=3).mean.auc_roc - 0.5) < 0.08
    said = " ".join(untimed.warnings)
    assert "letter (sent)" in said and "--time person.asof" in said
    assert "letter.topic all but determines" in said
    assert timed.warnings == ()


def test_a_leak_in_the_examples_own_row_or_its_parent_is_named():
    tables = shop()
    tables["card"] = []
    for person in tables["customer"]:
        gone, number = person["left"] == "yes", person["customer_id"]
        person |= {"reason": "moved" if gone else None, "card_id": number + 500}
        tables["card"].append({"card_id": number + 500, "idle_days": number % 50 + 90 * gone})
    leaks = [w.split()[0] for w in task_of(tables, "customer.left").warnings if "determines" in w]
    assert leaks == ["customer.reason", "card.idle_days"]


def test_time_must_be_a_date_of_the_targets_table():
    with pytest.raises(RelearnError, match="column of the target's table"):
        task_of(shop(20), "customer.left", time="orders.placed")
    with pytest.raises(RelearnError, match="--time needs dates"):
        task_of(shop(20), "customer.left", time="plan")
    with pytest.raises(RelearnError, match="cannot be compared"):
        task_of(shop(20), "customer.left", time="customer.age")


@pytest.fixture(scope="module")
def model():
    with relearn.connect(shop()) as db:
        learned = db.learn("customer.left", quick())
    assert "orders_state" in learned.rules[0].rule
    return learned


def scored(model, tables):
    with relearn.connect(tables) as db:
        return model.predict(db).columns[-1].to_pylist()


def test_a_model_scores_new_rows_that_would_suggest_other_keys_and_kinds(model):
    expected = scored(model, shop())
    number = int(np.argmax(expected))
    tables = shop()
    person = tables["customer"][number]
    orders = [order for order in tables["orders"] if order["customer_id"] == person["customer_id"]]
    for label in ({}, {"left": None}, {"left": "unheard of"}):
        row = {"CUSTOMER_ID": person["customer_id"], "Plan": person["plan"], "age": person["age"]}
        assert scored(model, {"Customer": [row | label], "orders": orders}) == [expected[number]]


def test_a_model_names_what_it_misses_and_only_that(model):
    tables = shop()
    with pytest.raises(RelearnError, match="lacks the table orders"):
        scored(model, {"customer": tables["customer"]})
    with pytest.raises(RelearnError, match=r"orders\.state has changed its type"):
        scored(model, tables | {"orders": [o | {"state": 1.5} for o in tables["orders"]]})
    with pytest.raises(RelearnError, match=r"lacks the column orders\.state"):
        scored(model, tables | {"orders": [{"order_id": 1, "customer_id": 1}]})
    assert (
        len(scored(model, tables | {"orders": [o | {"state": "new"} for o in tables["orders"]]}))
        == 120
    )


def test_a_model_remembers_which_came_first_in_its_dates():
    def rows(days):
        return {"t": {"id": list(range(len(days))), "day": days, "y": [1, 0][: len(days)]}}

    task = task_of(rows(["13/02/2024", "01/03/2024"]), "t.y", time="t.day")
    again = table_task(catalog_of(rows(["01/03/2024"])), task.spec)
    assert str(again.examples.moments[0]) == "2024-03-01"


def test_written_modes_replace_the_derived_ones(tmp_path):
    import pyarrow as pa

    for name, rows in shop().items():
        write_table_file(pa.Table.from_pylist(rows), tmp_path / f"{name}.csv")
    file = tmp_path / "task.toml"
    header = 'source = "."\ntarget = "customer.left"\n'
    file.write_text(
        header + 'modes = ["orders_customer(-o,+customer)", "modeb(1, orders_state(+o,#s))."]'
    )
    with relearn.connect(file) as db:
        assert evidence_names(db.task()) == {"orders_customer", "orders_state"}
        assert "refunded" in db.learn(None, quick()).rules[0].rule
    file.write_text(header + 'modes = ["customer_left(+customer,#v)"]')
    with relearn.connect(file) as db, pytest.raises(RelearnError, match="is the label"):
        db.task()


AWKWARD = ["O'Brien'); --", "=1+1", 'é"x']


def awkward_tables(connection, key_type, day):
    """Odd names, keys of two types, dates as text or numbers, and words among numbers."""
    rng = random.Random(0)
    connection.execute('CREATE TABLE "order" ("order id" INTEGER, "a b" TEXT, "Select" INTEGER)')
    date_type = "TEXT" if "-" in day(1) else "INTEGER"
    columns = f'"order id" {key_type}, "from" TEXT, "date" {date_type}, size TEXT'
    connection.execute(f'CREATE TABLE "é""x" ({columns})')
    orders, items = [], []
    for n in range(1, 151):
        own = [(n, rng.choice(AWKWARD), rng.randrange(1, 28), rng.randrange(99)) for _ in range(2)]
        label = any(d < 15 and (text == AWKWARD[0] or size > 80) for _, text, d, size in own)
        orders.append((n, "2021-03-15 00:00:00", int(label)))
        items += [
            (str(n), text, day(d), "n/a" if size < 5 else str(size)) for n, text, d, size in own
        ]
    connection.executemany('INSERT INTO "order" VALUES (?, ?, ?)', orders)
    connection.executemany('INSERT INTO "é""x" VALUES (?, ?, ?, ?)', items)
    connection.commit()


@pytest.mark.parametrize(
    ("module", "day"),
    [
        (sqlite3, "2021-03-{:02d} 08:00:00".format),
        (sqlite3, "2103{:02d}".format),
        (duckdb, "202103{:02d}".format),
    ],
)
def test_exported_sql_equals_predict_on_untidy_tables_that_stay_as_they_were(tmp_path, module, day):
    path = tmp_path / "data.db"
    connection = module.connect(str(path))
    awkward_tables(connection, "TEXT", day)
    connection.close()
    before = path.read_bytes()
    with relearn.connect(path) as db:
        model = db.learn(db.task("order.Select", time="order.a b"), quick())
        predicted = dict(zip(*model.predict(db).to_pydict().values(), strict=True))
        assert model.evaluate(db).auc_roc > 0.95
    assert path.read_bytes() == before
    assert "O\\'Brien" in "".join(rule.rule for rule in model.rules)
    connection = module.connect(str(path))
    exported = connection.execute(model.to_sql(module.__name__.rstrip("3"))).fetchall()
    assert dict(exported) == pytest.approx(predicted, abs=1e-9)


@pytest.mark.parametrize("failure", [None, RuntimeError, KeyboardInterrupt])
def test_no_work_table_is_left_in_a_connection_that_was_handed_in(monkeypatch, failure):
    connection = duckdb.connect()
    connection.execute(
        "CREATE TABLE t AS SELECT n AS id, n % 3 AS x, n % 2 AS y FROM range(60) t(n)"
    )

    def fail(*_):
        raise failure

    if failure:
        monkeypatch.setattr("relearn.task.time.determination.determines", fail)
    with pytest.raises(failure or StopIteration), relearn.connect(connection) as db:
        db.learn("t.y", quick())
        raise StopIteration
    assert connection.execute("SELECT table_name FROM information_schema.tables").fetchall() == [
        ("t",)
    ]


def test_a_column_may_have_its_tables_name():
    rows = {"id": [1, 2, 3, 4], "churn": ["yes", "no", "no", "yes"]}
    assert task_of({"churn": rows}, "churn").labels.tolist() == [1, 0, 0, 1]
    assert task_of({"churn": rows}, "churn=no").labels.tolist() == [0, 1, 1, 0]
    pairs = {"user_id": [1, 1, 2, 2], "film_id": [1, 2, 2, 3], "rating": [1, 5, 5, 2]}
    assert task_of({"rating": pairs}, "rating").keys.num_columns == 2
    assert task_of({"rating": pairs}, "rating>3").labels.tolist() == [0, 1, 1, 0]


def test_a_lone_table_is_scored_under_any_name():
    with relearn.connect(
        {"train": [{"id": n, "x": n % 4, "y": n % 4 > 1} for n in range(40)]}
    ) as db:
        model = db.learn("y", quick())
    with relearn.connect({"test": {"id": [101, 102], "x": [0, 3]}}) as db:
        low, high = model.predict(db)["probability"].to_pylist()
    assert low < 0.1 < 0.9 < high
    with (
        relearn.connect({"test": {"a": [1, 2]}}) as db,
        pytest.raises(RelearnError, match="lacks the table train"),
    ):
        model.predict(db)
