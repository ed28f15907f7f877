"""Folds given as a table of the target's key columns and `fold`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from relearn.errors import RelearnError
from relearn.evaluation.splits import Split, assigned_splits, numbered
from relearn.runtime import warn
from relearn.task.task import AnyTask, Task

_UNLISTED = -1
"""The fold number of an example that the file does not name."""


def folds_from_table(task: AnyTask, table: pa.Table, origin: str) -> tuple[np.ndarray, list[str]]:
    """Each example's fold as a position among the folds' names, or −1; and those names."""
    ranks, names = numbered(_column(table, "fold", task.parts[0], origin))
    return np.concatenate([_folds_of(part, table, ranks, origin) for part in task.parts]), names


def splits_from_table(task: AnyTask, table: pa.Table, origin: str) -> list[Split]:
    folds, names = folds_from_table(task, table, origin)
    used = np.unique(folds[folds != _UNLISTED])
    if len(used) < 2:
        raise RelearnError(
            f"{origin} puts the labelled examples in {len(used)} folds, and 2 are needed. "
            "Check that its keys are the target's."
        )
    if unlisted := int((folds == _UNLISTED).sum()):
        warn(f"{unlisted:,} labelled examples have no fold in {origin}, so they were left out.")
    renumbered = np.where(folds == _UNLISTED, _UNLISTED, np.searchsorted(used, folds))
    return assigned_splits(renumbered, [names[rank] for rank in used])


def _folds_of(task: Task, table: pa.Table, ranks: np.ndarray, origin: str) -> np.ndarray:
    present = {name.casefold() for name in table.column_names}
    columns = [c for c in task.target.key_columns if c != task.target.world or c in present]
    columns = columns or list(task.target.key_columns)
    listed = [_column(table, name, task, origin) for name in columns]
    own = [task.keys[name] for name in columns]
    # Keys are compared loosely (7, 7.0, "007") unless that would merge two examples.
    loose = len(set(_keys(own, loose=True))) == len(set(_keys(own, loose=False)))
    fold_of: dict[tuple[str, ...], int] = {}
    for key, rank in zip(_keys(listed, loose), ranks.tolist(), strict=True):
        if fold_of.setdefault(key, rank) != rank:
            raise RelearnError(f"{origin} puts {', '.join(key)} in two folds. Keep one.")
    return np.array([fold_of.get(key, _UNLISTED) for key in _keys(own, loose)], dtype=np.int64)


def _column(table: pa.Table, name: str, task: Task, origin: str) -> pa.ChunkedArray:
    for candidate in sorted(table.column_names, key=lambda other: other != name):
        if _letters(candidate) == _letters(name):
            return table[candidate]
    needed = ", ".join((*task.target.key_columns, "fold"))
    raise RelearnError(f"{origin} has no column {name}. A folds file here needs {needed}.")


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))


def _keys(columns: Sequence[pa.ChunkedArray], loose: bool) -> Iterator[tuple[str, ...]]:
    spelled = _loosely if loose else str
    return zip(*(map(spelled, column.to_pylist()) for column in columns), strict=True)


def _loosely(value: Any) -> str:
    text = str(value).strip().casefold()
    whole, _, fraction = text.partition(".")
    return (whole.lstrip("0") or "0") if whole.isdecimal() and not fraction.strip("0") else text
