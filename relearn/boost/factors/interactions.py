"""Factors of several columns: curves that vary with a category, and the test of a conjunction.

As in Lou, Caruana, Gehrke and Hooker's *Accurate Intelligible Models with Pairwise Interactions*,
a two-way table is judged by what it adds to the main effects. Its cases are found as in Zeileis,
Hothorn and Hornik's *Model-Based Recursive Partitioning*: where a curve's gradients differ most.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from relearn.boost.factors.columns import Column, Columns
from relearn.boost.factors.evidence import Trial
from relearn.boost.factors.fit import Entry, Fit
from relearn.boost.factors.shapes import complexity_of
from relearn.boost.factors.terms import Check, Conjunction, Curve, Term, TwoWay

_MOST_CASES, _MOST_VALUES = 4, 31
"""The columns of a two-way table, and the values of what it varies with: the days of a month."""
_MOST_MODIFIERS, _JUDGED = 16, 4
"""The plainest columns that a curve may vary with, and the tables that get the full score test."""
_LEAST_SHARE = 0.01
"""A table is long to read, so it must save this share of the loss."""
_BETTER_THAN_APART, _ADDS_TO_APART = 4.0, 12.0
"""The gains that show an interaction. Its cuts were chosen to suit it, so a tie is not enough."""
_SHARE_BEYOND = 0.25
"""On large data any two causes interact a little. So much of its gain must be beyond theirs."""


def is_modifier(column: Column) -> bool:
    """Whether a curve may vary with it, as with a category, a flag or the hour."""
    if not (column.is_plain and column.trust == 1 and not column.direction):
        return False
    if not 1 < column.bins <= _MOST_VALUES or not column.codes.all():
        return False
    values = np.unique(column.ordered)
    return len(values) <= _MOST_VALUES and bool(np.all(values == values.round()))


def table_count(fit: Fit) -> int:
    return sum(isinstance(term, TwoWay) for term in fit.terms)


def best_table(
    fit: Fit, columns: Sequence[Column], curves: Iterable[Entry], by: Sequence[int] | None = None
) -> Entry | None:
    """The best way for one of the fit's `curves` to vary, if any clearly does.

    It varies with one of the columns `by`, or without them with one of the plainest that may serve.
    The entry's weights are what it adds to the curve.
    """
    if by is None:
        by_cost = sorted(range(len(columns)), key=lambda number: columns[number].cost)
        by = [*itertools.islice((n for n in by_cost if is_modifier(columns[n])), _MOST_MODIFIERS)]
    offers = [
        offer
        for entry in curves
        if isinstance(entry.term, Curve) and not columns[entry.term.column].direction
        for offer in _tables(fit, entry, columns, by)
    ]
    offers.sort(key=lambda offer: -round(offer[0], 3))
    best, most = None, _LEAST_SHARE * 2 * fit.loss
    for _, table in offers[:_JUDGED]:
        verdict = Trial.of(fit, table, columns).verdict()
        penalty = 2 * (
            math.log(len(offers)) + complexity_of(table, columns) + columns[table.by].cost
        )
        if verdict.evidence > penalty and verdict.naive > most:
            best, most = verdict.entry, verdict.naive
    return best


def with_table(fit: Fit, entry: Entry, position: int) -> Fit:
    """The fit with a table in the place of its curve, or if it has no such factor at `position`."""
    table, entries = entry.term, list(fit.entries)
    assert isinstance(table, TwoWay)
    if table.curve in fit.terms:
        position = fit.terms.index(table.curve)
        shared = np.tile(entries.pop(position).weights, len(table.cases))
        entry = replace(entry, weights=np.append(shared, np.zeros(len(table.cases))))
    return fit.with_entries([*entries[:position], entry, *entries[position:]])


def _tables(
    fit: Fit, entry: Entry, columns: Sequence[Column], by: Iterable[int]
) -> Iterator[tuple[float, TwoWay]]:
    """For each modifier, the curve's best table, and roughly what that gains."""
    assert isinstance(entry.term, Curve)
    rows = np.vstack([np.ones_like(entry.basis[:1]), entry.basis])
    weighted = rows * fit.curvature.astype(rows.dtype)
    # Whitened, each row's gradient can be judged by itself.
    information = (weighted @ rows.T).astype(float) + np.eye(len(rows)) / fit.spread**2
    try:
        root = np.linalg.cholesky(information)
    except np.linalg.LinAlgError:  # Where a fit is nearly exact, rounding can outweigh the prior.
        return
    white = np.linalg.inv(root) @ rows
    gradients, curvatures = white * fit.gradient, white * white * fit.curvature
    # Whether the cases differ in level is a matter for a main effect.
    gradients, curvatures = gradients[1:], curvatures[1:]
    for number in by:
        if number == entry.term.column:
            continue
        column = columns[number]
        sums = np.array([np.bincount(column.codes, r, column.bins + 1)[1:] for r in gradients]).T
        sizes = np.array([np.bincount(column.codes, r, column.bins + 1)[1:] for r in curvatures]).T
        order = np.arange(column.bins)
        if column.kind == "category":
            effects = sums / (sizes + 0.01)
            leading = np.linalg.eigh(effects.T @ sums + sums.T @ effects)[1][:, -1]
            order = np.argsort((effects @ leading * np.sign(leading.sum())).round(9), kind="stable")
        ends, gain = _partition(sums[order], sizes[order])
        if ends:
            yield gain, TwoWay(entry.term, number, _cases(number, column, np.split(order, ends)))


