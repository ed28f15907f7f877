"""Background rules, from text to tables, against a naive fixpoint in Python."""

import itertools
import random

import pytest

from relearn.errors import RelearnError
from tests.formats.fact_files import catalog_of, facts

CONSTANTS = range(4)
WORLDS = ("u", "v")
# Each layer may call itself and those before it, and negate only those before it.
LAYERS = ((("e", 2), ("n", 1)), (("p", 2), ("q", 1)), (("r", 2), ("s", 0)))


def random_rule(rng, layer, head):
    def atom(layers, variables):
        name, arity = rng.choice([signature for group in layers for signature in group])
        return name, tuple(rng.choice([*variables * 4, *CONSTANTS]) for _ in range(arity))

    positive = [atom(LAYERS[: layer + 1], ["X", "Y", "Z"]) for _ in range(rng.randint(1, 2))]
    bound = sorted({a for _, args in positive for a in args if isinstance(a, str)})
    negative = [atom(LAYERS[:layer], bound) for _ in range(rng.random() < 0.4)]
    less = [tuple(rng.sample(bound, 2))] if len(bound) > 1 and rng.random() < 0.3 else []
    return (
        (head[0], tuple(rng.choice([*bound * 4, 1]) for _ in range(head[1]))),
        positive,
        negative,
        less,
    )


def rule_text(head, positive, negative, less):
    def keyed(atom):
        return f"{atom[0]}({','.join(map(str, ('M', *atom[1])))})"

    goals = [*map(keyed, positive), *(f"\\+ {keyed(atom)}" for atom in negative)]
    return f"{keyed(head)} :- {', '.join(goals + [f'{a} < {b}' for a, b in less])}."


def least_model(known, layers):
    for rules in layers:
        size = None
        while size != len(known):
            size = len(known)
            for rule, values in itertools.product(rules, itertools.product(CONSTANTS, repeat=3)):
                value = dict(zip("XYZ", values, strict=True))
                head, positive, negative, less = rule

                def ground(atom, value=value):
                    return atom[0], tuple(value.get(term, term) for term in atom[1])

                holds = known.issuperset(map(ground, positive))
                holds &= known.isdisjoint(map(ground, negative))
                if holds and all(value[a] < value[b] for a, b in less):
                    known.add(ground(head))
    return known


@pytest.mark.parametrize("seed", range(5))
def test_random_stratified_programs(seed, tmp_path):
    rng = random.Random(seed)
    layers = [
        [random_rule(rng, layer, head) for head in LAYERS[layer] for _ in range(3)]
        for layer in (1, 2)
    ]
    given = {
        world: {
            (name, args)
            for (name, arity), share in ((("e", 2), 0.35), (("n", 1), 0.6), (("p", 2), 0.1))
            for args in itertools.product(CONSTANTS, repeat=arity)
            if rng.random() < share
        }
        for world in WORLDS
    }
    lines = ["output(s/0). input(e/2). input(n/1)."] + [rule_text(*r) for rs in layers for r in rs]
    lines += [f"input({name}/{arity})." for name, arity in LAYERS[1] + LAYERS[2]]
    for world, atoms in given.items():
        listed = [f"{name}({','.join(map(str, args))})." for name, args in sorted(atoms)]
        lines += [f"begin(model({world})).", *listed, f"end(model({world}))."]
    catalog = catalog_of("\n".join(lines), tmp_path)
    models = {world: least_model(set(atoms), layers) for world, atoms in given.items()}
    for name, arity in LAYERS[1] + LAYERS[2]:
        expected = {(w, *args) for w in WORLDS for found, args in models[w] if found == name}
        assert facts(catalog, name, arity) == expected, "\n".join(lines)


