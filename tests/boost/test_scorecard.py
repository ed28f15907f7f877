"""A scorecard as its users meet it: its levels, its SQL, its file, and their say in it."""

import datetime
import sqlite3

import numpy as np
import pytest

import relearn
from relearn.boost import sampling
from relearn.boost.factors.search import Limits
from relearn.boost.factors.selection import select_factors
from relearn.boost.level_names import RangeNames
from relearn.boost.measurements import budget
from relearn.boost.measurements.exploration import Explorer, Language
from relearn.engine.scoring import ScoringQuery
from relearn.logic.clauses import Aggregate
from tests.boost.test_boost import assert_portable
from tests.learning import known_truth

COUNT = 1500


def learned(tables, target, time=None, **settings):
    db, _ = known_truth.connect(tables)
    return db.learn(db.task(target, time=time), relearn.Boost(**settings))


def members():
    rng = np.random.default_rng(0)
    age, size = rng.uniform(18, 80, COUNT).round(1), rng.integers(0, 30, COUNT)
    plan = rng.choice(["day", "week", "month", "year", "life"], COUNT)
    by_plan = np.select([plan == "day", plan == "week", plan == "month"], [2, 2, 0], -2)
    log_odds = (age - 50) / 8 + 2.0 * (size >= 10) - 2.5 * (size >= 20) + by_plan
    is_secret = rng.random(COUNT) < 0.1
    log_odds = np.where(is_secret, log_odds - (age - 50) / 8 - 2, log_odds)
    ages = [None if secret else value for secret, value in zip(is_secret, age, strict=True)]
    columns = {"member_id": np.arange(COUNT), "age": ages, "size": size, "plan": plan}
    return columns | {"stayed": known_truth.drawn(rng, log_odds)}


@pytest.fixture(scope="module")
def club():
    db, connection = known_truth.connect({"member": members()})
    task = db.task("member.stayed")
    return db, connection, task, db.learn(task)


def test_each_measurement_is_one_factor_in_the_form_that_suits_it(club):
    model = club[3]
    forms = {factor.description: factor.form for factor in model.factors}
    assert forms == {"Age": "slopes", "Plan": "categories", "Size": "bands"}
    importances = [factor.importance for factor in model.factors]
    assert importances == sorted(importances, reverse=True) and sum(importances) == pytest.approx(1)
    assert sorted(r for f in model.factors for r in f.rules) == [*range(1, len(model.rules) + 1)]
    labels = {f.description: [level.label for level in f.levels] for f in model.factors}
    assert labels["Size"] == ["0 to 9", "10 to 19", "20 or more"]
    assert labels["Age"][-1] == "missing"
    assert {frozenset(label.split(", ")) for label in labels["Plan"]} == {
        frozenset(group) for group in (["day", "week"], ["month"], ["year", "life"])
    }


def test_levels_tell_the_truth_about_their_examples(club):
    _, _, task, model = club
    added = model.contributions(task)[:, :, 0].T
    for factor, labels, effects in zip(model.factors, model.level_labels(task), added, strict=True):
        assert sum(level.share for level in factor.levels) == pytest.approx(1)
        for level in factor.levels:
            inside = labels == level.label
            assert level.share == pytest.approx(inside.mean())
            assert level.observed == pytest.approx(task.labels[inside].mean())
            assert level.effect == pytest.approx(effects[inside].mean())
            assert level.interval[0] < level.effect < level.interval[1]


def test_a_rule_counts_exactly_where_its_clause_holds(club):
    _, _, task, model = club
    covered = model._counter(task).counts(model._clauses)
    for counts, values in zip(covered, model.rule_values(task).T, strict=True):
        assert counts.rows.tolist() == np.flatnonzero(values).tolist()


def test_an_explanation_adds_up_over_sloped_pieces(club):
    db, _, _, model = club
    for key in range(0, COUNT, 300):
        explained = model.explain(db, key)
        assert all(r.contribution == pytest.approx(r.weight * r.count) for r in explained.rules)
        total = explained.details["intercept"] + sum(r.contribution for r in explained.rules)
        assert explained.probability == pytest.approx(1 / (1 + np.exp(-total)))


