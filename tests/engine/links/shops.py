"""Small shops whose customers keep to one kind of product, and to a few habits."""

import datetime
import random

import pyarrow as pa

START = datetime.datetime(2024, 1, 1)
LIST = {"target": "list(purchases.product_id)", "entity": "customers", "horizon": "14d"}


def shop(seed=0, customers=60, products=40, each=24, loyalty=0.8):
    """The last customer has bought nothing."""
    rng, purchases = random.Random(seed), []
    for customer in range(customers - 1):
        own = range(customer % 4, products, 4)
        habits = [rng.choice(own) for _ in range(each // 2)]
        for _ in range(each):
            product = rng.choice(habits) if rng.random() < loyalty else rng.randrange(products)
            when = START + datetime.timedelta(hours=rng.randrange(100 * 24))
            purchases.append({"customer_id": customer, "product_id": product, "bought_at": when})
    views = [(rng.randrange(customers), rng.randrange(products)) for _ in range(3 * customers)]
    return {
        "customers": [{"customer_id": n, "town": rng.choice("abc")} for n in range(customers)],
        "products": [
            {"product_id": n, "town": rng.choice("abc"), "price": round(rng.uniform(1, 9), 2)}
            for n in range(products)
        ],
        "purchases": purchases,
        "views": [{"customer_id": c, "product_id": p} for c, p in sorted(set(views))],
    }


def frames(tables, *only):
    return {n: pa.Table.from_pylist(rows) for n, rows in tables.items() if n in only or not only}


def pairs_of(rows):
    return {(row["customer_id"], row["product_id"]) for row in rows}
