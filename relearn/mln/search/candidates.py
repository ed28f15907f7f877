"""An evaluated clause, and what it must achieve to join a network."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from relearn.learning.ties import by_score
from relearn.logic.clauses import Signature
from relearn.mln.search.disjunctions import Disjunction
from relearn.mln.weights.pseudo_likelihood import DEFAULT_L2


class Criteria(NamedTuple):
    """What a clause must achieve. Each field is the learners' setting of the same name."""

    l2: float = DEFAULT_L2
    penalty: float = 0.002
    min_evidence: float = 2.0
    min_weight: float = 0.001
    length_penalty: float = 0.0
    reflexive_units: bool = True
    one_value_clauses: bool = True
    sample_atoms: int | None = 6000
    weigh_groundings: bool = True
    prune_all: bool = True


class EvaluatedClause(NamedTuple):
    """A clause's `weight` and `gain` when it joins a network: the unit one, except in a `trial`.

    `gains` splits the gain between the clause's predicates. No penalty is taken off.
    """

    clause: Disjunction
    weight: float = 0.0
    gain: float = 0.0
    gains: Mapping[Signature, float] = {}
    groundings: float = 1.0
    """How many of its groundings an atom decides, on average over the atoms that decide any."""
    cost: float = 0.0
    """The `length_penalty` of all its literals."""

    @property
    def effect(self) -> float:
        """What the clause adds to a typical atom's log-odds, or takes from them."""
        return abs(self.weight) * self.groundings

    @property
    def measure(self) -> float:
        """The thesis's measure of frequency, mf (its table 5.13)."""
        return abs(self.weight) * (self.gain - self.cost)


def by_gain(candidates: Iterable[EvaluatedClause]) -> list[EvaluatedClause]:
    """By falling gain. Of tied clauses the shorter comes first, and then the earlier."""
    return by_score(_shortest_first(candidates), lambda candidate: candidate.gain)


def by_measure(candidates: Iterable[EvaluatedClause]) -> list[EvaluatedClause]:
    """As `by_gain`, by weight × gain."""
    return by_score(_shortest_first(candidates), lambda candidate: candidate.measure)


def _shortest_first(candidates: Iterable[EvaluatedClause]) -> list[EvaluatedClause]:
    return sorted(candidates, key=lambda candidate: len(candidate.clause))
