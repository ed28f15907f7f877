"""The rarer spellings of dates are read, and a few unreadable cells do not unmake a column."""

import datetime
import sqlite3

import pyarrow as pa
import pytest

import relearn
from relearn.catalog.dates.rare import read_dates
from relearn.catalog.rows import read_table
from relearn.engine.dialects import render

NINE = datetime.datetime(2024, 3, 15, 9)
MARCH = datetime.date(2024, 3, 1)
SPELLINGS = [
    (1710493200000, NINE),
    (1710493200000.0, NINE),
    (1710493200000000, NINE),
    (20240315090000, NINE),
    ("20240315T090000Z", NINE),
    ("20240315 0900", NINE),
    ("Fri, 15 Mar 2024 10:00:00 +0100", NINE),
    ("Fri, 15 Mar 2024 02:00:00 -0700 (PDT)", NINE),
    ("Fri, 15 Mar 2024 09:00:00 GMT", NINE),
    ("Fri Mar 15 09:00:00 2024", NINE),
    ("Fri Mar 15 09:00:00 +0000 2024", NINE),
    ("Fri Mar 15 04:00:00 EST 2024", NINE),
    ("Friday, March 15, 2024", NINE.date()),
    ("15/Mar/2024:09:00:00 +0000", NINE),
    ("15-MAR-24 09.00.00.000000 AM", NINE),
    ("15-MAR-24 09.00.00.000000000 AM", NINE),
    ("2024-03-15-09.00.00.000000", NINE),
    ("15MAR2024:09:00:00", NINE),
    ("2024-03-15 14:30:00 IST", NINE),
    ("2024-03-15 05:00:00 America/New_York", NINE),
    ("2024-03", MARCH),
    ("Mar 2024", MARCH),
    ("March 2024", MARCH),
    ("03/2024", MARCH),
]


def reading_query(db, name):
    (table,) = db.catalog.tables
    return read_table(table.name, {"v": (name, table.by_name[name].reading)})


@pytest.mark.parametrize(("written", "meant"), SPELLINGS, ids=str)
def test_a_spelling_is_read_beside_a_placeholder(written, meant):
    cells = [written, "0000-00-00" if isinstance(written, str) else 0]
    with relearn.connect({"log": pa.table({"sent_at": cells})}) as db:
        found = db.catalog.backend.query(reading_query(db, "sent_at"))["v"].to_pylist()
        assert found == [meant, None]
        if "New_York" not in str(written):  # SQLite knows no places.
            connection = sqlite3.connect(":memory:")
            connection.execute("CREATE TABLE log (sent_at)")
            connection.executemany("INSERT INTO log VALUES (?)", [[cell] for cell in cells])
            rows = connection.execute(render(reading_query(db, "sent_at"), "sqlite")).fetchall()
            assert rows == [(str(meant),), (None,)]


def test_a_few_words_among_dates_are_missing_values():
    days = [f"{day}/03/2024" for day in range(1, 29)]
    (way,), unreadable = read_dates([*days, "unknown", "31/02/2024"], "seen")
    assert (way.order, unreadable) == ("dmy", ["31/02/2024", "unknown"])
    assert read_dates([*days[:3], "soon", "never", "ask Jo"], "remark") == ([], [])


@pytest.mark.parametrize(
    ("values", "column"),
    [
        (["1710493200000", "1710493200001"], "barcode"),
        (["202403", "202404"], "amount"),
        (["Mar-24", "Apr-02"], "batch"),
        (["2019-20", "2011-12"], "season"),
        (["0", "120", "3600"], "wait_time"),
    ],
)
def test_lookalikes_are_no_dates(values, column):
    assert not read_dates(values, column)[0]
