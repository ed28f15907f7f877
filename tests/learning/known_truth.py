"""Small random databases in which the truth is known, for the boosting learners."""

import datetime

import duckdb
import numpy as np
import pyarrow as pa

import relearn

QUICK = relearn.Boost(max_rounds=15, learning_rate=0.3)
START = datetime.date(2024, 1, 1)


def dates(days):
    return [START + datetime.timedelta(days=int(day)) for day in days]


def connect(tables):
    """The database, and a DuckDB connection with the same tables for running exported SQL."""
    connection = duckdb.connect()
    for name, columns in tables.items():
        connection.from_arrow(pa.table(columns)).create(name)
    return relearn.connect(connection), connection


def drawn(rng, log_odds):
    return rng.random(len(log_odds)) < 1 / (1 + np.exp(-log_odds))


def bank(seed=0, accounts=700):
    """`overdrawn` is two or more payments that left a negative balance in the last 90 days."""
    rng = np.random.default_rng(seed)
    count = 10 * accounts
    owner, day = rng.integers(accounts, size=count), rng.integers(0, 400, count)
    balance = rng.normal(300, 700, count).round(2)
    moment = rng.integers(300, 360, accounts)
    age = moment[owner] - day
    recent = (age > 0) & (age <= 90)
    overdrawn = np.bincount(owner, recent & (balance < 0), accounts) >= 2
    plan = rng.choice(["basic", "gold", "silver"], accounts)
    income = rng.normal(3000, 800, accounts).round(2)
    tables = {
        "account": {
            "account_id": np.arange(accounts),
            "reviewed_on": dates(moment),
            "plan": plan,
            "income": pa.array(income, mask=rng.random(accounts) < 0.1),
        },
        "payment": {
            "payment_id": np.arange(count) + 100_000,
            "account_id": owner,
            "paid_on": dates(day),
            "balance": balance,
            "channel": pa.array(rng.choice(["card", "cash"], count), mask=rng.random(count) < 0.1),
        },
    }
    return tables, overdrawn, plan == "gold", rng


def teams(seed=0, people=400, size=5, alike=True):
    """People whose label is their team's, if `alike`, and of whom nothing else is known."""
    rng = np.random.default_rng(seed)
    team = np.arange(people) // size
    label = (rng.random(people) < 0.5)[team if alike else np.arange(people)]
    return {
        "team": {"team_id": np.unique(team) + 1000, "floor": np.ones(team.max() + 1, int)},
        "person": {"person_id": np.arange(people), "team_id": team + 1000, "happy": label},
    }


def exported(model, connection):
    """The exported query's rows, in the order of the keys."""
    table = connection.sql(model.to_sql()).to_arrow_table()
    return table.sort_by([(name, "ascending") for name in model.frame.target.key_columns])
