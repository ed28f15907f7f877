"""MSL, ILS, ILS-DSL, BUSL, LHL, LSM and MBN: planted clauses, and the step that sets each apart."""

import itertools
import math
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

import relearn
from relearn.mln.learners.ils import best_local_optimum
from relearn.mln.learners.lhl import clusters_of
from relearn.mln.learners.lsm import Redundancy, Walker, WalkSettings
from relearn.mln.learners.mbn import JoinTables, LearnAndJoin, Over, TableJoin, bdeu, hill_climbed
from relearn.mln.search.candidates import EvaluatedClause
from relearn.mln.search.clause_operators import ClauseSpace
from relearn.mln.search.disjunctions import canonical
from relearn.mln.search.ground_atoms import GroundAtoms
from relearn.mln.search.hypergraph import Hypergraph
from tests.mln.learners.test_mln_structure import PLANTED, learned, write_smokers, write_towns
from tests.mln.search.examples import academia, literals

NAMES = ["msl", "ils", "ils-dsl", "busl", "lhl", "lsm", "mbn"]


@pytest.fixture(scope="module")
def towns(tmp_path_factory):
    with relearn.connect(write_towns(tmp_path_factory.mktemp("towns"), (2.5, 1.5))) as db:
        yield db


@pytest.fixture(scope="module")
def smokers(tmp_path_factory):
    with relearn.connect(write_smokers(tmp_path_factory.mktemp("smokers"))) as db:
        yield db


def inside(db, learner, look, target=None):
    """What `look` makes of the structure that the learner would search."""
    found = []
    learner = learner.with_params(max_literals=3)

    def search(self, structure):
        found.append(look(self, structure))
        return {}

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(type(learner), "_search", search)
        learner.fit(db.task(target, learner=learner))
    return found[0]


def names_in(model):
    return [sorted(literal.predicate for literal in clause) for clause in learned(model)]


@pytest.mark.parametrize("name", [*NAMES, "msl:shortest-first"])
def test_it_finds_the_clauses_planted_for_a_target(towns, name):
    name, _, search = name.partition(":")
    learner = towns.learner(name, max_literals=3, **({"search": search} if search else {}))
    model = towns.learn("Knows", learner)
    assert {c for c in learned(model) if "Knows" in str(c)} == PLANTED


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in NAMES if name != "ils-dsl"])
def test_it_finds_the_dependencies_planted_among_all_predicates(smokers, name):
    found = names_in(smokers.learn(learner=smokers.learner(name, max_literals=3)))
    assert ["Cancer", "Smokes"] in found and ["Friends", "Smokes", "Smokes"] in found
    assert not any("Tall" in names for names in found)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_published_algorithm_finds_a_planted_dependency(tmp_path, name):
    with relearn.connect(write_smokers(tmp_path, worlds=12, people=8)) as db:
        learner = db.learner(name, published=True, max_literals=2)
        model = db.learn(None if learner.generative else "Cancer", learner)
    assert model.provenance.settings["safe"] is False
    assert ["Cancer", "Smokes"] in names_in(model)


def test_msl_adds_removes_and_flips_one_literal(smokers):
    start = literals("Cancer(A) !Smokes(A) !Tall(A)")

    def look(learner, structure):
        space = ClauseSpace(structure, learner)
        return [set(map(canonical, space.neighbours(c))) for c in (start, start[:2])]

    full, short = inside(smokers, relearn.MSL(safe=False), look)
    removed = {canonical(pair) for pair in itertools.combinations(start, 2)}
    flipped = {canonical((*start[:i], start[i].negate(), *start[i + 1 :])) for i in range(3)}
    assert full == removed | flipped
    assert canonical(literals("Cancer(A) !Smokes(A) !Friends(B,A)")) in short
    assert canonical(literals("Cancer(A) !Smokes(A) !Tall(B)")) not in short


