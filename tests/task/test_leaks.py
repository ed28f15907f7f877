"""Every kind of target is warned of a column that gives its label away."""

import numpy as np
import pandas as pd
import pytest

import relearn
from tests.task.random_shop import random_shop


def suspects(tables, target, **question):
    with relearn.connect(tables) as db:
        warnings = db.task(target, **question).warnings
    return [text.partition(" all but")[0] for text in warnings if "all but" in text]


def sales():
    rng = np.random.default_rng(0)
    price, quantity = rng.uniform(1, 50, 200).round(2), rng.integers(1, 30, 200)
    sale = {"sale_id": range(200), "price": price, "quantity": quantity}
    return pd.DataFrame(sale | {"outcome": rng.choice(["kept", "swapped", "refunded"], 200)})


@pytest.mark.parametrize(
    ("target", "column", "named"),
    [
        ("sale.leak", lambda s: s.price * s.quantity, "sale.price together with sale.quantity"),
        ("sale.price", lambda s: (s.price * 1.2).where(s.quantity > 5), "sale.leak"),
        ("sale.price", lambda s: "band " + (s.price // 5).astype(str), "sale.leak"),
        ("sale.leak", lambda s: pd.cut(s.price, 4, labels=[*"abcd"]).astype(str), "sale.price"),
        ("sale.outcome", lambda s: s.price.where(s.outcome == "refunded"), "sale.leak"),
        ("sale.outcome", lambda s: s.price * 2, None),
        ("sale.price", lambda s: s.quantity * 2, None),
    ],
)
def test_numbers_and_classes(target, column, named):
    assert suspects({"sale": sales().assign(leak=column)}, target) == [named] * bool(named)


def test_a_total_of_related_rows():
    lines = sales().assign(invoice_id=np.arange(200) ** 2 // 700)
    invoice = lines.groupby("invoice_id").price.sum().rename("total").reset_index()
    assert "line.price" in suspects({"invoice": invoice, "line": lines}, "invoice.total")


def test_a_link_that_another_table_repeats():
    pairs = pd.DataFrame({"user_id": np.arange(60) % 20 + 1, "film_id": np.arange(60) % 7 + 1})
    tables = {
        "user": pd.DataFrame({"user_id": range(1, 21), "age": 30}),
        "film": pd.DataFrame({"film_id": range(1, 8), "minutes": 90}),
        "watched": pairs,
        "review": pd.concat([pairs, pairs[:9]]).assign(stars=np.arange(69) % 5),
    }
    assert suspects(tables, "watched") == ["Having rows in review"]


def test_a_forecast_whose_entities_are_updated_in_place():
    shop = random_shop(4, 80)
    recent = shop["orders"].query("placed_at >= '2024-05-02'").customer_id
    shop["customers"]["is_active"] = shop["customers"].customer_id.isin(recent)
    question = {"entity": "customers", "horizon": "28d"}
    assert suspects(shop, "any(orders)", **question) == ["customers.is_active"]
