"""Reads a user's choice of folds: a number, a column, a file, groups, or forward in time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from relearn.errors import RelearnError
from relearn.evaluation import splits
from relearn.evaluation.folds_file import folds_from_table, splits_from_table
from relearn.evaluation.splits import Split
from relearn.runtime import warn
from relearn.task.from_tables import example_column, example_rows
from relearn.task.task import AnyTask, JointTask, Task
from relearn.task.time.periods import forward_folds
from relearn.task.twins import twin_groups

DEFAULT_FOLDS = 5
"""The customary number: each model learns from four fifths of the examples."""
MAX_NAMED_FOLDS = 20
"""A column with more values than this names groups, which are dealt into folds."""
_FOLD_COLUMNS = ("split", "fold", "set", "subset", "partition")


class FoldsFile(NamedTuple):
    path: Path
    table: pa.Table


def chosen_splits(
    task: AnyTask,
    folds: int | str | FoldsFile | None = None,
    *,
    group: str | None = None,
    forward: bool | None = None,
    seed: int = 0,
) -> tuple[AnyTask, list[Split]]:
    """The labelled examples, and the splits of them.

    Unless `forward` says otherwise, they run forward where one entity has labels at many moments.
    """
    task = task.labelled()
    if not len(task):
        raise RelearnError("The target has no labelled examples. Check the target.")
    if isinstance(folds, str) and folds.strip().lstrip("-").isdecimal():
        folds = int(folds)
    if [group is not None, bool(forward), isinstance(folds, str | FoldsFile)].count(True) > 1:
        raise RelearnError("Choose one of --group, --forward, and a column or file as --folds.")
    if isinstance(folds, FoldsFile):
        return task, splits_from_table(task, folds.table, str(folds.path))
    if isinstance(folds, str):
        return _by_column(task, folds, seed)
    count = DEFAULT_FOLDS if folds is None else folds
    repeats = isinstance(task, Task) and task.repeats_entities and group is None
    if not isinstance(count, int | np.integer) or count < (1 if forward or repeats else 2):
        raise RelearnError(f"Cannot make {folds!r} folds. Ask for 2 or more.")
    if forward:
        return task, splits.forward_splits(task, count)
    if group is not None:
        return task, splits.grouped_splits(task, _column(task, group)[0], count, seed)
    if isinstance(task, Task) and repeats and forward is None:
        return task, _over_time(task, count, seed)
    if repeats:
        warn("Shuffled folds learn from each entity's later labels, so the figures flatter.")
    own = splits.own_splits(task) if folds is None else []
    return task, own or _shuffled(task, count, seed)


def _over_time(task: Task, count: int, seed: int) -> list[Split]:
    """As many forward folds as the moments allow. Failing that, each entity stays in one fold."""
    possible = len(forward_folds(task, count))
    if not possible:
        warn("There are too few moments to test forward in time, so the folds are by entity.")
        return splits.grouped_splits(task, task.entity_numbers, max(count, 2), seed)
    if possible < count:
        warn(f"The moments allow only {possible} of {count} forward folds.")
    if not task.target.forecast:
        warn("One entity has labels at many moments, so the folds run forward in time.")
    return splits.forward_splits(task, possible)


def _shuffled(task: AnyTask, count: int, seed: int) -> list[Split]:
    if count < 2:
        raise RelearnError(f"Cannot make {count!r} folds. Ask for 2 or more.")
    has_whole_worlds = len(task.parts[0].worlds) >= count
    twins = twin_groups(task) if isinstance(task, Task) and not has_whole_worlds else None
    if twins is None:
        return splits.stratified_splits(task, count, seed)
    warn(f"{twins.reason}, so each was kept in one fold with its like.")
    return splits.grouped_splits(task, twins.groups, count, seed)


def with_named_folds(task: AnyTask, names: Sequence[str], folds: str | FoldsFile | None) -> AnyTask:
    """A task on tables, with the folds of a column or a file, for `--train` and `--test` to name.

    Without `folds`, a column such as `split` serves if it holds all of `names`.
    """
    if not isinstance(task, Task) or (folds is None and (task.folds or task.splits)):
        return task
    if isinstance(folds, FoldsFile):
        numbers, values = folds_from_table(task, folds.table, str(folds.path))
    elif column := folds or _likely_fold_column(task, names):
        numbers, values = _column(task, column)
        task = _without_column(task, column)
    else:
        return task
    return replace(task, folds={name: task.rows[numbers == n] for n, name in enumerate(values)})


def _likely_fold_column(task: Task, names: Sequence[str]) -> str | None:
    if task.catalog.declarations is not None:
        return None
    for column in example_rows(task)[1].table.by_name:
        if column.casefold() in _FOLD_COLUMNS and set(names) <= set(_column(task, column)[1]):
            return column
    raise RelearnError(
        f"The source has no fold {names[0]!r}. Name the column or file of folds with --folds, or "
        "hold out the latest examples with --test-from."
    )


def names_a_file(folds: object) -> bool:
    suffixes = (".csv", ".tsv", ".parquet", ".xlsx", ".txt")
    return isinstance(folds, Path) or (isinstance(folds, str) and folds.lower().endswith(suffixes))


def _column(task: AnyTask, column: str) -> tuple[np.ndarray, list[str]]:
    if all(column in part.target.key_columns for part in task.parts):
        return splits.numbered(splits.key_column(task, column))
    if isinstance(task, JointTask) or task.catalog.declarations is not None:
        keys = ", ".join(task.parts[0].target.key_columns)
        raise RelearnError(f"The examples have no column {column!r}. Their keys are {keys}.")
    return splits.numbered(example_column(task, column))


def _by_column(task: AnyTask, column: str, seed: int) -> tuple[AnyTask, list[Split]]:
    folds, names = _column(task, column)
    if len(names) < 2:
        raise RelearnError(f"{column} has fewer than two values, so it cannot name folds.")
    if len(names) > MAX_NAMED_FOLDS:
        warn(f"{column} has {len(names):,} values: each was kept whole in {DEFAULT_FOLDS} folds.")
        return task, splits.grouped_splits(task, folds, DEFAULT_FOLDS, seed)
    if missing := int((folds < 0).sum()):
        warn(f"{missing:,} examples have no {column}, so they are in no fold.")
    blind = _without_column(task, column) if isinstance(task, Task) else task
    return blind, splits.assigned_splits(folds, names)


def _without_column(task: Task, column: str) -> Task:
    """A rule on the fold's own name could never hold on a test fold."""
    holder = task.target.source or task.target.moment
    table = holder.table if holder else None
    spellings = {column.casefold(), column.casefold().removeprefix(f"{table}.".casefold())}
    hidden = {
        predicate.signature
        for predicate in task.evidence
        if predicate.table == table
        and predicate.form == "column"
        and predicate.arguments[-1].kind != "identifier"
        and predicate.arguments[-1].columns[0].casefold() in spellings
    }
    bodies = tuple(mode for mode in task.bias.bodies if mode.signature not in hidden)
    evidence = tuple(predicate for predicate in task.evidence if predicate.signature not in hidden)
    return replace(task, evidence=evidence, bias=replace(task.bias, bodies=bodies))
