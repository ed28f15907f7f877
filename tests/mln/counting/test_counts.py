import random
from collections import Counter

import numpy as np
import pytest

from relearn.logic.clauses import Literal, variables_of
from relearn.logic.markov import Declaration, Network, WeightedClause
from relearn.logic.terms import Var
from relearn.mln.counting.counts import GroundingCounts
from relearn.mln.weights.flip_patterns import FlipPatterns
from tests.mln.worlds import World, atom_table, view

DECLARATIONS = (
    Declaration("P", ("person",)),
    Declaration("K", ("person", "person")),
    Declaration("H", ("person", "thing")),
    Declaration("T", ("thing", "person", "person")),
)
VARIABLES = {"person": [Var("x"), Var("y"), Var("z")], "thing": [Var("s"), Var("t")]}
CONSTANTS = {"person": "1", "thing": "U"}


def random_world(rng):
    world = World(
        {"person": "1234"[: rng.randint(2, 4)], "thing": "UV"[: rng.randint(1, 2)]}, set()
    )
    density = rng.choice([0.15, 0.5])
    atoms = [atom for declaration in DECLARATIONS for atom in world.atoms(declaration)]
    return world.changed(true=[atom for atom in atoms if rng.random() < density])


def random_clause(rng, quantified=True):
    def term(name):
        return CONSTANTS[name] if rng.random() < 0.12 else rng.choice(VARIABLES[name])

    literals = [
        Literal(name, tuple(map(term, types)), rng.random() < 0.5)
        for name, types, _ in rng.choices(DECLARATIONS, [2, 4, 2, 1], k=rng.randint(1, 4))
    ]
    people = [v for v in variables_of(literals) if v in VARIABLES["person"]]
    if people and rng.random() < 0.3:
        sides = (rng.choice(people), rng.choice([*people, "1"]))
        literals.append(Literal(rng.choice(["=", "\\=", "<"]), sides, rng.random() < 0.5))
    existential = [v for v in variables_of(literals) if quantified and rng.random() < 0.12]
    return WeightedClause(tuple(literals), existential=tuple(existential))


def random_case(seed, clause_count, declarations=DECLARATIONS, quantified=True):
    rng = random.Random(seed)
    worlds = [random_world(rng) for _ in range(1 + seed % 2)]
    clauses = tuple(random_clause(rng, quantified) for _ in range(clause_count))
    return Network(declarations, clauses), worlds


@pytest.mark.parametrize("counting", ["arrays", "sql"])
@pytest.mark.parametrize("seed", range(4))
def test_counts_equal_those_of_listing_every_grounding(seed, counting):
    network, worlds = random_case(seed, 20 if counting == "arrays" else 6)
    counts = GroundingCounts(view(network, worlds, counting))
    assert counts.true_groundings(network.clauses).tolist() == [
        sum(world.true_groundings(network, clause) for world in worlds)
        for clause in network.clauses
    ]
    for declaration in DECLARATIONS:
        clauses = [
            c for c in network.clauses if declaration.name in {lit.predicate for lit in c.literals}
        ]
        atoms = [(n, atom) for n, world in enumerate(worlds) for atom in world.atoms(declaration)]
        table = atom_table(worlds, [(n, atom[1]) for n, atom in atoms], len(declaration.types))
        expected = [[worlds[n].flip(network, c, atom) for c in clauses] for n, atom in atoms]
        assert counts.flips(clauses, declaration.signature, table).tolist() == expected


def masses(patterns):
    found = Counter()
    for flips, truth, mass in zip(*patterns.rows[:3], strict=True):
        found[(*flips, truth)] += mass
    return +found


@pytest.mark.parametrize("seed", range(10, 14))
def test_the_lifted_closed_world_has_the_patterns_of_the_listed_one(seed, monkeypatch):
    network, worlds = random_case(seed, 4)
    listing, lifting = (
        GroundingCounts(view(network, worlds, counting)) for counting in ("arrays", "sql")
    )
    monkeypatch.setattr("relearn.mln.weights.flip_patterns.MAX_CELLS", 0)
    for declaration in DECLARATIONS[1:]:
        every = listing.coding.everything(declaration.types)
        listed = FlipPatterns.of(listing, declaration.signature, every, "pll").plus(network.clauses)
        lifted = FlipPatterns.of(lifting, declaration.signature, None, "pll")
        for clause in network.clauses:
            lifted = lifted.plus([clause])
        assert lifted.atoms.generic is not None
        assert masses(lifted) == masses(listed)


def test_a_hundred_million_atoms_take_a_few_rows():
    people = [f"P{n}" for n in range(10_000)]
    facts = {("P", (name,)) for name in people[::4]} | {("K", ("P0", "P1")), ("K", ("P1", "P4"))}
    x, y = Var("x"), Var("y")
    clause = WeightedClause(
        (Literal("K", (x, y), True), Literal("P", (x,), True), Literal("P", (y,)))
    )
    network = Network(DECLARATIONS[:2], (clause,))
    counts = GroundingCounts(view(network, [World({"person": people}, facts)]))
    patterns = FlipPatterns.of(counts, ("K", 2), None, "pll").plus([clause])
    assert len(patterns.atoms) == 6
    assert masses(patterns) == {
        (-1, 1): 1,
        (0, 1): 1,
        (-1, 0): 2_500 * 7_500 - 1,
        (0, 0): 10**8 - 2_500 * 7_500 - 1,
    }


@pytest.mark.parametrize("seed", range(20, 24))
def test_a_blocks_choices_differ_as_the_true_groundings_do(seed):
    blocked = DECLARATIONS[1]._replace(exclusive=(1,))
    declarations = (DECLARATIONS[0], blocked, *DECLARATIONS[2:])
    network, worlds = random_case(seed * 2, 12, declarations, quantified=False)
    (world,) = worlds
    counts = GroundingCounts(view(network, worlds))
    atoms, people = counts.coding.everything(blocked.types), world.domains["person"]
    for clause in network.clauses:
        found = counts.evaluated(counts.choices(clause, blocked.signature), atoms)
        expected = [
            world.changed([("K", (a, b))], [("K", (a, c)) for c in people]).true_groundings(
                network, clause
            )
            for a in people
            for b in people
        ]
        differences = (found - expected).reshape(len(people), -1)
        assert np.all(differences == differences[:, :1])
