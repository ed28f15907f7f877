"""`counting=sql` and `counting=arrays` give one model, and the database keeps its facts."""

from contextlib import contextmanager

import duckdb
import numpy as np
import pytest

import relearn
from tests.backends.conftest import postgres  # noqa: F401
from tests.mln.learners.test_mln_structure import write_towns

STRUCTURE = ["hgsm", "hdsm", "dmsp", "gslp", "mgslp", "dslp"]
TARGET = "member.gone"

CLUB = """
CREATE TABLE member (member_id TEXT PRIMARY KEY, plan TEXT, gone BOOLEAN);
CREATE TABLE visit (visit_id INTEGER PRIMARY KEY, member_id TEXT REFERENCES member,
                    kind TEXT, spent DECIMAL(8, 2));
INSERT INTO member
SELECT CASE WHEN n % 2 = 0 THEN 'm' ELSE 'M' END || n,
       CASE n % 7 WHEN 0 THEN NULL WHEN 1 THEN 'Yearly' WHEN 2 THEN 'Yearly' ELSE 'monthly' END,
       (n % 3 = 0 OR n % 7 = 1) <> (n % 19 = 4)
FROM generate_series(0, 119) AS numbers(n);
INSERT INTO visit
SELECT n, CASE WHEN m % 2 = 0 THEN 'm' ELSE 'M' END || m,
       CASE WHEN m % 3 = 0 AND n % 1009 % 3 = 0 THEN 'Complaint' WHEN n % 13 = 0 THEN NULL
            WHEN n % 11 < 5 THEN 'pool' ELSE 'gym' END,
       CASE WHEN n % 17 > 0 THEN n * 37 % 1013 * 0.07 END
FROM (SELECT n, n % 4099 * (n % 127) % 4091 % 120 AS m
      FROM generate_series(1, {visits}) AS t(n)) AS v;
"""
"""Members leave who complain. Keys sort differently by bytes and by language, and NULLs abound."""

AWKWARD = """
CREATE TABLE note (member_id TEXT REFERENCES member, mood TEXT);
INSERT INTO note SELECT member_id, CASE WHEN gone THEN 'cross' ELSE 'calm' END
FROM member, range(2) WHERE length(member_id) = 3;
CREATE TABLE bill (member_id TEXT REFERENCES member, line INTEGER, fee DOUBLE,
                   PRIMARY KEY (member_id, line));
INSERT INTO bill SELECT member_id, line, CASE WHEN line = 2 THEN 'nan'::DOUBLE
       ELSE line + 3 * gone::INT + right(member_id, 1)::INT END
FROM member, range(3) AS lines(line);
"""
"""A table without a key, and one with a composite key and a number that is not one."""

PROGRAM = """
visit_member(v,m) ^ visit_kind(v,"Complaint") => member_gone(m)
visit_member(v,m) ^ visit_spent(v,+s) ^ !visit_kind(v,"gym") => member_gone(m)
visit_member(v,m) ^ visit_member(w,m) ^ visit_kind(v,"pool") => visit_kind(w,"pool")
member_plan(m,+p) => member_gone(m)
"""
BEYOND_JOINS = """
member_plan(member, member_plan!)
EXIST k visit_kind(v,k) v !visit_member(v,m) v member_gone(m)
visit_member(v,m) ^ v > 300 => member_gone(m)
"""
"""A block, a quantifier and a comparison, which each have SQL of their own."""


@contextmanager
def club(visits, more=""):
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.execute(CLUB.format(visits=visits) + more)
        with relearn.connect(connection) as db:
            yield db


@pytest.fixture(scope="module")
def small_club():
    with club(700) as db:
        yield db


@pytest.fixture
def program(tmp_path):
    (tmp_path / "club.mln").write_text(PROGRAM)
    return tmp_path / "club.mln"


def learned(db, name, target=TARGET, **settings):
    if name != "mln-weights":
        settings = {"max_literals": 3, "modelled_constants": 200} | settings
    learner = db.learner(name, **settings)
    task = db.task(target, learner=learner)
    model = learner.fit(task)
    return model, model.predict(task)["probability"].to_numpy()


def assert_same(one, other):
    assert [rule.rule for rule in one[0].rules] == [rule.rule for rule in other[0].rules]
    assert one[0].network.weights == pytest.approx(other[0].network.weights, abs=1e-4)
    assert one[1] == pytest.approx(other[1], abs=1e-5)


