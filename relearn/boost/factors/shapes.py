"""The bands, slopes or groups to try on one column."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from relearn.boost.factors.columns import UNKNOWN, Column, Columns
from relearn.boost.factors.losses import Outcome
from relearn.boost.factors.screening import contrast_gain
from relearn.boost.factors.terms import Check, Conjunction, Curve, Grouping, Term, TwoWay

MOST_LEVELS = 5
"""More bands than this are no longer taken in at a glance."""
_LEAST_CUT_GAIN = 6.0
"""What a further cut must gain, on top of the penalty for choosing its place."""
_FEWEST_BINS_FOR_SLOPES = 5
"""With fewer values than bands, the bands can say all that slopes could."""
_MANY_VALUES = 12
"""A category with more may have a small effect for every value, and a clear one for none."""
_MANY_EXAMPLES = 3000
"""From here on there are enough examples for a fifth piece, in the upper tail."""

_knots: WeakKeyDictionary[Column, dict[bool, list[float]]] = WeakKeyDictionary()


class Proposal(NamedTuple):
    """A factor to try. `complexity` is what its freedom to place cuts would gain by chance."""

    term: Term
    complexity: float = 0.0


def stepped(
    number: int, column: Column, gradients: np.ndarray, hessians: np.ndarray, ridge: float
) -> Iterator[Proposal]:
    """The best bands or groups, from the sums of the gradient and curvature for each code."""
    has_unknown = bool(hessians[UNKNOWN] > 0)
    gradients, hessians = gradients[1 : column.bins + 1], hessians[1 : column.bins + 1]
    if column.kind == "category":
        is_long = np.count_nonzero(hessians) > _MANY_VALUES
        grouped = _grouped(number, gradients, hessians, ridge, has_unknown)
        yield from itertools.islice(grouped, 1 if is_long else None)
        if is_long:
            yield from _shrunk(number, gradients, hessians, ridge, has_unknown)
        return
    if column.kind == "flag":
        sides = (True, False) if has_unknown else (True,)
        yield from (Proposal(Conjunction((Check(number, side, 1.0),))) for side in sides)
        return
    complexity = math.log(column.bins - 1)
    ends = _segmented(gradients, hessians, ridge, _LEAST_CUT_GAIN + complexity, column.direction)
    for count in sorted({1, len(ends)}) if ends else ():
        cuts = column.cuts[np.sort(ends[:count]) - 1].tolist()
        yield Proposal(
            Curve(number, tuple(zip(cuts, cuts, strict=True)), has_unknown), complexity * count
        )


def sloped(number: int, column: Column, *, wide: bool) -> Iterator[Proposal]:
    """Slopes between quantiles. With `wide` they reach further into the tails."""
    if column.kind == "number" and column.bins >= _FEWEST_BINS_FOR_SLOPES:
        known = _knots.setdefault(column, {})
        if wide not in known:
            known[wide] = _round_knots(column, wide)
        if len(known[wide]) > 2:
            has_unknown = not column.codes.all()
            yield Proposal(Curve(number, tuple(itertools.pairwise(known[wide])), has_unknown))


def line(number: int, column: Column, outcome: Outcome) -> Iterator[Proposal]:
    """One slope that carries on beyond the values seen. Where effects multiply, it is a power."""
    ordered, has_unknown = column.ordered.astype(float), not column.codes.all()
    if outcome.multiplies and (ordered[0] < 0 or ordered[-1] <= 0):
        return
    if not outcome.multiplies:
        low, high = knot_between(column, ordered, 0, 0.02), knot_between(column, ordered, 0.98, 1)
        high = high if high > low else low + float(np.ptp(ordered))
        yield Proposal(Curve(number, ((low, high),), has_unknown, "line"))
        return
    above = ordered[ordered > 0]
    high = knot_between(column, above, 0.98, 1)
    if len(above) == len(ordered):
        # A logarithm must stop somewhere short of 0. Let that be far below any value yet seen.
        low = 10.0 ** math.floor(math.log10(above[0]) - 1)
        yield Proposal(Curve(number, ((low, high),), has_unknown, "log"))
    elif column.guess:
        low = knot_between(column, above, 0, 0.02)
        yield Proposal(Curve(number, ((low, max(high, 2 * low)), (low, low)), has_unknown, "log"))


def any_curve(number: int, column: Column) -> Term:
    """A shape that was not chosen by the labels: slopes, or else a band for each value."""
    cuts = column.cuts[: None if column.kind == "category" else MOST_LEVELS].tolist()
    steps = Curve(number, tuple(zip(cuts, cuts, strict=True)), not column.codes.all())
    return next((each.term for each in sloped(number, column, wide=False)), steps)


def _round_knots(column: Column, wide: bool) -> list[float]:
    """Round numbers near the quantiles.

    The outer knots stop short of the extremes, so that an outlier gets an effect like its
    neighbours'. An amount often follows another amount all the way, hence `wide`.
    """
    # A value that most examples share, such as a count of 0, must not use up the quantiles.
    ordered = column.ordered
    distinct, repeats = np.unique(ordered, return_counts=True)
    others = max(len(ordered) - repeats.max(), 4)
    values = np.repeat(distinct, np.minimum(repeats, math.ceil(others / 4))).astype(float)

    between = partial(knot_between, column, values)
    tail = 0.002 if wide else 0.03
    inner = (0.2, 0.45, 0.7, 0.9) if len(ordered) >= _MANY_EXAMPLES else (0.25, 0.5, 0.75)
    knots = [between(0, tail), between(1 - tail, 1 - tail / 10)]
    return sorted({*knots, *(between(share - 0.05, share + 0.05) for share in inner)})


def knot_between(
    column: Column, ordered: np.ndarray, low: float, high: float, leeway: float = 0.02
) -> float:
    """The roundest number between two quantiles of some of a column's values."""
    first, last = (ordered[round(share * (len(ordered) - 1))] for share in (low, high))
    if first != round(first):  # Neighbours may be equal, with many digits.
        first, last = first - abs(first) * leeway, last + abs(last) * leeway
    # The values were held in single precision, whose last digits are noise.
    return column.roundest(float(f"{first:.7g}"), float(f"{last:.7g}"), closed=True)


