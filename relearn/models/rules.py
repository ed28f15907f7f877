"""The plain records of a model: its rules, why one fired, and how it was learned."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from relearn.logic.clauses import Clause


@dataclass(frozen=True)
class Rule:
    """One rule as people see it. `positives` and `negatives` count covered training examples."""

    rule: str
    description: str
    weight: float
    positives: int | None = None
    negatives: int | None = None
    clause: Clause | None = field(default=None, repr=False)
    """The rule as `head :- body` over the data's predicates, where it can be read so."""


@dataclass(frozen=True)
class Unused:
    """A table that the search could not reach or afford."""

    table: str
    reason: str


@dataclass(frozen=True)
class Provenance:
    """How a model was learned."""

    learner: str = "program"
    settings: Mapping[str, Any] = field(default_factory=dict)
    seconds: float = 0.0
    warnings: tuple[str, ...] = ()
    unused: tuple[Unused, ...] = ()


@dataclass(frozen=True)
class Reason:
    """A rule that fired. `contribution` is what it added to the model's sum."""

    rule: str
    description: str
    weight: float
    count: float
    contribution: float
    evidence: Sequence[str] = ()
