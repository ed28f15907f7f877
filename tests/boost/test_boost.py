from dataclasses import replace

import numpy as np
import pytest

import relearn
from relearn.boost import sampling
from relearn.boost.measurements.features import FeatureMaker
from relearn.boost.measurements.graph import Graph
from relearn.boost.measurements.scopes import root_scope
from relearn.boost.measurements.walks import link_scopes
from relearn.engine.counter import Counter
from relearn.logic.terms import Expr
from relearn.models.frame import plain_literals
from tests.learning import known_truth
from tests.learning.known_truth import QUICK


def covers(model, task):
    return model.rule_values(task).astype(bool).T


def agreement(model, task, truth):
    """How closely the likest rule, or its opposite, matches a planted condition."""
    return max(abs(np.corrcoef(cover, truth)[0, 1]) for cover in covers(model, task))


def assert_portable(model, db, connection, tmp_path):
    """Saved, loaded or exported, it predicts the same."""
    predicted = model.predict(db)
    model.save(tmp_path / "model.json")
    assert relearn.load_model(tmp_path / "model.json").predict(db).equals(predicted)
    exported = known_truth.exported(model, connection)
    assert exported.column_names == predicted.column_names
    for name in predicted.column_names:
        expected = predicted[name].to_pylist()
        close = pytest.approx(expected, abs=1e-9) if isinstance(expected[0], float) else expected
        assert exported[name].to_pylist() == close


@pytest.fixture(scope="module")
def bank():
    tables, overdrawn, gold, rng = known_truth.bank()
    tables["account"]["defaulted"] = known_truth.drawn(rng, -1.5 + 5 * overdrawn - 3 * gold)
    db, connection = known_truth.connect(tables)
    task = db.task("account.defaulted", time="account.reviewed_on")
    with db:
        yield db, connection, task, QUICK.fit(task), overdrawn, gold


def test_planted_rules_are_found_and_little_else(bank):
    _, _, task, model, overdrawn, gold = bank
    assert agreement(model, task, overdrawn) > 0.99
    assert agreement(model, task, gold) > 0.99
    assert len(model.rules) <= 4
    assert "balance below 0" in model.rules[0].description
    assert "90 days" in model.rules[0].description
    assert "odds ×" in str(model)


def test_probabilities_are_calibrated(bank):
    db, _, task, model, overdrawn, gold = bank
    truth = 1 / (1 + np.exp(1.5 - 5 * overdrawn + 3 * gold))
    predicted = model.predict(db)["probability"].to_numpy()
    assert predicted.mean() == pytest.approx(task.labels.mean(), abs=1e-6)
    assert np.abs(predicted - truth).mean() < 0.04


def test_supports_count_the_covered_examples(bank):
    _, _, task, model, *_ = bank
    for rule, cover in zip(model.rules, covers(model, task), strict=True):
        assert (rule.positives, rule.negatives) == tuple(
            np.bincount(1 - task.labels[cover].astype(int), minlength=2)
        )


def test_explanations_sum_to_the_score(bank):
    db, _, _, model, overdrawn, _ = bank
    explanation = model.explain(db, int(overdrawn.argmax()))
    total = explanation.details["intercept"] + sum(r.contribution for r in explanation.rules)
    assert explanation.rules
    assert explanation.probability == pytest.approx(1 / (1 + np.exp(-total)), abs=1e-12)


def test_it_saves_and_exports(bank, tmp_path):
    db, connection, _, model, *_ = bank
    assert_portable(model, db, connection, tmp_path)


def test_max_rules_keeps_the_strongest(bank):
    _, _, task, _, overdrawn, _ = bank
    model = QUICK.with_params(max_rules=1).fit(task)
    assert len(model.rules) == 1
    assert agreement(model, task, overdrawn) > 0.99


def test_the_same_seed_gives_the_same_model(bank):
    _, _, task, model, *_ = bank
    assert QUICK.fit(task).rules == model.rules


def test_shuffled_labels_give_almost_no_rules(bank):
    task = bank[2]
    shuffled = [
        replace(task, labels=np.random.default_rng(s).permutation(task.labels)) for s in (0, 1)
    ]
    models = [QUICK.fit(each) for each in shuffled]
    assert sum(len(model.rules) for model in models) <= 2
    assert any("better than chance" in " ".join(model.warnings) for model in models)


def test_a_sample_finds_the_rules_and_all_the_data_weigh_them(bank, monkeypatch):
    db, _, task, _, overdrawn, _ = bank
    monkeypatch.setattr(sampling, "SEARCH_SIZE", 400)
    model = QUICK.fit(task)
    assert agreement(model, task, overdrawn) > 0.9
    assert model.supports == tuple(covers(model, task).sum(axis=1))
    assert model.predict(db)["probability"].to_numpy().mean() == pytest.approx(task.labels.mean())


