"""The obvious guess: where a number starts from, what every result is set against, and a floor."""

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

from relearn.boost.validation import Validation
from tests.boost.test_boost import assert_portable
from tests.cli import running
from tests.learning import known_truth

DAYS, TEST_FROM = 210, "2024-06-03"
QUESTION = "--target", "sales.units", "--time", "sales.date"


def sales():
    """Shops of very different sizes, which grow, and sell 0.4 times as much on a weekend."""
    rng = np.random.default_rng(0)
    day, shop = np.divmod(np.arange(DAYS * 8), 8)
    units = 50 * 2.0**shop * np.where(day % 7 >= 5, 0.4, 1) * 1.004**day
    units = (units * rng.lognormal(0, 0.05, len(day))).round()
    return {"shop_id": shop + 1, "date": known_truth.dates(day), "units": units}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sales")
    pyarrow.csv.write_csv(pa.table(sales()), folder / "sales.csv")
    pyarrow.csv.write_csv(pa.table({"shop_id": range(1, 9)}), folder / "shops.csv")
    return folder


@pytest.fixture(scope="module")
def learned(folder, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.json"
    options = "--test-from", TEST_FROM, "--output", path, "--json"
    return running.relearn("learn", folder, *QUESTION, *options).json, path


def test_a_series_starts_from_its_own_past_and_beats_it(learned):
    result, _ = learned
    guess, units = result["baseline"], sales()["units"]
    assert "same weekday" in guess["description"]
    assert guess["description"] in [each["description"].lower() for each in result["factors"]]
    a_week_ago = np.abs(units[56:] - units[:-56])[-int(result["test"]["examples"]) :].mean()
    assert result["test"]["mae"] < a_week_ago and guess["test"]["mae"] <= a_week_ago
    assert result["held_out"]["mae"] <= guess["held_out"]["mae"]
    assert guess["held_out"]["examples"] == result["held_out"]["examples"]


def test_the_file_keeps_the_guess_for_evaluate(folder, learned):
    result, path = learned
    options = "--model", path, "--test-from", TEST_FROM
    guess = running.relearn("evaluate", folder, *options, "--json").json["baseline"]
    assert guess == {"description": result["baseline"]["description"], **result["baseline"]["test"]}
    assert "The baseline is" in running.relearn("evaluate", folder, *options).out


def test_a_model_that_loses_gives_way_to_the_guess_as_it_stands(monkeypatch, tmp_path):
    monkeypatch.setattr(Validation, "loses_to_guess", True)
    db, connection = known_truth.connect({"sales": sales(), "shops": {"shop_id": range(1, 9)}})
    task = db.task("sales.units", time="sales.date")
    model = db.learn(task)
    assert any("So that is the model" in warning for warning in model.warnings)
    (factor,) = model.factors
    measured = model._measured(model._counter(task))[factor.measurement]
    predicted, known = model.predict(task)["prediction"].to_numpy(), ~np.isnan(measured)
    assert predicted[known] == pytest.approx(measured[known])
    assert model.held_out == model.baseline.held_out
    assert_portable(model, db, connection, tmp_path)


@pytest.mark.parametrize("seed", range(3))
def test_nothing_is_returned_that_does_worse_than_the_last_value_of_a_random_walk(seed):
    steps = np.random.default_rng(seed).normal(0, 1, 300)
    prices = {"date": known_truth.dates(range(300)), "price": (100 + steps.cumsum()).round(2)}
    db, _ = known_truth.connect({"quote": prices})
    model = db.learn(db.task("quote.price", time="quote.date"))
    assert model.held_out.mae <= model.baseline.held_out.mae < 1.3 * np.abs(steps).mean()


@pytest.mark.parametrize("learner", ["boost", "liftcover"])
def test_cross_validation_is_set_against_the_base_rate(fixtures, learner):
    question = "--target", "member.cancelled", "--learner", learner, "--folds", 2, "--json"
    result = running.relearn("cv", fixtures / "gym", *question).json
    guess = result["baseline"]
    assert (guess["description"], guess["mean"]["auc_roc"]) == ("the base rate", 0.5)
    assert result["mean"]["cll"] > guess["mean"]["cll"] == pytest.approx(-0.62, abs=0.01)
