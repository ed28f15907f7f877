"""Makes fitted factors plain: exact round cuts, no needless level, and no needless turn."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from relearn.boost.factors.columns import Column, Columns
from relearn.boost.factors.conjunctions import LARGEST_SET, among
from relearn.boost.factors.fit import Entry, Fit
from relearn.boost.factors.terms import Check, Conjunction, Curve, Grouping, Term, TwoWay
from relearn.learning.thresholds import calendar_cuts

_CLEAR_STEP = 4.0
"""A step between two levels must be two standard errors high."""
_CLEAR_UNKNOWN = 2.0
"""An effect for unknown values must predict better than none would, as Akaike's criterion asks."""
_TURN_PENALTIES = (0.0, 4.0, 18.0, 32.0, 46.0)
"""What an effect must gain to turn so many times: one turn is natural, and more are suspect."""
_NEGATION = 0.3
"""A rule says "below" only where that is rarer than "at least" by this share of the examples."""
_ROUNDNESS, _ROUNDNESS_EACH = 1.0, 1e-4
"""The log-likelihood that a rounder cut may lose: what the data cannot tell from nothing, and for
each example what no user could."""


def sharpened(fit: Fit, entry: Entry, scores: np.ndarray, columns: Columns) -> Term:
    """A factor with each cut at the roundest of the places that the examples favour.

    `scores` include the factor's effect.
    """
    term = entry.term
    if isinstance(term, Conjunction):
        return _sharpened_checks(fit, entry, scores, term, columns)
    if isinstance(term, Curve) and not term.is_sloped:
        return _sharpened_steps(fit, entry, scores, term, columns[term.column])
    return term


def _sharpened_checks(
    fit: Fit, entry: Entry, scores: np.ndarray, term: Conjunction, columns: Columns
) -> Conjunction:
    without = scores - entry.effects
    extra = fit.objective.losses(without + entry.weights[0]) - fit.objective.losses(without)
    checks = list(term.checks)
    for number, check in enumerate(checks):
        if not check.members:
            column = columns[check.column]
            others = [other.holds(columns) for other in checks if other is not check]
            rows = np.logical_and.reduce([~np.isnan(column.values), *others])
            above = extra[rows] * (1 if check.affirmed else -1) / entry.inflation
            checks[number] = check._replace(cut=_best_cut(column, rows, above, check.cut))
    return Conjunction(tuple(checks))


def _sharpened_steps(
    fit: Fit, entry: Entry, scores: np.ndarray, term: Curve, column: Column
) -> Curve:
    cuts = [-math.inf, *(low for low, _ in term.pieces), math.inf]
    for number, rise in enumerate(entry.weights[: term.rises], 1):
        below = scores - rise * (column.values >= cuts[number])
        extra = (fit.objective.losses(below + rise) - fit.objective.losses(below)) / entry.inflation
        rows = (column.values >= cuts[number - 1]) & (column.values < cuts[number + 1])
        cuts[number] = _best_cut(column, rows, extra[rows], cuts[number])
    return replace(term, pieces=tuple((cut, cut) for cut in cuts[1:-1]))


def _best_cut(column: Column, rows: np.ndarray, extra: np.ndarray, cut: float) -> float:
    """`extra` is what each of the `rows` loses by lying above the cut, and not below it."""
    values, places = np.unique(column.values[rows], return_inverse=True)
    if len(values) < 2:
        return cut
    # Entry k is the loss, but for a constant, when the values up to the k-th lie below the cut.
    losses = -np.cumsum(np.bincount(places, extra))[:-1]
    best = int(losses.argmin())
    # Where one cut parts the labels cleanly, no example may be given up for a rounder one.
    slack = _ROUNDNESS + len(extra) * _ROUNDNESS_EACH
    if _is_clean(extra, places, best):
        slack = min(_ROUNDNESS, float(np.abs(extra).mean()) * 0.9)
    worse = np.flatnonzero(losses > losses[best] + slack)
    first = worse[worse < best].max(initial=-1) + 1
    last = worse[worse > best].min(initial=len(losses))
    low, high = (
        float(f"{values[k]:.7g}") if values.itemsize < 8 else values[k] for k in (first, last)
    )
    if low >= high:
        return cut
    if column.kind == "date":
        return float(np.append(calendar_cuts(np.array([low, high]), 2), cut)[0])
    return column.roundest(float(low), float(high))


def _is_clean(extra: np.ndarray, places: np.ndarray, best: int) -> bool:
    return bool(np.all((extra <= 0) == (places > best)))


def pruned(fit: Fit, columns: Columns) -> Fit:
    """The fit without the levels that are not clearly apart, and the turns that are not clear."""
    while faults := sorted(_faults(fit, columns)):
        _, position, row = faults[0]
        fit = without_row(fit, position, row, columns)
    return fit


def without_row(fit: Fit, position: int, row: int, columns: Columns) -> Fit:
    """Refitted without one basis row of one factor."""
    entry = fit.entries[position]
    term = entry.term.without(row)
    if term is None:
        return fit.replacing(position)
    weights = np.delete(entry.weights, row)
    return fit.replacing(position, [Entry(term, term.basis(columns), weights, entry.inflation)])


