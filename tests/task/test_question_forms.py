"""The examples and labels of series, steps, leads, waits and rows, against plain Python."""

import random
import re

import numpy as np
import pandas as pd
import pytest

import relearn
from relearn.errors import RelearnError
from relearn.models.words import question
from relearn.task.time.periods import period_from
from tests.task.random_shop import instants, random_shop

DAY = pd.Timedelta(days=1)
LENGTHS = {
    "3d": 3 * DAY,
    "2w": 14 * DAY,
    "1mo": pd.DateOffset(months=1),
    "100h": pd.Timedelta(hours=100),
}
SEEDS = [0, 1, *(pytest.param(n, marks=pytest.mark.slow) for n in range(2, 8))]


def wait(rows, start, end):
    first = min((row.placed for row in rows), default=end)
    return max((first - start) / DAY, 0)


def totals(rows):
    return [row.total for row in rows if row.total == row.total]


# Each is a function of the rows of a window, in the order of time, and of its ends.
MEASURES = {
    "count(orders{via})": lambda rows, *_: len(rows),
    "any(orders{via} where status = 'paid')": lambda rows, *_: any(
        r.status == "paid" for r in rows
    ),
    "sum(orders.total{via})": lambda rows, *_: sum(totals(rows)),
    "mean(orders.total{via})": lambda rows, *_: np.mean(totals(rows)) if totals(rows) else None,
    "last(orders.total{via})": lambda rows, *_: totals(rows)[-1] if totals(rows) else None,
    "until(orders{via})": wait,
    "until(orders{via} where total > 20) < 2": lambda rows, *ends: (
        wait([row for row in rows if row.total > 20], *ends) < 2
    ),
}


def shop_of(seed, clock):
    shop = random_shop(seed, 8, clock)
    orders = shop["orders"]
    orders["till_id"] = np.random.default_rng(seed).integers(1, 4, len(orders))
    orders["status"] = orders.status.astype(object).where(orders.status.notna(), None)
    times = orders.placed_at
    plain = times.dt.tz_convert("UTC").dt.tz_localize(None) if times.dt.tz else times
    dated = orders.assign(at=instants(times), placed=plain).dropna(subset="at")
    return shop, list(dated.sort_values(["at", "order_id"]).itertuples())


def between(rows, start, end):
    return [row for row in rows if start <= row.at < end]


def end_of(orders):
    return orders[-1].at.ceil("s")


def found_labels(table):
    def plain(value):
        return pd.Timestamp(value) if hasattr(value, "year") else value

    rows = zip(*(column.to_pylist() for column in table.columns), strict=True)
    return {tuple(map(plain, key)): label for *key, label in rows}


@pytest.mark.parametrize("clock", ["date", "hour", "zone"])
@pytest.mark.parametrize("seed", SEEDS)
def test_series_equal_brute_force(clock, seed):
    (shop, orders), draw = shop_of(seed, clock), random.Random(f"{clock}{seed}")
    with relearn.connect(shop) as db:
        for keys in [(), ("customer_id", "till_id"), ("till_id", "status"), ("till_id",)]:
            target, horizon = draw.choice(list(MEASURES)), draw.choice(list(LENGTHS))
            lead, steps = draw.choice([None, *LENGTHS]), draw.choice([None, 1, 3])
            where = draw.choice([None, "count(orders, 20d) > 0"])
            origin = pd.Timestamp(draw.choice(["2024-03-31", "2024-02-02 09:00"]))
            asked = {"horizon": horizon, "lead": lead, "steps": steps, "where": where}
            entity = [f"orders.{key}" for key in keys] or None
            task = db.task(
                target.format(via=""), entity=entity, every="2w", **asked, test_from=origin
            )
            groups, expected = {}, {}
            for row in orders:
                groups.setdefault(tuple(getattr(row, key) for key in keys), []).append(row)
            for key, rows in groups.items():
                for moment in (origin + n * 14 * DAY for n in range(-9, 12)):
                    has_past = rows[0].at < moment if keys else rows[0].placed < moment
                    if None in key or not has_past:
                        continue
                    if where and not between(rows, moment - 20 * DAY, moment):
                        continue
                    first = moment + LENGTHS[lead] if lead else moment
                    for step in range(1, (steps or 1) + 1):
                        start, end = (first + n * LENGTHS[horizon] for n in (step - 1, step))
                        label = MEASURES[target](between(rows, start, end), start, end)
                        if label is not None and end <= end_of(orders):
                            expected[*key, moment, *([step] if steps else [])] = float(label)
            table = db.examples(task, test_from=origin)
            assert table.column_names == [*keys, "as_of", *(["step"] if steps else []), "label"]
            assert found_labels(table) == pytest.approx(expected), (target, keys, asked, origin)