def test_an_explanation_tells_a_sloped_factor_once_with_its_value(club):
    db, _, _, model = club
    ages = members()["age"]
    oldest = max(range(COUNT), key=lambda key: ages[key] or 0)
    explained = model.explain(db, oldest)
    assert sum(reason.description.startswith("Age") for reason in explained.rules) > 1
    (told,) = [reason for reason in explained.by_factor if reason.description.startswith("Age")]
    assert told.description == f"Age: {ages[oldest]:g}"
    assert sum(reason.contribution for reason in explained.by_factor) == pytest.approx(
        sum(reason.contribution for reason in explained.rules)
    )


def test_its_sql_gives_the_same_scores_contributions_and_levels(club, tmp_path):
    db, connection, task, model = club
    assert_portable(model, db, connection, tmp_path)
    assert relearn.load_model(tmp_path / "model.json").factors == model.factors
    query = ScoringQuery(model.frame.target, model.frame.vocabulary)
    columns = {f"added_{n}": model._factor_sql(query, f) for n, f in enumerate(model.factors)}
    columns |= {f"level_{n}": model._level_sql(query, f) for n, f in enumerate(model.factors)}
    found = connection.sql(query.select(columns).sql("duckdb")).order("member_id").fetchnumpy()
    for n, labels in enumerate(model.level_labels(task)):
        assert found[f"added_{n}"] == pytest.approx(model.contributions(task)[:, n, 0])
        assert found[f"level_{n}"].tolist() == labels.tolist()


def test_its_sql_runs_in_sqlite(club):
    db, connection, _, model = club
    other = sqlite3.connect(":memory:")
    other.execute("CREATE TABLE member (member_id, age, size, plan, stayed)")
    rows = connection.execute("FROM member").fetchall()
    other.executemany("INSERT INTO member VALUES (?, ?, ?, ?, ?)", rows)
    scores = [score for _, score in sorted(other.execute(model.to_sql("sqlite")))]
    assert scores == pytest.approx(model.predict(db)["probability"].to_pylist())


def test_it_leads_with_an_honest_held_out_figure(club):
    db, _, task, model = club
    assert model.held_out.auc_roc == pytest.approx(model.evaluate(db).auc_roc, abs=0.03)
    assert model.summary.base_rates == (pytest.approx(task.labels.mean()),)
    assert model.summary.lift[0].observed > 0.9 > 0.1 > model.summary.lift[-1].observed
    assert "Held out: AUC-ROC 0.9" in str(model).splitlines()[0]


def test_on_noise_the_held_out_figure_is_chance():
    columns = members() | {"stayed": np.random.default_rng(1).random(COUNT) < 0.3}
    assert learned({"member": columns}, "member.stayed").held_out.auc_roc < 0.54


def test_counts_are_exact_though_the_weights_come_from_a_sample(club, monkeypatch):
    task = club[2]
    monkeypatch.setattr(sampling, "FIT_SIZE", 600)
    model = relearn.Boost().fit(task)
    covered = model.rule_values(task).T > 0
    assert [rule.positives for rule in model.rules] == (covered @ task.labels).tolist()


@pytest.mark.parametrize("most", [2, 4, 7])
def test_max_rules_caps_the_levels(club, most):
    model = relearn.Boost(max_rules=most).fit(club[2])
    assert 0 < len(model.rules) <= most
    assert model.held_out.auc_roc == pytest.approx(model.evaluate(club[2]).auc_roc, abs=0.04)


