"""Best-subset least squares, by adding, dropping and swapping one rule at a time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

NEAR_DUPLICATE = 0.9
"""Two rules whose covers correlate more than this say the same thing."""
_LEAST_PROFIT = 1e-4


class Pool:
    """Candidate rules: the examples that each covers, its cost, and the sign that it must have.

    A rule pays its cost times the going price, and its toll whatever the price.
    """

    def __init__(
        self,
        covers: np.ndarray,
        emphasis: np.ndarray,
        costs: np.ndarray,
        tolls: np.ndarray,
        signs: np.ndarray,
        is_compound: np.ndarray,
    ) -> None:
        self.covers, self.emphasis = covers.astype(np.float32), emphasis
        self.costs, self.tolls, self.signs, self.is_compound = costs, tolls, signs, is_compound
        self.means = np.einsum("ij,j->i", covers, emphasis) / emphasis.sum()
        self.variances = emphasis.sum() * self.means * (1 - self.means)
        self.ridge = float(np.clip(0.06 * emphasis.sum(), 0.3, 1.5))
        """It spreads weight over rules that agree, but must not swamp a handful of examples."""
        self._covariances: dict[int, np.ndarray] = {}

    def moments(self, values: np.ndarray) -> np.ndarray:
        """Each cover's weighted covariance with some values."""
        centred = values - np.average(values, weights=self.emphasis)
        return (self.covers @ (self.emphasis * centred).astype(np.float32)).astype(float)

    def covariances(self, rules: Sequence[int]) -> np.ndarray:
        for rule in rules:
            if rule not in self._covariances:
                self._covariances[rule] = self.moments(self.covers[rule])
        rows = [self._covariances[rule] for rule in rules]
        return np.array(rows).reshape(len(rules), len(self.covers))


class Move(NamedTuple):
    profit: float
    dropped: int | None = None
    """A position among the chosen rules."""
    added: int | None = None


class Subset:
    """Some of a pool's rules, with the weights that best fit `values`."""

    def __init__(self, pool: Pool, values: np.ndarray) -> None:
        self.pool = pool
        self.chosen: list[int] = []
        self._mean = float(np.average(values, weights=pool.emphasis))
        self._moments = pool.moments(values)
        self._open = pool.variances > 1e-9
        self._refit()

    @property
    def intercept(self) -> float:
        return self._mean - float(self.weights @ self.pool.means[self.chosen])

    def best_move(self, price: float, may_grow: bool, simple_only: bool) -> Move:
        """The change that most lowers the squared error plus `price` times the rules' costs."""
        if not len(self.pool.costs):
            return Move(0.0)
        wrong = np.flatnonzero(self.weights * self.pool.signs[self.chosen] < 0)
        if len(wrong):
            self._open[self.chosen[wrong[0]]] = False
            return Move(np.inf, int(wrong[0]))
        prices = price * self.pool.costs + self.pool.tolls
        # Rows drop a chosen rule and columns add a candidate. The last of each does nothing.
        profits = np.zeros((len(self.chosen) + 1, len(prices) + 1))
        profits[:, :-1] = self._gains - np.where(
            self.pool.is_compound & simple_only, np.inf, prices
        )
        profits[:-1] += (prices[self.chosen] - self._losses)[:, None]
        if not may_grow:
            profits[-1, :-1] = -np.inf
        row, column = divmod(int(profits.argmax()), profits.shape[1])
        dropped = row if row < len(self.chosen) else None
        return Move(float(profits[row, column]), dropped, column if column < len(prices) else None)

    def apply(self, move: Move) -> None:
        if move.dropped is not None:
            del self.chosen[move.dropped]
        if move.added is not None:
            self.chosen.append(move.added)
        self._refit()

    def _refit(self) -> None:
        pool, chosen = self.pool, self.chosen
        covariances = pool.covariances(chosen)
        inverse = np.linalg.inv(covariances[:, chosen] + pool.ridge * np.eye(len(chosen)))
        self.weights = inverse @ self._moments[chosen]
        self._losses = self.weights**2 / inverse.diagonal()
        # What is left of each candidate given the chosen rules, and given all but one of them.
        loadings = inverse @ covariances
        moments = self._moments - self.weights @ covariances
        variances = pool.variances + pool.ridge - np.einsum("ij,ij->j", loadings, covariances)
        freed = loadings / inverse.diagonal()[:, None]
        moments = np.vstack([moments + self.weights[:, None] * freed, moments])
        variances = np.vstack([variances + loadings * freed, variances])
        twins = covariances**2 > NEAR_DUPLICATE**2 * np.outer(
            pool.variances[chosen], pool.variances
        )
        allowed = np.vstack([twins.sum(axis=0) == twins, ~twins.any(axis=0)])
        allowed &= self._open & (moments * pool.signs >= 0)
        allowed[:, chosen] = False
        self._gains = np.where(allowed, moments**2 / np.maximum(variances, pool.ridge), -np.inf)


def settle(subsets: Sequence[Subset], price: float, size: int, simple_only: bool = False) -> None:
    """Make the best move of any subset until none pays. Together they hold at most `size` rules."""
    for _ in range(10 * size):
        may_grow = sum(len(subset.chosen) for subset in subsets) < size
        moves = [subset.best_move(price, may_grow, simple_only) for subset in subsets]
        best = max(range(len(moves)), key=lambda position: moves[position].profit)
        if moves[best].profit < _LEAST_PROFIT + 0.02 * price:
            return
        subsets[best].apply(moves[best])
