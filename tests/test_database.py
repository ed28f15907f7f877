import duckdb
import pytest

import relearn
from relearn.runtime import running
from tests.cli.running import CLUB


@pytest.fixture
def connection():
    with duckdb.connect() as opened:
        opened.execute(CLUB)
        yield opened


def state(connection):
    names = connection.execute("SELECT table_name FROM information_schema.tables ORDER BY 1")
    return {name: connection.execute(f"FROM {name}").fetchall() for (name,) in names.fetchall()}


@pytest.mark.parametrize("ending", [None, relearn.RelearnError, KeyboardInterrupt])
def test_a_connection_stays_open_with_no_work_table_left(connection, ending):
    before = state(connection)
    listed = "SELECT count(*) FROM duckdb_tables() WHERE temporary"

    def stop(_):
        if ending and connection.execute(listed).fetchall()[0][0]:
            raise ending

    try:
        with relearn.connect(connection) as database, running(on_progress=stop):
            database.learn("person.quit", "liftcover").predict(database)
    except (relearn.RelearnError, KeyboardInterrupt) as error:
        assert type(error) is ending
    else:
        assert ending is None
    assert state(connection) == before


def test_a_model_sees_rows_that_arrive_after_it_was_learned(connection, tmp_path):
    with relearn.connect(connection) as database:
        database.learn("person.quit", relearn.LiftCover(), name="m").save(tmp_path / "m.json")
        connection.execute("INSERT INTO person VALUES (500, 'new', 'x', NULL)")
        connection.execute("INSERT INTO note VALUES (900, 500, 'fees')")
        for model in (database.load_model("m"), relearn.load_model(tmp_path / "m.json")):
            last = model.predict(database).to_pylist()[-1]
            assert last["person_id"] == 500 and last["probability"] > 0.8
    with pytest.raises(relearn.RelearnError, match="closed"):
        model.predict(database)


def test_shuffled_labels_cross_validate_at_chance(connection):
    connection.execute(
        "CREATE TABLE noise AS SELECT n AS noise_id, n % 100 AS person_id, n % 7 AS size, "
        "md5(n::TEXT) < '8' AS label FROM range(600) AS numbers(n)"
    )
    with relearn.connect(connection) as database:
        found = database.cross_validate("noise.label", "liftcover", folds=3)
    assert found.mean.auc_roc == pytest.approx(0.5, abs=0.06)


def test_a_task_file_supplies_what_is_not_given(fixtures, tmp_path):
    path = tmp_path / "task.toml"
    path.write_text(
        f"source = '{fixtures / 'gym'}'\ntarget = 'member.cancelled'\nexclude = ['visit']\n"
        "learner = 'liftcover'\nfolds = 2\n[settings]\nbeam_size = 2\n"
    )
    with relearn.connect(path) as database:
        assert database.learner(seed=3) == relearn.LiftCover(beam_size=2, seed=3)
        assert database.learner("boost") == relearn.Boost()
        assert database.task(exclude="member.age").spec.exclude == ("visit", "member.age")
        assert len(database.cross_validate().folds) == 2


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda c: relearn.connect(42), "Cannot connect to"),
        (lambda c: relearn.connect(c, date_ordr="dmy"), "Did you mean date_order"),
        (lambda c: relearn.connect(c).learn("person.quit", relearn.Boost), "instance"),
        (lambda c: relearn.connect(c).learn(relearn.Boost()), "Expected a task"),
    ],
)
def test_misuse_is_a_relearn_error(connection, call, expected):
    with pytest.raises(relearn.RelearnError, match=expected):
        call(connection)