def standard_scores(fit: Fit, position: int) -> np.ndarray:
    """Each weight of a factor, in units of its standard error."""
    entry, variances = fit.entries[position], fit.covariance.diagonal()[fit.spans[position]]
    return entry.weights / np.sqrt(np.maximum(variances, 1e-300) * entry.inflation)


def _wald(fit: Fit, position: int) -> float:
    """The chi-squared of a whole factor, given the others."""
    entry, span = fit.entries[position], fit.spans[position]
    apart = np.linalg.solve(fit.covariance[span, span], entry.weights)
    return float(entry.weights @ apart) / entry.inflation


def _faults(fit: Fit, columns: Columns) -> Iterator[tuple[float, int, int]]:
    """The basis rows that should go: how clear each is, its factor's position, and its own."""
    for position, entry in enumerate(fit.entries):
        term, scores = entry.term, standard_scores(fit, position)
        if isinstance(term, TwoWay):
            continue
        is_faulty = scores * term.signs(columns) < 0
        if not isinstance(term, Conjunction):
            rises = scores[: term.rises]
            is_faulty[: term.rises] |= rises * _plainest_signs(rises) < 0
            if term.rises > 1 and not (isinstance(term, Curve) and term.is_sloped):
                is_faulty[: term.rises] |= rises**2 < _CLEAR_STEP
            is_faulty[term.rises :] = scores[term.rises :] ** 2 < _CLEAR_UNKNOWN
        if len(fit.entries) > 1 and _wald(fit, position) < _CLEAR_STEP:
            is_faulty[:] = True
        yield from ((scores[row] ** 2, position, int(row)) for row in np.flatnonzero(is_faulty))


def _plainest_signs(scores: np.ndarray) -> np.ndarray:
    """The way that each piece should run: what the data lose by it, plus its turns, is least."""

    def loss(signs: tuple[int, ...]) -> float:
        turns = sum(a != b for a, b in itertools.pairwise(signs))
        return float((np.minimum(scores * signs, 0) ** 2).sum()) + _TURN_PENALTIES[turns]

    return np.array(min(itertools.product((1, -1), repeat=len(scores)), key=loss))


def with_rules(fit: Fit, columns: Columns, kept: Collection[object]) -> Fit:
    """Each factor of two levels as a yes-or-no rule, but for those on the `kept` columns.

    Unknown values fail a rule. So it is stated the way round that suits them, and not at all if
    they differ clearly from both levels.
    """
    for position, entry in enumerate(fit.entries):
        term = entry.term
        if isinstance(term, Conjunction | TwoWay) or term.rises > 1 or term.column in kept:
            continue
        if isinstance(term, Curve) and term.is_sloped:
            continue
        if isinstance(term, Grouping) and min(map(len, term.groups)) > LARGEST_SET:
            continue
        sides = _sides(term, columns, fit.objective.outcome.weights)
        sides = sides if not columns[term.column].codes.all() else sides[:1]
        rules = [_as_rule(entry, Conjunction((side,)), columns) for side in sides]
        tried = [fit.replacing(position, [rule]) for rule in rules]
        slack = _CLEAR_STEP / 2 * entry.inflation
        best = next(each for each in tried if each.loss <= min(t.loss for t in tried) + slack / 4)
        if not term.has_unknown or best.loss <= fit.loss + slack:
            fit = best
    return fit


def _as_rule(entry: Entry, rule: Conjunction, columns: Columns) -> Entry:
    """The rule with the height of the entry's one step, so that the prior stays as slack."""
    basis = rule.basis(columns)
    weights = entry.weights[:1] * np.sign(basis[0] @ entry.basis[0])
    return Entry(rule, basis, weights, entry.inflation)


def _sides(term: Curve | Grouping, columns: Columns, weights: np.ndarray) -> list[Check]:
    """The two ways to state it, the plainer first: "is gold", or the exception and not the norm."""
    if isinstance(term, Grouping):
        column = columns[term.column]
        sides = [among(term.column, column, *groups) for groups in (term.groups, term.groups[::-1])]
    else:
        sides = [Check(term.column, affirmed, term.pieces[0][0]) for affirmed in (True, False)]

    def awkwardness(side: Check) -> float:
        share = weights @ side.holds(columns) / weights.sum()
        return float(share + (0 if side.affirmed else 1 if side.members else _NEGATION))

    return sorted(sides, key=awkwardness)


def rule_count(term: Term) -> int:
    """The most rules that it takes to write a factor down."""
    if isinstance(term, Conjunction):
        return 1
    if isinstance(term, TwoWay):
        return len(term.cases) * (rule_count(term.curve) + 1)
    if isinstance(term, Curve) and term.is_sloped:
        return term.rises + (2 if term.growth else 1)
    return 1 if term.rises == 1 and not term.has_unknown else term.rises + 1 + term.has_unknown


def capped(
    fits: Sequence[Fit],
    columns: Columns,
    max_rules: int | None,
    rules_of: Callable[[Term], int] = rule_count,
) -> list[Fit]:
    """The fits without their least clear levels, until they take no more than so many rules."""
    fits = list(fits)
    while max_rules and sum(rules_of(term) for fit in fits for term in fit.terms) > max_rules:
        _, output, position, row = min(
            (abs(score), output, position, row)
            for output, fit in enumerate(fits)
            for position in range(len(fit.entries))
            for row, score in enumerate(standard_scores(fit, position))
        )
        fits[output] = without_row(fits[output], position, row, columns)
    return fits
