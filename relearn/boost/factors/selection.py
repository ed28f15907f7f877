"""From columns and labels to a scorecard's factors and their weights."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from relearn.boost.factors.columns import UNKNOWN, Column, Columns
from relearn.boost.factors.fit import ROUGHLY, Fit
from relearn.boost.factors.limits import Limits
from relearn.boost.factors.losses import Objective, Outcome
from relearn.boost.factors.screening import Histograms
from relearn.boost.factors.search import FactorSearch
from relearn.boost.factors.shapes import stepped
from relearn.boost.factors.simplify import (
    capped,
    pruned,
    sharpened,
    standard_scores,
    with_rules,
)
from relearn.boost.factors.terms import Conjunction, Curve, Term
from relearn.models.link_functions import expected
from relearn.runtime import should_stop

MOST_CLASSES = 30
"""Only the commonest so many classes get factors of their own. The others keep their base rates."""
DISTRUST = 2.0
"""A column is not used at all if half of its variance lies between periods."""
_FEW_EXAMPLES = 150
"""With more examples than this, a rule that tells every label wins by its evidence alone."""
LENIENT = 0.15
"""The `strictness` for data with many weak causes, where the usual one would stop too soon."""
_SWEEPS = 4
"""Refits of a number's loss, or of each class against the others, until they have settled."""