def test_ils_jumps_off_a_hill_that_climbing_cannot_leave():
    """On a line of clauses, 1 is a local optimum and 4 the best."""
    heights = [0, 2, 1, 3, 5]
    space = SimpleNamespace(
        structure=SimpleNamespace(
            rng=np.random.default_rng(0),
            penalized_gain=lambda candidate: heights[candidate.clause[0]],
        ),
        neighbours=lambda c: [(n,) for n in (c[0] - 1, c[0] + 1) if 0 <= n < len(heights)],
        some=lambda clauses, most: clauses,
        best=lambda clauses: [EvaluatedClause(max(clauses, key=lambda c: heights[c[0]]))],
    )
    assert best_local_optimum(space, (0,), relearn.ILS(perturbations=0)).clause == (1,)
    assert best_local_optimum(space, (0,), relearn.ILS(perturbations=20)).clause == (4,)


def test_ils_dsl_fits_every_predicate_and_ranks_by_the_target(smokers):
    def look(_, structure):
        network = structure.network
        return [{name for name, _ in x.tables} for x in (network.likelihood, network.judged)]

    fitted, ranked = inside(smokers, relearn.ILSDSL(published=True), look, "Cancer")
    assert (fitted, ranked) == ({"Cancer", "Friends", "Smokes", "Tall"}, {"Cancer"})


def test_a_tnode_of_several_literals_has_few_free_variables(towns):
    def tnodes(free):
        def look(learner, structure):
            ground = GroundAtoms(structure.symbols, structure.symbols.populated)
            return learner.tnodes(structure, ground, structure.symbols["Famous"])

        learner = relearn.BUSL(tnode_literals=2, free_variables=free)
        return set(inside(towns, learner, look))

    assert literals("Knows(B,A)") in tnodes(1) and literals("Knows(B,A) Tall(B)") in tnodes(1)
    assert literals("Knows(B,A) Member(B,C)") in tnodes(2) - tnodes(1)


def hypergraph(types, **edges):
    arrays = {name: np.array(rows).reshape(len(rows), -1) for name, rows in edges.items()}
    return Hypergraph(arrays, np.array(list(types)), np.zeros(len(types), dtype=int))


@pytest.mark.parametrize("students", [20, 300])
def test_lhl_clusters_constants_that_play_one_role(students):
    """Four teachers each teach most students, and nobody else is taught."""
    chance, pupils = np.random.default_rng(0), range(4, 4 + students)
    taught = [(t, s) for t in range(4) for s in pupils if chance.random() < 0.9 or s > 23]
    graph = hypergraph("p" * (4 + students), teaches=taught, staff=range(4), enrolled=pupils)
    clusters = clusters_of(graph, 10, chance)
    staff, enrolled = clusters[0], clusters[4]
    assert staff != enrolled
    assert graph.lifted(clusters) == {
        ("teaches", (staff, enrolled)): len(taught),
        ("staff", (staff,)): 4,
        ("enrolled", (enrolled,)): students,
    }
    assert len(set(clusters_of(graph, 0, chance))) > 2


DEPARTMENT = hypergraph(
    "pppppppcc",  # A professor with two students and a course, far from another such group.
    advises=[(0, 1), (0, 2), (3, 4), (3, 5), (6, 3)],
    teaches=[(0, 7), (3, 8)],
    assists=[(1, 7), (2, 7), (4, 8)],
)


def test_hitting_times_are_the_markov_chains():
    links = np.zeros((9, 9))
    for first, second in np.concatenate(list(DEPARTMENT.edges.values())):
        links[first, second] = links[second, first] = 1
    steps = links / links.sum(axis=1, keepdims=True)
    hits = Walker(DEPARTMENT, WalkSettings(), np.random.default_rng(0)).hits(3)
    assert sorted(hits) == [4, 5, 6, 8]
    for node, hit in hits.items():
        times = np.zeros(9)
        for _ in range(5):
            times = (1 + steps @ times) * (np.arange(9) != node)
        assert hit.time == pytest.approx(times[3], abs=0.05)


