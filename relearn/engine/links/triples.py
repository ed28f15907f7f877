"""A knowledge graph held in memory, and the questions that are asked of it.

Ranking every entity for thousands of rules takes billions of small lookups, which no database does
in seconds. So the triples are fetched once, and all relations share this one index of them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from relearn.errors import RelearnError
from relearn.task.facts.graph import Triples

NO_LIMIT = 1 << 60
"""More edges than any walk takes."""
_MOST_OFFSETS = 500_000_000
"""The index has a number for each entity in each direction of each relation. So many take 2 GB."""
_CELLS_PER_BLOCK = 1 << 20
"""A table of so many scores stays in the processor's cache."""


class TripleStep(NamedTuple):
    """One triple of a path, followed from its subject or, `backward`, from its object."""

    relation: str | None
    """None is any relation, in either direction."""
    backward: bool = False

    @property
    def reversed(self) -> TripleStep:
        return TripleStep(self.relation, not self.backward and self.relation is not None)


ANY = TripleStep(None)


def spans(firsts: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For some runs of positions, each position beside the number of its run.

    >>> spans(np.array([5, 0]), np.array([2, 1]))
    (array([0, 0, 1]), array([5, 6, 0]))
    """
    runs = np.repeat(np.arange(len(sizes)), sizes)
    return runs, np.arange(len(runs)) + (firsts - np.cumsum(sizes) + sizes)[runs]


def is_among(numbers: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    if not len(ascending):
        return np.zeros(np.shape(numbers), dtype=bool)
    return np.asarray(ascending.take(np.searchsorted(ascending, numbers), mode="clip") == numbers)


class TripleGraph:
    """The `known` rows of `triples`, indexed by step. One from an entity to itself is no edge."""

    def __init__(self, triples: Triples, known: np.ndarray) -> None:
        self.triples, self.known, self.size = triples, known, len(triples.entities)
        names = triples.relation_numbers
        self.steps = [*(TripleStep(name, back) for name in names for back in (False, True)), ANY]
        self._numbers = {step: number for number, step in enumerate(self.steps)}
        if len(self.steps) * self.size > _MOST_OFFSETS:
            raise RelearnError(
                f"A graph of {self.size:,} entities and {len(names):,} relations is too large to "
                f"index: their product may be {_MOST_OFFSETS // 2:,}. Keep fewer of either."
            )
        is_loop = known[:, 0] == known[:, 2]
        self._loops, (subjects, relations, objects) = known[is_loop], known[~is_loop].T
        starts, ends = np.append(subjects, objects), np.append(objects, subjects)
        numbers = np.append(2 * relations, 2 * relations + 1)
        self._edges = starts, numbers, ends
        self._pairs, self._links = np.unique(starts * self.size + ends, return_counts=True)
        own = np.sort((numbers * self.size + starts) * self.size + ends)
        self._keys = np.append(own, self.number(ANY) * self.size**2 + self._pairs)
        self.neighbours = (self._keys % self.size).astype(np.int32)
        # A last row without edges stands for any relation that this graph lacks.
        self.offsets = np.empty((len(self.steps) + 1, self.size + 1), dtype=np.int32)
        owners = self._keys // self.size
        for number, row in enumerate(self.offsets):
            row[:] = np.searchsorted(owners, number * self.size + np.arange(self.size + 1))

    def number(self, step: TripleStep) -> int:
        return self._numbers.get(step, len(self.steps))

    @cached_property
    def names(self) -> list[str]:
        return list(self.triples.entities.to_pylist())

    @cached_property
    def entity_numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.names)}

    def degrees(self, step: TripleStep) -> np.ndarray:
        """How many neighbours each entity has by a step."""
        return np.diff(self.offsets[self.number(step)])

    def loops(self, step: TripleStep) -> np.ndarray:
        """Which entities have a triple of the step's relation with themselves."""
        subjects, relations, _ = self._loops.T
        return np.bincount(subjects[relations == self.number(step) // 2], minlength=self.size) > 0

    def following(self, step: TripleStep, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each neighbour of each start, beside that start's position."""
        offsets = self.offsets[self.number(step)]
        rows, edges = spans(offsets[starts], offsets[starts + 1] - offsets[starts])
        return rows, self.neighbours[edges].astype(np.int64)

    def has_edge(self, step: TripleStep, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        number = self.number(step)
        keys = self._keys[self.offsets[number, 0] : self.offsets[number, -1]]
        return is_among((number * self.size + starts) * self.size + ends, keys)

    def links(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """How many triples join each two entities, in either direction."""
        numbers = starts * self.size + ends
        if not len(self._pairs):
            return np.zeros(numbers.shape, dtype=np.int64)
        places = np.searchsorted(self._pairs, numbers).clip(max=len(self._pairs) - 1)
        return np.where(self._pairs[places] == numbers, self._links[places], 0)

    @cached_property
    def by_entity(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Offsets, neighbours and steps by entity alone. Any run of its edges is a fair sample."""
        starts, steps, ends = self._edges
        order = np.lexsort([np.random.default_rng(0).random(len(starts)), starts])
        offsets = np.searchsorted(starts[order], np.arange(self.size + 1))
        return offsets, ends[order].astype(np.int32), steps[order].astype(np.int32)

    @cached_property
    def _scratch(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((self.size, 2)), np.empty(self.size + 1, dtype=np.int32)

    def count_paths(
        self,
        steps: tuple[TripleStep, ...],
        starts: np.ndarray,
        skipped: np.ndarray,
        wanted: np.ndarray | None = None,
        most_work: int = NO_LIMIT,
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """The cells, their paths' numbers above their weights, and the starts done: see `walks`."""
        from relearn.engine.links.walks import count_paths

        wanted = np.zeros((len(starts), 0), np.int64) if wanted is None else wanted
        room = wanted.size or min(len(starts) * self.size, most_work + self.size)
        cells, found = np.empty(room, np.int64), np.empty((2, room))
        forth = np.array([self.number(step) for step in steps])
        back = np.array([self.number(step.reversed) for step in steps])
        starts, skipped, wanted = (
            np.ascontiguousarray(a, np.int64) for a in (starts, skipped, wanted)
        )
        asked, outputs = (forth, back, starts, skipped, wanted), (*self._scratch, cells, found)
        size, done = count_paths(self.offsets, self.neighbours, *asked, most_work, *outputs)
        return cells[:size], found[:, :size], done

    def paths_between(
        self, pairs: np.ndarray, length: int, most: int, most_work: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Up to `most` paths for each pair: each one's pair, and a row of its steps' numbers."""
        from relearn.engine.links.walks import paths_between

        scratch = np.full(self.size, -1), np.empty(len(self.by_entity[1]), np.int64)
        found, counts = np.empty((len(pairs), most, length), np.int32), np.empty(len(pairs), int)
        ends = np.ascontiguousarray(pairs, np.int64)
        paths_between(*self.by_entity, ends, length, most_work, *scratch, found, counts)
        rows, places = spans(np.zeros(len(pairs), int), counts)
        return rows, found[rows, places]


@dataclass(frozen=True, eq=False)
class Queries:
    """Which entities each of `starts` has by one step: a relation's objects, or its subjects.

    A known answer is `hidden` when it is asked for, since a triple is never evidence for itself,
    nor against its rivals. With `hides_all`, so is every other triple between the same two.
    """

    graph: TripleGraph
    step: TripleStep
    starts: np.ndarray
    hidden: np.ndarray
    """For each start an entity, or -1."""
    hides_all: bool = False

    @classmethod
    def of(cls, graph: TripleGraph, step: TripleStep, starts: np.ndarray) -> Queries:
        return cls(graph, step, starts, np.full(len(starts), -1))

    def blocks(self, scale: int = 1) -> list[tuple[slice, Queries]]:
        """A few at a time, so that a table of them by every entity is small."""
        size = max(scale * _CELLS_PER_BLOCK // self.graph.size, 1)
        parts = (slice(first, first + size) for first in range(0, len(self.starts), size))
        return [
            (p, Queries(self.graph, self.step, self.starts[p], self.hidden[p], self.hides_all))
            for p in parts
        ]

    def skipped(self, step: TripleStep) -> np.ndarray:
        """For each start, the neighbour by this step that it has only through what is hidden."""
        is_hidden = self.hidden >= 0
        if not is_hidden.any() or not (self.hides_all or step in (self.step, ANY)):
            return np.full(len(self.starts), -1)
        is_hidden &= self.graph.has_edge(step, self.starts, self.hidden)
        if step == ANY and not self.hides_all:
            is_hidden &= self.graph.links(self.starts, self.hidden) == 1
        return np.where(is_hidden, self.hidden, -1)

    def has_edge(self, step: TripleStep, rows: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Whether the starts at these positions have these neighbours, apart from the hidden."""
        is_shown = ends != self.skipped(step)[rows]
        return np.asarray(self.graph.has_edge(step, self.starts[rows], ends) & is_shown)
