"""The rule learners as users meet them."""

import random
import shutil
import subprocess

import pytest

import relearn
from relearn.ilp.coverage import Coverage
from relearn.learning.refinement import ModeLanguage
from relearn.logic.canonical import canonical_clause
from tests.cli.running import relearn as run
from tests.ilp.trains import PLANTED, write_trains
from tests.learning.planted import shop

NAMES = ["aleph", "aleph-l1", "rrr", "sls"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return write_trains(tmp_path_factory.mktemp("trains"))


@pytest.fixture(scope="module")
def trains(path):
    with relearn.connect(path) as db:
        yield db


@pytest.fixture(scope="module")
def tables():
    with relearn.connect(shop()) as db:
        yield db


@pytest.fixture(scope="module")
def theory(trains):
    return trains.learn(learner="aleph")


def learn(folder, directives, name="aleph", **settings):
    with relearn.connect(write_trains(folder, directives, flipped=0.1)) as db:
        return db.learn(learner=db.learner(name, **settings))


def test_aleph_finds_exactly_the_planted_theory(theory):
    assert {rule.rule for rule in theory.rules} == PLANTED
    assert not theory.warnings


@pytest.mark.parametrize("name", ["aleph-l1", "rrr:minacc=1,minpos=6,tries=30", "sls"])
def test_its_relatives_find_the_planted_clauses(trains, theory, name):
    name, _, listed = name.partition(":")
    settings = dict(pair.split("=") for pair in listed.split(",") if pair)
    model = trains.learn(learner=trains.learner(name, max_literals=3, **settings))
    planted, found = ({canonical_clause(r.clause) for r in m.rules} for m in (theory, model))
    assert planted <= found


@pytest.mark.parametrize("name", NAMES)
def test_tables_need_no_modes(tables, name):
    model = tables.learn("customer.churned", name)
    rules = [rule.rule for rule in model.rules]
    assert any("purchase_late(" in rule and "Amount >= 600" in rule for rule in rules)
    with relearn.connect(shop(seed=1)) as unseen:
        assert model.evaluate(unseen).auc_roc > 0.85


@pytest.mark.parametrize("name", NAMES)
def test_published_searches_literals_even_on_tables(name):
    with relearn.connect(shop(40)) as db:
        model = db.learn("customer.churned", db.learner(name, published=True, max_literals=2))
    settings = model.provenance.settings
    assert (settings["refinement"], settings["sample_size"]) == ("literals", None)
    assert all(len(rule.clause.body) <= 2 for rule in model.rules)


def test_the_files_settings_apply_unless_the_user_chose(tmp_path):
    directives = ":- set(noise,4), set(minpos,5), set(clauselength,3), set(evalfn,laplace)."
    model = learn(tmp_path, f"{directives}\n:- set(i,1), set(nodes,700).", nodes=900)
    wanted = {"noise": 4, "minpos": 5, "max_literals": 2, "evalfn": "laplace", "max_depth": 1}
    assert model.provenance.settings.items() >= (wanted | {"nodes": 900}).items()
    assert [rule.rule for rule in model.rules] == ["express(Train) :- electric(Train)."]


def test_a_setting_without_effect_is_named_and_never_reaches_other_learners(tmp_path):
    directives = ":- set(search,ibs), set(splitvars,true), set(verbosity,0), set(noise,inf)."
    model = learn(tmp_path, directives)
    assert model.provenance.settings["noise"] is None
    assert model.warnings[0].endswith("of the file: set(search,ibs), set(splitvars,true).")
    assert learn(tmp_path, directives, "lemur", time_limit=0).provenance.settings["search"] != "ibs"


@pytest.mark.parametrize(("settings", "cars"), [({"language": 1}, 1), ({"newvars": 0}, 0), ({}, 2)])
def test_language_and_newvars_bound_a_clause(trains, settings, cars):
    learner = relearn.AlephL1(max_literals=4, samplesize=3, **settings)
    task = trains.task()
    clauses = learner._clauses(ModeLanguage.of(task), Coverage(task), random.Random(0))
    assert max(str(clause).count("has_car") for clause in clauses) >= cars
    assert not settings or all(str(clause).count("has_car") <= cars for clause in clauses)


def test_induce_cover_scores_on_positives_that_are_already_covered(trains, theory):
    """Once the first rule has its positives, too few are left for the second to reach minpos."""
    fewest = min(rule.positives for rule in theory.rules)
    learners = (relearn.Aleph(strategy=each, minpos=fewest) for each in ("induce", "induce_cover"))
    assert [len(trains.learn(learner=learner).rules) for learner in learners] == [1, 2]


@pytest.mark.parametrize(
    ("settings", "named"),
    [({"nodes": 5}, "raise nodes"), ({"patience": 1}, "patience"), ({"sample_size": 20}, "20 of")],
)
def test_a_cap_that_bites_is_named(tmp_path, settings, named):
    assert any(named in warning for warning in learn(tmp_path, "", **settings).warnings)


@pytest.mark.slow
def test_sls_is_random_only_as_far_as_it_is_told(tmp_path):
    def theories(**settings):
        models = [
            learn(tmp_path, "", "sls", seed=seed, patience=1, **settings) for seed in range(3)
        ]
        return {tuple(rule.rule for rule in model.rules) for model in models}

    assert len(theories(randomness=0)) == 1 < len(theories())


def test_a_stronger_penalty_leaves_fewer_of_alephs_clauses(tmp_path):
    sizes = [len(learn(tmp_path, "", "aleph-l1", l1=l1).rules) for l1 in (0.1, 3, 1000)]
    assert sizes[0] > sizes[1] > sizes[2] == 0


def test_the_confusion_matrix_counts_what_predict_says(tmp_path):
    with relearn.connect(write_trains(tmp_path, flipped=0.1)) as db:
        model, task = db.learn(learner=relearn.Aleph(noise=3, minpos=5)), db.task()
        said = model.predict(task)["probability"].to_numpy() >= 0.5
    cells = [((said == s) & (task.labels == y)).sum() for s, y in ((1, 1), (1, 0), (0, 1), (0, 0))]
    assert list(model.training_confusion) == cells
    assert min(cells) > 0
    assert str(model.training_confusion) in str(model)


def test_the_command_prints_the_matrix_and_exports_prolog(path, tmp_path):
    file = tmp_path / "model.json"
    assert "not covered" in run("learn", path, "--learner", "aleph", "--output", file).out
    assert set(run("export", "--model", file, "--format", "prolog").out.splitlines()) == PLANTED
    found = run("learn", path, "--learner", "aleph", "--json").json["confusion"]["train"]
    assert found["false_positives"] == found["false_negatives"] == 0


@pytest.mark.skipif(not shutil.which("swipl"), reason="needs SWI-Prolog")
def test_prolog_covers_the_same_examples(tables, tmp_path):
    model = tables.learn("customer.churned", "sls")
    facts = []
    for name, table in shop().items():
        for number, row in enumerate(table.to_pylist()):
            key = row["customer_id"] if name == "customer" else number
            named = {
                column.removesuffix("_id"): str(value).lower() for column, value in row.items()
            }
            facts += [f"{name}_{column}({key},{value})." for column, value in named.items()]
    facts = sorted(fact for fact in facts if not fact.startswith("customer_churned"))
    (tmp_path / "all.pl").write_text("\n".join([*facts, model.export("prolog")]))
    goal = "forall((customer_plan(C,_), once(customer_churned(C))), writeln(C))"
    command = ["swipl", "-q", "-g", goal, "-t", "halt", tmp_path / "all.pl"]
    proved = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    scored = model.predict(tables).to_pylist()
    assert sorted(map(int, proved)) == [row["customer_id"] for row in scored if row["probability"]]


def test_only_a_crisp_theory_is_prolog(trains):
    with pytest.raises(relearn.RelearnError, match="no prolog form"):
        trains.learn(learner=relearn.LiftCover(time_limit=0)).export("prolog")
