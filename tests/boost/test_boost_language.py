"""One planted rule of each kind that the language promises, among tables of noise."""

import datetime
import sqlite3

import duckdb
import numpy as np
import pyarrow as pa
import pytest

import relearn
from tests.learning import known_truth

PEOPLE, ORDERS, LINES = 400, 1200, 3000
ORDER = "FROM orders o WHERE o.person_id = p.person_id"
PLANTED = {
    "order with no line": (f"EXISTS ({ORDER} AND order_id NOT IN (SELECT order_id FROM line))"),
    "kind toy": (
        f"EXISTS ({ORDER} AND status = 'lost' "
        "AND order_id IN (SELECT order_id FROM line WHERE kind = 'toy'))"
    ),
    "on a weekend": (f"(SELECT count(*) {ORDER} AND isodow(placed) >= 6) >= 2"),
    "4 or more lines with kind book or toy": (
        f"(SELECT count(*) FROM line WHERE kind IN ('toy', 'book') "
        f"AND order_id IN (SELECT order_id {ORDER})) >= 4"
    ),
    "is at least 18": "hour(joined) >= 18",
    "debt divided by income is at least 0.5": "debt / income >= 0.5",
    "is at least 0.1": (f"(SELECT coalesce(sum(cost), 0) {ORDER}) >= 0.1 * income"),
    "is gold": (
        "EXISTS (FROM person a JOIN person b ON b.person_id = a.mentor_id "
        "WHERE a.person_id = p.mentor_id AND b.plan = 'gold')"
    ),
}


def tables():
    rng = np.random.default_rng(0)

    def times(count):
        start = datetime.datetime(2024, 1, 1, 0, 30)
        return [start + datetime.timedelta(hours=int(h)) for h in rng.integers(9000, size=count)]

    return {
        "person": {
            "person_id": np.arange(PEOPLE),
            "mentor_id": rng.integers(PEOPLE, size=PEOPLE),
            "plan": rng.choice(["gold", "plain", "trial"], PEOPLE),
            "income": rng.lognormal(10.5, 0.6, PEOPLE).round(),
            "debt": rng.lognormal(9.4, 0.6, PEOPLE).round(),
            "joined": times(PEOPLE),
        },
        "orders": {
            "order_id": np.arange(ORDERS),
            "person_id": rng.integers(PEOPLE, size=ORDERS),
            "status": rng.choice(["lost", "late", "fine", "held"], ORDERS),
            "placed": times(ORDERS),
            "cost": np.random.default_rng(1).lognormal(6.8, 0.6, ORDERS).round(2),
        },
        "line": {
            "line_id": np.arange(LINES),
            "order_id": rng.integers(ORDERS, size=LINES),
            "kind": rng.choice(["toy", "food", "book", "tool", "game"], LINES),
        },
    }


def in_sqlite(source, condition):
    connection = sqlite3.connect(":memory:")
    connection.executescript("""
        CREATE TABLE person (person_id INT PRIMARY KEY, mentor_id INT REFERENCES person, plan TEXT,
            income REAL, debt REAL, joined TIMESTAMP, chosen BOOLEAN);
        CREATE TABLE orders (order_id INT PRIMARY KEY, person_id INT REFERENCES person,
            status TEXT, placed TIMESTAMP, cost REAL);
        CREATE TABLE line (line_id INT PRIMARY KEY, order_id INT REFERENCES orders, kind TEXT);
    """)
    for name, query in {
        "person": f"SELECT * REPLACE (joined::TEXT AS joined), {condition} FROM person p",
        "orders": "SELECT * REPLACE (placed::TEXT AS placed) FROM orders",
        "line": "FROM line",
    }.items():
        rows = source.execute(query).fetchall()
        connection.executemany(f"INSERT INTO {name} VALUES ({','.join('?' * len(rows[0]))})", rows)
    connection.commit()
    return connection


@pytest.mark.slow
@pytest.mark.parametrize(("words", "condition"), PLANTED.items(), ids=range(len(PLANTED)))
def test_the_planted_rule_is_found_told_and_exported(words, condition):
    source = duckdb.connect()
    for name, columns in tables().items():
        source.from_arrow(pa.table(columns)).create(name)
    connection = in_sqlite(source, condition)
    with relearn.connect(connection) as db:
        model = db.learn("person.chosen", known_truth.QUICK)
        predicted = model.predict(db)["probability"].to_pylist()
    assert words in model.rules[0].description
    exported = sorted(connection.execute(model.to_sql(dialect="sqlite")))
    assert [probability for _, probability in exported] == pytest.approx(predicted, abs=1e-9)
    labels = [
        label for (label,) in connection.execute("SELECT chosen FROM person ORDER BY person_id")
    ]
    assert np.mean(np.greater(predicted, 0.5) == labels) > 0.98


def test_a_cause_is_preferred_to_the_links_that_echo_it():
    rng = np.random.default_rng(0)
    is_rich, is_grand = rng.random(80) < 0.4, rng.random(80) < 0.4
    guest, event = np.nonzero(np.outer(is_rich, is_grand) & (rng.random((80, 80)) < 0.5))
    db, _ = known_truth.connect(
        {
            "guest": {"guest_id": np.arange(80), "rich": is_rich},
            "event": {"event_id": np.arange(80) + 500, "grand": is_grand},
            "attends": {"guest_id": guest, "event_id": event + 500},
        }
    )
    model = db.learn("attends", known_truth.QUICK.with_params(links="rules"))
    words = " ".join(factor.description for factor in model.factors[:2])
    assert "rich" in words and "grand" in words
