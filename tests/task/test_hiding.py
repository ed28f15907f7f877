"""The rows, and not the names, decide from when each value is known."""

import sqlite3

import numpy as np
import pandas as pd
import pytest

import relearn
from relearn.engine.known_labels import label_vocabulary
from relearn.task.time.periods import period_from
from tests.learning.test_future_changes_nothing import in_duckdb
from tests.task import warehouses
from tests.task.test_dating import counts, day, said
from tests.task.warehouses import DAYS, Customers, Invoices, ahead, on

GONE = "any(cancellation)"
CHURN = {"target": GONE, "entity": "customer", "horizon": "1mo", "where": f"not {GONE}"}
MUTE = {"begin": "aa", "end": "bb", "state": "cc", "length": "dd", "flag": "ee", "stamp": "ff"}
MUTE |= {"day": "gg", "due": "hh", "paid": "ii", "latest": "jj"}


def framed(world, **more):
    """The world's tables as frames, with names that give no hint."""
    return {
        name: pd.DataFrame(
            {c: pd.Series(v).reset_index(drop=True) for c, v in table.items()}
        ).rename(columns=MUTE)
        for name, table in (world.tables | more).items()
    }


def decided(tables, name, **question):
    """What `describe` says of one table, and the task. Its database lasts as long as it does."""
    db = relearn.connect(tables)
    task = db.task(**(question or CHURN))
    return next(t for t in db.describe(task)["tables"] if t["name"] == name), task


def left_out(task):
    return {leak.table or leak.column for leak in task.leaks if not leak.used}


def customers(seed=0):
    return Customers(np.random.default_rng(seed), True)


@pytest.mark.parametrize("seed", range(6))
def test_the_end_of_a_version_is_missing_until_the_next_begins(seed):
    world = customers(seed)
    tables = framed(world, history=world.versions())
    found, task = decided(tables, "history", **CHURN, every="6mo")
    assert found["dated_by"] == "aa"
    assert found["hidden_until"] == {"bb": "bb", "ee": "bb"}
    pairs = task.keys.to_pandas().astype({"as_of": "datetime64[ns]"}).merge(tables["history"])
    begun = pairs[pairs.aa < pairs.as_of].groupby(["customer_id", "as_of"]).size()
    assert counts(task, "history_customer H C, history_bb H E") == (begun - 1).tolist()


@pytest.mark.parametrize("seed", range(4))
def test_what_is_written_or_worked_out_with_an_end_waits_for_it(seed):
    world = customers(seed)
    found, _ = decided(framed(world, contract=world.contracts()), "contract")
    assert found["hidden_until"] == dict.fromkeys(["bb", "cc", "dd", "amount"], "bb")


def test_a_set_term_and_its_length_are_seen_ahead():
    world = customers()
    months = world.rng.choice([12, 24], world.size)
    contract = {"customer_id": world.ids, "begin": on(world.joins), "length": months}
    contract["due"] = ahead(world.joins + months * 30.44)
    found, task = decided(framed(world, contract=contract), "contract")
    assert (found["hidden_until"], left_out(task)) == ({}, set())
    assert "seen ahead: contract.hh" in said(task)


def test_late_rows_are_seen_once_loaded_but_labels_go_by_the_event():
    world = customers(1)
    events = world.late_loads()
    events["stamp"] = events["day"] + pd.to_timedelta(
        world.rng.uniform(5, 25, len(events["day"])), "D"
    )
    tables = framed(world, event=events)
    tables["event"] = tables["event"][tables["event"].ff < ahead([DAYS])[0]]
    found, task = decided(tables, "event", target="count(event)", entity="customer", horizon="6mo")
    assert found["dated_by"] == "ff"
    examples = task.keys.to_pandas().astype({"as_of": "datetime64[ns]"})
    rows = examples.reset_index().merge(tables["event"])
    ahead_of = rows[(rows.gg >= rows.as_of) & (rows.gg < rows.as_of + pd.DateOffset(months=6))]
    assert task.labels.tolist() == np.bincount(ahead_of["index"], None, len(task)).tolist()
    loaded = np.bincount(rows[rows.ff < rows.as_of]["index"], None, len(task))
    assert counts(task, "event_customer E C") == loaded.tolist()


def test_a_date_of_last_change_is_left_out_with_what_changes_then():
    world = customers()
    contract = {"customer_id": world.ids, "begin": on(world.joins), "flag": ~world.is_gone}
    contract |= {"stamp": on(np.where(world.is_gone, world.leaves, world.joins))}
    tables = framed(world, contract=contract | {"grade": world.grade()})
    assert left_out(decided(tables, "contract")[1]) == {"contract.ee", "contract.ff"}
    _, task = decided(tables, "contract", **CHURN, keep="contract.ee")
    assert left_out(task) == {"contract.ff"}
    assert 0 < sum(counts(task, "contract_customer K C, contract_ee K F")) == len(task)


