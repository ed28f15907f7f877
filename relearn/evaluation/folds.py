"""Reads a user's choice of folds: a number, a column, a file, groups, or forward in time."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from relearn.errors import RelearnError
from relearn.evaluation import splits
from relearn.evaluation.folds_file import splits_from_table
from relearn.evaluation.splits import Split
from relearn.runtime import warn
from relearn.task.task import AnyTask, JointTask, Task

DEFAULT_FOLDS = 5
MAX_NAMED_FOLDS = 20
"""A column with more values than this names groups, which are dealt into folds."""


class FoldsFile(NamedTuple):
    path: Path
    table: pa.Table


def chosen_splits(
    task: AnyTask,
    folds: int | str | FoldsFile | None = None,
    *,
    group: str | None = None,
    forward: bool = False,
    seed: int = 0,
) -> tuple[AnyTask, list[Split]]:
    """The labelled examples, and the splits of them."""
    task = task.labelled()
    if not len(task):
        raise RelearnError("The target has no labelled examples. Check the target.")
    if isinstance(folds, str) and folds.strip().lstrip("-").isdecimal():
        folds = int(folds)
    if (group is not None) + forward + isinstance(folds, str | FoldsFile) > 1:
        raise RelearnError("Choose one of --group, --forward, and a column or file as --folds.")
    if isinstance(folds, FoldsFile):
        return task, splits_from_table(task, folds.table, str(folds.path))
    if isinstance(folds, str):
        return _by_column(task, folds, seed)
    count = DEFAULT_FOLDS if folds is None else folds
    if not isinstance(count, int | np.integer) or count < (1 if forward else 2):
        raise RelearnError(f"Cannot make {folds!r} folds. Ask for 2 or more.")
    if forward:
        return task, splits.forward_splits(task, count)
    if group is not None:
        return task, splits.grouped_splits(task, _column(task, group)[0], count, seed)
    own = splits.own_splits(task) if folds is None else []
    return task, own or splits.stratified_splits(task, count, seed)


def names_a_file(folds: object) -> bool:
    suffixes = (".csv", ".tsv", ".parquet", ".xlsx", ".txt")
    return isinstance(folds, Path) or (isinstance(folds, str) and folds.lower().endswith(suffixes))


def _column(task: AnyTask, column: str) -> tuple[np.ndarray, list[str]]:
    if all(column in part.target.key_columns for part in task.parts):
        return splits.numbered(splits.key_column(task, column))
    if isinstance(task, JointTask) or task.catalog.declarations is not None:
        keys = ", ".join(task.parts[0].target.key_columns)
        raise RelearnError(f"The examples have no column {column!r}. Their keys are {keys}.")
    from relearn.task.from_tables import example_column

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
    table = task.target.source.table if task.target.source else None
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
