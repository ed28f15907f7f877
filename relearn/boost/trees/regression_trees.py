"""Relational regression trees and clauses that fit a functional gradient.

`counts` has a row per example and a column per test: the test's groundings for Markov logic, and
0 or 1 for a dependency network. A rule with n groundings predicts n times its weight, so the best
weight is Σ n·Δ / Σ n², and it lowers the squared error by (Σ n·Δ)² / Σ n².
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

_LEAST_GAIN = 1e-6


class Path(NamedTuple):
    """The tests that hold, and those that have no grounding."""

    held: tuple[int, ...] = ()
    failed: tuple[int, ...] = ()

    def groundings(self, counts: csc_array) -> np.ndarray:
        found = np.ones(counts.shape[0])
        for test in self.held:
            found *= _column(counts, test)
        for test in self.failed:
            found *= _column(counts, test) == 0
        return found


def _column(counts: csc_array, test: int) -> np.ndarray:
    span = slice(counts.indptr[test], counts.indptr[test + 1])
    column = np.zeros(counts.shape[0])
    column[counts.indices[span]] = counts.data[span]
    return column


class Regression:
    """The gradients Δ of some examples, to be fitted by one tree or by clauses."""

    def __init__(self, counts: csc_array, gradients: np.ndarray, least_examples: int = 2) -> None:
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
        beam, best = [Path()], Path()
        best_gain = self.gradients.sum() ** 2 / len(self.gradients)
        for _ in range(max_length):
            children: dict[Path, float] = {}
            for parent in beam:
                gains = self._gains(parent)[0]
                gains[list(parent.held)] = -np.inf
                for test in np.argsort(-gains, kind="stable")[:width].tolist():
                    if gains[test] > 0:
                        children[Path(tuple(sorted((*parent.held, test))))] = gains[test]
            beam = sorted(children, key=lambda path: -children[path])[:width]
            if beam and children[beam[0]] > best_gain + _LEAST_GAIN:
                best, best_gain = beam[0], children[beam[0]]
        return best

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
        return held.round(9), self._gain(*outside.T), totals[0] ** 2 / max(totals[1], 1e-12)

    def _gain(self, moment: np.ndarray, square: np.ndarray, examples: np.ndarray) -> np.ndarray:
        gains = moment**2 / np.maximum(square, 1e-12)
        return np.where(examples >= self.least_examples, gains, -np.inf)