@pytest.mark.parametrize("seed", range(4))
def test_totals_of_later_rows_are_left_out_and_their_causes_stay(seed):
    world = customers(seed)
    before = set(world.tables["customer"])
    orders = world.totals()
    summaries = {f"customer.{MUTE.get(c, c)}" for c in world.tables["customer"].keys() - before}
    # A customer's wealth is the cause of their amounts, and as good a guide to their total.
    wealth = world.tables["customer"]["wealth"] = world.rng.lognormal(0, 1, world.size)
    orders["amount"] = orders["amount"] * wealth[orders["customer_id"] - 1001]
    assert left_out(decided(framed(world, sale=orders), "sale")[1]) == summaries


def test_a_key_is_missing_until_its_row_exists():
    world = Invoices(np.random.default_rng(0), False)
    world.key_ahead()
    found, task = decided(framed(world), "invoice", target="invoice.ii>hh", time="invoice.aa")
    assert found["hidden_until"]["case_id"] == "case.gg"
    assert not any(counts(task, "invoice_case C K"))
    assert any(counts(task, "invoice_customer C P, invoice_customer O P, invoice_case O K"))


def test_a_label_made_from_dates_is_known_when_the_last_has_passed():
    world = Invoices(np.random.default_rng(0), False)
    world.stages()
    tables = framed(world)
    _, task = decided(tables, "invoice", target="invoice.ii>hh", time="invoice.aa")
    invoices = tables["invoice"].assign(known=lambda rows: np.maximum(rows.ii, rows.hh))
    pairs = invoices.merge(invoices[["customer_id", "known"]], on="customer_id", suffixes=("_", ""))
    seen = pairs[pairs.known < pairs.aa].invoice_id.value_counts()
    body = f"invoice_customer C P, invoice_customer O P, {task.target.source.name} O L"
    found = counts(task, body, label_vocabulary(task, None))
    assert found == seen.reindex(invoices.invoice_id, fill_value=0).tolist()
    trained = period_from(task, "2023-09-01").train & ~np.isnan(task.labels)
    assert trained.tolist() == (invoices.known < "2023-09-01").tolist()


def test_no_example_reads_its_own_label_by_way_of_its_parent():
    number = np.arange(60)
    orders = pd.DataFrame({"order_id": number, "placed": day(number), "came": day(number + 10)})
    written = day(number + np.where(number % 3, 12, 7))
    review = {"review_id": number + 500, "order_id": number, "score": number % 5, "on": written}
    with relearn.connect({"orders": orders, "review": pd.DataFrame(review)}) as db:
        task = db.task("review.score<=2", time="orders.came")
        body = "review_order C P, review_order O P, review_score O L"
        assert not any(counts(task, body, label_vocabulary(task, None)))


@pytest.mark.parametrize("test", ["cc = 'live'", "amount = 0 and bb is null"])
def test_where_sees_a_row_as_it_was(test):
    world = customers()
    tables = framed(world, contract=world.contracts())
    asked = CHURN | {"where": f"any(contract where {test})", "every": "3mo"}
    with relearn.connect(tables) as db:
        task = db.task(**asked)
        assert task.keys.equals(db.task(**CHURN, every="3mo").keys)
        model = db.learn(task, relearn.LiftCover(passes=1))
        scored = model.predict(db, as_of="2023-06-01")["customer_id"].to_pylist()
    assert scored == world.ids[(world.joins < 151) & (world.leaves >= 151)].tolist()
    rows = in_duckdb(tables).execute(model.to_sql(as_of="2023-06-01")).fetchall()
    assert sorted(row[0] for row in rows) == scored


def deals():
    number = np.arange(400)
    closed = (number + 30 + number * 7 % 40).astype(float)
    closed[closed >= 400] = np.nan
    deal = {"deal_id": number, "agent_id": number % 4, "aa": day(number), "bb": day(closed)}
    stage = np.where(np.isnan(closed), "open", np.where(number % 3, "won", "lost"))
    return pd.DataFrame(deal | {"cc": stage, "dd": closed * 0 + number * 13 % 50})