def _partition(gradients: np.ndarray, hessians: np.ndarray) -> tuple[list[int], float]:
    """Where to cut a run of bins, each with a gradient and a Hessian for every row of a curve."""
    sums, sizes = (np.vstack([0 * each[0], each.cumsum(axis=0)]) for each in (gradients, hessians))

    def gain(ends: Sequence[int]) -> float:
        edges = [0, *ends, len(gradients)]
        # The Hessians add up to 1, so the ridge keeps a case from being a sliver.
        parts = np.diff(sums[edges], axis=0) ** 2 / (np.diff(sizes[edges], axis=0) + 0.01)
        return float(parts.sum() - 2 * math.log(len(gradients) + 1) * parts[1:].size)

    ends: list[int] = []
    while len(ends) < min(_MOST_CASES, len(gradients)) - 1:
        wider = (sorted([*ends, end]) for end in range(1, len(gradients)) if end not in ends)
        best = max(wider, key=lambda each: round(gain(each), 6))
        if gain(best) <= 1.05 * max(gain(ends), 0):
            break
        ends = best
    return ends, gain(ends)


def _cases(number: int, column: Column, runs: Sequence[np.ndarray]) -> tuple[Conjunction, ...]:
    """A test for each run of bins. Every known value passes exactly one."""
    if column.kind == "category":
        # The run with the unnamed values also takes any that are new.
        named = tuple(sorted(int(k) for run in runs if 0 not in run for k in run))
        checks = (
            Check(number, False, members=named)
            if 0 in run
            else Check(number, True, members=tuple(sorted(run.tolist())))
            for run in runs
        )
        return tuple(Conjunction((check,)) for check in checks)
    cuts = [None, *(float(column.cuts[run[0] - 1]) for run in runs[1:]), None]
    sides = (zip((True, False), pair, strict=True) for pair in itertools.pairwise(cuts))
    return tuple(
        Conjunction(tuple(Check(number, side, cut) for side, cut in pair if cut is not None))
        for pair in sides
    )


def is_interaction(
    fit: Fit, entry: Entry, rivals: Iterable[Sequence[Term]], columns: Columns
) -> bool:
    """Whether a conjunction fits clearly better than separate factors on its columns would.

    Each of the `rivals` is such a set of factors. It is no fault that they also fit better, so long
    as the conjunction still adds much to them. If nothing ever happens without it, a tie will do.
    """
    apart = min(
        (
            fit.with_entries([*fit.entries, *(Entry.of(t, columns) for t in terms)])
            for terms in rivals
        ),
        key=lambda each: each.loss,
    )
    alone = fit.with_entries([*fit.entries, entry])
    outside = fit.objective.labels[(entry.basis[0] == 0) & (fit.objective.outcome.weights > 0)]
    if len(outside) and outside.min() == outside.max():
        worse = fit.objective.loss(alone.scores) - fit.objective.loss(apart.scores)
        if 2 * worse <= _ADDS_TO_APART:
            return True
    if 2 * (apart.loss - alone.loss) >= _BETTER_THAN_APART * entry.inflation:
        return True
    least = max(_ADDS_TO_APART, _SHARE_BEYOND * 2 * (fit.loss - alone.loss) / entry.inflation)
    return Trial.of(apart, entry.term, columns).verdict().evidence >= least
