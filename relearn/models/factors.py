"""The plain records of a scorecard: its factors, their levels, and how well it did."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from relearn.logic.clauses import Aggregate
from relearn.metrics import Metrics
from relearn.models.intervals import ErrorScale
from relearn.models.rules import Rule


@dataclass(frozen=True)
class Level:
    """One line of a factor: a band, a sloped piece, a group of values, "none", or yes or no.

    Attributes:
        label: The line in words.
        effect: What it adds to the model's sum, which is log-odds, the target's own units or their
            logarithm. For a sloped piece, the mean over its training examples.
        interval: Holds the effect with 95% confidence.
        share: Its part of the training examples.
        observed: The rate or the mean of the target among them.
    """

    label: str
    effect: float
    interval: tuple[float, float]
    share: float
    observed: float | None
    rule: int | None = None
    """The position in `model.rules`, from 1, of the rule that gives its effect."""
    low: float | None = None
    """A band has the values from this one up. None is no bound."""
    high: float | None = None
    """A band has the values below this one. None is no bound."""
    unknown: bool = False
    """Whether it has the examples for which the measurement is missing."""
    slope: tuple[float, float] | None = None
    """For a sloped piece: its rule counts how far the value has come from the first of these two
    knots towards the second."""
    output: int = 0
    """With many classes, the position of the class whose score it adds to."""
    growth: Literal["", "line", "log"] = ""
    """If set, a sloped piece carries on past its second knot: in the value, or in its logarithm."""
    least: float | None = None
    """In a logarithm, a value under this counts as this."""
    case: int | None = None
    """In a two-way table, the position of its row among the factor's `cases`."""


@dataclass(frozen=True)
class Knot:
    """A corner of a sloped factor. The effect runs straight between knots, and flat beyond them."""

    value: float
    effect: float
    interval: tuple[float, float]
    output: int = 0
    case: int | None = None


@dataclass(frozen=True)
class Factor:
    """One measurement with its effect at each level, or one yes-or-no rule.

    Attributes:
        description: What is measured, in words.
        importance: Its share of the signal. A model's add up to 1.
        rules: The positions in `model.rules`, from 1, of the rules that make it up.
        form: How its effect depends on the measurement.
        levels: Its lines. The form `rule` has "yes" first, then "no".
        knots: For the form `slopes`, the corners of its curve.
    """

    description: str
    importance: float
    rules: tuple[int, ...]
    form: Literal["rule", "bands", "slopes", "categories"] = "rule"
    levels: tuple[Level, ...] = field(default=(), repr=False)
    knots: tuple[Knot, ...] = field(default=(), repr=False)
    measurement: Aggregate | None = field(default=None, repr=False)
    """The number that bands and slopes divide, over the variables of the target's head."""
    by: str = field(default="", repr=False)
    """In a two-way table, what the measurement's effect varies with."""
    cases: tuple[Level, ...] = field(default=(), repr=False)
    """The levels of that. Each has a rule, which says who is in the case and adds to their sum."""

    def label_of(self, level: Level) -> str:
        """Name one of its levels in full.

        Args:
            level: One of `levels`.

        Returns:
            Its label, and in a two-way table its case's.
        """
        if level.case is None:
            return level.label
        return f"{level.label} ({self.by}: {self.cases[level.case].label})"

    def as_dict(self) -> dict[str, Any]:
        """Give the factor as `relearn learn --json` prints it.

        Returns:
            JSON values.
        """
        shown = ("effect", "share", "observed", "rule", "low", "high", "output", "growth", "case")

        def level_as_dict(level: Level) -> dict[str, Any]:
            named = {name: getattr(level, name) for name in shown}
            return {"label": self.label_of(level), **named, "interval": list(level.interval)}

        return {
            "description": self.description,
            "importance": self.importance,
            "rules": list(self.rules),
            "form": self.form,
            "levels": list(map(level_as_dict, self.levels)),
            "knots": [vars(knot) | {"interval": list(knot.interval)} for knot in self.knots],
            "cases": list(map(level_as_dict, self.cases)),
        }


@dataclass(frozen=True)
class Decile:
    """A tenth of the held-out examples by score, with its mean score and its mean outcome."""

    predicted: float
    observed: float


@dataclass(frozen=True)
class Summary:
    """What a scorecard leads with."""

    question: str
    """Such as "Will a household buy nothing in the next 28 days?"."""
    base_rates: tuple[float, ...]
    """The training examples' share of positives, their mean, or the share of each class."""
    held_out: Metrics | None = None
    """The figures of the same search on training examples that it was not shown."""
    lift: tuple[Decile, ...] = ()
    """The held-out examples, highest scores first. Empty for many classes."""
    examples: str = "examples"
    """What the examples are called, such as "households"."""
    held_out_by: str = ""
    """Which examples were held out, such as "the latest moments"."""
    errors: ErrorScale | None = None
    """For a number, how far off its predictions for those were. Intervals come from that."""


def one_factor_per_rule(rules: Sequence[Rule]) -> tuple[Factor, ...]:
    """The factors of a model that is a plain list of rules, most important first.

    A rule's importance grows with its weight and with the root of the examples that it covers, as
    the spread of what it adds to the scores does.
    """
    sizes = []
    for rule in rules:
        covered = 1 if rule.positives is None else rule.positives + (rule.negatives or 0)
        sizes.append(min(abs(rule.weight), _HARD) * math.sqrt(max(covered, 0)))
    total = sum(sizes)
    factors = [
        Factor(rule.description, size / total if total else 1 / len(rules), (position,))
        for position, (rule, size) in enumerate(zip(rules, sizes, strict=True), 1)
    ]
    return tuple(sorted(factors, key=lambda factor: -factor.importance))


_HARD = 1e6
"""The weight that stands for an infinite one, as a hard formula of Markov logic has."""
