"""The mean and covariance of the clauses' true groundings under given weights."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relearn.mln.counting.closed_world import refined
from relearn.mln.infer.grounding import GroundedClauses

_MOST_ATOMS = 18
"""A component of more atoms has so many states that sampling is quicker than listing them."""
_MOST_CELLS, _CHUNK_CELLS = 40_000_000, 1_000_000
"""States times literals: about a second's work in all, done in pieces of a few megabytes."""


class CountMoments(NamedTuple):
    """The covariance is `deviations.T @ deviations`. Counts are as in `GroundedClauses.counts`."""

    mean: np.ndarray
    deviations: np.ndarray
    errors: np.ndarray
    """Rows that are each as large as the sampling error of `mean`. None if it is exact."""
    can_improve: bool = False
    """Whether more samples are affordable."""


class Enumeration:
    """Exact moments from every state of every component, all components at once."""

    def __init__(self, grounding: GroundedClauses) -> None:
        network, clauses = grounding.network, len(grounding.clauses)
        component, sizes = np.unique(network.components, False, True, True)[1:]
        order = np.argsort(component, kind="stable")
        bit = np.empty(network.size, int)
        bit[order] = np.arange(network.size) - (np.cumsum(sizes) - sizes)[component[order]]
        of_clause = component[network.atoms[network.starts[:-1]]]
        cells = of_clause[grounding.ground] * clauses + grounding.source
        hard, rows = np.flatnonzero(network.is_hard), []
        every = np.arange(2 ** int(sizes.max()))
        chunks = min(1 + len(every) * len(network.literals) // _CHUNK_CELLS, len(every))
        for states in np.array_split(every, chunks):
            holds = (states[:, None] >> bit[network.atoms]) & 1 == network.literals & 1
            true = np.add.reduceat(holds, network.starts[:-1], axis=1, dtype=np.int32)
            satisfied = np.where(network.is_block, true == 1, true > 0)
            is_state = states[:, None] < 2**sizes
            is_state &= _sums(~satisfied[:, hard], of_clause[hard], len(sizes)) == 0
            times = grounding.times * satisfied[:, grounding.ground]
            counts = _sums(times, cells, len(sizes) * clauses).reshape(-1, clauses)
            groups = np.nonzero(is_state)[1]
            rows.append(np.column_stack([groups, counts[is_state.ravel()]]))
        # States with equal counts share a row.
        table = np.concatenate(rows)
        numbers = np.zeros(len(table), np.int64)
        for column in table.T:
            numbers = refined(numbers, int(numbers.max(initial=0)) + 1, column)[0]
        _, first, self.states = np.unique(numbers, return_index=True, return_counts=True)
        self.groups, self.counts = table[first, 0].astype(np.int64), table[first, 1:]

    @staticmethod
    def suits(grounding: GroundedClauses) -> bool:
        network = grounding.network
        sizes = np.unique(network.components, return_counts=True)[1]
        cells = len(network.literals) + len(sizes) * len(grounding.clauses)
        return bool(sizes.max() <= _MOST_ATOMS and cells << int(sizes.max()) <= _MOST_CELLS)

    def moments(self, weights: np.ndarray, samples: int) -> CountMoments:
        scores, groups = self.counts @ weights, self.groups
        peak = np.full(groups.max() + 1, -np.inf)
        np.maximum.at(peak, groups, scores)
        odds = self.states * np.exp(scores - peak[groups])
        chances = (odds / np.bincount(groups, odds)[groups])[:, None]
        means = np.zeros((len(peak), len(weights)))
        np.add.at(means, groups, chances * self.counts)
        deviations = np.sqrt(chances) * (self.counts - means[groups])
        if len(deviations) > 4 * len(weights):
            deviations = np.linalg.qr(deviations, mode="r")
        return CountMoments(means.sum(0), deviations, np.zeros((0, len(weights))))

    def keep(self) -> None:
        """There is no chain to continue."""


def _sums(values: np.ndarray, cells: np.ndarray, size: int) -> np.ndarray:
    """Row by row, the total of the columns that belong to each cell."""
    places = np.arange(len(values))[:, None] * size + cells
    return np.bincount(places.ravel(), values.ravel(), len(values) * size).reshape(-1, size)
