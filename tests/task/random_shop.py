"""Random shops as data frames, with ties, NULLs, empty windows, and times of day in a zone."""

import numpy as np
import pandas as pd

START = pd.Timestamp("2024-01-01")
DAYS = 150
ZONE = "America/New_York"


def random_shop(seed, customers=40, clock="date", keenness=1.0):
    """`clock` is how orders are timed: by `date`, by `hour`, or by the hour in a `zone`.

    Customers in the north order more, and `keenness` is how much the others differ too.
    """
    rng = np.random.default_rng(seed)

    def days(numbers):
        return pd.Series(START + pd.to_timedelta(numbers, unit="D"))

    def with_gaps(values, share):
        return pd.Series(values).mask(rng.random(len(values)) < share)

    joined = rng.integers(-30, DAYS // 2, customers)
    region = rng.choice(["north", "south", "west"], customers)
    rates = 8 * (rng.gamma(1, 1, customers) * (1 + (region == "north"))) ** keenness
    buyer = np.repeat(np.arange(customers), rng.poisson(rates))
    day = rng.integers(np.maximum(joined[buyer], 0), DAYS)
    placed = days(day)
    if clock != "date":  # Few different hours, so that rows tie and fall on the edges of windows.
        placed += pd.to_timedelta(rng.choice([0, 0, 3, 9, 22], len(day)), unit="h")
    placed = with_gaps(placed, 0.03)
    if clock == "zone":
        placed = placed.dt.tz_localize("UTC").dt.tz_convert(ZONE)
    order_of_line = np.repeat(np.arange(len(day)), rng.integers(0, 4, len(day)))
    asker = rng.integers(0, customers, 3 * customers)
    return {
        "customers": pd.DataFrame(
            {
                "customer_id": np.arange(customers) + 100,
                "region": region,
                "signup_date": days(joined),
                "closed_on": with_gaps(days(joined + rng.integers(30, 200, customers)), 0.6),
            }
        ),
        "orders": pd.DataFrame(
            {
                "order_id": rng.permutation(len(day)) + 1000,
                "customer_id": buyer + 100,
                "placed_at": placed,
                "status": with_gaps(rng.choice(["paid", "paid", "open", "void"], len(day)), 0.1),
                "total": with_gaps(rng.integers(1, 400, len(day)) / 10, 0.1),
                "shipped_on": with_gaps(days(day + rng.integers(0, 20, len(day))), 0.2),
            }
        ),
        "order_lines": pd.DataFrame(
            {
                "order_id": order_of_line + 1000,
                "product_id": rng.integers(0, 12, len(order_of_line)) + 500,
                "quantity": rng.integers(1, 5, len(order_of_line)),
            }
        ),
        "products": pd.DataFrame(
            {"product_id": np.arange(12) + 500, "kind": rng.choice(["food", "toy"], 12)}
        ),
        "tickets": pd.DataFrame(
            {
                "customer_id": asker + 100,
                "opened_on": days(rng.integers(np.maximum(joined[asker], 0), DAYS)),
                "topic": rng.choice(["fees", "delay"], len(asker)),
            }
        ),
    }


def instants(times):
    """Times in UTC. A column that holds only days counts as their ends."""
    times = times.dt.tz_convert("UTC").dt.tz_localize(None) if times.dt.tz else times
    is_days = (times.dropna() == times.dropna().dt.normalize()).all()
    return times + pd.Timedelta("23:59:59.999") if is_days else times


def with_another_future(shop, moment, seed=None):
    """The shop without all that lies at or after a moment; with a seed, with that scrambled."""
    rng = np.random.default_rng(seed)
    shop = {name: frame.copy() for name, frame in shop.items()}
    dates = {"customers": "signup_date", "orders": "placed_at", "tickets": "opened_on"}
    later = {name: instants(shop[name][date]) >= moment for name, date in dates.items()}
    later_orders = shop["orders"].order_id[later["orders"]]
    later["order_lines"] = shop["order_lines"].order_id.isin(later_orders)
    for name, date in (("customers", "closed_on"), ("orders", "shipped_on")):
        is_later = instants(shop[name][date]) >= moment
        shop[name].loc[is_later, date] += pd.NaT if seed is None else pd.Timedelta(days=9)
    for name, is_later in later.items():
        frame = shop[name]
        if seed is None:
            shop[name] = frame[~is_later]
        elif name != "customers":
            for column in frame.columns.drop("order_id", errors="ignore"):
                frame.loc[is_later, column] = (
                    frame[column][is_later].sample(frac=1, random_state=rng).array
                )
    return shop
