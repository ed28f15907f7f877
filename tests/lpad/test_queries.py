import math

import duckdb
import pytest

import relearn
from relearn.errors import RelearnError
from relearn.inference import infer, program_kind
from relearn.lpad.infer import grounding
from relearn.lpad.infer import running_clause as steps
from tests.lpad.worlds import Worlds, queries, random_evidence, random_program

PATHS = "path(X,Y) :- edge(X,Y).\npath(X,Y) :- edge(X,Z), path(Z,Y).\n"


def test_the_papers_epidemic(fixtures):
    found = infer(fixtures / "lpad/epidemic.pl", ["epidemic", "flu(X)", "flu(ann)", "\\+ cold"])
    assert found == {
        "epidemic": 0.588,
        "flu(david)": 1,
        "flu(robert)": 1,
        "flu(ann)": 0,
        "\\+cold": 0.3,
    }


def test_a_files_own_queries_and_evidence_apply(fixtures):
    found = infer(fixtures / "lpad/routes.pl")
    assert found["reach(ash, dale)"] == pytest.approx(0.8 * 0.7 * 0.9)
    assert len(found) == 4
    given = infer(fixtures / "lpad/routes.pl", "reach(ash,dale)", "road(ash,birch)")
    assert given == pytest.approx({"reach(ash,dale)": 0.7 * 0.9})


def test_queries_may_have_bodies():
    found = infer("0.5::p(X). d(1). d(2). query(p(X)) :- d(X). evidence(p(X)) :- d(X), X > 1.")
    assert found == {"p(1)": 0.5, "p(2)": 1}


def test_the_query_alone_may_bind_a_deep_countdown():
    text = "c(0). c(N):0.999 :- N > 0, M is N - 1, c(M)."
    assert infer(text, "c(3000)")["c(3000)"] == pytest.approx(0.999**3000)


def test_a_certain_negation_ends_a_recursion():
    text = "stop(4). up(N) :- stop(N). up(N):0.5 :- \\+ stop(N), M is N + 1, up(M)."
    assert infer(text, "up(1)") == {"up(1)": 0.125}


def test_long_evidence_does_not_underflow():
    text = "0.5::fair. 0.01::h(N) :- fair. 0.02::h(N) :- \\+ fair."
    observed = {f"h({n})": n % 2 == 0 for n in range(600)}
    odds = 300 * math.log(0.01 / 0.02) + 300 * math.log(0.99 / 0.98)
    assert math.log(infer(text, "fair", observed)["fair"]) == pytest.approx(odds)


def test_the_explanation_weighs_whole_heads_not_their_encoding():
    found = infer("a:0.4 ; b:0.3 ; c:0.3. d:0.2. seen :- \\+ c.", evidence="seen", map=True)
    assert found.true == ("a", "seen")
    assert found.details["log_probability"] == pytest.approx(math.log(0.4 * 0.8))


