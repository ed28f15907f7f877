"""Beam search, over clauses or over theories."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Generic, NamedTuple, TypeVar

from relearn.learning.ties import by_score
from relearn.runtime import should_stop

T = TypeVar("T")


class Scored(NamedTuple, Generic[T]):
    score: float
    item: T
    likeness: Hashable = None
    """Of the items that share one, only the best enters a beam. None is like nothing."""
    is_final: bool = False
    """Whether refining it is pointless."""


def beam_search(
    start: Sequence[T],
    refine: Callable[[Sequence[T]], Iterable[T]],
    score: Callable[[Sequence[T]], Iterable[Scored[T]]],
    key: Callable[[T], Hashable],
    *,
    width: int,
    iterations: int,
    patience: int | None = None,
    tolerance: float = 0.0,
) -> Iterator[Scored[T]]:
    """Every item scored, level by level. Each level refines the `width` best of the one before.

    `score` may leave out items that lead nowhere. The search also ends after `patience` levels
    that better the best score by no more than `tolerance`.
    """
    alike: set[Hashable] = set()
    best, stale = -math.inf, 0

    def choose(level: Sequence[Scored[T]]) -> list[T]:
        return best_distinct(level, width, alike)

    for level in islice(beam_levels(start, refine, score, key, choose), iterations):
        yield from level
        if not level or should_stop():
            return
        stale = 0 if level[0].score > best + tolerance else stale + 1
        best = max(best, level[0].score)
        if patience is not None and stale >= patience:
            return


def beam_levels(
    start: Sequence[T],
    refine: Callable[[Sequence[T]], Iterable[T]],
    score: Callable[[Sequence[T]], Iterable[Scored[T]]],
    key: Callable[[T], Hashable],
    choose: Callable[[Sequence[Scored[T]]], Sequence[T]],
) -> Iterator[list[Scored[T]]]:
    """Whole levels, best first, for a search that acts between them or has a beam of its own kind.

    `choose` picks the next beam from a level. No level is worked out before it is asked for.
    """
    beam, seen = start, {key(item) for item in start}
    while True:
        children = []
        for child in refine(beam):
            if (identity := key(child)) not in seen:
                seen.add(identity)
                children.append(child)
        level = by_score(score(children), lambda scored: scored.score)
        yield level
        if not (beam := choose(level)):
            return


def best_distinct(level: Iterable[Scored[T]], width: int, alike: set[Hashable]) -> list[T]:
    """The first `width` items that are not final, nor like one in `alike`, which they then join."""
    beam: list[T] = []
    for scored in level:
        is_new = scored.likeness is None or scored.likeness not in alike
        if len(beam) < width and is_new and not scored.is_final:
            alike.add(scored.likeness)
            beam.append(scored.item)
    return beam
