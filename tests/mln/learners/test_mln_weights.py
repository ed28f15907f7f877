import itertools
import json
import re
from dataclasses import replace

import duckdb
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp

import relearn
from relearn.errors import RelearnError, RelearnWarning
from relearn.mln import prediction
from relearn.mln.data.programs import program_network
from relearn.mln.model import MLNModel
from relearn.mln.weights.conditional_likelihood import Enumeration
from tests.cli.running import make_club
from tests.cli.running import relearn as command
from tests.mln.worlds import facts_of, network, world_of

DECLARATIONS = "F(t, t)\nS(t)\nC(t)\n"
LINKED = DECLARATIONS + "S(x) => C(x)\nF(x, y) ^ S(x) => S(y)\nS(x)\n"
FACTS = "F(A,B) F(B,A) F(B,D) F(D,E) F(G,H) F(H,G) F(I,A) S(A) S(B) S(D) S(I) C(A) C(B) C(G) C(I)"


@pytest.fixture
def learn(tmp_path):
    def run(program, target="S", facts=FACTS, **settings):
        (tmp_path / "p.mln").write_text(program)
        (tmp_path / "e.db").write_text("\n".join(facts.split()))
        with relearn.connect(tmp_path / "e.db") as db:
            learner = relearn.MLNWeights(program=tmp_path / "p.mln", **settings)
            return db.learn(db.task(target, learner=learner), learner)

    return run


def enumerated(program):
    """The data's counts, and those of every state of S beside its number of wrong atoms."""
    net = network(program)
    world = world_of(net.declarations, facts_of(FACTS))
    atoms = world.atoms(net.declared["S", 1])
    states = [
        world.changed(list(itertools.compress(atoms, bits)), atoms)
        for bits in itertools.product((0, 1), repeat=len(atoms))
    ]
    counts = np.array([[w.true_groundings(net, c) for c in net.clauses] for w in (world, *states)])
    return counts[1:] - counts[0], np.array([len(w.facts ^ world.facts) for w in states])


def minimum(objective, size):
    options = {"xatol": 1e-8, "fatol": 1e-12, "maxiter": 5000}
    return minimize(objective, np.full(size, 0.3), method="Nelder-Mead", options=options)


def likeliest(program, l1=0.0):
    counts, _ = enumerated(program)
    return minimum(
        lambda w: logsumexp(counts @ w) + w @ w / 8 + l1 * abs(w).sum(), counts.shape[1]
    ).x


@pytest.mark.parametrize(("method", "l1"), [("newton", 0), ("pscg", 0), ("pscg", 0.4)])
def test_second_order_methods_reach_the_optimum(learn, method, l1):
    model = learn(LINKED, method=method, l1=l1)
    assert model.network.weights == pytest.approx(likeliest(LINKED, l1), abs=1e-4)
    assert not model.warnings


@pytest.mark.slow
def test_sampled_moments_reach_it_too(learn, monkeypatch):
    monkeypatch.setattr(Enumeration, "suits", lambda _: False)
    model = learn(LINKED, method="pscg")
    assert model.network.weights == pytest.approx(likeliest(LINKED), abs=0.08)
    assert not model.warnings


def test_enumeration_in_chunks_reaches_it_too(learn, monkeypatch):
    monkeypatch.setattr("relearn.mln.weights.conditional_likelihood._CHUNK_CELLS", 100)
    model = learn(LINKED, method="pscg")
    assert model.network.weights == pytest.approx(likeliest(LINKED), abs=1e-4)


def test_unlinked_atoms_are_a_logistic_regression_whatever_the_method(learn):
    program = DECLARATIONS + "S(x) => C(x)\nF(x, y) => S(y)\nS(x)\n"
    assert learn(program, method="perceptron").network.weights == pytest.approx(
        likeliest(program), abs=1e-5
    )


def test_max_margin_minimises_the_hinge_loss(learn):
    counts, wrong = enumerated(LINKED)

    def hinge(weights):
        return (wrong + counts @ weights).max() + weights @ weights / 8

    found = np.array(learn(LINKED, method="max-margin").network.weights)
    assert hinge(found) <= 1.03 * minimum(hinge, 3).fun < hinge(np.zeros(3))


def test_the_perceptron_makes_separable_data_the_best_state(learn):
    program = LINKED.replace("S(x) => C(x)", "C(x) => S(x)\nF(B, x) => S(x)\nF(x, H) => !S(x)")
    counts, wrong = enumerated(program)
    weights = learn(program, method="perceptron", iterations=20, l2=0.01).network.weights
    assert wrong[np.argmax(counts @ weights)] == 0


