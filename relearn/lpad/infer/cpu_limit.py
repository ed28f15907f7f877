"""A limit on processor time for C code that nothing can interrupt."""

from __future__ import annotations

import signal
from collections.abc import Callable
from typing import Any

from relearn.forking import CAN_FORK, Forked


def within(seconds: float, work: Callable[[], Any]) -> Any:
    """The result of `work`, done in a copy of this process that dies when its time is up.

    Raises `TimeoutError` then, and otherwise whatever `work` raises. The copy must not touch the
    database. Where processes cannot fork, the work runs here and must watch its own time.
    """
    if not CAN_FORK:
        return work()

    def timed() -> Any:
        signal.signal(signal.SIGPROF, signal.SIG_DFL)
        signal.setitimer(signal.ITIMER_PROF, max(seconds, 1e-3))
        try:
            return work()
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)

    with Forked(timed) as copy:
        try:
            return copy.result()
        except ChildProcessError:
            raise TimeoutError from None
