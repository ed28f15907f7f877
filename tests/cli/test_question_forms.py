"""Each form of question, from the command line through the store to exported SQL."""

import sqlite3

import duckdb
import pyarrow as pa
import pytest

import relearn as api
from tests.cli.running import relearn, rows
from tests.engine.in_sqlite import stored
from tests.task.chain import FORMS, MOMENT, chain, same_scores

KEYS = {
    "series": ["store_id", "product_id", "as_of", "step"],
    "total": ["as_of", "step"],
    "wait": ["product_id", "as_of"],
    "own moment": ["sale_id"],
    "column": ["sale_id"],
}


def flags(form):
    names = {name: "for" if name == "entity" else name for name in FORMS[form]}
    return [word for name, value in FORMS[form].items() for word in (f"--{names[name]}", value)]


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    path = tmp_path_factory.mktemp("chain") / "chain.duckdb"
    with duckdb.connect(str(path)) as connection:
        for name, frame in chain().items():
            connection.from_df(frame).create(name)
    return path


@pytest.fixture(scope="module", params=FORMS)
def learned(request, shop):
    form = request.param
    return form, relearn("learn", shop, *flags(form), "--name", form, "--json").json


@pytest.mark.slow
def test_exported_sql_scores_as_predict_does(shop, learned):
    form, result = learned
    assert result["factors"]
    asked = {"as_of": MOMENT} if "as_of" in KEYS[form] else {}
    asked |= {"reasons": 1} if form == "own moment" else {"interval": 0.8}
    with api.connect(shop) as db:
        model = db.load_model(form)
        table = model.predict(db, **asked)
    assert table.column_names[: len(KEYS[form])] == KEYS[form]
    assert same_scores(rows(shop, model.to_sql(**asked)), table)
    connection = sqlite3.connect(":memory:")
    for name, frame in chain().items():
        stored(connection, name, pa.Table.from_pandas(frame))
    assert same_scores(connection.execute(model.to_sql("sqlite", **asked)), table)
    assert "ref('store_product')" not in model.export("dbt")
    for dialect in ("postgres", "spark", "snowflake", "bigquery"):
        assert model.to_sql(dialect, **asked)


@pytest.mark.slow
def test_explain_and_a_table_agree_with_predict(shop, learned):
    form, _ = learned
    scored = relearn("predict", shop, "--model", form, "--into", "scores", "--json").json
    last = scored["predictions"][-1]
    assert rows(shop, "SELECT count(*) FROM scores") == [(len(scored["predictions"]),)]
    short = [value for name, value in zip(KEYS[form], last["key"], strict=True) if name != "as_of"]
    for key in (last["key"], short):
        explained = relearn("explain", shop, *key, "--model", form, "--json").json
        assert explained["key"] == last["key"]
        for score in ("prediction", "probability"):
            assert explained.get(score) == pytest.approx(last.get(score))


@pytest.mark.slow
def test_each_step_follows_its_own_weekday(shop):
    with api.connect(shop) as db:
        model = db.learn(db.task(**FORMS["series"]))
        scores = model.predict(db, as_of="2024-05-03").to_pandas()  # A Friday.
    friday, saturday, _ = scores.groupby("step").prediction.sum()
    assert saturday > 1.5 * friday


@pytest.mark.slow
@pytest.mark.parametrize("form", ["series", "total", "own moment"])
def test_cross_validation_beats_chance(shop, form):
    mean = relearn("cv", shop, *flags(form), "--folds", 2, "--json").json["mean"]
    assert mean["auc_roc"] > 0.7 if form == "own moment" else mean["r2"] > 0.5


@pytest.mark.slow
def test_task_files_and_jobs_take_the_same_keys(shop, tmp_path):
    asked = 'target = "sum(sales.units)"\nhorizon = "1d"\nlead = "2d"\nsteps = 2\ninterval = 0.8\n'
    (tmp_path / "task.toml").write_text(f"source = '{shop}'\n{asked}")
    job = f"source = '{shop}'\n[[models]]\nname = 'job'\n{asked}predict = {{ into = 'totals' }}\n"
    (tmp_path / "job.toml").write_text(job)
    assert relearn("run", tmp_path / "job.toml", "--json").json["succeeded"]
    assert relearn("learn", tmp_path / "task.toml", "--name", "file").status == 0
    scored = relearn("predict", tmp_path / "task.toml", "--model", "file", "--json").json
    written = rows(shop, "SELECT step, lower, upper FROM totals ORDER BY step")
    assert [(p["key"][1], p["lower"], p["upper"]) for p in scored["predictions"]] == written
    assert len(written) == 2