@pytest.mark.parametrize("clock", ["date", "hour", "zone"])
@pytest.mark.parametrize("seed", SEEDS)
def test_measures_from_each_rows_moment_equal_brute_force(clock, seed):
    (shop, orders), draw = shop_of(seed, clock), random.Random(f"{clock}{seed}")
    populations = {
        None: lambda row, others: True,
        "till_id > 1 and any(order_lines)": lambda row, others: (
            row.till_id > 1 and row.order_id in set(shop["order_lines"].order_id)
        ),
        "any(orders via customer_id, 9d)": lambda row, others: between(
            [o for o in others if o.customer_id == row.customer_id],
            row.placed - 9 * DAY,
            row.placed,
        ),
    }
    with relearn.connect(shop) as db:
        for target in draw.sample(list(MEASURES), 3):
            horizon, lead = draw.choice(list(LENGTHS)), draw.choice([None, "3d", "100h"])
            key, where = draw.choice(["customer_id", "till_id"]), draw.choice(list(populations))
            assuming = draw.choice([None, "shipped_on is not null"])
            asked = {"horizon": horizon, "lead": lead, "where": where, "assuming": assuming}
            task = db.task(target.format(via=f" via {key}"), time="orders.placed_at", **asked)
            expected = {}
            for row in orders:
                others = [other for other in orders if other.order_id != row.order_id]
                if populations[where](row, others):
                    start = row.placed + LENGTHS[lead] if lead else row.placed
                    end = start + LENGTHS[horizon]
                    kin = [other for other in others if getattr(other, key) == getattr(row, key)]
                    label = MEASURES[target](between(kin, start, end), start, end)
                    is_known = end <= end_of(orders) and not (assuming and pd.isna(row.shipped_on))
                    expected[row.order_id] = (
                        float(label) if is_known and label is not None else None
                    )
            rows = db.examples(task).to_pylist()
            assert all(row["label"] is None for row in rows if row["as_of"] is None)
            found = {row["order_id"]: row["label"] for row in rows if row["as_of"] is not None}
            assert found == pytest.approx(expected), (target, key, asked)


@pytest.fixture(scope="module")
def shop():
    shop, rng = random_shop(3, 30), np.random.default_rng(0)
    refunded = shop["orders"].dropna(subset="placed_at").sample(frac=0.3, random_state=1)
    lags = pd.to_timedelta(rng.integers(0, 25, len(refunded)), "D")
    refunds = pd.DataFrame(
        {"order_id": refunded.order_id, "refunded_on": refunded.placed_at + lags}
    )
    return shop | {"refunds": refunds[refunds.refunded_on <= shop["orders"].placed_at.max()]}


@pytest.fixture(scope="module")
def db(shop):
    with relearn.connect(shop) as db:
        yield db


@pytest.mark.parametrize(
    ("table", "key", "date"),
    [("refunds", "order_id", "refunded_on"), ("tickets", "customer_id", "opened_on")],
)
def test_a_measure_covers_a_rows_children_or_else_its_parents(db, shop, table, key, date):
    task = db.task(f"count({table})", time="orders.placed_at", horizon="10d")
    found, events = {r["order_id"]: r["label"] for r in db.examples(task).to_pylist()}, shop[table]
    for order in shop["orders"].itertuples():
        end = order.placed_at + 10 * DAY
        inside = events[date].between(order.placed_at, end, "left")
        count = (inside & (events[key] == getattr(order, key))).sum()
        assert found[order.order_id] == (count if end <= events[date].max() + DAY else None)
    assert "have no label yet" in " ".join(task.warnings)


def test_a_patient_is_back_when_the_next_stay_begins():
    rng = np.random.default_rng(0)
    came = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 300, 200), "D")
    stays = pd.DataFrame({"patient_id": rng.integers(0, 40, 200), "admitted_on": came})
    stays["left_on"] = came + pd.to_timedelta(rng.integers(0, 9, 200), "D")
    with relearn.connect({"stays": stays}) as db:
        task = db.task("any(stays via patient_id)", time="stays.left_on", horizon="30d")
    for label, stay in zip(task.labels, stays.itertuples(), strict=True):
        others = stays.drop(stay.Index).query(f"patient_id == {stay.patient_id}").admitted_on
        is_back = others.between(stay.left_on, stay.left_on + 30 * DAY, "left").any()
        assert label == is_back or stay.left_on + 29 * DAY > came.max()


def test_rows_from_before_a_record_began_have_no_label(shop):
    refunds = shop["refunds"].query("refunded_on >= '2024-04-01'")
    with relearn.connect(shop | {"refunds": refunds}) as db:
        task = db.task("any(refunds)", time="orders.placed_at", horizon="10d")
    assert min(task.labelled().moments.to_pylist()) >= refunds.refunded_on.min()
    assert "refunds begins only at" in " ".join(task.warnings)


