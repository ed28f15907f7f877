"""Kills and races jobs. It runs as a fresh process, so that forks are safe and start at once."""

import itertools
import os
import signal
import sys
import traceback
from pathlib import Path

import duckdb

from relearn.backends.duckdb import DuckDBBackend
from tests.cli.running import change, relearn, rows

STATE = (
    "SELECT model, rule_count FROM relearn.models",
    "SELECT model, rule, weight FROM relearn.rules",
    "SELECT model, rule_id, literal FROM relearn.literals",
    "SELECT model, split, metric, value FROM relearn.metrics",
    "FROM scores",
)


def state(database):
    """The rows of the rule tables, and those of the prediction table."""
    with duckdb.connect(str(database), read_only=True) as connection:
        *model, scores = (connection.execute(f"{q} ORDER BY ALL").fetchall() for q in STATE)
    return model, scores


def forked(work, *arguments):
    if child := os.fork():
        return child
    try:
        os._exit(work(*arguments))
    except BaseException:
        traceback.print_exc()
        os._exit(99)


def exit_code(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def run(job, writes_left=None):
    """Run every step. With `writes_left`, die by SIGKILL just after that many writes."""

    def dying(write):
        def wrapped(*arguments):
            nonlocal writes_left
            write(*arguments)
            writes_left -= 1
            if not writes_left:
                os.kill(os.getpid(), signal.SIGKILL)

        return wrapped

    if writes_left:
        DuckDBBackend.execute = dying(DuckDBBackend.execute)
        DuckDBBackend.write_table = dying(DuckDBBackend.write_table)
    ran = relearn("run", job, "--force")
    assert ran.status == 0, ran
    return 0


def killed(job, database):
    job.write_text(job.read_text().replace("validate =", "# ").replace("gate =", "# "))
    run(job)
    old = state(database)
    change(database, "UPDATE person SET quit = NOT quit WHERE person_id < 6")
    changed = database.read_bytes()
    run(job)
    new = state(database)
    assert old[0] != new[0] and old[1] != new[1]
    seen = []
    for writes in itertools.count(1):
        database.with_suffix(".duckdb.wal").unlink(missing_ok=True)
        database.write_bytes(changed)
        code = exit_code(forked(run, job, writes))
        if code == 0:  # The job has fewer writes than this, so it was killed after each of them.
            break
        assert code == -signal.SIGKILL, writes
        seen.append(state(database))
        assert seen[-1] in (old, (new[0], old[1]), new), writes
    assert old in seen and new in seen
    assert relearn("run", job).status == 0
    assert state(database) == new
    assert rows(database, "FROM relearn.runs WHERE status = 'running'") == []


def raced(job, database):
    """Both jobs read and write one file, which has no store yet."""
    other = job.with_name("other.toml")
    other.write_text(job.read_text().replace('"quit"', '"twin"').replace("scores", "twin_scores"))
    assert [exit_code(child) for child in [forked(run, job), forked(run, other)]] == [0, 0]
    count = rows(database, "SELECT model, count(*) FROM relearn.rules GROUP BY 1 ORDER BY 1")
    assert count == state(database)[0][0] and len(count) == 2
    assert rows(database, "FROM scores ORDER BY 1") == rows(database, "FROM twin_scores ORDER BY 1")
    assert rows(database, "SELECT status, count(*) FROM relearn.runs GROUP BY 1") == [("done", 6)]


if __name__ == "__main__":
    trial, path = sys.argv[1:]
    {"killed": killed, "raced": raced}[trial](Path(path), Path(path).with_name("club.duckdb"))
