"""Which examples a clause covers, as the bits of one integer."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from relearn.engine.counter import Counter
from relearn.logic.clauses import Clause
from relearn.runtime import should_stop
from relearn.task.task import Task

_REMEMBERED_BITS = 2**30
"""128 MB of covers. Past that they are forgotten, and the engine's own cache answers."""


class Coverage:
    """Bit i of a *cover* says whether example i of the task is covered.

    So `a & b` is the cover of a conjunction and `a | b` that of a theory, and a search can judge
    thousands of clauses without asking the database again.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self.positives, self.negatives = (_as_bits(task.labels == label) for label in (1, 0))
        self._counter = Counter(task, abandonable=True)
        self._known: dict[Clause, int] = {}
        weights = np.unique(task.weights).tolist()
        self._by_weight = [(weight, _as_bits(task.weights == weight)) for weight in weights]
        self._is_unweighted = weights == [1.0]

    def covers(self, clauses: Sequence[Clause]) -> list[int]:
        """Each clause's cover. One that the engine skips, with a warning, covers nothing."""
        if len(self._known) * len(self.task) > _REMEMBERED_BITS:
            self._known.clear()
        new = [clause for clause in dict.fromkeys(clauses) if clause not in self._known]
        for clause, counts in zip(new, self._counter.counts(new) if new else (), strict=True):
            if counts.skipped and should_stop():
                continue  # Only this stage's time ran out, so a later one must ask again.
            is_covered = np.zeros(len(self.task), dtype=bool)
            is_covered[counts.rows] = True
            self._known[clause] = _as_bits(is_covered)
        return [self._known.get(clause, 0) for clause in clauses]

    def size(self, cover: int) -> float:
        """How many examples it holds. A sampled one counts for as many as it stands for."""
        if self._is_unweighted:
            return cover.bit_count()
        return float(sum(weight * (cover & bits).bit_count() for weight, bits in self._by_weight))


def members(cover: int) -> list[int]:
    """The positions of a cover's examples.

    >>> members(0b10110)
    [1, 2, 4]
    """
    packed = np.frombuffer(cover.to_bytes(cover.bit_length() // 8 + 1, "little"), np.uint8)
    return list(np.flatnonzero(np.unpackbits(packed, bitorder="little")).tolist())


def _as_bits(mask: np.ndarray) -> int:
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")
