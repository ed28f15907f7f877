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
    merit: float
    """The gain, less the prices of the columns and the charge for choosing the cuts."""
    checks: tuple[Check, ...]
    price: float
    charge: float


class ConjunctionSearch:
    """One search among the `chosen` columns. Using a column costs its price, in units of gain."""

    def __init__(
        self,
        columns: Sequence[Column],
        chosen: Sequence[int],
        prices: np.ndarray,
        gradient: np.ndarray,
        curvature: np.ndarray,
        ridge: float,
    ) -> None:
        self.columns, self.chosen, self.prices, self.ridge = columns, chosen, prices[chosen], ridge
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
            beam = ranked[:width] + sorted(ranked[width:], key=lambda child: child.price)[:2]
            found += [
                child for child in beam if len(Conjunction(child.checks).columns) >= min_length
            ]
        found = [each for each in found if not _is_neither_nor(each.checks)]
        best = sorted(found, key=_best_first)[:width]
        return [Proposal(Conjunction(each.checks), each.charge) for each in best]

    def _children(self, parent: _Candidate, width: int) -> Iterator[_Candidate]:
        """The parent with one more check, no two on the same side of one column."""
        rows = None
        if parent.checks:
            rows = np.flatnonzero(Conjunction(parent.checks).holds(self.columns))
        pull, mass, order = self._ordered(
            Histograms.of(self._pool, self.gradient, self.curvature, rows)
        )
        below, lighter = np.cumsum(pull, axis=1), np.cumsum(mass, axis=1)
        pulls = np.stack([below, below[:, -1:] - below])
        masses = np.stack([lighter, lighter[:, -1:] - lighter])
        all_pull, all_mass = self.gradient.sum(), self.curvature.sum()
        charges = self._charges(mass > 0)
        merits = contrast_gain(pulls, masses, all_pull, all_mass, self.ridge) - charges
        merits *= np.where(merits > 0, self._trust, 1)
        merits -= (self.prices + parent.price + parent.charge)[:, None]
        raises = np.sign(pulls - masses * all_pull / all_mass)
        asked = self._directions[:, None] * np.array([-1, 1])[:, None, None]
        own = Conjunction(parent.checks).signs(self.columns)[0]
        merits[(raises * asked < 0) | (raises * own < 0) | (masses <= 0)] = -math.inf
        best = merits.max(axis=2)
        order_of_merit = np.argsort(-best.ravel().round(9), kind="stable")
        is_plain = np.tile(self.prices <= np.quantile(self.prices, 0.25), 2)[order_of_merit]
        for place in dict.fromkeys([*order_of_merit[:width], *order_of_merit[is_plain][:2]]):
            above, k = divmod(int(place), len(self._pool))
            level = int(merits[above, k].round(9).argmax())
            if best[above, k] > parent.merit:
                check = self._check(k, bool(above), level, order[k])
                kept = [c for c in parent.checks if c[:2] != check[:2] or c.members]
                price, charge = parent.price + self.prices[k], parent.charge + charges[k, level]
                yield _Candidate(best[above, k], tuple(sorted({*kept, check})), price, charge)

    def _ordered(self, sums: Histograms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sums of the known bins. Categories are put in the order of their effects."""
        pull, mass = sums.pull[:, 1:], sums.mass[:, 1:]
        places = np.broadcast_to(np.arange(pull.shape[1]), pull.shape)
        mean = pull.sum(axis=1, keepdims=True) / (mass.sum(axis=1, keepdims=True) + 1e-12)
        effects = (pull - mean * mass) / (mass + self.ridge)
        keys = np.where(self._is_category[:, None], effects, places)
        order = np.argsort(np.where(places > self._cuts[:, None], np.inf, keys), kind="stable")
        return np.take_along_axis(pull, order, 1), np.take_along_axis(mass, order, 1), order

    def _charges(self, is_filled: np.ndarray) -> np.ndarray:
        """Columns by cuts: what choosing the cut, or each category of a set, gains by chance."""
        below, cuts = np.cumsum(is_filled, axis=1), self._cuts[:, None]
        above, is_category = below[:, -1:] - below, self._is_category[:, None]
        named = np.where(is_category, np.minimum(below, above), 1)
        charges = named * np.log(np.maximum(cuts - is_category, 1)) * (1 + 0.5 * is_category)
        return np.where((below == 0) | (above == 0) | (named > LARGEST_SET), np.inf, charges)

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
    return -round(candidate.merit, 8), candidate.checks
