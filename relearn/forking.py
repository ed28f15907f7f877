"""Work done in a copy of this process, which starts with everything that this one has loaded."""

from __future__ import annotations

import gc
import os
import pickle
import signal
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

from relearn.runtime import without_collection

CAN_FORK = hasattr(os, "fork")


class Forked:
    """Starts `work` at once. Leaving the `with` block ends the copy, finished or not."""

    def __init__(self, work: Callable[[], Any]) -> None:
        reading, writing = os.pipe()
        self._process = _fork()
        if self._process == 0:
            try:
                os.close(reading)
                _serve(work, writing)
            finally:
                os._exit(0)
        os.close(writing)
        self._pipe = os.fdopen(reading, "rb")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pipe.close()
        with suppress(ProcessLookupError, ChildProcessError):
            os.kill(self._process, signal.SIGKILL)
            os.waitpid(self._process, 0)

    def interrupt(self) -> None:
        os.kill(self._process, signal.SIGINT)

    def result(self) -> Any:
        """What `work` returned or raised. `ChildProcessError` if the copy died first."""
        reply = self._pipe.read()
        if not reply:
            raise ChildProcessError
        result, error = pickle.loads(reply)
        if error is not None:
            raise error
        return result


def _fork() -> int:
    """The copy never collects inherited garbage: a connection there would join lost threads."""
    with without_collection(), warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # The copy needs no other thread.
        process = os.fork()
        if process == 0:
            gc.freeze()
    return process


def _serve(work: Callable[[], Any], writing: int) -> None:
    outcome: tuple[Any, Exception | None]
    try:
        outcome = work(), None
    except Exception as error:
        outcome = None, error
    with os.fdopen(writing, "wb") as pipe:
        pipe.write(pickle.dumps(outcome))
