from dataclasses import replace

import duckdb
import numpy as np
import pytest

import relearn
from relearn.mln.prediction import given_the_rest
from relearn.mln.search.disjunctions import canonical, is_horn
from tests.cli.running import relearn as run
from tests.mln.search.examples import literals

GENERATIVE, DISCRIMINATIVE = ["hgsm", "gslp", "mgslp"], ["hdsm", "dmsp", "dslp"]
PLANTED = {
    canonical(literals("Knows(A,B) !Member(A,C) !Member(B,C)")),
    canonical(literals("Knows(A,B) !Famous(B)")),
}
DECLARATIONS = "Knows(person,person)\nMember(person,club)\nFamous(person)\nTall(person)\n"


def write_towns(folder, weights):
    """Exact samples of Knows, given the rest, from the planted clauses under these weights."""
    rng = np.random.default_rng(0)
    (folder / "town.mln").write_text(DECLARATIONS)
    for town in range(3):
        member, (famous, tall) = rng.random((30, 6)) < 0.2, rng.random((2, 30)) < 0.3
        logits = -3 + weights[0] * (1 * member @ member.T) + weights[1] * famous
        knows = rng.random((30, 30)) < 1 / (1 + np.exp(-logits))
        lines = [f"Knows(P{a},P{b})" for a, b in np.argwhere(knows)]
        lines += [f"Member(P{a},C{c})" for a, c in np.argwhere(member)]
        lines += [f"Famous(P{a})" for a in np.flatnonzero(famous)]
        lines += [f"Tall(P{a})" for a in np.flatnonzero(tall)]
        (folder / f"town{town}.db").write_text("\n".join(lines))
    return folder


@pytest.fixture(scope="module")
def towns(tmp_path_factory):
    with relearn.connect(write_towns(tmp_path_factory.mktemp("towns"), (2.5, 1.5))) as db:
        yield db


def learn(db, name, **settings):
    small = {"max_literals": 3} | settings
    learner = db.learner(name, **small)
    return learner.fit(db.task(None if learner.generative else "Knows", learner=learner))


def learned(model):
    return {canonical(c.literals): c.weight for c in model.network.clauses if len(c.literals) > 1}


def write_smokers(folder, seed=0, worlds=30, people=12):
    """Gibbs samples of a whole network, in which Tall is noise. Besides unit clauses it has
    `2 !Smokes(x) v Cancer(x)` and `1.5 !Friends(x,y) v !Smokes(x) v Smokes(y)`."""
    rng = np.random.default_rng(seed)

    def drawn(logits):
        return rng.random(logits.shape) < 1 / (1 + np.exp(-logits))

    smokes = drawn(np.zeros((worlds, people)))
    for _ in range(60):
        friends = drawn(-2.0 - 1.5 * (smokes[:, :, None] & ~smokes[:, None, :]))
        cancer = drawn(-1.5 + 2.0 * smokes)
        for x in range(people):
            others = np.arange(people) != x
            led = (friends[:, :, x] & smokes & others).sum(axis=1)
            leads = (friends[:, x, :] & ~smokes & others).sum(axis=1)
            smokes[:, x] = drawn(1.2 + 1.5 * (led - leads) - 2.0 * ~cancer[:, x])
    declarations = "Friends(person,person)\nSmokes(person)\nCancer(person)\nTall(person)\n"
    (folder / "smokers.mln").write_text(declarations)
    unary = {"Smokes": smokes, "Cancer": cancer, "Tall": drawn(np.zeros(smokes.shape))}
    for world in range(worlds):
        lines = [f"Friends(P{a},P{b})" for a, b in np.argwhere(friends[world])]
        lines += [f"{name}(P{a})" for name in unary for a in np.flatnonzero(unary[name][world])]
        (folder / f"world{world}.db").write_text("\n".join(lines))
    return folder


@pytest.fixture(scope="module")
def smokers(tmp_path_factory):
    with relearn.connect(write_smokers(tmp_path_factory.mktemp("smokers"))) as db:
        yield db


