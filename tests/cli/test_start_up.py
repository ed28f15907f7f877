"""A small job pays for no library that it does not use."""

import json
import subprocess
import sys

import pytest

HEAVY = {
    *("scipy", "pandas", "numba", "jsonschema", "chardet", "jinja2", "openpyxl", "sqlalchemy"),
    *("psycopg", "pyspark", "dd", "sklearn", "threadpoolctl", "relearn.mln", "relearn.report"),
    "pydantic",
}
RUN = """
import atexit, json, sys
from relearn.cli import main
atexit.register(lambda: print(json.dumps(list(sys.modules))))
main()
"""


def imported(*arguments):
    command = [sys.executable, "-c", RUN, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return set(json.loads(done.stdout.splitlines()[-1]))


def test_help_imports_no_library_of_data():
    assert not imported("--help") & {*HEAVY, "numpy", "pyarrow", "duckdb", "sqlglot", "rich"}


@pytest.mark.slow
def test_a_small_job_on_tables(fixtures):
    task = ("--target", "member.cancelled", "--time", "member.renews_on")
    assert not imported("learn", fixtures / "gym", *task) & {*HEAVY, "relearn.lpad"}


@pytest.mark.slow
def test_a_small_job_on_facts(fixtures):
    found = imported("cv", fixtures / "facts" / "schools.pl", "--learner", "liftcover")
    assert not found & {*HEAVY, "relearn.boost"}
