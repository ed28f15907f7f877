"""Effects that multiply, two-way tables and categories of many values, from learning to SQL."""

import json
import sqlite3

import numpy as np
import pyarrow as pa
import pytest

import relearn
from relearn.boost import sampling
from relearn.engine.counter import Counter
from tests.boost.test_boost import assert_portable
from tests.engine.in_sqlite import stored
from tests.learning import known_truth

COUNT = 2000


def shops(area=None):
    """Takings are in proportion to the floor area, and 1.4 times as high in a mall."""
    rng = np.random.default_rng(0)
    is_in_mall = rng.random(COUNT) < 0.3
    area = rng.lognormal(5, 1, COUNT).round() if area is None else np.full(COUNT, area)
    takings = 20 * area * np.where(is_in_mall, 1.4, 1) * rng.lognormal(0, 0.1, COUNT)
    return {"shop_id": np.arange(COUNT), "area": area, "mall": is_in_mall, "takings": takings}


def homes():
    """Heat raises the load of flats and lofts, and cold that of the others."""
    rng = np.random.default_rng(0)
    heat, kind = rng.uniform(0, 40, COUNT).round(1), rng.choice(["flat", "loft", "barn"], COUNT)
    load = 100 + (heat - 20) * np.where(kind == "barn", -2, 3) + rng.normal(0, 4, COUNT)
    heats = [None if number % 25 == 0 else value for number, value in enumerate(heat)]
    return {"home_id": np.arange(COUNT), "heat": heats, "kind": kind, "load": load}


def trips():
    """The longer a trip, the likelier it is late by day, and the less likely by night."""
    rng = np.random.default_rng(0)
    miles, hour = rng.uniform(0, 100, COUNT).round(1), rng.integers(0, 24, COUNT)
    late = known_truth.drawn(rng, (miles - 50) / np.where(hour >= 8, 12, -12))
    return {"trip_id": np.arange(COUNT), "miles": miles, "hour": hour, "late": late}


CASES = {"shop.takings": shops, "home.load": homes, "trip.late": trips}


@pytest.fixture(scope="module")
def learned():
    found = {}
    for target, columns in CASES.items():
        db, connection = known_truth.connect({target.split(".")[0]: columns()})
        found[target] = db, connection, db.learn(target)
    return found


@pytest.mark.parametrize("target", CASES)
def test_the_file_and_the_sql_give_the_same_scores_and_reasons(learned, target, tmp_path):
    db, connection, model = learned[target]
    assert_portable(model, db, connection, tmp_path)
    assert str(relearn.load_model(tmp_path / "model.json")) == str(model)
    other = sqlite3.connect(":memory:")
    stored(other, target.split(".")[0], pa.table(CASES[target]()))
    exported = sorted(other.execute(model.to_sql("sqlite", reasons=2)))
    predicted = [tuple(row.values()) for row in model.predict(db, reasons=2).to_pylist()]
    assert [row[1] for row in exported] == pytest.approx([row[1] for row in predicted])
    assert [row[2:] for row in exported] == [row[2:] for row in predicted]


@pytest.mark.parametrize("target", CASES)
def test_levels_and_rules_tell_the_truth(learned, target):
    db, _, model = learned[target]
    task = db.task(target)
    added = model.contributions(task)[:, :, 0].T
    for factor, labels, effects in zip(model.factors, model.level_labels(task), added, strict=True):
        assert sum(level.share for level in factor.levels) == pytest.approx(1)
        for level in factor.levels:
            inside = labels == factor.label_of(level)
            assert level.share == pytest.approx(inside.mean())
            assert level.effect == pytest.approx(effects[inside].mean())
    holds = Counter(task).counts([rule.clause for rule in model.rules])
    for counts, values in zip(holds, model.rule_values(task).T, strict=True):
        assert counts.rows.tolist() == np.flatnonzero(values).tolist()


def test_effects_that_multiply_read_as_multiples(learned):
    db, _, model = learned["shop.takings"]
    assert model.multiplies and len(model.factors) == 2
    words = " ".join(str(model).split())
    assert "each doubling × 2 " in words and "yes × 1.4" in words
    explained = model.explain(db, 3)
    total = explained.details["intercept"] + sum(each.contribution for each in explained.rules)
    assert explained.prediction == pytest.approx(np.exp(total))
    assert str(explained).count("×") == len(explained.by_factor) + 1


@pytest.mark.parametrize("area", [1.0, 1e6])
def test_they_carry_on_beyond_the_training_range(learned, area):
    db, _ = known_truth.connect({"shop": shops(area)})
    predicted = learned["shop.takings"][2].predict(db)["prediction"].to_numpy()
    assert np.median(predicted / shops(area)["takings"]) == pytest.approx(1, abs=0.1)


