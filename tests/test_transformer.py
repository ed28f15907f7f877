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


def test_every_setting_can_be_searched_by_name(people):
    pytest.importorskip("sklearn")
    from sklearn.base import clone
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import GridSearchCV, KFold
    from sklearn.pipeline import make_pipeline

    features, labels = people
    pipeline = make_pipeline(clone(features), LogisticRegression())
    pipeline.set_params(**pipeline.get_params())
    grid = {"rulefeatures__learner__seed": [3, 4]}
    search = GridSearchCV(pipeline, grid, cv=KFold(2, shuffle=True, random_state=0))
    best = search.fit(np.arange(200)[:, None], labels).best_estimator_[0]
    assert best.model_.provenance.settings["seed"] == search.best_params_[next(iter(grid))]
    assert (QUICK.seed, best.learner.max_rounds) == (0, 10)


def test_a_cloned_learner_still_tells_chosen_settings_from_defaults():
    clone = pytest.importorskip("sklearn.base").clone
    original = relearn.LiftCover(published=True)
    changed = clone(original).set_params(seed=5)
    assert (original.seed, changed.seed) == (0, 5)
    assert vars(changed)["_given"] - {"program"} == {"published", "seed"}


class OnAnyNumbers(RuleFeatures):
    """scikit-learn's checks make up rows of random numbers, so each row here stands for a key."""

    def _keys(self, X, *, reset):
        from sklearn.utils.validation import validate_data

        rows = validate_data(self, X, reset=reset, dtype=float)
        return (np.abs(rows).sum(axis=1) * 1000).astype(int) % 60

    def fit(self, X, y=None):
        super().fit(self._keys(X, reset=True))
        self._keys(X, reset=True)
        return self

    def transform(self, X):
        self._model()
        return super().transform(self._keys(X, reset=False))


@pytest.mark.slow
def test_scikit_learns_own_checks():
    pytest.importorskip("sklearn", minversion="1.6")
    from sklearn.utils.estimator_checks import check_estimator

    source = {"t": {"id": list(range(60)), "x": [0, 1] * 30, "y": [0.5, 9.5] * 30}}
    bare = check_estimator(RuleFeatures(source, "t.y"), legacy=False, on_fail=None)
    assert sum(result["status"] == "passed" for result in bare) >= 8
    for error in (result["exception"] for result in bare if result["status"] == "failed"):
        assert str(error.__cause__ or error).startswith("X ")  # Its random numbers are no keys.
    check_estimator(OnAnyNumbers(source, "t.y", learner=QUICK), on_skip=None)
