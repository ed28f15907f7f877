"""What a model remembers of its data, so that it can score other rows and other databases."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from relearn.catalog.predicates import Predicate, Vocabulary
from relearn.logic.clauses import Condition, Literal
from relearn.task.spec import Target, TaskSpec
from relearn.task.task import AnyTask


def plain_literals(conditions: Iterable[Condition]) -> Iterator[Literal]:
    """Every literal, those inside aggregates included."""
    for condition in conditions:
        if isinstance(condition, Literal):
            yield condition
        else:
            yield from condition.aggregate.literals


@dataclass(frozen=True)
class Frame:
    spec: TaskSpec
    targets: tuple[Target, ...]
    predicates: tuple[Predicate, ...]

    @classmethod
    def of(cls, task: AnyTask, conditions: Iterable[Condition]) -> Frame:
        """The frame of a model of `task` whose rules hold these conditions."""
        targets = tuple(part.target for part in task.parts)
        vocabulary = task.parts[0].vocabulary
        used = [*(lit for target in targets for lit in target.universe), *conditions]
        signatures = dict.fromkeys(literal.signature for literal in plain_literals(used))
        return cls(task.spec, targets, tuple(vocabulary[s] for s in signatures if s in vocabulary))

    @property
    def target(self) -> Target:
        return self.targets[0]

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self.predicates)
