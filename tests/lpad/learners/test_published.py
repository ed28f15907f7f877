import pytest

import relearn
from relearn.logic.components import components
from relearn.lpad.search import theories
from relearn.lpad.weights import program_fitting
from tests.learning import planted

SMALL = {
    "lemur": {"rounds": 15, "horizon": 2, "max_rules": 2},
    "slipcover": {"iterations": 2, "beam_size": 5, "theory_iterations": 10},
    "slipcase": {"iterations": 2},
}


@pytest.fixture(scope="module")
def db(tmp_path_factory):
    path = tmp_path_factory.mktemp("clubs") / "facts.pl"
    with relearn.connect(planted.worlds_file(path, planted.CLUBS, planted.clubs, 4)) as db:
        yield db


@pytest.mark.parametrize("name", SMALL)
def test_as_published_emblem_scores_the_theories_and_finds_the_rule(db, name, monkeypatch):
    fittings = []
    emblem = program_fitting.emblem
    monkeypatch.setattr(
        program_fitting, "emblem", lambda *given: fittings.append(given[-1]) or emblem(*given)
    )
    task = db.task()
    db.learner(name, **SMALL[name]).fit(task)
    assert not fittings
    model = db.learner(name, published=True, restarts=2, **SMALL[name]).fit(task)
    assert len(fittings) > 5
    assert {(fitting.restarts, fitting.accelerated) for fitting in fittings} == {(2, False)}
    bodies = [{literal.predicate for literal in rule.clause.body} for rule in model.rules]
    assert any(body >= {"attends", "runs"} for body in bodies)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["em", "lbfgs"])
def test_the_shortcut_on_counts_scores_each_theory_as_the_diagrams_do(db, optimizer, monkeypatch):
    pairs = []
    by_emblem = theories.Theories._by_emblem

    def compared(self, by_counts, *rest):
        by_diagrams = by_emblem(self, by_counts, *rest)
        pairs.append((by_counts.score, by_diagrams.score))
        return by_diagrams

    monkeypatch.setattr(theories.Theories, "_by_emblem", compared)
    learner = db.learner("slipcase", scoring="diagrams", optimizer=optimizer, iterations=3)
    learner.fit(db.task())
    by_counts, by_diagrams = zip(*pairs, strict=True)
    assert len(set(by_counts)) > 10
    assert by_diagrams == pytest.approx(by_counts, abs=0.02)


def test_liftcover_as_published_has_connected_clauses_and_no_base_rate(db):
    task = db.task()
    model = db.learner("liftcover", published=True, iterations=2).fit(task)
    assert model.provenance.settings["connected"]
    assert model.rules
    for rule in model.rules:
        assert rule.clause.body
        head = set(rule.clause.head.variables)
        for part in components(rule.clause.body, head):
            assert any(head & set(literal.variables) for literal in part)


def test_a_setting_that_is_given_outranks_published(db):
    model = db.learner("liftcover", published=True, prune=True, iterations=1).fit(db.task())
    settings = model.provenance.settings
    assert (settings["prune"], settings["default_rule"]) == (True, False)
