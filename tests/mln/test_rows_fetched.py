"""Blocks, EXIST, comparisons and joint inference leave a large relation in the database."""

import duckdb
import pytest

import relearn
from relearn.backends.duckdb import DuckDBBackend
from relearn.mln import queries

VISITS, FEW = 10_500, 500
"""Just too many to be fetched for their smallness, and more than the members could account for."""

CLUB = f"""
CREATE TABLE member (member_id INT PRIMARY KEY, plan TEXT, gone BOOLEAN);
CREATE TABLE visit (visit_id INT PRIMARY KEY, member_id INT REFERENCES member,
                    host INT REFERENCES member, room TEXT, tip TEXT, hours INT, spent DOUBLE);
INSERT INTO member SELECT n, IF(n < 6, 'yearly', NULL), n % 3 = 0 FROM range(12) AS t(n);
INSERT INTO visit
SELECT n, n % 12, (n + n // 12 % 2 + 1) % 12,
       IF(n > 0, ['gym', 'pool', 'spa'][1 + n // 7 % 3], NULL),
       IF(n % 11 = 0, 'coin', NULL), n // 12 % (5 + n % 3), n * 0.37
FROM range({VISITS}) AS t(n);
"""
PROGRAMS = {
    "block": 'visit_room(visit, visit_room!)\n{w} visit_member(v,m) ^ visit_room(v,"spa") => {m}',
    "exist": "{w} EXIST t visit_tip(v,t) v !visit_member(v,m) v {m}",
    "exist not": "{w} EXIST n !visit_host(v,n) v !visit_member(v,m) v {m}",
    "comparison": "{w} visit_member(v,m) ^ visit_hours(v,h) ^ h > 3 ^ v > 100 => {m}",
    "recursion": "{w} visit_member(v,m) ^ visit_host(v,n) ^ {n} => {m}",
}


@pytest.fixture(scope="module")
def club():
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.execute(CLUB)
        with relearn.connect(connection) as db:
            yield db, db.task("member.gone")


@pytest.fixture
def results(club, monkeypatch):
    """The number of rows of each result that reaches the client."""
    found, query = [], DuckDBBackend.query

    def counted(backend, select):
        found.append((table := query(backend, select)).num_rows)
        return table

    monkeypatch.setattr(DuckDBBackend, "query", counted)
    return found


def written(folder, kind, weight, atom):
    text = PROGRAMS[kind].format(w=weight, m=atom.format("m"), n=atom.format("n"))
    (folder / "club.mln").write_text(text)
    return folder / "club.mln"


@pytest.mark.parametrize("kind", PROGRAMS)
def test_learning_weights_and_scoring(club, results, tmp_path, kind):
    (db, task), program = club, written(tmp_path, kind, "", "member_gone({})")
    weights = {}
    for counting in ("auto", "arrays"):
        model = db.learner("mln-weights", program=program, l2=0.1, counting=counting).fit(task)
        weights[counting] = [*model.network.weights, *model.predict(task)["probability"].to_numpy()]
        assert counting == "arrays" or 0 < max(results) < FEW
    assert weights["auto"] == pytest.approx(weights["arrays"], abs=1e-5)


def test_a_weight_for_each_bin_of_a_number(club, results, tmp_path):
    (tmp_path / "bins.mln").write_text("visit_member(v,m) ^ visit_spent(v,+s) => member_gone(m)")
    model = club[0].learner("mln-weights", program=tmp_path / "bins.mln").fit(club[1])
    assert sum("visit_spent" in rule.rule for rule in model.rules) >= 4 and max(results) < FEW


@pytest.mark.parametrize("kind", PROGRAMS)
def test_inference_with_some_evidence_overridden(club, results, tmp_path, kind):
    program = written(tmp_path, kind, 0.001, 'member_plan({},"yearly")')
    options = {"data": club[1].catalog, "method": "exact", "map": False, "seed": 0, "settings": {}}
    found = queries.infer(program, ["member_plan"], ["!visit_member(7,7)"], **options)
    assert len(found) == 6 and max(results) < FEW