def test_hard_clauses_stay_hard_and_data_that_breaks_them_is_reported(learn):
    with pytest.warns(RelearnWarning, match="violates 1 hard grounding"):
        model = learn(DECLARATIONS + "F(x, y) ^ S(x) => S(y).\nS(x) => C(x)\n", method="pscg")
    assert [clause.is_hard for clause in model.network.clauses] == [True, False, False]
    assert "!F(x,y) v !S(x) v S(y).\n" in model.export("mln")


def test_a_rule_for_each_clause_and_then_the_missing_unit_clauses(learn):
    model = learn(DECLARATIONS + "C(x)\nS(x) => C(x)\nS(x) => C(x)\n", target=None)
    rules = [rule.rule for rule in model.rules]
    assert rules == ["C(x)", "!S(x) v C(x)", "!S(x) v C(x)", "F(a1,a2)", "S(a1)"]
    assert model.protocol == "conditional"
    assert model.rules[1].description == "the thing satisfies c if the thing satisfies s"
    assert (model.rules[1].positives, model.rules[1].negatives) == (6, 1)


def test_the_reference_optimum(shared, learn):
    case = json.loads((shared / "reference/mln.json").read_text())["weights"][0]
    model = learn(case["mln"], None, case["db"])
    assert model.network.weights == pytest.approx(case["weights"], abs=1e-3)


def by_key(table):
    return {tuple(row.values())[:-1]: row["probability"] for row in table.to_pylist()}


SQL_CLAUSES = """
0.7 F(x, y) ^ F(y, z) => F(x, z)
-0.4 F(x, y) v F(y, x) v S(x)
0.3 F(x, A) v !F(New, x) v C(y)
0.9 F(x, y) ^ x != y => C(y)
1.1 EXIST y S(x) => F(x, y)
0.6 EXIST z F(x, y) => L(y, z)
0.5 L(x, U) => C(x)
0.2 L(x, k) ^ F(y, x) => S(y)
F(x, x) => C(x).
L(x, V) => S(x).
"""


@pytest.mark.parametrize("target", ["F", "L"])
def test_sql_scores_each_atom_given_the_others(tmp_path, target):
    clauses = SQL_CLAUSES.replace("0.6 EXIST", "// EXIST") if target == "L" else SQL_CLAUSES
    (tmp_path / "p.mln").write_text(DECLARATIONS + "L(t, k!)\n" + clauses)
    (tmp_path / "e.db").write_text("\n".join((FACTS + " L(A,U) L(B,V) L(D,U) L(E,W)").split()))
    assert command("load", tmp_path / "e.db", "--into", tmp_path / "e.duckdb").status == 0
    with relearn.connect(tmp_path / "e.duckdb") as db:
        task = db.task(target)
        model = MLNModel.of(task, program_network(tmp_path / "p.mln", task), protocol="conditional")
        expected = by_key(model.predict(db))
    model.save(tmp_path / "m.json")
    query = relearn.load_model(tmp_path / "m.json").to_sql()
    with duckdb.connect(str(tmp_path / "e.duckdb")) as connection:
        assert by_key(connection.sql(query).to_arrow_table()) == pytest.approx(expected)
    assert len(set(expected.values())) > 5


def test_the_joint_protocol_hides_labels_and_explains_its_scores(learn, tmp_path):
    model = learn(LINKED)
    (tmp_path / "w.mln").write_text(model.export("mln"))
    (tmp_path / "hidden.db").write_text("\n".join(re.sub(r"S\(\w\)", "", FACTS).split()))
    inferred = relearn.infer(tmp_path / "w.mln", query="S", data=tmp_path / "hidden.db")
    with relearn.connect(tmp_path / "e.db") as db:
        scores = {f"S({key[-1]})": p for key, p in by_key(model.predict(db)).items()}
        explained = model.explain(db, "B")
    assert scores == pytest.approx(dict(inferred))
    assert explained.probability == pytest.approx(scores["S(B)"])
    linked = next(reason for reason in explained.rules if reason.rule.startswith("!F"))
    assert linked.count == pytest.approx(2 * scores["S(A)"] + scores["S(D)"] - 2)
    with pytest.raises(RelearnError, match="protocol=conditional"):
        model.to_sql()


def test_a_grounding_too_large_to_score_is_guessed_without_labels(learn, tmp_path, monkeypatch):
    model = learn(LINKED)
    monkeypatch.setattr(prediction, "AUTO_LITERALS", 3)
    with relearn.connect(tmp_path / "e.db") as db, pytest.warns(RelearnWarning, match="too large"):
        task = db.task("S")
        scores = model.predict(replace(task, known=task))
        assert scores == model.predict(replace(task, labels=1 - task.labels))
    assert len(set(scores["probability"].to_pylist())) > 1


