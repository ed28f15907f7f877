"""Inference on random programs against world enumeration and against ProbLog."""

import math
import random

import pytest

from relearn.formats.lpad import parse_program, program_text
from relearn.inference import infer
from relearn.lpad.infer import bdd
from tests.lpad.worlds import Worlds, queries, random_evidence, random_program


def assert_same(found, expected, tolerance=1e-9):
    for atom in {*found, *expected}:
        assert found.get(atom, 0) == pytest.approx(expected.get(atom, 0), abs=tolerance), atom


def case(seed):
    text = random_program(seed)
    worlds = Worlds(text)
    return text, worlds, random_evidence(seed, worlds)


def by_problog(text, asked, evidence=None):
    problog = pytest.importorskip("problog")
    lines = [f"query({query})." for query in asked]
    lines += [f"evidence({atom},{str(held).lower()})." for atom, held in (evidence or {}).items()]
    program = problog.program.PrologString(text + "\n".join(lines))
    found = problog.get_evaluatable().create_from(program).evaluate()
    return {str(atom): probability for atom, probability in found.items()}


@pytest.mark.parametrize("seed", range(60))
def test_marginals_agree_with_world_enumeration(seed):
    text, worlds, evidence = case(seed)
    expected = worlds.marginals(evidence)
    assert_same(infer(text, queries(), evidence), expected)
    # A ground query grounds a different part of the program, with other calls.
    atom = random.Random(seed).choice(sorted(expected))
    assert_same(infer(text, atom, evidence), {atom: expected[atom]})


@pytest.mark.parametrize("seed", range(100, 115))
def test_marginals_agree_with_problog_on_the_exported_program(seed):
    text, _, evidence = case(seed)
    exported = program_text(parse_program(text).clauses, "problog")
    assert_same(infer(text, queries(), evidence), by_problog(exported, queries(), evidence))


@pytest.mark.parametrize("seed", range(200, 230))
def test_the_explanation_is_a_likeliest_world(seed):
    text, worlds, evidence = case(seed)
    candidates = worlds.meeting(evidence)
    best = max(probability for _, probability in candidates)
    winners = [true for true, probability in candidates if math.isclose(probability, best)]
    assert set(infer(text, queries(), evidence, map=True).true) in winners


@pytest.mark.parametrize("seed", range(300, 308))
def test_sampling_stays_within_its_bound(seed):
    text, worlds, evidence = case(seed)
    found = infer(text, queries(), evidence, method="sample", settings={"samples": 20_000})
    assert found.error_bound < 0.05
    assert_same(found, worlds.marginals(evidence), found.error_bound)


@pytest.mark.parametrize("seed", range(400, 405))
def test_the_pure_python_diagrams_give_the_same(seed, monkeypatch):
    from dd import autoref

    monkeypatch.setattr(bdd, "_library", lambda: autoref)
    text, worlds, evidence = case(seed)
    assert_same(infer(text, queries(), evidence), worlds.marginals(evidence))


@pytest.mark.parametrize(
    "text",
    [
        "b(1). b(2). 0.5::a :- b(_).",
        "0.4::b. 0.5::c. 0.3::a :- b ; c.",
        "0.4::b(1). 0.5::b(2). 0.2::c(2). a :- \\+ (b(X), c(X)).",
        "0.4::b(1,1). 0.5::b(1,2). a :- \\+ b(X,X).",
        "0.5::b(X) :- between(1,4,X). a :- b(X), b(Y), X + Y =:= 5, X < Y.",
        "0.5::b(N). c(0). c(N) :- N > 0, M is N - 1, b(N), \\+ c(M). a :- c(5).",
        "1/3::b(1); 1/3::b(2); 1/3::b(3). a :- b(X), Y is X mod 2, Y == 1.",
    ],
)
def test_corners_of_the_language_agree_with_problog(text):
    assert_same(infer(text, "a"), by_problog(text + "\n", ["a"]))
