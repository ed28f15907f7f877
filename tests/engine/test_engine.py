import random
from collections import Counter as Tally
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from relearn.backends.duckdb import DuckDBBackend
from relearn.catalog.predicates import Vocabulary
from relearn.catalog.schema import Catalog
from relearn.engine.counter import Counter
from relearn.engine.engine import Engine, TooLarge
from relearn.engine.workspace import workspace_of
from relearn.errors import RelearnError, RelearnWarning
from relearn.logic.clauses import Clause, Literal
from relearn.logic.terms import Var
from tests.engine.oracle import VALUES, A, B, World

X, Y, Z, N = map(Var, "XYZN")


@pytest.fixture
def engine():
    return Engine(Catalog(DuckDBBackend(threads=1), (), Vocabulary()))


@pytest.fixture
def world():
    return World(random.Random(5), DuckDBBackend(threads=1), worlds=True)


def test_bindings_equal_brute_force(world):
    engine, seen = Engine(world.catalog), 0
    for _ in range(60):
        body, _ = world.random_body(3)
        body = (Literal("edge", (A, B)), *body)
        expected = Tally(
            (name, grounding[A])
            for name in world.worlds
            for grounding in world.groundings(body, (name, None, ()))
        )
        rows = engine.bindings(body, [A]).to_pylist()
        assert {(row["_world"], row["A"]): row["_count"] for row in rows} == expected
        seen += len(rows)
    assert seen


def test_numbers_among_words_compare_as_numbers(engine):
    engine = engine.define("gdp", pa.table({"v": ["9", "10", "null"]}))
    assert engine.bindings([Literal("gdp", (X,)), Literal(">", (X, 9.5))], [X])[
        "X"
    ].to_pylist() == ["10"]


def test_a_star_of_joins_is_counted_without_building_it(engine):
    engine = engine.define("r", pa.table({"hub": [1] * 100_000, "spoke": range(100_000)}))
    star = [Literal("r", (X, spoke)) for spoke in (Y, Z, N)]
    assert engine.bindings(star)["_count"].to_pylist() == [1e15]
    with pytest.raises(TooLarge, match=r"1e\+10 rows"):
        engine.bindings(star[:2], [Y, Z])


def test_an_exploding_clause_is_skipped_with_a_warning(world):
    big = pa.table({"a": [0] * 20_000, "b": range(20_000)})
    vocabulary = Engine(world.catalog).define("r", big).vocabulary
    pairs = (Literal("r", (A, X)), Literal("r", (A, Y)), Literal("<", (X, Y)))
    clauses = [Clause(world.head, pairs), Clause(world.head, pairs[:2])]
    with pytest.warns(RelearnWarning, match="skipped"):
        exploding, harmless = Counter(world.task, vocabulary).counts(clauses)
    assert exploding.skipped
    assert set(harmless.values) == {4e8}


def test_unbound_variables_and_unknown_predicates_are_named(world):
    with pytest.raises(RelearnError, match="Nothing binds X in X > 1"):
        Engine(world.catalog).bindings([Literal(">", (X, 1))])
    with pytest.raises(RelearnError, match="Did you mean edge/2"):
        Engine(world.catalog).bindings([Literal("egde", (X, Y))])


def test_one_query_serves_all_constants_thresholds_and_folds(world):
    def clauses(amounts):
        return [
            Clause(world.head, (Literal("paid", (A, payee, N)), Literal(">=", (N, amount))))
            for payee in VALUES["id"]
            for amount in amounts
        ]

    backend = world.backend
    Counter(world.task).counts([Clause(world.head, (Literal("paid", (A, X, N)),))])
    before = backend.statement_count
    Counter(world.task.subset(np.arange(5))).counts(clauses([0.0, 1.0]))
    other_fold = np.arange(5, len(world.task))
    counted = Counter(world.task.subset(other_fold)).matrix(clauses([-2.0, 0.1]))
    assert backend.statement_count == before + 1
    expected = np.transpose([world.counts(clause) for clause in clauses([-2.0, 0.1])])
    np.testing.assert_array_equal(counted.toarray(), expected[other_fold])


def test_a_redefined_predicate_never_reads_the_old_counts(world):
    clause = Clause(world.head, (Literal("known", (A,)),))
    for value in (1, 2):
        vocabulary = Engine(world.catalog).define("known", pa.table({"a": [value]})).vocabulary
        (counts,) = Counter(world.task, vocabulary).counts([clause])
        assert set(world.task.keys["a"].take(counts.rows).to_pylist()) == {value}


def test_counts_stay_right_within_a_tiny_cache(world):
    cache = workspace_of(world.catalog).cache
    cache.budget = 5000
    clauses = [world.random_clause() for _ in range(20)]
    for _ in range(2):
        table = Counter(world.task).matrix(clauses).toarray()
        assert table.T.tolist() == [world.counts(clause) for clause in clauses]
    assert 0 < cache.nbytes <= 5000


def test_heads_with_constants_or_repeats_and_rows_in_any_order(world):
    rows = np.arange(len(world.task))[::-1]
    task = replace(world.task, rows=rows)
    same, fixed = Counter(task).counts([Clause(Literal("t", args)) for args in [(X, X), (2, X)]])
    a, b = task.keys["a"].to_numpy(), task.keys["b"].to_numpy()
    np.testing.assert_array_equal(same.dense(len(task)), a == b)
    np.testing.assert_array_equal(fixed.dense(len(task)), a == 2)
