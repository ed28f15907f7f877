import bz2
import datetime
import decimal
import gzip
import io
import json
import lzma
import zipfile

import pyarrow as pa
import pyarrow.parquet
import pytest

from relearn.errors import RelearnError
from relearn.formats import packed
from relearn.sources import text_parts
from tests.sources.files import table_of, tables_of, write

FIRST, SECOND = b"id,total\n1,5\n2,6\n", b"id,total\n3,7.5\n"
WHOLE = {"id": [1, 2, 3], "total": [5, 6, 7.5]}
PEOPLE = {"people.csv": "name,age\nAnn,30\n"}


def zipped(files):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def parquet(**columns):
    data = io.BytesIO()
    pa.parquet.write_table(pa.table(columns), data)
    return data.getvalue()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("t.csv.gz", gzip.compress(FIRST)),
        ("t.csv.bz2", bz2.compress(FIRST)),
        ("t.csv.xz", lzma.compress(FIRST)),
        ("t.csv.zst", pa.compress(FIRST, "zstd", asbytes=True)),
        ("t.csv", gzip.compress(FIRST)),
        ("t.csv.gz", FIRST),
        ("t.jsonl.gz", gzip.compress(b'{"id": 1, "total": 5}\n{"id": 2, "total": 6}')),
        ("x.zip", zipped({"export/t.csv.gz": gzip.compress(FIRST), "__MACOSX/._t.csv": "x"})),
        ("x.zip", zipped({"../../t.csv": FIRST})),
        ("t.xls", FIRST.replace(b",", b"\t")),
    ],
    ids=range(10),
)
def test_a_packed_file_is_read_alone_or_in_a_folder(tmp_path, name, content):
    write(tmp_path, {name: content})
    for source in (tmp_path, tmp_path / name):
        assert tables_of(source) == ({"t": {"id": [1, 2], "total": [5, 6]}}, "")


def test_an_archive_beside_its_content_is_skipped(tmp_path):
    files = {"t.csv": FIRST, "all.zip": zipped({"t.csv": SECOND, **PEOPLE})}
    tables, warnings = tables_of(write(tmp_path, files))
    assert (list(tables), tables["t"]["id"]) == (["people", "t"], [1, 2])
    assert "all.zip/t.csv was skipped" in warnings


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.csv.gz", gzip.compress(FIRST)[:-9], r"Cannot unpack .*t\.csv\.gz"),
        ("t.csv.zst", pa.compress(FIRST * 99, "zstd", asbytes=True)[:-5], "Cannot unpack"),
        ("t.csv.gz", gzip.compress(FIRST + b"1,2,3\n"), r"t\.csv\.gz:4: 3 cells"),
        ("t.csv.gz", gzip.compress(FIRST * 10**5), "200 times its size"),
        ("d.sql", "INSERT INTO t VALUES (1,2);\n", "is a SQL dump.*sqlite3"),
        ("d.txt", "-- MySQL dump\n/*!40101 SET a=1 */;\nDROP TABLE t;\n", "is a SQL dump"),
        ("d.sql.gz", gzip.compress(b"CREATE TABLE t (a int);"), r"d\.sql\.gz is a SQL dump"),
    ],
    ids=range(7),
)
def test_what_cannot_be_read_is_named(tmp_path, monkeypatch, name, content, message):
    monkeypatch.setattr(packed, "_ALWAYS_ALLOWED_BYTES", 1000)
    with pytest.raises(RelearnError, match=message):
        table_of(tmp_path, content, name)


@pytest.mark.parametrize(
    "names",
    [
        ("orders_2024-01.csv", "orders_2024-02.csv"),
        ("orders202401.csv", "orders202402.tsv"),
        ("2023 orders.csv", "2024 orders.csv"),
        ("orders-Apr-2024.csv", "orders-May-2024.csv"),
        ("orders_2024Q1.csv", "orders_2024Q2.csv"),
        ("orders_part1.csv", "orders_part2.csv"),
        ("orders/part-00000-ab12.csv", "orders/part-00001-cd34.csv"),
        ("orders/2024/01.csv", "orders/2024/02.csv"),
        ("orders.csv/a.csv", "orders.csv/b.csv"),
        ("orders/data_0_0_0.csv", "orders/data_0_1_0.csv"),
        ("orders_0_0_0.csv", "orders_0_1_0.csv"),
        ("orders000000000000.csv", "orders000000000001.csv"),
        ("orders/export-000000000000.csv", "orders/export-000000000001.csv"),
        ("orders0000_part_00", "orders0001_part_00"),
        ("orders/0000_part_00", "orders/0001_part_00"),
        ("orders/run-1718000000000-part-r-00000", "orders/run-1718000000000-part-r-00001"),
        ("orders-00000-of-00002.csv", "orders-00001-of-00002.csv"),
    ],
)
def test_the_pieces_of_a_table_are_one_table(tmp_path, names):
    tables, _ = tables_of(write(tmp_path, dict(zip(names, (FIRST, SECOND), strict=True)) | PEOPLE))
    assert (list(tables), tables["orders"]) == (["orders", "people"], WHOLE)


