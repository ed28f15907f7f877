"""Refuses a program whose clauses would show an example its own label, or its future."""

from __future__ import annotations

from relearn.errors import RelearnError
from relearn.logic.clauses import Signature
from relearn.logic.markov import Network
from relearn.mln.data.relations import Relation
from relearn.task.task import AnyTask, Task


def refuse_leak(relation: Relation, task: AnyTask) -> None:
    """A relation may neither hold a target's labels, nor be dated in a task with moments."""
    source = relation.source
    for target in (part.target for part in task.parts):
        if source and target.source and source.signature == target.source.signature:
            raise RelearnError(
                f"{source.name} holds the labels of {target.text}, so it cannot be evidence. "
                f"Write the target as {target.head.predicate}."
            )
        if source and source.dated_by and target.moment:
            raise RelearnError(
                f"{source.name} is dated, and a Markov logic network cannot cut facts off at each "
                "example's moment. Use a summary of it, as the structure learners do, or another "
                "learner."
            )


def refuse_other_moments(network: Network, summaries: set[Signature], task: Task) -> None:
    """Another example's summary may tell of rows that lie in this one's future."""
    for clause in network.clauses:
        seen = [atom for atom in clause.atoms if atom.signature in summaries]
        own = [atom for atom in clause.atoms if atom.signature == task.target.head.signature]
        if seen and own and len({atom.args[0] for atom in (*seen, *own)}) > 1:
            raise RelearnError(
                f"{clause.origin or 'A clause'}: {seen[0].predicate} is read at each example's own "
                f"moment. Give it the same first argument as {own[0].predicate}."
            )
