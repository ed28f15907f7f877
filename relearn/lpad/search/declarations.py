"""What a source and a given program offer a search beyond plain clauses for the target."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from relearn.logic.clauses import AnnotatedClause, Clause, Signature
from relearn.logic.modes import DisjunctiveHead
from relearn.lpad.infer.checks import Dependencies
from relearn.task.facts.from_facts import fact_task
from relearn.task.spec import TaskSpec
from relearn.task.task import AnyTask, Task


def learnable_background(task: Task) -> list[Signature]:
    """The body predicates that a head declaration offers for learning."""
    bias, stored = task.bias, {predicate.signature for predicate in task.evidence}
    if task.catalog.declarations is None:
        return []
    # As in cplint, a head without determinations in a file that has some gets no body.
    determined = {head for head, _ in bias.determinations}
    heads = [m.signature for m in bias.heads if not determined or m.signature in determined]
    heads += [m.signature for head in disjunctions(task) for m in head.modes]
    targets = task.catalog.declarations.targets
    return [head for head in dict.fromkeys(heads) if head in stored and head not in targets]


def background_tasks(task: AnyTask, seed: int) -> Iterator[Task]:
    """Each such predicate's facts as examples, in the training worlds and without labels."""
    first, targets = task.parts[0], {part.target.head.signature for part in task.parts}
    usable = {predicate.signature for predicate in first.evidence} - targets
    worlds = {world for part in task.parts for world in part.worlds}
    for name, arity in sorted(set(learnable_background(first)) - targets):
        spec = TaskSpec(f"{name}/{arity}", options={"unlisted": "negative"})
        part = fact_task(task.catalog, spec, seed=seed, check_leaks=False).parts[0]
        if part.target.world:
            names = part.keys[part.target.world].to_pylist()
            part = part.subset(np.array([world in worlds for world in names], dtype=bool))
        if (part.labels == 1).any():
            evidence = tuple(p for p in part.evidence if p.signature in usable)
            yield replace(part, evidence=evidence).labelled()


def known_clauses(task: AnyTask) -> list[AnnotatedClause]:
    """The source's fixed clauses, and its others for the hidden predicates that those need."""
    declared = task.catalog.declarations.program if task.catalog.declarations else ()
    called = [literal.signature for c in declared if c.fixed for literal in c.body]
    targets = {part.target.head.signature for part in task.parts}
    needed = Dependencies(declared, targets).needed_by(called)
    stored = {predicate.signature for predicate in task.parts[0].vocabulary}
    hidden = set(needed) - stored - targets
    return [c for c in declared if c.fixed or any(h.signature in hidden for h in c.heads)]


def disjunctions(task: Task) -> Sequence[DisjunctiveHead]:
    return [head for head in task.bias.disjunctive_heads if len(head.atoms) > 1]


def plain_target_clauses(
    program: Sequence[AnnotatedClause], task: AnyTask
) -> list[tuple[Clause, AnnotatedClause]]:
    """Of a program that is not liftable, the clauses that a search can count and revise."""
    targets = {part.target.head.signature for part in task.parts}
    derived = {head.signature for clause in program for head in clause.heads} - targets
    return [
        (Clause(head, clause.body), clause)
        for clause in program
        for head in clause.heads[:1] * (len(clause.heads) == 1)
        if head.signature in targets
        and all(x.signature not in derived and x.signature != head.signature for x in clause.body)
    ]
