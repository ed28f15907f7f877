import random

import duckdb
import numpy as np
import pytest

import relearn
from relearn.engine.counter import Counter
from relearn.logic.clauses import Aggregate, AggregateTest, Clause, Literal
from relearn.logic.terms import Var
from relearn.models import top_links
from relearn.models.noisy_or import NoisyOrModel
from relearn.task.targets.link import candidate_blocks
from tests.catalog.tables import evidence_names, task_of

A, B, C, X, Y = map(Var, "ABCXY")


def network(seed, people=25):
    rng = random.Random(seed)

    def pairs(count):
        chosen = rng.sample([(a, b) for a in range(people) for b in range(people)], count)
        return [{"person1_id": a, "person2_id": b} for a, b in chosen]

    rows = [
        {"person_id": n, "town": rng.choice(["a", "b", "c", None]), "age": rng.randrange(20, 24)}
        for n in range(people)
    ]
    return {"person": rows, "knows": pairs(40), "mails": pairs(30)}


def test_the_examples_are_all_pairs_and_the_link_is_no_evidence():
    tables = network(0)
    linked = {tuple(row.values()) for row in tables["knows"]}
    tables["knows"] += [tables["knows"][0], {"person1_id": 0, "person2_id": 99}]
    task = task_of(tables, "knows")
    keys = zip(*task.keys.to_pydict().values(), strict=True)
    assert {key for key, label in zip(keys, task.labels, strict=True) if label} == linked
    assert len(task) == 625 and "refer to no row" in task.warnings[0]
    assert evidence_names(task) == {"person", "person_town", "person_age", "mails"}


def test_billions_of_pairs_are_sampled_and_weighted():
    task = task_of(
        "CREATE TABLE buyer AS SELECT n AS buyer_id, n % 2 AS x FROM range(60000) t(n);"
        "CREATE TABLE item AS SELECT n AS item_id, n % 3 AS y FROM range(50000) t(n);"
        "CREATE TABLE buys AS SELECT n * 7 AS buyer_id, n // 2 AS item_id FROM range(500) t(n)",
        "buys",
        negatives=2000,
    )
    assert task.labels.sum() == 500 and len(task) < 2600
    assert task.weights.sum() == pytest.approx(3e9) and (task.weights[task.labels == 1] == 1).all()


def test_a_sparse_rule_stays_calibrated_among_millions_of_pairs():
    task = task_of(
        "CREATE TABLE buyer AS SELECT n AS buyer_id, n % 2 AS x FROM range(5000) t(n);"
        "CREATE TABLE item AS SELECT n AS item_id, n % 3 AS y FROM range(5000) t(n);"
        "CREATE TABLE views AS SELECT n // 2 AS buyer_id, n * 7 % 3001 AS item_id "
        "FROM range(8000) t(n); CREATE TABLE buys AS FROM views WHERE buyer_id % 4 = 0",
        "buys",
        negatives=2000,
    )
    (viewed,) = Counter(task).counts([Clause(atom("buys", A, B), (atom("views", A, B),))])
    rate = np.average(task.labels[viewed.rows], weights=task.weights[viewed.rows])
    assert rate == pytest.approx(0.25)


def atom(name, *args, negated=False):
    return Literal(name, args, negated)


PARTS = [
    (atom("mails", A, B),),
    (atom("mails", B, A, negated=True),),
    (atom("mails", A, C), atom("mails", C, B)),
    (atom("person_town", A, X), atom("person_town", B, X)),
    (atom("person_age", A, Y), atom("person_age", B, Var("Z")), atom("<", Y, Var("Z"))),
    (atom("person_town", B, "a"),),
    (atom("person_town", A, "b"),),
    (atom("mails", B, Var("D")),),
    (atom("\\=", A, B),),
    (atom("<", A, B),),
    (AggregateTest(Aggregate("count", (atom("mails", C, A), atom("mails", C, B))), "<", 1),),
]


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(n, marks=pytest.mark.slow) for n in range(2, 6))]
)
def test_the_top_of_each_entity_is_that_of_all_its_pairs(seed, monkeypatch):
    rng = random.Random(seed)
    monkeypatch.setattr(top_links, "MOST_LISTED", rng.choice([60, 10**6]))
    monkeypatch.setattr(top_links, "PAIRS_PER_BLOCK", 90)
    task = task_of(network(seed), "knows", negatives=50)
    head = atom("knows", A, B)
    clauses = [Clause(head, sum(rng.sample(PARTS, rng.choice([1, 2])), ())) for _ in range(4)]
    model = NoisyOrModel.of(task, clauses, [rng.uniform(0.1, 0.6) for _ in clauses])
    every = [model.predict(block)["probability"] for block in candidate_blocks(task, 400)]
    scores = np.concatenate(every).reshape(25, 25)
    best = np.argsort(-scores, axis=1, kind="stable")[:, :3]
    top = model.predict(task, top=3)
    assert top["person2_id"].to_pylist() == best.ravel().tolist()
    assert top["person1_id"].to_pylist() == np.repeat(range(25), 3).tolist()


def test_too_many_unlike_entities_give_a_shortlist_and_say_so(monkeypatch):
    for limit in ("MOST_LISTED", "MOST_SCORED", "PAIRS_PER_BLOCK"):
        monkeypatch.setattr(top_links, limit, 20)
    task = task_of(network(0), "knows", negatives=50)
    clauses = [Clause(atom("knows", A, B), PARTS[n]) for n in (2, 5)]
    model = NoisyOrModel.of(task, clauses, [0.01, 0.5])
    with pytest.warns(UserWarning, match="shortlist"):
        top = model.predict(task, top=1)
    assert len(top) == 25 and min(top["probability"].to_pylist()) >= 0.5


@pytest.mark.parametrize("has_films", [True, False])
def test_a_links_key_needs_no_table_of_its_own(has_films):
    connection = duckdb.connect()
    connection.execute(
        "CREATE TABLE seen AS SELECT u AS user_id, f AS film_id, 3 AS stars "
        "FROM range(20) a(u), range(15) b(f) WHERE (u + f) % 7 = 0 OR (f < 4 AND u % 5 > 0);"
        "INSERT INTO seen VALUES (NULL, 1, 3), (1, 1, 4);"
        + "CREATE TABLE film AS SELECT f AS film_id, f < 4 AS hit FROM range(16) b(f)"
        * has_films
    )
    with relearn.connect(connection) as db:
        task = db.task("seen")
        assert task.keys.column_names == ["user_id", "film_id"]
        assert len(task) == 20 * (15 + has_films)
        model = db.learn(task, relearn.Boost(max_rules=2))
        assert model.evaluate(db).auc_roc > 0.8
        assert "other user" in model.rules[0].description
        predicted = {
            (u, f): p for u, f, p in zip(*model.predict(db).to_pydict().values(), strict=True)
        }
    exported = {(u, f): p for u, f, p in connection.execute(model.to_sql()).fetchall()}
    assert exported == pytest.approx(predicted, abs=1e-9)
