"""A cheap estimate of what many clauses would each add to one predicate's likelihood.

It looks at a case-control sample of the atoms, as do the tests of independence.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from relearn.engine.engine import TooLarge
from relearn.logic.clauses import Signature
from relearn.logic.markov import WeightedClause
from relearn.mln.counting.closed_world import refined
from relearn.mln.counting.counts import GroundingCounts
from relearn.mln.data.coding import Atoms
from relearn.mln.search.cut_short import note_cut
from relearn.mln.weights.flip_patterns import Measure, divisors
from relearn.runtime import should_stop

_STEPS = 16
"""Newton steps. A weight on its way to infinity gains about 1 a step, and all is gained by then."""
_LOGIT_STEP, _MAX_LOGIT = 0.25, 16
"""The network's log-odds are rounded to this grid, so that atoms collapse into a few rows."""
_MAX_LISTED = 300_000
"""Past so many atoms, drawing a few thousand is quicker than listing them to choose from."""


class Screen:
    """Scores a sample of the atoms. Only the new weight and an intercept are fitted."""

    def __init__(
        self,
        counts: GroundingCounts,
        predicate: Signature,
        sample: Atoms,
        measure: Measure,
        l2: float,
    ) -> None:
        self._counts, self._predicate, self._atoms, self._l2 = counts, predicate, sample, l2
        self._truth = counts.truth(predicate, sample)
        weights = np.ones(len(sample)) if sample.multiplicity is None else sample.multiplicity
        self._sample_weights = weights / divisors(sample, weights, measure)
        self._network_flips: dict[WeightedClause, np.ndarray] = {}
        """Those of the last network's clauses, most of which are in the next one too."""

    def gains(
        self, clauses: Sequence[WeightedClause], network: Iterable[WeightedClause]
    ) -> np.ndarray:
        """Each clause's gain over the weighted clauses of `network`; 0 if it was not counted."""
        logits = np.zeros(len(self._atoms))
        known, self._network_flips = self._network_flips, {}
        for clause in network:
            if not clause.is_hard:
                key = clause.weighted(0.0)
                self._network_flips[key] = known[key] if key in known else self._flips(clause)
                logits += clause.weight * self._network_flips[key]
        steps = np.round(np.clip(logits, -_MAX_LOGIT, _MAX_LOGIT) / _LOGIT_STEP)
        groups, truth, levels = refined(self._truth.astype(np.int64), 2, steps)

        def histogram(flips: np.ndarray) -> np.ndarray:
            rows, parents, values = refined(groups, len(truth), flips)
            totals = np.bincount(rows, self._sample_weights)
            return np.stack([values, levels[parents] * _LOGIT_STEP, truth[parents], totals])

        nothing = histogram(np.zeros(len(groups)))
        histograms = [nothing]
        self._counts.prefetch_flips(clauses, [self._predicate])
        for clause in clauses:
            try:
                histograms.append(nothing if should_stop() else histogram(self._flips(clause)))
            except TooLarge:
                note_cut("max_join_rows")
                histograms.append(nothing)
        losses = _least_losses(histograms, self._l2)
        return losses[0] - losses[1:]

    def _flips(self, clause: WeightedClause) -> np.ndarray:
        changes = self._counts.changes(clause, self._predicate)
        return self._counts.evaluated(changes, self._atoms, self._truth)


def _least_losses(histograms: list[np.ndarray], l2: float) -> np.ndarray:
    """Logistic regressions on one feature each, all advanced by the same Newton steps."""
    count = len(histograms)
    owner = np.repeat(np.arange(count), [histogram.shape[1] for histogram in histograms])
    feature, offset, truth, atoms = np.concatenate(histograms, axis=1)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(owner, values, count)

    def loss_at(weight: np.ndarray, intercept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logits = offset + intercept[owner] + weight[owner] * feature
        softplus = np.logaddexp(0, logits)
        prior = l2 / 2 * (weight**2 + intercept**2)
        return total(atoms * (softplus - truth * logits)) + prior, np.exp(logits - softplus)

    weight, intercept, trust = np.zeros(count), np.zeros(count), np.ones(count)
    loss, probability = loss_at(weight, intercept)
    for _ in range(_STEPS):
        gradient, curvature = atoms * (probability - truth), atoms * probability * (1 - probability)
        by_weight, by_intercept = (
            total(gradient * feature) + l2 * weight,
            total(gradient) + l2 * intercept,
        )
        # Each regression's 2 × 2 Hessian, in its weight and its intercept, inverted by hand.
        ww, wi, ii = total(curvature * feature**2), total(curvature * feature), total(curvature)
        ww, ii = ww * (1 + 1e-9) + l2 + 1e-12, ii + l2 + 1e-12
        weight_step = (wi * by_intercept - ii * by_weight) / (ww * ii - wi**2)
        intercept_step = (wi * by_weight - ww * by_intercept) / (ww * ii - wi**2)
        decrement = -(by_weight * weight_step + by_intercept * intercept_step)
        length = trust * np.minimum(1, 2 * loss / np.maximum(decrement, 1e-300))
        trial = weight + length * weight_step, intercept + length * intercept_step
        trial_loss, trial_probability = loss_at(*trial)
        better = trial_loss < loss
        weight, intercept = np.where(better, trial, (weight, intercept))
        loss = np.where(better, trial_loss, loss)
        probability = np.where(better[owner], trial_probability, probability)
        trust = np.where(better, np.minimum(2 * trust, 1), trust / 4)
    return loss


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
