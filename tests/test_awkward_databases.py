"""Whole runs on the shapes that real databases have, each with a planted rule."""

import duckdb
import pytest

import relearn


@pytest.fixture
def connection():
    with duckdb.connect() as opened:
        yield opened


def test_the_default_learner_takes_a_lone_table_without_a_key(connection):
    connection.execute(
        "CREATE TABLE flower AS SELECT n % 10 + 0.5 AS width, n % 10 >= 6 AS is_wild "
        "FROM range(100) AS numbers(n)"
    )
    with relearn.connect(connection) as db:
        model = db.learn("flower.is_wild")
        scores = model.predict(db).to_pydict()
    assert scores["row_number"] == list(range(1, 101))
    assert [p > 0.5 for p in scores["probability"]] == [n % 10 >= 6 for n in range(100)]
    exported = sorted(connection.execute(model.to_sql()).fetchall())
    assert [p for _, p in exported] == pytest.approx(scores["probability"], abs=1e-9)
