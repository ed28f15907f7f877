import numpy as np
import pyarrow as pa
import pytest

from relearn.backends import sql
from relearn.backends.duckdb import DuckDBBackend
from relearn.engine.batches import TypedQuery
from relearn.mln.data.row_samples import quantiles, spread_places, spread_rows


@pytest.fixture(scope="module")
def backend():
    return DuckDBBackend(threads=1)


def query_of(backend, **columns):
    table = sql.table(backend.work_table(pa.table(columns)))
    return sql.select({name: sql.column(name) for name in columns}, table)


@pytest.mark.parametrize("most", [1, 4, 7, 30])
def test_the_database_spreads_a_sample_as_the_client_does(backend, most):
    pairs = [(size, place) for size in range(1, 25) for place in range(size)]
    sizes, places = np.random.default_rng(0).permutation(pairs).T
    rows = TypedQuery(query_of(backend, g=sizes, v=places), {"g": "integer", "v": "integer"})
    found = backend.query(spread_rows(rows, ["g"], most, "duckdb").select).to_pydict()
    expected = [(size, place) for size in range(1, 25) for place in spread_places(size, most)]
    assert sorted(zip(found["g"], found["v"], strict=True)) == expected


@pytest.mark.parametrize("size", [4, 13, 31, 100])
def test_quantiles_are_numpys(backend, size):
    numbers = np.random.default_rng(size).integers(0, size, size) / 8
    shares = [cut / count for count in (3, 4, 10) for cut in range(1, count)]
    (found,) = backend.query(quantiles(query_of(backend, x=numbers), "x", shares)).to_pylist()
    distinct = np.unique(numbers)
    cuts = np.quantile(numbers, shares, method="higher")
    assert list(found.values()) == [len(distinct), distinct[1], *cuts]
