"""The learner and its model, from a program file to predictions, explanations and exports."""

import duckdb
import pytest

import relearn
from relearn.errors import RelearnError
from relearn.lpad.infer import grounding
from relearn.lpad.model import LPADModel
from relearn.models.noisy_or import NoisyOrModel
from tests.lpad.infer.test_oracles import by_problog
from tests.lpad.learning import learning_task, learning_text

FACTS = ["edge(a,b).", "edge(b,c).", "edge(c,a).", "edge(c,d)."]
LABELS = ["reach(a,b).", "reach(a,c).", "neg(reach(a,d)).", "neg(reach(b,c)).", "reach(c,d)."]
RECURSIVE = "reach(X,Y):0.5 :- edge(X,Y).\nreach(X,Y):0.5 :- edge(X,Z), reach(Z,Y).\n"


@pytest.fixture(scope="module")
def graph(tmp_path_factory):
    path = tmp_path_factory.mktemp("graph") / "graph.pl"
    path.write_text(learning_text(["reach/2"], [FACTS + LABELS]))
    with relearn.connect(path) as database:
        yield database


def learned(task, folder, text, **settings):
    (folder / "program.pl").write_text(text)
    return relearn.Emblem(program=folder / "program.pl", restarts=1, **settings).fit(task)


def by_atom(model, data):
    rows = [list(row.values()) for row in model.predict(data).to_pylist()]
    return {f"reach({x},{y})": probability for _, x, y, probability in rows}


def test_a_recursive_model_predicts_explains_saves_and_runs_in_problog(graph, tmp_path):
    model = learned(graph.task(), tmp_path, RECURSIVE)
    found = by_atom(model, graph)
    first, second = (rule.weight for rule in model.rules)
    assert found["reach(a,c)"] == pytest.approx(first * second)
    exported = model.export("problog") + "\n".join(FACTS) + "\n"
    assert by_problog(exported, found) == pytest.approx(found, abs=1e-9)

    reasons = {r.weight: r for r in model.explain(graph, "a", "c").rules}
    assert "reach(b,c) :- edge(b,c)." in reasons[first].evidence
    assert reasons[second].contribution == pytest.approx(first * second)

    model.save(tmp_path / "model.json")
    assert by_atom(relearn.load_model(tmp_path / "model.json"), graph) == found
    (tmp_path / "model.pl").write_text(model.export("lpad"))
    assert by_atom(graph.load_program(tmp_path / "model.pl"), graph) == pytest.approx(found)
    with pytest.raises(RelearnError, match=r"One SELECT cannot express.*reach is recursive"):
        model.to_sql()


def test_a_depth_bound_holds_in_learning_scoring_and_export(graph, tmp_path):
    model = learned(graph.task(), tmp_path, RECURSIVE, depth=2)
    found = by_atom(model, graph)
    assert found["reach(a,c)"] > 0.1 and found["reach(a,d)"] == 0
    model.save(tmp_path / "model.json")
    assert by_atom(relearn.load_model(tmp_path / "model.json"), graph) == found
    assert relearn.infer(model.export("lpad") + "\n".join(FACTS), list(found)) == pytest.approx(
        found
    )
    (tmp_path / "model.pl").write_text(model.export("lpad"))
    assert by_atom(graph.load_program(tmp_path / "model.pl"), graph) == pytest.approx(found)


def test_a_recursion_too_large_to_ground_is_cut_with_a_warning(graph, tmp_path, monkeypatch):
    monkeypatch.setattr(grounding, "MAX_SIZE", 1)
    with pytest.warns(relearn.RelearnWarning, match=r"program.pl:2: .* depth=2"):
        model = learned(graph.task(), tmp_path, RECURSIVE)
    assert by_atom(model, graph)["reach(a,c)"] > 0.1
    with pytest.warns(relearn.RelearnWarning, match=r"program.pl:2: .* (depth=1|keeps its)"):
        model = learned(
            graph.task(), tmp_path, RECURSIVE.replace("edge(X,Z)", "edge(X,Z), edge(_,Z)")
        )
    assert [rule.weight for rule in model.rules] == pytest.approx([2 / 3, 0.5], abs=1e-5)
    assert by_atom(model, graph)["reach(a,c)"] == 0


@pytest.mark.parametrize("learner", [relearn.Emblem, relearn.LiftWeights])
@pytest.mark.parametrize(
    "second", ["ring:0.5 :- door.", "ring:0.5 :- draft. draft :- door. draft :- wind, door."]
)
def test_a_clause_that_no_example_tests_keeps_its_probability(tmp_path, learner, second):
    task = learning_task(
        tmp_path, ["ring/0"], [["door. ring."], *[["door. neg(ring)."]] * 3, ["wind. neg(ring)."]]
    )
    (tmp_path / "p.pl").write_text(f"ring:0.3 :- door, wind.\n{second}")
    with pytest.warns(relearn.RelearnWarning, match="p.pl:1: no example tests this clause"):
        model = learner(program=tmp_path / "p.pl").fit(task)
    assert [rule.weight for rule in model.rules[:2]] == pytest.approx([0.3, 0.25], abs=1e-5)