def test_no_time_at_all_still_gives_a_model(bank):
    db, _, task, *_ = bank
    model = QUICK.with_params(time_limit=0).fit(task)
    assert "time limit" in " ".join(model.warnings)
    assert len(model.predict(db)) == len(task)


@pytest.fixture(scope="module")
def flat():
    rng = np.random.default_rng(1)
    count = 600
    columns = {
        "row_id": np.arange(count),
        "spent": rng.uniform(0, 100, count).round(2),
        "budget": rng.uniform(0, 100, count).round(2),
        "colour": rng.choice(list("abcdefghij"), count),
    }
    return columns, columns["spent"] > columns["budget"], np.isin(columns["colour"], list("bdg"))


def test_a_number_is_predicted_from_a_comparison_and_a_set(flat, tmp_path):
    columns, over, chosen = flat
    noise = np.random.default_rng(2).normal(0, 5, len(over))
    db, connection = known_truth.connect(
        {"item": columns | {"loss": 1000 + 80 * over - 50 * chosen + noise}}
    )
    model = db.learn("item.loss", QUICK)
    assert model.evaluate(db).rmse < 5.5
    assert [abs(rule.weight) for rule in model.rules[:2]] == pytest.approx([80, 50], abs=2)
    literals = list(plain_literals(model.rules[1].clause.body))
    assert literals[-1].args[1] == Expr("list", ("b", "d", "g"))
    assert_portable(model, db, connection, tmp_path)


def test_many_classes_share_the_rules_and_sum_to_one(flat, tmp_path):
    columns, over, _ = flat
    state = np.where(over, "over", np.where(columns["colour"] == "a", "odd", "fine"))
    db, connection = known_truth.connect({"item": columns | {"state": state}})
    model = db.learn("item.state", QUICK.with_params(max_rules=5))
    predicted = model.predict(db)
    assert len(model.rules) <= 5
    assert predicted["prediction"].to_pylist() == state.tolist()
    total = sum(predicted[f"probability_{name}"].to_numpy() for name in set(state))
    assert total == pytest.approx(1)
    assert_portable(model, db, connection, tmp_path)


def test_many_classes_keep_to_max_factors():
    rng = np.random.default_rng(0)
    flags = rng.random((6, 900)) < 0.5
    scores = [flags[0] * 3.0, flags[1] * flags[2] * 4.0, flags[0] * flags[1] * 5.0 + flags[3]]
    state = np.argmax(scores + rng.gumbel(size=(3, 900)), axis=0)
    columns = {f"flag_{letter}": flag for letter, flag in zip("abcdef", flags, strict=True)}
    columns |= {"item_id": np.arange(900), "state": np.array(list("xyz"))[state]}
    db, _ = known_truth.connect({"item": columns})
    assert len(db.learn("item.state", relearn.Boost(max_factors=3)).factors) == 3


def test_sampling_the_common_class_leaves_the_rare_ones_evidence_whole(monkeypatch):
    rng = np.random.default_rng(0)
    new, red = rng.random((2, 20_000)) < 0.2
    columns = {"item_id": np.arange(20_000), "new": new, "red": red}
    columns["lost"] = known_truth.drawn(rng, -6.5 + 2.5 * new + 1.2 * red)
    task = known_truth.connect({"item": columns})[0].task("item.lost")
    whole = QUICK.fit(task)
    monkeypatch.setattr(sampling, "FIT_SIZE", 2000)
    widths = [[np.ptp(f.levels[0].interval) for f in m.factors] for m in (whole, QUICK.fit(task))]
    assert len(widths[0]) == 2 and widths[1] == pytest.approx(widths[0], rel=0.15)


def test_labels_without_noise_give_just_their_rules():
    rng = np.random.default_rng(0)
    size, colour = rng.uniform(0, 100, 500).round(1), rng.choice(list("abcdefgh"), 500)
    owner = rng.integers(500, size=900)
    sold = (size >= 63) | np.isin(colour, ["a", "b"]) | (np.bincount(owner, minlength=500) >= 4)
    db, _ = known_truth.connect(
        {
            "item": {"item_id": np.arange(500), "size": size, "colour": colour, "sold": sold},
            "bid": {"bid_id": np.arange(900) + 7000, "item_id": owner, "sum": rng.random(900)},
        }
    )
    model = db.learn("item.sold")
    assert len(model.rules) <= 4
    assert np.array_equal(model.predict(db)["probability"].to_numpy() > 0.5, sold)


@pytest.mark.parametrize("count", [40, 300, 3000])
def test_a_long_run_on_separable_labels_keeps_its_rule(count):
    sold = np.arange(count) % 3 == 0
    columns = {"item_id": np.arange(count), "new": sold, "sold": sold}
    db, _ = known_truth.connect({"item": columns})
    (rule,) = db.learn("item.sold", relearn.Boost(learning_rate=0.5)).rules
    assert (rule.positives, rule.negatives) == (sold.sum(), 0)


