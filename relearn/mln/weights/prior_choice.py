"""Chooses the strength of the Gaussian prior by cross-validation inside the training data."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from relearn.mln.weights.flip_patterns import FlipPatterns, Rows
from relearn.mln.weights.minimize_loss import FlipObjective, newton
from relearn.mln.weights.pseudo_likelihood import PseudoLikelihood
from relearn.runtime import should_stop

_FOLDS = 5
"""The customary number. Each costs one fit for every strength that is tried."""
_STRENGTHS = (3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)
"""Multiples of the weakest prior. Held-out loss is flat near its best, so these steps will do."""
_TOLERANCE = 1e-5
"""These fits only rank the strengths, so they need not converge further."""


def chosen_l2(
    likelihood: PseudoLikelihood, weights: np.ndarray, weakest: float, fixed: Sequence[int] = ()
) -> float:
    """The strongest prior whose held-out loss is within one standard error of the best one's.

    The folds are the worlds, if there are several, since a new world is what a model will meet.
    The clauses were chosen on all folds, which flatters weak priors: hence the lean to strong ones.
    For several predicates in several worlds the error is that of the loss itself, as in Breiman's
    rule: the more the worlds differ, the less any may be trusted. Otherwise it is the difference's.
    """
    parts = [(patterns, places) for patterns, places in likelihood.tables.values()]
    worlds = parts[0][0].counts.coding.world_count
    count = min(worlds, _FOLDS) if worlds > 1 else _FOLDS
    split = [(_fold_rows(patterns, count), places) for patterns, places in parts]
    starts = [weights] * count
    losses: dict[float, np.ndarray] = {}
    chosen = weakest
    for l2 in (weakest, *(round(weakest * strength, 12) for strength in _STRENGTHS)):
        losses[l2] = np.zeros(count)
        for fold in range(count):
            if should_stop():
                return chosen
            rest = FlipObjective([(folds[fold][0], places) for folds, places in split], l2)
            starts[fold] = newton(rest, starts[fold], tolerance=_TOLERANCE, fixed=fixed).weights
            held_out = FlipObjective([(folds[fold][1], places) for folds, places in split], 0.0)
            losses[l2][fold] = held_out.smooth(starts[fold])[0]
        best = min(losses.values(), key=np.sum)
        spread = best if worlds > 1 and len(parts) > 1 else losses[l2] - best
        if losses[l2].mean() > best.mean() + spread.std(ddof=1) / np.sqrt(count) + 1e-9:
            break
        chosen = l2
    return chosen


def _fold_rows(patterns: FlipPatterns, count: int) -> list[tuple[Rows, Rows]]:
    """For each fold, the rows of the other folds and its own."""
    atoms, rows = patterns.atoms, patterns.all_rows
    if atoms.coding.world_count > 1:
        folds = atoms.worlds % count
    else:
        # Drawn, since atoms lie in a grid, whose columns a regular pattern would follow.
        units = patterns.row_of_atom if rows.blocks is None else rows.blocks
        folds = np.random.default_rng(0).integers(count, size=len(units))
        folds = folds if rows.blocks is None else folds[units]
    shares = (folds == fold for fold in range(count))
    if atoms.generic is not None and atoms.coding.world_count == 1:
        shares = (np.where(atoms.generic, 1 / count, share) for share in shares)
    found = []
    for share in shares:
        own = np.bincount(patterns.row_of_atom, patterns.mass * share, len(rows.mass))
        found.append((patterns.weighted(rows.mass - own), patterns.weighted(own)))
    return found
