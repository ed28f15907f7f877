"""A limit on processor time for C code that nothing can interrupt."""

from __future__ import annotations

import os
import pickle
import signal
import warnings
from collections.abc import Callable
from typing import Any


def within(seconds: float, work: Callable[[], Any]) -> Any:
    """The result of `work`, done in a copy of this process that dies when its time is up.

    Raises `TimeoutError` then, and otherwise whatever `work` raises. The copy must not touch the
    database. Where processes cannot fork, the work runs here and must watch its own time.
    """
    if not hasattr(os, "fork"):
        return work()
    reading, writing = os.pipe()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # The copy needs no other thread.
        child = os.fork()
    if child == 0:
        try:
            os.close(reading)
            _serve(seconds, work, writing)
        finally:
            os._exit(0)
    os.close(writing)
    try:
        with os.fdopen(reading, "rb") as pipe:
            reply = pipe.read()
    except BaseException:
        os.kill(child, signal.SIGKILL)
        raise
    finally:
        os.waitpid(child, 0)
    if not reply:
        raise TimeoutError
    result, error = pickle.loads(reply)
    if error is not None:
        raise error
    return result


def _serve(seconds: float, work: Callable[[], Any], writing: int) -> None:
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_PROF, max(seconds, 1e-3))
    outcome: tuple[Any, Exception | None]
    try:
        outcome = work(), None
    except Exception as error:
        outcome = None, error
    signal.setitimer(signal.ITIMER_PROF, 0)
    with os.fdopen(writing, "wb") as pipe:
        pipe.write(pickle.dumps(outcome))
