import math
import random
from contextlib import closing

import numpy as np
import pytest

from relearn.backends.duckdb import DuckDBBackend
from relearn.engine import answering
from relearn.engine.counter import Counter
from relearn.engine.in_memory import count
from relearn.logic.clauses import Aggregate, Clause, Literal
from relearn.logic.printing import clause_text
from tests.engine.oracle import A, B, World

SEEDS = 3


@pytest.fixture
def backend():
    with closing(DuckDBBackend(threads=1)) as backend:
        yield backend


@pytest.mark.parametrize("shape", [{}, {"timed": True}, {"worlds": True}], ids=str)
def test_what_is_counted_in_memory_equals_brute_force(backend, shape, monkeypatch):
    monkeypatch.setattr(answering.Answerer, "_jobs", lambda *_: [])  # No SQL.
    checked = 0
    for seed in range(SEEDS):
        world = World(random.Random(f"{shape}{seed}"), backend, **shape)
        bodies = [world.random_clause().literals for _ in range(60)]
        clauses = [Clause(world.head, world.with_other_constants(body)) for body in bodies]
        for clause, counts in zip(clauses, Counter(world.task).counts(clauses), strict=True):
            if not counts.skipped:
                checked += 1
                found = counts.dense(len(world.task)).tolist()
                assert found == world.counts(clause), clause_text(clause)
        aggregates = [world.random_aggregate() for _ in range(40)]
        table = Counter(world.task).aggregates(world.head, aggregates)
        for aggregate, column in zip(aggregates, table.T, strict=True):
            if not np.isnan(column).all():
                expected = [world.aggregate(aggregate, example) for example in world.examples]
                np.testing.assert_allclose(column, expected, atol=1e-9, err_msg=str(aggregate))
    assert checked > 8 * SEEDS


@pytest.mark.parametrize(("most_rows", "queries"), [(math.inf, range(1, 3)), (1, range(9, 30))])
def test_a_small_table_is_fetched_once_and_a_large_one_never(
    backend, most_rows, queries, monkeypatch
):
    monkeypatch.setattr(count, "_MOST_ROWS", most_rows)
    world = World(random.Random(3), backend, worlds=True)
    ends = [(A, B), (B, A), (A, A), (B, B)]
    edges = [Literal("edge", pair) for pair in ends]
    aggregates = [Aggregate("count", (one, other)) for one in edges for other in edges]
    before = backend.statement_count
    Counter(world.task).aggregates(world.head, aggregates)
    assert backend.statement_count - before in queries
