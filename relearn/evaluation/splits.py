"""Ways to part a task's examples into training and test sets."""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.errors import RelearnError, nearest
from relearn.runtime import warn
from relearn.task.facts.graph import is_graph
from relearn.task.task import AnyTask, JointTask, Task
from relearn.task.time.periods import Period, forward_folds, period_from, time_range

Mask: TypeAlias = np.ndarray
"""A truth value per example, through all of a task's parts in order."""


class Split(NamedTuple):
    name: str
    train: Mask
    test: Mask
    is_forward: bool = False

    def tasks(self, task: AnyTask) -> tuple[AnyTask, AnyTask]:
        """The training and the test task. Only the former's labels are known to either.

        Forward in time, though, a test example knows every label that was known by its moment,
        as it will in use. That needs a horizon, or labels whose times are plain without one.
        """
        known = [part.labelled() for part in _parts(task, self.train)]

        def side(mask: Mask) -> AnyTask:
            pairs = zip(_parts(task, mask), known, strict=True)
            parts = tuple(replace(part, known=labels) for part, labels in pairs)
            return replace(task, parts=parts) if isinstance(task, JointTask) else parts[0]

        is_timed = isinstance(task, Task) and (task.horizon or task.target.knows_label_times)
        if self.is_forward and is_timed and isinstance(task, Task):
            return side(self.train), task.subset(self.test)
        return side(self.train), side(self.test)


def _parts(task: AnyTask, mask: Mask) -> list[Task]:
    masks = np.split(mask, np.cumsum([len(part) for part in task.parts])[:-1])
    return [part.subset(chosen) for part, chosen in zip(task.parts, masks, strict=True)]


def labels_of(task: AnyTask) -> np.ndarray:
    return np.concatenate([part.labels for part in task.parts])


def key_column(task: AnyTask, name: str) -> pa.ChunkedArray:
    return pa.chunked_array([chunk for part in task.parts for chunk in part.keys[name].chunks])


def _fold_mask(task: AnyTask, names: Iterable[str]) -> Mask:
    known = dict.fromkeys(name for part in task.parts for name in part.folds)
    mask = np.zeros(len(task), dtype=bool)
    for name in names:
        if name not in known:
            raise RelearnError(f"The source has no fold {name!r}. {nearest(name, known)}")
        mask |= np.concatenate([np.isin(p.rows, p.folds.get(name, ())) for p in task.parts])
    return mask


def _side_mask(task: AnyTask, names: Sequence[str], side: int) -> Mask:
    part = task.parts[0]
    fixed = [name for name in names if name in part.splits and name not in part.folds]
    others = _fold_mask(task, [name for name in names if name not in fixed])
    return np.asarray(np.logical_or.reduce([others, *(_fixed_mask(task, n, side) for n in fixed)]))


def named_split(task: AnyTask, train: Sequence[str] = (), test: Sequence[str] = ()) -> Split:
    """The source's folds by name. Without `train`, training takes all that is not tested.

    A fixed split's name stands for either of its sides. Since several such splits repeat the same
    data, one's test side is trained for on its own training side alone.
    """
    if is_graph(task.catalog) and "train" in task.parts[0].folds and "train" not in test:
        train = train or ["train"]  # Neither `valid` nor `test` is evidence for the other.
    tested = _side_mask(task, test, 1)
    trained = _side_mask(task, train, 0) if train else ~tested
    for name in () if train or not test else task.parts[0].splits:
        if np.array_equal(tested, _fixed_mask(task, name, 1)):
            trained = _fixed_mask(task, name, 0)
    if shared := int((trained & tested).sum()):
        warn(f"{shared:,} test examples are also trained on, so the test figures flatter.")
    return Split(",".join(test), trained, tested)


def own_splits(task: AnyTask) -> list[Split]:
    """The source's fixed splits, else its folds; nothing if it has fewer than two folds."""
    if task.parts[0].splits:
        return [
            Split(name, _fixed_mask(task, name, 0), _fixed_mask(task, name, 1))
            for name in task.parts[0].splits
        ]
    names = dict.fromkeys(name for part in task.parts for name in part.folds)
    folds = {name: mask for name in names if (mask := _fold_mask(task, [name])).any()}
    if "train" in folds and "test" in folds:
        return [Split("test", folds["train"] & ~folds["test"], folds["test"])]
    for name in reversed(list(folds)):
        inside = [m for other, m in folds.items() if other != name and (m <= folds[name]).all()]
        if inside and (np.logical_or.reduce(inside) == folds[name]).all():
            del folds[name]
    if len(folds) < 2:
        return []
    in_any = np.logical_or.reduce(list(folds.values()))
    return [Split(name, in_any & ~mask, mask) for name, mask in folds.items()]


def _fixed_mask(task: AnyTask, name: str, side: int) -> Mask:
    return np.concatenate([np.isin(part.rows, part.splits[name][side]) for part in task.parts])


