"""The `relearn` command. Each command is a thin file, and imports the library only when it runs."""

from __future__ import annotations

import io
import sys
from collections.abc import Sequence


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit: 0, 2 for bad input or usage, 1 otherwise."""
    from relearn.cli.app import application

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    application()(arguments, prog_name="relearn")
