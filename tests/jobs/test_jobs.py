import json
import subprocess
import sys
from pathlib import Path

import pytest

from relearn.jobs.quality_gate import Gate
from tests.cli.running import change, make_club, relearn, rows

JOB = """\
source = "${CLUB:-club.duckdb}"

[[models]]
name = "quit"
target = "person.quit"
learner = "liftcover"
settings = { iterations = 2 }
validate = { folds = 2 }
gate = { tolerance = 0.02 }
predict = { into = "scores", output = "scores.csv" }
"""
SECOND = '[[models]]\nname = "plan"\ntarget = "person.plan"\nlearner = "liftcover"\n'
SECOND += 'report = "plan.html"\n'
STORED = "SELECT definition FROM relearn.models WHERE model = 'quit'"


@pytest.fixture
def job(tmp_path):
    make_club(tmp_path / "club.duckdb")
    (tmp_path / "nightly.toml").write_text(JOB)
    return tmp_path / "nightly.toml"


def statuses(job, *options, status=0):
    ran = relearn("run", job, "--json", *options)
    assert ran.status == status, ran
    assert [json.loads(line) for line in ran.err.splitlines()][-1]["event"] == "job finished"
    return " ".join(step["status"] for step in json.loads(ran.out)["steps"])


def test_a_rerun_does_only_what_is_missing_or_stale(job):
    club = job.with_name("club.duckdb")
    before = club.read_bytes()
    assert statuses(job, "--dry-run") == "would run would run would run"
    assert club.read_bytes() == before
    assert statuses(job) == "done done done"
    assert statuses(job) == "skipped skipped skipped"
    change(club, "DROP TABLE scores")
    assert statuses(job) == "skipped skipped done"
    change(
        club,
        "UPDATE person SET plan = CASE plan WHEN 'a' THEN 'b' ELSE 'a' END WHERE person_id > 97",
    )
    assert statuses(job, "--dry-run") == "would run would run would run"
    assert rows(club, "SELECT DISTINCT job, status FROM relearn.runs") == [("nightly", "done")]


def test_the_gate_keeps_yesterdays_model_and_scores_with_it(job):
    club = job.with_name("club.duckdb")
    statuses(job)
    yesterday = rows(club, STORED)
    change(club, "UPDATE note SET topic = 'other' WHERE person_id > 20")
    assert statuses(job) == "done kept done"
    assert rows(club, STORED) == yesterday
    assert rows(club, "SELECT count(*) FROM scores WHERE probability > 0.5") == [(6,)]
    job.write_text(JOB.replace("tolerance = 0.02", "fail = true"))
    assert statuses(job, status=1) == "skipped kept skipped"


@pytest.mark.parametrize(
    ("gate", "new", "stored", "passes"),
    [
        (Gate(), {"auc_roc": 0.8}, {}, True),
        (Gate(), {"auc_roc": None}, {}, False),
        (Gate(tolerance=0.1), {"auc_roc": 0.7}, {"auc_roc": 0.8}, True),
        (Gate(worst=0.75), {"auc_roc": 0.7}, {"auc_roc": 0.6}, False),
        (Gate(), {"rmse": 2.0}, {"rmse": 3.0}, True),
        (Gate(), {"rmse": 3.0}, {"rmse": 2.0}, False),
        (Gate("mae", worst=2), {"mae": 3.0}, {}, False),
    ],
)
def test_gate(gate, new, stored, passes):
    assert (gate.objection(new, stored) is None) == passes


def test_one_failure_does_not_stop_the_others(job, tmp_path, monkeypatch):
    monkeypatch.setenv("CLUB", str((tmp_path / "club.duckdb").rename(tmp_path / "moved.duckdb")))
    job.write_text(JOB.replace("person.quit", "person.${COLUMN:-qit}") + SECOND)
    assert statuses(job, status=1) == "failed blocked blocked done done"
    assert "person.plan" in (tmp_path / "plan.html").read_text(encoding="utf-8")
    failed = "SELECT step, error FROM relearn.runs WHERE status = 'failed'"
    ((step, error),) = rows(tmp_path / "moved.duckdb", failed)
    assert step == "quit/validate" and "Did you mean quit" in error


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("target =", "taget =", ":5: unknown key 'taget'. Did you mean target"),
        ('"liftcover"', '"liftcovr"', ":6: There is no learner"),
        ("iterations = 2", "iterations = -2", ":7: The setting iterations"),
        ("validate = { folds = 2 }", "", ":3: "),
        ("scores.csv", "scores.doc", ":10: Cannot write"),
        (":-club.duckdb", "", ":1: the environment variable CLUB"),
        (
            '"scores.csv" }',
            '"scores.csv" }\n[[models]]\nname = "quit"',
            ":12: quit is taken by line 4",
        ),
        ("[[models]]", "[[models]", ":3: not valid TOML"),
    ],
)
def test_a_mistake_is_named_with_its_line_before_any_work(job, old, new, expected):
    job.write_text(JOB.replace(old, new))
    assert f"nightly.toml{expected}" in relearn("run", job).refusal


@pytest.mark.skipif(sys.platform != "linux", reason="the test forks")
@pytest.mark.parametrize("trial", ["killed", "raced"])
@pytest.mark.slow
def test_no_model_is_lost_or_half_written(job, trial):
    command = [sys.executable, "-m", "tests.jobs.trials", trial, str(job)]
    ran = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert ran.returncode == 0, ran.stderr
