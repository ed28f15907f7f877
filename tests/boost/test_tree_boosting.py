import numpy as np
import pytest

import relearn
from tests.learning import known_truth

LEARNERS = {
    "rdn": relearn.RDNBoost(rounds=10),
    "mln trees": relearn.MLNBoost(rounds=10),
    "mln clauses": relearn.MLNBoost(rounds=10, form="clauses"),
}


@pytest.fixture(scope="module")
def fines():
    """Each unpaid fine raises the odds, so counting groundings beats asking for one."""
    rng = np.random.default_rng(0)
    driver, paid = rng.integers(400, size=2000), rng.choice(["paid", "unpaid"], 2000)
    unpaid = np.bincount(driver, paid == "unpaid", 400)
    db, connection = known_truth.connect(
        {
            "driver": {
                "driver_id": np.arange(400),
                "region": rng.choice(["north", "south"], 400),
                "banned": known_truth.drawn(rng, 2 * unpaid - 6),
            },
            "fine": {"fine_id": np.arange(2000) + 5000, "driver_id": driver, "state": paid},
        }
    )
    task = db.task("driver.banned")
    with db:
        yield db, connection, {name: learner.fit(task) for name, learner in LEARNERS.items()}


def test_markov_logic_counts_groundings_and_a_dependency_network_does_not(fines):
    db, _, models = fines
    areas = {name: model.evaluate(db).auc_roc for name, model in models.items()}
    assert 0.55 < areas["rdn"] < 0.8 < 0.88 < min(areas["mln trees"], areas["mln clauses"])


def test_clauses_have_no_false_branches(fines):
    rules = {name: " ".join(rule.rule for rule in model.rules) for name, model in fines[2].items()}
    assert "< 1" in rules["rdn"]
    assert "< 1" not in rules["mln clauses"]


@pytest.mark.parametrize("name", LEARNERS)
def test_models_are_calibrated_and_portable(fines, name, tmp_path):
    db, connection, models = fines
    model = models[name]
    predicted = model.predict(db)["probability"].to_numpy()
    assert predicted.mean() == pytest.approx(db.task("driver.banned").labels.mean(), abs=1e-6)
    assert known_truth.exported(model, connection)["probability"].to_numpy() == pytest.approx(
        predicted, abs=1e-9
    )
    model.save(tmp_path / "model.json")
    assert relearn.load_model(tmp_path / "model.json").predict(db).equals(model.predict(db))
