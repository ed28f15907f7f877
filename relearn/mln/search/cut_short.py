"""Keeps count of where a setting cut a search short, so that the user is told.

Code at any depth calls `capped` or `note_cut`. A learner opens `reporting_cuts` around its search.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import TypeVar

from relearn.runtime import warn

T = TypeVar("T")

_cuts: ContextVar[Counter[str] | None] = ContextVar("relearn_cuts", default=None)


def note_cut(setting: str, times: int = 1) -> None:
    """Record that a higher value of this setting would have let the search see more."""
    cuts = _cuts.get()
    if cuts is not None and times > 0:
        cuts[setting] += times


def capped(items: Iterable[T], most: int | None, setting: str) -> list[T]:
    """The first `most` items, or for None all. If there are more, the setting is noted.

    >>> with counting_cuts() as cuts:
    ...     capped("abc", 2, "walks"), capped("abc", 3, "embeddings")
    (['a', 'b'], ['a', 'b', 'c'])
    >>> dict(cuts)
    {'walks': 1}
    """
    if most is None:
        return list(items)
    first = list(islice(items, most + 1))
    note_cut(setting, len(first) - most)
    return first[:most]


@contextmanager
def counting_cuts() -> Iterator[Counter[str]]:
    """Yields how often each setting was noted inside the block. Outer blocks see none of them."""
    cuts: Counter[str] = Counter()
    token = _cuts.set(cuts)
    try:
        yield cuts
    finally:
        _cuts.reset(token)


@contextmanager
def reporting_cuts() -> Iterator[Counter[str]]:
    """As `counting_cuts`, and ends with one warning that names the settings."""
    with counting_cuts() as cuts:
        yield cuts
    if cuts:
        warn(
            f"The search reached the limits {', '.join(sorted(cuts))}. For a wider and slower "
            "search, raise them with --set."
        )
