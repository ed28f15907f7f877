"""Reasons beside the scores, SQL that repeats the cleaning of files, and dbt models."""

import csv
import os
import random
import shutil
import subprocess

import duckdb
import pytest

import relearn
from tests.backends.conftest import started
from tests.backends.servers import Unavailable
from tests.cli import running

ODD_PLAN = "{{ 1/0 }} {% x %} {# y"
USUAL_PLANS = ["basic", "trial", "family", "student", "senior"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Untidy files. The gold plan, an odd one and a refund each make people leave."""
    folder, rng = tmp_path_factory.mktemp("shop"), random.Random(1)
    customers, tickets = [("customer_id", "plan", "age", "since", "fate", "churned")], []
    for number in range(240):
        plan = rng.choice(
            ["gold", "gold", "GOLD", "gold ", ODD_PLAN, ODD_PLAN, "NA", *USUAL_PLANS * 2]
        )
        kinds = rng.choices(["refund", " Refund", "question"], [2, 1, 12], k=rng.randrange(3))
        tickets += [(f"C{number}" + " " * (number % 2), kind) for kind in kinds]
        by_plan, by_refund = plan not in (*USUAL_PLANS, "NA"), any(k != "question" for k in kinds)
        fate = "Plan" if by_plan else "plan!" if by_refund else "stayed"
        row = plan, rng.randrange(20, 70), f"2024-01-{1 + number % 28:02}", fate
        customers.append((f"C{number}", *row, int(by_plan or by_refund)))
    for name, rows in ("customer", customers), ("ticket", [("customer_id", "kind"), *tickets]):
        with (folder / f"{name}.csv").open("w", newline="") as file:
            csv.writer(file).writerows(rows)
    return folder


def load_raw(folder, path=":memory:"):
    """The files as another tool would load them: nothing tidied, and dates left as text."""
    connection = duckdb.connect(path)
    for name in ("customer", "ticket"):
        types = "auto_type_candidates = ['BIGINT', 'VARCHAR']"
        connection.execute(f"CREATE TABLE {name} AS FROM read_csv('{folder}/{name}.csv', {types})")
    return connection


def learned(folder, target, learner):
    with relearn.connect(folder) as db:
        other = "customer.fate" if target == "churned" else "customer.churned"
        model = db.learn(db.task(f"customer.{target}", exclude=[other, "customer.since"]), learner)
        return model, rounded(row.values() for row in model.predict(db, reasons=3).to_pylist())


def rounded(rows):
    return sorted(tuple(round(v, 8) if isinstance(v, float) else v for v in row) for row in rows)


@pytest.fixture(scope="module")
def churn(folder):
    return learned(folder, "churned", relearn.LiftCover(iterations=2))


def test_reasons_are_the_rules_that_explain_gives_in_order(folder, churn):
    model, rows = churn
    assert {sum(map(bool, row[2:])) for row in rows} >= {0, 1, 2}
    with relearn.connect(folder) as db:
        task = db.held_out(model)
        for key, _, *reasons in sorted(rows, key=lambda row: -row[1])[::40]:
            fired = sorted(model.explain(task, key).rules, key=lambda rule: -rule.contribution)
            words = [rule.description for rule in fired if rule.description != "always"]
            assert [*filter(None, reasons)] == words[:3]


@pytest.mark.slow
@pytest.mark.parametrize("target", ["churned", "fate"])
@pytest.mark.parametrize("learner", ["boost", "liftcover"])
def test_every_path_repeats_the_cleaning_and_gives_the_same_reasons(folder, target, learner):
    model, expected = learned(folder, target, learner)
    assert "gold" in str(model)
    with load_raw(folder) as raw, relearn.connect(raw) as db:
        db.predict_into("risk", model, reasons=3)
        queries = ["FROM risk", model.to_sql(reasons=3), model.to_sql(reasons=3, data=db)]
        for query in queries:
            assert rounded(raw.execute(query).fetchall()) == expected
        assert rounded(r.values() for r in model.predict(db, reasons=3).to_pylist()) == expected


def test_the_commands_take_reasons(folder, churn, tmp_path):
    churn[0].save(tmp_path / "m.json")
    model = ["--model", tmp_path / "m.json"]
    scored = running.relearn("predict", folder, *model, "--reasons", 2)
    assert scored.out.splitlines()[0] == "customer_id,probability,reason_1,reason_2"
    assert '"reason_2"' in running.relearn("export", *model, "--reasons", 2).out
    assert "sql or dbt" in running.relearn("export", *model, "--format=json", "--reasons=1").refusal
    assert "--format dbt" in running.relearn("export", *model, "--set", "source=raw").refusal


def test_a_source_that_is_only_a_store_still_exports(folder, churn, tmp_path):
    with relearn.connect(folder, store=tmp_path / "models.duckdb") as db:
        db.save_model("m", churn[0])
    exported = running.relearn("export", tmp_path / "models.duckdb", "--model", "m")
    assert exported.out.strip() == churn[0].to_sql()


def dbt_program():
    found = os.environ.get("RELEARN_DBT") or shutil.which("dbt")
    if not found:
        raise Unavailable("dbt is not installed (set RELEARN_DBT to the dbt of dbt-duckdb)")
    return found


@pytest.mark.slow
def test_dbt_runs_the_model_through_ref_and_through_source(folder, churn, tmp_path):
    dbt, (model, expected) = started(dbt_program), churn
    assert ODD_PLAN in model.to_sql()
    load_raw(folder, tmp_path / "shop.duckdb").close()
    model.save(tmp_path / "m.json")
    files = {
        "dbt_project.yml": "{name: shop, version: 1.0.0, profile: shop}",
        "profiles.yml": "shop: {target: dev, outputs: {dev: "
        "{type: duckdb, path: shop.duckdb, schema: marts}}}",
        "models/raw.yml": "{version: 2, sources: [{name: raw, schema: main, "
        "tables: [{name: customer}, {name: ticket}]}]}",
        "models/customer.sql": "SELECT * FROM {{ source('raw', 'customer') }}",
        "models/ticket.sql": "{{ config(materialized='ephemeral') }} SELECT * FROM main.ticket",
    }
    export = ["export", "--model", tmp_path / "m.json", "--format", "dbt", "--reasons", 3]
    files["models/by_ref.sql"] = running.relearn(*export).out
    files["models/by_source.sql"] = running.relearn(*export, "--set", "source=raw").out
    assert "{{ ref('ticket') }}" in files["models/by_ref.sql"]
    assert "{{ source('raw', 'ticket') }}" in files["models/by_source.sql"]
    (tmp_path / "models").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    command = [dbt, "--no-send-anonymous-usage-stats", "run", "--profiles-dir", "."]
    quiet = os.environ | {"DO_NOT_TRACK": "1", "PYTHONPATH": ""}
    done = subprocess.run(command, cwd=tmp_path, env=quiet, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    with duckdb.connect(tmp_path / "shop.duckdb") as connection:
        for name in ("by_ref", "by_source"):
            assert rounded(connection.execute(f"FROM marts.{name}").fetchall()) == expected
