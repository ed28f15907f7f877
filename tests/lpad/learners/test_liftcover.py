import itertools
import json
import warnings
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

import relearn
from relearn.errors import RelearnError
from relearn.logic.subsumption import equivalent
from relearn.lpad.learners.lift_weights import LiftWeights
from relearn.lpad.learners.liftcover import LiftCover
from tests.learning import planted


@pytest.fixture(scope="module")
def clubs(tmp_path_factory):
    path = planted.worlds_file(
        tmp_path_factory.mktemp("clubs") / "clubs.pl", planted.CLUBS, planted.clubs
    )
    with relearn.connect(path) as db:
        yield db


@pytest.fixture(scope="module")
def shop():
    with relearn.connect(planted.shop()) as db:
        task = db.task("customer.churned")
        yield db, task, LiftCover().fit(task)


def probabilities(model, data):
    return model.predict(data)["probability"].to_numpy()


def program(tmp_path, text):
    (tmp_path / "rules.pl").write_text(text)
    return tmp_path / "rules.pl"


def predicates(rule):
    return sorted(literal.predicate for literal in rule.clause.literals)


def test_the_reference_likelihood_on_uw_cse_by_both_optimisers(shared):
    reference = json.loads((shared / "reference/noisy-or.json").read_text())
    best = reference["maximum_likelihood"]
    with relearn.connect(shared / "data/cplint/uwcselearn.pl") as db:
        task = db.task()
        for optimizer in ("em", "lbfgs"):
            model = LiftWeights(program=shared / "reference/noisy-or.pl", optimizer=optimizer).fit(
                task
            )
            assert [r.weight for r in model.rules] == pytest.approx(best["probabilities"], abs=2e-6)
            assert model.evaluate(task).log_likelihood == pytest.approx(
                best["log_likelihood"], abs=1e-6
            )
            covered = [(rule["positives"], rule["negatives"]) for rule in reference["rules"]]
            assert [(rule.positives, rule.negatives) for rule in model.rules] == covered


def test_weights_keep_the_programs_order_repeats_untested_and_fixed_clauses(clubs, tmp_path):
    shared_club = "runs(T,C), attends(P,C)"
    text = f"""coaches(T,P):p(0.1) :- {shared_club}.
    coaches(T,P):0.5 :- year(P,y9).
    coaches(T,P):0.5 :- {shared_club}.
    coaches(T,P):0.5 :- {shared_club}."""
    rules = LiftWeights(program=program(tmp_path, text)).fit(clubs.task()).rules
    assert [rule.weight for rule in rules[:2]] == [0.1, 0.5]  # No example tests the second.
    missed = rules[0].negatives / (rules[0].positives + rules[0].negatives)
    tested = [rules[0], *rules[2:]]
    assert np.prod([1 - rule.weight for rule in tested]) == pytest.approx(missed, abs=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("coaches(T,P):0.3 ; runs(T,P):0.2 :- attends(P,T).", r"rules.pl:1.*several heads.*emblem"),
        ("coaches(T,P):0.3 :- runs(T,C), attends(P,C), coaches(T,_).", "depends on itself"),
        ("coaches(T,P):0.3 :- kind(T).\nkind(T):0.5 :- runs(T,_).", r"rules.pl:2.*not the target"),
        ("coach(T,P):0.3 :- runs(T,P).", "no clause whose head is the target"),
        ("coaches(T,P):0.3 :- run(T,P).", "runs/2"),
    ],
)
def test_a_program_that_cannot_be_weighed_says_why(clubs, tmp_path, text, message):
    with pytest.raises(RelearnError, match=message):
        LiftWeights(program=program(tmp_path, text)).fit(clubs.task())


def test_weights_need_a_program(clubs):
    with pytest.raises(RelearnError, match="--program"):
        LiftWeights().fit(clubs.task())


@pytest.mark.parametrize(
    "settings", [{}, {"refinement": "mode"}, {"heuristic": "likelihood", "optimizer": "lbfgs"}]
)
def test_written_modes_find_the_planted_rule(clubs, settings):
    model = LiftCover(min_gain=2, **settings).fit(clubs.task())
    planted_rule, default = model.rules
    assert predicates(planted_rule) == ["attends", "runs"]
    assert planted_rule.weight == pytest.approx(0.8, abs=0.12)
    assert not default.clause.body and 0 < default.weight < 0.01


def test_the_papers_way_keeps_every_weighted_candidate(clubs):
    settings = {"heuristic": "likelihood", "prune": False, "default_rule": False, "l1": 0}
    model = LiftCover(accelerated=False, weight_iterations=10, **settings).fit(clubs.task())
    assert len(model.rules) > 2 and all(rule.clause.body for rule in model.rules)
    assert model.evaluate(clubs).auc_roc > 0.95


def test_the_theory_is_short_and_repeatable(clubs):
    first, second = (LiftCover(seed=3, min_gain=0.01, l1=0).fit(clubs.task()) for _ in range(2))
    assert first.rules == second.rules
    assert all(rule.weight > 0 for rule in first.rules)
    assert not any(
        equivalent(a.clause, b.clause) for a, b in itertools.combinations(first.rules, 2)
    )