def test_conditional_reasons_add_up_to_the_log_odds(learn, tmp_path):
    model = learn(LINKED, protocol="conditional")
    with relearn.connect(tmp_path / "e.db") as db:
        explained = model.explain(db, "E")
    odds = explained.probability / (1 - explained.probability)
    assert sum(reason.contribution for reason in explained.rules) == pytest.approx(np.log(odds))
    assert any("'D','E'" in line for reason in explained.rules for line in reason.evidence)


def test_cv_names_its_protocol(fixtures):
    arguments = ["cv", fixtures / "markov/town", "--learner", "mln-weights", "--json"]
    arguments += ["--program", fixtures / "markov/cycling.mln"]
    assert "given all the others" in command(*arguments).json["protocol"]
    result = command(*arguments, "--target", "Cycles").json
    assert "unknown at once" in result["protocol"]
    assert result["mean"]["auc_roc"] > 0.7


def test_a_program_over_tables(tmp_path):
    club = make_club(tmp_path / "club.duckdb")
    (tmp_path / "p.mln").write_text(
        'note_person(n, p) ^ note_topic(n, "fees") => person_quit(p)\n'
        "person_plan(p, +plan) => person_quit(p)\n"
    )
    with relearn.connect(club) as db:
        model = db.learn(
            "person.quit", relearn.MLNWeights(program=tmp_path / "p.mln", method="pscg")
        )
        expected = by_key(model.predict(db))
        assert model.evaluate(db).auc_roc > 0.85
    assert len(model.rules) == 4
    with duckdb.connect(str(club)) as connection:
        assert by_key(connection.sql(model.to_sql()).to_arrow_table()) == pytest.approx(expected)


@pytest.mark.parametrize("target", ["S", "F", "S,C"])
def test_each_stored_clause_has_a_query_for_the_atoms_that_matter_to_it(tmp_path, target):
    text = DECLARATIONS + "1 S(x) => C(x)\n1 F(x, y) ^ S(x) => S(y)\n1 F(x, y) => F(y, x)\n1 S(x)\n"
    (tmp_path / "p.mln").write_text(text)
    (tmp_path / "e.db").write_text("\n".join(FACTS.split()))
    assert command("load", tmp_path / "e.db", "--into", tmp_path / "e.duckdb").status == 0
    with relearn.connect(tmp_path / "e.duckdb") as db:
        db.save_model("m", db.load_program(tmp_path / "p.mln", target))
    net = network(text)
    world = world_of(net.declarations, facts_of(FACTS))
    atoms = [a for d in net.declarations if d.name in target for a in world.atoms(d)]
    with duckdb.connect(str(tmp_path / "e.duckdb")) as connection:
        queries = connection.sql("SELECT sql FROM relearn.rules ORDER BY rule_id").fetchall()
        for clause, (query,) in zip(net.clauses, queries, strict=True):
            expected = [
                atom
                for atom in atoms
                if world.changed([atom], [atom]).true_groundings(net, clause)
                != world.changed([], [atom]).true_groundings(net, clause)
            ]
            rows = connection.sql(query).fetchall()
            found = [(r[0], r[2:]) if "," in target else (target, r[1:]) for r in rows]
            assert sorted(found) == sorted((atom[0], atom[1]) for atom in expected)


def test_a_saved_network_labels_a_database_that_names_no_label(learn, tmp_path):
    program = "Word(page, word)\nTopic(page, topic!)\nWord(p, +w) => Topic(p, +t)\n"
    facts = "Word(A,Goal) Topic(A,Sport) Word(B,Vote) Topic(B,News)"
    learn(program, "Topic", facts, method="pscg").save(tmp_path / "m.json")
    (tmp_path / "new.db").write_text("Word(C,Goal)\n")
    rows = command("predict", tmp_path / "new.db", "--model", tmp_path / "m.json", "--json").json
    found = {"Topic({1},{2})".format(*r["key"]): r["probability"] for r in rows["predictions"]}
    assert found["Topic(C,Sport)"] == pytest.approx(1 - found["Topic(C,News)"])
    assert found["Topic(C,Sport)"] > 0.6
    asked = ("--data", tmp_path / "new.db", "--query", "Topic", "--json")
    inferred = command("infer", tmp_path / "m.json", *asked).json["probabilities"]
    assert inferred == pytest.approx(found)


def test_unit_clauses_on_tables_say_what_they_mean_for_the_target(tmp_path):
    (tmp_path / "p.mln").write_text('-1 person_quit(p)\n1 note_topic(n, "fees")\n')
    with relearn.connect(make_club(tmp_path / "club.duckdb")) as db:
        model = db.load_program(tmp_path / "p.mln", "person.quit")
    assert [rule.description.partition(":")[0] for rule in model.rules] == [
        f"against {model.target}",
        f"no bearing on {model.target}",
    ]
