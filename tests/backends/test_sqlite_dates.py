import datetime
import sqlite3

import pytest

from relearn.backends import sql
from relearn.backends.sqlite_sql import for_sqlite
from relearn.catalog.reading import converted
from relearn.errors import RelearnError


def read(text, how):
    query = for_sqlite(sql.select({"day": converted(sql.value(text), how)}))
    return sqlite3.connect(":memory:").execute(query.sql("sqlite")).fetchone()[0]


@pytest.mark.parametrize(
    "spelled",
    ["%d/%m/%Y", "%m/%d/%y %I:%M %p", "%d.%m.%Y %H:%M:%S", "%d-%b-%y", "%B %d, %Y", "%d%m%Y"],
)
def test_sqlite_reads_dates_as_strptime_does(spelled):
    for parts in [(2024, 12, 31, 23, 59, 58), (1987, 5, 3, 0, 7, 0), (2001, 10, 9, 12, 0, 1)]:
        text = datetime.datetime(*parts).strftime(spelled)
        assert read(text, f"timestamp:{spelled}") == str(datetime.datetime.strptime(text, spelled))


@pytest.mark.parametrize(
    ("text", "day"),
    [
        (" 1/2/2024", "2024-02-01"),
        ("1/2/55", "1955-02-01"),
        ("2024-02-03", "2024-02-03"),
        ("1/13/2024", None),
        ("1.2.2024", None),
        ("n/a", None),
    ],
)
def test_each_of_a_columns_spellings_is_tried(text, day):
    assert read(text, "date:%d/%m/%y|%d/%m/%Y|iso") == day


def test_an_unknown_code_is_refused():
    with pytest.raises(RelearnError, match="cannot read the %j"):
        read("1/2/2024 10:00+01", "timestamp:%d/%m/%Y %H:%M%j")
