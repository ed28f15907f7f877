"""Counting a transitive clause gives what grounding it gives."""

import itertools
import random

import numpy as np
import pytest

from relearn.engine.counter import Counter
from relearn.formats.lpad import parse_program
from relearn.lpad.infer.example_derivations import derivations_for
from relearn.lpad.infer.two_rounds import can_count, count_two_rounds
from relearn.lpad.weights.noisy_or import Fitting
from relearn.lpad.weights.program_fitting import TheoryFitter, two_round_likelihood
from relearn.models.link_functions import intensities
from tests.lpad.learning import learning_task, probabilities

FIRST = "s(A,B):0.3 :- w(A,W), w(B,W).\ns(A,B):0.6 :- e(A,B).\n"


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    rng, worlds = random.Random(0), []
    for _ in range(3):
        pairs = list(itertools.product("abcde", repeat=2))
        facts = [f"w({x},{w})." for x in "abcde" for w in rng.sample(range(6), 2)]
        facts += [f"e({x},{y})." for x, y in rng.sample(pairs, 5)]
        same = [f"s({x},{y})" for x, y in pairs]
        worlds.append(facts + [f"{s}." if rng.random() < 0.4 else f"neg({s})." for s in same])
    return learning_task(tmp_path_factory.mktemp("same"), ["s/2"], worlds)


@pytest.mark.parametrize(
    "body", ["s(A,C), s(C,B)", "e(A,C), s(C,B)", "s(C,B), s(A,C), \\+ e(C,_), A \\= B"]
)
def test_likelihood_gradient_and_optimum_equal_those_of_the_diagrams(task, body):
    clauses = parse_program(f"{FIRST}s(A,B):0.4 :- {body}.").clauses
    (derivation,) = derivations_for(task, clauses, 2)
    assert can_count(task, derivation)
    rounds, fitter = count_two_rounds(Counter(task), derivation), TheoryFitter(task, depth=2)
    theta = intensities(probabilities(clauses))
    value, slopes = two_round_likelihood(rounds, task, theta)
    assert value == pytest.approx(fitter.log_likelihood(clauses))
    steps = [
        two_round_likelihood(rounds, task, theta + step)[0] - value for step in 1e-7 * np.eye(3)
    ]
    assert rounds.gradient(theta, slopes) == pytest.approx(np.array(steps) / 1e-7, rel=1e-4)
    counted, grounded = (fitter.fit(clauses, Fitting(), lifted=lifted) for lifted in (True, False))
    assert counted.log_likelihood == pytest.approx(grounded.log_likelihood, abs=1e-4)
    assert probabilities(counted.clauses) == pytest.approx(
        probabilities(grounded.clauses), abs=1e-3
    )


@pytest.mark.parametrize("body", ["s(B,A)", "s(A,C), s(B,C)", "s(A,C), e(C,D), s(D,B)"])
def test_groundings_that_may_share_an_atom_are_not_counted(task, body):
    clauses = parse_program(f"{FIRST}s(A,B):0.4 :- {body}.").clauses
    assert not can_count(task, derivations_for(task, clauses, 2)[0])
