"""Whether a target's own recursion could be grounded, told by counting before any of it is."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from relearn.engine.counter import Counter
from relearn.engine.engine import COUNT, JOIN_LIMIT, Engine
from relearn.logic.clauses import AnnotatedClause, Literal
from relearn.lpad.infer import grounding
from relearn.lpad.infer.example_derivations import Derivation, derivations_for
from relearn.lpad.infer.two_rounds import can_count, numbered_examples
from relearn.task.task import AnyTask

_PARTS_PER_GROUNDING = 2
"""The grounder holds at least a call and a choice for each."""
_PARTS_IF_TRANSITIVE = 40
"""A clause that joins the target with itself links ever more atoms, so later rounds dwarf the
first. This draws the line at 100,000 groundings, as among 46 constants that all match."""


class Cut(NamedTuple):
    """A recursive clause that is too large to ground, and the greatest depth that is not."""

    clause: AnnotatedClause
    depth: int


def oversized_recursion(
    task: AnyTask, clauses: Sequence[AnnotatedClause], counters: Sequence[Counter]
) -> Cut | None:
    """A clause whose first round alone would pass the grounder's limit, if the rest is counted."""
    for counter, shallow in zip(counters, derivations_for(task, clauses, 1), strict=True):
        if not shallow.grounded and counter.task.target.moment is None:
            for number, _ in shallow.counted:
                if shallow.clauses[number] != clauses[number]:
                    size = _first_round(counter, shallow, clauses[number].body)
                    calls = sum(x.signature == shallow.target for x in clauses[number].body)
                    parts = _PARTS_PER_GROUNDING if calls == 1 else _PARTS_IF_TRANSITIVE
                    if size * parts > grounding.MAX_SIZE:
                        can = size < JOIN_LIMIT and _counts_two_rounds(task, clauses)
                        return Cut(clauses[number], 2 if can else 1)
    return None


def _counts_two_rounds(task: AnyTask, clauses: Sequence[AnnotatedClause]) -> bool:
    pairs = zip(task.parts, derivations_for(task, clauses, 2), strict=True)
    return all(can_count(part, derivation) or not derivation.grounded for part, derivation in pairs)


def _first_round(counter: Counter, shallow: Derivation, body: Sequence[Literal]) -> float:
    """The groundings of the body's joins, over the examples that the other clauses may derive."""
    task, target = counter.task, counter.task.target
    joins = [literal for literal in body if not literal.negated and not literal.is_builtin]
    is_stored = all(x.signature == shallow.target or x.signature in task.vocabulary for x in joins)
    if not is_stored or any(len(argument.columns) != 1 for argument in target.arguments):
        return 0.0
    derived = np.unique(np.concatenate([c.rows for c in counter.counts(shallow.counted_clauses)]))
    atoms = numbered_examples(task).drop_columns("number").take(derived)
    if not len(atoms) or not atoms.num_columns:
        return 0.0
    engine = Engine(task.catalog, task.vocabulary, math.inf).define(shallow.target[0], atoms)
    try:
        return float(engine.bindings(joins)[COUNT].to_numpy().sum())
    finally:
        engine.release(shallow.target)
