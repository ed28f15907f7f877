import itertools
import json
import math
import random
import subprocess
import sys

import pytest

import relearn
from relearn.errors import RelearnError
from relearn.mln.infer import grounding
from tests.cli.running import relearn as command
from tests.mln.worlds import World, network

PEOPLE = "person = {A, B}\nP(person)\nQ(person)\nR(person, person)\nE(person, person)\n"


@pytest.fixture
def large(monkeypatch):
    """Calling it makes every relation count as too large to fetch."""

    def pretend():
        for name in ("source_rows.MOST_FETCHED_FACTS", "source_rows.MOST_FETCHED_CONSTANTS"):
            monkeypatch.setattr(f"relearn.mln.data.{name}", 0)
        monkeypatch.setattr("relearn.mln.data.domains.MOST_FETCHED_CONSTANTS", 0)

    return pretend


@pytest.fixture
def infer(tmp_path):
    def run(program, query, db=None, **options):
        (tmp_path / "p.mln").write_text(program)
        if db is not None:
            (tmp_path / "e.db").write_text(db)
            options["data"] = tmp_path / "e.db"
        return relearn.infer(tmp_path / "p.mln", query=query, **options)

    return run


def sigmoid(x):
    return 1 / (1 + math.exp(-x))


def text_of(atom):
    return f"{atom[0]}({','.join(atom[1])})"


def random_clause(rng):
    def literal():
        name = rng.choice("PQRRE=")
        terms = [rng.choice("xxyyzA") for _ in range(1 + (name in "RE="))]
        if name == "=":
            return f"P(x) v x {rng.choice(['=', '!='])} {rng.choice('xA')}"
        return f"{rng.choice(['', '!'])}{name}({','.join(terms)})"

    clause = " v ".join(literal() for _ in range(rng.randint(1, 3)))
    return f"{rng.uniform(-2, 2):.2f} {rng.choice(['', '', 'EXIST y ', 'EXIST x '])}{clause}"


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 15, 36])
def test_grounding_equals_enumeration(infer, seed, large):
    rng = random.Random(seed)
    program = PEOPLE + "\n".join(random_clause(rng) for _ in range(6))
    net, blank = network(program), World({"person": ["A", "B"]}, set())
    atoms = [atom for declaration in net.declarations for atom in blank.atoms(declaration)]
    marks = {atom: rng.choice(["", "!", "?", None, None]) for atom in atoms}
    db = "".join(f"{mark}{text_of(atom)}\n" for atom, mark in marks.items() if mark is not None)
    unknown = [a for a, m in marks.items() if m == "?" or (m is None and a[0] in "PR")]
    known = blank.changed(true=[atom for atom, mark in marks.items() if mark == ""])
    states = [
        list(itertools.compress(unknown, bits))
        for bits in itertools.product((0, 1), repeat=len(unknown))
    ]
    odds = [math.exp(known.changed(true=state).score(net)) for state in states]
    expected = {
        text_of(atom): sum(o for o, s in zip(odds, states, strict=True) if atom in s) / sum(odds)
        for atom in unknown
        if atom[0] in "PR"
    }
    assert dict(infer(program, ["P", "R"], db)) == pytest.approx(expected, abs=1e-12)
    if seed % 3 == 0:
        large()
        assert dict(infer(program, ["P", "R"], db)) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("method", ["exact", pytest.param("lazy-mcsat", marks=pytest.mark.slow)])
