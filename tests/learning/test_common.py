"""What every learner must do."""

import json
from dataclasses import replace

import duckdb
import jsonschema
import numpy as np
import pytest

import relearn
from relearn.backends.duckdb import DuckDBBackend
from relearn.learning.registry import LEARNERS, learner_class
from relearn.resources import resource
from tests.backends.shop import TARGET, TIME, load_shop
from tests.learning.small import WITHOUT_TIME, small_learner

pytestmark = pytest.mark.xdist_group("common")


@pytest.fixture(scope="module")
def connection():
    connection = duckdb.connect(config={"threads": 1})
    load_shop(DuckDBBackend(connection))
    return connection


@pytest.fixture(scope="module")
def db(connection):
    with relearn.connect(connection) as db:
        yield db


@pytest.fixture(scope="module")
def tasks(db):
    return {True: db.task(TARGET), False: db.task(TARGET, time=TIME)}


@pytest.fixture(scope="module", params=LEARNERS)
def fitted(request, tasks, tmp_path_factory):
    task = tasks[request.param in WITHOUT_TIME]
    learner = small_learner(request.param, task, tmp_path_factory.mktemp("program"))
    return learner, task, learner.fit(task)


@pytest.fixture(scope="module")
def validator():
    schema = json.loads(resource("schemas", "model.schema.json").read_text())
    validator_class = jsonschema.validators.validator_for(schema)
    validator_class.check_schema(schema)
    return validator_class(schema)


def probabilities(model, data):
    return model.predict(data)["probability"].to_numpy()


def test_it_is_exported_and_rebuilt_from_its_settings(fitted):
    learner, _, model = fitted
    assert getattr(relearn, type(learner).__name__) is type(learner)
    assert type(learner)(**learner.get_params()).get_params() == learner.get_params()
    assert model.learner == learner.name


def test_it_predicts_every_row_better_than_chance(fitted):
    _, task, model = fitted
    found = probabilities(model, task)
    assert len(found) == 160
    assert np.all((found >= 0) & (found <= 1))
    assert model.evaluate(task).auc_roc > 0.55
    assert all(factor.description in str(model) for factor in model.factors)


def test_an_explanation_gives_the_predicted_probability(fitted):
    _, task, model = fitted
    found = probabilities(model, task)
    best = int(found.argmax())
    explained = model.explain(task, task.keys.columns[0][best].as_py())
    assert explained.probability == pytest.approx(found[best], abs=1e-9)
    assert explained.rules or all(rule.weight < 0 for rule in model.rules)
    json.dumps(explained.as_dict(), allow_nan=False)


def test_a_saved_or_stored_model_predicts_the_same(fitted, db, validator, tmp_path):
    learner, task, model = fitted
    model.save(tmp_path / "model.json")
    validator.validate(json.loads((tmp_path / "model.json").read_text()))
    db.save_model(learner.name, model)
    loaded = relearn.load_model(tmp_path / "model.json")
    assert loaded.to_json() == db.load_model(learner.name).to_json() == model.to_json()
    np.testing.assert_allclose(probabilities(loaded, db), probabilities(model, task), atol=1e-12)


def test_exported_sql_equals_predict_or_says_why_not(fitted, connection):
    _, task, model = fitted
    if model.kind == "lpad":
        with pytest.raises(relearn.RelearnError, match="SELECT"):
            model.to_sql()
        return
    expected = dict(zip(*model.predict(task).to_pydict().values(), strict=True))
    assert dict(connection.execute(model.to_sql()).fetchall()) == pytest.approx(expected, abs=1e-9)


@pytest.mark.slow
def test_the_same_seed_gives_the_same_model(fitted):
    learner, task, model = fitted
    assert learner.fit(task.detached()).to_json() == model.to_json()


def test_no_time_at_all_still_gives_a_model_and_a_warning(fitted):
    learner, task, _ = fitted
    hurried = learner.with_params(time_limit=0).fit(task)
    assert any("time limit" in warning for warning in hurried.warnings)
    assert np.isfinite(probabilities(hurried, task)).all()


def test_bad_input_is_refused_by_name(fitted):
    learner, task, _ = fitted
    with pytest.raises(relearn.RelearnError, match="Did you mean seed"):
        learner_class(learner.name)(sed=1)
    with pytest.raises(relearn.RelearnError, match="seed cannot be 'x'"):
        learner.with_params(seed="x")
    with pytest.raises(relearn.RelearnError, match="no positive examples"):
        learner.fit(replace(task, labels=np.zeros(len(task))))
