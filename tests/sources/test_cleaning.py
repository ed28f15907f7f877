import datetime
import random

import pytest

from relearn.runtime import running
from relearn.sources import cleaning, large_files, text_parts
from relearn.sources.tables import open_tables
from tests.catalog.tables import catalog_of
from tests.sources.files import table_of, tables_of, write


def column_of(tmp_path, name, cells):
    text = f"n,{name}\n" + "".join(f'{n},"{cell}"\n' for n, cell in enumerate(cells))
    table, warnings = table_of(tmp_path, text)
    return table[name], warnings


@pytest.mark.parametrize(
    ("name", "cells", "expected", "warning"),
    [
        ("x", ["1.10", "1.1", "2.5"], None, "would become one number"),
        ("version", ["1.9", "1.10"], None, "looks like a code"),
        ("x", ["12E3", "450"], None, "'12E3' looks like a code"),
        ("x", ["9007199254740993", "1.5"], None, "more digits"),
        ("x", ["$12", "€12"], None, "mixes currencies"),
        ("x", ["$12", "12%"], None, "mixes units"),
        ("phone", ["+4420123456", "+4420654321"], None, ""),
        ("x", ["Ｌeeds", "１"], None, ""),
        ("x", ["Ｌeeds", "Leeds"], None, "kept as different values"),
        ("price", ["1.10", "1.1"], [1.1, 1.1], ""),
        ("x", ["1e5", "2.5E-3", "+1"], [1e5, 0.0025, 1], ""),
        ("x", ["12%", "50%", "0"], [12, 50, 0], ""),
        ("x", ["7%", "0.07", "-0.5"], [7, 7, -50], "12% and 0.12 are both 12"),
        ("x", ["12%", "15"], [12, 15], "12% and 12 are one value"),
        ("x", ["($1,200.50)", "$-3", "-$4", "5-", "-"], [-1200.5, -3, -4, -5, None], ""),
        ("x", ["9007199254740993.0", "7"], [9007199254740993, 7], ""),
        ("user_id", ["1.23457E+15", "7"], [1.23457e15, 7], "cut digits"),
        ("x", ["１２．５", "3", "٤٢"], [12.5, 3, 42], ""),
        ("x", ["２０２４-０１-３１"], [datetime.date(2024, 1, 31)], ""),
        ("country", ["DE", "NA", "ZA"], ["DE", None, "ZA"], "'NA' was read as missing"),
    ],
)
def test_no_value_changes_unannounced(tmp_path, name, cells, expected, warning):
    values, warnings = column_of(tmp_path, name, cells)
    assert values == (expected or cells)
    assert warning in warnings if warning else not warnings


def test_the_catalog_leaves_codes_as_text(tmp_path):
    write(tmp_path, {"t.csv": "n,x,y\n1,1.10,12E3\n2,1.1,4\n"})
    columns = catalog_of(tmp_path).layout.table("t").columns
    assert [column.data_type for column in columns] == ["integer", "text", "text"]


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        *(("{}", odd) for odd in ("1.5", "007", "12E3", "x", "１２", "none", "9007199254740993.0")),
        *(("{}.5", odd) for odd in ("12E3", "9007199254740993", "$4", "1,234.5")),
        *(("{}%", odd) for odd in ("0.5", "15", "$4")),
        ("${}", "€4"),
        ("{},123", "1,5"),
        ("1{}-01-31", "2024-01-31 12:30:00"),
        ("01/02/1{}", "13/02/2024"),
        ("01/02/1{}", "02/13/2024"),
    ],
)
def test_a_sample_in_batches_gives_what_all_values_at_once_do(tmp_path, monkeypatch, usual, odd):
    cells = [usual.format(n) for n in range(900, 990)]
    cells.insert(random.Random(odd).randrange(40, 90), odd)
    expected, warnings = column_of(tmp_path, "x", cells)
    monkeypatch.setattr(cleaning, "_SAMPLE", 3)
    monkeypatch.setattr(large_files, "CELLS_PER_BATCH", 60)
    monkeypatch.setattr(text_parts, "_FEWEST_ROWS", 1)
    monkeypatch.setattr(large_files, "LARGE_FILE", 300)
    found, sampled_warnings = column_of(tmp_path, "x", cells)
    assert (found, bool(sampled_warnings)) == (expected, bool(warnings))


def test_a_long_id_in_json_keeps_its_digits(tmp_path):
    table, _ = table_of(tmp_path, '{"k": 9007199254740993.0}\n{"k": 2}', "t.jsonl")
    assert table == {"k": [9007199254740993, 2]}


def test_each_file_has_its_own_code_page(tmp_path):
    towns = {
        "cp1251": ["Москва", "Омск"],
        "cp1250": ["Łódź", "Gdańsk", "Częstochowa"],
        "cp1252": ["Besançon", "São Paulo", "Zürich"],
        "cp932": ["東京", "さいたま"],
        "utf-8": ["Омск", "Zürich"],
    }
    files = {f"{e}x.csv": "\n".join(["town", *names]).encode(e) for e, names in towns.items()}
    tables, warnings = tables_of(write(tmp_path, files))
    assert tables == {f"{encoding}x": {"town": names} for encoding, names in towns.items()}
    assert "read as Windows-1251, which gives 'Москва'" in warnings
    table, warnings = table_of(tmp_path, files["utf-8x.csv"], encoding="cp1251")
    assert table == {"town": towns["utf-8"]}
    assert "is valid UTF-8" in warnings


def test_a_warning_that_several_files_share_is_given_once(tmp_path):
    for name in ("goals", "cards", "corners"):
        (tmp_path / f"{name}.csv").write_text("n,stage\n1,Final\n2,final\n3,Final\n4,Final\n")
    with running() as run:
        open_tables(tmp_path).close()
    (said,) = run.warnings
    assert "cards.csv (and 2 more like it): in column stage, 'Final' and 'final'" in said
