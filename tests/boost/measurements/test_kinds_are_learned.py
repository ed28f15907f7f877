"""Where a label is planted by one kind, a model finds that kind, and works on every path."""

import datetime

import duckdb
import numpy as np
import pyarrow as pa
import pytest

import relearn

START = datetime.date(2023, 1, 1)
PEOPLE, EACH = 600, 7


def people_and_calls(label_of, dated=True):
    """`label_of` takes each person's minutes and topics, a row each, with the latest call last."""
    rng = np.random.default_rng(0)
    minutes = rng.uniform(1, 20, (PEOPLE, EACH)) * np.where(rng.random((PEOPLE, EACH)) < 0.2, 4, 1)
    topics = rng.choice(["bill", "fault", "move", "praise", "O'Hare"], (PEOPLE, EACH))
    days = np.cumsum(rng.integers(1, 30, (PEOPLE, EACH)), axis=1)
    people = {"person_id": range(PEOPLE), "left": label_of(minutes.round(1), topics)}
    calls = {
        "call_id": range(PEOPLE * EACH),
        "person_id": np.repeat(range(PEOPLE), EACH),
        "minutes": minutes.round(1).ravel(),
        "topic": topics.ravel(),
    }
    if dated:
        people["asked_on"] = [START + datetime.timedelta(210 + n % 50) for n in range(PEOPLE)]
        calls["called_on"] = [START + datetime.timedelta(int(day)) for day in days.ravel()]
    return {"person": pa.table(people), "call": pa.table(calls)}


def learned_everywhere(tables, tmp_path, target="person.left", **question):
    """The model and one explanation, once its file and its SQL have given the same scores."""
    connection = duckdb.connect(tmp_path / "source.duckdb")
    for name, rows in tables.items():
        connection.from_arrow(rows).create(name)
    with relearn.connect(connection) as db:
        model = db.learn(db.task(target, **question))
        scores = model.predict(db)
        model.save(tmp_path / "model.json")
        assert relearn.load_model(tmp_path / "model.json").predict(db).equals(scores)
        keys, score = scores.column_names[0], scores.column_names[-1]
        score = "probability" if "probability" in scores.column_names else score
        in_sql = dict(connection.sql(f"SELECT {keys}, {score} FROM ({model.to_sql()})").fetchall())
        expected = dict(zip(scores[keys].to_pylist(), scores[score].to_pylist(), strict=True))
        assert in_sql == pytest.approx(expected)
        return model, str(model.explain(db, max(expected, key=expected.get)))


@pytest.mark.parametrize("dated", [False, True])
def test_the_median(tmp_path, dated):
    tables = people_and_calls(lambda minutes, _: np.median(minutes, axis=1) >= 13, dated)
    time = {"time": "person.asked_on"} if dated else {}
    model, explanation = learned_everywhere(tables, tmp_path, **time)
    assert model.factors[0].description.startswith("Median minutes of calls")
    assert "median minutes of calls" in explanation.lower()


def test_the_category_of_the_latest_row(tmp_path):
    def label(_, topics):
        chances = {"bill": 0.5, "fault": 0.5, "O'Hare": 0.95}
        draws = np.random.default_rng(1).random(PEOPLE)
        return draws < [chances.get(topic, 0.03) for topic in topics[:, -1]]

    model, explanation = learned_everywhere(
        people_and_calls(label), tmp_path, time="person.asked_on"
    )
    (factor,) = model.factors
    assert (factor.description, factor.form) == ("Topic of the latest call", "categories")
    assert max(factor.levels, key=lambda level: level.effect).label == "O'Hare"
    assert "here O'Hare" in explanation and explanation.count("call_id") == 1
