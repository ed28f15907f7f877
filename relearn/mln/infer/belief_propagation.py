"""Loopy belief propagation. Messages are log-odds, and all are updated at once."""

from __future__ import annotations

import numpy as np

from relearn.mln.infer.ground_network import GroundNetwork, fingerprints
from relearn.runtime import should_stop

_DAMPING = 0.5
"""The share of each old message that is kept. Without it, messages on loops can oscillate."""
_SETTLED = 1e-8
"""The iterations end once no marginal moves by more than this."""
_TINY = 1e-15
"""Stands in for 0 under a logarithm, so that a hard clause sends a finite message."""
_LOWEST_WEIGHT = -500.0
"""A lower weight is raised to this, as its exponential would soon overflow a float."""


def sigmoid(log_odds: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(-np.logaddexp(0, -log_odds)))


def propagate_beliefs(network: GroundNetwork, iterations: int) -> tuple[np.ndarray, float]:
    """The marginals, and how far they moved in the last iteration."""
    prior = network.with_clauses(~network.is_hard).unit_log_odds()
    is_factor = (network.widths > 1) | network.is_hard
    senders: tuple[_Clauses | _Blocks, ...] = (
        _Clauses(network.with_clauses(is_factor & ~network.is_block)),
        _Blocks(network.with_clauses(network.is_block)),
    )
    messages = [np.zeros(len(sender.atoms)) for sender in senders]
    beliefs, moved = prior, 1.0
    for _ in range(iterations):
        updated, change = prior, 0.0
        for sender, sent in zip(senders, messages, strict=True):
            if len(sent):
                step = sender.messages(beliefs[sender.atoms] - sent) - sent
                sent += (1 - _DAMPING) * step
                updated = updated + np.bincount(sender.atoms, sent, network.size)
                change = max(change, float(np.abs(step).max()))
        moved = float(np.abs(sigmoid(updated) - sigmoid(beliefs)).max(initial=0))
        beliefs = updated
        if (moved < _SETTLED and change < 0.1) or should_stop():
            break
    marginals = sigmoid(beliefs)
    members = network.block_of >= 0
    blocks = network.block_of[members]
    marginals[members] /= np.bincount(blocks, marginals[members])[blocks]
    return marginals, moved


class _Clauses:
    """Clauses over the same atoms are one factor: apart, they would form loops of length two."""

    def __init__(self, network: GroundNetwork) -> None:
        self.network = network
        factor = np.unique(fingerprints(network.atoms, network.widths), return_inverse=True)[1]
        pairs = factor[network.owners] * network.size + network.atoms
        edges, self.edge = np.unique(pairs, return_inverse=True)
        self.atoms = edges % max(network.size, 1)
        self.sign = network.literals & 1
        self.loss = -np.expm1(-np.maximum(network.weights, _LOWEST_WEIGHT))[network.owners]

    def messages(self, incoming: np.ndarray) -> np.ndarray:
        owners = self.network.owners
        log_false = -np.logaddexp(0, incoming[self.edge] * (2 * self.sign - 1))
        others_false = np.exp(np.bincount(owners, log_false)[owners] - log_false)
        lost = np.bincount(2 * self.edge + self.sign, others_false * self.loss, 2 * len(incoming))
        kept = np.log(np.maximum(1 - lost, _TINY))
        return np.asarray(kept[0::2] - kept[1::2])


class _Blocks:
    def __init__(self, network: GroundNetwork) -> None:
        self.network, self.atoms = network, network.atoms

    def messages(self, incoming: np.ndarray) -> np.ndarray:
        owners = self.network.owners
        peak = np.maximum.reduceat(incoming, self.network.starts[:-1])[owners]
        odds = np.exp(incoming - peak)
        rivals = np.maximum(np.bincount(owners, odds)[owners] - odds, _TINY)
        return np.asarray(-np.log(rivals) - peak)
