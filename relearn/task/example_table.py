"""A task's examples as a table for people and other tools: keys, `as_of` and `label`."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from relearn.errors import RelearnError
from relearn.task.forecasts.examples import listed_items
from relearn.task.question.forecast import LABEL_COLUMN, MOMENT_COLUMN
from relearn.task.task import AnyTask, Task

_EXACT_WHOLE_NUMBERS = 2**53
"""A float holds every whole number below this. Larger labels are not shown as integers."""


def example_table(task: AnyTask) -> pa.Table:
    """A row for each example. A `list` target has a row for each listed item instead."""
    if not isinstance(task, Task):
        raise RelearnError("The source has several targets. Choose one with --target.")
    if task.target.forecast and task.target.forecast.listed and not task.spec.as_of:
        return listed_items(task)
    table = task.keys
    if task.moments is not None and MOMENT_COLUMN not in table.column_names:
        table = table.append_column(MOMENT_COLUMN, task.moments)
    table = table.append_column(_unused(LABEL_COLUMN, table), _labels(task))
    if (task.weights != 1).any():
        table = table.append_column(_unused("weight", table), pa.array(task.weights))
    return table


def _unused(name: str, table: pa.Table) -> str:
    return f"{name}_" if name in map(str.casefold, table.column_names) else name


def _labels(task: Task) -> pa.Array:
    is_missing = np.isnan(task.labels)
    known = np.where(is_missing, 0, task.labels)
    is_whole = np.all((known == known.round()) & (np.abs(known) < _EXACT_WHOLE_NUMBERS))
    labels = pa.array(known.astype(np.int64) if is_whole else known, mask=is_missing)
    return pa.array(task.target.classes).take(labels) if task.target.kind == "classes" else labels
