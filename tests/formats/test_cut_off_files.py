"""Files that end in mid-row, as an unfinished download does."""

import io
import json

import pyarrow as pa
import pyarrow.parquet
import pytest

from relearn.errors import RelearnError
from relearn.sources import large_files
from tests.sources.files import table_of

LAST = "1040,Leeds,7.25,2025-06-17"


def sales(rows=40):
    lines = (f"{n},{['Leeds', 'York'][n % 2]},{n}.5,2025-06-{n % 9 + 10}\n" for n in range(rows))
    return "sale_id,town,total,sold_on\n" + "".join(lines)


@pytest.mark.parametrize("length", [n for n in range(1, len(LAST)) if n != LAST.rindex(",") + 1])
def test_a_cut_anywhere_is_told_and_leaves_no_half_value(tmp_path, length):
    table, warnings = table_of(tmp_path, sales() + LAST[:length])
    whole, _ = table_of(tmp_path, sales() + LAST)
    assert "t.csv:42: the file seems to be cut off" in warnings
    assert "footer" not in warnings
    for name, values in table.items():
        assert values[:40] == whole[name][:40]
        assert values[40:] in ([], [None], whole[name][40:])


@pytest.mark.parametrize("length", [3, 8, 21])
def test_so_it_is_in_a_large_file(tmp_path, monkeypatch, length):
    monkeypatch.setattr(large_files, "LARGE_FILE", 2000)
    assert "cut off" in table_of(tmp_path, sales(400) + LAST[:length])[1]


@pytest.mark.parametrize("end", [LAST, "(40 rows)", "END", "Source: the till", "1040\n"])
def test_a_whole_row_or_a_footer_is_no_cut(tmp_path, end):
    _, warnings = table_of(tmp_path, sales() + end)
    assert ("cut off" in warnings, "footer" in warnings) == (False, end != LAST)


def test_other_formats_say_so_too(tmp_path):
    data = io.BytesIO()
    pyarrow.parquet.write_table(pa.table({"n": range(99)}), data)
    rows = [{"n": n, "town": "Leeds"} for n in range(9)]
    files = {
        "t.parquet": data.getvalue()[:-50],
        "t.jsonl": "\n".join(map(json.dumps, rows))[:-4],
        "t.json": json.dumps(rows)[:-9],
        "t.csv": sales() + '1040,"Lee',
    }
    for name, content in files.items():
        with pytest.raises(RelearnError, match="seems to be cut off"):
            table_of(tmp_path, content, name)
