"""Weighs a task's examples by a column, or lets each row stand for a count of examples."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa

from relearn.errors import RelearnError
from relearn.task.from_tables import example_column, example_place
from relearn.task.spec import Leak
from relearn.task.task import AnyTask, Task
from relearn.task.time.leaks import leak_messages, reads

_MOST_COPIES = 200_000
"""Past so many in all, each copy of a row stands for several examples."""
_FEW_ROWS = 500


def weighted(task: AnyTask, weights: str | None, counts: str | None) -> AnyTask:
    """The task under these settings of a learner. Its spec records them, and so do its models."""
    if weights and counts:
        raise RelearnError("Give either weights or counts. A count is a weight already.")
    name, setting = (counts, "counts") if counts else (weights, "weights")
    if name is None or getattr(task.spec, setting) == name:
        return task
    if not isinstance(task, Task) or task.catalog.declarations is not None:
        raise RelearnError(f"{setting} takes a column of the target's table, and facts have none.")
    if task.target.is_list:
        raise RelearnError(f"A recommender takes no {setting}.")
    if earlier := task.spec.weights or task.spec.counts:
        raise RelearnError(f"The task is weighted by {earlier} already. Make a new one.")
    amounts = _amounts(task, name, setting)
    task = replace(
        _without(task, name),
        labels=np.where(amounts > 0, task.labels, np.nan),
        weights=task.weights * np.where(amounts > 0, amounts, 1),
    )
    if counts:
        return _copied(replace(task, spec=replace(task.spec, counts=name)))
    mean = amounts[amounts > 0].mean() if amounts.any() else 1.0
    if len(task) < _FEW_ROWS and mean >= 2 and not (amounts % 1).any():
        hint = (
            f"Weights add no evidence, and {len(task):,} rows are few. If each row stands for "
            f"{name} examples, use --set counts={name} instead."
        )
        task = replace(task, warnings=(*task.warnings, hint))
    return replace(task, spec=replace(task.spec, weights=name), weights=task.weights / mean)


def _amounts(task: Task, name: str, setting: str) -> np.ndarray:
    """Each example's weight or count, and 0 for one without a label, which needs none."""
    try:
        values = example_column(task, name).cast(pa.float64(), safe=False)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise RelearnError(
            f"{setting} takes a column of numbers, and {name} holds others."
        ) from None
    has_label, noun = ~np.isnan(task.labels), setting.removesuffix("s")
    amounts = np.where(has_label, values.to_numpy(zero_copy_only=False), 0)
    if faulty := np.count_nonzero(~((amounts >= 0) & np.isfinite(amounts))):
        raise RelearnError(
            f"The {noun} {name} is missing or negative for {faulty:,} examples. Mend those."
        )
    if setting == "counts" and (amounts % 1).any():
        raise RelearnError(f"counts takes whole numbers, and {name} has fractions. Use weights.")
    if len(np.unique(task.labels[amounts > 0])) < min(2, len(np.unique(task.labels[has_label]))):
        raise RelearnError(f"The {noun} {name} is 0 for all examples but those of one label.")
    return amounts


def _without(task: Task, name: str) -> Task:
    """The column often tells the label, by design. No rule reads it, so it is no leak."""
    table, column = example_place(task, name)[1]
    assert column is not None
    own = Leak(f"{table.name}.{column.name}", "")
    gone = {p.signature for p in task.evidence if reads(p, own)}
    leaks = tuple(leak for leak in task.leaks if leak.column != own.column)
    before, now = list(leak_messages(task)), list(leak_messages(task, leaks))
    said = [text for text in task.warnings if text in now or text not in before]
    bodies = tuple(mode for mode in task.bias.bodies if mode.signature not in gone)
    return replace(
        task,
        evidence=tuple(p for p in task.evidence if p.signature not in gone),
        bias=replace(task.bias, bodies=bodies),
        leaks=leaks,
        warnings=(*said, *(text for text in now if text not in before)),
    )


def _copied(task: Task) -> Task:
    """Each row so many times, so that folds part its examples as they would ungrouped rows."""
    counts = task.weights
    copies = np.ceil(counts * min(1, _MOST_COPIES / max(counts.sum(), 1))).astype(np.intp)
    repeated = task.subset(np.repeat(np.arange(len(task)), copies)).detached()
    return replace(repeated, weights=np.repeat(counts / copies, copies))
