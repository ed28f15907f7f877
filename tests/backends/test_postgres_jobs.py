import json

import pytest

from relearn.lpad.learners.liftcover import LiftCover
from relearn.sources.databases import Access, open_database
from relearn.store.tables import StoreTables
from tests.backends.servers import PASSWORD
from tests.backends.shop import TARGET, TIME, load_shop
from tests.cli.running import relearn

JOB = f"""
source = "${{WAREHOUSE}}"
[[models]]
name = "churn"
target = "{TARGET}"
time = "{TIME}"
learner = "liftcover"
settings = {{ iterations = 1 }}
predict = {{ into = "scores" }}
"""
STATE = (
    "SELECT model, rule_count FROM relearn.models",
    "SELECT rule, weight FROM relearn.rules ORDER BY rule_id",
    "SELECT literal FROM relearn.literals ORDER BY rule_id, position",
    "SELECT * FROM scores ORDER BY 1",
)


def test_a_job_survives_its_server_stopping(postgres, tmp_path, monkeypatch):
    name, job = postgres.new_database(), tmp_path / "job.toml"
    job.write_text(JOB)
    monkeypatch.setenv("WAREHOUSE", postgres.url(name))
    backend = open_database(postgres.url(name), Access())
    load_shop(backend)
    backend.close()

    def statuses(*options):
        ran = relearn("run", job, "--json", *options)
        assert PASSWORD not in ran.out + ran.err and "Traceback" not in ran.err
        found = [step["status"] for step in json.loads(ran.out)["steps"]]
        assert ran.status == ("failed" in found)
        return found

    def state():
        with postgres.connect(name) as connection:
            return [connection.execute(query).fetchall() for query in STATE]

    def stopping(method, when):
        def wrapped(*arguments, **keywords):
            if when(*arguments):
                postgres.stop()
            return method(*arguments, **keywords)

        return wrapped

    assert statuses() == ["done", "done"]
    finished = state()
    for owner, method, when, expected in (
        (LiftCover, "_fit", lambda *_: True, ["failed", "blocked"]),
        (StoreTables, "replace", lambda *given: given[1] == "metrics", ["failed", "blocked"]),
        (StoreTables, "replace", lambda *given: given[1] == "outputs", ["done", "failed"]),
    ):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(owner, method, stopping(getattr(owner, method), when))
            try:
                assert statuses("--force") == expected
            finally:
                postgres.start()
        assert state() == finished
    assert statuses() == ["skipped", "skipped"]
    assert state() == finished
    with postgres.connect(name) as connection:
        assert PASSWORD not in str(connection.execute("TABLE relearn.runs").fetchall())
        connection.execute('UPDATE "Customer" SET churned = NOT churned')
    assert statuses("--dry-run") == ["would run", "would run"]
