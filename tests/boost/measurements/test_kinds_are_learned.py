"""Where a label is planted by one kind, a model finds that kind, and works on every path."""

import datetime

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import relearn

START = datetime.date(2023, 1, 1)
PEOPLE, EACH = 600, 7


def people_and_calls(label_of, dated=True):
    """`label_of` takes each person's minutes and topics, a row each, with the latest call last."""
    rng = np.random.default_rng(0)
    minutes = rng.uniform(1, 20, (PEOPLE, EACH)) * np.where(rng.random((PEOPLE, EACH)) < 0.2, 4, 1)
    topics = rng.choice(["bill", "fault", "move", "praise", "O'Hare"], (PEOPLE, EACH))
    days = np.cumsum(rng.integers(1, 30, (PEOPLE, EACH)), axis=1)
    people = {"person_id": range(PEOPLE), "left": label_of(minutes.round(1), topics)}
    calls = {
        "call_id": range(PEOPLE * EACH),
        "person_id": np.repeat(range(PEOPLE), EACH),
        "minutes": minutes.round(1).ravel(),
        "topic": topics.ravel(),
    }
    if dated:
        people["asked_on"] = [START + datetime.timedelta(210 + n % 50) for n in range(PEOPLE)]
        calls["called_on"] = [START + datetime.timedelta(int(day)) for day in days.ravel()]
    return {"person": pa.table(people), "call": pa.table(calls)}


def learned_everywhere(tables, tmp_path, target="person.left", as_of=None, **question):
    """The model and one explanation, once its file and its SQL have given the same scores."""
    connection = duckdb.connect(tmp_path / "source.duckdb")
    for name, rows in tables.items():
        connection.from_arrow(rows).create(name)
    with relearn.connect(connection) as db:
        model = db.learn(db.task(target, **question))
        scores = model.predict(db)
        model.save(tmp_path / "model.json")
        assert relearn.load_model(tmp_path / "model.json").predict(db).equals(scores)
        score = "prediction" if "prediction" in scores.column_names else "probability"
        in_sql = connection.sql(f"SELECT {score} FROM ({model.to_sql(as_of=as_of)}) ORDER BY 1")
        scores = model.predict(db, as_of=as_of) if as_of else scores
        expected = sorted(scores[score].to_pylist())
        assert [value for (value,) in in_sql.fetchall()] == pytest.approx(expected)
        best = scores.sort_by([(score, "descending")]).slice(0, 1).to_pylist()[0]
        key = tuple(best[name] for name in model.frame.target.arguments[0].columns)
        return model, str(model.explain(db, key if key[1:] else key[0]))


@pytest.mark.parametrize("dated", [False, True])
def test_the_median(tmp_path, dated):
    tables = people_and_calls(lambda minutes, _: np.median(minutes, axis=1) >= 13, dated)
    time = {"time": "person.asked_on"} if dated else {}
    model, explanation = learned_everywhere(tables, tmp_path, **time)
    assert model.factors[0].description.startswith("Median minutes of calls")
    assert "median minutes of calls" in explanation.lower()


def test_the_category_of_the_latest_row(tmp_path):
    def label(_, topics):
        chances = {"bill": 0.5, "fault": 0.5, "O'Hare": 0.95}
        draws = np.random.default_rng(1).random(PEOPLE)
        return draws < [chances.get(topic, 0.03) for topic in topics[:, -1]]

    model, explanation = learned_everywhere(
        people_and_calls(label), tmp_path, time="person.asked_on"
    )
    (factor,) = model.factors
    assert (factor.description, factor.form) == ("Topic of the latest call", "categories")
    assert max(factor.levels, key=lambda level: level.effect).label == "O'Hare"
    assert "here O'Hare" in explanation and explanation.count("call_id") == 1


def days(count, step=1):
    return [START + datetime.timedelta(step * day) for day in range(count)]


def panel(periods, **sizes):
    """A row for each combination of keys and date, as columns."""
    *keys, day = (a.ravel() for a in np.meshgrid(*map(range, sizes.values()), range(len(periods))))
    return dict(zip(sizes, (k + 1 for k in keys), strict=True)) | {
        "date": np.array(periods)[day]
    }, day


def titles(model):
    return " | ".join(factor.description for factor in model.factors).lower()


def sold(columns, units):
    return pa.table(columns | {"units": np.random.default_rng(2).poisson(units)})


@pytest.mark.slow
def test_the_same_weekday_of_the_same_shop(tmp_path):
    columns, day = panel(days(140), shop_id=8)
    usual = np.random.default_rng(0).uniform(200, 2000, (9, 7))[columns["shop_id"], day % 7]
    tables = {"sales": sold(columns, usual), "shops": pa.table({"shop_id": range(1, 9)})}
    model, _ = learned_everywhere(tables, tmp_path, "sales.units", time="sales.date")
    assert "with the same shop on the same weekday" in titles(model)
    assert model.held_out.mae < 50


