"""The most probable state of a ground network, exactly, with the HiGHS solver."""

from __future__ import annotations

import math

import numpy as np

from relearn.mln.infer.ground_network import GroundNetwork, Unsatisfiable
from relearn.runtime import seconds_left

_OPTIMAL, _INFEASIBLE = 0, 2
"""The status codes of `scipy.optimize.milp`."""


def solve(network: GroundNetwork, nodes: int | None = None) -> tuple[np.ndarray | None, bool]:
    """The best state found within this many branchings, and whether it is proven best.

    Each soft clause of several literals gets a variable between 0 and 1 for its truth. Under a
    positive weight it is at most the sum of the literals; under a negative one, at least each.
    """
    from scipy import sparse
    from scipy.optimize import Bounds, LinearConstraint, milp

    if not network.size:
        return np.zeros(0, np.int8), True
    hard, owners = network.is_hard, network.owners
    soft = ~hard & (network.widths > 1)
    columns = network.size + int(soft.sum())
    truth = network.size + np.cumsum(soft) - 1
    negated = 1.0 - (network.literals & 1)

    def matrix(values: np.ndarray, rows: np.ndarray, at: np.ndarray, height: int) -> sparse.sparray:
        return sparse.csr_array((values, (rows, at)), shape=(height, columns))

    clauses, entries = len(hard), len(owners)
    sums = matrix(1 - 2 * negated, owners, network.atoms, clauses)
    truths = matrix(np.ones(soft.sum()), np.flatnonzero(soft), truth[soft], clauses)
    constant = np.bincount(owners, negated, clauses)
    summed = np.flatnonzero(hard | (soft & (network.weights > 0)))
    each = np.flatnonzero((soft & (network.weights < 0))[owners])
    literals = matrix(1 - 2 * negated, np.arange(entries), network.atoms, entries)
    constraints = [
        LinearConstraint(
            (sums - truths)[summed],
            (hard - constant)[summed],
            np.where(network.is_block, 1, np.inf)[summed],
        ),
        LinearConstraint(truths[owners[each]] - literals[each], negated[each], np.inf),
    ]
    gains = np.concatenate([network.with_clauses(~hard).unit_log_odds(), network.weights[soft]])
    options: dict[str, float] = {"mip_rel_gap": 0.0}
    if nodes is not None:
        options["node_limit"] = nodes
    if math.isfinite(seconds_left()):
        options["time_limit"] = max(seconds_left(), 1.0)
    result = milp(
        -gains,
        constraints=constraints,
        integrality=np.arange(columns) < network.size,
        bounds=Bounds(0, 1),
        options=options,
    )
    if result.status == _INFEASIBLE:
        raise Unsatisfiable
    state = None if result.x is None else np.rint(result.x[: network.size]).astype(np.int8)
    return state, result.status == _OPTIMAL


def is_satisfiable(network: GroundNetwork) -> bool:
    try:
        rest = network.with_clauses(network.is_hard).propagated()[1]
        solve(rest.part(~rest.is_alone))
    except Unsatisfiable:
        return False
    return True
