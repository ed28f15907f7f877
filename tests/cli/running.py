"""Runs the command line inside the test's own process, and makes a small database for it."""

import contextlib
import io
import json
from typing import NamedTuple

import duckdb

from relearn.cli import main


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=_refuse)

    @property
    def refusal(self):
        """The one message of a command that was given bad input."""
        errors = [line for line in self.err.splitlines() if not line.startswith("warning: ")]
        assert (self.status, self.out, len(errors)) == (2, "", 1), self
        return errors[0]


def _refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


def relearn(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            return Ran(stop.code, out.getvalue(), err.getvalue())
    raise AssertionError("The command did not exit.")


CLUB = """
CREATE TABLE person (person_id INTEGER PRIMARY KEY, plan TEXT, branch TEXT, quit BOOLEAN);
CREATE TABLE note (note_id INTEGER PRIMARY KEY, person_id INTEGER REFERENCES person, topic TEXT);
INSERT INTO person
SELECT n, ['a', 'b'][1 + n % 2], ['x', 'y', 'z'][1 + n // 7 % 3],
       CASE WHEN n < 96 THEN (n % 4 = 0) <> (n % 19 = 5) END
FROM range(100) AS numbers(n);
INSERT INTO note
SELECT n, n // 2, CASE WHEN n % 8 = 0 THEN 'fees' ELSE 'other' END FROM range(200) AS numbers(n);
"""
"""100 people, 96 of them labelled. With few exceptions, those with a note on fees quit."""

QUICK = ("--target", "person.quit", "--learner", "liftcover")


def make_club(path):
    with duckdb.connect(str(path)) as connection:
        connection.execute(CLUB)
    return path


def rows(path, query):
    with duckdb.connect(str(path), read_only=True) as connection:
        return connection.execute(query).fetchall()


def change(path, statement):
    with duckdb.connect(str(path)) as connection:
        connection.execute(statement)
