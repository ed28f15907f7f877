import sqlite3
from contextlib import closing

import duckdb
import pytest

import relearn
from relearn.errors import RelearnError
from relearn.sources.databases import shown
from relearn.sources.recognition import recognise
from tests.cli import running


@pytest.mark.parametrize(
    ("files", "name", "expected"),
    [
        ({"a.csv": "x,y\n1,2\n"}, "a.csv", "tables"),
        ({"d/a.csv": "x,y\n1,2\n", "d/notes.pl": "p."}, "d", "tables"),
        ({"t.toml": ""}, "t.toml", "task"),
        ({"task": "# mine\nsource = 'x'\n"}, "task", "task"),
        ({"a.PL": ""}, "a.PL", "cplint"),
        ({"facts.txt": "% mine\n:- use_module(library(liftcover)).\n"}, "facts.txt", "cplint"),
        ({"t.b": "", "t.f": ""}, "t.f", "aleph"),
        ({"t.b": "", "t.f": ""}, "t", "aleph"),
        ({"a.db": "Smokes(Anna)\n"}, "a.db", "alchemy"),
        ({"d/a.db": "Smokes(Anna)\n", "d/a.mln": ""}, "d", "alchemy"),
        ({"d/train/train_pos.txt": ""}, "d", "boostsrl"),
        ({"d/fold1/test/test_pos.txt": ""}, "d", "boostsrl"),
    ],
)
def test_text_sources(tmp_path, files, name, expected):
    for file, text in files.items():
        (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / file).write_text(text)
    assert recognise(tmp_path / name) == expected


@pytest.mark.parametrize("connect", [duckdb.connect, sqlite3.connect])
def test_a_database_is_known_by_its_content(tmp_path, connect):
    with closing(connect(str(tmp_path / "data.db"))) as connection:
        connection.execute("CREATE TABLE t (x INTEGER)")
    assert recognise(tmp_path / "data.db") == "database"
    assert recognise((tmp_path / "data.db").rename(tmp_path / "data.csv")) == "database"


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("a.duckdb", b"hello", "damaged"),
        ("a.mln", b"Smokes(person)", "is a program"),
        ("a.png", b"\x89PNG\0\0\1", "Cannot tell"),
    ],
)
def test_what_is_no_source_is_refused(tmp_path, name, content, expected):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(RelearnError, match=expected):
        recognise(tmp_path / name)


@pytest.mark.parametrize(
    ("address", "expected"),
    [
        ("postgresql://ann:s3c@r/e?t@host:5432/db", "postgresql://ann@host:5432/db"),
        ("postgresql://host:5432/db?password=s3c@ret", "postgresql://host:5432/db"),
        ("postgresql://ann:s3c?r=et@host/db", "postgresql://ann@host/db"),
        ("sc://host:15002/;token=s3c", "sc://host:15002/"),
    ],
)
def test_an_address_is_shown_without_its_secrets(address, expected):
    assert shown(address) == expected


def test_tables_in_a_subfolder_are_not_passed_over_in_silence(tmp_path):
    (tmp_path / "core").mkdir()
    (tmp_path / "core" / "a.csv").write_text("x,y\n1,2\n")
    with pytest.raises(relearn.RelearnError, match=r"Name a folder such as .*core"):
        relearn.connect(tmp_path)
    (tmp_path / "b.csv").write_text("x,y\n1,2\n")
    with pytest.warns(relearn.RelearnWarning, match="core was skipped"):
        relearn.connect(tmp_path).close()


@pytest.mark.parametrize("name", ["data", "data/empty.db"])
def test_a_network_declares_bare_and_empty_databases(tmp_path, name):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/empty.db").touch()
    (tmp_path / "coin.mln").write_text("toss = {T1}\nHeads(toss)\n0 Heads(t)\n")
    asked = ["infer", tmp_path / "coin.mln", "--data", tmp_path / name, "--query", "Heads"]
    assert running.relearn(*asked, "--json").json["probabilities"] == {"Heads(T1)": 0.5}
