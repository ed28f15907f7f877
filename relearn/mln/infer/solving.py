"""Marginals and most probable states of a ground network, each component by a fitting method."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from relearn.errors import RelearnError
from relearn.mln.infer import integer_program
from relearn.mln.infer.ground_network import OPEN, GroundNetwork, Unsatisfiable
from relearn.mln.infer.message_passing import Eliminator, propagate_beliefs, sigmoid
from relearn.runtime import should_stop, warn

METHODS = ("auto", "exact", "mcsat", "lazy-mcsat", "gibbs", "bp")

_AUTO_CELLS, _EXACT_CELLS = 2**23, 2**26
"""Bounds the tables of variable elimination. Past the first, `auto` samples instead. The second is
for a user who asked for `exact`."""
_AUTO_LITERALS = 100_000
"""How much `auto` hands to elimination, which runs in Python, before sampling is quicker."""
_PROGRAM_LITERALS, _PROGRAM_NODES = 5_000, 500
"""Bounds one integer program and its branching, unless the user asked for `exact`. Past them the
best state is searched for, and not proven."""


@dataclass(frozen=True)
class Options:
    method: str = "auto"
    seed: int = 0
    tolerance: float | None = None
    samples: int | None = None
    iterations: int = 1000
    flips: int | None = None


class Solution(NamedTuple):
    """`values` are marginals, or the 0s and 1s of a state. `error` is None where it is unknown."""

    values: np.ndarray
    method: str
    error: float | None = None


def _components(network: GroundNetwork) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The atoms and clauses of each component, those with the fewest literals first."""
    of_atom = np.unique(network.components, return_inverse=True)[1]
    of_clause = of_atom[network.atoms[network.starts[:-1]]]
    groups = []
    for labels in (of_atom, of_clause):
        ends = np.cumsum(np.bincount(labels))
        groups.append(np.split(np.argsort(labels, kind="stable"), ends[:-1]))
    for label in np.argsort(np.bincount(of_clause, network.widths), kind="stable"):
        yield groups[0][label], groups[1][label]


def marginals(
    network: GroundNetwork, options: Options, wanted: np.ndarray | None = None
) -> Solution:
    """Each atom's probability. Components without a `wanted` atom or a hard clause get NaN."""
    forced, rest = network.propagated()
    values = np.where(forced == OPEN, np.nan, forced)
    ids = np.flatnonzero(forced == OPEN)
    alone = rest.is_alone
    values[ids[alone]] = sigmoid(rest.with_clauses(~rest.is_hard).unit_log_odds()[alone])
    needed = ~alone
    if wanted is not None and not wanted.all():
        seeds = np.concatenate([np.flatnonzero(wanted[ids]), rest.atoms[rest.is_hard[rest.owners]]])
        needed &= np.isin(rest.components, rest.components[seeds])
    ids, rest = ids[needed], rest.part(needed)
    if len(ids) and options.method in ("auto", "exact"):
        values[ids] = _eliminated(rest, insists=options.method == "exact")
        left = np.isnan(values[ids])
        ids, rest = ids[left], rest.part(left)
    if not len(ids):
        return Solution(values, "exact" if options.method == "auto" else options.method, 0.0)
    solution = _propagated(rest, options) if options.method == "bp" else _sampled(rest, options)
    values[ids] = np.clip(solution.values, 0, 1)
    return solution._replace(values=values)


def _eliminated(network: GroundNetwork, *, insists: bool) -> np.ndarray:
    values = np.full(network.size, np.nan)
    eliminator, budget = None, _AUTO_LITERALS
    for atoms, clauses in _components(network):
        budget -= int(network.widths[clauses].sum())
        if not insists and (budget < 0 or should_stop()):
            break
        eliminator = eliminator or Eliminator(network)
        exact = eliminator.marginals(atoms, clauses, _EXACT_CELLS if insists else _AUTO_CELLS)
        if exact is not None:
            values[atoms] = exact
        elif insists:
            raise RelearnError(
                f"{len(atoms):,} unknown atoms depend on each other too closely for exact "
                "inference. Use --method auto or mcsat, or give more evidence."
            )
    return values


