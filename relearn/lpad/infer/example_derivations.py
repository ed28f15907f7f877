"""How a program derives a task's examples: by counts where it is liftable, else by lineages.

For each target, its own labels are hidden and the other targets are read from the data, so every
atom is predicted given the others. Any other predicate has both its facts and its clauses.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from relearn.logic.clauses import AnnotatedClause, Clause, Literal, Signature
from relearn.logic.terms import is_constant
from relearn.logic.values import plain
from relearn.lpad.infer.body_plans import place_of
from relearn.lpad.infer.checks import Dependencies, check_clauses
from relearn.lpad.infer.grounding import Grounder, Grounding
from relearn.lpad.infer.lineage import Lineage
from relearn.lpad.infer.lookups import Context, Lookups
from relearn.lpad.infer.running_clause import Row
from relearn.models.count_helpers import counted_once
from relearn.runtime import without_collection
from relearn.task.task import AnyTask, Task
from relearn.task.withheld import check_readable, why_withheld


class Derivation:
    """The clauses behind one target, split into those to count and those to ground."""

    def __init__(
        self,
        clauses: Sequence[AnnotatedClause],
        target: Signature,
        targets: Collection[Signature],
        depth: int | None = None,
    ) -> None:
        if depth == 1:
            clauses = _without_recursion(clauses, target)
        self.clauses, self.target, self.depth = clauses, target, depth
        self.dependencies = dependencies = Dependencies(clauses, set(targets) - {target})
        self.needed = dependencies.needed_by([target])
        self.counted: list[tuple[int, int]] = []
        """Each clause and head whose groundings are independent reasons for an example."""
        self.grounded: list[tuple[int, int]] = []
        self.obstacle: str | None = None
        """Why the target is not a noisy-or of counts."""
        for number, position in dependencies.heads.get(target, ()):
            obstacle = self._obstacle(clauses[number], position)
            self.obstacle = self.obstacle or obstacle
            (self.grounded if obstacle else self.counted).append((number, position))

    def _obstacle(self, clause: AnnotatedClause, position: int) -> str | None:
        if self.dependencies.is_recursive(self.target):
            return f"{self.target[0]} is recursive"
        for literal in clause.body:
            if not literal.is_builtin and literal.signature in self.dependencies.heads:
                return f"{literal.predicate} is derived by the program, not read from the data"
        head = clause.heads[position]
        for other in clause.heads[:position] + clause.heads[position + 1 :]:
            is_derived = (
                other.signature in self.needed and other.signature in self.dependencies.heads
            )
            if is_derived and not _never_equal(head, other):
                return f"one choice decides both {head.predicate} and {other.predicate}"
        return None

    @property
    def counted_clauses(self) -> list[Clause]:
        pairs = [(self.clauses[number], head) for number, head in self.counted]
        rules = [(Clause(c.heads[head], c.body), c.single_choice) for c, head in pairs]
        return [counted_once(rule) if is_single else rule for rule, is_single in rules]

    @cached_property
    def involved(self) -> list[int]:
        """The clauses that grounding may use."""
        heads = self.dependencies.heads
        helpers = [head for s in self.needed if s != self.target for head in heads.get(s, ())]
        return sorted({number for number, _ in (*self.grounded, *helpers)})


def _without_recursion(
    clauses: Sequence[AnnotatedClause], target: Signature
) -> Sequence[AnnotatedClause]:
    """At depth 1 a clause that needs the target fails, and the others can then be counted."""
    if any(not c.body and target in (head.signature for head in c.heads) for c in clauses):
        return clauses
    never = (Literal("=", (0, 1)),)  # The clause stays, so that the others keep their numbers.
    return [
        replace(c, body=never)
        if any(x.signature == target and not x.negated for x in c.body)
        else c
        for c in clauses
    ]


def derivations_for(
    task: AnyTask, clauses: Sequence[AnnotatedClause], depth: int | None = None
) -> list[Derivation]:
    """One for each part of the task, once the program is known to be sound."""
    check_clauses(clauses)
    targets = [part.target.head.signature for part in task.parts]
    derivations = [Derivation(clauses, target, targets, depth) for target in targets]
    for part, derivation in zip(task.parts, derivations, strict=True):
        derivation.dependencies.check_defined([derivation.target], part.vocabulary)
    return derivations


def check_labels_unread(task: AnyTask, clauses: Sequence[AnnotatedClause]) -> None:
    """Refuse a user's program that would see its target's labels, or what is excluded."""
    targets = {part.target.head.signature for part in task.parts}
    for part in task.parts:
        own = part.target.head.signature
        dependencies = Dependencies(clauses, targets - {own})
        for caller in dependencies.needed_by([own]):
            for number, _ in dependencies.heads.get(caller, ()):
                for literal in clauses[number].body:
                    if literal.signature not in dependencies.heads:
                        check_readable(part, literal.signature, place_of(clauses[number]))


def _never_equal(head: Literal, other: Literal) -> bool:
    return head.signature == other.signature and any(
        is_constant(one) and is_constant(two) and plain(one) != plain(two)
        for one, two in zip(head.args, other.args, strict=True)
    )


class Lineages(NamedTuple):
    distinct: list[Lineage]
    of_example: np.ndarray


def lookups_for(task: Task) -> Lookups:
    moment = task.target.moment
    return Lookups(task.catalog, task.vocabulary, None if moment is None else moment.table)


def example_lineages(
    task: Task, derivation: Derivation, data: Lookups, log: dict[Grounding, int] | None = None
) -> Lineages:
    """The lineage of each example through the `grounded` clauses; alike ones are kept once."""
    dependencies = derivation.dependencies.limited(derivation.target, derivation.grounded)
    with_facts = {s for s in dependencies.heads if s != derivation.target and _shows_facts(task, s)}
    read = [s for s in derivation.needed if s in with_facts or s not in dependencies.heads]
    has_worlds = any(task.vocabulary[signature].world for signature in read)
    with without_collection():
        grounder = Grounder(dependencies, data, with_facts, log=log, depth=derivation.depth)
        wires = grounder.wires(derivation.target, _keys(task, data, has_worlds))
        numbers: dict[Lineage, int] = {}
        number_of_wire = {
            wire: numbers.setdefault(grounder.program.lineage([wire]), len(numbers))
            for wire in dict.fromkeys(wires)
        }
    return Lineages(list(numbers), np.array([number_of_wire[w] for w in wires], dtype=np.int64))


def _shows_facts(task: Task, signature: Signature) -> bool:
    """Whether a predicate that has clauses has its facts too. Excluding it makes it hidden."""
    if signature not in task.vocabulary or why_withheld(task, signature):
        return False
    declarations = task.catalog.declarations
    may_be_withheld = task.spec.exclude or declarations is None or signature in declarations.targets
    return not may_be_withheld or any(p.signature == signature for p in task.evidence)


def _keys(task: Task, data: Lookups, has_worlds: bool) -> list[Row]:
    """Each example's context and arguments."""
    target, nothing = task.target, [None] * len(task)
    arguments = [
        list(map(plain, data.values([task.keys[name] for name in argument.columns])))
        for argument in target.arguments
    ]
    worlds = task.keys[target.world].to_pylist() if target.world and has_worlds else nothing
    if task.examples.moments is None:
        contexts = map(Context, worlds)
    else:
        moments = task.examples.moments.take(task.rows).to_pylist()
        contexts = map(Context, worlds, moments, arguments[0])
    return list(zip(contexts, *arguments, strict=True))
