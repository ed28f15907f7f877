import datetime
import decimal
import io
import json
import math
import subprocess
import sys

import numpy as np
import pytest

from relearn.cli import terminal
from relearn.runtime import progress, warn


class Screen(io.StringIO):
    def isatty(self):
        return True


def test_json_holds_only_finite_plain_values(capsys):
    values = [math.nan, -math.inf, np.float32(0.5), np.int64(3), decimal.Decimal("7.0")]
    terminal.print_json({"values": values, 1: datetime.date(2024, 5, 6)})
    assert json.loads(capsys.readouterr().out) == {
        "values": [None, None, 0.5, 3, 7],
        "1": "2024-05-06",
        "warnings": [],
    }


def test_a_terminal_shows_progress_with_the_best_score(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")
    monkeypatch.setattr(sys, "stderr", Screen())
    with terminal.watching(quiet=False):
        progress("[/round] 3", 3, 10, best=-12.5)
        warn("[red] stays")
    assert all(part in sys.stderr.getvalue() for part in ("[/round] 3", "-12.5", "[red] stays"))


@pytest.mark.parametrize(
    ("arguments", "printed", "unwanted"),
    [
        (["--help"], "learn", {"numpy", "duckdb", "pyarrow", "sqlglot", "rich"}),
        (["describe", "gym"], "member_id", {"pandas", "numba"}),
    ],
)
def test_a_process_imports_only_what_it_needs(fixtures, arguments, printed, unwanted):
    script = (
        "import atexit, sys; from relearn.cli import main;"
        "atexit.register(lambda: print(*sys.modules, file=sys.stderr)); main()"
    )
    command = [sys.executable, "-c", script, *arguments]
    ran = subprocess.run(command, capture_output=True, text=True, check=True, cwd=fixtures)
    assert printed in ran.stdout
    assert unwanted.isdisjoint(ran.stderr.split())
