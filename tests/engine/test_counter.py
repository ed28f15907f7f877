import math
import random

import numpy as np
import pytest

from relearn.backends.duckdb import DuckDBBackend
from relearn.engine import answering
from relearn.engine.counter import Counter
from relearn.logic.clauses import Clause
from relearn.logic.printing import clause_text
from tests.engine.oracle import World

SHAPES = [{}, {"timed": True}, {"worlds": True}]


@pytest.fixture(
    params=["whole grids", "narrowed grids", pytest.param("united", marks=pytest.mark.slow)]
)
def backend(request, monkeypatch):
    backend = DuckDBBackend(threads=1)
    monkeypatch.setattr(answering, "_FEWEST_FOR_MEMORY", math.inf)
    if request.param != "whole grids":
        monkeypatch.setattr(answering, "_WHOLE_GRID_ROWS", -1)
        monkeypatch.setattr(answering, "_CHEAP_GRID_ROWS", -1)
    if request.param == "united":
        monkeypatch.setattr(DuckDBBackend, "queries_per_statement", 7)
    yield backend
    backend.close()


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_counts_equal_brute_force(backend, shape, request):
    world = World(random.Random(request.node.name), backend, **shape)
    bodies = [world.random_clause().body for _ in range(50)]
    clauses = [Clause(world.head, world.with_other_constants(b)) for b in bodies for _ in range(4)]
    counted = Counter(world.task).counts(clauses)
    assert any(len(counts.rows) for counts in counted)
    for clause, counts in zip(clauses, counted, strict=True):
        assert counts.dense(len(world.task)).tolist() == world.counts(clause), clause_text(clause)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_aggregates_equal_brute_force(backend, shape, request):
    world = World(random.Random(request.node.name), backend, **shape)
    aggregates = [
        aggregate._replace(body=world.with_other_constants(aggregate.body))
        for aggregate in (world.random_aggregate() for _ in range(40))
        for _ in range(4)
    ]
    table = Counter(world.task).aggregates(world.head, aggregates)
    for aggregate, column in zip(aggregates, table.T, strict=True):
        expected = [world.aggregate(aggregate, example) for example in world.examples]
        np.testing.assert_allclose(column, expected, atol=1e-9, err_msg=str(aggregate))
