"""Forecasts and held-out periods from the command line, task files and jobs."""

import csv
import datetime
import io

import duckdb
import pytest

from tests.cli.running import change, relearn, rows
from tests.task.random_shop import random_shop

QUESTION = ("--for", "customers", "--horizon", "3w", "--target", "any(orders)", "--every", "7d")
QUESTION += ("--where", "any(orders, 60d)")
QUICK = ("--learner", "liftcover", "--set", "iterations=1")
KEYS = """
for = "customers"
horizon = "3w"
every = "7d"
target = "any(orders)"
where = "any(orders, 60d)"
test_from = 2024-04-20
learner = "liftcover"
settings = { iterations = 1 }
"""


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    path = tmp_path_factory.mktemp("shop") / "shop.duckdb"
    with duckdb.connect(path) as connection:
        for name in ("customers", "orders"):
            connection.from_df(random_shop(0)[name]).create(name)
    return path


@pytest.fixture(scope="module")
def learned(shop):
    held_out = ("--test-from", "2024-04-20")
    return relearn("learn", shop, *QUESTION, *QUICK, *held_out, "--name", "buys", "--json").json


def test_training_stops_one_horizon_before_the_test(shop, learned):
    written = relearn("examples", shop, *QUESTION, "--test-from", "2024-04-20").out
    examples = list(csv.DictReader(io.StringIO(written)))
    assert list(examples[0]) == ["customer_id", "as_of", "label"]
    assert learned["train"]["examples"] == sum(e["as_of"] <= "2024-03-30" for e in examples)
    tested = [e["label"] for e in examples if e["as_of"] >= "2024-04-20"]
    assert (learned["test"]["examples"], learned["test"]["positives"]) == (
        len(tested),
        tested.count("1"),
    )
    again = relearn("evaluate", shop, "--model", "buys", "--test-from", "2024-04-20", "--json").json
    assert again["auc_roc"] == learned["test"]["auc_roc"]


def test_a_stored_model_remembers_its_question(shop, learned):
    latest = relearn("predict", shop, "--model", "buys", "--json").json["predictions"]
    assert {each["key"][1] for each in latest} == {"2024-05-30"}
    then = ("--model", "buys", "--as-of", "2024-03-01")
    relearn("predict", shop, *then, "--into", "scores")
    scores = rows(shop, "SELECT * FROM scores ORDER BY 1")
    assert rows(
        shop, f"FROM ({relearn('export', shop, *then).out.rstrip().rstrip(';')}) ORDER BY 1"
    ) == [(key, datetime.date(2024, 3, 1), pytest.approx(score)) for key, _, score in scores]
    explained = relearn("explain", shop, scores[0][0], *then, "--json").json
    assert explained["probability"] == pytest.approx(scores[0][2])
    too_early = relearn("predict", shop, "--model", "buys", "--as-of", "2020-01-01", "--json")
    assert too_early.json["predictions"] == []
    assert "learned with --horizon 3w" in relearn("predict", shop, *then, "--horizon", "4w").refusal


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--test-from", "soon"), "takes a date"),
        (("--test-from", "2030-01-01"), "leaves nothing to test"),
        (("--test-from", "2024-01-10"), "No label is known by 2024-01-10"),
        (("--test-from", "2024-04-20", "--test", "a"), "Choose either"),
    ],
)
def test_a_test_that_cannot_be_is_refused(shop, options, message):
    assert message in relearn("learn", shop, *QUESTION, *options).refusal


@pytest.mark.slow
def test_a_task_file_and_a_job_take_the_same_keys(shop, learned, tmp_path):
    copy = tmp_path / "shop.duckdb"
    copy.write_bytes(shop.read_bytes())
    (tmp_path / "task.toml").write_text(f'source = "shop.duckdb"{KEYS}')
    assert relearn("learn", tmp_path / "task.toml", "--json").json["test"] == learned["test"]
    job = tmp_path / "job.toml"
    job.write_text(
        f'source = "shop.duckdb"\n[[models]]\nname = "m"\npredict = {{ into = "tonight" }}{KEYS}'
    )
    for night in (30, 31):
        assert relearn("run", job).status == 0
        assert rows(copy, "SELECT DISTINCT as_of FROM tonight") == [
            (datetime.date(2024, 5, night),)
        ]
        change(
            copy, f"INSERT INTO orders VALUES ({night}, 100, '2024-05-{night}', 'paid', 1, NULL)"
        )
    job.write_text(job.read_text().replace("60d", "60 dais"))
    assert "job.toml:9" in relearn("run", job).err
