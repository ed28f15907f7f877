"""From columns and labels to a scorecard's factors and their weights."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from relearn.boost.factors import shapes
from relearn.boost.factors.columns import Column, Columns
from relearn.boost.factors.fit import ROUGHLY, Fit
from relearn.boost.factors.guesses import as_it_stands, guessed, with_error_sizes
from relearn.boost.factors.interactions import best_table, table_count, with_table
from relearn.boost.factors.losses import Objective, Outcome
from relearn.boost.factors.screening import Histograms
from relearn.boost.factors.search import FactorSearch, Limits
from relearn.boost.factors.simplify import capped, pruned, sharpened, standard_scores, with_rules
from relearn.boost.factors.terms import Conjunction, Curve, Term
from relearn.models.link_functions import expected
from relearn.runtime import should_stop

MOST_CLASSES = 30
"""Only the commonest so many classes get factors of their own. The others keep their base rates."""
_FEW_EXAMPLES = 150
"""With more examples than this, a rule that tells every label wins by its evidence alone."""
_SWEEPS = 4
"""Refits of a number's loss, or of each class against the others, until they have settled."""


@dataclass(frozen=True, eq=False)
class Card:
    """Fitted factors: one `Fit`, or one for each class."""

    outcome: Outcome
    fits: tuple[Fit, ...]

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
        derivatives = objective.derivatives(np.full(len(self.outcome), objective.constant()))
        gradients, hessians = Histograms.of([column], *derivatives)
        best = next(
            shapes.stepped(number, column, gradients[0], hessians[0], 1 / self.fits[0].spread ** 2),
            None,
        )
        return best.term.pieces[0][0] if best and isinstance(best.term, Curve) else column.cuts[0]

    def predictions(self) -> np.ndarray:
        """For every example, held out or not: a probability, a number, or a row of chances."""
        outcome = self.outcome
        found = expected(np.column_stack([fit.scores for fit in self.fits]), outcome.kind)
        if outcome.kind == "numeric":
            found = outcome.amounts(found)
        return found if outcome.kind == "classes" else found[:, 0]


def select_factors(
    columns: Sequence[Column],
    outcome: Outcome,
    limits: Limits,
    guess: int | None = None,
    validated: Card | None = None,
) -> Card:
    """Forward selection, then one pass of replacement, and then two-way tables.

    It begins with any factors that were `validated` on other examples.

    >>> size = np.arange(200, dtype=np.float32)
    >>> card = select_factors([Column(size)], Outcome("binary", size >= 60, np.ones(200)), Limits())
    >>> card.terms[0].pieces
    ((60.0, 60.0),)
    """
    selection = ForwardSelection(columns, outcome, limits, guess)
    if validated is not None:
        selection.resume(validated)
        for output, search in selection.searches.items():
            search.validated = validated.fits[output].terms
    selection.grow()
    selection.revise()
    selection.grow()
    selection.prune()
    while selection.add_table():
        pass
    return selection.card


class ForwardSelection:
    """A scorecard in the making. The searches of many classes take turns, and share the factors.

    A number starts from the column `guess`, which stays, so that the other factors correct it.
    """

    def __init__(
        self, columns: Sequence[Column], outcome: Outcome, limits: Limits, guess: int | None = None
    ) -> None:
        if guess is not None:
            outcome = with_error_sizes(outcome, columns[guess])
        self.columns, self.outcome, self.limits = columns, outcome, limits
        self.fits = _started(columns, outcome, limits.boldness, None, np.float32)
        if guess is not None and outcome.kind == "numeric" and limits.slopes:
            self.fits = [_from_guess(self.fits[0], guess, columns)]
        self._fixed = len(self.fits[0].entries)
        sizes = np.bincount(outcome.labels.astype(int), outcome.weights) if outcome.classes else [1]
        self.searches = {
            output: FactorSearch(columns, self.fits[output], limits, output)
            for output in np.argsort(np.negative(sizes), kind="stable")[:MOST_CLASSES].tolist()
        }
        self._growing, self._left = list(self.searches), limits.max_rounds
        self._is_few = outcome.kind == "binary" and len(outcome) <= _FEW_EXAMPLES

    @property
    def card(self) -> Card:
        return Card(self.outcome, tuple(self.fits))

    def net_gains(self) -> np.ndarray:
        """For each column, the most that it gained at any step, less its penalty."""
        return np.max([search.best_net_gains for search in self.searches.values()], axis=0)

    def is_echo(self, number: int) -> bool:
        """Whether a column bears on the labels only because it grows with a number of rows."""
        return all(search.is_echo(number) for search in self.searches.values())

    def resume(self, card: Card) -> None:
        """Go on from the factors of a search among fewer columns, or of other examples."""
        self.fits = _started(self.columns, self.outcome, self.limits.boldness, card, np.float32)
        for output, search in self.searches.items():
            search.fit = self.fits[output]

    def step(self) -> bool:
        """Add a factor to each score that can use one. False if none can."""
        first = next(iter(self.searches.values()))
        if self._is_few and not first.fit.entries and self.columns and first.add_exact_rule():
            self.fits, self._left = [first.fit], 0
            return True
        self._growing = [output for output in self._growing if self._change(output)]
        return bool(self._growing)

    def grow(self) -> None:
        self._growing = list(self.searches)
        while self.step():
            pass

    def revise(self) -> None:
        """Take each factor out in turn, to see whether another does better beside the rest."""
        for output in self.searches:
            position = self._fixed
            while position < len(self.fits[output].entries) and self._may_go_on():
                if self._change(output, position):
                    position += 1

    def prune(self) -> None:
        self.fits = [pruned(fit, self.columns) for fit in self.fits]

    def add_table(self) -> bool:
        """Let one more curve vary with a category. False if none clearly does."""
        fit = self.fits[0]
        if table_count(fit) >= self.limits.max_tables or should_stop():
            return False
        if (table := best_table(fit, self.columns, fit.entries)) is not None:
            self.fits = [with_table(fit, table, 0).under(fit.objective)]
        return table is not None

    def _may_go_on(self) -> bool:
        return self._left > 0 and not should_stop()

    def _change(self, output: int, position: int | None = None) -> bool:
        """Add a factor to one score, or reconsider the one at a position."""
        only = self._allowed(output, position)
        if not self._may_go_on() or (only is not None and not only):
            return False
        if output == next(iter(self.searches)):
            self._left -= 1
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


