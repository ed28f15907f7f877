import datetime

import pytest

from tests.sources.files import tables_of

ROWS = [
    ["Sales by region"],
    ["id", "region", "area", "day", "paid"],
    [1, "north", "n1", datetime.datetime(2024, 1, 31), True],
    [2, None, "n2", datetime.datetime(2024, 2, 1), False],
    [3, "abroad", None, datetime.datetime(2024, 2, 2), True],
]
MERGED = [(0, 0, 0, 4), (2, 3, 1, 1), (4, 4, 1, 2)]


def save_xlsx(path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in ROWS:
        book.active.append(row)
    for top, bottom, left, right in MERGED:
        book.active.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    book.create_sheet("old").append(["a", "b"])
    book["old"].sheet_state = "hidden"
    book.save(path)


def save_xls(path):
    pytest.importorskip("xlrd")
    xlwt = pytest.importorskip("xlwt")
    book = xlwt.Workbook()
    sheet = book.add_sheet("Sheet", cell_overwrite_ok=True)
    for area in MERGED:
        sheet.merge(*area)
    for line, row in enumerate(ROWS):
        for column, value in enumerate(row):
            style = xlwt.easyxf(num_format_str="D-MMM-YY" if column == 3 else "General")
            sheet.write(line, column, value, style)
    hidden = book.add_sheet("old")
    hidden.write(0, 0, "a")
    hidden.visibility = 1
    book.save(path)


@pytest.mark.parametrize(("name", "save"), [("t.xlsx", save_xlsx), ("t.xls", save_xls)])
def test_a_merged_cell_fills_the_rows_that_it_covers(tmp_path, name, save):
    save(tmp_path / name)
    tables, warnings = tables_of(tmp_path)
    assert tables == {
        "t": {
            "id": [1, 2, 3],
            "region": ["north", "north", "abroad"],
            "area": ["n1", "n2", "abroad"],
            "day": [row[3].date() for row in ROWS[2:]],
            "paid": [True, False, True],
        }
    }
    assert "merged cell" in warnings
    assert "[old] is hidden" in warnings


def test_formulas_without_saved_values_are_told(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in (["a", "b"], [1, "=A2*2"], [2, "=A3*2"]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    assert "2 formulas, the first in B2, have no saved values" in tables_of(tmp_path)[1]
