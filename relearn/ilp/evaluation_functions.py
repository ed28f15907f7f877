"""Aleph's evaluation functions: a clause's score from the examples that it covers."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal, TypeAlias

EvaluationName: TypeAlias = Literal[
    "coverage",
    "compression",
    "accuracy",
    "laplace",
    "mestimate",
    "auto_m",
    "pbayes",
    "wracc",
    "entropy",
    "gini",
    "posonly",
]
Evaluation: TypeAlias = Callable[[float, float, int], float]
"""From the positives and negatives covered, at least one, and the literals in the body."""


def evaluation(
    name: EvaluationName, positives: float, negatives: float, m: float | None = None
) -> Evaluation:
    """The function for a search among so many examples. Higher scores are better.

    >>> evaluation("mestimate", positives=10, negatives=30, m=4)(5, 1, 2)
    0.6
    """
    total = positives + negatives
    prior = positives / total

    def shrunk(p: float, n: float, strength: float) -> float:
        """The clause's accuracy, after `strength` imagined examples at the base rate."""
        return (p + strength * prior) / (p + n + strength)

    def pseudo_bayes(p: float, n: float, _: int) -> float:
        share = p / (p + n)
        return prior if share == prior else shrunk(p, n, share * (1 - share) / (prior - share) ** 2)

    functions: dict[str, Evaluation] = {
        "coverage": lambda p, n, _: p - n,
        "compression": lambda p, n, literals: p - n - literals,
        "accuracy": lambda p, n, _: p / (p + n),
        "laplace": lambda p, n, _: (p + 1) / (p + n + 2),
        "mestimate": lambda p, n, _: shrunk(p, n, math.sqrt(p + n) if m is None else m),
        "auto_m": lambda p, n, _: shrunk(p, n, math.sqrt(p + n)),
        "pbayes": pseudo_bayes,
        "wracc": lambda p, n, _: (p - prior * (p + n)) / total,
        "entropy": lambda p, n, _: sum(x / (p + n) * math.log2(x / (p + n)) for x in (p, n) if x),
        "gini": lambda p, n, _: -2 * p * n / (p + n) ** 2,
        # All the examples stand in for Muggleton's random sample of the space.
        "posonly": lambda p, n, literals: (
            math.log(p * (total + 2) / (p + n + 1)) - (literals + 1) / p
        ),
    }
    return functions[name]


def score_to_beat(name: EvaluationName, function: Evaluation) -> float:
    """A clause must do better than its seed would as a fact: one positive and no negative.

    Where that fact has the highest possible score, the bar is lower.
    """
    lower = {"accuracy": 0.0, "pbayes": 0.0, "entropy": -0.5, "gini": -0.5, "wracc": -0.25}
    return lower.get(name, function(1, 0, 1))