_trusts: WeakKeyDictionary[Column, tuple[np.ndarray, float]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Card:
    """Fitted factors: one `Fit`, or one for each class."""

    outcome: Outcome
    fits: tuple[Fit, ...]
    net_gains: np.ndarray
    """For each column, the most that it gained during the search, less its penalty."""

    @property
    def terms(self) -> list[Term]:
        return [term for fit in self.fits for term in fit.terms]

    @property
    def columns(self) -> list[int]:
        """The numbers of the columns that its factors read."""
        return list(dict.fromkeys(number for term in self.terms for number in term.columns))

    def without(self, terms: Collection[Term]) -> Card:
        """Refitted without the factors on the same columns as these."""
        gone = {term.columns for term in terms}
        kept = ([e for e in fit.entries if e.term.columns not in gone] for fit in self.fits)
        return replace(self, fits=tuple(map(Fit.with_entries, self.fits, kept)))

    def gains(self) -> dict[int, float]:
        """For each column of its factors, about what the fit would lose without that factor."""
        return {
            number: float((standard_scores(fit, position) ** 2).sum())
            for fit in self.fits
            for position, term in enumerate(fit.terms)
            for number in term.columns
        }

    def best_cut(self, number: int, columns: Columns) -> float:
        """The threshold on a column of numbers that tells most: a factor's, if one has any."""
        for entry in (entry for fit in self.fits for entry in fit.entries):
            term = entry.term
            if isinstance(term, Conjunction) and number in term.columns:
                return next(check.cut for check in term.checks if check.column == number)
            if isinstance(term, Curve) and term.column == number and not term.is_sloped:
                return term.pieces[int(np.abs(entry.weights[: term.rises]).argmax())][0]
        objective, column = self.fits[0].objective, columns[number]
        derivatives = objective.derivatives(np.full(len(self.outcome), objective.baseline()))
        gradients, hessians = Histograms.of([column], *derivatives)
        best = next(
            stepped(number, column, gradients[0], hessians[0], 1 / self.fits[0].spread ** 2), None
        )
        return best.term.pieces[0][0] if best and isinstance(best.term, Curve) else column.cuts[0]

    def predictions(self) -> np.ndarray:
        """For every example, held out or not: a probability, a number, or a row of chances."""
        outcome = self.outcome
        found = expected(np.column_stack([fit.scores for fit in self.fits]), outcome.kind)
        if outcome.floor is not None:
            found = np.maximum(found, outcome.floor)
        return found if outcome.kind == "classes" else found[:, 0]


def select_factors(
    columns: Sequence[Column], outcome: Outcome, limits: Limits, start: Card | None = None
) -> Card:
    """Choose factors among the columns, beginning with those of `start` if it is given.

    >>> size = np.arange(200, dtype=np.float32)
    >>> card = select_factors([Column(size)], Outcome("binary", size >= 60, np.ones(200)), Limits())
    >>> card.terms
    [Curve(column=0, pieces=((60.0, 60.0),), has_unknown=False)]
    """
    if start is not None and len({factor_key(term) for term in start.terms}) > limits.max_factors:
        start = None
    fits = _started(columns, outcome, limits.boldness, start, np.float32)
    trust = _trust(columns, outcome)
    sizes = np.bincount(outcome.labels.astype(int), outcome.weights) if outcome.classes else [1]
    searches = {
        output: FactorSearch(columns, trust * _may_inform(columns, output), fits[output], limits)
        for output in np.argsort(np.negative(sizes), kind="stable")[:MOST_CLASSES].tolist()
    }
    if outcome.kind == "binary" and len(outcome) <= _FEW_EXAMPLES and trust.any():
        bare = Fit.constant(fits[0].objective, fits[0].spread)
        exact = FactorSearch(columns, trust * _may_inform(columns, 0), bare, limits)
        if exact.add_exact_rule():
            return Card(outcome, (exact.fit,), exact.penalties.best_net_gains)
    rounds = _Rounds(outcome, fits, searches, limits)
    if start is not None and len(start.net_gains) == len(columns):
        for search in searches.values():
            search.penalties.best_net_gains = start.net_gains.copy()
    if start is None or not limits.revisions:
        rounds.grow()
    for _ in range(limits.revisions):
        rounds.revise()
        rounds.grow()
    net_gains = np.max([search.penalties.best_net_gains for search in searches.values()], axis=0)
    return Card(outcome, tuple(pruned(fit, columns) for fit in fits), net_gains)


class _Rounds:
    """Takes the searches of the classes in turn. Together they may use `max_factors` factors."""

    def __init__(
        self, outcome: Outcome, fits: list[Fit], searches: dict[int, FactorSearch], limits: Limits
    ) -> None:
        self.outcome, self.fits, self.searches, self.limits = outcome, fits, searches, limits
        self._left = limits.max_rounds

    def grow(self) -> None:
        growing = list(self.searches)
        while growing:
            growing = [output for output in growing if self._step(output)]

    def revise(self) -> None:
        for output in self.searches:
            position = 0
            while position < len(self.fits[output].entries) and self._may_go_on():
                position += self._step(output, position)

    def _may_go_on(self) -> bool:
        return self._left > 0 and not should_stop()

    def _step(self, output: int, position: int | None = None) -> bool:
        only = self._allowed(output, position)
        if not self._may_go_on() or (only is not None and not only):
            return False
        self._left -= output == next(iter(self.searches))
        search = self.searches[output]
        if self.outcome.classes:
            search.fit = search.fit.under(_objective(self.outcome, self.fits, output))
        found = search.add(only) if position is None else search.reconsider(position, only)
        self.fits[output] = search.fit
        return found

    def _allowed(self, output: int, position: int | None) -> Collection[int] | None:
        """None while there is room for a new factor. Then a class may only share another's."""
        keys = {
            factor_key(term)
            for number, fit in enumerate(self.fits)
            for place, term in enumerate(fit.terms)
            if (number, place) != (output, position)
        }
        if len(keys) < self.limits.max_factors:
            return None
        return [key for key in keys if isinstance(key, int) and self.outcome.classes]


def factor_key(term: Term) -> int | Term:
    """Equal for the terms of several classes that make one factor."""
    return term.columns[0] if len(term.columns) == 1 else term


def _objective(outcome: Outcome, fits: Sequence[Fit], output: int) -> Objective:
    """One score's objective. A class's log-odds are its score less its rivals' combined."""
    if not outcome.classes:
        return Objective(outcome, outcome.labels.astype(float))
    labels = (outcome.labels == output).astype(float)
    if not fits:
        return Objective(outcome, labels)
    rivals = np.array([fit.scores for number, fit in enumerate(fits) if number != output])
    top = rivals.max(axis=0)
    return Objective(outcome, labels, -top - np.log(np.exp(rivals - top).sum(axis=0)))


def _started(
    columns: Columns, outcome: Outcome, boldness: float, start: Card | None, dtype: type
) -> list[Fit]:
    """A fit for each score, with the factors of `start`, which may be of other examples."""
    spread = outcome.spread * boldness
    outputs = range(outcome.classes or 1)
    fits = [Fit.constant(_objective(outcome, (), output), spread, dtype) for output in outputs]
    for output, earlier in enumerate(start.fits if start else ()):
        entries = [replace(e, basis=e.term.basis(columns)) for e in earlier.entries]
        fits[output] = fits[output].with_entries(entries)
    return _settled(outcome, fits, ROUGHLY, _SWEEPS // 2)


def _settled(outcome: Outcome, fits: list[Fit], tolerance: float, sweeps: int) -> list[Fit]:
    for _ in range(sweeps if len(fits) <= MOST_CLASSES else 1):
        for output, fit in enumerate(fits):
            if fit.entries or len(fits) <= MOST_CLASSES:
                fits[output] = fit.under(_objective(outcome, fits, output), tolerance)
    return fits


def _may_inform(columns: Sequence[Column], output: int) -> np.ndarray:
    return np.array([c.trust * (c.output in (None, output) and c.bins > 1) for c in columns])


def _trust(columns: Sequence[Column], outcome: Outcome) -> np.ndarray:
    """Less than 1 for a column that moves with the calendar, such as a count that only grows.

    Later examples would all fall in its last band. What counts is the share of its variance that
    lies between the periods.
    """
    if (periods := outcome.periods) is None:
        return np.ones(len(columns))
    if new := [c for c in columns if c not in _trusts or _trusts[c][0] is not periods]:
        for column, trust in zip(new, _steadiness(new, periods), strict=True):
            _trusts[column] = periods, trust
    return np.array([_trusts[column][1] for column in columns])


def _steadiness(columns: Sequence[Column], periods: np.ndarray) -> np.ndarray:
    step = max(1, len(periods) // 1500)  # So many examples show the share to within a few percent.
    periods = periods[::step]
    members = (periods[:, None] == np.unique(periods)).astype(np.float32)
    codes = np.array([column.codes[::step] for column in columns], dtype=np.float32)
    is_known = codes != UNKNOWN
    codes = (
        codes - codes.sum(axis=1, keepdims=True) / is_known.sum(axis=1, keepdims=True).clip(1)
    ) * is_known
    between = ((codes @ members) ** 2 / (is_known @ members).clip(1)).sum(axis=1)
    drift = between / ((codes * codes).sum(axis=1) + 1e-6) - members.shape[1] / len(periods)
    is_category = np.array([column.kind == "category" for column in columns])
    return np.where(is_category, 1, (1 - DISTRUST * drift.clip(0)).clip(0))


def extended(card: Card, columns: Sequence[Column], limits: Limits) -> Card:
    """The card with the further factors that a more lenient search adds, if there is room."""
    if not 0 < len({factor_key(term) for term in card.terms}) < limits.max_factors:
        return card
    lenient = replace(limits, strictness=LENIENT, revisions=0, max_conditions=1)
    return select_factors(columns, card.outcome, lenient, card)


def refitted(card: Card, columns: Columns, outcome: Outcome, boldness: float = 1.0) -> Card:
    """The same factors with their weights fitted to another outcome, of these or other examples."""
    dtype = columns[card.columns[0]].values.dtype.type if card.columns else np.float64
    fits = _started(columns, outcome, boldness, card, dtype)
    return Card(outcome, tuple(pruned(fit, columns) for fit in fits), card.net_gains)


def finished(card: Card, columns: Columns, max_rules: int | None = None) -> Card:
    """The card as it is to be shown: exact cuts, rules where two levels will do, exact weights."""
    fits = list(card.fits)
    rules = Counter(term for term in card.terms if isinstance(term, Conjunction))
    for output, fit in enumerate(fits):
        for position, term in enumerate(fit.terms):
            # A rule that several classes share must keep its cuts, so as to stay one factor.
            if not (isinstance(term, Conjunction) and rules[term] > 1):
                fit = sharpened(fit, position, columns)
        fits[output] = pruned(fit, columns)
    fits = capped(fits, columns, max_rules)
    uses = Counter(factor_key(term) for fit in fits for term in fit.terms)
    # A measurement that several classes share keeps its levels, so as to appear once.
    shared = {key for key, count in uses.items() if count > 1}
    fits = [with_rules(fit, columns, shared) for fit in fits]
    # Newton's method closes in on a number's optimum only linearly, and no sum must come out exact.
    tolerance = 1e-4 if card.outcome.kind == "numeric" else 1e-9
    fits = _settled(card.outcome, fits, tolerance, _SWEEPS * (3 if card.outcome.classes else 1))
    return replace(card, fits=tuple(fits))
