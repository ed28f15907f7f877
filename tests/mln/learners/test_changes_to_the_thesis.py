"""`published`, the limits on a search, and what is done to a network after it."""

import duckdb
import numpy as np
import pytest

import relearn
from relearn.formats.alchemy.network import network_of
from relearn.formats.alchemy.program import parse_program
from relearn.mln.counting.counts import GroundingCounts
from relearn.mln.data.view import view_of
from relearn.mln.search.candidates import Criteria, EvaluatedClause, by_gain, by_measure
from relearn.mln.search.disjunctions import ClauseLimits, canonical
from relearn.mln.search.start import Start
from relearn.mln.search.templates import candidate_clauses
from tests.mln.learners.test_mln_structure import (
    DECLARATIONS,
    DISCRIMINATIVE,
    GENERATIVE,
    learn,
    learned,
    write_towns,
)
from tests.mln.search.examples import literals

FAMOUS, CLUB = literals("Knows(A,B) !Famous(B)"), literals("Knows(A,B) !Member(A,C) !Member(B,C)")


@pytest.fixture(scope="module")
def towns(tmp_path_factory):
    with relearn.connect(write_towns(tmp_path_factory.mktemp("towns"), (2.5, 1.5))) as db:
        yield db


def structure_of(db, **how):
    task = db.task("Knows")
    start = Start(GroundingCounts(view_of(task)), task, (), ClauseLimits(), Criteria(), 0, 2000)
    return next(start.one_target(**how))


@pytest.mark.parametrize("name", GENERATIVE + DISCRIMINATIVE)
def test_published_turns_our_changes_off_and_still_learns(towns, name):
    model = learn(towns, name, published=True, max_literals=2)
    used = model.provenance.settings
    assert not any(used[s] for s in ("safe", "simplify", "penalty", "min_evidence"))
    assert used.get("columns", "literals") == "literals" and not used.get("lookahead")
    assert not any(used.get(s) for s in ("screen", "sample_atoms", "prune_all", "negative_weights"))
    assert not any("sample_atoms" in text or "max_cand" in text for text in model.warnings)
    assert any({x.predicate for x in clause} == {"Knows", "Famous"} for clause in learned(model))


def test_without_the_screen_every_extension_is_fitted(towns, monkeypatch):
    screened = learn(towns, "dslp", max_literals=3)
    monkeypatch.delattr("relearn.mln.search.structure.Structure.screened")
    exact = learn(towns, "dslp", max_literals=3, screen=False)
    assert canonical(CLUB) in set(learned(exact)) & set(learned(screened))


def test_the_thesis_prunes_only_light_clauses(towns):
    noise, kept = literals("Knows(A,B) !Tall(A)"), []
    for prune_all in (True, False):
        structure = structure_of(towns)
        structure.criteria = structure.criteria._replace(prune_all=prune_all)
        structure.network = structure.network.plus(noise, structure.symbols.clause(noise)).fitted()
        structure.prune()
        kept.append(structure.learned)
    assert kept == [(), (noise,)]


def test_hgsms_candidates_have_positive_weights(towns):
    structure, template = structure_of(towns), literals("Knows(A,B) Famous(B)")
    weights = {}
    for negative in (True, False):
        found = candidate_clauses(
            structure, [template], exhaustive=True, keep_all=True, negative_weights=negative
        )
        weights[negative] = sorted(np.sign(candidate.weight) for candidate in found)
    assert weights == {True: [-1, -1, 1, 1], False: [1, 1]}


def test_rounding_does_not_order_candidates():
    """These two gains lie on either side of a point where rounding to 7 decimals would cut."""
    first, second = (EvaluatedClause(c, 1.0, 0.12345675) for c in (FAMOUS, FAMOUS[::-1]))
    for error in (-1e-15, 1e-15):
        pair = [first._replace(gain=first.gain + error), second._replace(gain=second.gain - error)]
        assert by_gain(pair) == by_measure(pair) == pair


