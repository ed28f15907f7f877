"""What a scheduler needs of a job's process: a JSON-lines log, and a clean end on SIGTERM."""

from __future__ import annotations

import json
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TextIO

from relearn.cli.terminal import complain
from relearn.errors import RelearnError


@contextmanager
def job_log(path: str | None, quiet: bool) -> Iterator[Callable[[dict[str, Any]], None]]:
    """Events go to the file, else to standard error unless a person is watching it."""
    with ExitStack() as opened:
        stream: TextIO | None = None if quiet or sys.stderr.isatty() else sys.stderr
        if path is not None:
            try:
                stream = opened.enter_context(open(path, "a", encoding="utf-8"))
            except OSError as error:
                raise RelearnError(f"Cannot write {path}: {error.strerror}. Check it.") from None

        def write(event: dict[str, Any]) -> None:
            if stream is not None:
                stream.write(json.dumps(event) + "\n")
                stream.flush()
            if event["event"] == "warning" and stream is not sys.stderr and not quiet:
                complain("warning", event["message"])

        yield write


@contextmanager
def stopping_on_terminate() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