class TestTheUsersSay:
    def test_a_direction_holds_over_the_whole_range(self, club):
        task = club[2]
        model = relearn.Boost(directions="member.size:-, age:+").fit(task)
        (number,) = [n for n, f in enumerate(model.factors) if "size" in f.description.lower()]
        added = model.contributions(task)[np.argsort(members()["size"]), number, 0]
        assert np.diff(added).max() <= 0 < np.ptp(added)

    @pytest.mark.parametrize("which", ["plan", "1"])
    def test_a_dropped_factor_leaves_the_others_refitted(self, club, which):
        _, _, task, model = club
        gone = "Plan" if which == "plan" else model.factors[0].description
        fewer = relearn.Boost(drop=which).fit(task)
        assert {f.description for f in fewer.factors} == {"Age", "Plan", "Size"} - {gone}
        assert fewer.held_out.auc_roc < model.held_out.auc_roc - 0.03
        assert fewer.predict(task)["probability"].to_numpy().mean() == pytest.approx(
            task.labels.mean()
        )

    def test_weights_decide_which_examples_count(self):
        rng = np.random.default_rng(0)
        is_new, is_large = rng.random((2, 800)) < 0.5
        columns = {"item_id": np.arange(800), "large": is_large, "trust": np.where(is_new, 20, 1)}
        model = learned(
            {"item": columns | {"sold": is_new == is_large}}, "item.sold", weights="trust"
        )
        (factor,) = model.factors
        assert "large" in factor.description.lower()
        assert abs(factor.levels[0].effect) == pytest.approx(2 * np.log(20), abs=0.6)

    def test_weighing_one_class_moves_only_the_base_rate(self):
        rng = np.random.default_rng(0)
        is_large = rng.random(600) < 0.5
        sold = known_truth.drawn(rng, 4.0 * is_large - 2)
        columns = {"item_id": np.arange(600), "large": is_large, "sold": sold}
        model = learned({"item": columns | {"trust": 1 + 199 * sold}}, "item.sold", weights="trust")
        assert abs(model.rules[0].weight) == pytest.approx(4, abs=0.6)

    @pytest.mark.parametrize(
        ("setting", "message"),
        [
            ({"directions": "member.age"}, "Write TABLE.COLUMN:"),
            ({"directions": "member.aeg:+"}, "member.age"),
            ({"directions": "plan:+"}, "no column of numbers"),
            ({"weights": "age"}, "missing or negative"),
            ({"weights": "plan"}, "column of numbers"),
            ({"drop": "9"}, "They are: 1 "),
        ],
    )
    def test_a_mistake_is_named(self, club, setting, message):
        with pytest.raises(relearn.RelearnError, match=message):
            relearn.Boost(**setting).fit(club[2])


