"""How much a proposed factor adds to a fit, and whether that would hold on other examples.

*Evidence* is twice the logarithm of the Bayes factor, by Laplace's approximation: the gain in
log-likelihood with every weight refitted, less a penalty for each weight that the data must settle.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from relearn.boost.factors.columns import Columns
from relearn.boost.factors.fit import Entry, Fit
from relearn.boost.factors.terms import Curve, Term

_STEP_LENGTHS = (1.0, 0.5, 0.25, 0.1)
"""A Newton step may overshoot where positives are rare, so shorter ones are tried in turn."""
_BETTER_THAN_APART, _ADDS_TO_APART = 4.0, 12.0
"""The gains that show an interaction. Its cuts were chosen to suit it, so a tie is not enough."""
_FEWEST_CLUSTERS = 4
"""A factor must rest on so many, or where there are few on a fifth of them."""
_DOMINANT = 0.25
"""The share of the loss beyond which a quadratic is no guide to what a factor of a number gains."""
_SHARE_BEYOND = 0.25
"""On large data any two causes interact a little. So much of its gain must be beyond theirs."""


class Trial:
    """A factor beside a fit, by a quadratic in the place of the loss. `gain` is a chi-squared."""

    def __init__(self, fit: Fit, term: Term, basis: np.ndarray, prior: np.ndarray) -> None:
        self.fit, self.term, self.basis = fit, term, basis
        weighted = basis * fit.curvature.astype(basis.dtype)
        overlap = (fit.design @ weighted.T).astype(float)
        self._shift = fit.covariance @ overlap
        """How the other weights give way to each of its own."""
        self.information = (basis @ weighted.T).astype(float) - overlap.T @ self._shift
        self.gradients = basis @ fit.gradient.astype(basis.dtype) - overlap.T @ fit.step
        self.prior = prior * fit.spread**2
        self._precision = np.linalg.inv(self.prior)
        self.weights = np.linalg.solve(self.information + self._precision, self.gradients)
        self.gain = float(self.gradients @ self.weights)

    @classmethod
    def of(cls, fit: Fit, term: Term, columns: Columns) -> Trial:
        return cls(fit, term, term.basis(columns), term.prior())

    @cached_property
    def approximate(self) -> float:
        """The evidence if every example were independent, and the loss truly a quadratic."""
        return self.evidence(1.0)

    def evidence(self, inflation: float) -> float:
        """`inflation` is how many of its examples are worth one independent example."""
        information, gradients = self.information / inflation, self.gradients / inflation
        gain = gradients @ np.linalg.solve(information + self._precision, gradients)
        settled = np.eye(len(gradients)) + self.prior @ information
        return float(gain - np.linalg.slogdet(settled)[1])

    def gain_of(self, rows: Sequence[int]) -> float:
        """The gain from some of its basis rows alone."""
        within = np.ix_(rows, rows)
        gradients = self.gradients[list(rows)]
        return float(
            gradients @ np.linalg.solve((self.information + self._precision)[within], gradients)
        )

    def verdict(self) -> Verdict:
        """The evidence again, by the true loss and allowing for examples that are alike."""
        fit, dtype = self.fit, self.basis.dtype
        own = self.basis - self._shift.T.astype(dtype) @ fit.design
        change = (self.weights.astype(dtype) @ own).astype(float)
        gain, length = self._true_gain(change)
        inflation = self._inflation(change, fit.scores + length * change)
        entry = Entry(self.term, self.basis, length * self.weights, inflation)
        # Near a median the absolute error is so flat that a long step gains much by chance.
        extra = min(gain - self.gain, 0) if fit.objective.is_numeric else gain - self.gain
        robust = self.evidence(inflation) + extra / inflation
        if fit.objective.is_numeric:
            robust = max(robust, self._evidence_of_scale(change * length) / inflation)
        holds_out = robust > 0 and self._is_widespread(change) and self._holds_out(own, inflation)
        if holds_out and self.is_dominant:
            refit = fit.with_entries([*fit.entries, entry])
            entry, gain = refit.entries[-1], -2 * fit.loss * np.log(refit.loss / fit.loss + 1e-3)
        return Verdict(entry, self.approximate + gain - self.gain, robust if holds_out else -np.inf)

    @property
    def is_dominant(self) -> bool:
        """Whether it explains so much of a number that only a refit can tell it from its rivals.

        On the scale of the old errors, one that leaves a tenth of them and one that leaves a fifth
        gain nearly the same. So such factors are compared by the logarithm of what they leave.
        """
        return self.fit.objective.is_numeric and self.gain > _DOMINANT * 2 * self.fit.loss

    def _evidence_of_scale(self, change: np.ndarray) -> float:
        """For a change that halves the errors: the gain with their scale fitted anew, as Laplace's.

        On the old scale a perfect factor gains only about 1 an example, which a few cannot afford.
        """
        before = self.fit.objective.losses(self.fit.scores)
        left = self.fit.objective.loss(self.fit.scores + change) / (before.sum() + 1e-12)
        erring = before.sum() ** 2 / (before @ before + 1e-12) - 2 * len(self.weights)
        return float(-erring * np.log(left + 1e-3)) if left < 0.5 and erring > 0 else -np.inf

    def _inflation(self, change: np.ndarray, scores: np.ndarray) -> float:
        """How far the variance of a change in the scores exceeds that of independent examples.

        This is the sandwich estimate of Liang and Zeger, for the clustering that gives the most.
        It sees too little where the change rests on a few clusters, since it fits their luck. So
        it is at least what the luck of a typical cluster, a random intercept, would add.
        """
        gradient, curvature = self.fit.objective.derivatives(scores)
        # What a further step along the change would explain is no sign of clusters.
        expected = curvature @ (change * change) + 1e-12
        gradient_sums = (gradient - curvature * change * (gradient @ change) / expected) * change
        variances = [float(gradient_sums @ gradient_sums)]
        if self.fit.objective.is_numeric:
            # Among many zeros a few amounts err greatly, so their own gradients must set the scale.
            before = (self.fit.gradient * change) ** 2
            variances.append(expected * before.sum() / (self.fit.curvature @ change**2 + 1e-12))
        for cluster in self.fit.objective.outcome.clusters:
            own, errors, hessians, exposure = (
                np.bincount(cluster, each)
                for each in (gradient_sums, gradient, curvature, curvature * change)
            )
            luck = max(errors @ errors - gradient @ gradient, 0) / (hessians @ hessians + 1e-12)
            variances += [float(own @ own), expected + luck * (exposure @ exposure)]
        return max(1.0, max(variances) / expected)

    def _is_widespread(self, change: np.ndarray) -> bool:
        """False if it rests on a handful of entities or days, whose own luck it would remember."""
        if isinstance(self.term, Curve) and self.term.is_sloped:
            return True  # A slope cannot pick them out.
        hessians = (self.fit.objective.outcome.weights > 0) * change * change
        for cluster in self.fit.objective.outcome.clusters:
            shares = np.bincount(cluster, hessians) / (hessians.sum() + 1e-12)
            if min(_FEWEST_CLUSTERS, np.count_nonzero(shares) / 5) * (shares @ shares) > 1:
                return False
        return True

    def _true_gain(self, change: np.ndarray) -> tuple[float, float]:
        objective, scores = self.fit.objective, self.fit.scores
        before, penalty = objective.loss(scores), self.weights @ self._precision @ self.weights
        # The fit may be a little short of its optimum, and that slack is not this factor's gain.
        slack = self.fit.gradient @ change - self.gain

        def gain(length: float) -> float:
            fall = before - objective.loss(scores + length * change) - length * slack
            return 2 * fall - length**2 * penalty

        best = gain(1.0), 1.0
        for length in (2.0, 4.0) if best[0] > 1.05 * self.gain else _STEP_LENGTHS[1:]:
            if (best[0] > 0.9 * self.gain and length < 1) or (other := gain(length)) <= best[0]:
                break
            best = other, length
        return best

    def _holds_out(self, own: np.ndarray, inflation: float) -> bool:
        """Whether the parts of the examples gain in all, each by weights fitted without it."""
        parts = self.fit.objective.outcome.parts
        if not len(parts):
            return True
        count, size = parts.max() + 1, len(own)
        weighted = own * self.fit.curvature
        gradient_sums = np.array(
            [np.bincount(parts, row * self.fit.gradient, count) for row in own]
        ).T
        hessian_sums = np.empty((count, size, size))
        for i, j in itertools.combinations_with_replacement(range(size), 2):
            hessian_sums[:, i, j] = hessian_sums[:, j, i] = np.bincount(
                parts, weighted[i] * own[j], count
            )
        others = hessian_sums.sum(axis=0) - hessian_sums + inflation * self._precision
        weights = np.linalg.solve(others, (gradient_sums.sum(axis=0) - gradient_sums)[:, :, None])[
            :, :, 0
        ]
        return bool(
            2 * np.vdot(gradient_sums, weights)
            > np.einsum("pi,pij,pj", weights, hessian_sums, weights)
        )


class Verdict(NamedTuple):
    """A factor ready to enter a fit, and the evidence for it."""

    entry: Entry
    naive: float
    """The evidence if every example were independent."""
    evidence: float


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