def test_a_motif_merges_the_nodes_that_its_source_reaches_alike():
    walker = Walker(DEPARTMENT, WalkSettings(), np.random.default_rng(0))
    assert sorted(map(sorted, walker.motif(0))) == [[0], [1, 2], [7]]
    # 5 and 6 are equally far from 3, but by different paths.
    assert sorted(map(sorted, walker.motif(3))) == [[3], [4], [5], [6], [8]]
    motifs = relearn.LSM(min_support=2).motifs(DEPARTMENT, ["teaches"], np.random.default_rng(0))
    assert sum(sorted(motif.values()) == [1, 2, 2] for motif in motifs) == 2  # From 0 and from 7.


def test_lsm_drops_clauses_with_an_always_true_part_and_mirror_images():
    facts = "advisedBy(a,b) advisedBy(b,a) student(a) professor(b) publication(t,a)"
    clauses = [
        literals("student(A) !advisedBy(A,B)"),
        literals("student(A) !advisedBy(B,A)"),
        literals("student(A) !publication(T,A)"),
        literals("student(A) !publication(T,A) !advisedBy(A,B)"),
    ]
    assert list(Redundancy(academia(facts)).needed(clauses)) == [clauses[0], clauses[2]]


def test_bdeu_is_the_product_of_each_rows_chance_given_those_before():
    table = np.random.default_rng(0).integers([2, 3, 2], size=(40, 3))
    seen, total = Counter(), 0.0
    for child, *parents in table.tolist():
        alike = seen[0, *parents] + seen[1, *parents]
        total += math.log((seen[child, *parents] + 8 / 12) / (alike + 8 / 6))
        seen[child, *parents] += 1
    assert bdeu(table, np.ones(40), 0, [1, 2], 8) == pytest.approx(total)


def test_hill_climbing_changes_no_settled_edge():
    chance = np.random.default_rng(0)
    first, noise = chance.integers(2, size=(2, 500))
    table = np.column_stack([first, first, first ^ (chance.random(500) < 0.1), noise])

    def climbed(inherited, pairs):
        found = hill_climbed(lambda c, ps: bdeu(table, np.ones(500), c, ps, 1), inherited, pairs, 2)
        return {frozenset((parent, child)) for child, own in enumerate(found) for parent in own}

    none = frozenset()
    assert {0, 1} in climbed([none] * 4, list(itertools.combinations(range(4), 2)))
    assert climbed([none, none, none, frozenset({0})], [(1, 2), (2, 3)]) == {
        frozenset({0, 3}),
        frozenset({1, 2}),
    }


def test_a_join_inherits_its_entities_edges_and_adds_those_between_them(smokers):
    person = TableJoin(("person",))
    friends = TableJoin(("person", "person"), (Over("Friends", (0, 1)),))

    def look(learner, structure):
        search = LearnAndJoin(structure, learner)
        return search.net(person), search.net(friends)

    alone, joined = inside(smokers, relearn.MBN(link_columns=False), look)

    def edges(net):
        return {(parent, child) for child, parents in net.items() for parent in parents}

    ((cause, effect),) = edges(alone)
    assert {cause.name, effect.name} == {"Smokes", "Cancer"}
    within = {(parent, child) for parent, child in edges(joined) if parent.ends == child.ends}
    assert within == {(Over(cause.name, (end,)), Over(effect.name, (end,))) for end in (0, 1)}
    assert {Over("Smokes", (0,)), Over("Smokes", (1,))} in list(map(set, edges(joined)))


def test_a_join_table_has_a_row_for_each_grounding():
    symbols = academia(
        "advisedBy(a,b) student(a) professor(b) student(c) "
        "publication(t,a) publication(t,b) publication(t,c) publication(u,c)"
    )
    tables = JoinTables(symbols, link_columns=True)
    links = Over("publication", (1, 0)), Over("publication", (1, 2))
    join = TableJoin(("person", "title", "person"), links)
    table, _ = tables.table(join, 100, np.random.default_rng(0))
    wanted = [Over("student", (0,)), Over("advisedBy", (0, 2)), Over("professor", (2,))]
    rows = table[:, [tables.columns(join).index(column) for column in wanted]].tolist()
    assert sorted(rows) == [[0, 0, 0], [0, 0, 0], [1, 0, 0], [1, 0, 0], [1, 0, 1], [1, 1, 1]]
