"""A label that counts open rows as no gets a warning, with the `--assuming` that mends it."""

import re

import numpy as np
import pandas as pd
import pytest

import relearn

RNG, SIZE = np.random.default_rng(0), 400
DAYS = RNG.integers(0, 300, SIZE)
BEGAN = pd.Timestamp("2024-01-01") + pd.to_timedelta(DAYS, "D")
WON, OPEN = RNG.random(SIZE) < 0.5, RNG.random(SIZE) < 0.25
RECENT = DAYS > 230


def values(is_open, yes, no, still_open):
    return np.where(is_open, still_open, np.where(WON, yes, no))


def ended(is_over):
    return pd.Series(BEGAN + pd.Timedelta(days=9)).where(is_over)


@pytest.mark.parametrize(
    ("columns", "target", "is_open"),
    [
        ({"zq": values(OPEN, "ja", "nein", "kx"), "wv": ended(~OPEN)}, "zq=ja", OPEN),
        ({"status": values(OPEN, "Granted", "Refused", "In review")}, "status=Granted", OPEN),
        ({"status": values(RECENT, "A", "B", "C")}, "status=A", RECENT),
        ({"granted": WON & ~OPEN, "closed_on": ended(~OPEN)}, "granted", OPEN),
        ({"team": values(OPEN, "Sales", "Legal", "Marketing")}, "team=Sales", None),
        ({"status": values(OPEN, "A", "B", "C")}, "status=A", None),
        ({"status": values(OPEN, "Granted", "Refused", "Pending")}, "status=Pending", None),
        ({"quit": WON, "cancelled_on": ended(WON)}, "quit", None),
    ],
)
def test_rows_that_have_not_ended(columns, target, is_open):
    bids = pd.DataFrame({"bid_id": range(SIZE), "opened_on": BEGAN, **columns})
    with relearn.connect({"bids": bids}) as db:
        said = " ".join(db.task(target).warnings)
        advice = re.search(r'--assuming "(.*?)"', said)
        if is_open is None:
            assert advice is None
            return
        assert f"{is_open.sum()} rows of bids" in said
        task = db.task(target, assuming=advice[1])
    assert list(np.isnan(task.labels)) == list(is_open)
