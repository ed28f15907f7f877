"""A program is understood, or the user is told what was not, with its line."""

import itertools
import math
import random

import pytest

from relearn.errors import RelearnError
from relearn.formats.lpad import parse_program, program_text
from relearn.inference import infer

pytestmark = pytest.mark.filterwarnings("ignore::relearn.errors.RelearnWarning")


def by_problog(text):
    problog = pytest.importorskip("problog")
    found = problog.get_evaluatable().create_from(problog.program.PrologString(text)).evaluate()
    return {str(atom): p for atom, p in found.items()}


@pytest.mark.parametrize(
    "text",
    [
        "0.5::cost(1+2). dear :- cost(X), X > 2. query(dear).",
        "a :- X = 1+2, X =:= 3. b :- X = 1+2, X = 3. c(Y) :- X = 2*3, Y is X. "
        "query(a). query(b). query(c(_)).",
        "P::a :- p(P). p(1/4). query(a).",
        ":- use_module(library(lists)). bag([1,2]). 0.5::pick(X) :- bag(L), member(X,L). "
        "n(N) :- bag(L), length(L,N). s(S) :- sum_list([2,5],S). t(X) :- nth1(2,[u,v],X). "
        "query(pick(_)). query(n(_)). query(s(_)). query(t(_)).",
        ":- use_module(library(lists)). 0.5::p(1). 0.5::p(2). a :- p(X), member(2,[X,3]). "
        "query(a).",
        "0.3::b. a :- not b. c :- not(b). d:-\\+b. e :- \\+\\+b. "
        "query(a). query(c). query(d). query(e).",
        "0.3::b. 0.5::c. a :- b. a :- c. evidence(not b). query(a).",
        "0.5::a. 0.8::c. 0.5::(not c) :- a. query(c).",
        "0.3::p(1,2). a :- call(p(1),2). b :- once(p(1,_)). query(a). query(b).",
        "p(a). p(b). 0.5::q(X,Y) :- p(X), p(Y), X @< Y. query(q(_,_)).",
        "a(X) :- X is 4/2. query(a(_)).",
    ],
)
def test_the_answers_are_problogs_and_need_no_warning(text):
    found = infer(text)
    assert dict(found) == pytest.approx(by_problog(text))
    assert not found.warnings