def test_past_the_budget_it_samples_and_says_how_well():
    text = "".join(f"0.3::edge({i},{j}).\n" for i in range(5) for j in range(5) if i != j) + PATHS
    exact = infer(text, "path(0,4)", "edge(0,1)")
    tight = {"max_nodes": "20", "samples": 20_000}
    sampled = infer(text, "path(0,4)", "edge(0,1)", settings=tight)
    assert (exact.method, exact.error_bound, sampled.method) == ("exact", None, "sample")
    assert sampled.error_bound == pytest.approx(0.0096, abs=1e-4)
    assert sampled["path(0,4)"] == pytest.approx(exact["path(0,4)"], abs=sampled.error_bound)
    assert "within 0.0096" in sampled.warnings[0]
    assert infer(text, "path(0,4)", "edge(0,1)", settings=tight) == sampled
    assert infer(text, "edge(0,X)", "path(0,4)", map=True, settings=tight).true == ("edge(0,4)",)
    with pytest.raises(RelearnError, match="passed its budget"):
        infer(text, "path(0,4)", method="exact", settings=tight)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("b.\na:0.7 ; c:0.6 :- b.", "program:2: the head's probabilities sum to 1.3"),
        ("b.\na :- b, X > 1.", "program:2: nothing binds the variable X"),
        ("b(X):0.5.\na :- b(Y).", "program:1: nothing binds the variable X"),
        ("a :- p.\np :- \\+ q.\nq :- \\+ p.", "program:2: negation through a cycle"),
        ("m(1,2). m(2,1).\nw(X) :- m(X,Y), \\+ w(Y).\na :- w(1).", "program:2: negation through"),
        ("n(0).\nn(s(X)) :- n(X).\na :- n(_).", "program:2: .*unbounded terms"),
        ("n(0).\nn(N) :- n(M), N is M + 1.\na :- n(_).", "program:2: unbounded terms"),
        ("n(2).\nn(N) :- n(M), N is M * M.\na :- n(_).", "program:2: unbounded terms"),
        (
            "d(1). d(2). d(3). d(4).\na :- d(_), d(_), d(_), d(_), d(_), d(_).",
            "program:2: the ground",
        ),
        ("n(0).\na :- n(X), _ is 1 / X.", "program:2: cannot evaluate"),
        ("cold.\na :- clod.", "program:2: clod/0 is not defined.*Did you mean cold/0"),
        ("b.", "--query 'a': a/0 is not defined"),
        ("a:0.5.\nevidence(a).\nevidence(a, false).", "impossible: a .program:2.*program:3"),
        ("a. b:0.0.\nevidence(b).", "impossible: b .program:2"),
        ("a. b(1):0.5.\nevidence(b(X)).", "program:2: evidence must be ground"),
        ("a.\nevidence(a, maybe).", "program:2: evidence must be true or false"),
    ],
)
def test_a_faulty_program_is_refused_with_its_line(text, message, monkeypatch):
    monkeypatch.setattr(steps, "MAX_NEW_VALUES", 100)
    monkeypatch.setattr(grounding, "MAX_SIZE", 2000)
    with pytest.raises(RelearnError, match=message):
        infer(text, "a")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "has no query"),
        ({"query": "a", "method": "gibbs"}, "Use auto, exact or sample"),
        ({"query": "a", "settings": {"sample": 1}}, "Did you mean samples"),
        ({"query": "a, a"}, "A query is one atom"),
        ({"query": "a("}, "syntax error"),
    ],
)
def test_a_faulty_question_is_refused(options, message):
    with pytest.raises(RelearnError, match=message):
        infer("a:0.5.", **options)


def test_the_kind_of_program_is_told_by_content(tmp_path):
    texts = {"lpad": "% rain\n0.2::rain.\n", "mln": "// a:-b\nSmokes(person)\n1.5 Smokes(x)\n"}
    for kind, text in texts.items():
        (tmp_path / "program.txt").write_text(text)
        assert program_kind(tmp_path / "program.txt") == kind


@pytest.fixture(scope="module")
def tables():
    connection = duckdb.connect()
    connection.execute(
        """CREATE TABLE node (id INTEGER PRIMARY KEY, next INTEGER, open BOOLEAN,
                              built DATE);
        INSERT INTO node VALUES (500, NULL, true, NULL);"""
        + "INSERT INTO node SELECT n, n + 1, n <> 2, DATE '2020-01-01' + n::INT "
        "FROM range(500) t(n)"
    )
    with relearn.connect(connection) as database:
        yield database.catalog


def test_a_deep_recursion_over_a_table_takes_few_queries(tables):
    before = tables.backend.statement_count
    text = "end(500). end(X):0.999 :- node_next(X,Y), end(Y)."
    assert infer(text, "end(0)", data=tables)["end(0)"] == pytest.approx(0.999**500)
    assert tables.backend.statement_count - before < 20


def test_truth_values_dates_and_nulls_cross_between_program_and_table(tables):
    text = """shut(X,D):0.5 :- node_open(X,false), node_built(X,D).
        state(S) :- node_open(2,S).  last(X) :- node(X), \\+ node_next(X,_).
        on(D):0.5 :- node_built(_,D)."""
    asked = ["shut(X,D)", "state(S)", "last(X)", "on('2020-01-02')", "on(never)"]
    assert infer(text, asked, data=tables) == {
        "shut(2,'2020-01-03')": 0.5,
        "state(false)": 1,
        "last(500)": 1,
        "on('2020-01-02')": 0.5,
        "on(never)": 0,
    }


def test_random_programs_over_data_agree_with_world_enumeration(tmp_path):
    facts = ["d(1). ", "e(1,1). ", "e(1,2). ", "e(2,1). "]
    (tmp_path / "facts.pl").write_text("\n".join(["output(z/1).", "z(1).", *facts]))
    with relearn.connect(tmp_path / "facts.pl") as database:
        for seed in range(12):
            text = random_program(seed, 100, facts)
            worlds = Worlds(text + "".join(facts))
            evidence = random_evidence(seed, worlds)
            found = infer(text, queries(), evidence, data=database.catalog)
            possible = {atom: p for atom, p in found.items() if p}
            assert possible == pytest.approx(worlds.marginals(evidence), abs=1e-9), text
