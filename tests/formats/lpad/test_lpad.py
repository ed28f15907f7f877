import random

import pytest

from relearn.errors import RelearnError
from relearn.formats.lpad import annotated_text, parse_program, program_text
from relearn.logic.clauses import AnnotatedClause, Literal
from relearn.logic.terms import Expr, Var
from tests.lpad.worlds import random_program

NAMES = ["a", "B", "41L", "it's", "two words", "é", "\\", "a\nb", "%", "mod", "table", "[]", ""]
CONSTANTS = [*NAMES, 0, -3, 2.5, 1e-7, -1e22]


def random_clause(rng):
    x, y = Var("X"), Var("Y")

    def atom(terms):
        return Literal(rng.choice(NAMES[:-2]), tuple(rng.choices(terms, k=rng.randint(0, 3))))

    def arithmetic(depth):
        if not depth:
            return rng.choice([x, 2, -1, 0.5])
        operator = rng.choice(["+", "-", "*", "/", "//", "mod", "min", "**"])
        return Expr(operator, (arithmetic(rng.randrange(depth)), arithmetic(depth - 1)))

    body = [Literal("r", (x, x)), Literal("is", (y, arithmetic(2))), atom([x, y, *CONSTANTS])]
    body += [atom([x, *CONSTANTS]).negate()]
    body += [Literal(rng.choice(["<", "=<", "=", "\\="]), (y, arithmetic(rng.randrange(3))))]
    body += [Literal("member", (y, Expr("list", tuple(rng.sample(CONSTANTS, 2)))))]
    heads = tuple(atom([x, y, *CONSTANTS]) for _ in range(rng.randint(1, 3)))
    shares = tuple(rng.choice([rng.random() / 3, 1e-9, 0.0]) for _ in heads)
    return AnnotatedClause(heads, shares, tuple(body))


@pytest.mark.parametrize("format", ["lpad", "problog"])
def test_any_clause_survives_a_round_trip(format):
    rng = random.Random(0)
    for _ in range(300):
        clause = random_clause(rng)
        text = program_text([clause], format)
        assert parse_program(text).clauses == [clause], text


def test_damaged_programs_parse_or_get_a_clear_error():
    rng, refused = random.Random(0), 0
    original = random_program(1) + "query(p(X)).\nevidence(\\+ q).\n:- dynamic f/1.\n"
    for _ in range(500):
        cut = rng.randrange(len(original))
        try:
            parse_program(
                original[:cut] + rng.choice("():;.,'[X1 -") + original[cut + rng.randrange(3) :],
                "f",
            )
        except RelearnError as error:
            assert str(error).startswith("f:")
            refused += 1
    assert 100 < refused < 500


def test_both_syntaxes_mean_the_same():
    cplint = parse_program(":- pita.\n:- begin_lpad.\nh(X):1/4 ; g:0.5 :- b(X).\n:- end_lpad.")
    assert cplint.clauses == parse_program("0.25::h(X); 1/2::g :- b(X).").clauses
    assert cplint.clauses[0].origin == "program:3"


@pytest.mark.parametrize(
    ("text", "fixed"),
    [
        ("0.2::a. 0.3::b :- a. c.", [False, False, True]),
        ("0.2::a. t(_)::b :- a. t(0.1)::c. 0.4::d :- a.", [True, False, False, True]),
        ("a:0.2. b:t(0.3) :- a. c:p(0.1).", [False, False, True]),
        ("bg([(a:0.2)]). in([(b:0.3 :- a)]). output(b/0). begin(model(m)). b.", [True, False]),
    ],
)
def test_which_clauses_learning_leaves_alone(text, fixed):
    assert [clause.fixed for clause in parse_program(text).clauses] == fixed


def test_tests_are_written_after_what_binds_them():
    (clause,) = parse_program("h:0.5 :- Y > 1, \\+ c(X), Y is X + 1, b(X).").clauses
    assert annotated_text(clause) == "h:0.5 :- b(X), \\+ c(X), Y is X+1, Y > 1."