def test_large_evidence_is_amended_inside_the_database(infer, large, method):
    program = (
        "Die(throw, face!)\nBy(throw, person)\nLucky(person)\nRich(person)\n"
        "1.5 By(t, p) ^ Die(t, Six) => Lucky(p)\n0.5 Die(t, One)\n-1 Lucky(p)\n"
        "0.7 Rich(p) ^ By(t, p) => Lucky(p)\n0.9 By(T1, Al) => Lucky(Cy)\n"
        "0.4 EXIST t !By(t, p) v !Lucky(p)\n"
    )
    db = "Die(T1,Six) Die(T2,One) Die(T4,Six) By(T1,Al) By(T2,Al) By(T3,Bo) By(T4,Bo) Rich(Bo)"
    asked = program, "Lucky", db.replace(" ", "\n") + "\n?Rich(Al)"
    options = {"evidence": ["By(T4,Cy)", "!By(T4,Bo)", "By(T1,Al)"]}
    expected = dict(infer(*asked, **options))
    large()
    found = dict(infer(*asked, method=method, **options))
    assert found == pytest.approx(expected, abs=1e-12 if method == "exact" else 0.02)
    with pytest.raises(RelearnError, match="Exactly one of Die"):
        infer(program, "Lucky", asked[2] + "\nDie(T1,One)")


@pytest.mark.slow
def test_the_reference_values(shared, infer):
    for number, case in enumerate(
        json.loads((shared / "reference/mln.json").read_text())["inference"]
    ):
        asked = case["mln"], case["query"], case["db"]
        assert dict(infer(*asked)) == pytest.approx(case["marginals"], abs=1e-9)
        if number % 3 == 1:
            assert set(infer(*asked, map=True).true) in map(set, case["map_states"])
        if number == 3:
            assert dict(infer(*asked, method="mcsat")) == pytest.approx(case["marginals"], abs=0.02)


def test_evidence_on_the_command_line_adds_constants_and_overrides_the_data(infer):
    program = "P(t)\nQ(t)\n1.5 P(x) => Q(x)\n"
    found = infer(program, "Q", "P(A)\nP(B)\n", evidence=["P(New)", "!P(B)"])
    assert dict(found) == pytest.approx({"Q(A)": sigmoid(1.5), "Q(B)": 0.5, "Q(New)": sigmoid(1.5)})
    assert dict(infer(program, ["Q(A)", "P(A)"], evidence="P(A)")) == pytest.approx(
        {"Q(A)": sigmoid(1.5), "P(A)": 1}
    )


def test_clauses_without_variables_meet_every_kind_of_evidence(infer):
    bodies = ["P(A)", "P(B)", "!P(A)", "!P(B)", "Q(A)", "Q(B)", "!Q(A)", "!Q(B)"]
    clauses = "".join(f"{2**n / 100} {body} => Q(C)\n" for n, body in enumerate(bodies))
    found = infer(f"P(t)\nQ(t)\n{clauses}", "Q", "P(A)\nQ(A)\n!Q(B)\n")
    assert found["Q(C)"] == pytest.approx(sigmoid((1 + 8 + 16 + 128) / 100))


def test_soft_evidence_is_a_prior(infer):
    found = infer("P(t)\nQ(t)\nP(x) <=> Q(x).\n", "Q", "P(A) 0.7\n?P(B)\n!P(C)\n")
    assert dict(found) == pytest.approx({"Q(A)": 0.7, "Q(B)": 0.5, "Q(C)": 0})


def test_blocks_hold_even_when_they_are_not_asked_for(infer):
    program = (
        "t = {A, B}\nface = {1,...,3}\nDie(t, face!)\nWin(t)\n1 Die(x, 3)\nDie(x, 3) <=> Win(x).\n"
    )
    high = math.e / (2 + math.e)
    assert dict(infer(program, "Win", "Die(B, 1)\n")) == pytest.approx(
        {"Win(A)": high, "Win(B)": 0}
    )
    assert infer(program, "Die, Win", "Die(B, 1)\n", map=True).true == ("Die(A,3)", "Win(A)")


def test_functions_and_arithmetic(infer):
    mothers = "p motherOf(p)\nTall(p)\n2 Tall(motherOf(x)) => Tall(x)\n"
    found = infer(mothers, "Tall", "Ada = motherOf(Bo)\nTall(Ada)\n")
    assert dict(found) == pytest.approx({"Tall(Bo)": sigmoid(2)})
    steps = "n = {1,...,4}\nOn(n)\nOn(1).\nOn(i) ^ i < 3 => On(i + 1).\n"
    assert list(infer(steps, "On").values()) == [1, 1, 1, 0.5]


