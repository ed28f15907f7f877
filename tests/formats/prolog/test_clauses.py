import pytest

from relearn.errors import RelearnError
from relearn.formats.prolog.clauses import clauses_of
from relearn.formats.prolog.reader import read_term
from relearn.logic.clauses import Clause
from relearn.logic.printing import clause_text


def converted(text, **options):
    return clauses_of(read_term(text, "f"), "f:7", **options)


@pytest.mark.parametrize(
    ("text", "clauses"),
    [
        ("h(X) :- a(X), (b(X) ; c(X))", ["h(X) :- a(X), b(X).", "h(X) :- a(X), c(X)."]),
        ("h(X) :- a(X), not(b(X,_))", ["h(X) :- a(X), \\+ b(X,_)."]),
        ("h(X) :- a(X), \\+ (b(X) ; c(X))", ["h(X) :- a(X), \\+ b(X), \\+ c(X)."]),
        ("h(X) :- a(X,Y), X == Y, X =\\= Y+1", ["h(X) :- a(X,Y), X = Y, X \\= Y+1."]),
        ("h(X) :- a(Y), X is -Y^2", ["h(X) :- a(Y), X is 0-(Y**2)."]),
        ("h(X) :- between(1,3,X), true", ["h(X) :- member(X,[1,2,3])."]),
        ("h(X,Y) :- number(X), \\+ var(Y), X >= Y", ["h(X,Y) :- X >= Y."]),
        ("h(f(a,[1])) :- fail ; b", ["h('f(a,[1])') :- b."]),
        (
            "h(X,S) :- a(X), (X > 0 -> S = up ; S = down)",
            ["h(X,S) :- a(X), X > 0, S = up.", "h(X,S) :- a(X), \\+ X > 0, S = down."],
        ),
        (
            "h(X) :- a(X), \\+ (a(Y), Y > X)",
            ["h(X) :- a(X), \\+ '$goal7_1'(X).", "'$goal7_1'(X) :- a(X), a(Y), Y > X."],
        ),
    ],
)
def test_bodies(text, clauses):
    assert [clause_text(Clause(c.heads[0], c.body)) for c in converted(text)] == clauses


@pytest.mark.parametrize(
    ("text", "probabilities", "is_fixed"),
    [
        ("a:1/4 ; b:0.5 :- c", (0.25, 0.5), True),
        ("0.25::a ; 1/2::b", (0.25, 0.5), True),
        ("a:0.4 ; '':0.6", (0.4,), True),
        ("t(0.2)::a", (0.2,), False),
        ("t(_)::a ; t(_)::b ; t(0.25)::c", (0.25, 0.25, 0.25), False),
    ],
)
def test_annotations(text, probabilities, is_fixed):
    (clause,) = converted(text, fixed=True)
    assert (clause.probabilities, clause.fixed) == (probabilities, is_fixed)


def test_only_p_fixes_a_clause_that_is_to_be_learned():
    assert [converted(text)[0].fixed for text in ("a:p(0.3)", "a:0.3")] == [True, False]


def test_a_disjunctive_body_is_still_one_choice():
    first, *helpers = converted("h(X):0.5 :- a(X) ; b(X)")
    assert first.body == helpers[0].heads == helpers[1].heads
    assert all(helper.is_certain for helper in helpers)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a:0.7 ; b:0.7", "sum to 1.4"),
        ("a:2", "no probability"),
        ("a:1/0", "no number"),
        ("a:0.5 ; b", "has no probability"),
        ("h :- a, !", "the cut"),
        ("h(L) :- findall(X,a(X),L)", "findall/3"),
        ("h([X|_]) :- a(X)", "a list with variables"),
        ("h(X) :- X is erf(1)", "the function erf/1"),
        ("h(X) :- (a(Y) -> b(X,Y) ; c(X))", "condition binds a variable"),
        ("h :- " + ",".join(["(a;b)"] * 40), "alternatives"),
    ],
)
def test_refusals_name_the_construct_and_line(text, message):
    with pytest.raises(RelearnError, match=f"^f:7: .*{message}"):
        converted(text)