@pytest.mark.slow
def test_the_whole_key_and_a_price_against_the_shelf(tmp_path):
    rng = np.random.default_rng(0)
    columns, week = panel(days(30, 7), store_id=6, product_id=8)
    shelf = rng.uniform(1, 9, (7, 30))[columns["store_id"], week]
    columns["price"] = (shelf * (cheapness := rng.uniform(0.7, 1.3, len(week)))).round(2)
    usual = rng.uniform(200, 600, (7, 9))[columns["store_id"], columns["product_id"]]
    tables = {"sales": sold(columns, usual * (2 - cheapness))}
    tables |= {f"{n}s": pa.table({f"{n}_id": range(1, 9)}) for n in ("store", "product")}
    model, _ = learned_everywhere(tables, tmp_path, "sales.units", time="sales.date")
    assert "the same product and the same store" in titles(model)
    assert "price relative to mean price of sales with the same store at the same time" in titles(
        model
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["calendar", "takings"])
def test_only_a_calendar_is_taken_to_be_known_ahead(tmp_path, name):
    is_festive = np.random.default_rng(0).random(200) < 0.15
    columns, day = panel(days(200), shop_id=4)
    tables = {"sales": sold(columns, np.where(is_festive[day], 100, 300))}
    tables[name] = pa.table({"date": days(200), "is_festive": is_festive})
    model, _ = learned_everywhere(tables, tmp_path, "sales.units", time="sales.date")
    assert ("the day is festive" in titles(model)) == (name == "calendar")
    assert any("give it dated_by = false" in said for said in model.warnings) == (name == "takings")


@pytest.mark.slow
def test_a_forecast_reads_its_weekday_and_the_promotions_in_its_horizon(tmp_path):
    columns, day = panel(days(150), shop_id=8)
    is_on = np.random.default_rng(0).random(len(day)) < 0.2
    planned = {"shop_id": columns["shop_id"][is_on], "scheduled_on": columns["date"][is_on]}
    planned["announced_on"] = planned["scheduled_on"] - datetime.timedelta(10)
    tables = {"sales": sold(columns, 100 + 200 * is_on + 80 * (day % 7 == 0))}
    tables |= {"promotions": pa.table(planned), "shops": pa.table({"shop_id": range(1, 9)})}
    asked = {"entity": "shops", "horizon": "1d", "as_of": "2023-04-02"}
    model, _ = learned_everywhere(tables, tmp_path, "sum(sales.units)", **asked)
    assert "scheduled on that day" in titles(model) and model.held_out.mae < 15


@pytest.mark.slow
def test_rows_that_are_valid_now(tmp_path):
    rng = np.random.default_rng(0)
    begins, lengths = rng.integers(0, 200, (PEOPLE, 6)), rng.integers(5, 120, (PEOPLE, 6))
    dates = np.array(days(400))
    loans = {"loan_id": range(PEOPLE * 6), "person_id": np.repeat(range(PEOPLE), 6)}
    loans |= {"opened_on": dates[begins.ravel()], "closed_on": dates[(begins + lengths).ravel()]}
    people = {
        "person_id": range(PEOPLE),
        "asked_on": dates[(asked := rng.integers(200, 230, PEOPLE))],
    }
    people["left"] = (begins + lengths >= asked[:, None]).sum(axis=1) >= 2
    tables = {"person": pa.table(people), "loan": pa.table(loans)}
    model, _ = learned_everywhere(tables, tmp_path, time="person.asked_on")
    assert titles(model) == "has 2 or more current loans"


@pytest.mark.slow
def test_a_word_of_a_text_and_a_duration(tmp_path):
    rng = np.random.default_rng(0)
    words = rng.choice(
        ["my", "order", "is", "late", "Refund!", "Überweisung", "thanks", "box"], (PEOPLE, 4)
    )
    waited = rng.integers(0, 4000, PEOPLE)
    people = {"person_id": range(PEOPLE), "subject": [" ".join(row) for row in words]}
    people |= {"last_name": people["subject"], "waited": pa.array(waited, pa.duration("s"))}
    people["left"] = (words == "Überweisung").any(axis=1) | (waited >= 3000)
    model, _ = learned_everywhere({"person": pa.table(people)}, tmp_path)
    assert "“überweisung”" in titles(model) and "waited" in titles(model)
    assert "last name" not in titles(model)


