"""Splitting a body into parts that can be counted apart and multiplied."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import TypeVar

from relearn.logic.clauses import AggregateTest, Condition
from relearn.logic.terms import Var

C = TypeVar("C", bound=Condition)


def components(body: Iterable[C], shared: Collection[Var] = ()) -> list[tuple[C, ...]]:
    """The smallest groups of conditions that have only `shared` variables in common."""
    groups: list[tuple[set[Var], list[tuple[int, C]]]] = []
    for position, condition in enumerate(body):
        is_sealed = isinstance(condition, AggregateTest)
        own = set() if is_sealed else {v for v in condition.variables if v not in shared}
        members = [(position, condition)]
        apart = []
        for variables, group in groups:
            if variables.isdisjoint(own):
                apart.append((variables, group))
            else:
                own |= variables
                members += group
        groups = [*apart, (own, members)]
    # Positions differ, so the sort never compares two conditions.
    ordered = sorted(sorted(members) for _, members in groups)
    return [tuple([condition for _, condition in members]) for members in ordered]
