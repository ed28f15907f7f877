"""cplint's and ProbLog's shorthands give the probabilities that they give there."""

import math

import pytest

import relearn
from relearn.errors import RelearnError
from relearn.inference import infer
from tests.cli.running import relearn as command

SHARED_WITH_PROBLOG = {
    "P::pack(I) :- weight(I,W), P is 1.0/W. weight(skis,5). weight(boots,4). query(pack(_)).": {
        "pack(skis)": 0.2,
        "pack(boots)": 0.25,
    },
    "P::a :- p(P). p(0.5). p(0.2). query(a).": {"a": 0.6},
    "P::a :- p(P). 0.5::p(0.4). evidence(a). query(p(0.4)).": {"p(0.4)": 1},
    "P::red(P). draw(R,G) :- P is R/(R+G), red(P). query(draw(3,1)).": {"draw(3,1)": 0.75},
    "P::a; Q::b :- p(P), Q is 1-P. p(0.3). c :- a, b. query(b). query(c).": {"b": 0.7, "c": 0},
    "0.5::a. 0.4::b. 0.8::c :- a. 0.5::\\+c :- b. query(c).": {"c": 0.32},
    "p(1). 0.5::p(2). 0.4::b(1). \\+p(X) :- b(X). query(p(_)).": {"p(1)": 0.6, "p(2)": 0.5},
    "n(3). 0.5::c(X) :- n(N), between(1,N,X). s :- c(_). query(s).": {"s": 0.875},
    "p(_) :- fail. 0.3::a :- \\+ p(1). query(a). query(p(1)).": {"a": 0.3, "p(1)": 0},
    "exp(-1)::a. b :- call(a). query(b).": {"b": math.exp(-1)},
    "0.5::p(A,B,C,D) :- A is -7 div 2, B is 7 rem 4, C is truncate(-2.7), D is sign(3). "
    "query(p(_,_,_,_)).": {"p(-4,3,-2,1)": 0.5},
    ":- unknown(fail). 0.3::a :- \\+ b. query(a).": {"a": 0.3},
    "0.3::b(1). p(X,Y) :- b(Y). q :- p(X,1), X = 3. query(q).": {"q": 0.3},
    "0.3::b(1). 0.5::b(2). is1(X) :- X == 1. q :- b(X), is1(X). query(q).": {"q": 0.3},
    "member(X,[X|_]). member(X,[_|T]) :- member(X,T). 0.5::a :- member(X,[1,2]). query(a).": {
        "a": 0.75
    },
}


COUNTING = """
:- set_pita(depth_bound,true). :- set_pita(depth,{}).
more(_):0.5. stops(N,N) :- \\+ more(N). stops(N,M) :- more(N), K is N + 1, stops(K,M).
a :- stops(0,N), N >= 2.
"""


@pytest.mark.parametrize(("text", "expected"), SHARED_WITH_PROBLOG.items())
def test_problogs_idioms(text, expected):
    assert dict(infer(text)) == pytest.approx(expected)
    problog = pytest.importorskip("problog")
    theirs = problog.get_evaluatable().create_from(problog.program.PrologString(text)).evaluate()
    assert {str(atom): p for atom, p in theirs.items()} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("red(P):P. a :- red(0.25).", 0.25),
        ("a:1-P :- p(P) ; q(P). p(0.9). q(0.9).", 0.1),
        ("d(X):uniform(X,[1,2,3,4]). a :- d(X), X > 1.", 0.75),
        ("d(T,X):discrete(X,[u:0.2,v:0.8]) :- t(T). t(1). t(2). a :- d(1,u), d(2,v).", 0.16),
        ("map_query b:0.6.\na :- b.", 0.6),
        (":- begin_lpad. a:0.6. :- end_lpad. drawn(G) :- findall(e(X), a(X), G).", 0.6),
        (COUNTING.format(4), 0.25 - 0.125),
        (COUNTING.format(5), 0.25 - 0.0625),
    ],
)
def test_cplints_idioms(text, expected):
    assert infer(text, "a")["a"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p(2).\nP::a :- p(P).", ":2: 2 is no probability"),
        ("p(high).\nP::a :- p(P).", ":2: high is no probability"),
        ("p(0.6).\nP::a; P::b :- p(P).", ":2: the head's probabilities sum to 1.2"),
        ("p.\nP::a :- p.", ":2: nothing binds the variable P"),
        ("a :- b.\nabducible b.", ":2: abducible"),
        ("b.\np(X) :- var(X), b. a :- p(_).", ":2: relearn cannot run var/1"),
        ("b.\np(X) :- X == one. a :- p(_).", ":2: nothing binds the variable X"),
        (":- begin_lpad. a:0.5 :- b. :- end_lpad.\nb :- findall(X,c(X),_).", ":2: .* findall/3"),
    ],
)
def test_faults_name_their_line(text, message):
    with pytest.raises(RelearnError, match=message):
        infer(text, "a")


def test_probabilities_come_from_a_table(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/alarm.csv").write_text("id,risk,rang\n1,0.5,yes\n2,0.5,no\n3,0.2,no\n4,,no\n")
    text = "P::alarm_rang(A) :- alarm_risk(A,P).\nP::any :- alarm_risk(_,P)."
    found = relearn.infer(text, query=["any", "alarm_rang(3)"], data=tmp_path / "data")
    assert dict(found) == pytest.approx({"any": 0.8, "alarm_rang(3)": 0.2})
    (tmp_path / "risk.pl").write_text(text)
    with relearn.connect(tmp_path / "data") as db, pytest.raises(RelearnError, match="pl:1: a mod"):
        db.load_program(tmp_path / "risk.pl", "alarm.rang")


def test_export_translates_a_program_without_any_data(fixtures):
    path = fixtures / "lpad/epidemic.pl"
    text = command("export", "--model", path, "--format", "problog").out
    assert "::" in text
    assert infer(text, "epidemic") == {"epidemic": 0.588}
    assert "lpad or problog" in command("export", "--model", path, "--format", "mln").refusal
