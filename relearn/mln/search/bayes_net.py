"""Hill climbing for a Bayes net on one table, within what smaller tables have already settled."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Iterator
from functools import cache
from typing import TypeAlias

import numpy as np
from scipy.special import gammaln

from relearn.learning.ties import by_score
from relearn.runtime import should_stop

Parents: TypeAlias = list[frozenset[int]]
"""For each column, the columns that point to it."""

_LEAST_GAIN = 1e-6
"""Reversing an edge often gives an equivalent net, whose score differs only by rounding."""


def bdeu(
    table: np.ndarray, masses: np.ndarray, child: int, parents: Collection[int], prior: float
) -> float:
    """The log-probability of a column given its parents, after `prior` imagined rows.

    Values count from 0, and `masses` says how many rows each one stands for.
    """
    columns = [table[:, index] for index in (*parents, child)]
    shape = [int(column.max()) + 1 for column in columns]
    cells = np.bincount(np.ravel_multi_index(columns, shape), masses, math.prod(shape))
    cells = cells.reshape(-1, shape[-1])
    each, per_row = prior / cells.size, prior / len(cells)
    rows = gammaln(per_row) - gammaln(per_row + cells.sum(axis=1))
    return float(rows.sum() + (gammaln(each + cells[cells > 0]) - gammaln(each)).sum())


def hill_climbed(
    score: Callable[[int, frozenset[int]], float],
    inherited: Parents,
    open_pairs: Collection[tuple[int, int]],
    max_parents: int,
) -> Parents:
    """Add, delete or reverse the best edge while the sum of the columns' scores rises.

    Only edges between `open_pairs` change: all others stay present or absent as `inherited`.
    """
    parents, local = list(inherited), cache(score)

    def gain(move: dict[int, frozenset[int]]) -> float:
        return sum(local(c, new) - local(c, parents[c]) for c, new in move.items())

    while not should_stop():
        legal = (m for m in _moves(parents, open_pairs) if max(map(len, m.values())) <= max_parents)
        better = by_score((move for move in legal if gain(move) > _LEAST_GAIN), gain)
        move = next((m for m in better if _stays_acyclic(parents, m)), None)
        if move is None:
            break
        for child, new in move.items():
            parents[child] = new
    return parents


def _moves(
    parents: Parents, pairs: Collection[tuple[int, int]]
) -> Iterator[dict[int, frozenset[int]]]:
    """Each move, as the new parents of the columns that it changes."""
    for parent, child in itertools.chain(pairs, (pair[::-1] for pair in pairs)):
        if parent in parents[child]:
            yield {child: parents[child] - {parent}}
            yield {child: parents[child] - {parent}, parent: parents[parent] | {child}}
        elif child not in parents[parent]:
            yield {child: parents[child] | {parent}}


def _stays_acyclic(parents: Parents, move: dict[int, frozenset[int]]) -> bool:
    """Whether no column that the move changes becomes its own ancestor."""
    for child in move:
        ancestors: set[int] = set()
        waiting = list(move[child])
        while waiting:
            if (node := waiting.pop()) not in ancestors:
                ancestors.add(node)
                waiting += move.get(node, parents[node])
        if child in ancestors:
            return False
    return True
