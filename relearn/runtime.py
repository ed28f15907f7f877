"""What surrounds long work: its deadline, Ctrl-C, progress and warnings.

Code at any depth calls `should_stop`, `progress` and `warn`; whoever starts the work opens a run
with `running`. Runs nest: an inner one obeys the outer deadlines and passes its warnings out.
"""

from __future__ import annotations

import gc
import math
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NamedTuple

from relearn.errors import RelearnWarning

RARE_COLLECTION = (100_000, 20, 100)
"""Thresholds for `gc`. So many new objects are some tens of megabytes at most."""


class Progress(NamedTuple):
    stage: str
    done: float
    total: float | None
    best: float | None


@dataclass
class Run:
    parent: Run | None = None
    deadline: float = math.inf
    on_progress: Callable[[Progress], None] | None = None
    on_warning: Callable[[str], None] | None = None
    interrupted: bool = False
    cancel: Callable[[], None] | None = None
    """Ends the statement that the work is waiting for."""
    warnings: list[str] = field(default_factory=list)

    def lineage(self) -> Iterator[Run]:
        run: Run | None = self
        while run is not None:
            yield run
            run = run.parent


_current: ContextVar[Run | None] = ContextVar("relearn_run", default=None)


def _runs() -> list[Run]:
    run = _current.get()
    return list(run.lineage()) if run else []


@contextmanager
def running(
    time_limit: float | None = None,
    *,
    on_progress: Callable[[Progress], None] | None = None,
    on_warning: Callable[[str], None] | None = None,
) -> Iterator[Run]:
    """Open a run. Its `warnings` hold everything said inside it, once each."""
    deadline = math.inf if time_limit is None else time.monotonic() + time_limit
    run = Run(_current.get(), deadline, on_progress, on_warning)
    token = _current.set(run)
    try:
        yield run
    finally:
        _current.reset(token)


@contextmanager
def held_back() -> Iterator[list[str]]:
    """Collect the warnings of a trial, to pass on only if the user gets its result."""
    said = [(run, len(run.warnings)) for run in _runs()]
    try:
        with running(on_warning=lambda _: None) as trial:
            yield trial.warnings
    finally:
        for run, count in said:
            del run.warnings[count:]


@contextmanager
def unheard() -> Iterator[None]:
    """Drop the warnings of a trial, whose result the user will not get."""
    with held_back():
        yield


@contextmanager
def stopping_on_interrupt() -> Iterator[None]:
    """Make the first Ctrl-C ask the work to stop with its best result; the second aborts."""
    runs = _runs()
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def ask_to_stop(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        for run in runs:
            run.interrupted = True
        for run in _runs():
            if run.cancel:
                run.cancel()

    signal.signal(signal.SIGINT, ask_to_stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def abandoned_on_interrupt(cancel: Callable[[], None]) -> Iterator[None]:
    """For work that a search can do without: the first Ctrl-C cancels it and leaves the block."""
    asked = False

    def cancel_and_note() -> None:
        nonlocal asked
        asked = True
        cancel()

    with running() as run:
        run.cancel = cancel_and_note
        try:
            yield
        except KeyboardInterrupt:
            if not asked:
                raise


@contextmanager
def without_collection() -> Iterator[None]:
    """Pause the cycle collector, which would walk millions of live tuples again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@contextmanager
def collecting_rarely() -> Iterator[None]:
    """Make the cycle collector wait longer. Most of our objects last, so its passes are wasted."""
    before = gc.get_threshold()
    if not 0 < before[0] < RARE_COLLECTION[0]:  # It is off, or an outer block will restore it.
        yield
        return
    gc.set_threshold(*RARE_COLLECTION)
    try:
        yield
    finally:
        gc.set_threshold(*before)


def was_interrupted() -> bool:
    return any(run.interrupted for run in _runs())


def seconds_left() -> float:
    """Time until the nearest deadline: infinite without one, zero after Ctrl-C."""
    if was_interrupted():
        return 0.0
    return min((run.deadline for run in _runs()), default=math.inf) - time.monotonic()


def should_stop() -> bool:
    """Tell whether a search should end now, and return the best that it has.

    Returns:
        True once the time limit has passed or Ctrl-C has been pressed.

    Examples:
        >>> with running(0):
        ...     should_stop()
        True
    """
    return seconds_left() <= 0


def progress(
    stage: str, done: float = 0, total: float | None = None, best: float | None = None
) -> None:
    for run in _runs():
        if run.on_progress:
            run.on_progress(Progress(stage, done, total, best))
            return


def warn(message: str) -> None:
    """Tell the user something once. During `fit`, it is also kept in the model's `warnings`.

    It goes to the run's listener, such as the terminal, or else becomes a `RelearnWarning`.

    Args:
        message: What happened, and what to do about it.

    Examples:
        >>> with running(on_warning=print):
        ...     warn("No rule was found.")
        ...     warn("No rule was found.")
        No rule was found.
    """
    runs = _runs()
    is_new = not any(message in run.warnings for run in runs)
    for run in runs:
        if message not in run.warnings:
            run.warnings.append(message)
    if is_new:
        listener = next((run.on_warning for run in runs if run.on_warning), None)
        if listener:
            listener(message)
        else:
            warnings.warn(message, RelearnWarning, stacklevel=2)
