"""One small database with awkward names and values, to load into any backend."""

import datetime
import random

import pyarrow as pa

from relearn.backends.base import TableName

TARGET = "Customer.churned"
TIME = "Customer.renews"
PLANS = ["Basic", "basic plus", "O'Brien'); --", "${env:HOME} 100% \\d"]


def shop_tables():
    rng = random.Random(3)
    start = datetime.date(2024, 1, 1)
    customers, orders = [], []
    for number in range(1, 161):
        key = f"{'aB'[number % 2]}{number:03}"
        plan = rng.choice(PLANS)
        late = 0
        for _ in range(rng.randint(0, 4)):
            status = rng.choice(["late", "on time", "on time", None])
            day = start + datetime.timedelta(rng.randint(0, 200))
            orders.append((len(orders) + 1, key, status, round(rng.uniform(1, 90), 2), day))
            late += status == "late" and day < datetime.date(2024, 6, 1)
        churned = rng.random() < 0.04 + 0.75 * bool(late) + 0.6 * (plan == PLANS[2])
        renews = datetime.date(2024, 6, 1 + number % 20)
        customers.append((key, plan, renews, None if number % 20 == 0 else churned))

    def table(names, rows):
        return pa.table(list(map(list, zip(*rows, strict=True))), names)

    return {
        "Customer": table(["customer_id", "Select", "renews", "churned"], customers),
        "order": table(["order_id", "customer_id", 'é"x', "net amount", "placed"], orders),
    }


def load_shop(backend):
    with backend.transaction():
        for name, table in shop_tables().items():
            backend.write_table(TableName(name), table)
