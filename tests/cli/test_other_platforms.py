"""The command as on Windows: another code page, and no database of time zones. And binary keys."""

import datetime
import json
import os
import sqlite3
import subprocess
import sys
from contextlib import closing

import pyarrow as pa
import pyarrow.parquet
import pytest

from tests.cli import running

QUICK = ["--learner", "liftcover", "--set", "iterations=2"]


def run(*arguments, before="pass", **variables):
    program = f"import sys; {before}; from relearn.cli import main; main()"
    command = [sys.executable, "-c", program, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, check=False)
    assert not done.returncode, done.stderr.decode()
    return done.stdout


@pytest.mark.slow
def test_what_programs_read_is_utf8_in_any_code_page(tmp_path):
    rows = "".join(f"ł{n},{['Łódź', '東京'][n % 2]},{n % 2}\n" for n in range(60))
    source, model = tmp_path / "t.csv", tmp_path / "model.json"
    source.write_text(f"id,town,y\n{rows}", encoding="utf-8")
    running.relearn("learn", source, "--target", "t.y", *QUICK, "--output", model)
    for command in (["export"], ["export", "--format", "json"], ["predict", source]):
        expected = running.relearn(*command, "--model", model).out
        assert run(*command, "--model", model, PYTHONIOENCODING="cp1252") == expected.encode()
        assert not expected.isascii()


@pytest.mark.slow
def test_zoned_times_need_no_database_of_zones(tmp_path):
    start = datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC)
    times = [start + datetime.timedelta(days=n) for n in range(60)]
    columns = {"id": range(60), "y": [n % 2 for n in range(60)], "at": times}
    columns["paid"] = [f"{time:%Y-%m-%d} 09:00:00 Asia/Tokyo" for time in times]
    pyarrow.parquet.write_table(pa.table(columns), source := tmp_path / "t.parquet")
    without = {"before": "sys.modules.update(tzdata=None, pytz=None)", "PYTHONTZPATH": ""}
    (table,) = json.loads(run("describe", source, "--json", **without))["tables"]
    assert [column["kind"] for column in table["columns"][2:]] == ["date", "date"]
    run("learn", source, "--target", "t.y", "--time", "t.at", *QUICK, **without)


def test_binary_keys_are_written_and_read_as_hexadecimal_digits(tmp_path):
    source, model = tmp_path / "a.sqlite", tmp_path / "model.json"
    with closing(sqlite3.connect(source)) as connection, connection:
        connection.execute("CREATE TABLE t (id BLOB PRIMARY KEY, x INT, y INT)")
        rows = [(bytes([255, n]), n % 2, n % 2) for n in range(40)]
        connection.executemany("INSERT INTO t VALUES (?, ?, ?)", rows)
    running.relearn("learn", source, "--target", "t.y", *QUICK, "--output", model)
    scoring = [source, "--model", model]
    running.relearn("predict", *scoring, "--output", tmp_path / "a.jsonl")
    assert '"id": "ff01"' in (tmp_path / "a.jsonl").read_text()
    assert "\nff01," in running.relearn("predict", *scoring).out
    assert '["ff01"]' in running.relearn("predict", *scoring, "--json").out
    assert running.relearn("explain", *scoring, "FF01").out.startswith("ff01: ")