def test_parts_may_be_packed_empty_partitioned_or_without_a_header(tmp_path):
    files = {
        "t/shop=a%20b/part-0.csv.gz": gzip.compress(FIRST),
        "t/shop=c/part-1.csv": "3,7.5\n",
        "t/shop=c/part-2.csv": "",
        "t/_SUCCESS": "",
    }
    tables, _ = tables_of(write(tmp_path, files))
    assert tables == {"t": WHOLE | {"shop": ["a b", "a b", "c"]}}


def test_pieces_are_lined_up_by_name_and_doubts_are_told(tmp_path):
    write(tmp_path, {"t_2023.csv": FIRST, "t_2024.csv": "Total,note,id\n7,new,2\n"})
    tables, warnings = tables_of(tmp_path)
    assert tables == {"t": {"id": [1, 2, 2], "total": [5, 6, 7], "note": [None, None, "new"]}}
    assert all(w in warnings for w in ("as one table, t", "t_2023.csv lacks note", "t.id repeats"))
    assert list(tables_of(tmp_path, combine_files=False)[0]) == ["t_2023", "t_2024"]


def test_files_that_are_only_named_alike_stay_apart(tmp_path):
    files = {"a_2023.csv": FIRST, "a_2024.csv": "x,y\n1,2\n", "b1.csv": FIRST, "b2.csv": FIRST}
    files |= {"c_2023.parquet": parquet(x=[1]), "c_2024.parquet": parquet(y=[1])}
    tables, warnings = tables_of(write(tmp_path, files))
    assert list(tables) == ["a_2023", "a_2024", "b1", "b2", "c_2023", "c_2024"]
    assert "b1 and 1 more like it have the same columns" in warnings


UUID = "3f2b8c1e-5d4a-4b6f-9e7d-0a1b2c3d4e5"


@pytest.mark.parametrize(
    "name",
    [
        "orders/00000{}_0",
        "orders/000000_0_copy_{}",
        f"orders/20250607_080910_00042_x7k2p_{UUID}{{}}",
        f"orders/part-0000{{}}-{UUID}0.c000",
        f"orders/data_{UUID}0_0_{{}}_0.snappy.parquet",
        "orders_0_{}_0.snappy.parquet",
        "orders00000000000{}.parquet",
        "orders_202{}.parq",
    ],
)
def test_a_warehouses_parquet_parts_are_one_table(tmp_path, name):
    files = {name.format(n): parquet(id=[n]) for n in range(2)}
    assert tables_of(write(tmp_path, files | PEOPLE))[0]["orders"] == {"id": [0, 1]}


def test_a_lone_part_is_named_after_its_table_unless_it_is_asked_for(tmp_path):
    write(tmp_path, {"orders000000000000.csv.gz": gzip.compress(FIRST), "table_1_2_3.csv": FIRST})
    assert list(tables_of(tmp_path)[0]) == ["orders", "table_1_2_3"]
    assert "orders000000000000" in tables_of(tmp_path, apart=["orders000000000000"])[0]


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_only_the_folders_inside_a_table_are_its_partitions(tmp_path, suffix):
    def part(number):
        rows = {"id": [number], "state": ["own"]}
        return parquet(**rows) if suffix == "parquet" else f"id,state\n{number},own\n"

    files = {
        f"t/_n=7/sold-on=2024-05-06/état%20b=a%2Fb/state=folder/p.{suffix}": part(1),
        f"t/_n=8/sold-on=__HIVE_DEFAULT_PARTITION__/état%20b=007/state=folder/p.{suffix}": part(2),
    }
    tables, _ = tables_of(write(tmp_path / "state=above" / "id=9" / "run=[1]", files))
    assert tables["t"] == {
        "id": [1, 2],
        "state": ["own", "own"],
        "_n": [7, 8],
        "sold-on": [datetime.date(2024, 5, 6), None],
        "état b": ["a/b", "007"],
    }


