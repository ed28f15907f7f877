from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import relearn
from relearn.evaluation.comparison import bootstrap_p_value, t_test_p_value
from relearn.metrics import Outcome
from tests.cli.running import relearn as run
from tests.learning.planted import shop

SCHOOLS = Path(__file__).parents[2] / "fixtures" / "facts" / "schools.pl"
BLIND = "aleph:max_literals=0"


@pytest.fixture(scope="module")
def db():
    with relearn.connect(shop()) as db:
        yield db


@pytest.fixture(scope="module")
def result(db):
    return db.compare("customer.churned", [BLIND, relearn.RRR(tries=2)], folds=3)


def test_each_row_is_that_learners_own_cross_validation(db, result):
    alone = db.cross_validate("customer.churned", relearn.RRR(tries=2), folds=3)
    assert result.best == "rrr:tries=2"
    assert [f.metrics for f in result[result.best].validation.folds] == [
        f.metrics for f in alone.folds
    ]
    best, blind = result.rows()
    assert best["auc_pr"] == alone.mean.auc_pr
    assert best["rules"] == pytest.approx(np.mean([len(f.model.rules) for f in alone.folds]))
    assert (blind["rules"], blind["literals"], blind["auc_roc"]) == (0, 0, 0.5)
    assert any(warning.startswith(f"{BLIND}: No rule") for warning in result.warnings)


def test_the_test_against_the_best_is_scipys(result):
    best, blind = ([f.metrics.auc_pr for f in s.validation.folds] for s in result.standings)
    assert result[BLIND].p_value == pytest.approx(stats.ttest_rel(best, blind).pvalue)
    assert result[result.best].p_value is None
    assert t_test_p_value([0, 0, 0]) == 1
    assert t_test_p_value([0.1]) is None


def test_one_split_is_tested_on_its_examples():
    chance = np.random.default_rng(0)
    labels = np.arange(300) % 2.0

    def scored(signal):
        scores = 1 / (1 + np.exp(-signal * labels - chance.normal(size=300)))
        return {"y": Outcome("binary", labels, scores, np.ones(300))}

    assert bootstrap_p_value(scored(2), scored(0), "auc_roc") < 1e-6
    assert bootstrap_p_value(scored(1), scored(1), "auc_roc") > 0.05


def test_a_learner_that_cannot_take_the_task_gets_a_row(db):
    lineup = {"rules": "aleph", "short": "boost:max_rules=1"}
    found = db.compare("customer.age", lineup, folds=2)
    assert (found.metric, found.best) == ("rmse", "short")
    assert "cannot predict the number" in found["rules"].error
    with pytest.raises(relearn.RelearnError, match="No learner could run"):
        db.compare("customer.age", ["aleph", "rrr"])


def test_every_learner_has_the_time_limit(db):
    found = db.compare("customer.churned", ["aleph", "sls"], folds=2, time_limit=0)
    assert sum("time limit" in warning for warning in found.warnings) == 2


@pytest.mark.parametrize(
    ("learners", "options", "message"),
    [
        ([], {}, "Name the learners"),
        (["rrr", "rrr"], {}, "named twice"),
        (["rrr:tries"], {}, "KEY=VALUE"),
        (["rrr:trys=1"], {}, "Did you mean tries"),
        (["alef"], {}, "Did you mean aleph"),
        (["rrr"], {"metric": "rmse"}, "no figure 'rmse'"),
    ],
)
def test_bad_input_is_named(db, learners, options, message):
    with pytest.raises(relearn.RelearnError, match=message):
        db.compare("customer.churned", learners, **options)


def test_the_command_gives_a_setting_to_the_learners_that_have_it():
    both = ("compare", SCHOOLS, "--learner", "aleph", "--learner", "sls")
    found = run(*both, "--set", "noise=3", "--json").json
    rows = {row["learner"]: row for row in found["learners"]}
    assert rows["aleph"]["rules"] > 0
    assert [f["fold"] for f in rows["aleph"]["folds"]] == [f["fold"] for f in rows["sls"]["folds"]]
    assert "paired t-test of AUC-PR against" in run(*both).out
