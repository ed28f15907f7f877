"""Finds examples that are one fact told twice, and so must never be on both sides of a split."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from relearn.catalog.rows import is_stored
from relearn.task.facts.graph import is_graph
from relearn.task.from_tables import example_rows
from relearn.task.targets.column import columns_of
from relearn.task.targets.link import SYMMETRIC
from relearn.task.task import Task, row_numbers

_BEYOND_CHANCE = 5
"""Rows count as copies where so many times more pairs are alike than among shuffled columns."""
_MOST_COPIES = 10
"""Where the mean row has more copies, the columns are merely a few categories."""


class Twins(NamedTuple):
    groups: np.ndarray
    """For each example, a number from 0 up that it shares with its twins."""
    reason: str


def twin_groups(task: Task) -> Twins | None:
    """Duplicate rows, or both directions of a symmetric link. None if it has neither."""
    arguments = task.target.arguments
    if is_graph(task.catalog):  # The field holds out triples, one direction at a time.
        return None
    if len(arguments) == 2 and arguments[0].type == arguments[1].type:
        return _mirrored_pairs(task)
    is_column = len(arguments) == 1 and task.catalog.declarations is None
    return _duplicate_rows(task) if is_column and not task.target.forecast else None


def _mirrored_pairs(task: Task) -> Twins | None:
    first, second = (argument.columns for argument in task.target.arguments)
    both = (
        pa.chunked_array([*task.keys[a].chunks, *task.keys[b].cast(task.keys[a].type).chunks])
        for a, b in zip(first, second, strict=True)
    )
    ends = np.sort(row_numbers(both).reshape(2, -1), axis=0)
    world = [task.keys[task.target.world]] if task.target.world else []
    groups = row_numbers([*world, *map(pa.array, ends)])
    is_link = (task.labels == 1) & (ends[0] != ends[1])
    mirrored = int((np.bincount(groups, is_link) > 1).sum())
    is_symmetric = 2 * mirrored > SYMMETRIC * is_link.sum()
    return Twins(groups, f"{mirrored:,} links go in both directions") if is_symmetric else None


def _duplicate_rows(task: Task) -> Twins | None:
    """Rows that differ only in their key. With few columns, or with children, that is no copy."""
    source, (table, label) = example_rows(task)
    used = {predicate.table for predicate in task.evidence}
    if any(key.ref_table == table.name and key.table in used for key in source.layout.foreign_keys):
        return None
    names = [
        column.name
        for column in table.columns
        if column is not label and column.data_type != "other" and is_stored(column.reading)
        if (column.name,) != table.primary_key
        if column.kind != "identifier" or column.distinct != table.rows
        if not source.match(table.name, column.name).problem
    ]
    if len(names) < 2:
        return None
    columns = [row_numbers([c]) for c in columns_of(source, table, names, task.keys).columns]
    groups = row_numbers(map(pa.array, columns))
    random = np.random.default_rng(0)
    shuffled = row_numbers(pa.array(random.permutation(column)) for column in columns)
    copies = len(groups) - (int(groups.max()) + 1)
    is_coarse = len(groups) > _MOST_COPIES * (len(groups) - copies)
    if is_coarse or _alike_pairs(groups) <= _BEYOND_CHANCE * _alike_pairs(shuffled):
        return None
    return Twins(groups, f"{copies:,} rows of {table.name} are exact duplicates of others")


def _alike_pairs(groups: np.ndarray) -> float:
    sizes = np.bincount(groups).astype(float)
    return float(sizes @ (sizes - 1)) / 2
