"""Chooses the factors that best order each entity's candidates.

Each list gets a level of its own while factors are chosen and weighed, so that none earns anything
for telling busy entities from quiet ones. A last factor about the entity alone, which cannot change
any order, then makes the scores probabilities.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from relearn.boost.factors.columns import Column
from relearn.boost.factors.evidence import Trial
from relearn.boost.factors.fit import Entry, Fit
from relearn.boost.factors.losses import Objective, Outcome
from relearn.boost.factors.search import Limits
from relearn.boost.factors.shapes import knot_between
from relearn.boost.factors.simplify import capped, pruned, rule_count
from relearn.boost.factors.terms import Curve, Term
from relearn.boost.levels import FittedCurve
from relearn.boost.links.examples import TrainingPairs
from relearn.engine.links.measures import Popularity, Similar
from relearn.learning.thresholds import roundest
from relearn.runtime import should_stop

_POSITIVES, _NEGATIVES = 15_000, 35_000
"""The true and the false candidates that are drawn. More would not change the order of a list."""
_OUTSIDE = 0.02
"""Pairs that are no candidates get this share again, which keeps their probabilities sensible."""
_LEVEL_PRECISION = 1.0
"""Before its links are seen, a list's level is expected within about 1 of the usual log-odds."""
_LEAST_EVIDENCE = 8.0
"""Among a few dozen measurements that mean nothing, the best seldom shows so much."""
_LEAST_SHARE = 0.0003
"""What each line of a factor must add to what the model explains."""
_PILOT_FACTORS = 3
"""So many factors tell roughly which candidates have a chance."""
_TOP_PLACES = 20
"""Candidates down to this place count fully, and those below it less and less."""
_CHECKED = 4
"""So many of the most promising curves are judged by the true loss."""
_INNER_KNOTS = ((0.3,), (0.1, 0.5), (0.05, 0.3, 0.6, 0.87))
"""The quantiles of the inner knots of a plain curve, and of finer ones."""
_TAIL = 0.004
"""The share of the values that lie beyond an outer knot, where the effect is flat."""
_FEWEST_VALUES = 4
"""With fewer different values, each gets a band."""


@dataclass(frozen=True)
class Ranker:
    """Log-odds as an intercept plus some curves, each of one row of a table of measurements."""

    intercept: float
    curves: tuple[FittedCurve, ...]

    def totals(self, values: np.ndarray) -> np.ndarray:
        effects = (
            curve.weights @ curve.profile(values[curve.term.column]) for curve in self.curves
        )
        return sum(effects, np.full(values.shape[1], self.intercept))


class _Sample:
    """Pairs drawn by their class, with the `offset` in log-odds that undoes the drawing."""

    def __init__(
        self, data: TrainingPairs, lists: np.ndarray, weights: np.ndarray, rng: np.random.Generator
    ) -> None:
        pairs, labels = data.labelled[:2]
        chosen, offsets = [], []
        for is_inside, share in ((True, 1.0), (False, _OUTSIDE)):
            among = lists[pairs.entities] & ((pairs.sources > 0) == is_inside)
            true, false = (np.flatnonzero(among & (labels == k)) for k in (1, 0))
            true, true_rate = _drawn(true, weights, round(share * _POSITIVES), rng)
            false, false_rate = _drawn(false, weights, round(share * _NEGATIVES), rng)
            chosen += [true, false]
            offsets.append(np.full(len(true) + len(false), np.log(true_rate / false_rate)))
        rows = np.concatenate(chosen)
        self.offset, self.labels = np.concatenate(offsets), labels[rows]
        self.values = pairs.values[:, rows]
        self.lists = np.unique(pairs.entities[rows], return_inverse=True)[1]
        items = np.unique(pairs.items[rows], return_inverse=True)[1]
        self.outcome = Outcome(
            "binary", self.labels, np.ones(len(rows)), clusters=(self.lists, items)
        )
        self.columns = [
            Column(row, direction=measure.direction)
            for row, measure in zip(self.values, data.measures, strict=True)
        ]

    def objective(self, further: np.ndarray | float = 0.0) -> Objective:
        return Objective(self.outcome, self.labels, self.offset + further)

    def constant(self, boldness: float, further: np.ndarray | float = 0.0) -> Fit:
        return Fit.constant(self.objective(further), boldness)

    def curves(self, fit: Fit) -> list[FittedCurve]:
        values = [self.values[term.columns[0]] for term in fit.terms]
        return [FittedCurve.of(fit, position, each) for position, each in enumerate(values)]


