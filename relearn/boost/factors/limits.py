"""What a scorecard may be like, and how widely it is searched for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple


class Breadth(NamedTuple):
    """How much one step of the search looks at."""

    columns: int
    """Those whose shapes are tried."""
    per_family: int
    """The most of those from one family."""
    verdicts: int
    """The shapes that are checked by the true loss."""


QUICK, THOROUGH = Breadth(12, 3, 5), Breadth(24, 6, 9)
"""For the many searches that only guide or test, and for the one that gives the model."""


@dataclass(frozen=True)
class Limits:
    """What a scorecard may be like."""

    max_factors: int = 10
    max_conditions: int = 3
    """The checks in a yes-or-no factor."""
    beam_size: int = 4
    max_rounds: int = 100
    """The most times that a factor is added or reconsidered."""
    boldness: float = 1.0
    """Scales the size that effects are expected to have. Under 1 shrinks them more."""
    slopes: bool = True
    strictness: float = 1.0
    """The share of its penalty that a column pays once it is known to bear on the labels."""
    revisions: int = 1
    """How often every factor is taken out, to see whether another would do better."""
    breadth: Breadth = QUICK
    max_rules: int | None = None
    """The levels of all factors. The search ignores it, and the weakest are joined afterwards."""
