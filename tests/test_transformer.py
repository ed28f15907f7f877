import numpy as np
import pytest

import relearn
from relearn.transformer import RuleFeatures
from tests.learning import known_truth

QUICK = relearn.Boost(max_rounds=10, learning_rate=0.3)


@pytest.fixture(scope="module")
def people():
    tables = known_truth.teams(people=200)
    with known_truth.connect(tables)[0] as db:
        yield RuleFeatures(db, "person.happy", learner=QUICK), tables["person"]["happy"]


def test_it_cross_validates_in_a_pipeline(people):
    pytest.importorskip("sklearn")
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import KFold, cross_val_score
    from sklearn.pipeline import make_pipeline

    features, labels = people
    pipeline, keys = make_pipeline(features, LogisticRegression()), np.arange(200)[:, None]
    mixed = KFold(2, shuffle=True, random_state=0)
    assert cross_val_score(pipeline, keys, labels, cv=mixed, scoring="roc_auc").min() > 0.9
    # Whole teams are held out here, so their labels, though in the database, must not help.
    assert cross_val_score(pipeline, keys, labels, cv=KFold(2), scoring="roc_auc").max() == 0.5


def test_rows_follow_the_keys_in_any_order_and_form(people):
    pandas = pytest.importorskip("pandas")
    features = people[0].fit(range(200))
    every = features.transform(range(200))
    assert every.shape == (200, len(features.get_feature_names_out()))
    assert 0 < every.mean() < 1
    keys = [150, 3, 150, 77]
    assert np.array_equal(features.transform(keys), every[keys])
    frame = pandas.DataFrame({"note": list("abcd"), "person_id": keys})
    assert np.array_equal(features.transform(frame), every[keys])


@pytest.mark.parametrize(
    ("keys", "message"),
    [([999], "no example with the key"), ([[1, 2]], "one value per key"), (["x"], "does not hold")],
)
def test_bad_keys_are_named(people, keys, message):
    with pytest.raises(relearn.RelearnError, match=message):
        people[0].fit(keys)


def test_it_must_be_fitted_first():
    with pytest.raises(relearn.RelearnError, match="fit first"):
        RuleFeatures("nowhere").transform([1])
