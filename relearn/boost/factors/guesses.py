"""The obvious guess: what one would predict without learning anything but a rate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from relearn.boost.factors import shapes
from relearn.boost.factors.columns import Column, Columns
from relearn.boost.factors.fit import Entry, Fit
from relearn.boost.factors.losses import Objective, Outcome
from relearn.boost.factors.terms import Curve


def best_guess(columns: Sequence[Column], outcome: Outcome) -> int | None:
    """The column that predicts the labels best by itself, or None if a constant does."""
    if outcome.classes:
        return None
    if outcome.times is not None:
        # Early on, a guess from a year ago is missing, as it will not be in use.
        outcome = outcome.weighted(outcome.weights * (outcome.times >= np.median(outcome.times)))
    numbers = [n for n, column in enumerate(columns) if column.guess and column.trust > 0]

    def loss(number: int | None) -> float:
        fit = guessed(number, columns, outcome)
        if outcome.kind != "numeric":
            return round(fit.loss + 2 * len(fit.weights), 3)
        errors = np.abs(outcome.labels - fit.scores)
        return float(f"{outcome.weights @ (errors**2 if outcome.asks_for_mean else errors):.6g}")

    return min([None, *numbers], key=loss)


def guessed(number: int | None, columns: Columns, outcome: Outcome) -> Fit:
    """A guess as a model. A number is taken as it stands, and a chance is read off one curve."""
    outcome = replace(outcome.for_final_fit(), multiplies=False, error_sizes=1.0)
    objective = Objective(outcome, outcome.labels.astype(float))
    dtype = np.float64 if number is None else columns[number].values.dtype.type
    fit = Fit.constant(objective, outcome.spread, dtype)
    if number is None:
        return fit
    column = columns[number]
    if outcome.kind != "numeric":
        return fit.with_entries([Entry.of(shapes.any_curve(number, column), columns)])
    level, entry = as_it_stands(number, columns, outcome)
    if (unknown := np.isnan(column.values)).any():
        # Without a history, the guess is what is typical of other examples without one.
        seen = outcome.weights > 0
        labels = outcome.labels[seen & unknown if (seen & unknown).any() else seen]
        entry.weights[-1] = (labels.mean() if outcome.asks_for_mean else np.median(labels)) - level
    return fit.fixed_at(level, [entry])


def as_it_stands(number: int, columns: Columns, outcome: Outcome) -> tuple[float, Entry]:
    """The intercept and the factor that together predict a guess's own value."""
    (term, _), *_ = shapes.line(number, columns[number], outcome)
    assert isinstance(term, Curve)
    entry, values = Entry.of(term, columns), columns[number].values
    low, high = np.log(term.pieces[0]) if outcome.multiplies else term.pieces[0]
    entry.weights[0] = high - low
    heights = term.heights(values[~np.isnan(values)])[0]
    return float(low + (high - low) * heights.mean(dtype=float)), entry


def with_error_sizes(outcome: Outcome, guess: Column) -> Outcome:
    """A large series errs by more than a small one, and so does one without a past.

    Unless each error is measured against what is usual for its kind, a few examples decide all.
    """
    if outcome.kind != "numeric" or outcome.asks_for_mean:
        return outcome
    weights, codes = outcome.weights, guess.codes
    typical = float(np.median(outcome.labels[weights > 0]))
    errors = weights * np.abs(outcome.labels - np.nan_to_num(guess.values, nan=typical))
    if not (mean := errors.sum() / weights.sum()):
        return outcome
    # One example with the mean error joins each bin of the guess, so that no size is 0.
    one = weights[weights > 0].mean()
    sizes = (np.bincount(codes, errors) / mean + one) / (np.bincount(codes, weights) + one)
    return replace(outcome, error_sizes=sizes[codes])
