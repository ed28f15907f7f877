import csv
import datetime
import io
import json
import sqlite3

import pyarrow as pa
import pyarrow.parquet
import pytest

from relearn.backends import sql
from relearn.errors import RelearnError
from relearn.runtime import running
from relearn.sources import large_files
from relearn.sources.large_files import everything
from relearn.sources.tables import open_tables, read_table_file
from tests.catalog.tables import catalog_of, joins

ROWS = [
    {
        "id": n,
        "zip": f"{n * 37:05d}",
        "city": ["Zürich", "a, b; c", 'say "hi"'][n % 3],
        "day": datetime.date(1999, 12, 20) + datetime.timedelta(n),
        "price": None if n == 4 else 987.25 + 100 * n,
    }
    for n in range(1, 31)
]


def written(delimiter=",", day="%Y-%m-%d", price=str, missing="", pad="", end="\n", rows=ROWS):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=end)
    writer.writerow(rows[0])
    for row in rows:
        cost = missing if row["price"] is None else price(row["price"])
        cells = [row["id"], row["zip"], row["city"], row["day"].strftime(day), cost]
        writer.writerow(f"{pad}{cell}{pad}" for cell in cells)
    return text.getvalue()


def european(number):
    return f"{number:,.2f}".translate(str.maketrans(",.", ".,"))


SAVED = {
    "clean": written().encode(),
    "mark": written().encode("utf-8-sig"),
    "utf-16": written("\t", end="\r\n").encode("utf-16"),
    "windows": written(end="\r\n").encode("cp1252"),
    "pipes": written("|").encode(),
    "german": written(";", "%d.%m.%Y", european).encode(),
    "american": written(day="%m/%d/%y", price="${:,.2f}".format).encode(),
    "compact dates": written(day="%y%m%d").encode(),
    "midnight": written(day="%Y-%m-%d 00:00:00").encode(),
    "title": ("Sales report\nMade by,me\n\n" + written()).encode(),
    "separator line": ("sep=;\n" + written(";")).encode(),
    "blank rows": written(end="\n\n,,,,\n").encode(),
    "spaces": written(pad=" ").encode(),
    "totals": (written() + "Total,,,,99999.5\n").encode(),
    "footer": (written() + "(30 rows)\n").encode(),
    "two headers": (written(rows=ROWS[:9]) + written(rows=ROWS[9:])).encode(),
    **{mark: written(missing=mark).encode() for mark in ("NA", "?", "NULL", "-", "#DIV/0!")},
}


def read(tmp_path, content, name="t.csv", **options):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table_file(path, options)


@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_people_save_it(tmp_path, way):
    assert read(tmp_path, SAVED[way]).to_pylist() == ROWS


@pytest.mark.parametrize(
    "way",
    [
        "clean",
        "mark",
        "german",
        "title",
        "blank rows",
        "spaces",
        "totals",
        "footer",
        "two headers",
        "?",
    ],
)
def test_duckdb_reads_a_large_file_as_python_does(tmp_path, monkeypatch, way):
    monkeypatch.setattr(large_files, "LARGE_FILE", 600)
    assert read(tmp_path, SAVED[way], "t [1].csv").to_pylist() == ROWS


@pytest.mark.parametrize("large", [300, 10**9])
@pytest.mark.parametrize(("last", "expected"), [("1.5", 1.5), ("007", "007"), ("1,234.5", 1234.5)])
def test_a_late_value_widens_the_type(tmp_path, monkeypatch, large, last, expected):
    monkeypatch.setattr(large_files, "LARGE_FILE", large)
    text = "a,b\n" + "".join(f"{n},x\n" for n in range(300)) + f'"{last}",x\n'
    assert read(tmp_path, text)["a"][-1].as_py() == expected


def test_a_late_date_tells_that_the_day_is_first(tmp_path):
    text = "n,day\n" + "1,01/02/2024\n" * 300 + "2,13/02/2024\n"
    assert read(tmp_path, text)["day"][0].as_py() == datetime.date(2024, 2, 1)


def test_an_ambiguous_number_names_its_setting(tmp_path):
    text = "a;b\n1,234;x\n5,678;y\n"
    with pytest.raises(RelearnError, match=r"column a .*'1,234'.*decimal=comma"):
        read(tmp_path, text)
    assert read(tmp_path, text, decimal="comma")["a"].to_pylist() == [1.234, 5.678]
    assert read(tmp_path, text, decimal="point")["a"].to_pylist() == [1234, 5678]
    assert read(tmp_path, "a;b\n1.234;0,5\n")["a"].to_pylist() == [1234]


def test_labels_take_their_commonest_case(tmp_path):
    text = "n,y\n" + "".join(f"{n},{y}\n" for n, y in enumerate(["yes", "YES", "yes", "no"] * 2))
    assert set(read(tmp_path, text)["y"].to_pylist()) == {"yes", "no"}
    assert len(set(read(tmp_path, text, keep_case=True)["y"].to_pylist())) == 3


def test_settings_name_the_encoding_and_what_is_missing(tmp_path):
    table = read(
        tmp_path, "a,b\nŁódź,NA\nx,-9\n".encode("cp1250"), encoding="cp1250", missing=["-9"]
    )
    assert table.to_pydict() == {"a": ["Łódź", "x"], "b": ["NA", None]}


