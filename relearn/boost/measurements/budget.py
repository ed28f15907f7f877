"""What measuring a scope would cost, and how many examples a search can afford."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import pyarrow.compute as pc

from relearn.boost.measurements.features import Feature
from relearn.boost.measurements.scopes import Scope
from relearn.logic.terms import Var
from relearn.task.task import Task

_ROWS_PER_QUERY = 50_000
"""Joining so many rows takes about as long as planning a query."""
_WINDOWS_PER_QUERY = 4
"""Dated rows are fetched once. So many windows over them then cost as much as a query."""
_ROWS_IN_SAMPLE = 2_000_000
"""The rows that the examples of a sample may reach by one join."""
_FEWEST_EXAMPLES = 1000
"""However many rows each example has, a smaller sample would show too little."""
_MOST_ROWS_NEARBY = 2e9
"""A table next to the examples is given up only if scoring them all would join more than this."""


class Budget:
    """Effort is counted in small queries. `refused` collects the scopes too slow to score."""

    def __init__(self, task: Task, first: Sequence[Scope], largest_table: int) -> None:
        self._task, self._sample, self._first = task, task, first
        self._ends = {task: _distinct_ends(task)}
        self._most_rows = max(5e6, 4 * largest_table, 100 * len(task))
        self._rows_per_query = float(_ROWS_PER_QUERY)
        self.refused: list[Scope] = []

    def affordable_shares(self) -> tuple[float, float]:
        """The shares of the examples, and of their entities, whose nearest rows a search can read.

        Windows over dated rows cost the same for one moment of an entity as for many.
        """
        near = [scope for scope in self._first if _is_next_door(scope) and self.affords(scope)]
        least = min(1.0, _FEWEST_EXAMPLES / len(self._task))

        def share(scopes: Iterable[Scope]) -> float:
            rows = max((self._rows(scope, self._task) for scope in scopes), default=1.0)
            return min(1.0, max(least, _ROWS_IN_SAMPLE / rows))

        return share(s for s in near if not s.clock), share(s for s in near if s.clock)

    def use_sample(self, sample: Task) -> None:
        """From now on, efforts are for these examples. No nearest table may seem slow on them."""
        self._sample, self._ends[sample] = sample, _distinct_ends(sample)
        usual = [self._rows(s, sample) for s in self._first if not s.is_brief and self.affords(s)]
        self._rows_per_query = max(_ROWS_PER_QUERY, min(max(usual), 100 * len(sample)))

    def affords(self, scope: Scope) -> bool:
        """Whether a model that reads the scope could score every example of the task."""
        most = _MOST_ROWS_NEARBY if _is_next_door(scope) else self._most_rows
        # The labels of an example's siblings take a query or two, and often say the most.
        if scope.labelled and scope.steps == 1 and self._rows(scope, self._sample) <= 1e7:
            most = max(most, 2e8)
        # A parent's history, such as all of a store's sales, is no shorter for a sample.
        is_of_parent = bool(scope.body) and scope.body[0].args[:1] == (scope.origin,)
        if scope.clock and is_of_parent and self._task.target.forecast:
            most = min(most, 10 * _ROWS_IN_SAMPLE)
        if self._rows(scope, self._task) > most:
            self.refused.append(scope)
            return False
        return True

    def query_effort(self, scope: Scope) -> float:
        return 1 + self._rows(scope, self._sample) / self._rows_per_query

    def effort(self, scope: Scope, features: Sequence[Feature]) -> float:
        """Features of one attribute share a query."""
        if scope.clock:
            return len(features) / _WINDOWS_PER_QUERY * self.query_effort(scope)
        queries = {
            (f.attribute.variable, bool(f.filter)) if f.attribute else f.aggregate for f in features
        }
        return len(queries) * self.query_effort(scope)

    def _rows(self, scope: Scope, task: Task) -> float:
        """About how many rows measuring a scope joins."""
        starts = self._ends[task].get(scope.origin, len(task))
        if scope.clock:
            entities = self._ends[task].get(None, len(task))
            return min(scope.fan * entities, scope.events) + len(task)
        return scope.fan * min(starts if scope.origin else len(task), len(task) / scope.last_fan)


def _is_next_door(scope: Scope) -> bool:
    return scope.steps == 1 and not scope.is_brief and not scope.direction


def _distinct_ends(task: Task) -> dict[Var | None, int]:
    """For a link, how many different things stand at each end. None counts the entities."""
    target = task.target
    if len(target.arguments) < 2:
        return {None: len(set(task.entity_numbers.tolist()))}
    return {
        variable: max(pc.count_distinct(task.keys[name]).as_py() for name in argument.columns)
        for variable, argument in zip(target.head.variables, target.arguments, strict=True)
    }