@pytest.mark.slow
def test_the_difference_between_two_roles(tmp_path):
    rng, size = np.random.default_rng(0), 3000
    strength, sides = (
        rng.normal(0, 1.5, 40),
        np.array([rng.choice(40, 2, False) for _ in range(size)]),
    )
    dates = np.array(days(size // 5))[np.arange(size) // 5]
    won = rng.logistic(size=size) < strength[sides[:, 0]] - strength[sides[:, 1]]
    games = {"game_id": range(size), "date": dates, "home_won": won}
    games |= {"home_team_id": sides[:, 0], "away_team_id": sides[:, 1]}
    winners, losers = np.where(won, sides.T, sides.T[::-1])
    results = {"date": dates, "winner_team_id": winners, "loser_team_id": losers}
    tables = {
        "game": pa.table(games),
        "result": pa.table(results),
        "team": pa.table({"team_id": range(40)}),
    }
    model, _ = learned_everywhere(tables, tmp_path, "game.home_won", time="game.date")
    assert "minus the same for the away team" in model.factors[0].description


@pytest.mark.slow
@pytest.mark.parametrize("spelled", [True, False])
def test_a_series_is_found_whatever_its_keys_and_months_look_like(tmp_path, spelled):
    columns, month = panel(range(60), store=5, brand=4)
    usual = np.random.default_rng(0).uniform(300, 3000, (6, 5, 12))
    units = usual[columns["store"], columns["brand"], month % 12]
    months = [f"{2015 + n // 12}-{n % 12 + 1:02}" for n in month] if spelled else month + 1
    columns = {"store": columns["store"], "brand": columns["brand"], "month": months}
    model, _ = learned_everywhere(
        {"sales": sold(columns, units)}, tmp_path, "sales.units", time="sales.month"
    )
    assert model.held_out.mae < 60


@pytest.mark.slow
def test_an_announced_promotion_is_known_from_its_first_day(tmp_path):
    columns, day = panel(days(180), shop_id=6)
    is_first = (day % 6 == 0) & (np.random.default_rng(0).random(len(day)) < 0.4)
    starts = columns["date"][is_first]
    planned = {"shop_id": columns["shop_id"][is_first], "start_date": starts}
    planned |= {
        "end_date": starts + datetime.timedelta(2),
        "announced_on": starts - datetime.timedelta(20),
    }
    is_on = is_first | np.roll(is_first, 6) | np.roll(is_first, 12)  # A day is six rows.
    tables = {"sales": sold(columns, 100 + 200 * is_on), "promotions": pa.table(planned)}
    tables["shops"] = pa.table({"shop_id": range(1, 7)})
    model, _ = learned_everywhere(tables, tmp_path, "sales.units", time="sales.date")
    assert "promotion running on that day" in titles(model) and model.held_out.mae < 11


@pytest.mark.slow
def test_a_task_file_may_say_that_a_daily_table_is_known_ahead(tmp_path):
    rain = np.random.default_rng(0).uniform(0, 10, 200).round(1)
    columns, day = panel(days(200), shop_id=4)
    pq.write_table(sold(columns, np.where(rain[day] >= 7, 100, 300)), tmp_path / "sales.parquet")
    pq.write_table(pa.table({"date": days(200), "rain": rain}), tmp_path / "outlook.parquet")
    asked = 'source = "."\ntarget = "sales.units"\ntime = "sales.date"\n'
    (tmp_path / "task.toml").write_text(f"{asked}[tables.outlook]\ndated_by = false\n")
    with relearn.connect(tmp_path / "task.toml") as db:
        model = db.learn()
    assert "rain" in titles(model) and model.held_out.mae < 15


@pytest.mark.slow
@pytest.mark.parametrize("is_forecast", [False, True])
def test_rows_still_take_their_date_from_a_calendar_that_is_known_ahead(tmp_path, is_forecast):
    is_holiday = np.random.default_rng(0).random(150) < 0.15
    columns, day = panel(days(150), shop_id=6)
    columns = {"sale_id": range(len(day)), "shop_id": columns["shop_id"], "date_key": day + 501}
    tables = {"sales": sold(columns, np.where(is_holiday[day], 100, 300))}
    tables["dim_date"] = pa.table(
        {"date_key": range(501, 651), "date": days(150), "is_holiday": is_holiday}
    )
    tables["shops"] = pa.table({"shop_id": range(1, 7)})
    asked = {
        "target": "sum(sales.units)",
        "entity": "shops",
        "horizon": "1d",
        "as_of": "2023-04-02",
    }
    asked = asked if is_forecast else {"target": "sales.units", "time": "dim_date.date"}
    model, _ = learned_everywhere(tables, tmp_path, **asked)
    assert "holiday" in titles(model) and 8 < model.held_out.mae < 16
    assert all(p.dated_by for p in model.frame.predicates if p.table.name == "sales")
