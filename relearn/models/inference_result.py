"""What inference returns, for LPADs and Markov logic networks alike."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from relearn.logic.clauses import Literal
from relearn.logic.printing import literal_text


def atom_key(atom: Literal) -> str:
    """A ground atom as results spell it: Prolog text with no space between its arguments."""
    return literal_text(atom)


@dataclass(frozen=True, eq=False)
class Inference(Mapping[str, float]):
    """What `relearn.infer` returns: a mapping from each ground atom to its probability.

    Attributes:
        probabilities: The same mapping, as a plain one.
        method: How they were worked out.
        true: For the most probable state, the atoms that hold in it. They map to 1.
        warnings: What the user was told meanwhile.

    Examples:
        >>> result = relearn.infer("rain:0.25.", "rain")
        >>> dict(result), result.method
        ({'rain': 0.25}, 'exact')
    """

    probabilities: Mapping[str, float]
    method: str = "exact"
    true: tuple[str, ...] | None = None
    error_bound: float | None = None
    """After sampling, how far a probability may be from the truth, at 95% confidence."""
    details: Mapping[str, Any] = field(default_factory=dict)
    """Further JSON values, such as the number of samples."""
    warnings: tuple[str, ...] = ()

    def __getitem__(self, atom: str) -> float:
        if atom in self.probabilities or not isinstance(atom, str):
            return self.probabilities[atom]
        return self.probabilities["".join(atom.split())]

    def __iter__(self) -> Iterator[str]:
        return iter(self.probabilities)

    def __len__(self) -> int:
        return len(self.probabilities)

    def __repr__(self) -> str:
        return repr(dict(self.probabilities))

    def as_dict(self) -> dict[str, Any]:
        """Give what `relearn infer --json` prints.

        Returns:
            JSON values.
        """
        return {
            "probabilities": dict(self.probabilities),
            **({} if self.true is None else {"true": list(self.true)}),
            "method": self.method,
            "error_bound": self.error_bound,
            **self.details,
            "warnings": list(self.warnings),
        }