def test_a_few_labels_without_noise_give_just_their_rule():
    rng = np.random.default_rng(0)
    columns = {name: rng.random(30) < 0.55 for name in ("new", "red", "large", "heavy")}
    columns |= {"item_id": np.arange(30), "sold": columns["new"] & columns["red"]}
    (rule,) = known_truth.connect({"item": columns})[0].learn("item.sold").rules
    assert (rule.positives, rule.negatives) == (columns["sold"].sum(), 0)


def test_a_rule_names_the_exception_and_not_the_norm():
    rng = np.random.default_rng(0)
    balance = rng.normal(100, 100, 800).round()
    columns = {"account_id": np.arange(800), "balance": balance}
    columns["closed"] = known_truth.drawn(rng, -2 + 3.0 * (balance < 0))
    model = known_truth.connect({"account": columns})[0].learn("account.closed", QUICK)
    assert model.rules[0].description == "balance is below 0"


def test_the_labels_of_many_siblings_are_evidence():
    rng = np.random.default_rng(0)
    rater = np.arange(3600) % 2
    ratings = {"rating_id": np.arange(3600), "rater_id": rater + 9000}
    ratings["liked"] = known_truth.drawn(rng, 4.0 * rater - 2)
    db, _ = known_truth.connect({"rater": {"rater_id": [9000, 9001]}, "rating": ratings})
    task = db.task("rating.liked")
    assert QUICK.fit(task).evaluate(task).auc_roc > 0.8


def test_two_separate_effects_stay_two_rules():
    rng = np.random.default_rng(0)
    columns = {f"measure_{number}": rng.normal(size=300).round(3) for number in range(8)}
    log_odds = 3 * (columns["measure_1"] > 0) - 3 * (columns["measure_5"] > 0.5)
    columns |= {"item_id": np.arange(300), "sold": known_truth.drawn(rng, log_odds)}
    model = known_truth.connect({"item": columns})[0].learn("item.sold")
    assert [len(rule.clause.body) for rule in model.rules[:2]] == [2, 2]


@pytest.mark.parametrize("labels", [[1, 0], [1, 0, 0], [1, 1, 1, 0, 0, 0, 0]])
def test_tiny_tables_are_no_error(labels):
    columns = {"item_id": range(len(labels)), "size": np.array(labels) + 0.5, "sold": labels}
    db, _ = known_truth.connect({"item": columns})
    probabilities = db.learn("item.sold", QUICK).predict(db)["probability"].to_numpy()
    assert np.all((probabilities > 0) & (probabilities < 1))
    assert len(labels) < 7 or probabilities[0] > 0.5 > probabilities[-1]


class TestRelatedLabels:
    def test_they_predict_and_export(self, tmp_path):
        db, connection = known_truth.connect(known_truth.teams())
        model = db.learn("person.happy", QUICK)
        assert model.evaluate(db).auc_roc > 0.99
        assert_portable(model, db, connection, tmp_path)
        assert not db.learn("person.happy", QUICK.with_params(related_labels=False)).rules

    def test_data_without_their_column_has_no_labelled_relatives(self):
        tables = known_truth.teams(people=100)
        model = known_truth.connect(tables)[0].learn("person.happy", QUICK)
        del tables["person"]["happy"]
        with pytest.warns(relearn.RelearnWarning, match="related_labels=false"):
            scores = model.predict(known_truth.connect(tables)[0])["probability"].to_pylist()
        assert len(scores) == 100 and len(set(scores)) == 1

    @pytest.mark.parametrize("size", [5, 100])
    def test_leaving_out_ones_own_label_does_not_reveal_it(self, size):
        db, _ = known_truth.connect(known_truth.teams(size=size, alike=False))
        assert db.learn("person.happy", QUICK).evaluate(db).auc_roc < 0.6

    def test_nor_does_a_route_that_returns_through_a_twin_table(self):
        rng, people = np.random.default_rng(0), np.arange(900)
        team = people % 6 + 5000
        person = {"person_id": people, "team_id": team, "happy": rng.random(900) < 0.4}
        badge = {"badge_id": people + 9000, "person_id": people, "team_id": team}
        tables = {"team": {"team_id": np.unique(team)}, "person": person, "badge": badge}
        db, _ = known_truth.connect(tables)
        assert db.learn("person.happy", QUICK).evaluate(db).auc_roc < 0.6

    def test_held_out_labels_reach_neither_rules_nor_scores(self):
        outcomes = []
        for flip in (False, True):
            tables = known_truth.teams()
            held = np.arange(400) % 5 < 2
            tables["person"]["happy"] ^= held & flip
            task = known_truth.connect(tables)[0].task("person.happy")
            training = task.subset(~held)
            model = QUICK.fit(training)
            outcomes.append(
                (model.rules, model.predict(replace(task.subset(held), known=training)))
            )
        assert outcomes[0][0] and outcomes[0] == outcomes[1]


