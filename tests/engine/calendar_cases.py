"""Terms on times and tags, each beside what Python makes of it."""

import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from relearn.backends import sql
from relearn.engine import expressions
from relearn.logic.terms import Expr, Var

BORN, AT, TAGS = Var("Born"), Var("At"), Var("Tags")
ROWS = [
    ("2000-02-29", "2021-02-28 23:30:00", "Drama|War"),
    ("2000-02-29", "2021-03-01 00:00:00", " Comedy | Drama "),
    ("1965-03-14", "2021-03-14 06:59:59", "Melodrama|Dramatic"),
    ("1965-03-15", "2021-03-14 07:00:00", "Drama"),
    ("1999-12-31", "2021-12-31 18:45:00", ""),
    (None, None, None),
]
TABLE = pa.table(
    {
        "id": range(len(ROWS)),
        "born": pa.array([row[0] for row in ROWS]).cast(pa.date32()),
        "at": pa.array([row[1] for row in ROWS]).cast(pa.timestamp("us")),
        "tags": [row[2] for row in ROWS],
    }
)


def local(time, zone):
    return time.replace(tzinfo=datetime.UTC).astimezone(ZoneInfo(zone))


def split(tags):
    return [tag.strip() for tag in tags.split("|") if tag]


CASES = {
    Expr("years", (BORN, AT)): [20, 21, 56, 55, 22],
    Expr("hours", (BORN, AT)): lambda born, at, _: (
        (at - datetime.datetime.combine(born, datetime.time())).total_seconds() / 3600
    ),
    Expr("year", (BORN,)): lambda born, *_: born.year,
    Expr("weekday", (BORN, "Asia/Tokyo")): lambda born, *_: born.isoweekday(),
    Expr("hour", (AT,)): lambda _, at, __: at.hour,
    Expr("hour", (AT, "America/New_York")): [18, 19, 1, 3, 13],
    Expr("month", (AT, "Asia/Kolkata")): lambda _, at, __: local(at, "Asia/Kolkata").month,
    Expr("weekday", (AT, "Asia/Tokyo")): lambda _, at, __: local(at, "Asia/Tokyo").isoweekday(),
    Expr("has_tag", (TAGS, "|", "Drama")): lambda *row: "Drama" in split(row[2]),
    Expr("has_word", (TAGS, "drama")): [0, 1, 0, 1, 0],
    Expr("position", (TAGS, "", "Drama")): [0, 0, 0, 2, 1],
    Expr("tags", (TAGS, "|")): lambda *row: len(split(row[2])),
}


def check_terms(table, run):
    """`table` holds `TABLE`, and `run` gives a query's rows."""
    types = {BORN: "date", AT: "timestamp", TAGS: "text"}
    scope = {v: (expressions.Cell(t, None, v.name.lower()),) for v, t in types.items()}
    columns = {f"v{n}": expressions.number(term, scope).node() for n, term in enumerate(CASES)}
    found = sorted(run(sql.select({"id": sql.column("id"), **columns}, sql.table(table))))
    known = [list(row.values())[1:] for row in TABLE.to_pylist()[:-1]]
    for number, (term, expected) in enumerate(CASES.items(), 1):
        values = expected if isinstance(expected, list) else [expected(*row) for row in known]
        np.testing.assert_allclose(
            np.array([row[number] for row in found], float), [*values, np.nan], err_msg=str(term)
        )
