"""A sample of a large task, for a search to work on."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relearn.task.task import Task


def balanced_sample(task: Task, size: int, seed: int) -> Task:
    """At most `size` examples of a binary task, half of them positive if there are so many.

    Each positive keeps its weight, so that a gain means what it would on that much data. The
    negatives are weighted to keep the share of positives.
    """
    if len(task) <= size:
        return task
    draw = np.random.default_rng(seed)
    positives, negatives = (np.flatnonzero(task.labels == label) for label in (1, 0))
    kept = min(len(positives), max(size // 2, size - len(negatives)))
    weights = np.zeros(len(task))
    for rows, wanted in ((positives, kept), (negatives, size - kept)):
        chosen = draw.choice(rows, wanted, replace=False)
        weights[chosen] = task.weights[chosen] * len(rows) / max(wanted, 1)
    weights *= kept / len(positives) if kept else 1
    return replace(task, weights=weights).subset(weights > 0).detached()
