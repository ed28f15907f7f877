"""A chain of shops with weekly seasons, and a question of each form about it."""

import numpy as np
import pandas as pd

START, DAYS, MOMENT = pd.Timestamp("2024-01-01"), 140, "2024-05-01"
SERIES = "sales.store_id,sales.product_id"
FORMS = {
    "series": {"target": "sum(sales.units)", "entity": SERIES, "horizon": "1d", "steps": 3},
    "total": {"target": "sum(sales.units)", "horizon": "1d", "steps": 2, "lead": "2d"},
    "wait": {"target": "until(refunds)", "entity": "products", "horizon": "14d", "lead": "1mo"},
    "own moment": {
        "target": "any(refunds)",
        "time": "sales.sold_on",
        "horizon": "10d",
        "where": "units > 2",
    },
    "column": {
        "target": "sales.units",
        "time": "sales.sold_on",
        "where": "store_id > 1 and any(sales via product_id, 3d)",
        "assuming": "units < 60",
    },
}


def chain():
    """Weekends sell twice as much, and toys come back."""
    rng = np.random.default_rng(0)
    day, store, product = (grid.ravel() for grid in np.meshgrid(range(DAYS), range(3), range(5)))
    is_listed = day >= 20 * store * (product == 4)
    day, store, product = day[is_listed], store[is_listed], product[is_listed]
    sales = pd.DataFrame(
        {
            "sale_id": np.arange(len(day)) + 1000,
            "store_id": store + 1,
            "product_id": product + 101,
            "sold_on": START + pd.to_timedelta(day, "D"),
            "units": rng.poisson((2 + 3 * product) * (1 + store / 2) * (1 + (day % 7 >= 5))),
        }
    )
    back = sales[rng.random(len(day)) < np.where(product < 2, 0.3, 0.02)]
    dates = back.sold_on + pd.to_timedelta(rng.integers(1, 8, len(back)), "D")
    refunds = pd.DataFrame({"sale_id": back.sale_id, "refunded_on": dates})
    kinds = ["toy", "toy", "food", "food", "food"]
    return {
        "sales": sales,
        "refunds": refunds[dates <= sales.sold_on.max()].reset_index(drop=True),
        "stores": pd.DataFrame({"store_id": [1, 2, 3], "area": [80, 120, 300]}),
        "products": pd.DataFrame({"product_id": np.arange(5) + 101, "kind": kinds}),
    }


def same_scores(rows, table):
    """Whether rows from SQL, in any order, have the keys and the numbers of `predict`."""
    found = pd.DataFrame(list(map(tuple, rows)), columns=table.column_names)
    wanted = table.to_pandas()
    for frame in (found, wanted):
        if "as_of" in frame:
            frame["as_of"] = (
                pd.to_datetime(frame.as_of, utc=True).dt.tz_localize(None).astype("datetime64[s]")
            )
    found, wanted = (f.sort_values(table.column_names, ignore_index=True) for f in (found, wanted))
    pd.testing.assert_frame_equal(found, wanted, check_dtype=False)
    return len(found) > 0
