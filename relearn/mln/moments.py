"""The mean and covariance of the clauses' true groundings under given weights."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relearn.mln.grounding import Grounding

_MOST_ATOMS = 14
_MOST_CELLS = 30_000_000


class Moments(NamedTuple):
    """The covariance is `deviations.T @ deviations`. Counts are as in `Grounding.counts`."""

    mean: np.ndarray
    deviations: np.ndarray
    errors: np.ndarray
    """Rows that are each as large as the sampling error of `mean`. None if it is exact."""
    can_improve: bool = False
    """Whether more samples are affordable."""


class Enumeration:
    """Exact moments from every state of every component, all components at once."""

    def __init__(self, grounding: Grounding) -> None:
        network, clauses = grounding.network, len(grounding.clauses)
        component, sizes = np.unique(network.components, False, True, True)[1:]
        order = np.argsort(component, kind="stable")
        bit = np.empty(network.size, int)
        bit[order] = np.arange(network.size) - (np.cumsum(sizes) - sizes)[component[order]]
        of_clause = component[network.atoms[network.starts[:-1]]]
        cells = of_clause[grounding.ground] * clauses + grounding.source
        hard, rows, groups = network.is_hard, [], []
        for number in range(2 ** int(sizes.max())):
            satisfied = network.satisfied((number >> bit) & 1)
            is_state = number < 2**sizes
            is_state[of_clause[hard & ~satisfied]] = False
            times = grounding.times * satisfied[grounding.ground]
            counts = np.bincount(cells, times, len(sizes) * clauses).reshape(len(sizes), clauses)
            rows.append(counts[is_state])
            groups.append(np.flatnonzero(is_state))
        self.counts, self.groups = np.concatenate(rows), np.concatenate(groups)

    @staticmethod
    def suits(grounding: Grounding) -> bool:
        network = grounding.network
        sizes = np.unique(network.components, return_counts=True)[1]
        cells = len(network.literals) + len(sizes) * len(grounding.clauses)
        return bool(sizes.max() <= _MOST_ATOMS and cells << int(sizes.max()) <= _MOST_CELLS)

    def moments(self, weights: np.ndarray, samples: int) -> Moments:
        scores, groups = self.counts @ weights, self.groups
        peak = np.full(groups.max() + 1, -np.inf)
        np.maximum.at(peak, groups, scores)
        odds = np.exp(scores - peak[groups])
        chances = (odds / np.bincount(groups, odds)[groups])[:, None]
        means = np.zeros((len(peak), len(weights)))
        np.add.at(means, groups, chances * self.counts)
        deviations = np.sqrt(chances) * (self.counts - means[groups])
        if len(deviations) > 4 * len(weights):
            deviations = np.linalg.qr(deviations, mode="r")
        return Moments(means.sum(0), deviations, np.zeros((0, len(weights))))

    def keep(self) -> None:
        """There is no chain to continue."""