def test_whatever_is_not_read_is_named(tmp_path):
    unread = {
        "chart.png": b"\x89PNG\0",
        "settings.json": '{"theme": {"dark": true}, "size": 3}',
        "deep/er/t.csv": FIRST,
        "copies/people_2024.csv": FIRST,
        "orc/000000_0": b"ORC\0",
        "t/manifest": '{"entries": []}',
        "t/_extra.csv": FIRST,
    }
    marks = {"README.md": "Hello", ".hidden": "x", "t/_SUCCESS": "", "t/part-0.csv": FIRST}
    tables, warnings = tables_of(write(tmp_path, unread | marks | PEOPLE))
    assert list(tables) == ["people", "t"]
    for name in ("chart.png", "settings.json", "deep/", "copies", "orc/", "manifest", "_extra.csv"):
        assert name in warnings
    assert not any(name in warnings for name in ("README", "hidden", "_SUCCESS", "part-0"))


def commit(version, *actions):
    return {f"t/_delta_log/{version:020}.json": "\n".join(map(json.dumps, actions))}


def test_a_delta_table_is_read_by_its_log(tmp_path):
    files = {f"t/day={n}/a b.parquet": parquet(id=[n]) for n in range(4)}
    added = [{"path": f"day={n}/a%20b.parquet"} for n in range(4)]
    files[f"t/_delta_log/{7:020}.checkpoint.parquet"] = parquet(add=added[:2])
    files |= commit(8, {"add": added[2]}, {"remove": added[0]})
    assert tables_of(write(tmp_path, files))[0] == {"t": {"id": [1, 2], "day": [1, 2]}}


def test_a_delta_tables_partitions_have_the_types_that_its_log_declares(tmp_path):
    partitions = {
        "double": ("1.5E10", 1.5e10),
        "boolean": ("true", True),
        "timestamp": ("2024-05-06T07:08:09.5Z", datetime.datetime(2024, 5, 6, 7, 8, 9, 500_000)),
        "decimal(5,2)": ("1.25", decimal.Decimal("1.25")),
        "string": ("12", "12"),
        "long": (None, None),
    }
    schema = json.dumps({"fields": [{"name": kind, "type": kind} for kind in [*partitions, "id"]]})
    log = commit(
        0,
        {"metaData": {"schemaString": schema, "partitionColumns": list(partitions)}},
        {"add": {"path": "x7/a", "partitionValues": {k: v[0] for k, v in partitions.items()}}},
    )
    tables, _ = tables_of(
        write(tmp_path / "id=9", {"t/x7/a": parquet(id=[1], _change_type=["x"]), **log})
    )
    assert tables["t"] == {"id": [1]} | {kind: [v[1]] for kind, v in partitions.items()}


def test_an_emptied_delta_table_is_skipped(tmp_path):
    log = commit(0, {"add": {"path": "a.parquet"}}) | commit(1, {"remove": {"path": "a.parquet"}})
    write(tmp_path, {"t/a.parquet": parquet(id=[1]), **log})
    with pytest.raises(RelearnError, match="only empty tables"):
        tables_of(tmp_path / "t")
    tables, warnings = tables_of(write(tmp_path, PEOPLE))
    assert (list(tables), "t is empty" in warnings) == (["people"], True)


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (commit(0, {"add": {"path": "a.parquet", "deletionVector": {"n": 1}}}), "deletion vectors"),
        (commit(0, {"metaData": {"configuration": {"delta.columnMapping.mode": "id"}}}), "mapping"),
        (commit(0, {"protocol": {"readerFeatures": ["v2Checkpoint"]}}), "v2Checkpoint"),
        (commit(0, {"add": {"path": "../a.parquet"}}), "not in the folder"),
        (commit(1, {"add": {"path": "a.parquet"}}), "lacks version 0"),
        (commit(0, {"add": {"size": 1}}), "damaged"),
        ({"t/metadata/v1.metadata.json": "{}"}, "Iceberg"),
    ],
    ids=range(7),
)
def test_a_table_that_its_files_would_misstate_is_refused(tmp_path, log, message):
    with pytest.raises(RelearnError, match=message):
        tables_of(write(tmp_path, {"t/a.parquet": parquet(id=[1]), **log}))


@pytest.mark.parametrize(("limit", "most"), [("MOST_TABLES", 2), ("MOST_COLUMNS", 5)])
def test_a_source_past_a_limit_is_refused_unread(tmp_path, monkeypatch, limit, most):
    monkeypatch.setattr(f"relearn.catalog.discovery.{limit}", most)
    monkeypatch.delattr(text_parts, "read_parts")
    with pytest.raises(RelearnError, match="the limits are"):
        tables_of(write(tmp_path, {f"t{n}.csv": FIRST for n in (1, 2023, 2024)}))
