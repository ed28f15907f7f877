import csv
import io
import random

import pytest

from relearn.errors import RelearnError
from relearn.formats.delimited import split_rows
from relearn.formats.text_table import text_table
from relearn.runtime import running
from relearn.sources import large_files
from tests.sources.files import table_of


def read(text, delimiter=",", header=None):
    with running(on_warning=lambda _: None) as run:
        table = text_table(split_rows(text, delimiter, "t"), "t", header)
    return table, "\n".join(run.warnings)


@pytest.mark.parametrize(
    ("text", "names", "rows", "warning"),
    [
        ("0,1,2,label\n0.5,1.5,2.2,a\n0.1,1.1,3.2,b\n", "0 1 2 label", 2, ""),
        ("0,1,2\n5,3,9\n4,4,1\n", "0 1 2", 2, "looks like data"),
        ("land,2019,2020\nDE,1500,1700\nFR,1400,1450\n", "land 2019 2020", 2, ""),
        ("shop,2024-01,2024-02\nA,15,17\nB,14,14\n", "shop 2024-01 2024-02", 2, ""),
        ("land,2019\nDE,15\nFR,14\n", "land 2019", 2, "looks like data"),
        (",age,,churn\n0,20,x0,0\n1,21,x1,1\n2,22,x0,0\n", "column1 age column3 churn", 3, ""),
        ("name,city\nAnn,Leeds\nTom,York\nMia,Leeds\n", "name city", 3, ""),
        ("x1,x2\nyes,no\nno,no\nyes,yes\n", "x1 x2", 3, ""),
        ("q1,q2\na1,b1\na2,b2\na1,b1\n", "q1 q2", 3, ""),
        (",,Sales\nid,a,b\n1,2,3\n4,5,7\n", "id a b", 2, "above it was skipped"),
        ("Ann,Leeds\nTom,York\nMia,Leeds\n", "Ann Leeds", 2, "looks like data"),
        ("id,x,,\n1,2,,\n3,4,,see me\n,,,also\n", "id x", 2, "t:3 (and 1 more): 'see me'"),
        ("id,x,,All prices in USD\n1,2,,\n3,4,,\n", "id x", 2, "'All prices in USD' was skipped"),
        ("name,10,20,50\nAnn,0.5,0.7,0.9\nTom,0.4,0.6,0.8\n", "name 10 20 50", 2, "looks like"),
        ("1,2,3\n4,5,6\n7,8,9\n", "", 3, "no header row"),
        ("Ann,30,170\nTom,41,182\n", "", 2, "no header row"),
        ("Ann,1980,1990\nTom,1971,2001\nMia,1990,1992\n", "", 3, "no header row"),
        ("p0,in,c0\np1,in,c1\np2,in,c2\np3,in,c0\n", "", 4, "no header row"),
        ("a,low\nb,low\na,high\nb,high\n", "", 4, "no header row"),
    ],
)
def test_the_header_is_told_from_the_data(text, names, rows, warning):
    table, warnings = read(text)
    unnamed = [f"column{n + 1}" for n in range(table.num_columns)]
    assert (table.column_names, len(table)) == (names.split() or unnamed, rows)
    assert warning in warnings if warning else not warnings


def test_the_user_may_say_whether_there_is_a_header():
    assert read("1,5\n4,2\n", header=True)[0].column_names == ["1", "5"]
    table, warnings = read("Ann,Leeds\nTom,York\n", header=False)
    assert (len(table), warnings) == (2, "")


@pytest.mark.parametrize(
    ("text", "delimiter", "values", "warning"),
    [
        ('a,b\n1,"say \\"hi\\", C:\\x"\n2,\\N\n', ",", ['say "hi", C:\\x', "\\N"], "escape"),
        ("a,b\n1,x\\,y\n2,z\\\\\n", ",", ["x,y", "z\\"], "escape"),
        ('a,b\n1,"C:\\"\n2,D:\\\n', ",", ["C:\\", "D:\\"], ""),
        ('a\tb\n1\t"Weird\n2\t"Al" Y\n', "\t", ['"Weird', '"Al" Y'], "do not pair up"),
        ('a\tb\n1\t"x\ty"\n', "\t", ["x\ty"], ""),
        ('a,b\n1,5" nail\n2,"1 High St,\nLeeds"\n', ",", ['5" nail', "1 High St,\nLeeds"], ""),
        ('a,b\n1,"Big" Joe\n', ",", ["Big Joe"], "t:2: a quote does not enclose"),
        ('a,b\n1,"x\n2,y\n3,12"\n', ",", ["x\n2,y\n3,12"], "t:2: a quoted value holds lines"),
    ],
)
def test_quotes_and_escapes(text, delimiter, values, warning):
    table, warnings = read(text, delimiter)
    assert table["b"].to_pylist() == values
    assert warning in warnings if warning else not warnings


@pytest.mark.parametrize("large", [40, 10**9])
def test_a_stray_quote_never_swallows_rows_in_silence(tmp_path, monkeypatch, large):
    monkeypatch.setattr(large_files, "LARGE_FILE", large)
    start = "a,b,c\n" + "1,x,y\n" * 20
    for rest in ('2,"Bob,y\n3,Al,y\n4,"Cy,y\n', '2,x,"y\n3,Al,y\n', '2,x,"y'):
        with pytest.raises(RelearnError, match=r"t\.csv:22: a quote opens"):
            table_of(tmp_path, start + rest)
    assert "look like rows" in table_of(tmp_path, start + '2,"Bob,y\n4,5",y\n')[1]
    assert "header is repeated" in table_of(tmp_path, start * 2)[1]


def test_whatever_a_csv_writer_writes_is_read_back():
    draw = random.Random(0)
    for _ in range(500):
        delimiter = draw.choice(",;\t|")
        rows = [
            ["x" + "".join(draw.choices('a"\\,;\t\n ', k=draw.randrange(4))) for _ in range(3)]
            for _ in range(4)
        ]
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
        assert [cells for _, cells in split_rows(text.getvalue(), delimiter, "t")] == rows