@pytest.mark.parametrize("name", GENERATIVE)
def test_generative_learners_find_the_planted_dependencies_and_no_noise(smokers, name):
    clauses = learned(learn(smokers, name))
    names = [sorted(literal.predicate for literal in clause) for clause in clauses]
    assert ["Cancer", "Smokes"] in names and ["Friends", "Smokes", "Smokes"] in names
    assert not any("Tall" in found for found in names)


@pytest.mark.parametrize("name", DISCRIMINATIVE)
def test_discriminative_learners_find_exactly_the_planted_clauses(towns, name):
    weights = learned(learn(towns, name))
    assert set(weights) == PLANTED
    assert sorted(weights[clause] for clause in PLANTED) == pytest.approx([1.5, 2.5], abs=0.4)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("hgsm", {"form": "w"}),
        ("hdsm", {"form": "w"}),
        ("dmsp", {"form": "w"}),
        ("hdsm", {"columns": "literals", "all_signs": True}),
        ("gslp", {"edge_count": "conjunction"}),
        ("dslp", {"method": "pscg"}),
        ("dslp", {"method": "max-margin"}),
    ],
)
@pytest.mark.slow
def test_variants_find_the_simple_clause(towns, name, settings):
    names = [{lit.predicate for lit in c} for c in learned(learn(towns, name, **settings))]
    assert any(found >= {"Knows", "Famous"} for found in names)


@pytest.mark.parametrize("name", ["hgsm", "dmsp", "dslp"])
def test_horn_clauses_only(towns, name):
    clauses = learned(learn(towns, name, clauses="horn"))
    assert clauses and all(map(is_horn, clauses))


def test_noise_gives_no_clause_and_says_so(tmp_path):
    with relearn.connect(write_towns(tmp_path, (0, 0))) as db:
        for name in DISCRIMINATIVE:
            model = learn(db, name)
            assert not learned(model)
            assert any("base rates" in text for text in model.warnings)


def test_a_programs_clauses_stay_and_are_not_found_twice(towns, tmp_path):
    program = tmp_path / "start.mln"
    program.write_text(DECLARATIONS + "Tall(x) => Knows(x,y)\nFamous(y) => Knows(x,y)\n")
    model = learn(towns, "dmsp", program=program)
    assert "Tall" in model.rules[0].rule and "Famous" in model.rules[1].rule
    assert sum("Famous" in rule.rule for rule in model.rules) == 1
    assert set(learned(model)) >= PLANTED


@pytest.mark.parametrize("name", GENERATIVE + DISCRIMINATIVE)
def test_no_time_at_all_gives_the_unit_network(towns, name):
    model = learn(towns, name, time_limit=0)
    assert model.rules and not learned(model)
    assert any("time limit" in text for text in model.warnings)


def test_a_search_cut_short_after_its_tables_still_tries_their_best_clauses(towns, monkeypatch):
    monkeypatch.setattr("relearn.mln.search.structure.should_stop", lambda: True)
    assert learned(learn(towns, "hdsm"))


def test_the_graph_survives_the_model_file(towns, tmp_path):
    learn(towns, "dslp", max_literals=2).save(tmp_path / "model.json")
    assert '"Knows"' in relearn.load_model(tmp_path / "model.json").export("dot")


SHOP = """
CREATE TABLE client (client_id INTEGER PRIMARY KEY, region TEXT, age DOUBLE, gone BOOLEAN);
CREATE TABLE ticket (client_id INTEGER REFERENCES client, topic TEXT);
INSERT INTO client
SELECT n, ['north', 'the "south"', NULL][1 + n % 3], 20 + n * 7 % 60,
       CASE WHEN n < 380 THEN (n % 5 = 0 OR n * 7 % 60 >= 44) <> (n % 23 = 1) END
FROM range(400) AS numbers(n);
INSERT INTO ticket
SELECT n // 2, CASE WHEN n % 10 = 0 THEN 'fees' ELSE ['login', 'other'][1 + n // 14 % 2] END
FROM range(800) AS numbers(n);
"""
"""Clients leave who are old or have a ticket on fees. Tickets have no key."""


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    path = tmp_path_factory.mktemp("shop") / "shop.duckdb"
    with duckdb.connect(str(path)) as connection:
        connection.execute(SHOP)
    return path


