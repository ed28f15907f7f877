import csv
import io
import sqlite3
from contextlib import closing

import pyarrow.parquet
import pytest

from tests.cli.running import QUICK, change, relearn, rows

METRICS = {"examples", "positives", "auc_roc", "auc_pr", "average_precision"}
METRICS |= {"log_likelihood", "cll"}


def scores(*arguments):
    found = relearn("predict", *arguments, "--json").json["predictions"]
    return {each["key"][0]: each["probability"] for each in found}


def test_learn_reports_the_planted_rule_with_its_counts(learned_club):
    learned = learned_club[1]
    assert learned.keys() >= {"learner", "target", "rules", "train", "test", "seconds", "warnings"}
    (fees,) = [rule for rule in learned["rules"] if "fees" in rule["rule"]]
    assert (fees["positives"], fees["negatives"]) == (23, 1)
    assert learned["train"].keys() >= METRICS
    assert (learned["train"]["examples"], learned["test"]) == (96, None)


def test_learn_without_a_name_writes_nothing(club):
    before = club.read_bytes()
    assert "note with topic fees" in relearn("learn", club, *QUICK).out
    assert club.read_bytes() == before


def test_describe_gives_the_declared_keys(club):
    found = relearn("describe", club, "--target", "person.quit", "--json").json
    assert [(t["name"], t["rows"], t["primary_key"]) for t in found["tables"]] == [
        ("note", 200, ["note_id"]),
        ("person", 100, ["person_id"]),
    ]
    assert found["foreign_keys"] == [
        {"table": "note", "columns": ["person_id"], "ref_table": "person"}
        | {"ref_columns": ["person_id"], "declared": True}
    ]
    assert "note_topic(+note,#note_topic)" in found["modes"]
    assert "4 more to predict" in relearn("describe", club, "--target", "person.quit").out


def test_cv_by_a_column_gives_each_value_a_fold(club):
    found = relearn("cv", club, *QUICK, "--folds", "branch", "--json").json
    assert [(f["fold"], f["examples"]) for f in found["folds"]] == [("x", 35), ("y", 33), ("z", 28)]
    assert found["mean"]["auc_roc"] == pytest.approx(sum(f["auc_roc"] for f in found["folds"]) / 3)
    assert found["pooled"]["log_likelihood"] == pytest.approx(
        sum(fold["log_likelihood"] for fold in found["folds"])
    )


def test_a_fold_of_one_class_gives_null_and_a_warning(club, tmp_path):
    lines = [f"{n:03}.0;{'odd' if n in (1, 3) else 'ab'[n < 48]}" for n in range(95)]
    (tmp_path / "folds.csv").write_text("\n".join(["Person ID;Fold", *lines]))
    ran = relearn("cv", club, *QUICK, "--folds", "folds.csv", "--json")
    assert [fold["auc_roc"] is None for fold in ran.json["folds"]] == [False, False, True]
    assert "Fold odd has examples of only one class" in ran.err
    assert any("1 labelled examples have no fold" in text for text in ran.json["warnings"])


@pytest.mark.parametrize("model", ["m", "m.json"])
def test_evaluate_repeats_the_training_figures(club, learned_club, model):
    found = relearn("evaluate", club, "--model", model, "--json").json
    assert {name: found[name] for name in METRICS} == pytest.approx(learned_club[1]["train"])


def test_a_program_is_a_model(club, tmp_path):
    (tmp_path / "p.pl").write_text("person_quit(P):0.8 :- note_person(N,P), note_topic(N,fees).")
    found = scores(club, "--model", "p.pl", "--target", "person.quit")
    assert (found[0], found[1]) == (pytest.approx(0.8), 0)


def test_every_way_to_predict_gives_the_same_scores(club, tmp_path):
    expected = scores(club, "--model", "m")
    assert len(expected) == 100
    printed = relearn("predict", club, "--model", "m", "--output", "p.parquet", "--into", "a.b")
    assert "100 predictions to a.b" in printed.out
    text = csv.reader(io.StringIO(relearn("predict", club, "--model", "m").out))
    assert next(text) == ["person_id", "probability"]
    for found in (
        [(int(key), float(p)) for key, p in text],
        [row.values() for row in pyarrow.parquet.read_table(tmp_path / "p.parquet").to_pylist()],
        rows(club, "FROM a.b"),
        rows(club, relearn("export", club, "--model", "m", "--format", "sql").out),
        rows(club, relearn("export", "--model", "m.json").out),
    ):
        assert dict(found) == pytest.approx(expected, abs=1e-12)
    assert rows(club, "SELECT typeof(person_id) FROM a.b LIMIT 1") == [("INTEGER",)]


def test_a_prediction_table_is_replaced_but_is_never_evidence(club):
    for _ in range(2):
        assert relearn("predict", club, "--model", "m", "--into", "Scores").status == 0
    assert [t["name"] for t in relearn("describe", club, "--json").json["tables"]] == [
        "note",
        "person",
    ]


@pytest.mark.parametrize(
    "edit",
    [
        "DROP TABLE scores; CREATE TABLE scores AS SELECT 1 AS mine",
        "ALTER TABLE scores ADD COLUMN remark TEXT",
        "INSERT INTO scores VALUES (500, 0.5)",
    ],
)
def test_a_table_that_the_user_made_their_own_is_not_replaced(club, edit):
    relearn("predict", club, "--model", "m", "--into", "scores")
    change(club, edit)
    before = rows(club, "FROM scores ORDER BY 1")
    assert "changed" in relearn("predict", club, "--model", "m", "--into", "SCORES").refusal
    assert rows(club, "FROM scores ORDER BY 1") == before


