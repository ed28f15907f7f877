import csv

import pyarrow as pa
import pytest

from relearn.errors import RelearnError
from relearn.formats.table_output import write_table_file
from relearn.resources import resource
from relearn.sources.tables import read_table_file
from relearn.task.task_file import read_task_file


def read(tmp_path, text):
    path = tmp_path / "task.toml"
    path.write_text(text, encoding="utf-16")
    return read_task_file(path)


def test_paths_start_from_the_file_and_take_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("YEAR", "2024")
    file = read(
        tmp_path,
        'source = "${PLACE:-exports}/${YEAR}"\ntarget = "a.b"\nexclude = "c"\nfolds = "f.csv"\n'
        'date_order = "dmy"\n[tables.a]\ndated_by = false',
    )
    assert (file.source, file.folds) == (str(tmp_path / "exports/2024"), str(tmp_path / "f.csv"))
    assert (file.spec.target, file.spec.exclude) == ("a.b", ("c",))
    assert file.spec.options == {"date_order": "dmy", "tables": {"a": {"dated_by": False}}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('source = "x"\ntaget = "a"', r":2: unknown key 'taget'\. Did you mean target"),
        ('source = "x"\n\n[tables.a]\nkinds = {b = "num"}', ":4: tables.a.kinds.b must be one of"),
        ('source = "x"\n[[tables.a.foreign_keys]]\ncolumns = ["b"]', ":2: .* needs ref_table"),
        ('source = "x"\n[tables.a]\ndate_formats = {b = "%Q"}', ":3: .* needs a year"),
        ('source = "x"\nmodes = ["p(+a"]', ":2: .* is not a mode"),
        ('target = "a"\nsource = "x', ":2: not valid TOML"),
        ('source = "${NO_SUCH_VARIABLE}"', "NO_SUCH_VARIABLE is not set"),
        ('source = ["postgresql://me:secret@host/db"]', ":1: source must be text"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, text, message):
    with pytest.raises(RelearnError, match=message) as caught:
        read(tmp_path, text)
    assert "secret" not in str(caught.value)


def test_the_benchmarks_task_files_are_valid():
    files = list(resource("schemas").glob("*.toml"))
    assert len(files) >= 5 and all(read_task_file(file).source for file in files)


def test_text_stays_text_in_csv_output(tmp_path):
    texts = ["=1+1", "@x", "-2+3", "-5", "O'Brien'); --", 'é"x\ny', None]
    write_table_file(pa.table({"=key": texts, "p": [-0.5] * 7}), tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8", newline="") as file:
        cells, numbers = zip(*csv.reader(file), strict=True)
    assert cells == ("'=key", "'=1+1", "'@x", "'-2+3", "-5", "O'Brien'); --", 'é"x\ny', "")
    assert set(numbers[1:]) == {"-0.5"}


@pytest.mark.parametrize("suffix", ["csv", "tsv", "parquet", "jsonl"])
def test_what_is_written_reads_back(tmp_path, suffix):
    table = pa.table({"key": ["007", "a,b"], "probability": [0.1 + 0.2, 1e-300]})
    write_table_file(table, tmp_path / f"out.{suffix}")
    assert read_table_file(tmp_path / f"out.{suffix}").to_pydict() == table.to_pydict()
