"""Random ground networks, and their answers by listing every state."""

import itertools

import numpy as np

from relearn.mln.infer.ground_network import GroundNetwork


def random_network(random, size=9, scale=1.5):
    """Clauses of either sign, a few hard ones, and usually a block."""

    def literals(width):
        atoms = random.choice(size, width, replace=False)
        return [2 * int(atom) + int(random.integers(2)) for atom in atoms]

    clauses = [(random.normal() * scale, literals(random.integers(1, 5))) for _ in range(2 * size)]
    clauses += [(np.inf, literals(random.integers(1, 4))) for _ in range(random.integers(5))]
    clauses.append((2.0, [2 * atom + 1 for atom in range(size - 4, size)]))
    return GroundNetwork.of(size, clauses, [[0, 1, 2]] if random.random() < 0.7 else [])


def scored_states(network):
    states = np.array(list(itertools.product((0, 1), repeat=network.size)))
    scores = np.zeros(len(states))
    for clause, weight in enumerate(network.weights):
        literals = network.literals[network.starts[clause] : network.starts[clause + 1]]
        true = (states[:, literals // 2] == literals % 2).sum(1)
        holds = true == 1 if network.is_block[clause] else true > 0
        scores += np.where(holds, 0, -np.inf) if weight == np.inf else weight * holds
    return states, scores


def enumerated_marginals(network):
    """None if the hard clauses cannot be satisfied."""
    states, scores = scored_states(network)
    if scores.max() == -np.inf:
        return None
    odds = np.exp(scores - scores.max())
    return odds @ states / odds.sum()
