"""EMBLEM against the definition of the likelihood, and on data sampled from known programs."""

import itertools
import json
import math
import random

import numpy as np
import pytest

import relearn
from relearn.formats.lpad import parse_program, program_text
from relearn.lpad.infer.bdd import DiagramBudget
from relearn.lpad.weights.noisy_or import Fitting, Penalty
from relearn.lpad.weights.program_fitting import TheoryFitter
from relearn.runtime import running
from tests.lpad.learning import learning_task, probabilities, sampled_task
from tests.lpad.worlds import Worlds, random_program

FACTS = ["d(1). ", "d(2). ", "e(1,1). ", "e(1,2). ", "e(2,1). ", "e(2,2). "]


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """Four worlds of random facts and labels, and each world's facts."""
    rng = random.Random(5)
    facts = [["d(1). ", "e(2,2). ", *rng.sample(FACTS[1:5], 2)] for _ in range(4)]
    labels = [{k: rng.random() < 0.5 for k in (1, 2)} for _ in facts]
    worlds = [
        own + [f"s({k})." if held else f"neg(s({k}))." for k, held in truth.items()]
        for own, truth in zip(facts, labels, strict=True)
    ]
    return learning_task(tmp_path_factory.mktemp("small"), ["s/1"], worlds), facts, labels


@pytest.mark.parametrize("seed", range(12))
def test_the_likelihood_is_that_of_world_enumeration_and_never_falls(small, seed):
    task, facts, labels = small
    # The last clause is counted, and leaves no example impossible or certain for want of one.
    text = random_program(seed, 60, FACTS) + "0.1::s(X) :- e(X,Y).\n"
    expected = 0.0
    for own, truth in zip(facts, labels, strict=True):
        marginals = Worlds(text + "".join(own)).marginals({})
        chances = [abs(marginals.get(f"s({k})", 0) - (not held)) for k, held in truth.items()]
        expected += sum(math.log(max(chance, 1e-12)) for chance in chances)
    clauses, fitter = parse_program(text).clauses, TheoryFitter(task)
    assert fitter.log_likelihood(clauses) == pytest.approx(expected, abs=1e-8)
    for accelerated, penalty in itertools.product((False, True), (Penalty(), Penalty(0.5, 1))):
        fitting = Fitting(accelerated=accelerated, penalty=penalty, iterations=15)
        fit = fitter.fit(clauses, fitting, lifted=seed % 2 == 0)
        assert np.all(np.diff(fit.trace) >= -1e-9)
        assert fitter.log_likelihood(fit.clauses) == pytest.approx(fit.log_likelihood, abs=1e-6)


def test_one_step_is_the_papers_expectation_and_maximisation(tmp_path):
    task = learning_task(tmp_path, ["epidemic/0"], [["flu(david). flu(robert). epidemic."]])
    clauses = parse_program("epidemic:0.6 ; pandemic:0.3 :- flu(_), cold. cold:0.7.").clauses
    fit = TheoryFitter(task).fit(clauses, Fitting(accelerated=False, iterations=1))
    assert fit.trace[0] == pytest.approx(math.log(0.588))
    # P(X111 | epidemic) = 0.6 × 0.7 / 0.588 for each of the two groundings, and cold is sure.
    first = 0.6 * 0.7 / 0.588
    assert probabilities(fit.clauses) == pytest.approx([first, (1 - first) * 0.75, 1.0])


HIDDEN = """
state(low):{} ; state(high):{} :- armed.
alarm:{} :- state(high).
alarm:p(0.1) :- state(low).
glow:{} :- state(high), dark.
glow:p(0.9) :- state(low).
glow:p(0.5) :- state(high), loud.
alarm:p(1.0) :- state(high), loud.
"""


def test_known_parameters_are_recovered_through_hidden_disjunctive_heads(tmp_path):
    truth = (0.3, 0.5, 0.7, 0.4)
    task = sampled_task(
        tmp_path, HIDDEN.format(*truth), ["alarm", "glow"], ["armed", "dark", "loud"], 4000
    )
    start = parse_program(HIDDEN.format(0.4, 0.2, 0.3, 0.8)).clauses
    fit = TheoryFitter(task).fit(start, Fitting(restarts=2))
    assert probabilities(c for c in fit.clauses if not c.fixed) == pytest.approx(truth, abs=0.06)
    assert [c for c in fit.clauses if c.fixed] == [c for c in start if c.fixed]


@pytest.mark.parametrize("fitting", [Fitting(), Fitting("lbfgs", Penalty(2.0, 1.0))])
def test_diagrams_and_the_noisy_or_reach_the_same_optimum(tmp_path, fitting):
    rng, worlds = random.Random(1), []
    for _ in range(60):
        facts = [f"{name}({i})." for name in "ab" for i in range(4) if rng.random() < 0.4]
        worlds.append([*facts, "y." if rng.random() < 1 - 0.75 ** len(facts) else "neg(y)."])
    fitter = TheoryFitter(learning_task(tmp_path, ["y/0"], worlds))
    clauses = parse_program("y:0.5 :- a(X). y:0.5 :- b(X). y:0.5 :- a(X), \\+ b(X). y:0.5.").clauses
    lifted, grounded = (fitter.fit(clauses, fitting, lifted=x) for x in (True, False))
    assert grounded.trace and not lifted.trace
    assert grounded.log_likelihood == pytest.approx(lifted.log_likelihood, abs=1e-4)
    assert probabilities(grounded.clauses) == pytest.approx(probabilities(lifted.clauses), abs=1e-3)


def test_each_target_is_given_the_others_and_never_itself(tmp_path):
    worlds = [["a. b."]] * 6 + [["a. neg(b)."]] * 2 + [["neg(a). b."]] * 4 + [["neg(a). neg(b)."]]
    clauses = parse_program("a:0.5 :- b. b:0.5 :- a. a:0.5 :- a.").clauses
    fit = TheoryFitter(learning_task(tmp_path, ["a/0", "b/0"], worlds)).fit(clauses)
    assert probabilities(fit.clauses)[:2] == pytest.approx([6 / 10, 6 / 8], abs=1e-5)


def test_examples_over_the_budget_are_left_out_with_a_warning(small):
    text = "h(X):0.5 :- d(X). s(X):0.5 :- h(Y), e(X,Y), h(_)."
    with running(on_warning=lambda _: None) as run:
        TheoryFitter(small[0], budget=DiagramBudget(nodes=1)).fit(parse_program(text).clauses)
    assert "were left out of learning" in run.warnings[0]


def test_the_shop_sample_gives_back_its_program(shared):
    with relearn.connect(shared / "data/cplint/shopsample.pl") as db:
        task = db.task()
        clauses = task.catalog.declarations.program
        fit = TheoryFitter(task).fit(
            parse_program(program_text(clauses).replace(":0.", ":0.0")).clauses
        )
    assert probabilities(fit.clauses) == pytest.approx(probabilities(clauses), abs=0.025)


def test_grounding_in_sql_gives_the_reference_probabilities(shared):
    reference = json.loads((shared / "reference/noisy-or.json").read_text())["as_written"]
    expected = {
        "advisedby({1},{2})".format(*p["key"]): p["probability"] for p in reference["predictions"]
    }
    source = shared / "data/cplint/uwcselearn.pl"
    found = relearn.infer(shared / "reference/noisy-or.pl", query=list(expected), data=source)
    assert dict(found) == pytest.approx(expected, abs=1e-9)
