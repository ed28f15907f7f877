"""The short cuts for many columns and tables must agree with asking of each in turn."""

import itertools
import random

import pyarrow as pa
import pytest

from relearn.backends.base import TableInfo, TableName
from relearn.catalog import column_stacks, names
from relearn.catalog.name_hints import KeysByName, name_hint
from relearn.catalog.profile import ColumnProfile, TableProfile
from tests.catalog.tables import catalog_of, joins


def test_stacked_columns_are_described_as_single_ones(monkeypatch):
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
    single = catalog_of(frames)
    monkeypatch.setattr(column_stacks, "_FEWEST_COLUMNS", 2)
    monkeypatch.setattr(column_stacks, "_MOST_COLUMNS", 2)
    assert catalog_of(frames).layout == single.layout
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
