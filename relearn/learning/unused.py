"""The tables that a search cannot reach, each with the reason."""

from __future__ import annotations

from relearn.catalog.schema import Table
from relearn.models.rules import Unused
from relearn.task.task import AnyTask

EXCLUDED, EMPTY = "it was excluded", "it has no rows"
UNJOINED = "no key leads to it from the examples"


def out_of_reach(task: AnyTask) -> list[Unused]:
    """The tables of which no column is evidence for the task, and which do not hold its target."""
    if task.catalog.declarations is not None:
        return []  # A file of facts says for itself, by its modes, what is to be used.
    read = {predicate.table for part in task.parts for predicate in part.evidence}
    for target in (part.target for part in task.parts):
        read.update(predicate.table for predicate in (target.source, target.moment) if predicate)
        vocabulary = task.parts[0].vocabulary
        read.update(vocabulary[x.signature].table for x in target.universe if not x.is_builtin)
    tables = (table for table in task.catalog.tables if table.name not in read)
    return [Unused(str(table.name), _reason(task, table)) for table in tables]


def _reason(task: AnyTask, table: Table) -> str:
    excluded = {name.strip('"').casefold() for name in task.spec.exclude}
    if excluded & {str(table.name).casefold(), table.name.name.casefold()}:
        return EXCLUDED
    is_empty = not table.rows and getattr(table, "is_read", True)
    return EMPTY if is_empty else UNJOINED
