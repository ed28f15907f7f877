"""Beam search for the conjunctions of checks that best fit a gradient."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from relearn.boost.factors.columns import Column
from relearn.boost.factors.screening import Histograms, contrast_gain
from relearn.boost.factors.shapes import Proposal
from relearn.boost.factors.terms import Check, Conjunction

LARGEST_SET = 6
"""The most categories that one check names. A longer list is no longer read."""


class _Candidate(NamedTuple):
    net_gain: float
    """The gain, less the penalties of the columns and the penalty for choosing the cuts."""
    checks: tuple[Check, ...]
    penalty: float
    complexity: float


class ConjunctionSearch:
    """One search among the `chosen` columns. Using a column costs its penalty, in units of gain."""

    def __init__(
        self,
        columns: Sequence[Column],
        chosen: Sequence[int],
        penalties: np.ndarray,
        gradient: np.ndarray,
        curvature: np.ndarray,
        ridge: float,
    ) -> None:
        self.columns, self.chosen, self.penalties, self.ridge = (
            columns,
            chosen,
            penalties[chosen],
            ridge,
        )
        self.gradient, self.curvature = gradient, curvature
        self._pool = [columns[number] for number in chosen]
        self._is_category = np.array([column.kind == "category" for column in self._pool])
        self._cuts = np.array([column.bins - 1 for column in self._pool])
        self._trust = np.array([column.trust for column in self._pool])[:, None]
        self._directions = np.array([column.direction for column in self._pool])

    def run(self, max_length: int, width: int, min_length: int = 2) -> list[Proposal]:
        """The best conjunctions of at least `min_length` columns. Each beats its parent."""
        beam, found = [_Candidate(-math.inf, (), 0.0, 0.0)], []
        for _ in range(max_length):
            children = {
                child.checks: child for parent in beam for child in self._children(parent, width)
            }
            ranked = sorted(children.values(), key=_best_first)
            # Plain checks that say little alone may say most together, so two stay too.
            beam = ranked[:width] + sorted(ranked[width:], key=lambda child: child.penalty)[:2]
            found += [
                child for child in beam if len(Conjunction(child.checks).columns) >= min_length
            ]
        found = [each for each in found if not _is_neither_nor(each.checks)]
        best = sorted(found, key=_best_first)[:width]
        return [Proposal(Conjunction(each.checks), each.complexity) for each in best]

    def _children(self, parent: _Candidate, width: int) -> Iterator[_Candidate]:
        """The parent with one more check, no two on the same side of one column."""
        rows = None
        if parent.checks:
            rows = np.flatnonzero(Conjunction(parent.checks).holds(self.columns))
        gradients, hessians, order = self._ordered(
            Histograms.of(self._pool, self.gradient, self.curvature, rows)
        )
        below, hessian_below = np.cumsum(gradients, axis=1), np.cumsum(hessians, axis=1)
        gradient_sums = np.stack([below, below[:, -1:] - below])
        hessian_sums = np.stack([hessian_below, hessian_below[:, -1:] - hessian_below])
        total_gradient, total_hessian = self.gradient.sum(), self.curvature.sum()
        complexities = self._complexities(hessians > 0)
        net_gains = (
            contrast_gain(gradient_sums, hessian_sums, total_gradient, total_hessian, self.ridge)
            - complexities
        )
        net_gains *= np.where(net_gains > 0, self._trust, 1)
        net_gains -= (self.penalties + parent.penalty + parent.complexity)[:, None]
        raises = np.sign(gradient_sums - hessian_sums * total_gradient / total_hessian)
        asked = self._directions[:, None] * np.array([-1, 1])[:, None, None]
        own = Conjunction(parent.checks).signs(self.columns)[0]
        net_gains[(raises * asked < 0) | (raises * own < 0) | (hessian_sums <= 0)] = -math.inf
        best = net_gains.max(axis=2)
        order_of_merit = np.argsort(-best.ravel().round(9), kind="stable")
        is_plain = np.tile(self.penalties <= np.quantile(self.penalties, 0.25), 2)[order_of_merit]
        for place in dict.fromkeys([*order_of_merit[:width], *order_of_merit[is_plain][:2]]):
            above, k = divmod(int(place), len(self._pool))
            level = int(net_gains[above, k].round(9).argmax())
            if best[above, k] > parent.net_gain:
                check = self._check(k, bool(above), level, order[k])
                kept = [c for c in parent.checks if c[:2] != check[:2] or c.members]
                penalty, complexity = (
                    parent.penalty + self.penalties[k],
                    parent.complexity + complexities[k, level],
                )
                yield _Candidate(best[above, k], tuple(sorted({*kept, check})), penalty, complexity)

    def _ordered(self, sums: Histograms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sums of the known bins. Categories are put in the order of their effects."""
        gradients, hessians = sums.gradients[:, 1:], sums.hessians[:, 1:]
        places = np.broadcast_to(np.arange(gradients.shape[1]), gradients.shape)
        mean = gradients.sum(axis=1, keepdims=True) / (hessians.sum(axis=1, keepdims=True) + 1e-12)
        effects = (gradients - mean * hessians) / (hessians + self.ridge)
        keys = np.where(self._is_category[:, None], effects, places)
        order = np.argsort(np.where(places > self._cuts[:, None], np.inf, keys), kind="stable")
        return (
            np.take_along_axis(gradients, order, 1),
            np.take_along_axis(hessians, order, 1),
            order,
        )

    def _complexities(self, is_filled: np.ndarray) -> np.ndarray:
        """Columns by cuts: what choosing the cut, or each category of a set, gains by chance."""
        below, cuts = np.cumsum(is_filled, axis=1), self._cuts[:, None]
        above, is_category = below[:, -1:] - below, self._is_category[:, None]
        named = np.where(is_category, np.minimum(below, above), 1)
        complexities = named * np.log(np.maximum(cuts - is_category, 1)) * (1 + 0.5 * is_category)
        return np.where((below == 0) | (above == 0) | (named > LARGEST_SET), np.inf, complexities)

    def _check(self, k: int, above: bool, level: int, order: np.ndarray) -> Check:
        column = self._pool[k]
        if column.kind != "category":
            return Check(self.chosen[k], above, float(column.cuts[level]))
        low, high = order[: level + 1].tolist(), order[level + 1 : column.bins].tolist()
        return among(self.chosen[k], column, *((high, low) if above else (low, high)))


def among(number: int, column: Column, inside: Sequence[int], outside: Sequence[int]) -> Check:
    """That a category is one of `inside`: by naming those, or else as "none of the others"."""
    present = set(np.unique(column.ordered).astype(int).tolist()) - {0}
    named, others = (tuple(sorted(present.intersection(side))) for side in (inside, outside))
    is_affirmed = 0 not in inside if column.has_unnamed else len(named) <= max(len(others), 2)
    if not (named if is_affirmed else others):
        return Check(
            number, 0 not in inside, members=tuple(sorted(outside if 0 in inside else inside))
        )
    return Check(number, is_affirmed, members=named if is_affirmed else others)


def _is_neither_nor(checks: Sequence[Check]) -> bool:
    """A rule such as "is not gold and has no orders" reads better as two factors."""
    denials = (not check.affirmed and (bool(check.members) or check.cut == 1) for check in checks)
    return len(checks) > 1 and all(denials)


def _best_first(candidate: _Candidate) -> tuple[float, tuple[Check, ...]]:
    return -round(candidate.net_gain, 8), candidate.checks
