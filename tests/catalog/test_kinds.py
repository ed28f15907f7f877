import datetime

import numpy as np
import pandas as pd
import pytest

import relearn
from relearn.backends import sql
from relearn.catalog.dates.usual import date_spellings
from relearn.catalog.reading import converted
from relearn.errors import RelearnError
from tests.catalog.tables import catalog_of, evidence_names, kinds, task_of

DAYS = [datetime.date(1993, 7, 5), datetime.date(2005, 1, 23), datetime.date(2024, 2, 29)]

EVERY_KIND = """
CREATE TABLE t AS SELECT n AS id, md5(n::TEXT) AS session_id, ['a', 'b', 'c'][n % 3 + 1] AS colour,
    n % 2 = 0 AS flag, ['Yes', 'No'][n % 2 + 1] AS said, n % 9 * 1.5 AS price, n % 4 AS type,
    DATE '2020-01-01' + n::INT AS since, nullif('free text ' || n, 'free text 3') AS remark,
    'x'::BLOB AS photo, [n] AS tags, {'a': n} AS extra, NULL::INT AS nothing, 7 AS same,
    (n % 30)::TEXT AS digits, CASE WHEN n = 1 THEN 'NaN'::DOUBLE ELSE n % 5 END AS gauge,
    n % 5 = 0 AS label
FROM range(100) t(n);
CREATE TABLE empty (empty_id INT, t_id INT, at_time TIMESTAMP)
"""


def values(catalog, table, column):
    stored = catalog.layout.table(table)
    node = converted(sql.column(column), stored.column(column).reading)
    return catalog.backend.query(sql.select({"v": node}, sql.table(stored.name)))["v"].to_pylist()


def test_every_kind_of_column():
    catalog = catalog_of(EVERY_KIND)
    assert kinds(catalog, "t") == {
        **dict.fromkeys(("id", "session_id"), "identifier"),
        **dict.fromkeys(("colour", "type"), "category"),
        **dict.fromkeys(("flag", "said", "label"), "boolean"),
        **dict.fromkeys(("price", "same", "digits", "gauge"), "number"),
        **dict.fromkeys(("photo", "tags", "extra", "nothing"), "unusable"),
        "since": "date",
        "remark": "text",
    }
    assert values(catalog, "t", "gauge")[:3] == [0, None, 2]


def test_only_what_can_say_something_is_evidence():
    task = task_of(EVERY_KIND, "t.label")
    usable = "colour flag said price type since remark digits gauge"
    assert evidence_names(task) == {"t", *(f"t_{name}" for name in usable.split())}
    assert [mode.negated for mode in task.bias.bodies if mode.predicate == "t_remark"] == [True]


@pytest.mark.parametrize(
    "spelled",
    ["%Y-%m-%d", "%y%m%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y"],
)
def test_dates_that_a_database_holds_as_text(spelled):
    catalog = catalog_of({"t": {"day": [*(day.strftime(spelled) for day in DAYS), ""]}})
    assert values(catalog, "t", "day") == [*DAYS, None]


@pytest.mark.parametrize(
    "numbers", [[930705, 50123, 240229], [19930705, 20050123, 20240229], [34155, 38375, 45351]]
)
def test_dates_that_a_database_holds_as_numbers(numbers):
    assert values(catalog_of({"t": {"date": numbers}}), "t", "date") == DAYS


def test_seconds_since_1970():
    catalog = catalog_of({"t": {"created_at": [1_700_000_000]}})
    assert values(catalog, "t", "created_at") == [datetime.datetime(2023, 11, 14, 22, 13, 20)]


@pytest.mark.parametrize(
    ("column", "texts"),
    [
        ("amount", ["100101", "101231"]),
        ("order_id", [str(200101 + n) for n in range(28)]),
        ("date", ["201001", "201112"]),
        ("version", ["1.2.10", "1.3.11"]),
        ("day", ["2023-02-30"]),
        ("lap_time", ["45000", "46000"]),
    ],
)
def test_what_only_looks_like_a_date(column, texts):
    assert date_spellings(texts, column) == []


def test_day_or_month_first_is_asked_and_never_guessed():
    rows = {"t": {"id": [1, 2, 3], "day": ["01/02/2024", "03/04/2024", None], "y": [0, 1, 0]}}
    assert "date_order=dmy" in catalog_of(rows).warnings[0]
    with pytest.raises(RelearnError, match=r"t\.day .*'01/02/2024'.*date_order=mdy"):
        task_of(rows, "t.y")
    assert len(task_of(rows, "t.y", exclude=("t.day",))) == 3
    assert values(catalog_of(rows, date_order="mdy"), "t", "day")[0] == datetime.date(2024, 1, 2)
    rows["other"] = {"day": ["25/12/2024"]}
    assert values(catalog_of(rows), "t", "day")[0] == datetime.date(2024, 2, 1)


def test_a_task_file_gives_formats_and_kinds():
    corrections = {"t": {"date_formats": {"d": "%d%m%Y"}, "kinds": {"n": "category"}}}
    catalog = catalog_of({"t": {"x": [0.5], "d": ["05071993"], "n": [4]}}, tables=corrections)
    assert (values(catalog, "t", "d"), kinds(catalog, "t")["n"]) == (DAYS[:1], "category")


def test_the_creation_date_dates_a_table():
    days = ["2020-01-01", "2020-01-02"]
    catalog = catalog_of(
        {
            "sale": {"due_date": days, "updated_at": days, "created_at": days},
            "person": {"birth_date": days, "closed_on": [None, days[0]]},
        }
    )
    assert {str(table): column for table, column in catalog.dated_by.items()} == {
        "sale": "created_at"
    }


def test_the_time_of_an_import_dates_no_table():
    days = [f"2024-01-{1 + n % 28:02}" for n in range(60)]
    catalog = catalog_of(
        {"film": {"last_update": days[:1] * 60}, "stock": {"last_update": days, "n": [1] * 60}}
    )
    assert {str(table) for table in catalog.dated_by} == {"stock"}


def test_no_rule_may_print_a_password():
    assert kinds(catalog_of({"staff": {"password": ["a", "b"] * 9}}), "staff") == {
        "password": "text"
    }


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_timestamps_of_every_precision_are_dates(unit):
    days = np.datetime64("2024-06-01") + np.arange(60)
    frame = pd.DataFrame({"c_id": range(60), "seen": days.astype(f"M8[{unit}]"), "y": [0, 1] * 30})
    with relearn.connect({"c": frame}) as db:
        column = db.catalog.tables[0].columns[1]
        moments = db.examples(db.task("c.y", time="c.seen"))["as_of"]
    assert (column.kind, column.nulls) == ("date", 0)
    assert str(moments[0].as_py()).startswith("2024-06-01")
