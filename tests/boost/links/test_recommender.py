import datetime
import itertools
import math
import random
from collections import Counter

import duckdb
import numpy as np
import pytest

import relearn
from relearn.boost.links import proposals
from relearn.boost.links.examples import link_folds
from relearn.task.targets import link as link_target
from relearn.task.twins import twin_groups
from tests.engine.links.shops import LIST, frames, pairs_of, shop

OWN = ("customers", "products", "purchases")
RECOMMENDER = relearn.Boost(links="recommender")
AS_OF = "2024-03-20"


def database(tables, *only):
    connection = duckdb.connect()
    for name, frame in frames(tables, *only).items():
        connection.from_arrow(frame).create(name)
    return connection


def rows_of(table):
    return list(zip(*table.to_pydict().values(), strict=True))


def assert_same(exported, predicted, width):
    ours, theirs = ({row[:width]: row[width:] for row in rows} for rows in (exported, predicted))
    assert ours.keys() == theirs.keys()
    for key, (probability, *reasons) in ours.items():
        assert (probability, reasons) == (pytest.approx(theirs[key][0]), list(theirs[key][1:]))


@pytest.fixture(scope="module")
def narrow():
    """Small data then takes the ways of large: sampled pairs, and lists among candidates."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(proposals, "_FEW_PAIRS", 0)
        patch.setattr(proposals, "_CANDIDATES_IN_ALL", 0)
        patch.setattr(link_target, "NEGATIVES", 2000)
        yield


@pytest.fixture(scope="module")
def tables():
    return shop(customers=100, products=120)


@pytest.fixture(scope="module")
def db(tables, narrow):
    with relearn.connect(database(tables, *OWN)) as opened:
        yield opened


@pytest.fixture(scope="module")
def of_links(db):
    return db.learn("purchases", RECOMMENDER)


@pytest.fixture(scope="module")
def of_lists(db):
    return db.train(db.task(**LIST), test_from=AS_OF)


def test_new_items_are_of_the_customers_own_kind(db, tables, of_links):
    top = rows_of(of_links.predict(db, top=3, new=True))
    assert len(top) == 300 and not {row[:2] for row in top} & pairs_of(tables["purchases"])
    assert sum(customer % 4 == product % 4 for customer, product, _ in top) > 240
    assert sum(factor.importance for factor in of_links.factors) == pytest.approx(1)
    assert 0 < of_links.held_out.missed_by_candidates < 0.45


def test_a_customer_without_links_gets_popular_products(db, tables, of_links):
    holders = Counter(product for _, product in pairs_of(tables["purchases"]))
    top = [
        product for customer, product, _ in rows_of(of_links.predict(db, top=5)) if customer == 99
    ]
    assert len(top) == 5 and min(holders[p] for p in top) >= holders.most_common(30)[-1][1]


@pytest.mark.parametrize("asked", [{"top": 4, "new": True, "reasons": 2}, {"top": 70}])
@pytest.mark.slow
def test_the_exported_query_gives_the_same_lists(db, tables, of_links, of_lists, asked):
    connection = database(tables, *OWN)
    for model, more, width in ((of_links, {}, 2), (of_lists.model, {"as_of": AS_OF}, 3)):
        exported = connection.execute(model.to_sql(**asked, **more)).fetchall()
        assert_same(exported, rows_of(model.predict(db, **asked, **more)), width)


def test_the_figures_of_a_list_are_those_of_its_predictions(db, tables, of_lists):
    start, bought = datetime.datetime.fromisoformat(AS_OF), {}
    for row in tables["purchases"]:
        if start <= row["bought_at"] < start + datetime.timedelta(days=14):
            bought.setdefault(row["customer_id"], set()).add(row["product_id"])
    top = of_lists.model.predict(db, as_of=AS_OF)
    assert top.column_names == ["customer_id", "as_of", "product_id", "probability"]
    hits = sum(product in bought.get(customer, ()) for customer, _, product, _ in rows_of(top))
    assert of_lists.test.precision_at_k == pytest.approx(hits / 10 / len(bought))
    assert of_lists.test.recall_at_k > 0.4 and len(top) == 1000
    assert of_lists.test.positives == sum(map(len, bought.values()))


def test_the_baseline_is_what_each_customer_has_had_most(db, tables, of_links, of_lists):
    guess = of_lists.model.baseline
    assert "the products that the customer has had most often" in guess.description
    assert of_links.baseline.description == "the most popular products"
    holders = Counter(product for _, product in pairs_of(tables["purchases"]))
    best = [row[1] for row in rows_of(of_links.baseline.model.predict(db, top=4)) if row[0] == 99]
    assert [holders[product] for product in best] == [n for _, n in holders.most_common(4)]
    had = pairs_of(row for row in tables["purchases"] if str(row["bought_at"]) < AS_OF)
    firsts = rows_of(guess.model.predict(db, top=1, as_of=AS_OF))[:-1]
    assert {(row[0], row[2]) for row in firsts} <= had
    assert 0 < guess.held_out.map_at_k <= of_lists.model.held_out.map_at_k
    assert of_lists.as_dict()["baseline"]["test"]["precision_at_k"] > 0


def test_later_rows_change_no_list(db, tables, of_lists):
    past = [row for row in tables["purchases"] if str(row["bought_at"]) < AS_OF]
    with relearn.connect(database(tables | {"purchases": past}, *OWN)) as earlier:
        found = of_lists.model.predict(earlier, as_of=AS_OF)
    assert found.equals(of_lists.model.predict(db, as_of=AS_OF))


def test_an_explanation_adds_up_and_gives_the_evidence(db, tables, of_links, of_lists):
    customer, _, product, probability = rows_of(of_lists.model.predict(db, as_of=AS_OF))[0]
    why = of_lists.model.explain(db, customer, product, as_of=AS_OF)
    odds = math.exp(why.details["intercept"] + sum(reason.contribution for reason in why.rules))
    assert why.probability == pytest.approx(probability) == odds / (1 + odds)
    past = [row for row in tables["purchases"] if str(row["bought_at"]) < AS_OF]
    times = sum((row["customer_id"], row["product_id"]) == (customer, product) for row in past)
    assert f"had {times} times, last " in str(why)
    assert of_lists.model.explain(db, customer, AS_OF, product).key == why.key
    best = of_links.explain(db, 0)
    assert best.key == rows_of(of_links.predict(db, top=1, new=True))[0][:2]
    assert "often goes with" in str(best) or "of the most similar customers: " in str(best)
    with pytest.raises(relearn.RelearnError, match="No product 999 is known"):
        of_links.explain(db, 0, 999)


def test_a_model_file_scores_as_the_model_did(db, of_lists, tmp_path):
    of_lists.model.save(tmp_path / "next.json")
    loaded = relearn.load_model(tmp_path / "next.json")
    assert loaded.predict(db).equals(of_lists.model.predict(db))
    assert str(loaded) == str(of_lists.model)
    (tmp_path / "bad.json").write_text(loaded.to_json().replace('"times"', '"shared"'))
    with pytest.raises(relearn.RelearnError, match="cannot load the model"):
        relearn.load_model(tmp_path / "bad.json")
    (tmp_path / "new.json").write_text(loaded.to_json().replace('"times"', '"median"'))
    with pytest.raises(relearn.RelearnError, match="its measure 'median' is unknown"):
        relearn.load_model(tmp_path / "new.json")


def test_a_link_table_with_time_is_a_list_target(db):
    task = db.task("purchases", time="purchases.bought_at")
    assert (task.spec.target, task.spec.entity) == (LIST["target"], "customers")
    assert task.spec.horizon == "7d" and "--horizon 7d" in task.warnings[0]
    with pytest.raises(relearn.RelearnError, match="takes a recommender"):
        db.learn(task, "rdn-boost")


@pytest.mark.slow
def test_random_links_give_chance(narrow):
    with relearn.connect(frames(shop(customers=150, loyalty=0, each=8), "purchases")) as db:
        result = db.cross_validate("purchases", folds=2)
    # A customer has about 3.7 held-out links among the 36 products that are left to rank.
    assert result.mean.precision_at_k == pytest.approx(0.105, abs=0.02)
    assert result.pooled.auc_roc == pytest.approx(0.5, abs=0.06)


@pytest.mark.slow
def test_rules_are_kept_where_they_predict_better():
    rng = random.Random(0)
    sizes = [[rng.randrange(100) for _ in range(50)] for _ in range(2)]
    tables = {
        "person": [{"person_id": n, "budget": size} for n, size in enumerate(sizes[0])],
        "car": [{"car_id": n, "price": size} for n, size in enumerate(sizes[1])],
        "likes": [
            {"person_id": a, "car_id": b}
            for a in range(50)
            for b in range(50)
            if sizes[0][a] >= 50 and sizes[1][b] >= 40
        ],
    }
    with relearn.connect(frames(tables)) as db:
        assert db.learn("likes").kind == "scorecard"
    with relearn.connect(frames(shop())) as db:
        assert db.learn("purchases").held_out.auc_roc > 0.7


@pytest.mark.parametrize("negatives", [100, 10_000])
def test_a_model_of_rules_ranks_and_exports_new_links_too(negatives):
    tables = shop(customers=20, products=16, each=6)
    connection = database(tables)
    with relearn.connect(connection) as db:
        learner = relearn.LiftCover(iterations=1)
        task = db.task_for(
            relearn.task.spec.TaskSpec("purchases", options={"negatives": negatives})
        )
        training = db.train(task, learner, top=3)
        top = rows_of(training.model.predict(db, top=3, new=True))
        best = rows_of(training.model.predict(db, top=3))
        cheap = rows_of(training.model.predict(db, top=3, among="price < 5"))
    links = pairs_of(tables["purchases"])
    assert len(top) == 60 and not {row[:2] for row in top} & links
    assert training.train.precision_at_k == pytest.approx(sum(r[:2] in links for r in best) / 57)
    exported = connection.execute(training.model.to_sql(top=3, new=True)).fetchall()
    assert sorted(row[2] for row in exported) == pytest.approx(sorted(row[2] for row in top))
    assert not {row[:2] for row in exported} & links
    exported = connection.execute(training.model.to_sql(top=3, among="price < 5")).fetchall()
    assert sorted(row[2] for row in exported) == pytest.approx(sorted(row[2] for row in cheap))
    assert len(cheap) == 60 and all(tables["products"][row[1]]["price"] < 5 for row in cheap)


@pytest.mark.parametrize(("returned", "is_together"), [(0.4, False), (0.7, False), (1.0, True)])
def test_a_link_back_is_hidden_only_if_it_is_the_same_fact(returned, is_together):
    rng = random.Random(0)
    links = {(a, b) for a in range(90) for b in range(a % 9, a, 9) if rng.random() < 0.6}
    links |= {(b, a) for a, b in sorted(links) if rng.random() < returned / (2 - returned)}
    tables = {
        "person": [{"person_id": n} for n in range(90)],
        "follows": [{"person1_id": a, "person2_id": b} for a, b in links],
    }
    with relearn.connect(frames(tables)) as db:
        task = db.task("follows")
        assert link_target.hides_both_directions(task) == is_together
        assert (twin_groups(task) is not None) == is_together
        # A test of the user's own that parts the two directions leaves the link back as evidence.
        assert not link_target.hides_both_directions(task.subset(task.rows % 20 > 0))
        folds = dict(
            zip(rows_of(task.keys), link_folds(task, np.random.default_rng(0)), strict=True)
        )
    assert all(folds[pair] == folds[pair[::-1]] for pair in links) == is_together


def test_only_listed_items_that_pass_the_test_are_suggested(tables, of_links, of_lists):
    gone = Counter(row["product_id"] for row in tables["purchases"]).most_common(1)[0][0]
    products = [row for row in tables["products"] if row["product_id"] != gone]
    connection = database(tables | {"products": products}, *OWN)
    cheap = {row["product_id"] for row in products if row["price"] < 4 and row["town"] != "a"}
    asked = {"top": 5, "new": True, "among": "price < 4 and products.town <> 'a'"}
    with relearn.connect(connection) as later:
        assert gone not in of_lists.model.predict(later, as_of=AS_OF)["product_id"].to_pylist()
        for model, more, width in ((of_links, {}, 2), (of_lists.model, {"as_of": AS_OF}, 3)):
            top = rows_of(model.predict(later, **asked, **more))
            assert len(top) == 500 and {row[-2] for row in top} <= cheap
            assert_same(connection.execute(model.to_sql(**asked, **more)).fetchall(), top, width)
        for among, said in (("cost < 4", "no column 'cost'"), ("price < 0", "No item passes")):
            with pytest.raises(relearn.RelearnError, match=said):
                of_links.predict(later, top=5, among=among)


def test_new_leaves_out_what_the_targets_condition_does_not_count(narrow):
    tables = shop(customers=40, products=60)
    for number, row in enumerate(tables["purchases"]):
        row["stars"] = number % 5
    connection = database(tables, *OWN)
    asked = {"top": 30, "new": True, "as_of": AS_OF}
    with relearn.connect(connection) as db:
        model = db.learn(
            db.task(**LIST | {"target": "list(purchases.product_id where stars >= 3)"})
        )
        top = rows_of(model.predict(db, **asked))
    had = pairs_of(row for row in tables["purchases"] if str(row["bought_at"]) < AS_OF)
    assert len(top) == 40 * 30 and not {(row[0], row[2]) for row in top} & had
    assert_same(connection.execute(model.to_sql(**asked)).fetchall(), top, 3)


def test_an_item_that_nobody_has_had_is_suggested_by_its_own_columns(narrow):
    """Each week every kind gets a new product, which its customers then buy."""
    rng, start = random.Random(0), datetime.datetime(2024, 1, 1)
    products = [
        {
            "product_id": n,
            "kind": "abcd"[n % 4],
            "added_on": start + datetime.timedelta(weeks=n // 4 - 1),
        }
        for n in range(64)
    ]
    purchases = [
        {
            "customer_id": c,
            "product_id": n,
            "bought_at": start + datetime.timedelta(weeks=n // 4, days=2),
        }
        for n, c in itertools.product(range(60), range(40))
        if n % 4 == c % 4 and rng.random() < 0.8
    ]
    customers = [{"customer_id": n} for n in range(40)]
    with relearn.connect(
        frames({"customers": customers, "products": products, "purchases": purchases})
    ) as db:
        model = db.learn(db.task(**LIST))
        top = rows_of(model.predict(db, top=1))
    assert [(row[0], row[2]) for row in top] == [(c, 60 + c % 4) for c in range(40)]
