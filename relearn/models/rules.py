"""The plain records of a model: its rules, why one fired, and how it was learned."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from relearn.logic.clauses import Clause
from relearn.task.spec import Leak


@dataclass(frozen=True)
class Rule:
    """One rule as people see it.

    Attributes:
        rule: The rule in logic.
        description: The same as a sentence.
        weight: A probability or an amount added to the score, as the kind of model has it.
        positives: How many positive training examples it covers, if that was counted.
        negatives: How many negative ones.
    """

    rule: str
    description: str
    weight: float
    positives: int | None = None
    negatives: int | None = None
    clause: Clause | None = field(default=None, repr=False)
    """The rule as `head :- body` over the data's predicates, where it can be read so."""


@dataclass(frozen=True)
class Unused:
    """A table that the search could not reach or afford.

    Attributes:
        table: Its name.
        reason: Why no rule could use it.
    """

    table: str
    reason: str


@dataclass(frozen=True)
class Provenance:
    """How a model was learned.

    Attributes:
        learner: The learner's name, or `program` for a model read from one.
        settings: The value of each of its settings.
        seconds: How long it took.
        warnings: What the user was told meanwhile.
        unused: The tables that it could not reach or afford.
        reading: How the question was read, in a few sentences.
        leaks: The columns that seemed to give the label away.
    """

    learner: str = "program"
    settings: Mapping[str, Any] = field(default_factory=dict)
    seconds: float = 0.0
    warnings: tuple[str, ...] = ()
    unused: tuple[Unused, ...] = ()
    reading: tuple[str, ...] = ()
    leaks: tuple[Leak, ...] = ()


@dataclass(frozen=True)
class Reason:
    """A rule that fired for one example.

    Attributes:
        rule: The rule in logic.
        description: The same as a sentence.
        weight: The rule's own weight.
        count: How many times it fired.
        contribution: What it added to the model's sum.
        evidence: Some of the rows or values that made it fire, in words.
    """

    rule: str
    description: str
    weight: float
    count: float
    contribution: float
    evidence: Sequence[str] = ()
