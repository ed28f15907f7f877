"""What a user's program may not read. A search is kept from these by its task's evidence."""

from __future__ import annotations

from relearn.catalog.fact_predicates import without_role
from relearn.catalog.predicates import Predicate
from relearn.errors import RelearnError
from relearn.logic.clauses import Signature
from relearn.task.task import Task


def why_withheld(task: Task, signature: Signature) -> str | None:
    """The reason and the remedy, if the predicate's facts must not be evidence for the task."""
    target, declarations = task.target, task.catalog.declarations
    own = target.head.signature
    if signature == own or signature not in task.vocabulary:
        return None
    if target.source and signature == target.source.signature:
        return f"holds the labels of {target.text}. Write the target as {own[0]}/{own[1]}"
    sources = {
        without_role((source, count))
        for name, arity, used in (
            declarations.extras.get("derived_from", ()) if declarations else ()
        )
        if (name, arity) == signature
        for source, count in used
    }
    if own in sources:
        return (
            f"is derived from the labels of {target.text}, those of test examples too. Write the "
            "clause over the target itself or, in an LPAD, put the rule for it in the program"
        )
    if not task.spec.exclude or any(p.signature == signature for p in task.evidence):
        return None
    names = {name.casefold() for each in (signature, *sources) for name in _spellings(each)}
    names |= set() if declarations else _places(task.vocabulary[signature])
    if names.isdisjoint(text.casefold() for text in task.spec.exclude):
        return None
    return "is left out by --exclude. Remove the clause, or the exclusion"


def check_readable(task: Task, signature: Signature, place: str) -> None:
    if reason := why_withheld(task, signature):
        raise RelearnError(f"{place}: {signature[0]}/{signature[1]} {reason}.")


def _spellings(signature: Signature) -> tuple[str, str]:
    return signature[0], f"{signature[0]}/{signature[1]}"


def _places(predicate: Predicate) -> set[str]:
    """The ways to name the predicate's table, and the columns that it reads."""
    tables = {str(predicate.table), predicate.table.name}
    values = predicate.arguments[predicate.form != "relation" :]
    columns = {f"{table}.{name}" for table in tables for each in values for name in each.columns}
    return {text.casefold() for text in tables | columns}
