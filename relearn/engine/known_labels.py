"""The labels that rules may read as evidence: those of the known examples, and no others."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import pyarrow as pa

from relearn.catalog.predicates import Argument, Predicate, Vocabulary
from relearn.engine.engine import Engine
from relearn.engine.partial_joins import column_names
from relearn.engine.workspace import workspace_of
from relearn.logic.clauses import Literal
from relearn.logic.terms import Var
from relearn.task.spec import Target
from relearn.task.task import Task


def label_predicate(task: Task) -> Predicate | None:
    """The predicate that holds every label in the source, under the name that rules give it.

    Among tables that is the target's own column or link table. Among facts it is the target's
    true atoms, whichever world lists them.
    """
    source = task.target.source if task.target.shares_labels else None
    if source is None or task.catalog.declarations is None:
        return source
    return replace(source, name=f"known_{task.target.head.predicate}", world=None, has_repeats=True)


def label_vocabulary(task: Task, known: Task | None) -> Vocabulary:
    """The task's predicates with the label predicate, cut down to `known` if that is given."""
    predicate = label_predicate(task)
    if predicate is None:
        return task.vocabulary
    if known is not None:
        restrict = partial(_of_examples, predicate, known)
        predicate = workspace_of(known.catalog).kept_with(known, "known labels", restrict)
    return task.vocabulary.extended([predicate])


def _of_examples(predicate: Predicate, known: Task) -> Predicate:
    """A copy of the predicate's facts about these examples, made inside the database."""
    backend, workspace, target = known.catalog.backend, workspace_of(known.catalog), known.target
    rows = known.rows if predicate.form == "column" else known.rows[known.labels == 1]
    listed = known.examples.keys.take(rows)
    if known.examples.passed_over is not None:
        listed = pa.concat_tables([listed, known.examples.passed_over])
    keys = backend.work_table(_arguments_only(listed, target))
    workspace.statistics.remember(keys, len(listed))
    members = Predicate("$known", keys, target.arguments)
    times = [name for name in dict.fromkeys((predicate.dated_by, predicate.known_at)) if name]
    dating = [Argument((name,), ("timestamp",), "") for name in times]
    wide = replace(predicate, arguments=(*predicate.arguments, *dating), form="relation")
    variables = [Var(f"A{position}") for position in range(len(wide.arguments))]
    body = [
        Literal(wide.name, tuple(variables)),
        Literal(members.name, tuple(variables[: len(target.arguments)])),
    ]
    try:
        engine = Engine(known.catalog, Vocabulary([wide, members]))
        table = backend.work_table(engine.select(body, variables))
    finally:
        backend.drop(keys)
    workspace.drop_with(known, table)
    arguments = tuple(
        replace(argument, columns=tuple(column_names(variable, len(argument.columns))))
        for argument, variable in zip(predicate.arguments, variables, strict=False)
    )
    copied = {name: v.name for name, v in zip(times, variables[len(arguments) :], strict=True)}
    return replace(
        predicate,
        table=table,
        arguments=arguments,
        dated_by=copied.get(predicate.dated_by or ""),
        known_at=copied.get(predicate.known_at or ""),
        whole_days=tuple(copied[name] for name in predicate.whole_days),
        has_repeats=False,
        reading=(),
    )


def _arguments_only(keys: pa.Table, target: Target) -> pa.Table:
    return keys.drop_columns([target.world]) if target.world else keys
