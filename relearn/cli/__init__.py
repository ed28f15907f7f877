"""The `relearn` command. Each command is a thin file, and imports the library only when it runs.

Read `app.py` first, which gathers the commands, then any one, such as `learn.py`. `options.py` has
the options that they share, and `views/` what they print.
"""

from __future__ import annotations

import atexit
import gc
import io
import re
import sys
from collections.abc import Sequence

from relearn.runtime import RARE_COLLECTION
from relearn.thread_pools import pin_for_process

_OBJECTS_PER_COLLECTION = 500_000
"""More than the imports and a small job make, so the cycle collector never runs in one."""


class _NoPandas:
    """Arrow imports pandas wherever it is installed, which is slow. Only Spark needs it."""

    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "pandas" and "pyspark" not in sys.modules:
            raise ModuleNotFoundError("The relearn command does without pandas.", name=name)


def _refuse_loose_password(arguments: Sequence[str]) -> None:
    """An address without its quotes falls into words, which a usage error would repeat."""
    if any(re.match(r"(?i)(ssl)?(password|pwd)=", word) for word in arguments):
        advice = "Put the whole address in quotes, as in 'host=db dbname=shop password=...'."
        print(f"error: A password stands alone among the arguments. {advice}", file=sys.stderr)
        raise SystemExit(2)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit: 0, 2 for bad input or usage, 1 otherwise."""
    if arguments is None:  # The process is ours alone.
        sys.meta_path.insert(0, _NoPandas())
        pin_for_process()
        gc.set_threshold(_OBJECTS_PER_COLLECTION, *RARE_COLLECTION[1:])
        atexit.register(gc.freeze)  # Or Python would look through every object before it ends.
    from relearn.cli.app import application

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    words = sys.argv[1:] if arguments is None else arguments
    _refuse_loose_password(words)
    application(only=words[0] if words else None)(arguments, prog_name="relearn")
