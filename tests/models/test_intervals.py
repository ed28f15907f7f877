import numpy as np
import pandas as pd
import pytest

import relearn
from relearn.errors import RelearnError

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def db():
    """Each meter's use wanders, in proportion to its size, so later steps are harder."""
    rng, meters, days = np.random.default_rng(0), 60, 150
    walk = np.exp(np.cumsum(rng.normal(0, 0.04, (meters, days)), axis=1))
    use = {
        "meter_id": np.repeat(np.arange(meters), days),
        "read_on": np.tile(pd.date_range("2024-01-01", periods=days), meters),
        "amount": (walk * rng.lognormal(4, 0.7, (meters, 1))).ravel().round(2),
    }
    with relearn.connect({"use": pd.DataFrame(use)}) as db:
        yield db


@pytest.fixture(scope="module")
def model(db):
    task = db.task("sum(use.amount)", entity="use.meter_id", horizon="1d", steps=6, every="3d")
    return db.train(task, test_from="2024-04-20").model


@pytest.mark.parametrize("share", [0.5, 0.8, 0.95])
def test_intervals_hold_their_share_of_later_outcomes(db, model, share):
    test = db.held_out(model, test_from="2024-04-20")
    table = model.predict(test, interval=share).to_pandas()
    table["holds"] = (table.lower <= test.labels) & (test.labels <= table.upper)
    assert table.holds.mean() == pytest.approx(share, abs=0.06)
    table["width"], is_large = (
        table.upper - table.lower,
        table.prediction > table.prediction.median(),
    )
    for group in (table.step > 3, is_large):
        assert np.ptp(table.groupby(group).holds.mean()) < 0.15
        narrow, wide = table.groupby(group).width.mean()
        assert wide > 1.2 * narrow


def test_the_model_file_keeps_them(db, model, tmp_path):
    model.save(tmp_path / "model.json")
    loaded = relearn.load_model(tmp_path / "model.json").predict(db, interval=0.8, reasons=1)
    assert loaded.equals(model.predict(db, interval=0.8, reasons=1))
    assert loaded.column_names[3:] == ["prediction", "lower", "upper", "reason_1"]


@pytest.mark.parametrize(
    ("interval", "message"),
    [(80, "such as 0.8"), (0, "such as 0.8"), ("0.8", "such as 0.8"), (0.99999, "too few")],
)
def test_an_impossible_interval_is_refused(db, model, interval, message):
    with pytest.raises(RelearnError, match=message):
        model.predict(db, interval=interval)


def test_only_a_number_has_one(db):
    model = db.learn("use.amount>50")
    with pytest.raises(RelearnError, match="is for a number"):
        model.to_sql(interval=0.8)
