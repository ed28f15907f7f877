"""From a sum of rule weights to a probability, for additive and for noisy-or models."""

from __future__ import annotations

from typing import Any

import numpy as np

CERTAIN = 40.0
"""The intensity of a probability of 1: exp(−40) is lost in rounding."""


def expected(scores: np.ndarray, kind: str) -> np.ndarray:
    """The probabilities, or the number, that these sums of weights stand for."""
    if kind == "numeric":
        return scores
    if kind == "binary":
        return 1 / (1 + np.exp(-np.clip(scores, -700, 700)))
    raised = np.exp(scores - scores.max(axis=1, keepdims=True))
    return raised / raised.sum(axis=1, keepdims=True)


def intensities(probabilities: Any) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.minimum(-np.log1p(-np.asarray(probabilities, dtype=float)), CERTAIN)


def chances(intensity: Any) -> np.ndarray:
    """The inverse of `intensities`. The paper's example:

    >>> print(f"{chances(intensities([0.4, 0.5]) @ [4, 2]):.4f}")
    0.9676
    """
    return np.asarray(-np.expm1(-np.asarray(intensity, dtype=float)))