def test_a_value_counts_on_the_date_that_it_is_filled_in_with():
    rows, asked = deals(), {"entity": "deal.agent_id", "horizon": "30d", "every": "90d"}
    with relearn.connect({"deal": rows}) as db:
        labels = db.examples(db.task("sum(deal.dd)", **asked)).to_pandas()
        assert "--time deal.bb" in said(db.task("count(deal where cc = 'won')", **asked))
    for agent, moment, label in labels.itertuples(index=False):
        age = (rows.bb - pd.Timestamp(moment)).dt.days
        assert label == rows.dd[(rows.agent_id == agent) & age.between(0, 29)].sum()


def test_an_undated_entity_begins_at_its_first_row():
    number = np.arange(260)
    people = pd.DataFrame({"person_id": range(200), "age": 30})
    visits = pd.DataFrame({"person_id": number % 200, "aa": day(number * 37 % 300)})
    with relearn.connect({"person": people, "visit": visits}) as db:
        task = db.task("any(visit)", entity="person", horizon="30d")
        model = db.learn(task, relearn.LiftCover(passes=1))
    first = visits.groupby("person_id").aa.min()
    examples = task.keys.to_pandas()
    assert (first[examples.person_id].to_numpy() < pd.to_datetime(examples.as_of)).all()
    connection = sqlite3.connect(":memory:")
    people.to_sql("person", connection, index=False)
    visits.to_sql("visit", connection, index=False)
    rows = connection.execute(model.to_sql("sqlite", as_of="2024-05-01")).fetchall()
    assert sorted(row[0] for row in rows) == first.index[first < "2024-05-01"].tolist()


@pytest.mark.parametrize("days", [4000, -9000], ids=["death", "birth"])
def test_a_date_far_from_a_things_rows_is_not_its_creation(days):
    number = np.arange(300)
    visits = pd.DataFrame({"person_id": number % 30, "aa": day(number * 37 % 200)})
    last = visits.groupby("person_id").aa.max()
    people = pd.DataFrame({"person_id": last.index, "bb": last + pd.Timedelta(min(days, 2), "D")})
    tables = {"person": people.reset_index(drop=True), "visit": visits}
    found, _ = decided(tables, "person", target="any(visit)", entity="person", horizon="30d")
    assert found["dated_by"] is None


@pytest.mark.parametrize(("late", "end"), [([70], 100), ([70, 71, 200], 100), ([1] * 20, 101)])
def test_a_few_rows_after_a_long_silence_are_strays(late, end):
    days = np.concatenate([np.arange(2000) % 100, 99 + np.array(late)])
    visits = pd.DataFrame({"person_id": np.arange(len(days)) % 7, "aa": day(days)})
    with relearn.connect({"visit": visits}) as db:
        task = db.task("any(visit)", entity="visit.person_id", horizon="7d")
        assert db.examples(task, as_of="end")["as_of"][0].as_py() == day(end).date()


def test_a_months_amounts_are_known_at_its_end():
    world = customers()
    asked = CHURN | {"horizon": "10d", "every": "100d"}
    tables = framed(world, use=world.monthly_use())
    with relearn.connect(tables) as db:
        task = db.task(**asked)
        found = counts(task, "use_customer U C")
    rows = (
        task.keys.to_pandas().astype({"as_of": "datetime64[ns]"}).reset_index().merge(tables["use"])
    )
    is_over = rows.gg + pd.DateOffset(months=1) <= rows.as_of
    assert found == np.bincount(rows[is_over]["index"], None, len(task)).tolist()


@pytest.mark.parametrize(
    ("values", "is_numbering"),
    [
        (np.r_[0:200, 0:400], True),
        (np.sort(np.random.default_rng(0).choice(1500, 600, replace=False)), True),
        (np.random.default_rng(0).integers(0, 400, 600), False),
        (np.tile(np.arange(1, 31), 20), False),
    ],
    ids=["two files", "filtered", "a measurement", "a cycle"],
)
def test_a_row_number_is_no_measurement(values, is_numbering):
    rows = pd.DataFrame(
        {"item_id": np.arange(600) + 5000, "aa": values, "sold": np.arange(600) % 7 < 3}
    )
    with relearn.connect({"item": rows}) as db:
        assert left_out(db.task("item.sold")) == ({"item.aa"} if is_numbering else set())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_chance_stays_chance_and_a_cause_is_kept(seed):
    assert not warehouses.verdict(warehouses.warehouse(seed, False))[0]
    assert warehouses.verdict(warehouses.warehouse(seed, True))[1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [8, 11])
def test_the_order_of_columns_changes_no_model(seed):
    first, second = (
        warehouses.verdict(warehouses.warehouse(seed, True, order=order))[2] for order in (0, 1)
    )
    assert str(first.model) == str(second.model)
    assert first.test.auc_roc == pytest.approx(second.test.auc_roc)
