"""The confusion matrix of rules that hold or do not."""

from __future__ import annotations

from typing import NamedTuple


class Confusion(NamedTuple):
    """How many examples of each label a theory covers, and how many it does not."""

    true_positives: int
    false_positives: int
    false_negatives: int
    true_negatives: int

    def __str__(self) -> str:
        rows = [
            ("", "positive", "negative"),
            ("covered", f"{self.true_positives:,}", f"{self.false_positives:,}"),
            ("not covered", f"{self.false_negatives:,}", f"{self.true_negatives:,}"),
        ]
        accuracy = (self.true_positives + self.true_negatives) / max(sum(self), 1)
        lines = [f"{name:<11}{left:>12}{right:>12}" for name, left, right in rows]
        return "\n".join([*lines, f"{'accuracy':<11}{accuracy:>12.1%}"])
