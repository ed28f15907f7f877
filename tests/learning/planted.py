"""Small synthetic sources whose rules are known."""

import numpy as np
import pyarrow as pa


def shop(customers=300, seed=0):
    """Churn follows an expensive late order, or the basic plan with no order at all."""
    random = np.random.default_rng(seed)
    owner = np.repeat(np.arange(customers), random.poisson(2, customers))
    amount = random.integers(1, 100, len(owner)) * 10.0
    late = random.random(len(owner)) < 0.4
    plan = random.choice(["basic", "plus", "pro"], customers)
    hurt = np.bincount(owner, late & (amount >= 600), customers) > 0
    idle = (np.bincount(owner, minlength=customers) == 0) & (plan == "basic")
    churned = random.random(customers) < np.where(hurt | idle, 0.95, 0.03)
    return {
        "customer": pa.table(
            {
                "customer_id": np.arange(customers) + 1000,
                "plan": plan,
                "age": random.integers(18, 80, customers),
                "churned": churned,
            }
        ),
        "purchase": pa.table({"customer_id": owner + 1000, "amount": amount, "late": late}),
    }


def worlds_file(path, declarations, facts_of, worlds=6):
    """A cplint file with a model for each world, and the folds a and b."""
    random, names = np.random.default_rng(0), [f"w{i}" for i in range(worlds)]
    lines = [
        declarations,
        f"fold(a,[{','.join(names[::2])}]).",
        f"fold(b,[{','.join(names[1::2])}]).",
    ]
    for name in names:
        lines += [f"begin(model({name})).", *(f"{fact}." for fact in facts_of(random))]
        lines.append(f"end(model({name})).")
    path.write_text("\n".join(lines) + "\n")
    return path


CLUBS = """
output(coaches/2).
modeh(*,coaches(+teacher,+pupil)).
modeb(*,runs(+teacher,-club)).
modeb(*,attends(+pupil,-club)).
modeb(*,attends(+pupil,+club)).
modeb(*,year(+pupil,#year)).
"""


def clubs(random):
    """A teacher coaches the pupils of their club with probability 0.8."""
    for teacher in range(4):
        yield f"runs(t{teacher},c{teacher})"
    for pupil in range(12):
        club = random.integers(4)
        yield f"attends(p{pupil},c{club})"
        yield f"year(p{pupil},y{random.integers(3)})"
        if random.random() < 0.8:
            yield f"coaches(t{club},p{pupil})"