def test_each_dialect_has_its_own_arithmetic():
    numbers = [-7, -2, 3, 8]
    terms = [
        f"({x}) {op} ({y})" for op in ("//", "rem", "mod", "div") for x in numbers for y in (2, -3)
    ]
    terms += [f"{f}({x})" for f in ("round", "integer") for x in (-2.5, -1.5, 0.5, 2.5, 2.7, 3.5)]
    rules = "".join(f"a({number},X) :- X is {term}.\n" for number, term in enumerate(terms))
    assert infer(f"{rules}query(a(_,_)).") == by_problog(f"{rules}query(a(_,_)).")
    swi = ":- pita.\na(A,B,C,D) :- A is -7 // 2, B is -7 rem 2, C is round(2.5), D is integer(2.7)."
    assert list(infer(swi, "a(A,B,C,D)")) == ["a(-3,-1,3,3)"]
    exported = program_text(parse_program(swi).clauses, "problog")
    assert list(by_problog(f"{exported}query(a(_,_,_,_)).")) == ["a(-3,-1,3,3)"]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("b.\n:- retract(b).", ":2: the directive retract(b) is not run"),
        ("b.\n:- initialization(main).", ":2: the directive"),
        ("b.\n:- forall(b, assertz(c)).", ":2: the directive"),
        ("b.\n:- b, assertz(c).", ":2: the directive"),
        ("b.\n:- table p(_,min).", ":2: the directive"),
        ("b.\n:- set_sw(coin,[0.5,0.5]).", ":2: the directive"),
        ("b.\n:- set_prolog_flag(prefer_rationals,true).", ":2: the directive"),
        ("b.\n:- if(fail). :- endif.", ":2: conditions are not tested"),
        ("b.\n:- use_module('mine.py').", ":2: 'mine.py' is not loaded"),
        ("b.\n:- set_pita(prism_memoization,true).", ":2: the setting prism_memoization"),
        ("b.\n:- set_mc(single_var,yes).", ":2: the setting single_var"),
        ("b.\n:- pitaind.", ":2: answers are exact"),
        ("b.\nb --> [c].", ":2: this is a grammar rule"),
        ("b.\nx ~ gaussian(0,1) := b.", ":2: this is a distributional clause"),
        ("b.\nb => 5.", ":2: this is a rule with =>"),
        ("b.\n-b.", ":2: '-'(b) has the operator -"),
        ("b.\nutility(b,5).", ":2: utility/2 belongs to another"),
        ("b.\n0.5::evidence(b).", ":2: evidence cannot have a probability"),
        ("c.\nt(_)::b.", ":2: t(_) is a probability to be learned"),
        ("p(1).\nb :- \\+ q(X), p(X). q(2).", ":2: the body was reordered"),
        ("p(1).\nb :- X \\= 2, p(X).", ":2: the body was reordered"),
        ("p(1).\nb :- X == 1, p(X).", ":2: the body was reordered"),
        ("p(1).\nb :- nonvar(X), p(X).", ":2: the body was reordered"),
        ("p(1). b :- r(_).\nr(X) :- \\+ (p(X), X > 1), p(X).", ":2: the body was reordered"),
        ("p(1).\nb :- p(X), float(X).", ":2: float/1 holds of every number"),
        ("p(1.0).\nb :- p(1).", "An integer was matched with an equal float"),
        ("p(2).\nb :- X is 1.0 + 1, p(X).", "An integer was matched with an equal float"),
        ("p(x). p(4).\nb :- p(X), X > 3.", ":2: cannot evaluate X > 3 on a name"),
        ("cap-form(x).\nb :- cap-form(x).", "reads cap-form(..) as the subtraction"),
        ('p("x").\nb :- p(x).', ':1: "x" and x are one value'),
    ],
)
def test_what_could_change_an_answer_draws_one_warning(text, warning):
    (found,) = infer(f"{text}\na :- b.", "a").warnings
    assert warning in found


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (":- dynamic w/0.\n:- assertz(w).\na:0.5 :- w.", 0.5),
        (":- assertz((w :- v)), asserta(v).\na:0.5 :- w.", 0.5),
        (":- mc. :- begin_lpad. :- mcaction a/0. a:0.4. :- end_lpad.", 0.4),
        (":- begin_lpad. a:0.5 :- db(m(_)). :- end_lpad. m(1). m(2).", 0.75),
        (":- set_pita(single_var,true). a:0.5 :- m(_). m(1). m(2).", 0.5),
        (
            ":- set_pita(single_var,true). h(X):0.5 ; g(X):0.5. a :- h(1), g(2).",
            0,
        ),
        (":- table b/0. b:0.3. a :- tnot(b).", 0.7),
        ("r(X) :- \\+ q(X), p(X). q(2). p(1). a :- r(1).", 1),
        ("p(1.0). p(2). a :- p(X), X =:= 1.", 1),
    ],
)
def test_what_is_understood_draws_none(text, expected):
    found = infer(text, "a")
    assert (found["a"], found.warnings) == (pytest.approx(expected), ())
    assert infer(program_text(parse_program(text).clauses), "a")["a"] == pytest.approx(expected)


def test_a_consulted_file_is_read(tmp_path):
    (tmp_path / "more.pl").write_text("0.25::b.\n")
    (tmp_path / "main.pl").write_text(":- consult(more).\na :- b.\n")
    assert infer(tmp_path / "main.pl", "a") == {"a": 0.25}


@pytest.mark.parametrize(
    "clause",
    [
        "p(1) :- findall(X,p(X),_).",
        "p(1) :- p(s(X)), q(X).",
        "p(1) :- Y > 1.",
        "p(1) :- missing.",
        "p(1) :- \\+ p(1).",
        "p(1):0.7 ; r:0.7.",
        "p(1):gaussian(X,0,1).",
    ],
)
def test_a_clause_is_refused_only_by_a_query_that_reaches_it(clause):
    text = f"p(2):0.5. q(X) :- p(X).\n{clause}\nquery(p([_|_]))."
    assert infer(text, "q(2)") == {"q(2)": 0.5}
    for query in ("q(1)", "q(X)"):
        with pytest.raises(RelearnError, match="program:2: "):
            infer(text, query)


