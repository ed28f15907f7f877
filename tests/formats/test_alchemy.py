import contextlib
import itertools
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relearn.errors import RelearnError
from relearn.formats.alchemy import read_alchemy
from relearn.formats.alchemy.evidence import Evidence
from relearn.formats.alchemy.network import network_of
from relearn.formats.alchemy.program import parse_program, read_program
from relearn.formats.alchemy.writer import clause_text, evidence_text, network_text
from relearn.logic.clauses import Literal
from relearn.logic.markov import Declaration, Network, WeightedClause
from tests.mln.worlds import World, network

HEAD = "t = {A, B}\nP(t)\nQ(t)\nS(t)\nR(t, t)\n"
quick = settings(max_examples=50, deadline=None, derandomize=True, database=None)


def clauses(formula):
    return [(c.weight, clause_text(c)) for c in network(HEAD + formula).clauses]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("2 P(x) ^ Q(x) v S(x)", [(1, "P(x) v S(x)"), (1, "Q(x) v S(x)")]),
        ("2 P(x) => Q(x) => S(x)", [(1, "P(x) v S(x)"), (1, "!Q(x) v S(x)")]),
        ("2 P(x) <=> Q(x)", [(1, "P(x) v !Q(x)"), (1, "!P(x) v Q(x)")]),
        ("3 P(x) ^ !Q(x)", [(-3, "!P(x) v Q(x)")]),
        ("3 P(x) ^ Q(x) ^ (P(y) v S(y))", [(1.5, "P(y) v S(y)"), (-1.5, "!P(x) v !Q(x)")]),
        ("P(x) ^ Q(x).", [(float("inf"), "P(x)."), (float("inf"), "Q(x).")]),
        ("-.5e1 P(+x) v Q(x)", [(-5, "P(A) v Q(A)"), (-5, "P(B) v Q(B)")]),
        ("1 *P(x) v Q(x)", [(1, "P(x) v Q(x)"), (1, "!P(x) v Q(x)")]),
        ("1 P(x) => EXIST y R(x, y)", [(1, "EXIST y !P(x) v R(x,y)")]),
        ("1 (exist y R(x, y)) => P(y)", [(1, "!R(x,y) v P(y')")]),
        ("1 R(x, y) ^ x != y /* so */\n  => P(x) // end", [(1, "!R(x,y) v (x = y) v P(x)")]),
        ("P(x)\nP(x)", [(0, "P(x)"), (0, "P(x)")]),
        ("t f(t)\n1 !P(f(x))", [(1, "!P(value1) v !isReturnValueOff(value1,x)")]),
    ],
)
def test_clausal_form(formula, expected):
    assert clauses(formula) == expected


def random_formula(rng, depth):
    """Its text, and a function of a world's facts and a binding that tells its truth."""
    if not depth:
        name = rng.choice("PQR")
        terms = [rng.choice("xyA") for _ in range(1 + (name == "R"))]
        return f"{name}({','.join(terms)})", lambda w, b: (name, tuple(b[t] for t in terms)) in w
    op = rng.choice(["!", "^", "v", "=>", "<=>", "EXIST", "FORALL"])
    (left, p), (right, q) = (random_formula(rng, rng.randrange(depth)) for _ in range(2))
    if op == "!":
        return f"!{left}", lambda w, b: not p(w, b)
    if op.isupper():
        v, combine = rng.choice("xy"), any if op == "EXIST" else all
        return f"({op} {v} {left})", lambda w, b: combine(p(w, b | {v: c}) for c in "AB")
    table = {"^": min, "v": max, "=>": lambda a, b: a <= b, "<=>": lambda a, b: a == b}[op]
    return f"({left} {op} {right})", lambda w, b: table(p(w, b), q(w, b))


def test_clauses_hold_just_when_their_formula_does():
    rng, blank = random.Random(1), World({"t": ["A", "B"]}, set())
    for _ in range(150):
        text, holds = random_formula(rng, 4)
        net = network(f"{HEAD}{text}.")
        atoms = [atom for declaration in net.declarations for atom in blank.atoms(declaration)]
        for _ in range(4):
            world = blank.changed(true=rng.sample(atoms, rng.randint(0, len(atoms))))
            bindings = ({"x": x, "y": y, "A": "A"} for x, y in itertools.product("AB", "AB"))
            satisfied = (
                world.true_groundings(net, c) == 2 ** len(c.universal) for c in net.clauses
            )
            assert all(satisfied) == all(holds(world.facts, b) for b in bindings), text


constants = st.one_of(st.integers(-(10**9), 10**9), st.text(max_size=6))


@quick
@given(
    st.lists(constants, min_size=2, max_size=2), st.floats(allow_nan=False, allow_infinity=False)
)
def test_a_network_reads_back_whatever_its_constants(values, weight):
    clause = WeightedClause((Literal("R", tuple(values), negated=True),), weight)
    text = network_text(Network((Declaration("R", ("a b", "T"), (1,)),), (clause,)))
    read = network(text)
    assert read.declarations == (Declaration("R", ("a b", "T"), (1,)),)
    assert read.weights == (weight,)
    assert list(map(str, read.clauses[0].literals[0].args)) == list(map(str, values))
    assert network(network_text(read)) == read


