import json
import math

import numpy as np
import pytest

from relearn.mln.counting.counts import GroundingCounts
from relearn.mln.weights.minimize_loss import lbfgs, newton
from relearn.mln.weights.pseudo_likelihood import (
    PseudoLikelihood,
    conditional_probabilities,
    fit_generative,
    generative_scope,
)
from tests.mln.worlds import World, atom_table, facts_of, network, view, world_of

SMOKERS = network("""
Friends(person,person)
Smokes(person)
0.3 Smokes(x)
-1 Friends(x,y)
0.8 !Friends(x,y) v !Smokes(x) v Smokes(y)
0.5 !Friends(x,y) v Friends(y,x)
""")
TOWNS = [
    world_of(SMOKERS.declarations, facts_of(text))
    for text in (
        "Friends(A,B) Friends(B,A) Friends(C,D) Friends(A,C) Smokes(A) Smokes(B)",
        "Friends(E,F) Friends(F,E) Friends(G,G) Smokes(G)",
    )
]


def listed_loss(model, worlds, weighted):
    loss = 0.0
    for world in worlds:
        for declaration in model.declarations:
            atoms = world.atoms(declaration)
            for atom in atoms:
                p = world.probability(model, atom)
                loss -= math.log(p if atom in world.facts else 1 - p) / len(atoms) ** weighted
    return loss


@pytest.mark.parametrize("method", ["wpll", "pll"])
@pytest.mark.parametrize(("l1", "l2"), [(0, 1e-4), (0.05, 0)])
def test_the_fit_is_the_minimum_of_the_listed_loss(method, l1, l2):
    def objective(weights):
        prior = l1 * np.abs(weights).sum() + l2 / 2 * weights @ weights
        return listed_loss(SMOKERS.with_weights(weights), TOWNS, method == "wpll") + prior

    fit = fit_generative(view(SMOKERS, TOWNS), SMOKERS, method=method, l1=l1, l2=l2)
    weights = np.array(fit.network.weights)
    assert fit.objective == pytest.approx(objective(weights), abs=1e-9)
    for step in [*np.eye(4) * 1e-3, *np.eye(4) * -1e-3]:
        assert objective(weights + step) > fit.objective


def test_a_strong_l1_prior_sets_weights_to_exactly_zero():
    assert fit_generative(view(SMOKERS, TOWNS), SMOKERS, l1=5).network.weights == (0, 0, 0, 0)


def test_adding_and_removing_clauses_one_by_one_gives_the_same_optimum():
    counts = GroundingCounts(view(SMOKERS, TOWNS))
    empty = PseudoLikelihood.of(counts, generative_scope(counts, None), "wpll")
    grown = empty.plus(SMOKERS.clauses[2:3])
    for clause in SMOKERS.clauses:
        grown = grown.plus([clause])
    at_once = lbfgs(empty.plus(SMOKERS.clauses).objective(1e-4), np.zeros(4))
    stepwise = newton(grown.without(0).objective(1e-4), np.zeros(4))
    assert stepwise.objective == pytest.approx(at_once.objective, abs=1e-8)
    assert stepwise.weights == pytest.approx(at_once.weights, abs=1e-2)


def test_each_atoms_probability_given_the_others():
    declaration = SMOKERS.declarations[0]
    atoms = [(n, atom) for n, world in enumerate(TOWNS) for atom in world.atoms(declaration)]
    table = atom_table(TOWNS, [(n, atom[1]) for n, atom in atoms], 2)
    found = conditional_probabilities(
        GroundingCounts(view(SMOKERS, TOWNS)), SMOKERS, "Friends", table
    )
    assert found == pytest.approx([TOWNS[n].probability(SMOKERS, atom) for n, atom in atoms])


def test_atoms_that_a_hard_clause_decides_are_certain_and_teach_nothing():
    model = network("Ill(person)\nSmokes(person)\n!Smokes(x) v Ill(x).\n0 Ill(x)")
    worlds = [World({"person": "ABCDEF"}, facts_of("Smokes(A) Smokes(B) Ill(A) Ill(B) Ill(C)"))]
    fitted = fit_generative(view(model, worlds), model, l2=0).network
    table = atom_table(worlds, [(0, "A"), (0, "D")], 1)
    found = conditional_probabilities(GroundingCounts(view(model, worlds)), fitted, "Ill", table)
    assert fitted.clauses[0].is_hard
    assert found == pytest.approx([1, 1 / 4], abs=1e-5)


@pytest.mark.parametrize("method", ["wpll", "pll"])
def test_blocks_and_quantifiers_are_tallied_in_the_database_as_in_arrays(method, monkeypatch):
    model = network(
        "Face(throw,face!)\nBy(throw,person)\nFace(t,Six)\n!By(t,p) v !By(u,p) v Face(t,f) v "
        "!Face(u,f)\nEXIST p By(t,p) v Face(t,Two)\n!By(t,p) v !By(u,p) v t < u"
    )
    worlds = [
        world_of(model.declarations, facts_of(f"Face(A,Two) Face(B,Six) By(A,X) By(B,X) {more}"))
        for more in ("Face(C,One) Face(D,Six) By(D,X) By(E,Y)", "Face(C,Six) By(C,Y) By(A,Y)")
    ]
    expected = fit_generative(view(model, worlds, "arrays"), model, method=method, l2=0.1)
    monkeypatch.delattr("relearn.mln.weights.flip_patterns.FlipPatterns.of")
    found = fit_generative(view(model, worlds, "sql"), model, method=method, l2=0.1)
    assert found.network.weights == pytest.approx(expected.network.weights, abs=1e-6)


def test_a_block_is_one_variable():
    model = network("Face(throw,face!)\nFace(t,One)\nFace(t,Two)\nFace(t,Six)")
    facts = facts_of("Face(A,One) Face(B,Two) Face(C,Two) Face(D,Six) Face(E,Six) Face(F,Six)")
    worlds = [world_of(model.declarations, facts)]
    fitted = fit_generative(view(model, worlds), model, l2=0).network
    table = atom_table(worlds, [(0, ("A", face)) for face in ("Two", "Six", "One")], 2)
    found = conditional_probabilities(GroundingCounts(view(model, worlds)), fitted, "Face", table)
    assert found == pytest.approx([2 / 6, 3 / 6, 1 / 6], abs=1e-5)


def test_the_reference_optima(shared):
    for case in json.loads((shared / "reference" / "mln.json").read_text())["weights"]:
        model = network(case["mln"])
        data = view(model, [World(dict(model.constants), facts_of(case["db"]))])
        assert (
            GroundingCounts(data).true_groundings(model.clauses).tolist() == case["true_groundings"]
        )
        assert fit_generative(data, model).objective == pytest.approx(case["objective"], abs=1e-8)