def assigned_splits(folds: np.ndarray, names: Sequence[str]) -> list[Split]:
    """A split per name, given each example's position in `names`, or −1 to leave it out."""
    if sorted(names) == ["test", "train"]:
        return [Split("test", folds == names.index("train"), folds == names.index("test"))]
    return [Split(name, (folds >= 0) & (folds != k), folds == k) for k, name in enumerate(names)]


def numbered(values: pa.Array | pa.ChunkedArray) -> tuple[np.ndarray, list[str]]:
    """Each value's rank among the distinct ones (−1 for NULL), and those as text."""
    distinct = pc.unique(values).drop_null().sort()
    ranks = pc.index_in(values, distinct).fill_null(-1).to_numpy().astype(np.int64)
    return ranks, [str(value) for value in distinct.to_pylist()]


def stratified_splits(task: AnyTask, count: int, seed: int) -> list[Split]:
    """Folds with like shares of each label. Worlds stay whole if there are enough of them."""
    if world := task.parts[0].target.world:
        worlds, names = numbered(key_column(task, world))
        if len(names) >= count:
            return grouped_splits(task, worlds, count, seed)
    _require(len(task), count, "labelled examples")
    shuffled = np.random.default_rng(seed).permutation(len(task))
    part_numbers = np.repeat(np.arange(len(task.parts)), [len(part) for part in task.parts])
    order = shuffled[np.lexsort((labels_of(task)[shuffled], part_numbers[shuffled]))]
    folds = np.empty(len(task), dtype=np.int64)
    folds[order] = np.arange(len(task)) % count
    return assigned_splits(folds, _ordinals(count))


def grouped_splits(task: AnyTask, groups: np.ndarray, count: int, seed: int) -> list[Split]:
    """Folds that keep each group whole. An example in group −1 is a group of its own."""
    alone = groups < 0
    groups = np.where(alone, groups.max() + alone.cumsum(), groups)
    sizes, totals = np.bincount(groups), np.bincount(groups, labels_of(task))
    _require(len(sizes), count, "groups")
    positives = totals if task.parts[0].target.kind == "binary" else np.zeros(len(sizes))
    shuffled = np.random.default_rng(seed).permutation(len(sizes))
    order = shuffled[np.lexsort((totals[shuffled], -sizes[shuffled], -positives[shuffled]))]
    # Largest first into the lightest fold: by positives while there are any, then by size.
    fold_of_group = np.empty(len(sizes), dtype=np.int64)
    fold_sizes = np.zeros(count)
    for has_positives, loads in ((True, positives), (False, sizes)):
        lightest = sorted((float(size), fold) for fold, size in enumerate(fold_sizes))
        for group in order[(positives[order] > 0) == has_positives]:
            load, fold = lightest[0]
            heapq.heapreplace(lightest, (load + loads[group], fold))
            fold_of_group[group] = fold
            fold_sizes[fold] += sizes[group]
    return assigned_splits(fold_of_group[groups], _ordinals(count))


def forward_splits(task: AnyTask, count: int) -> list[Split]:
    """Cut time into periods, and test each of the last `count` on the labels known before it."""
    if not isinstance(task, Task) or task.moments is None:
        raise RelearnError("To split forward in time, name each example's moment with --time.")
    periods = forward_folds(task, count)
    if len(periods) < count and task.horizon:
        raise RelearnError(
            f"The moments, from {time_range(task)}, allow {len(periods)} forward folds with a gap "
            f"of {task.horizon}, not {count}. Ask for fewer folds, or for more moments."
        )
    _require(len(periods) + 1, count + 1, "different moments")
    if undated := task.moments.null_count:
        warn(f"{undated:,} examples have no moment, so they are in no fold.")
    return list(map(_forward, periods))


def split_at(task: AnyTask, start: object, *, needs_training: bool = True) -> Split:
    """Test from a moment on, and train on the labels that are known by then."""
    first = task.parts[0]
    period = period_from(first, start)
    labelled = ~np.isnan(first.labels)
    span = f"The examples' moments run from {time_range(first)}."
    if not (period.test & labelled).any():
        raise RelearnError(f"--test-from {period.start} leaves nothing to test. {span}")
    if needs_training and not (period.train & labelled).any():
        raise RelearnError(f"No label is known by {period.start}, so none can be learned. {span}")
    if first.moments is not None and (undated := first.moments.null_count):
        warn(f"{undated:,} examples have no moment, so they are neither learned nor tested.")
    return _forward(period)


def _forward(period: Period) -> Split:
    return Split(f"from {period.start}", period.train, period.test, is_forward=True)


def _ordinals(count: int) -> list[str]:
    return [str(number + 1) for number in range(count)]


def _require(present: int, needed: int, what: str) -> None:
    if present < needed:
        raise RelearnError(
            f"These folds need {needed:,} {what}, but there are {present:,}. Ask for fewer folds."
        )
