"""What is minimised: logistic, softmax or squared loss, over scores of examples by outputs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from relearn.models.link_functions import expected

_TINY = 1e-12


@dataclass(frozen=True)
class Objective:
    """Weighted examples to fit. A weight of 0 holds an example out."""

    kind: str
    targets: np.ndarray
    """Examples by outputs: 0 or 1, a row with 1 for the class, or a standardised number."""
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def outputs(self) -> int:
        return int(self.targets.shape[1])

    @property
    def strata(self) -> np.ndarray:
        """Each example's class; for a number, all are in one."""
        if self.kind == "classes":
            return self.targets.argmax(axis=1)
        return (self.targets[:, 0] * (self.kind == "binary")).astype(int)

    def weighted(self, weights: np.ndarray) -> Objective:
        return Objective(self.kind, self.targets, weights)

    def baseline(self) -> np.ndarray:
        """The best constant scores, with half an example of each class so that they are finite."""
        total, sums = self.weights.sum(), self.weights @ self.targets
        if self.kind == "numeric":
            return sums / total
        return np.log((sums + 0.5) / (total - sums + 0.5 if self.kind == "binary" else total))

    def constant_scores(self) -> np.ndarray:
        return np.tile(self.baseline(), (len(self), 1))

    def losses(self, scores: np.ndarray) -> np.ndarray:
        """Each example's negative log-likelihood, unweighted."""
        if self.kind == "numeric":
            return (scores - self.targets)[:, 0] ** 2 / 2
        if self.kind == "binary":
            return (np.logaddexp(0, scores) - self.targets * scores)[:, 0]
        return -(self.targets * np.log(expected(scores, self.kind) + _TINY)).sum(axis=1)

    def dispersion(self, scores: np.ndarray) -> float:
        """The residual variance of a number, which puts its gains on the scale of chi-squared."""
        if self.kind != "numeric":
            return 1.0
        return max(2 * float(self.weights @ self.losses(scores) / self.weights.sum()), 1e-4)

    def derivatives(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted gradient of the log-likelihood, and its curvature."""
        means = expected(scores, self.kind)
        weights = self.weights[:, None] / self.dispersion(scores)
        spread = np.ones_like(means) if self.kind == "numeric" else means * (1 - means) + _TINY
        return weights * (self.targets - means), weights * spread
