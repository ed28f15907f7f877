"""JSON in each layout that pandas writes."""

import json

import pytest

import relearn
from tests.sources.files import table_of, tables_of, write

pandas = pytest.importorskip("pandas")
COLUMNS = {"name": ["Ann", "Zoë", None], "age": [30, 41, 52], "member": [True, False, True]}
LAYOUTS = ["columns", "index", "split", "table", "records"]


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("orient", LAYOUTS)
def test_every_layout_gives_the_frame(tmp_path, orient, indent):
    text = pandas.DataFrame(COLUMNS).to_json(orient=orient, indent=indent)
    assert tables_of(write(tmp_path, {"t.json": text})) == ({"t": COLUMNS}, "")


@pytest.mark.parametrize("index", [[7, 3, 9], ["a", "b", "c"]])
@pytest.mark.parametrize("orient", LAYOUTS[:-1])
def test_an_index_that_does_more_than_count_is_a_column(tmp_path, orient, index):
    text = pandas.DataFrame(COLUMNS, index=index).to_json(orient=orient)
    assert table_of(tmp_path, text, "t.json") == ({"index": index, **COLUMNS}, "")


def test_bare_values_and_lists_of_columns(tmp_path):
    assert table_of(tmp_path, json.dumps(COLUMNS), "t.json") == (COLUMNS, "")
    table, _ = table_of(tmp_path, "[[1, 2.5], [2, 3.5], [3, 4.5]]", "t.json")
    assert list(table.values()) == [[1, 2, 3], [2.5, 3.5, 4.5]]


def test_a_layout_that_reads_both_ways_is_told(tmp_path):
    text = json.dumps({"x": {"a": 1, "b": 2}, "y": {"a": 3, "b": 4}})
    table, warnings = table_of(tmp_path, text, "t.json")
    assert table == {"index": ["a", "b"], "x": [1, 2], "y": [3, 4]}
    assert "were taken for columns" in warnings


@pytest.mark.parametrize(
    "value", [{"a": [1], "b": [1, 2]}, {"a": {"x": 1}, "b": {"y": 1}}, {"data": [1], "schema": 2}]
)
def test_other_json_is_no_table_and_is_named(tmp_path, value):
    tables, warnings = tables_of(write(tmp_path, {"o.json": json.dumps(value), "t.csv": "a\n1\n"}))
    assert (list(tables), "o.json" in warnings) == (["t"], True)


def test_a_frame_beside_a_file_of_the_same_name_is_taken_for_its_copy(tmp_path):
    files = {"t.json": json.dumps(COLUMNS), "t.csv": "a\n1\n"}
    tables, warnings = tables_of(write(tmp_path, files))
    assert (tables, "t.json was skipped" in warnings) == ({"t": {"a": [1]}}, True)


def test_numbered_rows_may_come_in_any_order_and_lack_values(tmp_path):
    text = json.dumps({"a": {"2": 9, "0": 7, "1": 8}, "b": {"0": "x", "2": "z"}})
    assert table_of(tmp_path, text, "t.json") == ({"a": [7, 8, 9], "b": ["x", None, "z"]}, "")


@pytest.mark.parametrize(
    ("text", "message"), [('{"a": {"0": 1, "1', "cut off"), ('{"a": 1, "b": [2]}', "but no table")]
)
def test_a_source_that_is_other_json_is_told_why(tmp_path, text, message):
    with pytest.raises(relearn.RelearnError, match=message):
        relearn.connect(write(tmp_path, {"t.json": text}) / "t.json")
