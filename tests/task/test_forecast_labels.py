"""A forecast's examples and labels equal those of plain pandas."""

import datetime
import random
from functools import cached_property

import pandas as pd
import pytest

import relearn
from relearn.errors import RelearnError
from relearn.models.words import question
from relearn.task.reading import reading
from tests.task.random_shop import instants, random_shop

LENGTHS = {
    "28d": pd.Timedelta(days=28),
    "2w": pd.Timedelta(days=14),
    "1mo": pd.DateOffset(months=1),
    "225h": pd.Timedelta(hours=225),
    "3d": pd.Timedelta(days=3),
}


def unless_empty(values, summary):
    return summary(values.dropna()) if values.notna().any() else None


def at_most(value, bound):
    return None if value is None else value <= bound


# Each is a function of one customer's orders and lines within the horizon, and of those before.
TARGETS = {
    "count(orders)": lambda w: len(w.orders),
    "count(orders) = 0": lambda w: len(w.orders) == 0,
    "count(orders.total)": lambda w: w.orders.total.count(),
    "any(orders where status != 'paid')": lambda w: (w.orders.status.dropna() != "paid").any(),
    "not any(orders where total between 5 and 9)": lambda w: not w.orders.total.between(5, 9).any(),
    "sum(orders.total where status = 'paid')": lambda w: w.orders.total[
        w.orders.status == "paid"
    ].sum(),
    "mean(orders.total)": lambda w: unless_empty(w.orders.total, pd.Series.mean),
    "min(orders.total) <= 12": lambda w: at_most(unless_empty(w.orders.total, min), 12),
    "max(order_lines.quantity)": lambda w: unless_empty(w.lines.quantity, max),
    "distinct(order_lines.product_id)": lambda w: w.lines.product_id.nunique(),
    "first(orders.total)": lambda w: unless_empty(w.orders.total, lambda v: v.iloc[0]),
    "last(orders.status)": lambda w: unless_empty(w.orders.status, lambda v: v.iloc[-1]),
    "count(orders) < count(orders, 30d)": lambda w: len(w.orders) < len(w.since(30)),
}
POPULATIONS = {
    None: lambda w: True,
    "count(orders, 56d) > 0": lambda w: len(w.since(56)) > 0,
    "region <> 'west' and any(orders)": lambda w: w.customer.region != "west" and len(w.past) > 0,
    "closed_on is null": lambda w: not w.customer.closed_on < w.moment.normalize(),
    "any(orders where shipped_on is null, 3w)": lambda w: (
        not (w.since(21).shipped_on < w.moment.normalize()).all()
    ),
}
ASSUMPTIONS = {None: lambda w: True, "any(order_lines)": lambda w: len(w.lines) > 0}


class Window:
    """What one customer did around one moment."""

    def __init__(self, customer, orders, lines, moment, end):
        self.customer, self.moment, self._end = customer, moment, end
        self._orders, self._lines = orders, lines

    def _placed_before(self, moment):
        """How many of the orders, which are sorted by time, were."""
        return self._orders["at"].searchsorted(moment)

    @cached_property
    def past(self):
        return self._orders.iloc[: self._placed_before(self.moment)]

    @cached_property
    def orders(self):
        return self._orders.iloc[self._placed_before(self.moment) : self._placed_before(self._end)]

    @property
    def lines(self):
        return self._lines[self._lines.order_id.isin(self.orders.order_id)]

    def since(self, days):
        return self.past[self.past["at"] >= self.moment - pd.Timedelta(days=days)]


def windows(shop, origin, every, horizon):
    orders = shop["orders"].assign(at=instants(shop["orders"].placed_at))
    orders = orders.dropna(subset="at").sort_values(["at", "order_id"])
    is_daily = orders["at"].max().microsecond > 0
    first = orders["at"].min().normalize() if is_daily else orders["at"].min()
    end = orders["at"].max().ceil("s")
    moments = (origin + times * LENGTHS[every] for times in range(-60, 60))
    moments = [m for m in moments if first < m and m + LENGTHS[horizon] <= end]
    for customer in shop["customers"].itertuples():
        own = orders[orders.customer_id == customer.customer_id]
        for moment in moments:
            if customer.signup_date < moment.normalize():
                yield Window(customer, own, shop["order_lines"], moment, moment + LENGTHS[horizon])


def labels_of(table):
    rows = zip(*(column.to_pylist() for column in table.columns), strict=True)
    return {(key, pd.Timestamp(moment)): label for key, moment, label in rows}