class TestMeasurements:
    def test_two_years_are_subtracted_and_never_divided(self):
        rng = np.random.default_rng(0)
        year, born = rng.integers(2000, 2020, 500), rng.integers(1965, 1995, 500)
        columns = {"row_id": np.arange(500), "year": year, "birth_year": born}
        (factor,) = learned({"pay": columns | {"high": year - born >= 30}}, "pay.high").factors
        assert "minus" in factor.description and "30" in factor.description

    def test_a_ratio_survives_a_zero(self):
        debt, income = np.random.default_rng(0).integers(1, 1000, (2, 500))
        income[0] = 0
        columns = {"row_id": np.arange(500), "debt": debt, "income": income}
        (rule,) = learned({"loan": columns | {"safe": debt < income / 2}}, "loan.safe").rules
        assert "divided by" in rule.description

    def test_tags_are_read_from_a_delimited_cell(self):
        rng = np.random.default_rng(0)
        genres = [
            "; ".join(rng.permutation(list("abcdef"))[: rng.integers(1, 4)]) for _ in range(500)
        ]
        columns = {"film_id": np.arange(500), "genres": genres, "liked": ["c" in g for g in genres]}
        (rule,) = learned({"film": columns}, "film.liked").rules
        assert (rule.positives, rule.negatives) == (sum(columns["liked"]), 0)

    @pytest.mark.parametrize(("count", "separator"), [(400, ", "), (150, "|")])
    def test_tags_are_read_from_cells_that_never_repeat(self, count, separator):
        rng, words = np.random.default_rng(0), [f"topic {letter}" for letter in "abcdefghijklmnop"]
        cells = [separator.join(rng.permutation(words)[:5]) for _ in range(count)]
        cells[:2] = "a", "zz"
        columns = {"post_id": np.arange(count), "about": cells}
        columns["read"] = ["topic k" in cell for cell in cells]
        (rule,) = learned({"post": columns}, "post.read").rules
        assert "includes topic k" in rule.description and rule.negatives == 0

    def test_a_stray_separator_makes_no_tags(self):
        logins = [f"auth|{number**3}" for number in range(100)]
        notes = [f"call number {number}, aaa | forwarded"[: 20 + number] for number in range(100)]
        db, _ = known_truth.connect({"user": {"login": logins, "memo": notes, "gone": [0, 1] * 50}})
        assert not [p for p in db.task("user.gone").evidence if p.arguments[-1].kind == "category"]

    def test_an_amount_in_a_week_is_used_and_a_weeks_number_is_named_as_unused(self):
        rng = np.random.default_rng(0)
        visits, week = rng.integers(0, 30, 400), rng.integers(1, 53, 400)
        columns = {"user_id": np.arange(400), "seen_on": known_truth.dates(range(400))}
        columns |= {"visits_last_week": visits, "week": week}
        columns["gone"] = (visits < 10) & (rng.random(400) < 0.8)  # Or it would pass for a leak.
        model = learned({"user": columns}, "user.gone", "user.seen_on")
        assert model.rules[0].description == "visits last week is below 10"
        assert any(note.endswith("a minute: week.") for note in model.warnings)

    def test_a_code_without_a_lookup_table_is_a_category(self):
        codes = np.random.default_rng(0).integers(101, 109, 500)
        columns = {
            "call_id": np.arange(500),
            "reason_id": codes,
            "solved": np.isin(codes, [102, 107]),
        }
        (rule,) = learned({"call": columns}, "call.solved", related_labels=False).rules
        assert "102" in rule.description and "107" in rule.description

    def test_noise_does_not_enter_as_an_echo_of_the_number_of_rows(self):
        rng = np.random.default_rng(0)
        sizes = rng.integers(2, 30, 200)
        box = np.repeat(np.arange(200), sizes)
        boxes = {"box_id": np.arange(200), "full": known_truth.drawn(rng, (sizes - 16) / 4)}
        items = {"item_id": np.arange(len(box)) + 500, "box_id": box}
        items |= {f"noise_{n}": rng.choice(list("abcd"), len(box)) for n in "uvwxyz"}
        task = known_truth.connect({"box": boxes, "item": items})[0].task("box.full")
        outcome = sampling.outcome_of(task, rng)
        table = Explorer(task, Language()).explore(task, outcome)
        card = select_factors(table.columns, outcome, Limits(weak_places=10))
        assert [table.features[number].filter for number in card.columns] == [()]

    def test_having_a_row_is_not_told_as_a_value(self):
        rng = np.random.default_rng(0)
        homes = {
            "home_id": np.arange(600),
            "gone": (np.arange(600) >= 200) & (rng.random(600) < 0.6),
        }
        profiles = {"home_id": np.arange(200), "income": rng.choice(["low", "mid", "high"], 200)}
        (factor,) = learned({"home": homes, "profile": profiles}, "home.gone").factors
        assert "profile" in factor.description and "income" not in factor.description

    def test_the_order_of_rows_without_a_key_changes_nothing(self):
        columns = {name: np.array(values)[:500] for name, values in members().items()}
        del columns["member_id"]
        orders = np.arange(500), np.random.default_rng(1).permutation(500)
        tables = (
            {name: list(values[order]) for name, values in columns.items()} for order in orders
        )
        one, other = (learned({"member": table}, "member.stayed") for table in tables)
        assert one.rules and (one.rules, one.held_out) == (other.rules, other.held_out)

    def test_a_number_in_the_head_is_measured(self, tmp_path):
        (tmp_path / "ok.b").write_text(
            ":- modeh(1,ok(+n)).\n:- modeb(1,gteq(+n,#n)).\ngteq(X,Y) :- X >= Y.\n"
        )
        (tmp_path / "ok.f").write_text("".join(f"ok({n}).\n" for n in range(5, 40)))
        (tmp_path / "ok.n").write_text("".join(f"ok({n}).\n" for n in range(-30, 5)))
        with relearn.connect(tmp_path / "ok.b") as db:
            assert db.learn().evaluate(db).auc_roc == 1


def forum(seed):
    """Users who post at their own rates, with a number and a category of noise in every table."""
    rng, users, posts = np.random.default_rng(seed), 150, 4000
    rates = rng.lognormal(0, 1.3, users)

    def noise(count):
        return {"noise_size": rng.random(count), "noise_kind": rng.choice(list("abcd"), count)}

    post = {"post_id": np.arange(posts) + 1000, **noise(posts)}
    post["user_id"] = rng.choice(users, posts, p=rates / rates.sum())
    post["posted_on"] = known_truth.dates(rng.integers(0, 720, posts))
    return {"users": {"user_id": np.arange(users), **noise(users)}, "posts": post}


@pytest.mark.slow
def test_noise_seldom_enters_though_the_same_users_recur_at_every_moment():
    noisy = 0
    for seed in range(6):
        db, _ = known_truth.connect(forum(seed))
        model = db.learn(db.task("any(posts)", entity="users", horizon="28d"))
        assert model.held_out.auc_roc > 0.75
        noisy += any("noise" in factor.description.lower() for factor in model.factors)
    assert noisy <= 1


