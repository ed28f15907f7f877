import numpy as np
import pytest

import relearn
from relearn.lpad.learners.lemur import Lemur
from relearn.lpad.learners.slipcase import SlipCase
from relearn.lpad.learners.slipcover import SlipCover
from tests.learning import planted

LEARNERS = {
    "lemur": Lemur(rounds=40),
    "lemur without shortcuts": Lemur(rounds=30, reward="paper", wave=1, shortcuts=False, horizon=2),
    "lemur over theories": Lemur(search="theory", rounds=20, horizon=2),
    "slipcover": SlipCover(),
    "slipcase": SlipCase(),
}


def source(folder, declarations, facts, worlds=6):
    return relearn.connect(planted.worlds_file(folder / "facts.pl", declarations, facts, worlds))


@pytest.fixture(scope="module")
def clubs(tmp_path_factory):
    with source(tmp_path_factory.mktemp("clubs"), planted.CLUBS, planted.clubs) as db:
        yield db.task()


@pytest.fixture(scope="module")
def shop():
    with relearn.connect(planted.shop()) as db:
        yield db.task("customer.churned")


@pytest.mark.parametrize("name", LEARNERS)
def test_the_planted_rule_is_found_and_found_again(clubs, name):
    learner = LEARNERS[name].with_params(min_gain=2)
    model = learner.fit(clubs.in_folds(["a"]))
    best = model.rules[0]
    assert sorted(literal.predicate for literal in best.clause.body) == ["attends", "runs"]
    assert model.evaluate(clubs.in_folds(["b"])).auc_roc > 0.93
    assert learner.fit(clubs.in_folds(["a"])).rules == model.rules


@pytest.mark.parametrize("name", ["lemur", "lemur over theories", "slipcover", "slipcase"])
def test_a_database_will_do(shop, name):
    model = LEARNERS[name].fit(shop)
    assert "purchase_late" in model.rules[0].rule + model.rules[1].rule
    assert model.evaluate(shop).auc_roc > 0.88
    assert "SELECT" in model.to_sql() and "::" in model.export("problog")


def mutations(random):
    first = random.random() < 0.5
    yield "first" if first else "neg(first)"
    yield "second" if random.random() < (0.9 if first else 0.1) else "neg(second)"


@pytest.mark.parametrize("name", ["lemur", "slipcover", "slipcase"])
def test_each_target_is_predicted_given_the_others(tmp_path, name):
    modes = " ".join(f"output({p}/0). modeh(*,{p}). modeb(*,{p})." for p in ("first", "second"))
    with source(tmp_path, modes, mutations, worlds=80) as db:
        model = LEARNERS[name].fit(db.task())
        links = {(r.clause.head.predicate, b.predicate) for r in model.rules for b in r.clause.body}
        assert links == {("first", "second"), ("second", "first")}
        assert 0.8 < model.evaluate(db).auc_roc < 0.99


def outcomes(random):
    for patient in range(20):
        is_ill, draw = patient % 2, random.random()
        yield f"ill(p{patient})" if is_ill else f"well(p{patient})"
        for atom, holds in (("mild", draw < 0.6), ("severe", draw > 0.7)):
            yield f"{atom}(p{patient})" if is_ill and holds else f"neg({atom}(p{patient}))"


@pytest.mark.parametrize("name", ["slipcover", "slipcase"])
def test_a_disjunctive_head_shares_one_body(tmp_path, name):
    modes = """:- set_sc(neg_ex,given). output(mild/1). output(severe/1).
    modeh(*,mild(+p)). modeh(*,severe(+p)). modeb(*,ill(+p)). modeb(*,well(+p)).
    modeh(*,[mild(+p),severe(+p)],[mild(A),severe(A)],[ill/1,well/1])."""
    with source(tmp_path, modes, outcomes, worlds=12) as db:
        model = LEARNERS[name].with_params(min_gain=2).fit(db.task())
    (clause,) = [clause for clause in model.clauses if len(clause.heads) == 2]
    assert [literal.predicate for literal in clause.body] == ["ill"]
    assert clause.probabilities == pytest.approx((0.6, 0.3), abs=0.1)


def half_recorded(random):
    for person in range(20):
        smokes = person % 2
        yield f"person(p{person})"
        if smokes:
            yield f"buys_tobacco(p{person})"
        if smokes and random.random() < 0.6:
            yield f"smokes(p{person})"
        yield (
            f"coughs(p{person})" if smokes and random.random() < 0.9 else f"neg(coughs(p{person}))"
        )


@pytest.mark.parametrize("name", ["slipcover", "slipcase"])
def test_a_background_clause_fills_in_what_was_not_recorded(tmp_path, name):
    modes = """:- set_sc(neg_ex,given). output(coughs/1).
    modeh(*,coughs(+p)). modeh(*,smokes(+p)).
    modeb(*,smokes(+p)). modeb(*,buys_tobacco(+p)). modeb(*,person(+p)).
    determination(coughs/1,smokes/1). determination(smokes/1,buys_tobacco/1)."""
    with source(tmp_path, modes, half_recorded) as db:
        model = LEARNERS[name].fit(db.task())
        alone = Lemur(rounds=5).fit(db.task())
        assert any(r.rule.startswith("smokes(") and "buys_tobacco" in r.rule for r in model.rules)
        assert model.evaluate(db).log_likelihood > alone.evaluate(db).log_likelihood + 10


def test_a_program_that_is_not_liftable_is_kept_and_weighed(clubs, tmp_path):
    path = tmp_path / "start.pl"
    path.write_text("keen(P):0.5 :- year(P,y0).\ncoaches(T,P):0.5 :- keen(P), runs(T,c0).")
    model = SlipCover(program=path, min_gain=2).fit(clubs)
    assert model.evaluate(clubs).auc_roc > 0.93
    assert np.isfinite(model.evaluate(clubs).log_likelihood)
    assert "attends" in model.export("lpad")