@contextmanager
def watching(db, monkeypatch):
    """Yields the number of rows of each result that reaches the client."""
    backend, results = db.task(TARGET).catalog.backend, []
    query = backend.query

    def counted(select):
        results.append((table := query(select)).num_rows)
        return table

    with monkeypatch.context() as patch:
        patch.setattr(backend, "query", counted)
        yield results


@pytest.mark.parametrize("name", STRUCTURE)
def test_sql_and_arrays_learn_the_same_network_from_tables(small_club, name):
    by_sql, by_arrays = (learned(small_club, name, counting=way) for way in ("sql", "arrays"))
    assert "Complaint" in by_sql[0].export("mln").split("\n\n")[-1]
    assert_same(by_sql, by_arrays)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hgsm", "mgslp"])
def test_they_learn_the_same_network_of_every_predicate_in_several_worlds(tmp_path, name):
    with relearn.connect(write_towns(tmp_path, (2.5, 1.5))) as db:
        assert_same(*(learned(db, name, None, counting=way) for way in ("sql", "arrays")))


@pytest.mark.parametrize("method", ["wpll", "pll", "pscg"])
def test_they_learn_the_same_weights(small_club, program, method):
    settings = {"program": program, "method": method, "l2": 0.01}
    ways = ("sql", "arrays")
    assert_same(*(learned(small_club, "mln-weights", counting=way, **settings) for way in ways))


@pytest.mark.parametrize("method", ["dmsp", "hgsm"])
@pytest.mark.slow
def test_they_give_the_same_flat_table_whatever_the_keys(method):
    with club(300, AWKWARD) as db:
        by_sql, by_arrays = (
            db.propositionalize(TARGET, method=method, counting=way) for way in ("sql", "arrays")
        )
    assert by_sql == by_arrays
    assert all(any(word in name for name in by_sql.column_names) for word in ("cross", "fee"))


@pytest.mark.slow
def test_postgres_learns_what_arrays_do(small_club, postgres, program):  # noqa: F811
    name = postgres.new_database()
    with postgres.connect(name, autocommit=True) as connection:
        connection.execute(CLUB.format(visits=700))
    with relearn.connect(postgres.url(name)) as db:
        program.write_text(BEYOND_JOINS + PROGRAM)
        for learner, more in [("hgsm", {}), ("dslp", {}), ("mln-weights", {"program": program})]:
            on_server = learned(db, learner, counting="sql", l2=0.01, **more)
            assert_same(on_server, learned(small_club, learner, counting="arrays", l2=0.01, **more))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hdsm", "dslp", "hgsm", "mln-weights"])
def test_ten_times_the_facts_bring_under_twice_the_rows(name, program, monkeypatch):
    rows = []
    for visits in (12_000, 120_000):
        more = {"program": program} if name == "mln-weights" else {}
        with club(visits) as db, watching(db, monkeypatch) as results:
            learned(db, name, **more)
        rows.append(sum(results))
        assert max(results) < 12_000
    assert rows[1] < 2 * rows[0]


def test_folds_share_their_counts(monkeypatch):
    with club(700) as db:
        task, learner = db.task(TARGET), db.learner("dmsp", max_literals=3, counting="sql")
        queries = []
        for fold in range(2):
            with watching(db, monkeypatch) as results:
                learner.fit(task.subset(np.arange(len(task)) % 5 != fold))
            queries.append(len(results))
    assert queries[1] < queries[0] * 0.6


def test_rows_added_later_reach_a_new_task():
    with duckdb.connect() as connection:
        connection.execute(CLUB.format(visits=700))
        with relearn.connect(connection) as db:
            model, before = learned(db, "hdsm", counting="sql")
            connection.execute("UPDATE visit SET kind = 'gym'")
            assert model.predict(db)["probability"].to_numpy().max() < before.max()


@pytest.mark.parametrize("name", [*STRUCTURE, "mln-weights"])
@pytest.mark.slow
def test_a_join_that_outgrows_the_arrays_goes_to_the_database(
    small_club, program, name, monkeypatch
):
    settings = {"program": program} if name == "mln-weights" else {}
    expected = learned(small_club, name, counting="arrays", **settings)
    monkeypatch.setattr("relearn.mln.counting.array_products.MAX_PRODUCTS", 0)
    found = learned(small_club, name, counting="arrays", **settings)
    assert_same(found, expected)
    assert not any("max_join_rows" in text for text in found[0].warnings)
