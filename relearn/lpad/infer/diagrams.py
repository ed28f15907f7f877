"""Decision diagrams flattened to arrays, and the backward and forward passes over them.

A node is kept once per label and pair of children. Which grounding a variable came from does not
matter to a probability, so the diagrams of different examples merge wherever they look alike.
Probabilities are held as logarithms: evidence of ten thousand atoms does not underflow.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

FALSE, TRUE = 0, 1
"""The numbers of the two leaves, which come first in every list of nodes."""


class DiagramBuilder:
    """Nodes in the order of their making, so that children come before parents."""

    def __init__(self) -> None:
        self.labels: dict[Any, int] = {}
        self.nodes: list[tuple[int, int, int]] = [(0, FALSE, FALSE), (0, TRUE, TRUE)]
        """Each node's label number, low child and high child."""
        self._heights = [0, 0]
        self._numbers: dict[tuple[int, int, int], int] = {}

    def label(self, label: Hashable) -> int:
        return self.labels.setdefault(label, len(self.labels))

    def node(self, label: int, low: int, high: int) -> int:
        node = (label, low, high)
        number = self._numbers.get(node)
        if number is None:
            number = self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
            self._heights.append(max(self._heights[low], self._heights[high]) + 1)
        return number

    def absorb(self, other: DiagramBuilder, relabel: Callable[[Any], Hashable]) -> list[int]:
        """Add another builder's nodes; return their numbers here."""
        labels, copies = [self.label(relabel(label)) for label in other.labels], [FALSE, TRUE]
        for label, low, high in other.nodes[TRUE + 1 :]:
            copies.append(self.node(labels[label], copies[low], copies[high]))
        return copies

    def flattened(self) -> Diagrams:
        labels, lows, highs = np.array(self.nodes, dtype=np.int64).T
        heights = np.array(self._heights)
        order = np.argsort(heights, kind="stable")
        levels = np.split(order, np.flatnonzero(np.diff(heights[order])) + 1)[1:]
        return Diagrams(
            len(self.nodes), [_NodeLevel(n, labels[n], lows[n], highs[n]) for n in levels]
        )


class _NodeLevel(NamedTuple):
    """The nodes of one height, which depend only on lower ones."""

    nodes: np.ndarray
    labels: np.ndarray
    lows: np.ndarray
    highs: np.ndarray


class Diagrams(NamedTuple):
    """In the passes, `on` and `off` are each label's log-probability of being true and false."""

    size: int
    levels: list[_NodeLevel]

    def backward(self, on: np.ndarray, off: np.ndarray) -> np.ndarray:
        """Each node's log-probability of reaching TRUE."""
        reach = np.zeros(self.size)
        reach[FALSE] = -np.inf
        for nodes, labels, lows, highs in self.levels:
            reach[nodes] = np.logaddexp(on[labels] + reach[highs], off[labels] + reach[lows])
        return reach

    def forward(
        self, on: np.ndarray, off: np.ndarray, reach: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """How often each label is expected to be found true, and false, on the way to TRUE.

        `weights` gives the number of examples that start at each node.
        """
        flow = weights.copy()
        trues, falses = np.zeros(len(on)), np.zeros(len(on))
        total = np.where(np.isfinite(reach), reach, 0.0)
        for nodes, labels, lows, highs in reversed(self.levels):
            arriving, whole = flow[nodes], total[nodes]
            to_high = arriving * np.exp(on[labels] + reach[highs] - whole)
            to_low = arriving * np.exp(off[labels] + reach[lows] - whole)
            np.add.at(flow, highs, to_high)
            np.add.at(flow, lows, to_low)
            np.add.at(trues, labels, to_high)
            np.add.at(falses, labels, to_low)
        return trues, falses