def clubs(alike):
    """Members who, if `alike`, read only the books of their own club."""
    rng = np.random.default_rng(3)
    reader, book = np.divmod(np.arange(40 * 30), 30)
    chosen = rng.random(len(book)) < (0.7 * (reader % 3 == book % 3) if alike else 0.25)
    db, connection = known_truth.connect(
        {
            "reader": {"reader_id": np.arange(40) + 100},
            "book": {"book_id": np.arange(30) + 500},
            "loan": {"reader_id": reader[chosen] + 100, "book_id": book[chosen] + 500},
        }
    )
    return db, connection, db.task("loan")


def test_links_follow_from_other_links(tmp_path):
    db, connection, task = clubs(alike=True)
    held = np.random.default_rng(0).random(len(task)) < 0.2
    training = task.subset(~held)
    model = QUICK.fit(training)
    assert model.evaluate(replace(task.subset(held), known=training)).auc_roc > 0.88
    assert_portable(model, db, connection, tmp_path)


def test_a_link_is_no_evidence_for_itself():
    db, _, task = clubs(alike=False)
    assert QUICK.fit(task).evaluate(db).auc_roc < 0.6


def test_shares_of_other_links_do_not_reveal_the_own_link():
    rng = np.random.default_rng(0)
    actor, film = np.divmod(np.flatnonzero(rng.random(30 * 60) < 0.25), 60)
    kinds = {name: rng.choice(list("abc"), 60) for name in ("rating", "language")}
    db, _ = known_truth.connect(
        {
            "actor": {"actor_id": np.arange(30) + 100},
            "film": {"film_id": np.arange(60) + 500, **kinds},
            "role": {"actor_id": actor + 100, "film_id": film + 500},
        }
    )
    task = db.task("role")
    graph = Graph(task, [task.target.source])
    maker = FeatureMaker(graph, root_scope(Graph(task)))
    scopes = [replace(s, is_brief=False) for s in link_scopes(graph, task.target.source, 8)]
    maker.prepare(scopes)
    features = [f for scope in scopes if scope.direction for f in maker.features(scope)]
    assert {"count", "share"} <= {feature.aggregate.function for feature in features}
    # Leaving a positive's own link out must never raise a share.
    aggregates = [feature.aggregate for feature in features]
    unguarded = [
        a._replace(
            **{k: tuple(x for x in getattr(a, k) if x.predicate != "\\=") for k in ("body", "part")}
        )
        for a in aggregates
    ]
    shares = [
        k
        for k, a in enumerate(aggregates)
        if a.function == "share" and sum(x.predicate == "role" for x in a.body + a.part) == 1
    ]
    counter = Counter(task)
    without, within = (
        counter.aggregates(task.target.head, [each[k] for k in shares])
        for each in (aggregates, unguarded)
    )
    assert shares and not np.any((without > within + 1e-9)[task.labels == 1])
    assert len(QUICK.fit(task).rules) <= 2


def test_a_number_as_the_moment_gives_windows_too(tmp_path):
    rng = np.random.default_rng(0)
    player, season = rng.integers(300, size=1500), rng.integers(2000, 2020, 1500)
    now = rng.integers(2010, 2020, 300)
    age = now[player] - season
    is_recent = np.bincount(player, (age > 0) & (age <= 2), 300) > 0
    db, connection = known_truth.connect(
        {
            "player": {
                "player_id": np.arange(300),
                "season": now,
                "born": known_truth.dates(range(300)),
                "kept": is_recent,
            },
            "award": {"award_id": np.arange(1500) + 9000, "player_id": player, "season": season},
        }
    )
    task = db.task("player.kept", time="player.season")
    model = QUICK.fit(task)
    assert len(model.rules) == 1
    assert agreement(model, task, is_recent) == pytest.approx(1)
    assert_portable(model, db, connection, tmp_path)


def test_no_rule_reads_past_the_cutoff():
    tables, _, _, rng = known_truth.bank(accounts=300)
    account, payment = tables["account"], tables["payment"]
    account["defaulted"] = rng.random(300) < 0.5
    is_later = (
        np.array(payment["paid_on"]) >= np.array(account["reviewed_on"])[payment["account_id"]]
    )
    payment["balance"][is_later & account["defaulted"][payment["account_id"]]] = -1e6
    db, _ = known_truth.connect(tables)
    task = db.task("account.defaulted", time="account.reviewed_on")
    assert QUICK.fit(task).evaluate(task).auc_roc < 0.65
    untimed = db.task("account.defaulted")
    leaky = QUICK.fit(untimed)
    assert leaky.evaluate(untimed).auc_roc > 0.9