def test_no_prediction_is_below_zero_where_no_label_is(learned):
    db, connection, _ = learned["shop.takings"]
    model = db.learn("shop.takings", relearn.Boost(effects="add"))
    assert not model.multiplies and model.floor == 0
    assert known_truth.exported(model, connection)["prediction"].to_numpy().min() >= 0


def test_a_capped_number_rises_to_its_cap_and_no_further(tmp_path):
    first, second = np.random.default_rng(0).uniform(0, 100, (2, COUNT)).round()
    columns = {"part_id": np.arange(COUNT), "oil": first, "tread": second}
    db, connection = known_truth.connect({"part": columns | {"life": (first + second).clip(0, 90)}})
    model = db.learn("part.life")
    assert max(model.predict(db)["prediction"].to_pylist()) == 90 and model.held_out.mae < 1
    assert_portable(model, db, connection, tmp_path)


def test_a_negative_label_cannot_be_multiplied_to():
    db, _ = known_truth.connect({"shop": shops() | {"takings": shops()["takings"] - 500}})
    with pytest.raises(relearn.RelearnError, match="effects=add"):
        db.learn("shop.takings", relearn.Boost(effects="multiply"))


@pytest.mark.parametrize("effects", ["add", "multiply"])
def test_where_most_labels_are_zero_the_predictions_add_up_to_the_total(effects):
    rng, columns = np.random.default_rng(0), shops()
    columns["takings"] *= rng.random(COUNT) < np.where(columns["mall"], 0.4, 0.05)
    db, _ = known_truth.connect({"shop": columns})
    model = db.learn("shop.takings", relearn.Boost(effects=effects))
    predicted = model.predict(db)["prediction"].to_numpy()
    assert model.factors and predicted.min() >= 0
    assert predicted.sum() == pytest.approx(columns["takings"].sum(), rel=0.005)


def test_a_curve_varies_with_a_category(learned):
    _, _, model = learned["home.load"]
    table = model.factors[0]
    assert table.description == "Heat, by kind" and not model.multiplies
    groups = {frozenset(case.label.split(", ")) for case in table.cases}
    assert groups == {frozenset(["barn"]), frozenset(["flat", "loft"])}
    assert model.held_out.mae < 5


def test_a_curve_varies_with_the_hour(learned):
    _, _, model = learned["trip.late"]
    (table,) = [factor for factor in model.factors if factor.cases]
    assert [case.label for case in table.cases] == ["0 to 7", "8 or more"]
    lines = str(model).splitlines()
    heading = next(n for n, line in enumerate(lines) if "Miles, by hour" in line)
    assert [line.split()[0] for line in lines[heading + 1 : heading + 4]] == ["hour", "0", "8"]


def test_a_tables_counts_are_exact_though_its_weights_come_from_a_sample(learned, monkeypatch):
    monkeypatch.setattr(sampling, "FIT_SIZE", 1000)
    task = learned["trip.late"][0].task("trip.late")
    model = relearn.Boost().fit(task)
    assert any(factor.cases for factor in model.factors)
    assert model.supports == tuple((model.rule_values(task) > 0).sum(axis=0))


def test_one_condition_allows_no_table(learned):
    model = learned["trip.late"][0].learn("trip.late", relearn.Boost(max_conditions=1))
    assert not any(factor.cases for factor in model.factors)


@pytest.mark.parametrize(
    ("target", "damage"), [("home.load", {"case": 9}), ("shop.takings", {"least": None})]
)
def test_a_damaged_level_is_refused(learned, target, damage, tmp_path):
    document = json.loads(learned[target][2].to_json())
    document["parameters"]["factors"][0]["levels"][0] |= damage
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(relearn.RelearnError, match="incomplete"):
        relearn.load_model(tmp_path / "model.json")


@pytest.mark.parametrize("areas", [40, 200])
def test_the_effects_of_a_category_of_many_values_are_kept_in_the_model(areas):
    rng = np.random.default_rng(0)
    area, effects = rng.integers(areas, size=30 * areas), rng.normal(0, 1.2, areas)
    columns = {"loan_id": np.arange(len(area)), "area": [f"z{number}" for number in area]}
    columns["bad"] = known_truth.drawn(rng, effects[area])
    model = known_truth.connect({"loan": columns})[0].learn("loan.bad")
    new = {"loan_id": np.arange(areas + 1), "area": [f"z{n}" for n in range(areas + 1)]}
    *known, unseen = model.predict(known_truth.connect({"loan": new})[0])["probability"].to_pylist()
    log_odds = np.log(np.divide(known, np.subtract(1, known)))
    assert np.corrcoef(log_odds, effects)[0, 1] > 0.85
    assert np.polyfit(log_odds, effects, 1)[0] == pytest.approx(1, abs=0.2)  # Shrunk just enough.
    assert unseen == pytest.approx(0.5, abs=0.2)
