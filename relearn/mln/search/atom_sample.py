"""A case-control sample of a predicate's atoms, for tests and screens that need not see all."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relearn.logic.clauses import Signature
from relearn.mln.counting.counts import GroundingCounts
from relearn.mln.data.coding import Atoms
from relearn.mln.search.cut_short import note_cut

_MAX_LISTED = 300_000
"""Past so many atoms, drawing a few thousand is quicker than listing them to choose from."""


def sampled_atoms(
    counts: GroundingCounts,
    predicate: Signature,
    population: Atoms | None,
    sizes: tuple[int, int] | None,
    rng: np.random.Generator,
) -> Atoms:
    """At most `sizes` false and true atoms, each with the multiplicity of those it stands for.

    Without a `population` they come from the closed world. Without `sizes` they are all there.
    """
    if sizes is None:
        types = counts.view.declared[predicate].types
        return counts.coding.everything(types) if population is None else population
    atoms = _closed_world(counts, predicate, sizes[0], rng) if population is None else population
    atoms = atoms.take(np.argsort(atoms.keys()))
    truth = counts.truth(predicate, atoms)
    weights = np.ones(len(atoms)) if atoms.multiplicity is None else atoms.multiplicity.copy()
    kept = []
    for value, size in enumerate(sizes):
        rows = np.flatnonzero(truth == value)
        if len(rows) > size:
            note_cut("sample_atoms")
            weights[rows] *= len(rows) / size
            rows = rng.choice(rows, size, replace=False)
        kept.append(rows)
    return replace(atoms, multiplicity=weights).take(np.sort(np.concatenate(kept)))


def _closed_world(
    counts: GroundingCounts, predicate: Signature, size: int, rng: np.random.Generator
) -> Atoms:
    """All atoms where they are few; otherwise the true ones, and a draw from the false ones."""
    coding, facts = counts.coding, counts.factors.facts(predicate)
    totals = coding.groundings(facts.types)
    if totals.sum() <= _MAX_LISTED:
        return coding.everything(facts.types)
    note_cut("sample_atoms")
    worlds = rng.choice(len(totals), size, p=totals / totals.sum())
    codes = tuple(rng.integers(coding.sizes(name)[worlds]) for name in facts.types)
    drawn = np.setdiff1d(Atoms(coding, facts.types, worlds, codes).keys(), facts.keys())
    share = (totals.sum() - len(facts)) / max(len(drawn), 1)
    weights = np.concatenate([np.ones(len(facts)), np.full(len(drawn), share)])
    atoms = coding.decoded(facts.types, np.concatenate([facts.keys(), drawn]))
    return replace(atoms, multiplicity=weights)