def test_a_trial_is_against_the_network_so_far_and_leaves_it_alone(towns):
    structure = structure_of(towns)
    structure.add(CLUB)
    before, trial = structure.objective, structure.trial(FAMOUS)
    assert structure.learned == (CLUB,) and trial.gain != structure.evaluate(FAMOUS).gain
    structure.add(FAMOUS)
    assert before - structure.objective == pytest.approx(trial.gain, abs=1e-6)
    assert structure.weight(FAMOUS) == pytest.approx(trial.weight, abs=1e-3)


def test_weights_fitted_to_every_predicate_are_ranked_by_the_target_alone(towns):
    own, shared = (structure_of(towns, fit_by=measure) for measure in ("cll", "wpll"))
    clause = literals("!Knows(A,B) Famous(B)")
    assert own.objective == pytest.approx(shared.objective, abs=1e-3)
    assert list(shared.evaluate(clause).gains) == [("Knows", 2)]
    assert 0 < shared.evaluate(clause).gain < own.evaluate(clause).gain


def test_a_clause_of_negligible_weight_is_dropped(towns):
    structure = structure_of(towns)
    structure.add(FAMOUS)
    noise = literals("Knows(A,B) !Tall(A)")
    structure.network = structure.network.plus(noise, structure.symbols.clause(noise)).fitted()
    structure.criteria = structure.criteria._replace(min_weight=0.5)
    structure.drop_negligible()
    assert structure.learned == (FAMOUS,)


@pytest.mark.parametrize(
    ("name", "setting", "value"),
    [
        ("hdsm", "atoms_per_constant", 1),
        ("hdsm", "embeddings", 1),
        ("hdsm", "max_columns", 1),
        ("dmsp", "chains_per_atom", 1),
        ("dmsp", "max_neighbours", 1),
        ("dslp", "max_candidates", 1),
        ("dslp", "max_lookahead", 1),
        ("dslp", "sample_atoms", 50),
    ],
)
def test_a_limit_is_named_when_it_is_reached_and_only_then(
    towns, name, setting, value, monkeypatch
):
    monkeypatch.setattr("relearn.mln.search.table_search._FEWEST_COLUMNS", 1)
    tight, loose = (learn(towns, name, **{setting: most}) for most in (value, 10**6))
    assert any(setting in text for text in tight.warnings)
    assert not any(setting in text for text in loose.warnings)


def test_a_join_that_is_too_large_is_skipped_by_name(towns):
    model = learn(towns, "dslp", max_join_rows=1, counting="sql", max_literals=4)
    assert any("max_join_rows" in text for text in model.warnings)


def test_rules_read_as_implications_of_the_same_clauses(towns):
    model = learn(towns, "dslp")
    assert "Famous(b) => Knows(a,b)" in [rule.rule for rule in model.rules]
    text = DECLARATIONS + "\n".join(f"1 {rule.rule}" for rule in model.rules)
    read = network_of(parse_program(text)).clauses
    assert [canonical(c.literals) for c in read] == [
        canonical(c.literals) for c in model.network.clauses
    ]


def write_teams(folder, exceptions):
    """Leads are senior, except in the worlds of `exceptions`. Everyone has one desk."""
    (folder / "teams.mln").write_text("Senior(person)\nLeads(person)\nSits(person,desk)\n")
    for world in range(4):
        lines = [f"Sits(P{n},D{n * 7 % 5})" for n in range(40)]
        lines += [f"Leads(P{n})" for n in range(12)]
        lines += [f"Senior(P{n})" for n in range(3 * (world in exceptions), 12)]
        (folder / f"world{world}.db").write_text("\n".join(lines))
    return folder


def test_the_prior_is_stronger_where_a_clause_fails_in_one_world(tmp_path):
    heaviest = []
    for exceptions in ((), (2,)):
        with relearn.connect(write_teams(tmp_path, exceptions)) as db:
            task = db.task("Senior")
            models = [db.learner("dslp", max_literals=2, l2=l2).fit(task) for l2 in (None, 1e-4)]
        heaviest.append([max(map(abs, model.network.weights)) for model in models])
    assert heaviest[0][0] == pytest.approx(heaviest[0][1], rel=1e-3)
    assert heaviest[1][0] < 0.8 * heaviest[1][1]


