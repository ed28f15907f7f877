"""Relational regression trees and clauses that fit a functional gradient.

`counts` has a row per example and a column per test: the test's groundings for Markov logic, and
0 or 1 for a dependency network. A rule with n groundings predicts n times its weight, so the best
weight is Σ n·Δ / Σ n², and it lowers the squared error by (Σ n·Δ)² / Σ n².
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from relearn.learning.beam import Scored, beam_search

_LEAST_GAIN = 1e-6
"""A smaller gain is rounding error, and must not buy a test."""


class Path(NamedTuple):
    """The tests that hold, and those that have no grounding."""

    held: tuple[int, ...] = ()
    failed: tuple[int, ...] = ()

    def groundings(self, counts: csc_array) -> np.ndarray:
        found = np.ones(counts.shape[0])
        for test in self.held:
            found *= _column(counts, test)
        for test in self.failed:
            found[_column(counts, test) != 0] = 0
        return found


def _column(counts: csc_array, test: int) -> np.ndarray:
    span = slice(counts.indptr[test], counts.indptr[test + 1])
    column = np.zeros(counts.shape[0])
    column[counts.indices[span]] = counts.data[span]
    return column


class Regression:
    """The gradients Δ of some examples, to be fitted by one tree or by clauses.

    Among many long tests some fit by chance. So a test's gain is lessened by its `costs` beyond
    the cheapest one's, in units of the gradients' variance, which is what chance would gain.
    """

    def __init__(
        self,
        counts: csc_array,
        gradients: np.ndarray,
        least_examples: int = 2,
        costs: np.ndarray | None = None,
    ) -> None:
        costs = np.zeros(counts.shape[1]) if costs is None else costs
        self._penalties = (costs - costs.min(initial=np.inf)) * gradients.var()
        self.counts, self.gradients, self.least_examples = counts, gradients, least_examples
        self._linear, self._squared, self._held = counts.T, counts.power(2).T, counts.sign().T

    def weight(self, path: Path) -> float:
        groundings = path.groundings(self.counts)
        return float(groundings @ self.gradients / max(groundings @ groundings, 1e-12))

    def tree(self, max_depth: int, max_leaves: int) -> list[Path]:
        """The leaves of a tree grown best first."""
        leaves = {Path(): self._best_split(Path())}
        while len(leaves) < max_leaves:
            leaf = max(leaves, key=lambda path: leaves[path][0])
            gain, test = leaves[leaf]
            if gain < _LEAST_GAIN:
                break
            del leaves[leaf]
            for child in (
                leaf._replace(held=tuple(sorted((*leaf.held, test)))),
                leaf._replace(failed=tuple(sorted((*leaf.failed, test)))),
            ):
                is_deepest = len(child.held + child.failed) >= max_depth
                leaves[child] = (0.0, 0) if is_deepest else self._best_split(child)
        return list(leaves)

    def clause(self, max_length: int, width: int) -> Path:
        """The best conjunction, by beam search. Examples that it does not cover get nothing."""
        gain_of: dict[Path, float] = {}

        def refine(beam: Sequence[Path]) -> Iterator[Path]:
            for parent in beam:
                gains = self._gains(parent)[0]
                gains[list(parent.held)] = -np.inf
                for test in np.argsort(-gains, kind="stable")[:width].tolist():
                    if gains[test] > 0:
                        child = Path(tuple(sorted((*parent.held, test))))
                        gain_of[child] = gains[test]
                        yield child

        def score(paths: Sequence[Path]) -> list[Scored[Path]]:
            return [Scored(gain_of[path], path) for path in paths]

        best = Scored(self.gradients.sum() ** 2 / len(self.gradients), Path())
        search = beam_search([Path()], refine, score, tuple, width=width, iterations=max_length)
        for found in search:
            if found.score > best.score + _LEAST_GAIN:
                best = found
        return best.item

    def _best_split(self, path: Path) -> tuple[float, int]:
        held, failed, whole = self._gains(path)
        gains = np.append(held + failed - whole, 0).round(9)
        return float(gains.max()), int(gains.argmax())

    def _gains(self, path: Path) -> tuple[np.ndarray, np.ndarray, float]:
        """The fall in error from each test's true branch, from its false one, and from neither."""
        groundings = path.groundings(self.counts)
        numbers = np.column_stack([groundings * self.gradients, groundings**2, groundings > 0])
        totals, inside = numbers.sum(axis=0), self._held @ numbers
        outside = totals - inside
        held = self._gain(self._linear @ numbers[:, 0], self._squared @ numbers[:, 1], inside[:, 2])
        return (
            (held - self._penalties).round(9),
            self._gain(*outside.T),
            totals[0] ** 2 / max(totals[1], 1e-12),
        )

    def _gain(self, moment: np.ndarray, square: np.ndarray, examples: np.ndarray) -> np.ndarray:
        gains = moment**2 / np.maximum(square, 1e-12)
        return np.where(examples >= self.least_examples, gains, -np.inf)
