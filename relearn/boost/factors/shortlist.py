"""Which of the many columns are worth a closer look in one step of the search."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from relearn.boost.factors.columns import Column, likeness
from relearn.boost.factors.fit import Fit
from relearn.boost.factors.limits import Breadth
from relearn.boost.factors.penalties import Penalties
from relearn.boost.factors.screening import Histograms, screening_gains

_ACTIVE, _STEPS_PER_SCREENING = 150, 4
"""Most steps look only at so many columns, of those that lately gained most."""
SIBLING = 0.5
"""Columns of one family that are less alike than this may well have opposite effects."""
SYNONYM, _SYNONYM_IN_FAMILY = 0.9, 0.8
"""Columns that are more alike than this say the same thing."""


class Shortlist:
    """Ranks the columns by what they would add to a fit, and knows which say the same."""

    def __init__(self, columns: Sequence[Column], penalties: Penalties, breadth: Breadth) -> None:
        self.columns, self.penalties, self._breadth = columns, penalties, breadth
        self.net_gains = np.full(len(columns), -np.inf)
        """What each column gained, less its penalty, when it was last screened."""
        self._usable = np.flatnonzero(penalties.trust > 0)
        self._stale_steps = _STEPS_PER_SCREENING
        self._alike: dict[tuple[int, int], float] = {}

    @property
    def is_stale(self) -> bool:
        """Whether the last step left some columns out."""
        return self._stale_steps > 1

    def refresh(self) -> None:
        """Let the next step look at every column."""
        self._stale_steps = _STEPS_PER_SCREENING

    def screened(
        self, fit: Fit, only: Collection[int] | None, kept: Collection[int]
    ) -> tuple[list[int], dict[int, tuple[np.ndarray, np.ndarray]]]:
        """The columns that were looked at, most promising first, and their histograms."""
        numbers = self._usable if only is None else np.intersect1d(self._usable, list(only))
        if self._stale_steps < _STEPS_PER_SCREENING and len(numbers) > _ACTIVE:
            # Those that once did well matter when the factor that explains them is taken out.
            net_gains = self.penalties.best_net_gains if kept else self.net_gains
            leading = [
                np.argsort(-m[numbers].round(6), kind="stable")[: _ACTIVE // 2]
                for m in (net_gains, self.net_gains)
            ]
            numbers = np.union1d(numbers[np.concatenate(leading)], np.array(kept, dtype=int))
            self._stale_steps += 1
        else:
            self._stale_steps = 1
        sums: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        # Categories have many more bins than numbers, and a histogram is as wide as its widest.
        is_wide = np.array([self.columns[number].bins > 32 for number in numbers], dtype=bool)
        for some in filter(len, (numbers[~is_wide], numbers[is_wide])):
            columns = [self.columns[number] for number in some]
            found = Histograms.of(columns, fit.gradient, fit.curvature)
            estimated = (
                screening_gains(columns, found, 1 / fit.spread**2) * self.penalties.trust[some]
            )
            self.penalties.best_net_gains[some] = np.maximum(
                self.penalties.best_net_gains[some], estimated - self.penalties.of_columns[some]
            )
            self.net_gains[some] = (
                estimated
                - (self.penalties.entry_penalties(some) + self.penalties.of_columns[some]) / 2
            )
            sums |= dict(zip(some.tolist(), zip(*found, strict=True), strict=True))
        return numbers[np.argsort(-self.net_gains[numbers].round(6), kind="stable")].tolist(), sums

    def best_of(self, fit: Fit, ranked: Sequence[int]) -> list[int]:
        """The first few that repeat no factor, and are not all of one family."""
        chosen: list[int] = []
        families: Counter[object] = Counter()
        for number in ranked:
            family = self.columns[number].family or number
            if families[family] < self._breadth.per_family and not self.repeats(fit, number):
                families[family] += 1
                chosen.append(number)
                if len(chosen) == self._breadth.columns:
                    break
        return chosen

    def repeats(self, fit: Fit, number: int) -> bool:
        """Whether a factor of the fit is about this column already, or about a synonym.

        Two windows of one thing may both be factors, and a third would only be more of the same.
        """
        used = [term.columns[0] for term in fit.terms if len(term.columns) == 1]
        family = self.columns[number].family
        kin = [other for other in used if family and self.columns[other].family == family]
        is_crowded = len(kin) > 1 and sum(self.likeness(number, k) > SIBLING for k in kin) > 1
        return is_crowded or any(
            self.likeness(number, other) > (_SYNONYM_IN_FAMILY if other in kin else SYNONYM)
            for other in used
        )

    def likeness(self, one: int, other: int) -> float:
        if (one, other) not in self._alike:
            first, second = self.columns[one], self.columns[other]
            self._alike[one, other] = 1.0 if one == other else likeness(first, second)
        return self._alike[one, other]