def test_time_may_be_a_number_in_every_form():
    games = [(n, n % 3 + 1, n % 2 + 7, 2010 + n // 4, n % 5) for n in range(40)]
    games = pd.DataFrame(games, columns=["game_id", "team_id", "venue_id", "season", "goals"])
    with relearn.connect({"games": games}) as db:
        for entity in (None, "games.team_id,games.venue_id"):
            task = db.task("sum(games.goals)", entity=entity, horizon=1, lead=2, steps=2, every=1)
            for row in db.examples(task).to_pylist():
                own = games[games.season == row["as_of"] + 1 + row["step"]]
                own = (
                    own.query("team_id == {team_id} and venue_id == {venue_id}".format(**row))
                    if entity
                    else own
                )
                assert row["label"] == own.goals.sum()
            assert set(db.learn(task).predict(db)["as_of"].to_pylist()) == {2020}
        task = db.task("until(games via team_id where goals = 4)", time="games.season", horizon=3)
    for label, game in zip(task.labels[:28], games.itertuples(), strict=False):
        others = games.drop(game.Index).query(f"team_id == {game.team_id} and goals == 4").season
        assert label == min([3, *(others[others >= game.season] - game.season)])


def test_training_waits_for_the_end_of_each_step(db):
    asked = {"horizon": "1w", "lead": "3d", "steps": 4, "every": "1d", "test_from": "2024-04-01"}
    task = db.task("count(orders)", **asked)
    keys, period = task.keys.to_pandas(), period_from(task, "2024-04-01")
    ends = pd.to_datetime(keys.as_of) + (3 + 7 * keys.step) * DAY
    assert list(period.train) == list(ends <= "2024-04-01")


@pytest.mark.parametrize("time", [None, "orders.placed_at"])
def test_where_and_assuming_narrow_a_column_target(db, shop, time):
    where, assuming = "total > 9 and count(order_lines) >= 2", "status in ('paid', 'void')"
    task = db.task("orders.status", time=time, where=where, assuming=assuming)
    orders = shop["orders"].set_index("order_id").sort_index()
    lines = shop["order_lines"].order_id.value_counts().reindex(orders.index)
    kept = orders[(orders.total > 9) & (lines >= 2)]
    assert task.keys["order_id"].to_pylist() == list(kept.index)
    assert task.target.kind == "binary", "Two values are left."
    np.testing.assert_array_equal(task.labels, kept.status.map({"void": 1.0, "paid": 0.0}))


def test_where_and_assuming_narrow_a_link_target(shop):
    likes = shop["order_lines"].merge(shop["orders"])[["customer_id", "product_id"]]
    tables = {name: shop[name] for name in ("customers", "products")}
    region = shop["customers"].set_index("customer_id").region
    with relearn.connect(tables | {"likes": likes.drop_duplicates()}) as db:
        task = db.task("likes", where="region <> 'west'", assuming="region = 'north'")
        predicted = db.learn(task).predict(db, top=2)["customer_id"].to_pylist()
        with pytest.raises(RelearnError, match="likes holds the labels"):
            db.task("likes", where="any(likes)")
    assert set(region[task.keys["customer_id"].to_pylist()]) == {"north", "south"}
    assert set(region[task.labelled().keys["customer_id"].to_pylist()]) == {"north"}
    assert set(predicted) == set(region[region != "west"].index)


def test_where_sees_a_row_as_it_was_at_its_moment(db):
    with pytest.raises(RelearnError, match=r"No order meets --where.*--assuming reads"):
        db.task("orders.total", time="orders.placed_at", where="shipped_on is not null")


def test_those_without_a_label_are_counted(db):
    asked = {"entity": "customers", "horizon": "7d", "every": "7d"}
    everyone = len(db.task("until(orders)", **asked))
    task = db.task("extract(day from min(orders.placed_at) - as_of)", **asked)
    said = " ".join(task.warnings)
    assert f"{everyone - len(task):,} of {everyone:,} examples" in said
    assert '--target "until(orders)"' in said


ROWS = {"time": "orders.placed_at", "horizon": "30d"}
EACH = {"entity": "customers", "horizon": "7d"}


@pytest.mark.parametrize(
    ("target", "asked", "words"),
    [
        ("any(refunds)", ROWS, "Will an order have any refunds within 30 days of its “placed at”?"),
        ("count(orders)", {"horizon": "1d"}, "How many orders will there be in the next day?"),
        (
            "until(orders)",
            EACH,
            "How many days until a customer has orders, in the next 7 days?",
        ),
        (
            "any(orders)",
            EACH | {"lead": "2w"},
            "Will a customer have any orders in the 7 days from 2 weeks after now?",
        ),
        (
            "sum(orders.total)",
            {"entity": "orders.customer_id,status", "horizon": "1w", "steps": 8},
            "What will be a customer status's total in orders in each of the next 8 weeks?",
        ),
    ],
)
def test_each_form_is_told_in_words(db, target, asked, words):
    assert question(db.task(target, **asked)) == words


@pytest.mark.parametrize(
    ("target", "asked", "message"),
    [
        ("any(refunds)", {"time": "orders.placed_at"}, "Say how far ahead"),
        ("any(refunds)", ROWS | {"steps": 2}, "Leave out --steps"),
        ("any(order_lines)", ROWS, "order_lines has no date"),
        ("list(refunds.order_id)", ROWS, "Name those with --for"),
        ("any(refunds)", ROWS | {"lead": "3"}, "--lead needs a unit"),
        ("min(orders.placed_at)", EACH, r'use --target "until\(orders\)"'),
        ("until(orders.total)", EACH, r"as in until\(orders\)"),
        ("until(orders, 7d)", EACH, "takes no look-back"),
        ("count(orders)", EACH | {"where": "until(orders) > 3"}, "until looks ahead"),
        ("count(orders)", EACH | {"steps": 0}, "--steps is a whole number from 1"),
        ("count(orders)", EACH | {"steps": 40}, "40 whole windows"),
        ("list(order_lines.product_id)", EACH | {"steps": 2}, "Leave out --steps"),
        ("count(orders) > total", {"horizon": "7d"}, "only inside a call"),
        ("count(orders)", {"entity": "orders.status,placed_at", "horizon": "7d"}, "Leave it out"),
        ("count(orders)", {"entity": "orders.status,status", "horizon": "7d"}, "twice"),
        (
            "count(order_lines)",
            {"entity": "orders,products", "horizon": "7d"},
            "--for order_lines.order_id,order_lines.product_id",
        ),
        ("orders.total", {"steps": 3}, "--steps belongs to a target that measures"),
        ("orders.total", {"where": "total > 3"}, "total is part of the label.*use --assuming"),
        ("orders.total", {"where": "any(refunds, 7d)"}, "Give --time"),
        ("orders.total", {"assuming": "status = 'payed'"}, "No order meets --assuming"),
    ],
)
def test_an_impossible_question_gets_one_message(db, target, asked, message):
    with pytest.raises(RelearnError, match=message):
        db.task(target, **asked)


PIECES = {
    "target": [
        *("until(orders)", "until(", "until()", "until(*)", "until(tickets via customer_id) / 7"),
        *(
            "until(refunds where 1) > 'a'",
            "1 - any(refunds)",
            "count(orders via)",
            "until(until(a))",
        ),
        *(
            "sum(orders.total via status)",
            "first(orders.status via placed_at)",
            "orders.status=paid",
        ),
        *(
            "mean(orders.total via customer_id) > total",
            "count(orders, 3d)",
            "order_lines",
            "as_of",
        ),
        *("max(refunds.refunded_on) > as_of", "list(order_lines.product_id)", "count(products)"),
    ],
    "entity": [
        *(None, None, None, None, ",", "orders.status,", "orders.status,total", '"orders,'),
        *(
            "orders.customer_id, status",
            "orders.status,tickets.topic",
            "customers",
            "orders.order_id,status",
        ),
        *("order_lines.product_id,quantity", "products.kind,product_id"),
    ],
    "time": [
        None,
        None,
        "orders.placed_at",
        "orders.placed_at",
        "orders",
        "orders.total",
        "shipped_on",
    ],
    "horizon": [None, "7d", "7d", "7d", "1mo", "0d", "2", "-1d"],
    "lead": [*[None] * 6, "0d", "5h", "1", "x", "100y"],
    "steps": [*[None] * 8, 2, "2.5", -1, 10**30, True],
    "where": [
        *[None] * 7,
        *("total > 3", "any(tickets)", "as_of > '2024-02-01'", "step = 1", "until(orders)", "1"),
        *("last(tickets.topic) = 'fees'", "count(orders via customer_id, 1mo) > 0"),
    ],
    "assuming": [*[None] * 6, "until(tickets) < 3", "any(order_lines)", "shipped_on > as_of", "("],
}


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))])
def test_any_mix_of_options_gives_a_task_or_a_message(db, seed):
    draw = random.Random(seed)
    for _ in range(400 if seed else 60):
        asked = {name: draw.choice(options) for name, options in PIECES.items()}
        try:
            assert len(db.task(**asked))
        except RelearnError as error:
            assert not re.search("Binder|Parser|Catalog|Conversion|DuckDB", str(error)), asked