def test_one_value_per_constant_is_learned_first_though_a_few_have_two(tmp_path):
    with (write_teams(tmp_path, ()) / "world0.db").open("a") as file:
        file.write("\nSits(P0,D1)\nSits(P1,D1)")
    with relearn.connect(tmp_path) as db:
        assert canonical(literals("!Sits(A,B) !Sits(A,C)")) in learned(learn(db, "hgsm"))


def test_a_dependence_on_how_many_rows_shows_where_everyone_has_some():
    with duckdb.connect() as connection:
        connection.execute("""
            CREATE TABLE client AS SELECT n AS client_id, n % 3 = 0 AS gone FROM range(90) t(n);
            CREATE TABLE call AS
            SELECT n AS call_id, n % 90 AS client_id,
                   IF(n // 90 < 2 + n % 90 % 4 + 4 * (n % 3 = 0)::INT, 'angry', 'calm') AS tone
            FROM range(1080) t(n)""")
        with relearn.connect(connection) as db:
            task = db.task("client.gone")
            split, plain = (db.learner("hdsm", split_dense=s).fit(task) for s in (True, False))
            assert split.evaluate(task).auc_roc > 0.95 and not learned(plain)


@pytest.mark.slow
def test_a_symmetric_target_is_fitted_for_the_joint_protocol(tmp_path):
    """Given Knows(b,a), Knows(a,b) is certain, which hides the clubs that predict both."""
    rng = np.random.default_rng(0)
    (tmp_path / "town.mln").write_text("Knows(person,person)\nMember(person,club)\n")
    for town in range(2):
        member = rng.random((16, 5)) < 0.25
        chance = np.where(member @ member.T, 0.7, 0.05)
        knows = np.triu(rng.random((16, 16)) < chance, 1)
        lines = [f"Knows(P{a},P{b})" for a, b in np.argwhere(knows | knows.T)]
        lines += [f"Member(P{a},C{c})" for a, c in np.argwhere(member)]
        (tmp_path / f"town{town}.db").write_text("\n".join(lines))
    with relearn.connect(tmp_path) as db:
        fitted, unfitted, plain = (
            learn(db, "dslp", **settings).evaluate(db.task("Knows")).cll
            for settings in ({"recursive": True}, {"recursive": True, "joint_weights": False}, {})
        )
    assert fitted > unfitted + 0.05 and fitted > plain - 0.01


def test_past_so_many_examples_the_false_ones_are_drawn(towns):
    exact, drawn = (learn(towns, "mgslp", max_literals=2, max_examples=n) for n in (10**6, 3000))
    assert any("max_examples" in text for text in drawn.warnings)
    task = towns.task(None, learner=towns.learner("mgslp"))
    assert drawn.evaluate(task).cll == pytest.approx(exact.evaluate(task).cll, abs=0.02)


def test_several_worlds_do_not_weigh_an_atom_by_the_number_of_its_siblings(tmp_path):
    with relearn.connect(write_teams(tmp_path, ())) as db:
        task = db.task(None, learner=db.learner("hgsm"))
        start = Start(GroundingCounts(view_of(task)), task, (), ClauseLimits(), Criteria(), 0, 2000)
        structure = next(start.every_predicate())
        assert structure.admits(literals("!Sits(A,B) !Sits(A,C)"))
        assert not structure.admits(literals("!Sits(A,B) !Sits(C,B)"))
        assert structure.admits(literals("!Sits(A,B) !Sits(C,B) !Leads(A) Leads(C)"))


def test_a_condition_that_every_sibling_meets_does_not_hide_that_they_are_counted(tmp_path):
    with (write_teams(tmp_path, ()) / "teams.mln").open("a") as file:
        file.write("Paid(person)\n")
    for world in range(4):
        with (tmp_path / f"world{world}.db").open("a") as file:
            file.write("".join(f"\nPaid(P{n})" for n in range(45)))
    with relearn.connect(tmp_path) as db:
        task = db.task(None, learner=db.learner("hgsm"))
        start = Start(GroundingCounts(view_of(task)), task, (), ClauseLimits(), Criteria(), 0, 2000)
        structure = next(start.every_predicate())
    assert not structure.admits(literals("!Sits(A,B) !Sits(C,B) !Paid(C) Leads(A)"))
    assert structure.admits(literals("!Sits(A,B) !Sits(C,B) !Senior(C) Leads(A)"))
