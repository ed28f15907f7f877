"""No fold is tested on what its training could not have known, or has already seen."""

import datetime

import numpy as np
import pandas as pd
import pytest

import relearn
from relearn.errors import RelearnError
from relearn.evaluation.folds import chosen_splits
from tests.task.random_shop import random_shop


@pytest.fixture(scope="module")
def forecast():
    with relearn.connect(random_shop(0, 20)) as db:
        yield db.task("any(orders)", entity="customers", horizon="3w", every="1w")


def test_a_forecast_is_tested_forward_with_a_gap_of_one_horizon(forecast):
    task, splits = chosen_splits(forecast)
    moments = np.array(task.moments.to_pylist())
    assert len(splits) == 5
    assert (sum(split.test for split in splits) <= 1).all()
    for split in splits:
        assert (
            split.train == (moments <= moments[split.test].min() - datetime.timedelta(21))
        ).all()
        assert split.train.any()


def test_other_folds_can_be_asked_for(forecast):
    _, shuffled = chosen_splits(forecast, forward=False)
    assert all((split.train | split.test).all() for split in shuffled)
    task, grouped = chosen_splits(forecast, 2, group="region")
    assert not set(task.entity_numbers[grouped[0].test]) & set(
        task.entity_numbers[grouped[0].train]
    )
    with pytest.raises(RelearnError, match="forward folds with a gap of 3w, not 50"):
        chosen_splits(forecast, 50, forward=True)


def people(rng, count=60):
    columns = {"age": rng.integers(18, 80, count), "spend": rng.integers(0, 9999, count) / 100}
    return pd.DataFrame(columns | {"left": rng.integers(0, 2, count)})


def test_duplicate_rows_stay_in_one_fold():
    twice = pd.concat([people(np.random.default_rng(0))] * 2, ignore_index=True)
    with relearn.connect({"person": twice.rename_axis("person_id").reset_index()}) as db:
        _, splits = chosen_splits(db.task("person.left"))
    assert all((split.test[:60] == split.test[60:]).all() for split in splits)


def test_both_directions_of_a_link_stay_in_one_fold():
    pairs = [(a, b) for a in range(1, 13) for b in range(1, 13) if a != b and (a + b) % 4 == 0]
    friends = pd.DataFrame(pairs, columns=["user_id", "friend_user_id"])
    users = pd.DataFrame({"user_id": range(1, 13), "town": ["a", "b"] * 6})
    with relearn.connect({"user": users, "friends": friends}) as db:
        task, splits = chosen_splits(db.task("friends"))
    assert "both directions" in " ".join(task.warnings)
    for split in splits:
        tested = {tuple(row.values()) for row in task.subset(split.test).keys.to_pylist()}
        assert tested == {(b, a) for a, b in tested}


@pytest.mark.parametrize(("column", "folds"), [("split", None), ("batch", "batch")])
def test_train_and_test_name_the_folds_of_a_column(column, folds):
    table = people(np.random.default_rng(1)).assign(**{column: ["fit", "fit", "try"] * 20})
    table["left"] = (table[column] == "fit") & (table.age > 30)
    with relearn.connect({"person": table}) as db:
        training = db.train("person.left", "liftcover", train="fit", test="try", folds=folds)
        assert (training.train.examples, training.test.examples) == (40, 20)
        assert column not in str(training.model)
        assert len(db.held_out(training.model, "try", fold_source=folds)) == 20
