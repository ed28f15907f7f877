"""The questions with which `describe` ends."""

import os
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import relearn as api
from tests.cli.running import relearn
from tests.task.chain import SERIES, chain


def suggested(tables):
    with api.connect(tables) as db:
        asked = [question["arguments"] for question in db.describe()["questions"]]
    return [dict(zip(words[::2], words[1::2], strict=True)) for words in asked]


def visits(gap):
    rng = np.random.default_rng(0)
    days = rng.integers(0, 30 * gap, 1800)
    when = pd.Timestamp("2015-01-01") + pd.to_timedelta(days, "D")
    return {"visits": pd.DataFrame({"patient_id": rng.integers(0, 60, 1800), "came_on": when})}


@pytest.mark.parametrize(("gap", "horizon"), [(3, "7d"), (40, "3mo")])
def test_the_horizon_suits_the_pace(gap, horizon):
    first = suggested(visits(gap))[0]
    assert (first["--target"], first["--horizon"]) == ("count(visits) = 0", horizon)


def test_series_and_follow_ups_are_seen():
    series, refunds, *_ = suggested(chain())
    assert series == {
        "--for": SERIES,
        "--horizon": "1d",
        "--steps": "7",
        "--target": "sum(sales.units)",
    }
    assert refunds == {"--time": "sales.sold_on", "--horizon": "7d", "--target": "any(refunds)"}


def test_a_printed_command_runs_as_pasted(tmp_path):
    rng = np.random.default_rng(0)
    stages = rng.choice(["Won", "Lost", "Pending"], 200)
    deals = pd.DataFrame({"deal id": range(200), "deal stage": stages, "size": rng.random(200)})
    deals.to_csv(tmp_path / "our deals.csv", index=False)
    command = relearn("describe", tmp_path / "our deals.csv").out.splitlines()[-1]
    result = relearn(*shlex.split(command)[1:], "--json").json
    assert result["target"].endswith("deal stage=Won")
    assert result["train"]["examples"] == np.sum(stages != "Pending")


def test_a_source_with_nothing_to_ask_gets_none():
    assert suggested({"colours": pd.DataFrame({"name": ["red", "blue"]})}) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["chinook.sqlite", "hepatitis", "power", "yeast"])
def test_on_public_data_each_question_has_examples(name):
    source = Path(os.environ.get("RELEARN_SHARED", ""), "data", "tables", name)
    if not source.exists():
        pytest.skip("needs the public data")
    questions = relearn("describe", source, "--json").json["questions"]
    assert 1 <= len(questions) <= 5
    for question in questions:
        assert relearn("describe", source, *question["arguments"], "--json").json["targets"]