LEAKS = """output(wet/0). modeh(*,wet). modeb(*,hole(-h)). :- set_sc(neg_ex,given).
begin(model(a)). wet. hole(1). hole(2). end(model(a)).
begin(model(b)). neg(wet). hole(1). hole(2). end(model(b)).
"""


@pytest.mark.parametrize(
    "learner", [relearn.Emblem(), relearn.Emblem(lifted=False), relearn.LiftWeights()]
)
@pytest.mark.parametrize(
    "clauses", ["(wet:0.3 :- hole(_))", "(wet:0.3 :- h(_)), (h(X) :- hole(X))"]
)
def test_single_var_makes_a_clause_one_choice(tmp_path, learner, clauses):
    (tmp_path / "once.pl").write_text(f":- set_sc(single_var,true). in([{clauses}]). {LEAKS}")
    with relearn.connect(tmp_path / "once.pl") as db:
        learner.fit(db.task()).save(tmp_path / "model.json")
        model = relearn.load_model(tmp_path / "model.json")
        assert model.rules[0].weight == pytest.approx(0.5, abs=1e-5)
        assert model.predict(db)["probability"].to_pylist() == pytest.approx([0.5] * 2, abs=1e-5)
    exported = model.export("problog") + "hole(1). hole(2)."
    assert relearn.infer(exported, "wet")["wet"] == pytest.approx(0.5, abs=1e-5)


def test_cplints_undocumented_single_var_is_pointed_out(tmp_path):
    (tmp_path / "each.pl").write_text(f":- sc. in([(wet:0.3 :- hole(_))]). {LEAKS}")
    with relearn.connect(tmp_path / "each.pl") as db, pytest.warns(match="groundings=once"):
        model = relearn.Emblem().fit(db.task())
    assert model.rules[0].weight == pytest.approx(1 - 0.5**0.5, abs=1e-5)


@pytest.mark.parametrize("learner", [relearn.LiftCover, relearn.SlipCover])
def test_single_var_holds_for_clauses_that_are_found(tmp_path, learner):
    worlds = [
        f"{'wet.' if n % 4 else 'neg(wet).'} "
        + "".join(f"hole({k})." + " " for k in range(1 + n % 3))
        for n in range(24)
    ]
    text = learning_text(["wet/0"], [[world] for world in worlds] + [["neg(wet)."]] * 24)
    (tmp_path / "once.pl").write_text(
        f":- set_sc(single_var,true). modeh(*,wet). modeb(*,hole(-h)). {text}"
    )
    with relearn.connect(tmp_path / "once.pl") as db:
        found = learner().fit(db.task()).predict(db)["probability"].to_pylist()
    assert sorted({round(p, 1) for p in found}) == [0, 0.7]


def test_a_files_certain_clauses_bring_the_hidden_ones_that_they_need(tmp_path):
    program = ":- begin_in.\np :- a, b.\na:0.3.\nb:0.4.\n:- end_in.\n"
    (tmp_path / "hidden.pl").write_text(program + learning_text(["p/0"], [["p."], ["neg(p)."]]))
    with relearn.connect(tmp_path / "hidden.pl") as db:
        model = db.learn(db.task(), "slipcover")
        assert {clause.heads[0].predicate for clause in model.clauses} == {"p", "a", "b"}
        assert 0.3 < model.predict(db)["probability"][0].as_py() < 0.7


def test_a_liftable_program_becomes_a_noisy_or_with_its_rules_in_order(graph, tmp_path):
    model = learned(graph.task(), tmp_path, "reach(X,Y):0.5 :- edge(X,Y).\nreach(X,X):0.5.\n")
    assert isinstance(model, NoisyOrModel)
    assert [rule.weight for rule in model.rules] == pytest.approx([2 / 3, 0.5], abs=1e-5)


def test_a_program_without_the_target_is_refused(graph, tmp_path):
    with pytest.raises(RelearnError, match="has no clause for the target"):
        learned(graph.task(), tmp_path, "other(X):0.5 :- edge(X,_).")
    with pytest.raises(RelearnError, match="--program"):
        relearn.Emblem().fit(graph.task())


@pytest.fixture(scope="module")
def club():
    connection = duckdb.connect()
    connection.execute(
        """CREATE TABLE person (person_id INT PRIMARY KEY, plan TEXT, due DATE, quit BOOLEAN);
        CREATE TABLE note (note_id INT PRIMARY KEY, person_id INT REFERENCES person, made DATE);
        INSERT INTO person SELECT n, ['a', 'b'][1 + n % 2], DATE '2024-02-01' + n::INT, n % 5 < 2
        FROM range(40) t(n);
        INSERT INTO note SELECT n, n * n % 40, DATE '2024-01-01' + 2 * n::INT FROM range(60) t(n)"""
    )
    with relearn.connect(connection) as database:
        yield connection, database


