"""Proposes rule bodies for a relation: what joins its true pairs, and not their likeliest rivals.

The rivals are those that the rules so far would rank high. So the contrast estimates the gradient
of the loss for every body at once, and each round finds what the earlier ones missed.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from relearn.engine.links.patterns import ClosedPath, Constant, Degree, DirectLink, Pattern, Same
from relearn.engine.links.triples import ANY, TripleGraph, TripleStep, spans

_PATHS, _CONSTANTS, _DEGREES, _LINKS = 30, 15, 8, 8
"""The bodies proposed in a round: of each length, for each end, for each end, and in all."""
_PAIRS_AT_A_TIME, _ENOUGH_PATHS = 50, 20_000
"""Paths are listed for more pairs until there are enough. In a sparse graph that takes them all."""
_PATHS_OF_A_PAIR, _EDGES_OF_A_PAIR = 500, 50_000
"""Between hubs only a sample of the paths is listed: so many, or what so many edges lead to."""
_FEWEST_FOR_A_CONSTANT = 4
"""A rule may name an entity that so many of the true pairs have."""
_MOST_EDGES = 1000
"""So many of an entity's triples are looked through for constants."""


def _telling(owners: np.ndarray, traits: np.ndarray, count: int, most: int) -> np.ndarray:
    """The positions of the traits that most clearly come with true pairs, by a paired test.

    Pair `n`, of `count`, is true, and pair `count + n` is its rival.
    """
    from scipy import sparse  # Slow to import, and tables seldom need it.

    distinct, numbers = np.unique(traits, return_inverse=True)
    firsts = np.empty(len(distinct), dtype=np.int64)
    firsts[numbers] = np.arange(len(numbers))
    shape = 2 * count, len(firsts)
    had = sparse.csr_array((np.ones(len(owners)), (owners, numbers)), shape=shape).log1p()
    apart = had[:count] - had[count:]
    clarity = apart.sum(axis=0) / np.sqrt(apart.power(2).sum(axis=0) + 1)
    best = np.argsort(-clarity, kind="stable")[:most]
    return np.asarray(firsts[best[clarity[best] > 1]])


class Miner:
    """`true` and `rivals` are rows of a subject and an object, in a random order."""

    def __init__(self, graph: TripleGraph, relation: str, true: np.ndarray, rivals: np.ndarray):
        self._graph, self._own = graph, TripleStep(relation)
        self._true, self._rivals = true, rivals

    def patterns(self, max_steps: int, breadth: int = 1) -> list[Pattern]:
        """The plainest come first. `breadth` multiplies how many are proposed."""
        found: list[Pattern] = [Same(), *self._degrees(breadth * _DEGREES)]
        if max_steps:
            found += [*self._links(), DirectLink(ANY), *self._constants(breadth * _CONSTANTS)]
        for length in range(2, max_steps + 1):
            found += self._paths(length, breadth * _PATHS)
        # Neighbours in common, and what the relation gives to neighbours or to entities alike.
        own = self._own
        vague: list[tuple[TripleStep, ...]] = [(ANY, ANY), (ANY, own), (own, ANY)]
        vague += [(ANY, ANY, own), (own, ANY, ANY), (ANY, own, ANY), (ANY, ANY, ANY)]
        return found + [ClosedPath(steps) for steps in vague if len(steps) <= max_steps]

    def _degrees(self, most: int) -> Iterator[Pattern]:
        graph = self._graph
        for of_object, own in enumerate((self._own, self._own.reversed)):
            true, rivals = (
                graph.offsets[:-1, ends + 1] - graph.offsets[:-1, ends]
                for ends in (self._true[:, of_object], self._rivals[:, of_object])
            )
            differ = self._true[:, of_object] != self._rivals[:, of_object]
            apart = np.log1p(true[:, differ]) - np.log1p(rivals[:, differ])
            clarity = np.abs(apart.sum(axis=1)) / np.sqrt((apart**2).sum(axis=1) + 1)
            best = (graph.steps[number] for number in np.argsort(-clarity, kind="stable")[:most])
            yield from (Degree(bool(of_object), step) for step in (own, own.reversed, ANY, *best))

    def _edges(self, entities: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The position among `entities`, the step and the neighbour of each of their edges."""
        offsets, neighbours, steps = self._graph.by_entity
        sizes = np.minimum(offsets[entities + 1] - offsets[entities], _MOST_EDGES)
        owners, edges = spans(offsets[entities], sizes)
        return owners, steps[edges].astype(np.int64), neighbours[edges].astype(np.int64)

    def _links(self) -> Iterator[Pattern]:
        """Those of the rivals too, since a link may rule a pair out."""
        for pairs in (self._true, self._rivals):
            owners, steps, ends = self._edges(pairs[:, 0])
            numbers, counts = np.unique(steps[ends == pairs[owners, 1]], return_counts=True)
            commonest = (
                self._graph.steps[n] for n in numbers[np.argsort(-counts, kind="stable")[:_LINKS]]
            )
            yield from (DirectLink(step) for step in commonest if step != self._own)

    def _constants(self, most: int) -> Iterator[Pattern]:
        graph, pairs, count = self._graph, np.vstack([self._true, self._rivals]), len(self._true)
        for of_object in (0, 1):
            others = pairs[:, 1 - of_object]
            usual = np.bincount(others[:count], minlength=graph.size)[others]
            rows = np.flatnonzero(usual >= _FEWEST_FOR_A_CONSTANT)
            owners, steps, values = self._edges(pairs[rows, of_object])
            is_apart = values != others[rows[owners]]
            owners, steps, values = rows[owners[is_apart]], steps[is_apart], values[is_apart]
            traits = (steps * graph.size + values) * graph.size + others[owners]
            for n in _telling(owners, traits, count, most):
                names = graph.names[values[n]], graph.names[others[owners[n]]]
                yield Constant(bool(of_object), graph.steps[steps[n]], *names)

    def _paths(self, length: int, most: int) -> Iterator[Pattern]:
        graph, count, found = self._graph, len(self._true), []
        for first in range(0, count, _PAIRS_AT_A_TIME):
            some = np.arange(first, min(first + _PAIRS_AT_A_TIME, count))
            for start, pairs in ((0, self._true), (count, self._rivals)):
                rows, paths = graph.paths_between(
                    pairs[some], length, _PATHS_OF_A_PAIR, _EDGES_OF_A_PAIR
                )
                found.append((start + some[rows], paths))
            if sum(len(rows) for rows, _ in found) >= _ENOUGH_PATHS:
                break
        owners, paths = map(np.concatenate, zip(*found, strict=True))
        traits = paths @ len(graph.steps) ** np.arange(length, dtype=np.int64)
        for path in paths[_telling(owners, traits, count, most)].tolist():
            yield ClosedPath(tuple(graph.steps[number] for number in path))