def test_explain_shows_the_rows_behind_the_score(club):
    found = relearn("explain", club, 4, "--model", "m", "--json").json
    assert (found["key"], found["probability"]) == ([4], scores(club, "--model", "m")[4])
    assert found["rules"][0].keys() >= {"rule", "weight", "count", "contribution", "evidence"}
    assert "note_id 8" in relearn("explain", club, 4, "--model", "m").out


def test_models_lists_and_drops(club):
    assert [m["model"] for m in relearn("models", club, "--json").json["models"]] == ["m"]
    assert "holds no models" in relearn("models", club, "--drop", "m").out
    for table in ("models", "rules", "literals", "metrics"):
        assert rows(club, f"FROM relearn.{table}") == []


def test_many_classes_and_numbers_have_their_own_figures(club):
    change(
        club, "ALTER TABLE person ADD spend DOUBLE; UPDATE person SET spend = person_id % 4 * 1.5"
    )
    change(club, "UPDATE person SET spend = spend + person_id / 1000")
    found = relearn("learn", club, "--target", "person.spend", "--json").json["train"]
    assert found["r2"] > 0.5 and found["rmse"] >= found["mae"] and found["auc_roc"] is None
    found = relearn("learn", club, "--target", "person.branch", "--name", "c", "--json").json
    assert 0.3 < found["train"]["accuracy"] <= 1
    first = relearn("predict", club, "--model", "c", "--json").json["predictions"][0]
    assert sum(first["probabilities"].values()) == pytest.approx(1)
    assert first["probabilities"][first["prediction"]] == first["probability"]


def test_load_is_all_or_nothing(club, tmp_path):
    (tmp_path / "extra.csv").write_text("id,name\n1,a\n2,b\n")
    (tmp_path / "note.csv").write_text("id,name\n1,a\n")
    assert "note already" in relearn("load", "extra.csv", "note.csv", "--into", club).refusal
    assert rows(club, "SELECT count(*) FROM duckdb_tables() WHERE table_name = 'extra'") == [(0,)]
    loaded = relearn("load", "extra.csv", "--into", club, "--json").json
    assert loaded["tables"] == [{"name": "extra", "rows": 2}]
    assert rows(club, "FROM extra") == [(1, "a"), (2, "b")]


def test_sqlite_holds_its_own_models_and_predictions(club, tmp_path):
    path = tmp_path / "club.sqlite"
    assert relearn("load", club, "--into", path).status == 0
    assert relearn("learn", path, *QUICK, "--name", "s").status == 0
    assert relearn("predict", path, "--model", "s", "--into", "scores").status == 0
    with closing(sqlite3.connect(path)) as connection:
        found = dict(connection.execute("SELECT * FROM scores"))
        summary = connection.execute("SELECT support FROM relearn_rule_summary").fetchall()
    assert found == pytest.approx(scores(club, "--model", "m"))
    assert (24,) in summary


def test_infer_answers_with_and_without_data(club, fixtures, tmp_path):
    found = relearn("infer", fixtures / "lpad" / "epidemic.pl", "--query", "epidemic", "--json")
    assert found.json["probabilities"] == {"epidemic": pytest.approx(0.588)}
    (tmp_path / "p.pl").write_text("angry(P):0.5 :- note_person(N,P), note_topic(N,other).")
    ran = relearn("infer", "p.pl", "--data", club, "--query", "angry(1)")
    assert ran.out.split() == ["angry(1)", "0.75"]


def test_learners_shows_defaults():
    (found,) = relearn("learners", "liftcover", "--json").json["learners"]
    assert {s["name"]: s["default"] for s in found["settings"]}["optimizer"] == "em"
    assert "one of em, lbfgs" in relearn("learners", "liftcover").out


def test_users_text_is_never_markup_or_a_terminal_command(club):
    change(
        club, "UPDATE note SET topic = '[/bold]:smile:' || chr(27) || '[2J' WHERE topic = 'fees'"
    )
    name = "[red]O'Brien\"); --"
    shown = relearn("learn", club, *QUICK, "--name", name).out
    assert "[/bold]:smile:\\x1b[2J" in shown and "\x1b" not in shown
    assert name in relearn("models", club).out


def test_a_stored_network_lists_its_literals_and_reads_a_lone_db(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "town.db").write_text("Smokes(A)\nSmokes(B)\nCoughs(A)\n!Smokes(C)\n")
    (tmp_path / "p.mln").write_text("Smokes(person)\nCoughs(person)\nSmokes(x) => Coughs(x)\n")
    common = "data/town.db", "--store", "models.duckdb"
    how = "--learner", "mln-weights", "--program", "p.mln"
    learned = relearn("learn", *common, *how, "--name", "n", "--json").json
    assert learned["train"]["predicates"].keys() == {"Smokes", "Coughs"}
    assert "given all the others" in learned["protocol"]
    first = "SELECT role, predicate, negated FROM relearn.literals WHERE rule_id = 1 ORDER BY 2"
    assert rows("models.duckdb", first) == [
        ("disjunct", "Coughs", False),
        ("disjunct", "Smokes", True),
    ]
    (tmp_path / "p.mln").unlink()
    found = relearn("predict", *common, "--model", "n", "--json").json["predictions"]
    assert {(each["predicate"], each["key"][-1]) for each in found} == {
        (predicate, person) for predicate in ("Smokes", "Coughs") for person in "ABC"
    }