def test_disjunctive_heads_over_tables_export_to_sql(club, tmp_path):
    connection, database = club
    text = "person_quit(P):0.3 ; calm(P):0.3 :- note_person(_,P).\nperson_quit(P):0.2.\n"
    model = learned(database.task("person.quit"), tmp_path, text)
    assert isinstance(model, LPADModel)
    predicted = dict(zip(*model.predict(database).to_pydict().values(), strict=True))
    assert dict(connection.execute(model.to_sql()).fetchall()) == pytest.approx(predicted)


def test_grounding_obeys_the_time_cutoff_as_counting_does(club, tmp_path):
    text = "person_quit(P):0.3 :- note_person(_,P).\nperson_quit(P):0.3 :- person_plan(P,a).\n"
    timed, untimed = (club[1].task("person.quit", time=time) for time in ("person.due", None))
    weights = [
        [rule.weight for rule in learned(task, tmp_path, text, lifted=lifted).rules]
        for task, lifted in ((timed, True), (timed, False), (untimed, False))
    ]
    assert weights[1] == pytest.approx(weights[0], abs=1e-4)
    assert weights[2] != pytest.approx(weights[0], abs=1e-3)


@pytest.mark.parametrize("time", [None, "line.sold"])
def test_grounding_follows_composite_keys_and_rows_without_a_key(tmp_path, time):
    connection = duckdb.connect()
    connection.execute("""
        CREATE TABLE line (bill INT, code TEXT, sold DATE, returned BOOLEAN,
            PRIMARY KEY (bill, code));
        CREATE TABLE note (bill INT, code TEXT, topic TEXT, made DATE,
            FOREIGN KEY (bill, code) REFERENCES line (bill, code));
        INSERT INTO line SELECT i // 2, ['x', 'y'][1 + i % 2], '2024-06-01', i % 3 = 0
            FROM range(8) t(i);
        INSERT INTO note VALUES (0, 'x', 'bad', '2024-01-01'), (0, 'x', 'bad', '2024-01-01'),
            (0, 'y', 'bad', '2024-01-01'), (1, 'x', 'fine', '2024-01-01'),
            (1, 'y', 'bad', '2024-09-01');
    """)
    (tmp_path / "p.pl").write_text(
        "seen(N):0.5 :- note_topic(N,bad).\n"
        "upset(L) :- note_line(N,L), seen(N).\n"
        "line_returned(L):0.8 :- upset(L).\n"
    )
    with relearn.connect(connection) as db:
        model = db.load_program(tmp_path / "p.pl", "line.returned", time=time)
        rows = model.predict(db).to_pylist()
        assert model.explain(db, 0, "x").probability == pytest.approx(0.6)
    found = {(r["bill"], r["code"]): r["probability"] for r in rows if r["probability"]}
    later = {} if time else {(1, "y"): 0.4}
    assert found == pytest.approx({(0, "x"): 0.6, (0, "y"): 0.4} | later)


def test_a_program_predicts_the_rows_of_a_table_without_a_key(tmp_path):
    connection = duckdb.connect()
    connection.execute("""
        CREATE TABLE trip (weather TEXT, late BOOLEAN);
        INSERT INTO trip VALUES ('rain', true), ('sun', false), ('rain', true), ('sun', true);
    """)
    (tmp_path / "p.pl").write_text(
        "wet(T):0.5 :- trip_weather(T,rain).\ntrip_late(T):0.8 :- wet(T).\ntrip_late(T):0.1.\n"
    )
    with relearn.connect(connection) as db:
        model = db.load_program(tmp_path / "p.pl", "trip.late")
        found = model.predict(db)["probability"].to_pylist()
    assert found == pytest.approx([0.46, 0.1, 0.46, 0.1])


def test_numbered_variables_are_shown_by_their_types(club, tmp_path):
    text = "person_quit(X0):0.3 ; calm(X0,X1):0.3 :- note_person(X1,X0).\n"
    (rule,) = learned(club[1].task("person.quit"), tmp_path, text).rules
    assert rule.rule.startswith("person_quit(Person):")
    assert "calm(Person,Note):" in rule.rule
    assert rule.rule.endswith(":- note_person(Note,Person).")


def test_a_large_recursion_reads_the_sources_other_targets(tmp_path, monkeypatch):
    monkeypatch.setattr(grounding, "MAX_SIZE", 1)
    (tmp_path / "both.pl").write_text(learning_text(["reach/2", "edge/2"], [FACTS + LABELS]))
    program = f"{RECURSIVE}edge(X,Y):0.5 :- edge(Y,X)."
    with relearn.connect(tmp_path / "both.pl") as db, pytest.warns(relearn.RelearnWarning) as said:
        model = learned(db.task("reach"), tmp_path, program)
    assert any("other targets are left out" in str(warning.message) for warning in said)
    assert len(model.rules) == 2 and model.rules[1].weight > 0.1