@quick
@given(st.dictionaries(constants.map(str), st.sampled_from([0, 1, None, 0.25]), max_size=5))
def test_evidence_reads_back(truths):
    evidence = Evidence()
    text = evidence_text((Literal("P", (value,)), truth) for value, truth in truths.items())
    evidence.read(text, "e.db", lambda name: Declaration(name, ("t",)))
    assert {str(row[0]): truth for row, truth in evidence.atoms["P"].items()} == truths


WORDS = 'P Q R t f x y A 1 2.5 -3 ( ( ) ) , ! ^ v => <=> = < + * - . ... { } " \n \n EXIST /* : ?'


def test_token_soup_is_read_or_refused_cleanly():
    rng, read = random.Random(2), 0
    words = [*WORDS.split(" "), "P(x)", "R(x,y)", "f(x)", "P(A)", "#include", "\0", "é"]
    for _ in range(1500):
        text = " ".join(rng.choices(words, k=rng.randint(1, 7)))
        with contextlib.suppress(RelearnError):
            Evidence().read(f"P(A)\n{text}", "e.db", lambda name: Declaration(name, ("t",)))
        with contextlib.suppress(RelearnError):
            net = network(f"{HEAD}t f(t)\n{text}")
            assert len(network(network_text(net)).clauses) == len(net.clauses)
            read += 1
    assert read > 50


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("P(x) ^", "program:6:7: expected an atom, not the end"),
        ("P(x) Q(x)", "6:6: expected a connective"),
        ("1 P(x, y)", r"program:6: P has 2 arguments here, but is declared as P\(t\)"),
        ("1 Pp(x)", "Pp is not declared. Did you mean P"),
        ("U(u)\n1 U(x) v P(x)", "x is both a u and a t"),
        ("u = {3,...,1}", "a range rises"),
        ('#include "functions.cpp"', r"linked C\+\+ functions"),
        ('#include "absent.mln"', "cannot include absent.mln"),
        ("P(x) * (Q(x) = 0.3)", "real-valued terms"),
        ("1:2 P(x)", "utilities"),
        # Deeper than the recursion limit, which importing ProbLog raises to 10,000.
        ("!" * 20_000 + "P(x)", "nested too deeply"),
        ("u = {1,...,30}\nU(u)\n1 EXIST x U(x) ^ P(y)", "more than 200,000 clauses"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, message):
    with pytest.raises(RelearnError, match=message):
        network(HEAD + text)


def test_includes_are_read_once(tmp_path):
    (tmp_path / "a.mln").write_text('#include "b.mln"\n1 P(x)\n')
    (tmp_path / "b.mln").write_text('#include "a.mln"\nn = {1,...,3,7}\nP(n)\n')
    net = network_of(read_program(tmp_path / "a.mln"))
    assert (net.constants, net.weights) == ({"n": (1, 2, 3, 7)}, (1,))


def rows(source, name):
    (predicate,) = (p for p in source.predicates if p.name == name)
    return sorted(tuple(row.values()) for row in source.tables[predicate.table.name].to_pylist())


def test_a_folder_has_a_world_for_each_database(tmp_path):
    (tmp_path / "m.mln").write_text("P(t, n!)\nQ(t)\nP(x, 1) * (Q(x) = 2)\n")
    (tmp_path / "one.db").write_text('P(A, 1)\nP(7,2) // a number among names\n!Q("x, y")\n')
    (tmp_path / "two.db").write_bytes("?Q(Z)\r\nQ(É) 0.25\r\n".encode("utf-16"))
    source = read_alchemy(tmp_path)
    assert source.declarations.worlds == ("one", "two")
    assert source.declarations.extras["exclusive"] == {"P": [1]}
    assert rows(source, "P") == [("one", "7", 2), ("one", "A", 1)]
    assert rows(source, "$prior Q") == [("two", "Z", 0.5), ("two", "É", 0.25)]
    assert [value for _, value in rows(source, "$t")] == ["7", "A", "x, y", "Z", "É"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("P(A, B)", "P has 2 arguments"),
        ("P(A B)", "cannot read"),
        ("Q(A)", "the predicate Q is not declared"),
        ("!P(A)", r"an earlier line gives P\(A\) another truth value"),
        ("P(B) 1.5", "1.5 is not a probability, and real-valued terms"),
    ],
)
def test_bad_evidence_is_refused_by_line(tmp_path, line, message):
    (tmp_path / "m.mln").write_text("P(t)\n")
    (tmp_path / "e.db").write_text(f"P(A)\n!P(C)\n{line}\n")
    with pytest.raises(RelearnError, match=f"e.db:3: {message}"):
        read_alchemy(tmp_path / "e.db")


def test_alchemys_examples_load_or_are_refused_by_name(shared):
    refused = {}
    for path in sorted((shared / "data/alchemy/examples").rglob("*.mln")):
        try:
            net = network_of(read_program(path))
        except RelearnError as error:
            refused[f"{path.parent.name}/{path.stem}"] = str(error)
        else:
            assert network_of(parse_program(network_text(net))) == net
    reasons = {"hybrid/robotmap": "real-valued", "rdt/marketing": "utilities"}
    reasons |= {"ie/seg": "Infield is not declared", "exdata/univ": "publication is not declared"}
    assert set(refused) == set(reasons)
    assert all(reason in refused[name] for name, reason in reasons.items())
