import random

import pytest

from relearn.backends import sql
from relearn.backends.duckdb import DuckDBBackend
from relearn.engine.dialects import DIALECTS, render
from relearn.engine.scoring import ScoringQuery
from relearn.errors import RelearnError
from relearn.logic.printing import clause_text
from tests.engine.oracle import World


def counting_query(world, clauses):
    query = ScoringQuery(world.task.target, world.task.vocabulary)
    counts = {
        f"n{i}": sql.coalesce(query.count(f"rule_{i}", clause), sql.value(0))
        for i, clause in enumerate(clauses)
    }
    return query.select(counts)


@pytest.mark.parametrize("shape", [{}, {"timed": True}, {"worlds": True}], ids=str)
def test_exported_counts_equal_brute_force(shape):
    backend = DuckDBBackend(threads=1)
    world = World(random.Random(str(shape)), backend, **shape)
    order = [(name, "ascending") for name in world.task.target.key_columns]
    for _ in range(12):
        clauses = [world.random_clause() for _ in range(5)]
        text = render(counting_query(world, clauses), "duckdb")
        table = backend.connection.sql(text).to_arrow_table().sort_by(order)
        for i, clause in enumerate(clauses):
            assert table[f"n{i}"].to_pylist() == world.counts(clause), clause_text(clause)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_each_dialect_reads_its_own_rendering(dialect):
    import sqlglot

    world = World(random.Random(1), DuckDBBackend(threads=1), timed=True)
    text = render(counting_query(world, [world.random_clause() for _ in range(20)]), dialect)
    (parsed,) = sqlglot.parse(text, read=dialect)
    assert "rule_19" in [cte.alias.lower() for cte in parsed.ctes]


def test_an_unknown_dialect_is_named():
    with pytest.raises(RelearnError, match="Did you mean postgres"):
        render(sql.select({"a": sql.value(1)}), "postgre")
