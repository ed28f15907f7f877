import duckdb
import numpy as np
import pytest

import relearn
from tests.boost.measurements.test_kinds_are_learned import people_and_calls
from tests.cli.running import relearn as run

QUESTIONS = {
    "two classes": {"target": "person.left", "time": "person.asked_on"},
    "a number with a horizon": {
        "target": "call.minutes",
        "time": "call.called_on",
        "horizon": "3d",
    },
    "many classes": {"target": "call.topic"},
    "a forecast": {"target": "count(call) = 0", "entity": "person", "horizon": "28d"},
}


@pytest.fixture
def connection():
    connection = duckdb.connect()
    tables = people_and_calls(lambda _, topics: topics[:, -1] == "fault")
    for name, rows in tables.items():
        connection.from_arrow(rows.slice(0, 200 if name == "person" else 1400)).create(name)
    return connection


@pytest.mark.slow
@pytest.mark.parametrize("question", QUESTIONS)
def test_the_query_gives_the_table(connection, question):
    with relearn.connect(connection) as db:
        task = db.task(**QUESTIONS[question])
        table, query = db.features(task, count=12), db.features_sql(task, count=12)
        examples = db.examples(task)
    assert table.select(range(examples.num_columns)).equals(examples)
    assert 5 < table.num_columns - examples.num_columns <= 12
    in_sql = connection.sql(f"FROM ({query}) ORDER BY 1, 2").to_arrow_table()
    assert in_sql.column_names == table.column_names
    for name in table.column_names[table.column_names.index("label") :]:
        assert in_sql[name].to_pylist() == pytest.approx(table[name].to_pylist()), name


def test_the_best_comes_first_under_a_readable_name(connection):
    with relearn.connect(connection) as db:
        table = db.features(db.task(**QUESTIONS["two classes"]), count=3)
    assert table.column_names[:3] == ["person_id", "as_of", "label"] and table.num_columns == 6
    assert "latest_call" in table.column_names[3]
    assert b"latest call" in table.field(3).metadata[b"description"].lower()
    assert len(set(zip(table["label"].to_pylist(), table[3].to_pylist(), strict=True))) <= 5


@pytest.mark.slow
def test_later_labels_neither_choose_columns_nor_reach_earlier_rows(connection):
    def features():
        with relearn.connect(connection) as db:
            task = db.task("call.minutes", time="call.called_on")
            return db.features(task, count=20, test_from="2023-03-15").drop_columns("label")

    before = features()
    connection.execute("UPDATE call SET minutes = call_id % 17 WHERE called_on >= '2023-03-15'")
    after = features()
    is_early = np.array(before["as_of"].to_pylist(), "datetime64[D]") <= np.datetime64("2023-03-15")
    assert after.filter(is_early).equals(before.filter(is_early)) and not after.equals(before)


def test_a_table_without_a_key_may_read_its_earlier_labels(connection):
    connection.execute("CREATE TABLE log AS SELECT called_on, minutes FROM call; DROP TABLE call")
    with relearn.connect(connection) as db:
        table = db.features(db.task("log.minutes", time="log.called_on"), test_from="2023-03-15")
    assert len(table) == 1400 and any("mean_minutes" in name for name in table.column_names)


def test_the_command_writes_a_table_and_refuses_what_it_cannot_do(tmp_path):
    asked = "features", "fixtures/gym", "--target", "member.cancelled", "--count", "4"
    run(*asked, "--output", str(tmp_path / "features.csv"))
    assert len(duckdb.read_csv(str(tmp_path / "features.csv")).columns) == 6
    status, _, said = run(*asked, "--format", "dbt")
    assert status == 2 and "table or sql" in said
