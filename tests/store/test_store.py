import json
from contextlib import nullcontext

import duckdb
import pyarrow as pa
import pytest

import relearn
from relearn.backends.duckdb import DuckDBBackend
from relearn.metrics import Metrics
from relearn.resources import resource
from relearn.store import outputs
from relearn.store.store import Store
from relearn.store.tables import StoreTables
from tests.cli.running import CLUB, change, make_club, rows


@pytest.fixture(scope="module")
def model():
    with duckdb.connect() as connection, relearn.connect(connection.execute(CLUB)) as database:
        return database.learn("person.quit", "liftcover")


class NoTransactions(DuckDBBackend):
    """Like Spark: it can make and replace tables, but neither delete rows nor roll back."""

    transactional = False

    def execute(self, statement):
        assert statement.key in ("create", "drop")
        super().execute(statement)

    def transaction(self):
        return nullcontext()


@pytest.fixture(params=[DuckDBBackend, NoTransactions])
def store(request):
    backend = request.param()
    yield Store("memory", lambda: nullcontext(backend), None)
    backend.close()


def test_a_model_is_replaced_whole_and_others_are_untouched(store, model):
    store.save("a", model, {"train": Metrics(5, 2, auc_roc=0.5)})
    store.save("b", model, {"train": Metrics(5, 2, auc_roc=0.6)})
    store.save("a", model, {"test": Metrics(5, 2, auc_roc=0.7)})
    assert {m["model"]: list(m["metrics"]) for m in store.listing()} == {
        "a": ["test"],
        "b": ["train"],
    }
    assert len(store.select("rules")) == 2 * len(model.rules)
    store.drop("b")
    assert store.names() == ["a"]
    assert store.load("a").to_json() == model.to_json()


def test_a_failure_while_storing_leaves_the_old_model_loadable(store, model, monkeypatch):
    store.save("a", model)
    before, replace = store.select("models"), StoreTables.replace

    def failing(self, name, *rest, **equal):
        if name == "metrics":
            raise KeyboardInterrupt
        replace(self, name, *rest, **equal)

    monkeypatch.setattr(StoreTables, "replace", failing)
    with pytest.raises(KeyboardInterrupt):
        store.save("a", model)
    assert store.select("models") == before


def test_a_prediction_table_that_was_broken_off_is_still_ours(store, monkeypatch):
    name, content = outputs.table_name("scores"), pa.table({"key": [1]})
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(outputs, "_shape", lambda *_: 1 / 0)
        outputs.write_predictions(store, name, content, "m")
    assert outputs.write_predictions(store, name, content, "m") == 1
    assert outputs.maker(store, "scores") == "m"


def test_the_rule_tables_say_what_each_rule_reads_and_covers(tmp_path, model):
    path = make_club(tmp_path / "club.duckdb")
    with relearn.connect(path) as database:
        database.save_model("m", model)
    ((rule_id, query),) = rows(
        path, "SELECT rule_id, sql FROM relearn.rules WHERE rule LIKE '%fees%'"
    )
    assert sorted(rows(path, query)) == [(n,) for n in range(0, 100, 4)]
    read = "SELECT role, table_name, column_name FROM relearn.literals"
    assert rows(path, f"{read} WHERE rule_id = {rule_id} ORDER BY position") == [
        ("head", "person", "quit"),
        ("body", "note", "person_id"),
        ("body", "note", "topic"),
    ]
    assert json.loads(rows(path, "SELECT settings FROM relearn.models")[0][0])["optimizer"] == "em"


def test_every_ready_query_finds_its_rows(tmp_path, model):
    path = make_club(tmp_path / "club.duckdb")
    with relearn.connect(path) as database:
        for name in "ab":
            database.save_model(name, model, test=Metrics(5, 2, auc_roc=0.5))
    change(path, "INSERT INTO relearn.runs (status) VALUES ('failed'), ('done')")
    found = {q.stem: len(rows(path, q.read_text())) for q in resource("sql", "queries").iterdir()}
    assert found == {
        "strongest_rules": 2 * len(model.rules),
        "compare_models": 2,
        "models_by_column": 4,
        "shared_rules": len(model.rules),
        "troubled_runs": 1,
    }


@pytest.mark.parametrize("borrowed", [False, True])
def test_a_file_called_relearn(tmp_path, model, borrowed):
    path = make_club(tmp_path / "relearn.duckdb")
    with (
        duckdb.connect(str(path)) if borrowed else nullcontext(path) as source,
        relearn.connect(source) as database,
    ):
        database.save_model("m", model)
        assert database.predict_into("scores", "m") == 100
    assert len(rows(path, "FROM relearn.relearn.rule_summary")) == len(model.rules)


def test_a_users_own_table_in_the_schema_is_left_alone(tmp_path, model):
    path = make_club(tmp_path / "club.duckdb")
    change(path, "CREATE SCHEMA relearn; CREATE TABLE relearn.rules AS SELECT 'm' AS model")
    with relearn.connect(path) as database, pytest.raises(relearn.RelearnError, match="not make"):
        database.save_model("m", model)
    assert rows(path, "FROM relearn.rules") == [("m",)]


def test_a_read_only_connection_can_store_elsewhere(tmp_path, model):
    path = make_club(tmp_path / "club.duckdb")
    with duckdb.connect(str(path), read_only=True) as connection:
        with relearn.connect(connection) as db, pytest.raises(relearn.RelearnError, match="store"):
            db.save_model("m", model)
        with relearn.connect(connection, store=tmp_path / "models.duckdb") as database:
            database.predict_into("scores", model)
    assert rows(tmp_path / "models.duckdb", "SELECT count(*) FROM scores") == [(100,)]


def test_a_store_written_by_version_1_still_loads_scores_and_takes_models(tmp_path, fixtures):
    path = make_club(tmp_path / "club.duckdb")
    change(path, (fixtures / "store" / "version_1.sql").read_text())
    with relearn.connect(path) as database:
        assert [each["model"] for each in database.models()] == ["additive", "noisy_or"]
        for name, expected in (("noisy_or", [0.9297, 0.0495]), ("additive", [0.92, 0.0683])):
            found = database.load_model(name)
            scores = found.predict(database)["probability"].to_pylist()
            assert scores[:2] == pytest.approx(expected, abs=1e-4)
        database.save_model("again", found)
    assert rows(path, "SELECT count(DISTINCT model) FROM relearn.rule_summary") == [(3,)]
    assert rows(path, "SELECT version FROM relearn.meta") == [(2,)]
    unmatched = "relearn.rules ANTI JOIN relearn.factors USING (model, factor_id, description)"
    assert rows(path, f"SELECT count(*) FROM {unmatched}") == [(0,)]
    totals = "SELECT round(sum(importance), 9) FROM relearn.factors GROUP BY model"
    assert rows(path, totals) == [(1,)] * 3


@pytest.mark.parametrize(
    ("text", "expected"),
    [("a b", ("a b", None)), ("s.t", ("t", "s")), ('"a.b"', ("a.b", None)), ('é"x', ('é"x', None))],
)
def test_table_names(text, expected):
    assert outputs.table_name(text) == expected