def sensors():
    """An alarm sounds where the mean of a machine's readings over the last week is 52 or more."""
    rng, start = np.random.default_rng(0), datetime.datetime(2024, 1, 1)
    temps = rng.normal(50, 8, (10, 120)).round().repeat(4, axis=1)
    machine, day = np.divmod(np.arange(10 * 100), 100)
    day += 20
    weekly = np.array(
        [temps[m, 4 * d - 28 : 4 * d].mean() for m, d in zip(machine, day, strict=True)]
    )
    times = [start + datetime.timedelta(hours=3 + 6 * step) for step in range(480)]
    return {
        "machine": {"machine_id": np.arange(10), "site": list("ab") * 5},
        "reading": {
            "machine_id": np.arange(10).repeat(480),
            "read_at": times * 10,
            "temp": temps.ravel(),
        },
        "outlook": {"machine_id": machine, "as_of": known_truth.dates(day), "alarm": weekly >= 52},
        "holiday": {"name": ["spring", "autumn"], "days_off": [2, 3]},
    }


def test_windows_follow_the_pace_and_a_large_table_costs_examples_and_is_never_dropped(monkeypatch):
    monkeypatch.setattr(budget, "_ROWS_IN_SAMPLE", 3000)
    monkeypatch.setattr(budget, "_FEWEST_EXAMPLES", 400)
    model = learned(sensors(), "outlook.alarm", "outlook.as_of", related_labels=False)
    assert "temp" in model.factors[0].description and "7 days" in model.factors[0].description
    assert [each.table for each in model.unused] == ["holiday"]
    assert any("holiday" in warning for warning in model.warnings)


def test_a_table_that_the_search_did_not_reach_is_named():
    model = learned(sensors(), "outlook.alarm", "outlook.as_of", max_steps=0)
    assert {each.table for each in model.unused} == {"holiday", "reading"}


def test_a_forecast_of_arithmetic_measures_the_same_arithmetic_in_the_past():
    rng = np.random.default_rng(0)
    buyer, day = np.arange(4000) % 80, rng.integers(0, 200, 4000)
    quantity = rng.choice([1, 20], 4000)
    price = (rng.uniform(20, 200, 80)[buyer] / quantity).round(2)
    sales = {"sale_id": np.arange(4000) + 500, "buyer_id": buyer, "quantity": quantity}
    sales |= {"price": price, "sold_on": known_truth.dates(day)}
    db, _ = known_truth.connect({"buyer": {"buyer_id": np.arange(80)}, "sale": sales})
    task = db.task("mean(sale.quantity * price)", entity="buyer", horizon="28d")
    assert "quantity times price" in db.learn(task).factors[0].description


def test_the_latest_value_is_carried_forward():
    rng = np.random.default_rng(0)
    amounts = rng.uniform(300, 3000, (150, 1)) + rng.normal(0, 100, (150, 6)).cumsum(axis=1)
    player, year = np.divmod(np.arange(900), 6)
    pay = {"player_id": player, "year": 2010 + year, "amount": amounts.ravel().round()}
    tables = {"player": {"player_id": np.arange(150), "side": list("lr") * 75}, "pay": pay}
    model = learned(tables, "pay.amount", "pay.year")
    assert model.held_out.mae < 1.1 * np.abs(np.diff(amounts)).mean()


@pytest.mark.parametrize(
    ("function", "values", "bounds", "name"),
    [
        ("count", [0, 1, 5], (None, 1), "none"),
        ("count", [0, 1, 5], (None, 3), "0 to 2"),
        ("count", [0, 1, 5], (3, 4), "3"),
        ("count", [0, 1, 9], (8, None), "8 or more"),
        ("mean", [0.5, 9], (None, 2.5), "under 2.5"),
        ("min", [-4, 9], (None, 0), "-1 or less"),
        ("share", [0, 0.3, 1], (None, 0.05), "under 5%"),
        ("share", [0, 0.3, 1], (0.25, 0.5), "25% to 50%"),
        ("max", [1990, 2020], (2005, None), "2005 or later"),
    ],
)
def test_bands_have_plain_names(function, values, bounds, name):
    assert RangeNames(Aggregate(function, ()), np.array(values, float)).band(*bounds) == name
