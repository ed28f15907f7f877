"""Decides which examples train and which test, from the caller's wishes and the task file's."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from relearn.errors import RelearnError
from relearn.evaluation.folds import FoldsFile, chosen_splits, names_a_file, with_named_folds
from relearn.evaluation.splits import Split, named_split, split_at
from relearn.task.forecasts.examples import counted_from
from relearn.task.task import AnyTask, Task
from relearn.task.weights import weighted

if TYPE_CHECKING:
    from relearn.task.task_file import TaskFile


@dataclass(frozen=True)
class SplitChooser:
    """The source's task `file`, if it has one, chooses wherever the caller has not."""

    file: TaskFile | None

    def test_from(self, given: Any, folds: Sequence[str] = ()) -> Any:
        """The first moment of the test, or None if the examples are not split by time."""
        if given is not None and folds:
            raise RelearnError("Choose either --test-from, or folds with --train and --test.")
        return self.file.test_from if self.file and given is None and not folds else given

    def one_split(
        self, task: AnyTask, train: Sequence[str], test: Sequence[str], test_from: Any, folds: Any
    ) -> tuple[AnyTask, Split | None]:
        """The task, and its split at a moment or by named folds. None if all is to train."""
        names = [*train, *test]
        if (start := self.test_from(test_from, names)) is not None:
            task = with_moment_at(task, start)
            return task, split_at(task, start)
        if names:
            task = self._with_folds(task, names, folds)
            return task, named_split(task, train, test)
        return task, None

    def test_side(self, task: AnyTask, names: Sequence[str], start: Any, folds: Any) -> AnyTask:
        """The examples from the moment `start` on, or in the folds named, or else all of them."""
        if start is not None:
            return split_at(task, start, needs_training=False).tasks(task)[1]
        if not names:
            return task
        task = self._with_folds(task, names, folds)
        return named_split(task, test=names).tasks(task)[1]

    def cross_validation(
        self,
        task: AnyTask,
        folds: int | str | Path | None,
        group: str | None,
        forward: bool | None,
        seed: int,
    ) -> tuple[AnyTask, list[Split]]:
        """The labelled examples, and a split of them for each fold."""
        if self.file and folds is None and group is None and not forward:
            folds, group = self.file.folds, self.file.group
            forward = self.file.forward if forward is None else forward
        return chosen_splits(task, _read_folds(folds), group=group, forward=forward, seed=seed)

    def _with_folds(self, task: AnyTask, names: Sequence[str], folds: Any) -> AnyTask:
        if folds is None and self.file and isinstance(self.file.folds, str):
            folds = self.file.folds
        return with_named_folds(task, names, _read_folds(folds))


def with_moment_at(task: AnyTask, start: Any) -> AnyTask:
    """A forecast's task with a moment at `start`. Any other task has its moments already."""
    if start is None or not isinstance(task, Task) or task.target.forecast is None:
        return task
    return weighted(counted_from(task, str(start)), task.spec.weights, task.spec.counts)


def fold_names(folds: str | Iterable[str]) -> Sequence[str]:
    """The names in a list, or in one text with commas between them."""
    names = folds.split(",") if isinstance(folds, str) else map(str, folds)
    return [name.strip() for name in names if name.strip()]


def _read_folds(folds: Any) -> Any:
    """A folds file's content. A number or a column's name stays as it is."""
    if not names_a_file(folds):
        return folds
    from relearn.sources.tables import read_table_file

    if not Path(folds).is_file():
        raise RelearnError(f"There is no folds file {folds}. Check the path.")
    return FoldsFile(Path(folds), read_table_file(folds))
