import random
import sqlite3
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import sqlglot

from relearn.backends.duckdb import DuckDBBackend
from relearn.engine.counter import Counter
from relearn.engine.dialects import DIALECTS, render
from relearn.engine.scoring import ScoringQuery
from relearn.engine.windows import measure, running_sql
from relearn.errors import RelearnError
from relearn.logic.canonical import canonical_aggregate
from relearn.logic.clauses import Aggregate, AggregateTest, Clause, Window
from relearn.logic.encoding import decode, encode
from relearn.logic.kinds import KINDS
from relearn.logic.printing import clause_text
from relearn.logic.terms import MOMENT, Var
from tests.engine.in_sqlite import stored
from tests.engine.windows.oracle import (
    AMOUNT,
    AT,
    CLOCKS,
    HEAD,
    SALE,
    VISIT,
    WHO,
    Shop,
    check_counter,
    check_exported,
    exported,
    lit,
)

SALES = lit("visit_who", VISIT, WHO), lit("sale_who", SALE, WHO), lit("sale_at", SALE, AT)
SPENT = Aggregate("sum", (*SALES, lit("sale_amount", SALE, AMOUNT)), AMOUNT, (), Window(AT, 5))


@pytest.fixture
def backend():
    backend = DuckDBBackend(threads=1)
    yield backend
    backend.close()


def shop_in(backend, seed, clock="timestamps"):
    return Shop(random.Random(f"{seed}{clock}"), clock, lambda _, rows: backend.work_table(rows))


@pytest.mark.parametrize("clock", CLOCKS)
def test_the_counter_equals_brute_force(backend, clock):
    check_counter(shop_in(backend, "counter", clock), backend, 60)


def test_events_may_be_fetched_a_key_at_a_time(backend, monkeypatch):
    monkeypatch.setattr(measure, "_MOST_CELLS", 1)
    check_counter(shop_in(backend, "chunks"), backend, 25)


def test_a_scan_too_large_to_keep_fetches_only_what_its_aggregates_read(backend, monkeypatch):
    monkeypatch.setattr(measure, "_MOST_CELLS", 1)
    shop = shop_in(backend, "narrowed")
    counter = Counter(shop.task(backend))
    for aggregate in [shop.random_aggregate() for _ in range(12)]:
        expected = [shop.aggregate(aggregate, n) for n in range(len(shop.moments))]
        assert counter.aggregates(HEAD, [aggregate])[:, 0] == pytest.approx(expected, nan_ok=True)


def test_the_range_join_equals_brute_force(backend, monkeypatch):
    monkeypatch.setattr(measure.WindowMeasurer, "_is_better_in_sql", lambda *_: True)
    monkeypatch.setattr(running_sql, "runs_without_join", lambda *_: False)
    kinds = [name for name, kind in KINDS.items() if kind.reads != "outcome"]
    check_counter(shop_in(backend, "join", "days and timestamps"), backend, 30, kinds)


@pytest.mark.parametrize("clock", ["timestamps", "numbers"])
def test_exported_sql_equals_brute_force(backend, clock):
    shop = shop_in(backend, "sql", clock)
    check_exported(shop, 15, lambda text: backend.connection.sql(text).fetchall(), "duckdb")


@pytest.mark.parametrize("clock", CLOCKS[:3])
def test_exported_sql_equals_brute_force_in_sqlite(clock):
    connection = sqlite3.connect(":memory:")
    shop = Shop(random.Random(clock), clock, partial(stored, connection))
    check_exported(shop, 20, lambda text: connection.execute(text).fetchall(), "sqlite")
    connection.close()


@pytest.mark.parametrize("dialect", DIALECTS)
def test_each_dialect_reads_its_own_rendering(backend, dialect):
    shop = shop_in(backend, "dialects")
    text = render(exported(shop, [shop.random_aggregate() for _ in range(3)]), dialect)
    assert "events" in [cte.alias.lower() for cte in sqlglot.parse_one(text, read=dialect).ctes]


def test_one_scan_answers_every_column_filter_and_window(backend):
    shop = shop_in(backend, "scans")
    counter = Counter(shop.task(backend))
    counter.aggregates(HEAD, [Aggregate("count", SALES, window=Window(AT))])
    before = backend.statement_count
    aggregates = [
        Aggregate(function, (*SPENT.body, lit("sale_tag", SALE, tag)), AMOUNT, (), window)
        for function in ("sum", "min", "distinct")
        for tag in "xy"
        for window in (Window(AT, 1), Window(AT, 5), Window(AT, last=3))
    ]
    counter.aggregates(HEAD, aggregates)
    assert backend.statement_count == before + 1
    counter.aggregates(HEAD, aggregates[:4])
    assert backend.statement_count == before + 1
    assert 0 < counter.cost(HEAD, aggregates) < 10 * counter.cost(HEAD, aggregates[:1])