TREATMENT = "old:0.5. drug:0.9 ; rest:0.1 :- old. drug:0.2 :- \\+ old. "
TREATMENT += "well:0.4 :- drug. well:0.5 :- \\+ old."


def test_an_action_cuts_an_atom_off_from_its_causes():
    assert infer(TREATMENT, "old", "drug")["old"] == pytest.approx(0.9 / 1.1)
    acted = infer(TREATMENT, ["old", "well", "drug", "rest"], "do(drug)")
    assert dict(acted) == pytest.approx({"old": 0.5, "well": 0.55, "drug": 1, "rest": 0.05})
    assert infer(f"{TREATMENT} evidence(do(\\+ drug)).", "well", "\\+ old") == {"well": 0.5}
    spread = "has(_):0.1. has(2):0.5 :- has(1). has(1):0.5 :- has(2)."
    assert infer(spread, "has(2)", "do(has(1))") == pytest.approx({"has(2)": 0.55})
    assert infer("do(a):0.5. b :- do(a).", "b", "do(a)") == {"b": 1}
    with pytest.raises(RelearnError, match="both true and false"):
        infer(TREATMENT, "well", "do(drug), do(\\+ drug)")
    with pytest.raises(RelearnError, match="drugs/0 is not one"):
        infer(TREATMENT, "well", "do(drugs)")


def test_map_queries_agree_with_enumeration():
    for seed in range(25):
        rng = random.Random(seed)
        chances = [[rng.uniform(0.05, 0.45) for _ in range(2)] for _ in range(4)]
        proofs = [
            [(c, rng.randrange(2), rng.random() < 0.3) for c in rng.sample(range(4), 2)]
            for _ in range(3)
        ]
        proofs.append([(c, 0, False) for c in range(4)])
        text = "".join(
            f"{'map_query ' * (c < 2)}v({c},0):{p} ; v({c},1):{q}.\n"
            for c, (p, q) in enumerate(chances)
        )
        for proof in proofs:
            text += "e :- " + ", ".join("\\+ " * no + f"v({c},{v})" for c, v, no in proof) + ".\n"
        totals = dict.fromkeys(itertools.product(range(3), repeat=2), 0.0)
        for world in itertools.product(range(3), repeat=4):
            if any(all((world[c] == v) != no for c, v, no in proof) for proof in proofs):
                shares = [[*own, 1 - sum(own)][v] for own, v in zip(chances, world, strict=True)]
                totals[world[:2]] += math.prod(shares)
        best = max(totals, key=totals.get)
        found = infer(text, ["v(0,X)", "v(1,X)"], "e", map=True)
        assert found.true == tuple(f"v({c},{v})" for c, v in enumerate(best) if v < 2)
        assert math.exp(found.details["log_probability"]) == pytest.approx(totals[best])


def test_a_body_in_any_order_gives_problogs_answer_or_a_warning():
    goals = ["p(X)", "q(Y)", "\\+ q(X)", "\\+ p(Y)", "X \\= Y", "X == Y", "X \\== 1", "Y = 2"]
    goals += ["r(X)", "not (p(X), q(X))", "nonvar(X)", "X @< Y"]
    facts = "0.5::p(1). 0.4::p(2). 0.3::q(2). 0.6::q(3). r(Z) :- \\+ p(Z), q(Z). query(a).\n"
    rng, silent = random.Random(0), 0
    for _ in range(80):
        body = [*goals[:2], *rng.sample(goals[2:], 2)]
        text = f"{facts}a :- {', '.join(rng.sample(body, 4))}."
        found = infer(text)
        if not found.warnings:
            assert found["a"] == pytest.approx(by_problog(text)["a"]), text
            silent += 1
    assert silent > 10