def _propagated(network: GroundNetwork, options: Options) -> Solution:
    if np.any(network.is_hard & ~network.is_block) and not integer_program.is_satisfiable(network):
        raise Unsatisfiable
    values, moved = propagate_beliefs(network, options.iterations)
    if moved > 1e-4:
        warn(
            f"Belief propagation did not converge: its last step moved a probability by "
            f"{moved:.2g}. Use --method mcsat."
        )
    return Solution(values, "bp")


def _sampled(network: GroundNetwork, options: Options) -> Solution:
    from relearn.mln.infer.sampling import WORRYING_ERROR, sample_marginals

    method = "mcsat" if options.method == "auto" else options.method
    estimate = sample_marginals(
        network,
        mcsat=method != "gibbs",
        seed=options.seed,
        tolerance=options.tolerance,
        samples=options.samples,
    )
    unsettled = int(np.sum(estimate.errors > (options.tolerance or WORRYING_ERROR)))
    if unsettled:
        warn(
            f"Sampling has not converged for {unsettled:,} of {network.size:,} atoms after "
            f"{estimate.samples:,} samples: standard errors reach {estimate.errors.max():.2f}. "
            f"Ask for more, as with --set samples={10 * estimate.samples}."
        )
    return Solution(estimate.marginals, method, float(estimate.errors.max()))


def best_state(network: GroundNetwork, options: Options) -> Solution:
    """A most probable state. `auto` proves small components best, and searches the others."""
    values, rest = network.propagated()
    ids = np.flatnonzero(values == OPEN)
    alone = rest.is_alone
    values[ids[alone]] = rest.with_clauses(~rest.is_hard).unit_log_odds()[alone] > 0
    ids, rest = ids[~alone], rest.part(~alone)
    if len(ids) and options.method in ("auto", "exact"):
        insists = options.method == "exact"
        solved = np.zeros(rest.size, bool)
        for batch in _batches(rest, insists=insists):
            state, proven = integer_program.solve(
                rest.part(batch), None if insists else _PROGRAM_NODES
            )
            if proven:
                values[ids[batch]] = state
                solved |= batch
        ids, rest = ids[~solved], rest.part(~solved)
    if not len(ids):
        return Solution(values, "exact", 0.0)
    if options.method == "exact":
        warn("Integer programming ran out of time, so this state may not be the most probable.")
    values[ids] = _searched(rest, options)
    return Solution(values, "maxwalksat")


def _batches(network: GroundNetwork, *, insists: bool) -> Iterator[np.ndarray]:
    """Masks of a few components each, since the solver is slow to start."""
    batch, literals, budget = np.zeros(network.size, bool), 0, _AUTO_LITERALS
    for atoms, clauses in _components(network):
        more = int(network.widths[clauses].sum())
        budget -= more
        if not insists and (more > _PROGRAM_LITERALS or budget < 0):
            break
        if literals and literals + more > _PROGRAM_LITERALS:
            yield batch
            batch, literals = np.zeros(network.size, bool), 0
        batch[atoms] = True
        literals += more
    if literals:
        yield batch


def _searched(network: GroundNetwork, options: Options) -> np.ndarray:
    from relearn.mln.infer import flip_costs as flips
    from relearn.mln.infer import sampling, walksat

    random = sampling.seeded(options.seed)
    graph = flips.graph_of(network)
    starts = [sampling.random_state(network, random, true) for true in (0.0, 0.5, 1.0)]
    budget = (options.flips or 600_000 + 40 * network.size) // len(starts)
    found = [
        walksat.search(graph, sampling.feasible_state(network, state), budget) for state in starts
    ]
    return network.best_of(np.array(found))