def _segmented(
    gradients: np.ndarray, hessians: np.ndarray, ridge: float, least_gain: float, direction: int = 0
) -> list[int]:
    """Where to cut a run of bins, best first: split the best segment until no split pays."""
    gradient_sums, hessian_sums = (
        np.concatenate([[0], np.cumsum(each)]) for each in (gradients, hessians)
    )

    @lru_cache
    def best_split(start: int, end: int) -> tuple[float, int]:
        if end - start < 2:
            return 0.0, start
        below, hessian_below = (
            gradient_sums[start + 1 : end] - gradient_sums[start],
            hessian_sums[start + 1 : end] - hessian_sums[start],
        )
        total_gradient, total_hessian = (
            gradient_sums[end] - gradient_sums[start],
            hessian_sums[end] - hessian_sums[start],
        )
        gains = contrast_gain(below, hessian_below, total_gradient, total_hessian, ridge)
        gains *= (below * total_hessian - hessian_below * total_gradient) * direction <= 0
        return float(gains.max()), start + 1 + int(gains.round(9).argmax())

    ends: list[int] = []
    while len(ends) < MOST_LEVELS - 1:
        segments = itertools.pairwise([0, *sorted(ends), len(gradients)])
        gain, end = max(best_split(*segment) for segment in segments)
        if gain <= (least_gain if ends else 0):
            break
        ends.append(end)
    return ends


