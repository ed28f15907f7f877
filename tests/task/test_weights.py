import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import average_precision_score, log_loss

import relearn
from relearn.errors import RelearnError


@pytest.fixture(scope="module")
def claims():
    """Every fraud, and one honest claim in ten."""
    rng = np.random.default_rng(0)
    size = rng.normal(size=9000).round(2)
    fraud = rng.random(9000) < 1 / (1 + np.exp(3.5 - size))
    rows = {"claim_id": range(9000), "size": size, "fraud": fraud, "w": np.where(fraud, 1, 10)}
    rows["split"] = rng.choice(["train", "test"], 9000)
    return pd.DataFrame(rows)[fraud | (rng.random(9000) < 0.1)]


def test_weights_hold_in_every_figure(claims):
    learner = relearn.Boost(weights="w")
    with relearn.connect({"claims": claims}) as db:
        result = db.train("fraud", learner, train="train", test="test")
        evaluated = result.model.evaluate(db.held_out(result.model, "test"))
        folds = db.cross_validate("fraud", learner, folds=2)
    with relearn.connect({"claims": claims.drop(columns="w")}) as db:  # Scoring needs no weight.
        scored = result.model.predict(db).to_pandas().merge(claims)
    for split, figures in (("train", result.train), ("test", result.test), ("test", evaluated)):
        own = scored[scored.split == split]
        given = {"y_true": own.fraud, "sample_weight": own.w}
        assert figures.examples == len(own)
        assert figures.cll == pytest.approx(
            -log_loss(own.fraud, own.probability, sample_weight=own.w)
        )
        assert figures.average_precision == pytest.approx(
            average_precision_score(y_score=own.probability, **given)
        )
    assert folds.mean.cll == pytest.approx(result.test.cll, abs=0.03)
    assert "leak" not in " ".join(result.warnings)


def grouped():
    rows = [
        (tier, channel, left, round(400 * (rate * times if left else 1 - rate * times)))
        for tier, rate in (("gold", 0.05), ("plain", 0.3))
        for channel, times in (("web", 1.5), ("shop", 0.5))
        for left in (0, 1)
    ]
    return pd.DataFrame(rows, columns=["tier", "channel", "left", "people"])


def test_counts_give_the_model_of_the_ungrouped_rows():
    groups = grouped()
    people = groups.loc[groups.index.repeat(groups.people)].drop(columns="people")
    with relearn.connect({"groups": groups}) as db, relearn.connect({"groups": people}) as plain:
        result, expected = db.train("left", relearn.Boost(counts="people")), plain.train("left")
        assert result.train.examples == len(people)
        assert result.train.auc_roc == pytest.approx(expected.train.auc_roc)
        assert len(result.model.factors) == len(expected.model.factors) == 2
        assert len(result.model.predict(db)) == len(groups)
        folds = db.cross_validate("left", relearn.Boost(counts="people"), folds=2)
        assert folds.mean.auc_roc == pytest.approx(expected.train.auc_roc, abs=0.03)
        assert "--set counts=people" in " ".join(
            db.learn("left", relearn.Boost(weights="people")).warnings
        )


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({"counts": "people"}, 0.5, "whole numbers"),
        ({"counts": "people"}, -1000, "missing or negative for 8 examples"),
        ({"counts": "tier"}, 0, "column of numbers"),
        ({"counts": "people", "weights": "people"}, 0, "either weights or counts"),
    ],
)
def test_faulty_counts_are_refused(settings, change, message):
    groups = grouped().eval(f"people = people + {change}")
    with relearn.connect({"groups": groups}) as db, pytest.raises(RelearnError, match=message):
        db.learn("left", relearn.Boost(**settings))
