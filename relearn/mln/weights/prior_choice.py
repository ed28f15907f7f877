"""Chooses the strength of the Gaussian prior by cross-validation inside the training data."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from relearn.learning.ties import exceeds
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
    """The prior with the least held-out loss, sought from the weakest upwards.

    The folds are the worlds, if there are several, since a new world is what a model will meet.
    """
    parts = [(patterns, places) for patterns, places in likelihood.tables.values()]
    worlds = parts[0][0].counts.coding.world_count
    count = min(worlds, _FOLDS) if worlds > 1 else _FOLDS
    split = [(_fold_rows(patterns, count), places) for patterns, places in parts]
    starts = [weights] * count
    chosen, least = weakest, math.inf
    for l2 in (weakest, *(round(weakest * strength, 12) for strength in _STRENGTHS)):
        loss = 0.0
        for fold in range(count):
            if should_stop():
                return chosen
            rest = FlipObjective([(folds[fold][0], places) for folds, places in split], l2)
            starts[fold] = newton(rest, starts[fold], tolerance=_TOLERANCE, fixed=fixed).weights
            held_out = FlipObjective([(folds[fold][1], places) for folds, places in split], 0.0)
            loss += held_out.smooth(starts[fold])[0]
        if not exceeds(least, loss):
            break
        chosen, least = l2, loss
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