@pytest.fixture(scope="module")
def catalog(tmp_path_factory):
    text = """
        edge(a,b). edge(b,c). edge(c,a). edge(c,d).
        size(a,1). size(b,4). size(c,null). size(d,2.5).
        ring([a,b]). ring([b,[c]]).
        reach(X,Y) :- edge(X,Y).
        reach(X,Z) :- reach(X,Y), reach(Y,Z).
        even(0).
        even(N) :- odd(M), M < 4, N is M + 1.
        odd(N) :- even(M), N is M + 1.
        geq(X,Y) :- number(X), X >= Y.
        big(X) :- size(X,S), geq(S,2).
        small(X) :- size(X,S), \\+ geq(S,2), number(S).
        top(N) :- odd(N), \\+ (odd(M), M > N).
        sign(N,S) :- even(N), (N > 0 -> S = plus ; S = 0).
        inverse(N,I) :- even(N), I is 1 / N.
        on_ring(X) :- ring(R), member(X,R).
        colour(C) :- member(C,[red,green]).
        pair(Ab,AB) :- edge(Ab,AB), Ab = a.
        cyclic :- reach(X,X).
        isolated :- edge(d,_).
        all_go_on :- forall(edge(_,Y), size(Y,_)).
        win(X) :- edge(X,Y), \\+ win(Y).
        first(X) :- edge(X,_), !.
        uses_first(X) :- first(X).
        typo(X) :- egde(X,_).
        anything(X,_) :- edge(X,_).
        mass(a,9). mass(b,10). mass(c,null).
        heavier(X,Y) :- mass(X,A), mass(Y,B), number(A), number(B), A > B.
    """
    return catalog_of(text, tmp_path_factory.mktemp("rules"))


@pytest.mark.parametrize(
    ("name", "arity", "expected"),
    [
        ("reach", 2, set(itertools.product("abc", "abcd"))),
        ("even", 1, {(0,), (2,), (4,)}),
        ("big", 1, {("b",), ("d",)}),
        ("small", 1, {("a",)}),
        ("top", 1, {(5,)}),
        ("sign", 2, {(0, "0"), (2, "plus"), (4, "plus")}),
        ("inverse", 2, {(2, 0.5), (4, 0.25)}),
        ("on_ring", 1, {("a",), ("b",), ("[c]",)}),
        ("colour", 1, {("red",), ("green",)}),
        ("pair", 2, {("a", "b")}),
        ("heavier", 2, {("b", "a")}),
        ("cyclic", 0, {()}),
        ("isolated", 0, set()),
        ("all_go_on", 0, {()}),
    ],
)
def test_constructs(catalog, name, arity, expected):
    assert facts(catalog, name, arity) == expected


@pytest.mark.parametrize(
    ("signature", "message"),
    [
        (("win", 1), "data.pl:22: this rule depends on its own negation"),
        (("first", 1), "data.pl:23: relearn cannot run the cut"),
        (("uses_first", 1), "data.pl:23: relearn cannot run the cut"),
        (("typo", 1), "data.pl:25: this rule calls egde/2"),
        (("anything", 2), "data.pl:26: nothing gives _ a value"),
    ],
)
def test_what_cannot_run_is_named_when_used(catalog, signature, message):
    with pytest.raises(RelearnError, match=message):
        catalog.vocabulary[signature]


def test_an_endless_count_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr("relearn.engine.rules.MAX_COUNTING_ROUNDS", 3)
    catalog = catalog_of("nat(0).\nnat(N) :- nat(M), N is M + 1.\nnext(N) :- nat(N).", tmp_path)
    for name in ("nat", "next"):
        with pytest.raises(RelearnError, match=r"data.pl:2: .* after 3 rounds"):
            catalog.vocabulary[name, 1]


def test_an_overflow_spoils_only_its_own_rule(tmp_path):
    text = "n(4000000000).\nhuge(H) :- n(N), H is N * N * N * N, H mod 2 =:= 0.\ncopy(N) :- n(N)."
    assert facts(catalog_of(text, tmp_path), "copy", 1) == {(4000000000,)}


@pytest.mark.parametrize("body", ["e(X,_), e(Y,_)", "e(X,Y) ; far(X,Z), e(Z,Y)"])
def test_too_many_facts_are_refused(tmp_path, monkeypatch, body):
    monkeypatch.setattr("relearn.engine.rules.MAX_FACTS", 5)
    catalog = catalog_of(f"e(1,2). e(2,3). e(3,1).\nfar(X,Y) :- {body}.", tmp_path)
    with pytest.raises(RelearnError, match=r"data\.pl:2: cannot work out far/2. It has over 5"):
        catalog.vocabulary["far", 2]
