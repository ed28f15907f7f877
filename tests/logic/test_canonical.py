import itertools
import random

import pytest

from relearn.errors import RelearnError
from relearn.logic.canonical import canonical_clause
from relearn.logic.clauses import Aggregate, AggregateTest, AnnotatedClause, Clause, Literal
from relearn.logic.components import components
from relearn.logic.encoding import decode, encode
from relearn.logic.printing import clause_text
from relearn.logic.subsumption import equivalent, subsumes
from relearn.logic.terms import Expr, Var

H, X, Y, Z = map(Var, ("H0", "X", "Y", "V0"))
HEAD = Literal("t", (H,))


def random_clause(rng):
    def literal():
        name, arity = rng.choice([("p", 2), ("p", 2), ("q", 1)])
        return Literal(name, tuple(rng.choice([H, X, Y, Z, X, Y, "a"]) for _ in range(arity)))

    return Clause(HEAD, tuple(dict.fromkeys(literal() for _ in range(rng.randint(1, 4)))))


def are_variants(first, second):
    renamings = (dict(zip((X, Y, Z), p, strict=True)) for p in itertools.permutations((X, Y, Z)))
    return any(set(first.substitute(r).body) == set(second.body) for r in renamings)


def test_two_clauses_share_a_canonical_form_exactly_when_they_are_variants():
    rng = random.Random(0)
    clauses = [random_clause(rng) for _ in range(120)]
    for clause in clauses[:60]:
        renaming = dict(zip((X, Y, Z), rng.sample((X, Y, Z), 3), strict=True))
        body = clause.substitute(renaming).body
        clauses.append(Clause(HEAD, tuple(rng.sample(body, len(body)))))
    for first, second in itertools.combinations(clauses, 2):
        same = canonical_clause(first) == canonical_clause(second)
        assert same == are_variants(first, second), (clause_text(first), clause_text(second))


def test_subsumption_equals_trying_every_substitution():
    rng = random.Random(1)
    for _ in range(400):
        general, specific = random_clause(rng), random_clause(rng)
        expected = any(
            set(general.substitute(dict(zip((X, Y, Z), terms, strict=True))).body)
            <= set(specific.body)
            for terms in itertools.product((H, X, Y, Z, "a"), repeat=3)
        )
        assert subsumes(general, specific) == expected


def test_no_such_row_is_not_weaker_than_no_such_value():
    none_at_all = Clause(HEAD, (Literal("p", (H, X), negated=True),))
    not_this_one = Clause(HEAD, (Literal("p", (H, "a"), negated=True),))
    assert not subsumes(none_at_all, not_this_one)
    assert equivalent(none_at_all, none_at_all.substitute({X: Y}))


def test_components_meet_only_in_the_head():
    a, b, c, d = Literal("p", (H, X)), Literal("q", (H,)), Literal("q", (Y,)), Literal("p", (X, Y))
    assert components((a, b, c, d), {H}) == [(a, c, d), (b,)]


def test_printing_quotes_text_and_hides_lone_variables():
    body = (Literal("Has", (H, X, "O'Brien", Y)), Literal(">", (Expr("-", (X, -1)), 1e-5)))
    text = clause_text(Clause(HEAD, body), 0.25)
    assert text == r"t(H0):0.25 :- 'Has'(H0,X,'O\'Brien',_), X-(-1) > 1.0e-05."


def test_encoding_round_trips_and_refuses_other_shapes():
    aggregate = Aggregate("share", (Literal("p", (H, X)),), None, (Literal("q", (X,), True),))
    items = (
        Clause(HEAD, (AggregateTest(aggregate, ">=", 0.5),)),
        AnnotatedClause((HEAD,), (0.3,), (Literal("member", (H, Expr("list", (1, "a")))),)),
    )
    assert decode(encode(items)) == items
    with pytest.raises(RelearnError, match="well-formed"):
        decode({"head": {"var": "X"}, "body": []})
