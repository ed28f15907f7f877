"""What a factor must show to enter a scorecard, and to be preferred to another.

Amounts are in the units of `evidence.py`. A column's *penalty* allows for its having been picked
from many, and a proposal's *complexity* for its freedom to place cuts.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from relearn.boost.factors.columns import Column
from relearn.boost.factors.echoes import echoes
from relearn.boost.factors.evidence import Trial
from relearn.boost.factors.fit import Fit
from relearn.boost.factors.terms import Curve, Term

BASE, CAUTION = 2.0, 1.0
"""A column's penalty is the first, plus the second for each unit of its cost."""
_BAYES = 2.0
"""What a unit of cost counts for in the choice between columns. To enter at all a column pays less,
since the costly ones come in crowds of near twins, which are fewer chances than they seem."""
_PROOF = 4.0
"""The margin over its penalty by which a column shows that it bears on the labels."""
_PLAINNESS = 0.008
"""Each unit of cost also forfeits this share of the evidence, so the plainer of two twins wins."""
_FULL_COMPLEXITY = 3.4
"""The penalty for one cut among as many as a column can have."""
_LEAST_SHARE = 0.002
"""What a factor must add to what the model explains. Slopes must beat bands by half of that."""
_LEAST_SHARE_OVER_TIME = 0.005
"""The same where the model is for a later period, which slight effects seldom last into. It is
doubled for a factor that pays less than its penalty, and for one that is not plain."""
_CONTRARY = 0.5
"""The share of its evidence that counts for a factor whose effect runs against the raw rates."""
_TURN = 5.0
"""The penalty for each change of direction in a run of bands, which often fits one odd week."""
_ROUGHNESS, _AGAINST_SLOPES = 0.8, 2.0
"""Effects are mostly smooth. So bands pay for their cuts again, this many times to enter at all,
and this many to be preferred."""
_JOINT = 0.8
"""Against a factor of one column, so much of a conjunction's evidence counts for each further one.
Otherwise two causes would win as one rule, only by being two."""


class Penalties:
    """`trust` scales each column's evidence, and 0 bars the column. See `Limits.strictness`."""

    def __init__(
        self, columns: Sequence[Column], trust: np.ndarray, fit: Fit, strictness: float
    ) -> None:
        self.columns, self._strictness = columns, strictness
        self._costs = np.array([column.cost for column in columns])
        self.of_columns = BASE + CAUTION * self._costs
        self.trust = trust * (1 - _PLAINNESS * self._costs).clip(0.5)
        self.best_net_gains = np.full(len(columns), -np.inf)
        """The most that each column ever gained, less its penalty."""
        self._is_echo = np.zeros(len(columns), dtype=bool)
        if strictness < 1:
            self._is_echo[echoes(columns, np.flatnonzero(trust > 0).tolist(), fit)] = True
        self._is_numeric = fit.objective.is_numeric
        self._raw = fit.objective.raw_gradients().astype(fit.design.dtype)

    def least_gain(self, fit: Fit, term: Term) -> float:
        """What a factor must add to be worth a reader's time, however sure it is."""
        if fit.objective.outcome.periods is None:
            return _LEAST_SHARE * fit.explained
        is_plain = len(term.columns) == 1 and self.columns[term.columns[0]].is_plain
        is_doubtful = self._strictness < 1 or not is_plain
        return _LEAST_SHARE_OVER_TIME * (2 if is_doubtful else 1) * fit.explained

    def discount(self, trial: Trial) -> float:
        """Less than 1 if the examples that a factor raises are, by themselves, the less likely.

        Such a factor only corrects the others. It puzzles a reader, and seldom lasts.
        """
        return 1.0 if trial.weights @ (trial.basis @ self._raw) > 0 else _CONTRARY

    def net_gain(self, fit: Fit, term: Term, evidence: float, complexity: float) -> float:
        """What factors are compared by: the evidence, less all that speaks for a plainer one."""
        numbers = list(term.columns)
        is_sloped = isinstance(term, Curve) and term.is_sloped
        # "Has any" is plainer than a cut that was picked from thirty places to say the same.
        evidence *= 1 - _PLAINNESS * min(np.inf if is_sloped else complexity, _FULL_COMPLEXITY)
        evidence *= _JOINT ** (len(numbers) - 1)
        complexity = against_slopes(complexity) if isinstance(term, Curve) else complexity
        if is_sloped:
            complexity += _LEAST_SHARE / 2 * fit.explained
        return float(
            evidence * self.trust[numbers].min() - self._full_penalty(numbers) - complexity
        )

    def earns_place(self, term: Term, evidence: float, complexity: float) -> bool:
        """Whether the evidence is more than luck would give among so many candidates."""
        numbers = list(term.columns)
        if len(numbers) == 1:
            if isinstance(term, Curve):
                complexity *= 1 + _ROUGHNESS * self._strictness
            penalty = self.entry_penalties(numbers).sum()
        else:
            # The absolute error rewards a lucky corner more than a likelihood does.
            penalty = self._full_penalty(numbers) * (2 if self._is_numeric else 1)
        return bool(evidence * self.trust[numbers].min() > penalty + complexity)

    def _full_penalty(self, numbers: list[int]) -> float:
        return float(
            self.of_columns[numbers].sum() + (_BAYES - CAUTION) * self._costs[numbers].max()
        )

    def entry_penalties(self, numbers: Sequence[int] | np.ndarray) -> np.ndarray:
        """The penalties of columns, less the discount for having clearly beaten theirs before.

        The penalty guards against the many columns that are mere noise. One known to bear on
        the labels need only show that it adds something to the other factors.
        """
        is_proven = (self.best_net_gains[numbers] > _PROOF) & ~self._is_echo[numbers]
        return self.of_columns[numbers] * np.where(is_proven, self._strictness, 1)


def against_slopes(complexity: float) -> float:
    """What bands with this complexity must gain beyond slopes."""
    return complexity * (1 + _AGAINST_SLOPES)


def turning_penalty(trial: Trial) -> float:
    """For each time that the effect of a proposed run of bands changes direction."""
    term = trial.term
    if not isinstance(term, Curve) or term.is_sloped:
        return 0.0
    return _TURN * np.count_nonzero(np.diff(np.sign(trial.weights[: term.rises])))