@pytest.mark.parametrize("name", ["dmsp", "dslp", "mgslp"])
def test_on_tables_categories_are_constants_and_numbers_are_bins(shop, tmp_path, name):
    with relearn.connect(shop) as db:
        model = db.learner(name, max_literals=3).fit(db.task("client.gone"))
        text = model.export("mln")
        assert '"fees"' in text and '"64 or more"' in text
        assert not any(rule.rule.count("client_age") > 1 for rule in model.rules)
        model.save(tmp_path / "model.json")
        assert relearn.load_model(tmp_path / "model.json").evaluate(db).auc_roc > 0.9
        (tmp_path / "model.mln").write_text(text)
        exported = db.load_program(tmp_path / "model.mln", target="client.gone")
        scores = [each.predict(db)["probability"].to_numpy() for each in (model, exported)]
        assert scores[0] == pytest.approx(scores[1], abs=1e-4)


@pytest.mark.parametrize("name", GENERATIVE)
def test_a_target_comes_first_and_then_only_its_neighbours(smokers, name):
    def fit(**settings):
        return smokers.learner(name, max_literals=3, **settings).fit(smokers.task("Cancer"))

    focused = fit()
    assert {declaration.name for declaration in focused.network.declarations} == {
        "Cancer",
        "Smokes",
    }
    direct = smokers.learner("dmsp", max_literals=3).fit(smokers.task("Cancer"))
    assert focused.evaluate(smokers).cll == pytest.approx(direct.evaluate(smokers).cll, abs=1e-4)
    assert ("Friends", 2) in fit(focus=False).network.declared


def test_neighbours_are_fitted_around_the_targets_clauses(smokers):
    """With Cancer's clauses held, the network must still give Smokes its true rate."""
    model = smokers.learner("hgsm").fit(smokers.task("Cancer"))
    task = smokers.task("Smokes")
    assert given_the_rest(model.network, task).mean() == pytest.approx(task.labels.mean(), abs=5e-3)


BANK = """
CREATE TABLE account (account_id INTEGER PRIMARY KEY, region TEXT);
CREATE TABLE loan (loan_id INTEGER PRIMARY KEY, account_id INTEGER REFERENCES account,
                   made_on DATE, amount DOUBLE, bad BOOLEAN);
CREATE TABLE move (move_id INTEGER PRIMARY KEY, account_id INTEGER REFERENCES account,
                   made_on DATE, kind TEXT, balance DOUBLE);
INSERT INTO account SELECT n, ['north', 'south'][1 + n // 11 % 2] FROM range(300) AS t(n);
INSERT INTO loan
SELECT n, n, DATE '2020-02-01' + n::INT, n * 37 % 100 + 0.5,
       (n % 7 = 0 OR n % 4 = 1 OR n * 37 % 100 >= 75) <> (n % 29 = 3)
FROM range(300) AS t(n);
INSERT INTO move
SELECT 3 * n + k, n, made_on + [-20, -10, 5][k + 1],
       CASE WHEN k = 0 AND n % 7 = 0 THEN 'fine' WHEN k = 2 AND bad THEN 'bailiff' ELSE 'pay' END,
       CASE WHEN k = 1 AND n % 4 = 1 THEN -n ELSE 1000 + n * 13 % 500 END
FROM range(300) AS t(n) JOIN loan ON loan_id = n, range(3) AS u(k);
"""
"""Loans go bad that are large, or follow a fine or an overdraft. The bailiff comes afterwards."""