def _drawn(
    rows: np.ndarray, weights: np.ndarray, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Up to `size` rows, in proportion to their weights, and how many were drawn per weight."""
    if not len(rows):
        return rows, 1.0
    sums = np.cumsum(weights[rows])
    size = min(size, round(sums[-1] / np.quantile(weights[rows], 0.9)), len(rows))
    marks = (np.arange(size) + rng.random()) * sums[-1] / size
    return rows[np.searchsorted(sums, marks).clip(max=len(rows) - 1)], size / sums[-1]


def _curves_to_try(
    number: int, column: Column, labels: np.ndarray, slopes: bool
) -> Iterator[Curve]:
    """Slopes wherever the values allow, since bands would leave many candidates tied.

    The knots follow the true links far into the tail, where the top of a list lies. Without
    `slopes`, they become cuts.
    """
    values, is_known = column.values, ~np.isnan(column.values)
    known, has_unknown = np.sort(values[is_known]).astype(float), not is_known.all()
    distinct = np.unique(known)
    if len(distinct) < _FEWEST_VALUES:
        plain = [float(f"{value:.7g}") for value in distinct]
        if cuts := [roundest(*pair) for pair in itertools.pairwise(plain)]:
            yield Curve(number, tuple(zip(cuts, cuts, strict=True)), has_unknown)
        return
    # A value that most pairs share, such as a count of 0, must not use up the quantiles.
    above = np.sort(values[is_known & (labels == 1) & (values > known[0])]).astype(float)
    above = above if len(above) >= _FEWEST_VALUES else known[known > known[0]]
    near = partial(knot_between, column, leeway=0.005)
    low = near(known, 0, _TAIL)
    high = max(near(each, 1 - 2 * _TAIL, 1 - _TAIL / 2) for each in (above, known))
    for shares in _INNER_KNOTS:
        inner = sorted({near(above, 0.8 * q, min(q + 0.04, 1.2 * q)) for q in shares})
        knots = sorted({low, high, *(knot for knot in inner if low < knot < high)})
        cuts = [knot for knot in inner if knot > known[0]]
        pieces = itertools.pairwise(knots) if slopes else zip(cuts, cuts, strict=True)
        if (curve := Curve(number, tuple(pieces), has_unknown)).pieces:
            yield curve


def _with_levels(sample: _Sample, fit: Fit, steps: int = 1) -> Fit:
    """Refitted after Newton steps on the level of each list, which its objective's offset holds."""
    for _ in range(steps):
        sizes = np.bincount(sample.lists)
        levels = np.bincount(sample.lists, fit.objective.offset - sample.offset) / sizes
        gradient = np.bincount(sample.lists, fit.gradient) - _LEVEL_PRECISION * levels
        hessian = np.bincount(sample.lists, fit.curvature) + _LEVEL_PRECISION
        levels += (gradient / hessian).clip(-1, 1)
        fit = fit.under(sample.objective(levels[sample.lists]))
    return fit


def _best(fit: Fit, offers: Sequence[Entry], sample: _Sample) -> Entry | None:
    """The offer with the most evidence, after a penalty for each line that it adds to the model."""
    penalty = _LEAST_SHARE * fit.explained
    trials = [Trial(fit, offer.term, offer.basis, offer.term.prior()) for offer in offers]
    sound = [trial for trial in trials if trial.weights @ trial.term.signs(sample.columns) >= 0]
    sound.sort(key=lambda trial: -round(trial.approximate - penalty * len(trial.weights), 3))
    best, most = None, _LEAST_EVIDENCE
    for trial in sound[:_CHECKED]:
        verdict = trial.verdict()
        entry, evidence = verdict.entry, verdict.evidence
        if (gain := evidence - penalty * len(entry.weights) / entry.inflation) > most:
            best, most = entry, gain
    return best


class RankerSearch:
    """`lists` are masks over the lists of `data`."""

    def __init__(self, data: TrainingPairs, limits: Limits, rng: np.random.Generator) -> None:
        self._data, self._limits, self._rng = data, limits, rng
        self._is_of_entity = np.array([m.about == "entity" for m in data.measures])
        pairs, labels = data.labelled[:2]
        self._has_links = np.bincount(pairs.entities, labels, len(data.stands_for)) > 0
        self._focus = data.labelled.weights

    def can_learn_from(self, lists: np.ndarray) -> bool:
        pairs, labels = self._data.labelled[:2]
        return len(np.unique(labels[(lists & self._has_links)[pairs.entities]])) == 2

    def chosen(self, lists: np.ndarray) -> list[Entry]:
        """Search twice: on all candidates, and then chiefly on those that this puts on top.

        Most candidates are hopeless, and telling those apart would use up the factors.
        """
        pairs, _, weights, _ = self._data.labelled
        sample = _Sample(self._data, lists & self._has_links, weights, self._rng)
        rough = self._searched(sample, _PILOT_FACTORS)
        if not rough.entries or should_stop():
            return list(rough.entries)
        totals = Ranker(0.0, tuple(sample.curves(rough))).totals(pairs.values)
        order = np.lexsort([-totals, pairs.entities])
        ranks = np.empty(len(order))
        ranks[order] = np.arange(len(order)) - np.searchsorted(pairs.entities, pairs.entities) + 1
        self._focus = weights * np.minimum(_TOP_PLACES / ranks, 1)
        sample = _Sample(self._data, lists & self._has_links, self._focus, self._rng)
        return list((self._searched(sample, self._limits.max_factors).entries) or rough.entries)

    def _searched(self, sample: _Sample, most: int) -> Fit:
        """Add the best factor while one earns its place."""
        limits = self._limits
        fit = _with_levels(sample, sample.constant(limits.boldness))
        offers = self._offers(sample, ~self._is_of_entity)
        # One place is left for the entity's own factor, unless there are very few.
        places = limits.max_factors - 1 if limits.max_factors > 3 else limits.max_factors
        room = min(places, limits.max_rounds, most)
        while (
            len(fit.entries) < room and not should_stop() and (entry := _best(fit, offers, sample))
        ):
            fit = _with_levels(sample, fit.with_entries([*fit.entries, entry]))
            offers = [offer for offer in offers if offer.term.columns != entry.term.columns]
        return fit

    def _offers(self, sample: _Sample, allowed: np.ndarray) -> list[Entry]:
        return [
            Entry.of(curve, sample.columns)
            for n in np.flatnonzero(allowed).tolist()
            for curve in _curves_to_try(n, sample.columns[n], sample.labels, self._limits.slopes)
        ]

    def fitted(self, entries: Sequence[Entry], lists: np.ndarray, max_rules: int | None) -> Ranker:
        """These factors weighed on these lists, with the intercept and the entity's own factor."""
        sample = _Sample(self._data, lists & self._has_links, self._focus, self._rng)
        fresh = [replace(entry, basis=entry.term.basis(sample.columns)) for entry in entries]
        fit = sample.constant(self._limits.boldness).with_entries(fresh)
        # An entity without links is ranked by popularity, unless `Similar` stands in for that.
        measures = self._data.measures
        if not any(isinstance(measures[entry.term.columns[0]], Similar) for entry in entries):
            for number, measure in enumerate(measures):
                if isinstance(measure, Popularity):
                    sample.columns[number] = replace(sample.columns[number], direction=1)
        fit = pruned(_with_levels(sample, fit, steps=4), sample.columns)
        (fit,) = capped([fit], sample.columns, max_rules, _rule_count)
        spare_rules = max_rules - sum(map(_rule_count, fit.terms)) if max_rules else np.inf
        return self._calibrated(Ranker(0.0, tuple(sample.curves(fit))), lists, spare_rules)

    def by_one_measure(self, number: int, lists: np.ndarray) -> Ranker:
        """The pairs in the order of one measure. Only its probabilities are fitted."""
        sample = _Sample(self._data, lists, self._data.weights, self._rng)
        most = float(self._data.labelled.pairs.values[number].max()) or 1.0
        slope = Entry.of(Curve(number, ((0.0, roundest(most, 2 * most)),)), sample.columns)
        fit = sample.constant(self._limits.boldness).with_entries([slope])
        (curve,) = sample.curves(fit)
        return Ranker(float(fit.intercept), (curve._replace(weights=curve.weights.clip(1e-3)),))

    def _calibrated(self, ranker: Ranker, lists: np.ndarray, spare_rules: float) -> Ranker:
        pairs = self._data.labelled.pairs
        weights = self._focus * self._data.stands_for[pairs.entities]
        sample = _Sample(self._data, lists, weights, self._rng)
        fit = sample.constant(self._limits.boldness, ranker.totals(sample.values))
        has_room = 0 < len(ranker.curves) < self._limits.max_factors
        if has_room and (entry := _best(fit, self._offers(sample, self._is_of_entity), sample)):
            wider = pruned(fit.with_entries([entry]), sample.columns)
            fit = wider if sum(map(_rule_count, wider.terms)) <= spare_rules else fit
        return Ranker(fit.intercept, (*ranker.curves, *sample.curves(fit)))


def _rule_count(term: Term) -> int:
    """A step is written as the two bands on its sides."""
    return max(rule_count(term), 2)