@pytest.mark.parametrize("clock", ["date", "hour", "zone"])
@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))])
def test_labels_equal_those_of_pandas(clock, seed):
    shop, draw = random_shop(seed, 10, clock), random.Random(f"{clock}{seed}")
    with relearn.connect(shop) as db:
        for target in draw.sample(list(TARGETS), len(TARGETS) if seed else 5):
            horizon, every = draw.choice(list(LENGTHS)), draw.choice(list(LENGTHS)[:4])
            where, assuming = draw.choice(list(POPULATIONS)), draw.choice(list(ASSUMPTIONS))
            origin = pd.Timestamp(draw.choice(["2024-03-31", "2024-04-02 09:00", "2024-02-10"]))
            asked = {"horizon": horizon, "where": where, "assuming": assuming, "every": every}
            task = db.task(target, entity="customers", **asked)
            expected = {
                (w.customer.customer_id, w.moment): label
                for w in windows(shop, origin, every, horizon)
                if POPULATIONS[where](w) and ASSUMPTIONS[assuming](w)
                if (label := TARGETS[target](w)) is not None
            }
            expected = {k: v if isinstance(v, str) else float(v) for k, v in expected.items()}
            found = labels_of(db.examples(task, test_from=origin))
            assert found == pytest.approx(expected), (target, asked, origin)


@pytest.fixture(scope="module")
def shop():
    return random_shop(5, 12)


@pytest.fixture(scope="module")
def db(shop):
    with relearn.connect(shop) as db:
        yield db


def test_a_list_target_has_a_row_for_each_item(db, shop):
    task = db.task("list(order_lines.product_id)", entity="customers", horizon="28d", every="2w")
    table = db.examples(task, test_from="2024-03-01")
    assert table.column_names == ["customer_id", "as_of", "product_id"]
    assert [tuple(row.values()) for row in table.to_pylist()] == sorted(
        (w.customer.customer_id, w.moment.date(), product)
        for w in windows(shop, pd.Timestamp("2024-03-01"), "2w", "28d")
        for product in set(w.lines.product_id)
    )


def test_a_key_without_a_table_exists_from_its_first_row(shop):
    orders = shop["orders"]
    with relearn.connect({"orders": orders}) as db:
        task = db.task("count(orders)", entity="orders.customer_id", horizon="28d", every="28d")
        found = labels_of(db.examples(task))
    moments = {moment for _, moment in found}
    assert max(moments) + LENGTHS["28d"] == orders.placed_at.max() + pd.Timedelta(days=1)
    assert found == {
        (key, moment): times.between(moment, moment + LENGTHS["28d"], "left").sum()
        for key, times in orders.groupby("customer_id").placed_at
        for moment in moments
        if times.min() < moment
    }


def test_a_row_counts_once_however_many_ways_lead_to_it(db, shop):
    task = db.task("count(orders)", entity="products", horizon="1mo", every="1mo")
    rows = shop["order_lines"].merge(shop["orders"])
    found = labels_of(db.examples(task))
    assert {moment.day for _, moment in found} == {1}
    for (product, moment), label in found.items():
        inside = rows.placed_at.between(moment, moment + LENGTHS["1mo"], "left")
        assert label == rows[inside & (rows.product_id == product)].order_id.nunique()


def league():
    games = [(n, n % 3 + 1, (n + 1) % 3 + 1, 2010 + n // 4) for n in range(24)]
    return {
        "team": pd.DataFrame({"team_id": [1, 2, 3], "size": [5, 6, 6]}),
        "game": pd.DataFrame(games, columns=["game_id", "home_team_id", "away_team_id", "season"]),
    }


def test_time_may_be_a_number_and_via_chooses_a_key():
    games = league()["game"]
    with relearn.connect(league()) as db:
        with pytest.raises(RelearnError, match=r"count\(game via home_team_id\)"):
            db.task("count(game)", entity="team", horizon=1)
        task = db.task("count(game via away_team_id)", entity="team", horizon=2, every=1)
        rows = db.examples(task).to_pylist()
    assert {row["as_of"] for row in rows} == {2011, 2012, 2013, 2014}
    for row in rows:
        inside = games.season.between(row["as_of"], row["as_of"] + 1)
        assert row["label"] == (games[inside].away_team_id == row["team_id"]).sum()


def test_a_placeholder_date_does_not_stretch_the_data():
    shop = random_shop(1, 30)
    shop["orders"].loc[0, "placed_at"] = pd.Timestamp("2199-12-31")
    with relearn.connect(shop) as db:
        task = db.task("any(orders)", entity="customers", horizon=datetime.timedelta(28))
    assert max(task.moments.to_pylist()) < datetime.date(2024, 6, 1)
    assert "1 rows of orders are dated far from the others" in " ".join(task.warnings)
    assert "every 7 days" in reading(task)[0]


@pytest.mark.parametrize(
    ("target", "words"),
    [
        ("count(orders) = 0", "Will a customer have no orders"),
        ("count(orders) >= 3", "Will a customer have at least 3 orders"),
        (
            "any(tickets where topic = 'fees')",
            "Will a customer have any tickets where topic is fees",
        ),
        ("count(order_lines)", "How many order lines will a customer have"),
        ("sum(order_lines.quantity)", "What will be a customer's total quantity in order lines"),
        ("max(orders.total) > 30", "Will a customer's highest total in orders be more than 30"),
    ],
)
def test_the_question_is_told_in_words(db, target, words):
    task = db.task(target, entity="customers", horizon="28d")
    assert question(task) == f"{words} in the next 28 days?"
