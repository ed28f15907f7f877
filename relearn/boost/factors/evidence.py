"""How much a proposed factor adds to a fit, and how sure that is.

A *gain* is twice the log-likelihood that a factor wins, which Rao's score test estimates without a
refit. *Evidence* is twice the logarithm of its Bayes factor, by Laplace's approximation: the gain,
less a penalty for each weight that the data must settle.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from relearn.boost.factors.columns import Columns
from relearn.boost.factors.fit import Entry, Fit
from relearn.boost.factors.terms import Curve, Grouping, Term

_FEWEST_CLUSTERS = 4
"""A factor must rest on so many, or where there are few on a fifth of them."""
_DOMINANT = 0.25
"""The share of the loss beyond which a quadratic is no guide to what a factor of a number gains."""


class Verdict(NamedTuple):
    """A factor ready to enter a fit, and the evidence for it."""

    entry: Entry
    naive: float
    """The evidence if every example were independent."""
    evidence: float
    of_values: float
    """The evidence without what comes from knowing that a value is missing."""
    scores: np.ndarray
    """About what the fit's scores would become."""


class Trial:
    """The score test of a factor beside a fit, whose own weights may give way to it."""

    def __init__(self, fit: Fit, term: Term, basis: np.ndarray, prior: np.ndarray) -> None:
        self.fit, self.term, self.basis = fit, term, basis
        weighted = basis * fit.curvature.astype(basis.dtype)
        overlap = (fit.design @ weighted.T).astype(float)
        self._shift = fit.covariance @ overlap
        """How the other weights give way to each of its own."""
        own = (basis @ weighted.T).astype(float)
        # In single precision, rows that the fit has already could leave less than nothing.
        self.information = own - overlap.T @ self._shift + 1e-5 * np.diag(own.diagonal())
        self.gradient = basis @ fit.gradient.astype(basis.dtype) - overlap.T @ fit.step
        self.prior = prior * fit.spread**2
        self._precision = np.linalg.inv(self.prior)
        self.weights = np.linalg.solve(self.information + self._precision, self.gradient)
        self.gain = float(self.gradient @ self.weights)

    @classmethod
    def of(cls, fit: Fit, term: Term, columns: Columns) -> Trial:
        return cls(fit, term, term.basis(columns), term.prior())

    @cached_property
    def approximate(self) -> float:
        """The evidence if every example were independent, and the loss truly a quadratic."""
        return self._evidence(1.0)

    def _evidence(self, inflation: float) -> float:
        information, gradient = self.information / inflation, self.gradient / inflation
        gain = gradient @ np.linalg.solve(information + self._precision, gradient)
        settled = np.eye(len(gradient)) + self.prior @ information
        return float(gain - np.linalg.slogdet(settled)[1])

    @cached_property
    def gain_of_values(self) -> float:
        """The gain beyond that of knowing which values are missing, which a flag says better."""
        if not (isinstance(self.term, Curve | Grouping) and self.term.has_unknown):
            return self.gain
        precision = self.information[-1, -1] + self._precision[-1, -1]
        return self.gain - float(self.gradient[-1] ** 2 / precision)

    @property
    def is_dominant(self) -> bool:
        """Whether it explains so much of a number that only a refit can tell it from its rivals."""
        return self.fit.objective.is_numeric and self.gain > _DOMINANT * 2 * self.fit.loss

    def verdict(self) -> Verdict:
        """The evidence again, by the true loss and allowing for examples that are alike."""
        fit, dtype = self.fit, self.basis.dtype
        own = self.basis - self._shift.T.astype(dtype) @ fit.design
        change = (self.weights.astype(dtype) @ own).astype(float)
        gain, length = self._line_search(change)
        scores = fit.scores + length * change
        inflation = self._design_effect(change, scores)
        entry = Entry(self.term, self.basis, length * self.weights, inflation)
        excess = gain - self.gain
        if self.is_dominant:
            # Laplace's likelihood with its scale fitted anew goes by the logarithm of what is left.
            refit = fit.with_entries([*fit.entries, entry])
            entry, scores = refit.entries[-1], refit.scores
            gain = -2 * fit.loss * np.log(refit.loss / fit.loss + 1e-3)
            excess = gain - self.gain
        elif fit.objective.is_numeric:
            # Near a median the absolute error is so flat that a long step gains much by chance.
            excess = min(excess, 0)
        evidence = self._evidence(inflation) + excess / inflation
        evidence = self._by_few_clusters(evidence, change, inflation)
        of_values = evidence
        if self.gain_of_values < self.gain:
            # Akaike's penalty stands in for that of the Bayes factor.
            of_values = min(evidence, self.gain_of_values / inflation - 2 * (len(self.basis) - 1))
        return Verdict(entry, self.approximate + gain - self.gain, evidence, of_values, scores)

    def _line_search(self, change: np.ndarray) -> tuple[float, float]:
        """The true gain and the length of a good step. Newton's overshoots on a rare class."""
        objective, scores = self.fit.objective, self.fit.scores
        before, penalty = objective.loss(scores), self.weights @ self._precision @ self.weights
        # The fit may be a little short of its optimum, and that slack is not this factor's gain.
        slack = self.fit.gradient @ change - self.gain

        def gain(length: float) -> float:
            fall = before - objective.loss(scores + length * change) - length * slack
            return 2 * fall - length**2 * penalty

        best = gain(1.0), 1.0
        for length in (2.0, 4.0) if best[0] > self.gain else (0.5, 0.25, 0.1):
            if (other := gain(length)) <= best[0]:
                break
            best = other, length
        return best

    def _design_effect(self, change: np.ndarray, scores: np.ndarray) -> float:
        """How far the variance of a change in the scores exceeds that of independent examples.

        This is the sandwich estimate of Liang and Zeger, for the clustering that gives the most.
        It sees too little where the change rests on a few clusters, since it fits their luck. So
        it is at least what the luck of a typical cluster, a random intercept, would add.
        """
        gradient, curvature = self.fit.objective.derivatives(scores)
        expected = curvature @ (change * change) + 1e-12
        # What a further step along the change would explain is no sign of clusters.
        along = (gradient - curvature * change * (gradient @ change) / expected) * change
        variances = [float(along @ along)]
        if self.fit.objective.is_numeric:
            # Among many zeros a few amounts err greatly, so their own gradients must set the scale.
            before = (self.fit.gradient * change) ** 2
            variances.append(expected * before.sum() / (self.fit.curvature @ change**2 + 1e-12))
        for cluster in self.fit.objective.outcome.clusters:
            own, gradients, hessians, exposure = (
                np.bincount(cluster, each)
                for each in (along, gradient, curvature, curvature * change)
            )
            shared = max(gradients @ gradients - gradient @ gradient, 0)
            intercepts = shared / (hessians @ hessians + 1e-12) * (exposure @ exposure)
            variances += [float(own @ own), expected + intercepts]
        return max(1.0, max(variances) / expected)

    def _by_few_clusters(self, evidence: float, change: np.ndarray, inflation: float) -> float:
        """What is left of the evidence for a change that rests on few entities or days.

        The design effect is then a rough estimate, so the test has the tails of Student's t.
        """
        if isinstance(self.term, Curve) and self.term.is_sloped:
            return evidence  # A slope cannot pick them out.
        sizes, least = (self.fit.objective.outcome.weights > 0) * change * change, evidence
        for cluster in self.fit.objective.outcome.clusters:
            shares = np.bincount(cluster, sizes) / (sizes.sum() + 1e-12)
            effective = 1 / (shares @ shares + 1e-12)
            if effective < min(_FEWEST_CLUSTERS, np.count_nonzero(shares) / 5):
                return -np.inf  # It would only remember their luck.
            if evidence > 0:
                freedom = effective * inflation / max(inflation - 1, 1e-9)
                least = min(least, freedom * np.log1p(evidence / freedom))
        return float(least)
