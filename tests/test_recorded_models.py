"""Every learner's model on three small sources, held to a record so that no refactoring changes it.

After changing a learner on purpose, record it again: `python -m tests.test_recorded_models NAME`.
"""

import itertools
import json
import random
import sys
import tempfile
from pathlib import Path

import pyarrow as pa
import pytest
from threadpoolctl import threadpool_limits

import relearn
from relearn.learning.registry import LEARNERS
from relearn.logic.printing import clause_text
from tests.backends.shop import TARGET, TIME, shop_tables
from tests.learning.small import PROGRAMS, WITHOUT_TIME, small_learner

FIXTURES = Path(__file__).parent.parent / "fixtures"
RECORDS = FIXTURES / "recorded"
# Optimisers stop near the optimum, and where exactly differs between numerical libraries.
TOLERANCE = 2e-3


def summary(model, task):
    return {
        "rules": [clause_text(rule.clause) if rule.clause else rule.rule for rule in model.rules],
        "forms": sorted({factor.form for factor in model.factors}),
        "scores": [round(p, 9) for p in model.predict(task)["probability"].to_pylist()[:40]],
    }


def club_tables():
    """Noisy causes of several shapes, on which no two searches settle alike."""
    rng = random.Random(5)
    members, visits = [], []
    for number in range(400):
        age, miles = rng.randrange(18, 80), rng.randrange(1, 60)
        plan, town = rng.choice(["day", "month", "year"]), rng.choice(["east", "west"])
        has_car = rng.random() < (0.8 if town == "east" else 0.3)
        sports = rng.sample(["swim", "run", "lift", "row"], rng.randrange(3))
        visits += [{"member_id": number, "sport": sport} for sport in sports]
        odds = (miles - 30) / 10 + 3 * (35 <= age < 55) + 1.5 * (plan == "day" and not has_car)
        left = odds - 1.5 * ("swim" in sports) + rng.gauss(0, 1.2) > 1
        facts = {"age": age, "miles": miles, "plan": plan, "town": town, "has_car": has_car}
        members.append({"member_id": number, **facts, "left": left})
    return {"member": pa.Table.from_pylist(members), "visit": pa.Table.from_pylist(visits)}


def learned(name, folder):
    with relearn.connect(shop_tables()) as db:
        task = db.task(TARGET) if name in WITHOUT_TIME else db.task(TARGET, time=TIME)
        found = {"shop": summary(small_learner(name, task, folder).fit(task), task)}
    if name not in PROGRAMS:
        with relearn.connect(FIXTURES / "facts" / "schools.pl") as db:
            task = db.task()
            found["schools"] = summary(small_learner(name, task, folder).fit(task), task)
        with relearn.connect(club_tables()) as db:
            task = db.task("member.left")
            found["club"] = summary(small_learner(name, task, folder).fit(task), task)
    return found


def recorded(name):
    return json.loads((RECORDS / f"{name}.json").read_text(encoding="utf-8"))


def as_expected(record):
    return {
        source: model | {"scores": pytest.approx(model["scores"], abs=TOLERANCE)}
        for source, model in record.items()
    }


@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.slow
def test_a_learner_gives_its_recorded_model(name, tmp_path):
    with threadpool_limits(2):  # The records were made with one thread.
        assert learned(name, tmp_path) == as_expected(recorded(name))


def test_no_learner_would_pass_on_the_record_of_another():
    pairs = itertools.combinations(LEARNERS, 2)
    assert not [(a, b) for a, b in pairs if recorded(a) == as_expected(recorded(b))]


def test_the_scorecard_on_record_has_a_band_and_a_slope():
    assert {"bands", "slopes"} <= set(recorded("boost")["club"]["forms"])


if __name__ == "__main__":
    RECORDS.mkdir(exist_ok=True)
    for chosen in sys.argv[1:] or LEARNERS:
        with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
            text = json.dumps(learned(chosen, Path(scratch)), indent=1, ensure_ascii=False)
        (RECORDS / f"{chosen}.json").write_text(text + "\n", encoding="utf-8")
