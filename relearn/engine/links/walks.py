"""The loops over a knowledge graph's paths, which numpy cannot express. Importing it is slow.

`offsets[step, entity]` is where that entity's `neighbours` by that step begin. Every path here
passes through different entities, so one between two ends never uses a triple that joins them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

_F = TypeVar("_F", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "arcp"}}
"""Sums may be taken in any order, which lets the processor add several numbers at once."""


def _kernel(function: _F) -> _F:
    try:
        return cast(_F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # There is nowhere to write the cache.
        return cast(_F, numba.njit(**_OPTIONS)(function))


@_kernel
def count_paths(  # noqa: C901
    offsets: np.ndarray,
    neighbours: np.ndarray,
    steps: np.ndarray,
    backs: np.ndarray,
    starts: np.ndarray,
    skipped: np.ndarray,
    wanted: np.ndarray,
    most_work: int,
    sums: np.ndarray,
    touched: np.ndarray,
    cells: np.ndarray,
    found: np.ndarray,
) -> tuple[int, int]:
    """Follow two to five steps from each start, depth first, never first to its `skipped`.

    Writes the `cells` of a table of starts by entities, or by each start's `wanted` ends if there
    are any, and in `found` their paths' number and weight. A path's weight is divided, at each
    entity on its way, by the geometric mean of the ways in and out. `backs` are the steps reversed,
    and `sums` and `touched` are scratch. Returns how many cells and how many starts were done,
    which is not all of them if that takes more than `most_work` edges.
    """
    last, size, work = len(steps) - 1, 0, 0
    path, at, end = np.full(4, -1), np.empty(last, np.int64), np.empty(last, np.int64)
    weights = np.empty(last)
    for row in range(len(starts)):
        # A search that is sure to go over is given up early, unless its part is of use.
        if work > most_work or (wanted.size and work > 2 * (row + 5) / len(starts) * most_work):
            return size, row
        depth, reached = 0, 0
        path[0], weights[0] = starts[row], 1.0
        at[0], end[0] = offsets[steps[0], path[0]], offsets[steps[0], path[0] + 1]
        while depth >= 0:
            if at[depth] == end[depth]:
                depth -= 1
                continue
            entity = neighbours[at[depth]]
            at[depth] += 1
            work += 1
            first, past = offsets[steps[depth + 1], entity], offsets[steps[depth + 1], entity + 1]
            if first == past:
                continue
            is_new = depth > 0 or entity != skipped[row]
            for place in range(depth):
                is_new &= path[place] != entity
            if not is_new:
                continue
            ways_in = offsets[backs[depth], entity + 1] - offsets[backs[depth], entity]
            weight = weights[depth] / np.sqrt(float(ways_in) * (past - first))
            if depth + 1 < last:
                depth += 1
                path[depth], at[depth], end[depth], weights[depth] = entity, first, past, weight
                continue
            work += past - first
            # Nearly all the time goes here. Unsigned indices spare the test for negative ones.
            one, two, three, four = path[0], path[1], path[2], path[3]
            for edge in range(first, past):
                other = np.uint32(neighbours[np.uint32(edge)])
                if other != one and other != two and other != three and other != four:
                    touched[np.uint32(reached)] = other
                    reached += sums[other, 0] == 0
                    sums[other, 0] += 1
                    sums[other, 1] += weight
        for place in range(wanted.shape[1] or reached):
            other = np.uint32(wanted[row, place] if wanted.shape[1] else touched[place])
            if sums[other, 0]:
                cells[size] = (
                    row * wanted.shape[1] + place if wanted.shape[1] else row * len(sums) + other
                )
                found[0, size], found[1, size] = sums[other, 0], sums[other, 1]
                size += 1
        for place in range(reached):
            sums[touched[place], 0] = sums[touched[place], 1] = 0
    return size, len(starts)


@_kernel
def paths_between(
    offsets: np.ndarray,
    neighbours: np.ndarray,
    edge_steps: np.ndarray,
    pairs: np.ndarray,
    length: int,
    most_work: int,
    latest: np.ndarray,
    earlier: np.ndarray,
    found: np.ndarray,
    counts: np.ndarray,
) -> None:
    """List the paths of one length between each pair of entities, by meeting at the last step.

    Here `offsets` are by entity alone, and `edge_steps` has each edge's step. `found[pair]` gets as
    many paths as it has room for, and `counts` their number. `latest` and `earlier` are scratch:
    they chain together the edges from the pair's second entity to each of its neighbours.
    """
    path, at = np.empty(length - 1, np.int64), np.empty(length - 1, np.int64)
    for row in range(len(pairs)):
        goal, size, work, depth = pairs[row, 1], 0, 0, 0
        for edge in range(offsets[goal], offsets[goal + 1]):
            earlier[edge], latest[neighbours[edge]] = latest[neighbours[edge]], edge
        path[0], at[0] = pairs[row, 0], offsets[pairs[row, 0]]
        while depth >= 0 and size < found.shape[1] and work < most_work and path[0] != goal:
            if at[depth] == offsets[path[depth] + 1]:
                depth -= 1
                continue
            entity = neighbours[at[depth]]
            at[depth] += 1
            work += 1
            is_last = depth == length - 2
            if is_last and latest[entity] < 0:
                continue
            is_new = entity != goal
            for place in range(depth):
                is_new &= path[place] != entity
            if is_new and not is_last:
                depth += 1
                path[depth], at[depth] = entity, offsets[entity]
            elif is_new:
                edge = latest[entity]
                while edge >= 0 and size < found.shape[1]:
                    for place in range(length - 1):
                        found[row, size, place] = edge_steps[at[place] - 1]
                    found[row, size, length - 1] = edge_steps[edge] ^ 1
                    size, edge = size + 1, earlier[edge]
        counts[row] = size
        for edge in range(offsets[goal], offsets[goal + 1]):
            latest[neighbours[edge]] = -1


@_kernel
def systematic_sample(
    sizes: np.ndarray, start: np.ndarray, drawn: np.ndarray, chances: np.ndarray
) -> None:
    """Fill each row of `drawn` with columns, in proportion to their sizes, and give the `chances`.

    A column that is due more than one place gets one, and the others share the rest. `start` holds
    a random number under 1 for each row. Places that no column is left for stay as they are.
    """
    places = drawn.shape[1]
    for row in range(len(sizes)):
        own, limit, certain = sizes[row], np.float32(np.inf), -1
        while True:
            large, rest = 0, np.float32(0)
            for column in range(len(own)):
                large += own[column] >= limit
                rest += own[column] if own[column] < limit else np.float32(0)
            if large == certain or large >= places or rest < 1e-30:
                break
            limit, certain = np.float32(rest / (places - large)), large
        total, count = start[row], 0
        for column in range(len(own)):
            chance = min(own[column] / limit, 1)
            total += chance
            if total >= count + 1 and count < places:
                drawn[row, count], chances[row, count] = column, chance
                count += 1
