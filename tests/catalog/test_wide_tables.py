"""The short cuts for many columns and tables must agree with asking of each in turn."""

import itertools
import random

import duckdb
import pyarrow as pa
import pytest

from relearn.backends.base import TableInfo, TableName
from relearn.backends.duckdb import DuckDBBackend
from relearn.catalog import names
from relearn.catalog.columns import value_sets
from relearn.catalog.columns.kinds import recognise_readings
from relearn.catalog.columns.profile import ColumnProfile, TableProfile
from relearn.catalog.columns.profiling import profile_tables
from relearn.catalog.keys.inclusion import CandidateJoin, probed, shares_found
from relearn.catalog.keys.name_hints import KeysByName, name_hint
from relearn.sources.copied_tables import CopiedTables
from tests.catalog.tables import catalog_of, joins


def fetch_nothing(monkeypatch):
    for backend in (DuckDBBackend, CopiedTables):
        monkeypatch.setattr(backend, "fetchable_rows", 0)


AWKWARD_COLUMNS = {
    "DOUBLE": ["0.0", "'-0.0'", "'nan'", "'inf'", "7", "NULL"],
    "FLOAT": ["7", "8", "9"],
    "REAL": ["NULL"],
    "DECIMAL(9, 2)": ["7", "-9.5"],
    "DECIMAL(30, 0)": ["7", "8", "1e25"],
    "UBIGINT": ["7", "18446744073709551615"],
    "TINYINT": ["7", "8", "11", "NULL"],
    "TEXT": ["'é'", "'Z'", "''", "'7'", "NULL"],
    "VARCHAR": ["'007'", "'008'", "'12'", "'n/a'"],
    "CHAR": ["'7'", "'8.0'", "'11'"],
    "UUID": ["'00000000-0000-0000-0000-000000000007'"],
    "ENUM('b', 'a')": ["'a'", "'b'"],
    "BOOLEAN": ["true", "NULL"],
    "DATE": ["'2024-01-02'", "'infinity'"],
    "TIMESTAMPTZ": ["'2024-01-02 03:00:00+01'", "'2024-01-02 02:00:00Z'"],
}


@pytest.mark.parametrize("setting", ["arrow_lossless_conversion", "arrow_large_buffer_size"])
def test_fetched_figures_and_shares_equal_the_databases(monkeypatch, setting):
    backend = DuckDBBackend(duckdb.connect(config={setting: True, "threads": 1}))
    columns = [
        f"[{', '.join(f'({value})::{kind}' for value in values)}][range % {len(values)} + 1] c{n}"
        for n, (kind, values) in enumerate(AWKWARD_COLUMNS.items())
    ]
    backend.connection.execute(f"CREATE TABLE t AS SELECT {', '.join(columns)} FROM range(12)")

    def findings():
        (table,) = profile_tables(backend, backend.tables())
        columns = list(table.columns.values())
        recognise_readings(backend, columns, None, {})
        keys = [column for column in columns if column.can_join and column.present]
        pairs = [CandidateJoin.of(*pair) for pair in itertools.permutations(keys, 2)]
        figures = [vars(column) | {"table": None} for column in columns]
        return figures, shares_found(backend, pairs), len(probed(backend, pairs))

    fetched = findings()
    fetch_nothing(monkeypatch)
    assert fetched == findings()
    assert len(set(fetched[1])) > 3


def test_fetched_columns_are_described_as_the_database_would(monkeypatch):
    draw = random.Random(0).randrange
    values = {
        "count": lambda: draw(9) or None,
        "share": lambda: draw(90) / 4,
        "day": lambda: f"{draw(1, 29)}/02/2024",
        "digits": lambda: str(draw(500)),
        "owner": lambda: f"k{draw(40)}",
        "shop_id": lambda: f"{draw(12) * 7:03d}",
        "nothing": lambda: None,
    }
    columns = {
        f"{prefix}_{name}": [value() for _ in range(60)]
        for prefix in ("north", "south", "west")
        for name, value in values.items()
    }
    frames = {
        "sale": pa.table(columns),
        "person": pa.table({"code": [f"k{n}" for n in range(40)]}),
        "shop": pa.table({"shop_id": list(range(0, 84, 7))}),
    }
    monkeypatch.setattr(value_sets, "_MOST_COLUMNS", 2)
    fetched = catalog_of(frames)
    fetch_nothing(monkeypatch)
    single = catalog_of(frames)
    assert fetched.layout == single.layout
    assert len(single.foreign_keys) == 6


def test_the_index_of_names_misses_no_hint():
    subjects = ["customer", "cust", "user", "payer_customer", "order", "orders", "line", "e", ""]
    spellings = [f"{s}_{end}".strip("_") for s in subjects for end in ("id", "no", "email", "")]
    tables = [
        TableProfile(TableInfo(TableName(name), ()))
        for name in ("customers", "orders", "order_lines", "tbl_user")
    ]
    columns = [ColumnProfile(t, n, "text") for t, n in itertools.product(tables, spellings) if n]
    entities = {names.entity(table.name.name) for table in tables}
    for primary in (set(columns), set()):
        index = KeysByName(columns, primary, entities)
        for child in columns[:40]:
            hints = [(name_hint(child, key, key in primary, entities), key) for key in columns]
            assert list(index.hinted(child)) == [(hint, key) for hint, key in hints if hint]


@pytest.mark.parametrize(
    ("column", "most", "is_join"),
    [
        ("flight", 59, False),
        ("flight_no", 59, False),
        ("flight_number", 59, False),
        ("seats", 300, False),
        ("previous_flight", 59, True),
        ("return_flight_id", 59, True),
    ],
)
def test_small_numbers_join_their_own_table_only_under_a_role(column, most, is_join):
    numbers = [n * 7 % most + 1 for n in range(299)]
    catalog = catalog_of({"flights": {"flight_id": range(1, 301), column: [*numbers, 1]}})
    join = {f"flights.{column} > flights.flight_id"}
    assert joins(catalog.foreign_keys if is_join else catalog.candidate_keys) == join
    assert is_join or not catalog.foreign_keys
