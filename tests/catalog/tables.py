"""Small sources of tables, and short ways to look at what was made of them."""

import random

from relearn.backends.duckdb import DuckDBBackend
from relearn.catalog.discovery import read_catalog
from relearn.sources.tables import open_tables
from relearn.task.from_tables import table_task
from relearn.task.spec import TaskSpec


def catalog_of(source, **options):
    """`source` is SQL, or columns by table."""
    if isinstance(source, str):
        backend = DuckDBBackend(threads=1)
        backend.connection.execute(source)
    else:
        backend = open_tables(source, options, threads=1)
    return read_catalog(backend, options)


def task_of(source, target, time=None, exclude=(), **options):
    return table_task(catalog_of(source, **options), TaskSpec(target, time, exclude))


def joins(keys):
    return {
        f"{k.table}.{'+'.join(k.columns)} > {k.ref_table}.{'+'.join(k.ref_columns)}" for k in keys
    }


def kinds(catalog, table):
    return {column.name: column.kind for column in catalog.layout.table(table).columns}


def evidence_names(task):
    return {predicate.name for predicate in task.evidence}


def shop(customers=120, seed=0):
    """Customers with a refunded order leave, with few exceptions."""
    rng = random.Random(seed)
    people = [
        {"customer_id": n, "plan": rng.choice(["basic", "plus"]), "age": rng.randrange(18, 80)}
        for n in range(1, customers + 1)
    ]
    orders = [
        {
            "order_id": 1000 + n,
            "customer_id": rng.randrange(1, customers + 1),
            "placed": f"2023-{rng.randrange(1, 13):02d}-{rng.randrange(1, 29):02d}",
            "amount": round(rng.uniform(5, 3000), 2),
            "state": rng.choice(["paid", "paid", "open", "sent", "sent", "refunded"]),
        }
        for n in range(3 * customers)
    ]
    refunded = {order["customer_id"] for order in orders if order["state"] == "refunded"}
    for person in people:
        leaves = (person["customer_id"] in refunded) != (rng.random() < 0.1)
        person["left"] = "yes" if leaves else "no"
    return {"customer": people, "orders": orders}