@pytest.fixture(scope="module")
def bank():
    with duckdb.connect() as connection:
        connection.execute(BANK)
        with relearn.connect(connection) as db:
            yield connection, db, db.task("loan.bad", time="loan.made_on")


def test_with_a_time_column_each_example_sees_its_own_past(bank, tmp_path):
    connection, db, task = bank
    model = db.learner("dslp", max_literals=2).fit(task)
    text = model.export("mln")
    assert '"fine"' in text and "loan_move_balance" in text and "loan_amount" in text
    assert "bailiff" not in text
    assert model.evaluate(db).auc_roc > 0.93
    scores = model.predict(db)["probability"].to_numpy()
    by_sql = connection.sql(f"SELECT probability FROM ({model.to_sql()}) ORDER BY loan_id")
    assert by_sql.fetchnumpy()["probability"] == pytest.approx(scores)
    model.save(tmp_path / "model.json")
    (tmp_path / "model.mln").write_text(text)
    for copy in (
        relearn.load_model(tmp_path / "model.json"),
        db.load_program(tmp_path / "model.mln", target="loan.bad", time="loan.made_on"),
    ):
        assert copy.predict(db)["probability"].to_numpy() == pytest.approx(scores, abs=1e-4)
    assert "fine" in str(model.explain(db, 7))


def test_the_limit_on_paths_in_time_is_a_setting_and_is_named(bank):
    _, db, task = bank
    near, usual = (db.learner("hdsm", max_time_paths=most).fit(task) for most in (1, 40))
    assert "loan_move" in usual.export("mln") and "loan_move" not in near.export("mln")
    named = [any("max_time_paths" in text for text in m.warnings) for m in (near, usual)]
    assert named == [True, False]


def test_a_program_cannot_read_another_examples_past(bank, tmp_path):
    _, db, task = bank
    program = tmp_path / "peek.mln"
    for clause, refusal in [
        ('loan_move_kind(y,"fine") => loan_bad(x)', "same first argument"),
        ('move_kind(m,"fine") => loan_bad(x)', "is dated"),
    ]:
        program.write_text(clause)
        with pytest.raises(relearn.RelearnError, match=refusal):
            db.learner("mln-weights", program=program).fit(task)
    program.write_text("loan_move_kind(x,+k) => loan_bad(x)\nloan_amount(x,+a) => loan_bad(x)")
    model = db.learner("mln-weights", program=program, method="pscg").fit(task)
    weights = {rule.rule.split('"')[1]: rule.weight for rule in model.rules if '"' in rule.rule}
    assert weights["fine"] > 1 and "bailiff" not in weights


def test_held_out_labels_do_not_reach_the_model(shop):
    with relearn.connect(shop) as db:
        task = db.task("client.gone")
        first = np.arange(len(task)) < 200
        flipped = replace(task, labels=np.where(first, task.labels, 1 - task.labels))
        learner = db.learner("hgsm", max_literals=3)
        assert learner.fit(task.subset(first)).rules == learner.fit(flipped.subset(first)).rules


def test_propositionalize_gives_the_columns_that_sql_gives(shop):
    with relearn.connect(shop) as db:
        table = db.propositionalize("client.gone")
    (fees,) = [name for name in table.column_names if "fees" in name]
    assert table[fees].to_pylist() == [n % 5 == 0 for n in range(400)]
    old = table["client_age(Client,Age), Age >= 64"]
    assert old.to_pylist() == [20 + n * 7 % 60 >= 64 for n in range(400)]
    assert table.column_names[0] == "client_id" and table["label"].null_count == 20
    assert not any("gone" in name for name in table.column_names)


def test_the_propositionalize_command(shop, tmp_path):
    command = ("propositionalize", shop, "--target", "client.gone")
    assert run(*command, "--output", tmp_path / "flat.csv", "--json").json["examples"] == 400
    assert (tmp_path / "flat.csv").read_text().count("\n") == 401
    assert "Did you mean bins" in run(*command, "--set", "bin=3").refusal