def test_a_later_scan_of_other_columns_leaves_the_first_in_the_cache(backend):
    counter = Counter(shop_in(backend, "readings").task(backend))
    tagged = Aggregate("count", (*SALES, lit("sale_tag", SALE, "x")), window=Window(AT))
    counter.aggregates(HEAD, [SPENT])
    counter.aggregates(HEAD, [tagged])
    before = backend.statement_count
    others = [each._replace(window=Window(AT, 3)) for each in (SPENT, tagged)]
    from_the_cache = counter.aggregates(HEAD, others)
    assert backend.statement_count == before
    fresh = Counter(counter.task.detached()).aggregates(HEAD, others)
    assert from_the_cache.tolist() == fresh.tolist()


def test_a_few_answers_are_kept_under_any_names(backend, monkeypatch):
    monkeypatch.setattr(measure, "_MOST_CELLS", 1)  # So that the events themselves are not kept.
    task = shop_in(backend, "kept").task(backend)
    first = Counter(task).aggregates(HEAD, [SPENT])
    before = backend.statement_count
    again = Counter(task).aggregates(HEAD, [SPENT.substitute({SALE: Var("Purchase")})])
    assert backend.statement_count == before and first.any() and np.array_equal(first, again)


@pytest.mark.parametrize("test", ["known", "unknown"])
def test_a_rule_may_ask_whether_an_aggregate_is_known(backend, test):
    shop = shop_in(backend, "known")
    mean = SPENT._replace(function="mean", window=Window(AT, 1))
    clause = Clause(HEAD, (AggregateTest(mean, test),))
    is_known = [not np.isnan(shop.aggregate(mean, n)) for n in range(len(shop.moments))]
    expected = [n for n, known in enumerate(is_known) if known == (test == "known")]
    assert 0 < len(expected) < len(is_known)
    assert Counter(shop.task(backend)).counts([clause])[0].rows.tolist() == expected
    covered = backend.query(ScoringQuery(shop.target, shop.vocabulary).covered(clause))
    assert sorted(covered["id"].to_pylist()) == expected


def test_an_explanation_lists_the_rows_in_the_window_latest_first(backend):
    shop = shop_in(backend, "rows")
    task, aggregate = shop.task(backend), SPENT._replace(window=Window(AT, last=3))
    for example in range(5):
        alone = Counter(task.subset(np.array([example])).detached())
        rows = alone.groundings_in(HEAD, aggregate, [AT, AMOUNT], 99).to_pylist()
        listed = [row["At"] for row in rows for _ in range(row["_count"])]
        expected = [binding[AT] for binding, _ in shop.in_window(aggregate, example)]
        assert listed == sorted(expected, reverse=True)


def test_aggregates_survive_the_model_file_and_renaming(backend):
    shop = shop_in(backend, "files")
    for aggregate in (shop.random_aggregate() for _ in range(100)):
        clause = Clause(HEAD, (AggregateTest(aggregate, "unknown"),))
        assert decode(encode(clause)) == clause and decode(encode(aggregate)) == aggregate
        renamed = aggregate.substitute({AT: Var("When")})
        fixed = frozenset([VISIT])
        assert canonical_aggregate(renamed, fixed) == canonical_aggregate(aggregate, fixed)


def test_a_body_may_ask_for_the_rows_of_its_own_moment_but_not_for_their_labels(backend):
    shop = shop_in(backend, "peers")
    task = shop.task(backend)
    task = replace(task, target=replace(task.target, source=shop.predicates["visit_amount"]))
    peers = lit("visit_at", SALE, AT), lit("=", AT, MOMENT)
    labelled = Aggregate("count", (*peers, lit("visit_amount", SALE, AMOUNT)))
    found = Counter(task).aggregates(HEAD, [Aggregate("count", peers), labelled])
    assert found[:, 0].tolist() == [shop.moments.count(m) if m else 0 for m in shop.moments]
    assert found[:, 0].max() > 1 and not found[:, 1].any()


def test_a_window_is_printed():
    clause = Clause(HEAD, (AggregateTest(SPENT._replace(window=Window(AT, 0.125, 3)), ">", 2),))
    assert clause_text(clause).endswith(
        "sale_amount(Sale,Amount) | by(At), span(0.125), last(3)} > 2."
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"window": Window(AT, 2, gap=2)}, "span longer than its gap"),
        ({"window": Window(AT, half_life=2)}, "at most 40 half-lives"),
        ({"window": Window(AT, 9, half_life=2), "function": "max"}, "cannot weigh"),
        ({"window": Window(Var("Nothing"))}, "No literal binds Nothing"),
        ({"window": None, "function": "since_last"}, "needs a window"),
    ],
)
def test_a_senseless_window_is_refused(backend, changes, message):
    with pytest.raises(RelearnError, match=message):
        Counter(shop_in(backend, "").task(backend)).aggregates(HEAD, [SPENT._replace(**changes)])