def test_a_search_starts_from_a_program_and_keeps_its_fixed_clauses(clubs, tmp_path):
    text = "coaches(T,P):p(0.01) :- year(P,y1).\ncoaches(T,P):0.5 :- runs(T,C), attends(P,C)."
    model = LiftCover(program=program(tmp_path, text), iterations=0).fit(clubs.task())
    assert [predicates(rule) for rule in model.rules[:2]] == [["year"], ["attends", "runs"]]
    assert model.rules[0].weight == 0.01


def test_tables_need_no_modes(shop):
    _, task, model = shop
    texts = [rule.rule for rule in model.rules]
    assert any("purchase_late" in text and ">= 600" in text for text in texts[:2]), texts
    assert any("basic" in text and "\\+ purchase_customer" in text for text in texts[:2]), texts
    assert model.evaluate(task).auc_roc > 0.9


def test_an_exported_program_and_a_saved_model_give_the_same_probabilities(shop, tmp_path):
    _, task, model = shop
    model.save(tmp_path / "model.json")
    expected = probabilities(model, task)
    assert probabilities(relearn.load_model(tmp_path / "model.json"), task) == pytest.approx(
        expected
    )
    for syntax in ("lpad", "problog"):
        again = LiftWeights(program=program(tmp_path, model.export(syntax))).fit(task)
        assert [rule.positives for rule in again.rules] == [rule.positives for rule in model.rules]
        assert probabilities(again, task) == pytest.approx(expected, abs=0.04)


def test_a_threshold_on_a_count_is_found_and_runs_in_problog():
    from problog import get_evaluatable
    from problog.program import PrologString

    sizes = np.arange(60) % 10
    frames = {
        "basket": pa.table({"basket_id": np.arange(60) + 100, "big": sizes >= 6}),
        "item": pa.table(
            {
                "item_id": np.arange(sizes.sum()) + 500,
                "basket_id": np.repeat(np.arange(60) + 100, sizes),
            }
        ),
    }
    with relearn.connect(frames) as db:
        model = LiftCover().fit(db.task("basket.big"))
        expected = probabilities(model, db)
    assert ">= 6" in model.rules[0].rule
    items = frames["item"].to_pylist()
    facts = "".join(f"item_basket({i['item_id']},{i['basket_id']}).\n" for i in items[:45])
    text = model.export("problog") + facts + "query(basket_big(105)). query(basket_big(106))."
    found = {
        str(k): p for k, p in get_evaluatable().create_from(PrologString(text)).evaluate().items()
    }
    assert [found["basket_big(105)"], found["basket_big(106)"]] == pytest.approx(expected[5:7])


def test_max_rules_keeps_the_best_rule_and_the_base_rate(shop):
    _, task, _ = shop
    best, default = LiftCover(max_rules=1).fit(task).rules
    assert "purchase_late" in best.rule and not default.clause.body


def test_a_liftcover_file_implies_its_systems_penalty_unless_the_user_says_otherwise(fixtures):
    with relearn.connect(fixtures / "facts/schools.pl") as db:
        models = [LiftCover(**given).fit(db.task()) for given in ({}, {"l1": 0})]
    assert [model.provenance.settings["l1"] for model in models] == [10, 0]
    assert models[0].provenance.settings["bottom_worlds"] == 2


def test_a_sample_finds_the_rule_and_all_examples_weigh_it(shop):
    _, task, _ = shop
    model = LiftCover(sample_size=200, l1=0).fit(task)
    assert "purchase_late" in str(model)
    assert probabilities(model, task).mean() == pytest.approx(task.labels.mean(), abs=0.02)


def test_shuffled_labels_teach_nothing_and_it_says_so(shop):
    _, task, _ = shop
    model = LiftCover().fit(replace(task, labels=np.random.default_rng(0).permutation(task.labels)))
    assert [rule.clause.body for rule in model.rules] == [()]
    assert any("No rule was learned" in text and "min_gain" in text for text in model.warnings)


def test_with_no_time_the_base_rate_is_returned(shop):
    _, task, _ = shop
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        model = LiftCover(time_limit=0, l1=0).fit(task)
    assert probabilities(model, task).mean() == pytest.approx(task.labels.mean(), abs=0.03)
    assert any("time limit" in text for text in model.warnings)


def test_a_literal_that_only_doubles_every_count_is_dropped(tmp_path):
    modes = ":- modeh(1,east(+train)), modeb(*,car(+train,-car)), modeb(1,short(+car)).\n"
    cars = "".join(f"car(t{n},a{n}). car(t{n},b{n}).\n" for n in range(30))
    (tmp_path / "t.b").write_text(modes + cars + "".join(f"short(a{n}).\n" for n in range(15)))
    (tmp_path / "t.f").write_text("".join(f"east(t{n}).\n" for n in range(15)))
    (tmp_path / "t.n").write_text("".join(f"east(t{n}).\n" for n in range(15, 30)))
    with relearn.connect(tmp_path / "t.b") as db:
        best = db.learn(None, LiftCover()).rules[0]
    assert sorted(literal.predicate for literal in best.clause.body) == ["car", "short"]
    assert best.weight > 0.95
