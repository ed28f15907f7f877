"""Cells that were written after their row came to be must not tell the future."""

import numpy as np
import pandas as pd
import pytest

import relearn
from relearn.cli import main
from tests.task.test_dating import counts, day, said

PEOPLE = np.arange(1, 41)


def with_people(columns=(), **tables):
    person = {"person_id": PEOPLE, "joined_on": day(PEOPLE % 5), "seen_on": day(PEOPLE * 0 + 50)}
    frames = {"person": person | {"stays": PEOPLE % 2} | dict(columns)} | tables
    return relearn.connect({name: pd.DataFrame(table) for name, table in frames.items()})


def visits():
    return {"person_id": np.repeat(PEOPLE, 3), "visited_on": day(np.arange(120) * 7 % 110 + 5)}


@pytest.mark.parametrize("name", ["last_visit_on", "finalGame", "updated_at"])
def test_the_date_of_the_latest_event_is_no_evidence(name):
    latest = pd.DataFrame(visits()).groupby("person_id").visited_on.max().to_numpy()
    with with_people({name: latest}, visit=visits()) as db:
        task = db.task("any(visit)", entity="person", horizon="14d")
        again = db.train(task, relearn.LiftCover(passes=1), test_from="2024-03-15").model
        for predicate in task.evidence:
            assert name not in predicate.arguments[-1].columns
        assert len(again.predict(db)) == len(PEOPLE)
    assert [(leak.column, leak.used) for leak in task.leaks] == [(f"person.{name}", False)]


@pytest.mark.parametrize(
    ("name", "is_named"),
    [("visit_count", True), ("TotalVisits", True), ("UpVotes", True), ("num_children", False)],
)
def test_a_running_total_is_warned_of(name, is_named):
    with with_people({name: PEOPLE % 9}, visit=visits()) as db:
        task = db.task("any(visit)", entity="person", horizon="14d")
    assert (f"after each moment: person.{name}" in said(task)) == is_named


def test_in_a_snapshot_the_latest_event_stays():
    with with_people({"last_visit_on": day(PEOPLE)}) as db:
        assert all(counts(db.task("person.stays", time="seen_on"), "person_last_visit_on C D"))


@pytest.fixture(scope="module")
def tickets():
    """Each person has one closed before day 50, one closed after it, and one still open."""
    rows = len(PEOPLE)
    ticket = {
        "ticket_id": range(3 * rows),
        "person_id": np.tile(PEOPLE, 3),
        "opened_on": day(np.arange(3 * rows) % 9 + 10),
        "closed_on": day(np.repeat([30, 70, np.nan], rows)),
        "status": ["fixed", "refused"] * rows + ["open"] * rows,
        "is_closed": [1] * 2 * rows + [0] * rows,
        "rating": [1, 2, 4, 5] * (rows // 2) + [None] * rows,
        "topic": ["bill", "app", None] * rows,
    }
    with with_people(ticket=ticket) as db:
        yield db, db.task("person.stays", time="person.seen_on")


@pytest.mark.parametrize("column", ["status", "is_closed", "rating"])
def test_what_is_written_at_the_end_is_missing_until_then(tickets, column):
    _, task = tickets
    assert counts(task, f"ticket_person T C, ticket_{column} T V") == [1] * len(PEOPLE)
    assert sum(counts(task, "ticket_person T C, ticket_topic T V")) == 2 * len(PEOPLE)
    assert "ticket.closed_on (and with it status, is_closed, rating)" in said(task)


def test_describe_shows_what_a_task_hides(tickets):
    db, task = tickets
    ticket = next(table for table in db.describe(task)["tables"] if table["name"] == "ticket")
    assert ticket["dated_by"] == "opened_on"
    hidden = ["closed_on", "status", "is_closed", "rating"]
    assert ticket["hidden_until"] == dict.fromkeys(hidden, "closed_on")


def test_a_year_of_ending_is_missing_until_it_has_passed():
    years = [2023, 2024, 2030, None] * 10
    with with_people({"death_year": years}) as db:
        task = db.task("person.stays", time="seen_on")
        assert counts(task, "person_death_year C Y") == [1, 0, 0, 0] * 10


def test_a_status_with_no_date_is_named():
    with with_people({"status": [*"aabb"] * 10, "marital_status": [*"smms"] * 10}) as db:
        assert "updated later: person.status." in said(db.task("person.stays", time="seen_on"))


@pytest.mark.parametrize("key", [{}, {"contract_id": range(120)}], ids=["by year", "numbered"])
def test_yearly_rows_that_others_refer_to_are_dated_by_their_year(key):
    years = {"person_id": np.repeat(PEOPLE, 3), "year": [2022, 2023, 2024] * 40}
    contract = key | years | {"pay": np.arange(120) * 1.5}
    bonus = (key or years) | {"amount": np.arange(120) % 7 * 2.5}
    with with_people({"joined_on": day(PEOPLE - 900)}, contract=contract, bonus=bonus) as db:
        task = db.task("person.stays", time="person.seen_on")
        assert counts(task, "contract_person K C") == [2] * len(PEOPLE)
        dates = {table["name"]: table["dated_by"] for table in db.describe(task)["tables"]}
    assert dates["contract"] == "year"
    assert dates["bonus"] == ("contract.year" if key else "year")


def test_routine_choices_are_notes_and_not_warnings(capsys, tmp_path):
    question = ["--for", "member", "--horizon", "28d", "--target", "count(visit)"]
    with pytest.raises(SystemExit):
        main(["examples", "fixtures/gym", *question, "--output", str(tmp_path / "all.csv")])
    assert "note: Taken as known all along" in capsys.readouterr().err


@pytest.mark.slow
def test_a_scorecard_learns_nothing_from_what_is_written_later():
    """Those who will stay rate their open tickets well, and have their last visit, afterwards."""
    rng, people = np.random.default_rng(0), np.arange(300)
    stays, asker = rng.integers(0, 2, 300), np.repeat(people, 4)
    closed = np.tile([30, 70, 80, np.nan], 300)
    rating = np.where(closed > 50, 1 + 4 * stays[asker], rng.integers(1, 6, 1200))
    person = {"person_id": people, "seen_on": day(people * 0 + 50), "stays": stays}
    ticket = {
        "ticket_id": range(1200),
        "person_id": asker,
        "opened_on": day(rng.integers(0, 30, 1200)),
        "closed_on": day(closed),
        "rating": np.where(np.isnan(closed), np.nan, rating),
        "status": np.where(np.isnan(closed), "open", np.where(rating > 2, "fixed", "refused")),
    }
    person["last_visit_on"] = day(40 + 40 * stays)
    with relearn.connect({"person": pd.DataFrame(person), "ticket": pd.DataFrame(ticket)}) as db:
        task = db.task("person.stays", time="seen_on")
        assert db.cross_validate(task, folds=2).mean.auc_roc < 0.6