def _grouped(
    number: int, gradients: np.ndarray, hessians: np.ndarray, ridge: float, has_unknown: bool
) -> Iterator[Proposal]:
    """Order the categories by their effects and cut that order, as Fisher showed to be best.

    A category whose effect is unclear is not named: it stays with the rare ones, in category 0.
    """
    gradients = gradients - hessians * gradients.sum() / (hessians.sum() + 1e-12)
    clarity = contrast_gain(gradients, hessians, np.zeros(1), hessians.sum(), ridge)
    present = np.count_nonzero(hessians)
    # Naming one of many categories is a choice that chance could have made too.
    naming = math.log(max(int(present) - 1, 1))
    is_named = (clarity >= min(naming, clarity.max())) | (
        hessians > hessians.sum() / MOST_LEVELS**2
    )
    is_named[0] = False
    units = [[int(k)] for k in np.flatnonzero(is_named)] + [np.flatnonzero(~is_named).tolist()]
    gradient_sums, hessian_sums = (
        np.array([each[unit].sum() for unit in units]) for each in (gradients, hessians)
    )
    order = np.argsort(gradient_sums / (hessian_sums + ridge), kind="stable")
    ends = _segmented(gradient_sums[order], hessian_sums[order], ridge, _LEAST_CUT_GAIN + naming)
    for count in sorted({1, len(ends)}) if ends else ():
        runs = np.split(order, sorted(ends[:count]))
        groups = tuple(tuple(sorted(k for unit in run for k in units[unit])) for run in runs)
        sizes = np.array([np.count_nonzero(hessians[list(group)]) for group in groups])
        yield Proposal(Grouping(number, groups, has_unknown), _partition_complexity(sizes))


def _shrunk(
    number: int, gradients: np.ndarray, hessians: np.ndarray, ridge: float, has_unknown: bool
) -> Iterator[Proposal]:
    """Every value in one of a few groups, by its best linear unbiased prediction.

    That is its own effect, shrunk toward none as far as its examples are few. The variance of the
    effects is DerSimonian and Laird's estimate.
    """
    total, is_present = hessians.sum(), hessians > 0
    gradients = gradients - hessians * gradients.sum() / total
    excess = (gradients[is_present] ** 2 / hessians[is_present]).sum() - is_present.sum() + 1
    variance = excess / max(total - hessians @ hessians / total, 1e-12)
    if variance <= 0:
        return
    precisions = hessians + 1 / variance
    order = np.argsort((gradients / precisions).round(9), kind="stable")
    order = order[is_present[order] | (order == 0)]
    if ends := _segmented(gradients[order], precisions[order], 0.0, _LEAST_CUT_GAIN):
        groups = tuple(tuple(sorted(run.tolist())) for run in np.split(order, sorted(ends)))
        term = Grouping(number, groups, has_unknown, float(variance * ridge))
        yield Proposal(term, float(np.log1p(variance * hessians).sum()))


def _partition_complexity(sizes: np.ndarray) -> float:
    """The logarithm of the ways to deal categories into groups of these sizes, and half again.

    Chance gains twice the logarithm of the independent ways, and these overlap.
    """
    ways = math.lgamma(sizes.sum() + 1) - sum(math.lgamma(size + 1) for size in sizes)
    return 1.5 * max(ways - math.lgamma(len(sizes) + 1), 0)


def complexity_of(term: Term, columns: Columns) -> float:
    """What was counted for the cuts or groups of a factor when it was proposed."""
    if isinstance(term, Conjunction):
        return sum(
            math.log(max(columns[check.column].bins - 1 - bool(check.members), 1))
            * (1.5 * len(check.members) or 1)
            for check in term.checks
        )
    if isinstance(term, TwoWay):
        return (len(term.cases) - 1) * math.log(columns[term.by].bins)
    if isinstance(term, Grouping):
        return _partition_complexity(np.array([len(group) for group in term.groups]))
    return 0.0 if term.is_sloped else term.rises * math.log(max(columns[term.column].bins - 1, 1))