def _from_guess(constant: Fit, guess: int, columns: Columns) -> Fit:
    objective = constant.objective
    if not any(shapes.line(guess, columns[guess], objective.outcome)):
        return constant
    level, entry = as_it_stands(guess, columns, objective.outcome)
    objective = objective.rescaled(level + entry.effects)
    fit = Fit(objective, level, [entry], constant.spread, constant.dtype)
    return fit.under(objective)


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
        fit = fits[output]
        # Far from a number's optimum, Newton's method is slow.
        intercept = earlier.intercept if outcome.kind == "numeric" else fit.intercept
        fits[output] = Fit(fit.objective, intercept, entries, spread, dtype)
    return _settled(outcome, fits, ROUGHLY, _SWEEPS // 2)


def _settled(outcome: Outcome, fits: list[Fit], tolerance: float, sweeps: int) -> list[Fit]:
    for _ in range(sweeps if len(fits) <= MOST_CLASSES else 1):
        for output, fit in enumerate(fits):
            if fit.entries or len(fits) <= MOST_CLASSES:
                fits[output] = fit.under(_objective(outcome, fits, output), tolerance)
    return fits


def refitted(card: Card, columns: Columns, outcome: Outcome, boldness: float = 1.0) -> Card:
    """The same factors with their weights fitted to another outcome, of these or other examples."""
    dtype = columns[card.columns[0]].values.dtype.type if card.columns else np.float64
    fits = _started(columns, outcome, boldness, card, dtype)
    return Card(outcome, tuple(pruned(fit, columns) for fit in fits))


def guess_card(guess: int | None, columns: Columns, outcome: Outcome) -> Card:
    """The obvious guess alone: one column, or without it a constant."""
    if guess is None:
        plain = replace(outcome.for_final_fit(), multiplies=False, error_sizes=1.0)
        return refitted(Card(plain, ()), columns, plain)
    fit = guessed(guess, columns, outcome)
    return Card(fit.objective.outcome, (fit,))


def finished(card: Card, columns: Columns, max_rules: int | None = None) -> Card:
    """The card as it is to be shown: exact cuts, rules where two levels will do, exact weights."""
    fits = list(card.fits)
    rules = Counter(term for term in card.terms if isinstance(term, Conjunction))
    for output, fit in enumerate(fits):
        for position, term in enumerate(fit.terms):
            # A rule that several classes share must keep its cuts, so as to stay one factor.
            if not (isinstance(term, Conjunction) and rules[term] > 1):
                exact = sharpened(fit, fit.entries[position], fit.scores, columns)
                fit = fit if exact == term else fit.reshaped(position, exact, columns)
        fits[output] = pruned(fit, columns)
    fits = capped(fits, columns, max_rules)
    uses = Counter(factor_key(term) for fit in fits for term in fit.terms)
    # A measurement that several classes share keeps its levels, so as to appear once.
    shared = {key for key, count in uses.items() if count > 1}
    fits = [with_rules(fit, columns, shared) for fit in fits]
    # Newton's method closes in on a number's optimum only linearly, and no sum must come out exact.
    tolerance = 1e-4 if card.outcome.kind == "numeric" else 1e-9
    fits = _settled(card.outcome, fits, tolerance, _SWEEPS * (3 if card.outcome.classes else 1))
    if card.outcome.asks_for_mean and not card.outcome.multiplies:
        fits = [_adding_up(fits[0])]
    return replace(card, fits=tuple(fits))


def _adding_up(fit: Fit) -> Fit:
    """With the intercept at which the predictions add up to the labels, in spite of bounds."""
    outcome, shift = fit.objective.outcome, 0.0
    if np.array_equal(outcome.amounts(fit.scores), fit.scores):
        return fit
    for _ in range(_SWEEPS * 2):  # Newton's method, on a line that bends at each score.
        amounts = outcome.amounts(fit.scores + shift)
        slope = outcome.weights @ (amounts == fit.scores + shift)
        shift -= outcome.weights @ (amounts - outcome.labels) / slope if slope else 0
    return fit.fixed_at(fit.intercept + shift, fit.entries)