def test_no_row_is_dropped_or_mended_silently(tmp_path):
    with running(on_warning=lambda _: None) as run:
        table = read(tmp_path, "Title\na,b,c\n1,2,3\n4,5\n7,8,9\nThe end\n")
    assert table["c"].to_pylist() == [3, None, 9]
    assert sorted(warning.split(":")[1] for warning in run.warnings) == ["2", "4", "6"]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.csv", "a,b\n1,2\n3,4\n5,6,7\n", r"t\.csv:4: 3 cells under a header of 2"),
        ("t.csv", 'a,b\n1,2\n3,"4\n5,6\n', r"t\.csv:3: a quote opens"),
        ("t.csv", "", "is empty"),
        ("t.csv", "," * 20_000 + "x\n", "the limit is 10,000"),
        ("t.jsonl", '{"a": 1}\n{"a": \n', r"t\.jsonl:3: not valid JSON"),
        ("t.jsonl", "[" * 100_000, "too deeply nested"),
        ("t.parquet", "PAR1 and no more", "as Parquet"),
        ("t.xlsx", "PK\x03\x04", "Save it again"),
    ],
    ids=range(8),
)
def test_a_damaged_file_is_named(tmp_path, name, content, message):
    with pytest.raises(RelearnError, match=message):
        read(tmp_path, content, name)


def test_every_format_in_one_folder(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.Workbook()
    for cells in (["A title"], [], list(ROWS[0]), *(list(row.values()) for row in ROWS)):
        book.active.append(cells)
    book.save(tmp_path / "sheet.xlsx")
    (tmp_path / "lines.jsonl").write_text("\n".join(json.dumps(row, default=str) for row in ROWS))
    (tmp_path / "text.txt").write_text(written("\t"), encoding="utf-8")
    (tmp_path / "parts").mkdir()
    for number, part in enumerate((ROWS[:9], ROWS[9:])):
        pa.parquet.write_table(
            pa.Table.from_pylist(part), tmp_path / f"parts/part-{number}.parquet"
        )
    (tmp_path / "README.txt").write_text("Some, words\nand, more\n")
    (tmp_path / "model.json").write_text('{\n "a": 1,\n "b": 2\n}\n')
    backend = open_tables(tmp_path)
    tables = {str(t.name): backend.query(everything(sql.table(t.name))) for t in backend.tables()}
    assert list(tables) == ["lines", "parts", "sheet", "text"]
    assert all(table.to_pylist() == ROWS for table in tables.values())


def test_json_objects_are_flattened_and_lists_kept_apart(tmp_path):
    table = read(tmp_path, '{"k": 7, "home": {"city": "A"}}\n{"k": "8", "tags": [1]}', "t.jsonl")
    assert table.to_pydict() == {"k": [7, 8], "home_city": ["A", None], "tags": [None, b"[1]"]}


@pytest.mark.parametrize("parent", ["{}", "{:04d}", "{}.0"])
@pytest.mark.parametrize("child", ["{}", "{:04d}", "{}.0", '"{}"'])
def test_a_key_joins_however_it_is_spelled(tmp_path, parent, child):
    from relearn.engine.engine import Engine
    from relearn.logic.clauses import Literal
    from relearn.logic.terms import Var

    (tmp_path / "shop.csv").write_text(
        "shop_id,size\n" + "".join(f"{parent.format(n)},{n % 2}\n" for n in range(1, 13))
    )
    (tmp_path / "sale.csv").write_text(
        "shop_id,units\n" + "".join(f"{child.format(n % 12 + 1)},{n % 5}\n" for n in range(30))
    )
    body = [Literal("sale_shop", (Var("A"), Var("B"))), Literal("shop_size", (Var("B"), Var("C")))]
    assert Engine(catalog_of(tmp_path)).bindings(body)["_count"].to_pylist() == [30]


def test_data_frames_keep_their_index_and_stay_unchanged():
    pandas = pytest.importorskip("pandas")
    shop = pandas.DataFrame({"shop_id": [1, 2, 3], "mixed": [1, "a", None]}).set_index("shop_id")
    sale = pandas.DataFrame({"shop_id": [1, None, 1, 3], 5: pandas.Categorical(list("abab"))})
    before = shop.copy()
    assert joins(catalog_of({"shop": shop, "sale": sale}).foreign_keys) == {
        "sale.shop_id > shop.shop_id"
    }
    assert shop.equals(before)
    with pytest.raises(RelearnError, match="'t' is not a table"):
        open_tables({"t": 7})


def test_sqlite_keeps_its_keys_despite_its_loose_types():
    connection = sqlite3.connect(":memory:")
    connection.row_factory = sqlite3.Row
    connection.executescript(
        "CREATE TABLE p (k INTEGER PRIMARY KEY, size INTEGER, photo);"
        "CREATE TABLE c (owner TEXT REFERENCES P, gone INT REFERENCES nowhere (x));"
        "INSERT INTO p VALUES (1, 2.5, x'ff'), (2, 'n/a', 'text'), (3, '4', NULL);"
        "INSERT INTO c VALUES ('1', 1), ('3', 1);"
        "CREATE VIEW broken AS SELECT * FROM nowhere"
    )
    catalog = catalog_of(connection)
    assert [(c.kind, c.nulls) for c in catalog.layout.table("p").columns] == [
        ("identifier", 0),
        ("number", 1),
        ("unusable", 1),
    ]
    assert joins(key for key in catalog.foreign_keys if key.declared) == {"c.owner > p.k"}
    assert connection.execute("SELECT count(*) FROM p").fetchone()[0] == 3
