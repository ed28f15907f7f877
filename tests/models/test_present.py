"""A factor that reads the future is found with no help from names or dates, and left out."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import relearn
from relearn.metrics.shift import quickening, shift_at_end
from relearn.models.file import loads
from tests.cli import running
from tests.task.test_hiding import CHURN, customers, framed, left_out
from tests.task.warehouses import Invoices

MONTHS = np.arange(13.0)


@pytest.mark.parametrize(
    ("shares", "fails"),
    [
        (np.r_[[0.1] * 12, 0.0], True),
        (np.r_[[0.4] * 11, 0.3, 0.1], True),
        (np.r_[[0.3] * 12, 0.9], True),
        (np.r_[[0.01] * 12, 0.2], False),
        (np.linspace(0.5, 0.02, 13), True),
        (0.5 * 0.8**MONTHS, False),
        (np.linspace(0.2, 0.6, 13), False),
        (0.3 + 0.25 * np.cos(np.pi * MONTHS / 3), False),
        (np.r_[0.3, 0.01, [0.3] * 10, 0.02], False),
    ],
    ids=[
        "empties",
        "fades",
        "jumps",
        "appears",
        "runs out",
        "thins",
        "grows",
        "seasons",
        "a yearly pause",
    ],
)
def test_a_shift_is_told_from_the_usual_movement(shares, fails):
    totals = np.full(13, 800)
    shift = shift_at_end(MONTHS, np.random.default_rng(0).binomial(totals, shares), totals)
    assert (shift.z > 3.25 and shift.size > np.log(2)) == fails


@pytest.mark.parametrize("is_leak", [False, True])
def test_only_those_marked_for_leaving_leave_ever_faster(is_leak):
    rng = np.random.default_rng(0)
    is_frail = rng.random(3000) < 0.4
    leaves = rng.exponential(15, 3000) if is_leak else rng.exponential(np.where(is_frail, 6, 30))
    is_marked = (leaves < 12) | (rng.random(3000) < 0.3) if is_leak else is_frail
    groups = [leaves[is_marked], leaves[~is_marked]]
    at_risk = np.array([[(each >= month).sum() for month in MONTHS] for each in groups])
    assert (quickening(MONTHS, -np.diff(at_risk), at_risk[:, :-1]).z > 3.25) == is_leak


@pytest.fixture(scope="module")
def lowered():
    world = customers(2)
    with relearn.connect(framed(world, account=world.todays_state())) as db:
        yield db


def test_the_search_goes_on_without_the_leak_and_keeps_the_cause(lowered):
    model = lowered.learn(lowered.task(**CHURN, every="1mo"))
    assert left_out(model) == {"account.cc"}
    assert "account_grade" in {predicate.name for predicate in model.frame.predicates}
    assert "--keep account.cc undoes that" in " ".join(model.warnings)
    assert model.reading[-1].endswith("account.cc.")
    again = loads(model.to_json())
    assert (again.leaks, again.reading) == (model.leaks, model.reading)
    assert "account_cc" not in {p.name for p in lowered.task_for(again.frame.spec).evidence}


def test_a_kept_leak_is_used_and_predict_warns_of_it_in_an_older_model_too(lowered):
    model = lowered.learn(lowered.task(**CHURN, every="1mo", keep=["account.cc"]))
    assert [(leak.column, leak.used) for leak in model.leaks] == [("account.cc", True)]
    document = json.loads(model.to_json())
    older = {key: value for key, value in document.items() if key not in ("reading", "leaks")}
    for each in (model, loads(json.dumps(older | {"version": 2}))):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            scores = each.predict(lowered)
        assert any("account.cc seems to be written later" in str(w.message) for w in said)
        assert scores.equals(model.predict(lowered))


@pytest.mark.slow
@pytest.mark.parametrize("learner", ["boost", "liftcover"])
@pytest.mark.parametrize("leak", ["invoice.number", "reminder"])
def test_the_newest_rows_show_what_is_written_later(leak, learner):
    world = Invoices(np.random.default_rng(0), False)
    is_reminded = world.is_late & (world.days + 33 < 540) & (world.rng.random(world.size) < 0.7)
    if leak == "reminder":
        world.tables["reminder"] = pd.DataFrame({"invoice_id": world.ids, "way": 1})[is_reminded]
    else:
        world.tables["invoice"]["number"] = is_reminded * 2
    with relearn.connect(framed(world)) as db:
        model = db.learn(db.task("invoice.ii>hh", time="invoice.aa"), learner)
    assert left_out(model) == {leak}


def test_without_moments_a_telling_column_stays_and_both_figures_are_given(tmp_path):
    number = np.arange(400)
    is_gone = number * 7 % 10 < 4
    rows = {"person_id": number, "gone": is_gone, "why": np.where(is_gone, "moved", "none")}
    pd.DataFrame(rows | {"age": number * 11 % 53}).to_csv(tmp_path / "person.csv", index=False)
    result = running.relearn("learn", tmp_path, "--target", "person.gone", "--json").json
    reason = "it all but determines the label"
    assert result["leaks"] == [{"column": "person.why", "reason": reason, "used": True}]
    assert result["reading"][0] == "An example is one row of person, and its label is person.gone."
    (figures,) = [text for text in result["warnings"] if text.startswith("Without person.why")]
    assert figures.endswith("and not 1.00.")
    assert float(figures.split(" is ")[1][:4]) < 0.6
