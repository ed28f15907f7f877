"""How a search divides a time limit between its stages."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from relearn.runtime import running, seconds_left, should_stop, warn, was_interrupted


@contextmanager
def share_of_time(share: float) -> Iterator[None]:
    """Under a time limit, a stage must leave time for those after it."""
    with running(share * seconds_left()):
        yield
        if should_stop() and not was_interrupted():
            warn("The time limit was reached: this is the best model so far.")
