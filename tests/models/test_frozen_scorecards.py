"""Scorecards as version 2 of the model file and of the store wrote them."""

import json
import random

import duckdb
import pytest

import relearn
from relearn.models.file import loads
from tests.models.test_file import JUNK, places


def frozen_scores(fixtures, name):
    return json.loads((fixtures / "models" / "version_2" / "expected.json").read_text())[name]


@pytest.mark.parametrize("name", ["binary", "forecast"])
def test_a_frozen_file_predicts_what_it_always_did(name, fixtures):
    model = relearn.load_model(fixtures / "models" / "version_2" / f"{name}.json")
    with relearn.connect(fixtures / "gym") as db:
        found = model.predict(db).columns[-1].to_pylist()
    assert found[:12] == pytest.approx(frozen_scores(fixtures, name), abs=1e-9)


def test_a_frozen_store_still_loads_and_scores(fixtures, tmp_path):
    with duckdb.connect(tmp_path / "models.duckdb") as store:
        store.execute((fixtures / "store" / "version_2.sql").read_text())
    with relearn.connect(fixtures / "gym", store=tmp_path / "models.duckdb") as db:
        model = db.load_model("leavers")
        found = model.predict(db)["probability"].to_pylist()
        db.save_model("again", model)
    assert found[:12] == pytest.approx(frozen_scores(fixtures, "binary"), abs=1e-9)
    with duckdb.connect(tmp_path / "models.duckdb") as store:
        labels = store.sql("SELECT label FROM relearn.scorecards WHERE model = 'again'").fetchall()
    assert len(labels) == sum(len(factor.levels) for factor in model.factors)


def test_a_damaged_scorecard_loads_or_is_refused_clearly(fixtures):
    text = (fixtures / "models" / "version_2" / "forecast.json").read_text()
    rng, refused = random.Random(0), 0
    for _ in range(150):
        document = json.loads(text)
        holder, key = rng.choice(list(places(document["parameters"])))
        holder[key] = rng.choice(JUNK)
        try:
            str(loads(json.dumps(document), "damaged.json"))
        except relearn.RelearnError as error:
            assert str(error).startswith("damaged.json")
            refused += 1
    assert refused > 20
