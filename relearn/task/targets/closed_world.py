"""The closed world: every combination of constants, or a seeded sample when they are too many."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from relearn.errors import RelearnError

MAX_COMBINATIONS = 1_000_000
"""More negatives than this cost memory and time, and a weighted sample serves as well."""


class Combinations(NamedTuple):
    groups: np.ndarray
    """The group (a world) of each combination."""
    choices: list[np.ndarray]
    """For each argument, which of its group's constants each combination takes."""
    total: int
    """How many there are in all. More than were returned, if those are a sample."""


def combinations(
    sizes: Sequence[np.ndarray],
    group_count: int,
    *,
    seed: int,
    limit: int = MAX_COMBINATIONS,
    sample: int | None = None,
) -> Combinations:
    """The product within each group, where `sizes[k][g]` counts argument k's constants in group g.

    Of more than `limit` combinations, `sample` are drawn: by default as many as the limit.

    >>> combinations([np.array([2, 1]), np.array([2, 1])], 2, seed=0).choices
    [array([0, 0, 1, 1, 0]), array([0, 1, 0, 1, 0])]
    """
    shape = (len(sizes), group_count)
    if np.prod(np.array(sizes, dtype=float).reshape(shape), axis=0).sum() >= 2**62:
        raise RelearnError(
            "The target's arguments have too many combinations even to sample. List the negative "
            "examples, or choose a target with fewer arguments."
        )
    products = np.prod(np.array(sizes, dtype=np.int64).reshape(shape), axis=0)
    ends = np.cumsum(products)
    total = int(products.sum())
    if total <= limit:
        numbers = np.arange(total)
    else:
        numbers = np.sort(np.random.default_rng(seed).choice(total, sample or limit, replace=False))
    groups = np.searchsorted(ends, numbers, side="right")
    rest = numbers - (ends - products)[groups]
    choices: list[np.ndarray] = []
    for size in reversed(sizes):
        rest, choice = np.divmod(rest, size[groups])
        choices.insert(0, choice)
    return Combinations(groups, choices, total)