def test_predicates_without_arguments(infer):
    found = infer("Rain()\nWet()\n1 Rain() => Wet()\n", "Wet", evidence="Rain()")
    assert dict(found) == pytest.approx({"Wet()": sigmoid(1)})


@pytest.mark.slow
def test_lazy_grounding_is_smaller_and_agrees(infer, monkeypatch):
    program = "t = {1,...,30}\nS(t, t)\nE(t, t)\n-7 S(x, y)\n9 E(x, y) => S(x, y)\n"
    program += "0.5 S(x, y) ^ S(y, z) => S(x, z)\n"
    asked = {"evidence": "E(1,2), E(2,3)", "samples": 3000, "tolerance": 1}
    eager = infer(program, "S", method="mcsat", **asked)
    sizes, merged = [], grounding._merged

    def measured(batches, *rest):
        sizes.append(sum(len(batch.widths) for batch in batches))
        return merged(batches, *rest)

    monkeypatch.setattr(grounding, "_merged", measured)
    assert dict(infer(program, "S", method="lazy-mcsat", **asked)) == pytest.approx(
        dict(eager), abs=0.02
    )
    assert max(sizes) < 30**3 / 10


@pytest.mark.parametrize(
    ("program", "options", "message"),
    [
        (
            "P(x) => Q(x).\nR(x, x).\nP(A).\n!Q(x).",
            {},
            r"!P\(x\) v Q\(x\) \(.*p.mln:6\); P\(A\) \(",
        ),
        ("!E(x, x).", {"evidence": "E(B,B)"}, r"!E\(x,x\).* violates it where x = B"),
        ("B(person, person!)\nB(A, y).", {}, "exactly-one"),
        ("B(person, person!)", {"evidence": "B(A,A), B(A,B)"}, r"Exactly one of B\(A,_\)"),
        ("P(x) v Q(x)", {}, "p.mln:6: this formula has no weight"),
        ("", {"evidence": "P(x)"}, "evidence has no variables"),
        ("", {"evidence": "P(A), !P(A)"}, "and its negation"),
        ("", {"evidence": "Pp(A)"}, "Did you mean P"),
        ("", {"method": "mcmc"}, "no method 'mcmc'"),
        ("", {"samples": "many"}, "samples cannot be"),
        (
            "n = {1,...,600}\nS(n, n)\n1 S(x, y) ^ S(y, z) => S(x, z)",
            {"open": "S"},
            r"fit in memory: !S\(x,y\) v .*p.mln:8.* 216,000,000 groundings",
        ),
    ],
)
def test_refusals(infer, program, options, message):
    with pytest.raises(RelearnError, match=message):
        infer(PEOPLE + program, "P, Q, R", **options)


def test_the_command_writes_alchemys_results(tmp_path):
    (tmp_path / "p.mln").write_text('t = {A, "b c"}\nP(t)\n1 P(x)\n')
    ran = command("infer", tmp_path / "p.mln", "--query", "P", "--output", tmp_path / "r", "--json")
    assert ran.json["probabilities"]["P(A)"] == pytest.approx(sigmoid(1))
    assert (tmp_path / "r").read_text() == 'P(A) 0.731059\nP("b c") 0.731059\n'


def test_a_small_job_does_not_import_numba(tmp_path):
    (tmp_path / "p.mln").write_text(PEOPLE + "1 R(x, y) ^ P(x) => P(y)\n")
    script = "import relearn, sys; relearn.infer(sys.argv[1], query='P, R'); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script, tmp_path / "p.mln"], text=True)
    assert "relearn.mln.infer.message_passing" in modules.split()
    assert "numba" not in modules.split()
