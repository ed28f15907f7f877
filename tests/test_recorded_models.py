"""Every learner's model on two small sources, held to a record so that no refactoring changes it.

After changing a learner on purpose, record it again: `python -m tests.test_recorded_models NAME`.
"""

import json
import sys
import tempfile
from pathlib import Path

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
        "scores": [round(p, 9) for p in model.predict(task)["probability"].to_pylist()[:40]],
    }


def learned(name, folder):
    with relearn.connect(shop_tables()) as db:
        task = db.task(TARGET) if name in WITHOUT_TIME else db.task(TARGET, time=TIME)
        found = {"shop": summary(small_learner(name, task, folder).fit(task), task)}
    if name not in PROGRAMS:
        with relearn.connect(FIXTURES / "facts" / "schools.pl") as db:
            task = db.task()
            found["schools"] = summary(small_learner(name, task, folder).fit(task), task)
    return found


@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.slow
def test_a_learner_gives_its_recorded_model(name, tmp_path):
    recorded = json.loads((RECORDS / f"{name}.json").read_text(encoding="utf-8"))
    with threadpool_limits(2):  # The records were made with one thread.
        models = learned(name, tmp_path)
    for source, found in models.items():
        assert found["rules"] == recorded[source]["rules"]
        assert found["scores"] == pytest.approx(recorded[source]["scores"], abs=TOLERANCE)


if __name__ == "__main__":
    RECORDS.mkdir(exist_ok=True)
    for chosen in sys.argv[1:] or LEARNERS:
        with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
            text = json.dumps(learned(chosen, Path(scratch)), indent=1, ensure_ascii=False)
        (RECORDS / f"{chosen}.json").write_text(text + "\n", encoding="utf-8")
