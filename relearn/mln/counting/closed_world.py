"""A predicate's whole closed world in few rows.

Only atoms that a fact or a join singles out are listed. Every other atom's flip counts depend on
its arguments one by one, so constants with equal counts form a class, and each combination of
classes is one row with a multiplicity.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from relearn.logic.clauses import Signature
from relearn.mln.counting.counts import Change, GroundingCounts
from relearn.mln.data.coding import Atoms, Coding, repeated


def closed_world(counts: GroundingCounts, predicate: Signature, changes: Sequence[Change]) -> Atoms:
    """Rows that cover every atom once, such that `changes` are equal within a row."""
    coding, facts = counts.coding, counts.factors.facts(predicate)
    types = facts.types
    related = [facts.keys(), *(atoms.keys() for atoms in _related(coding, types, changes))]
    keys = np.sort(np.concatenate(related))  # np.unique hashes, and is ten times slower here.
    listed = coding.decoded(types, keys[np.diff(keys, prepend=-1) > 0])

    # The grid of classes is built world by world, one argument at a time.
    worlds, sizes = np.arange(coding.world_count), np.ones(coding.world_count)
    codes: list[np.ndarray] = []
    cell_of_listed = listed.worlds
    for position, type_name in enumerate(types):
        constants = coding.everything([type_name])
        classes = _classes(constants, position, changes)
        _, examples, members = np.unique(classes, return_index=True, return_counts=True)
        per_world = np.bincount(constants.worlds[examples], minlength=coding.world_count)
        first_class = np.cumsum(per_world) - per_world
        first_cell = np.cumsum(per_world[worlds]) - per_world[worlds]
        listed_class = classes[coding.places(type_name, listed.worlds, listed.codes[position])]
        cell_of_listed = first_cell[cell_of_listed] + listed_class - first_class[listed.worlds]
        rows, offsets = repeated(per_world[worlds])
        worlds = worlds[rows]
        chosen = first_class[worlds] + offsets
        codes = [*(column[rows] for column in codes), constants.codes[0][examples[chosen]]]
        sizes = sizes[rows] * members[chosen]
    sizes -= np.bincount(cell_of_listed, minlength=len(sizes))
    kept = sizes > 0
    return Atoms(
        coding,
        types,
        np.concatenate([listed.worlds, worlds[kept]]),
        tuple(np.concatenate([a, b[kept]]) for a, b in zip(listed.codes, codes, strict=True)),
        np.concatenate([np.ones(len(listed)), sizes[kept]]),
        np.arange(len(listed) + kept.sum()) >= len(listed),
    )


def refined(groups: np.ndarray, group_count: int, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Split groups by whole-numbered values: each item's new group, and each new group's old
    group and value. New groups are numbered in the order of the old ones."""
    if not len(values):
        return groups, groups, values
    lowest = values.min()
    span = values.max() - lowest + 1
    # Where the possible keys are few, an array of them all saves a sort, here and below.
    if span * group_count <= 4 * len(values) + 4096:
        levels = np.arange(span) + lowest
        keys = (values - lowest).astype(np.int64)
    else:
        levels, keys = np.unique(values, return_inverse=True)
    keys += groups * len(levels)
    if len(levels) * group_count <= 16 * len(values) + 4096:
        seen = np.zeros(len(levels) * group_count, dtype=bool)
        seen[keys] = True
        present = np.flatnonzero(seen)
        numbers = np.empty(len(seen), dtype=np.int64)
        numbers[present] = np.arange(len(present))
        new_groups = numbers.take(keys)
    else:
        present, new_groups = np.unique(keys, return_inverse=True)
    return new_groups, present // len(levels), levels[present % len(levels)]


def _related(coding: Coding, types: tuple[str, ...], changes: Sequence[Change]) -> Iterable[Atoms]:
    """The atoms on which some change depends through several arguments at once."""
    seen: set[tuple] = set()
    for change in changes:
        wide = [(factor, positions) for factor, positions in change.factors if len(positions) > 1]
        if change.equal:
            pair = change.equal[0]
            if pair not in seen:
                seen.add(pair)
                each = coding.everything([types[pair[0]]])
                yield Atoms(coding, (), each.worlds, each.codes * 2).completed(types, pair)
        elif wide:
            factor, positions = min(wide, key=lambda f: (-len(f[1]), len(f[0].values)))
            if (id(factor), positions) not in seen:
                seen.add((id(factor), positions))
                yield coding.decoded(factor.types, factor.support()).completed(types, positions)


def _classes(constants: Atoms, position: int, changes: Sequence[Change]) -> np.ndarray:
    """Each constant's class: its world, and all that the changes read at this argument alone."""
    classes, count = constants.worlds, constants.coding.world_count
    for change in changes:
        if change.equal or any(len(positions) > 1 for _, positions in change.factors):
            continue
        features = [f.at(constants.keys()) for f, at in change.factors if at == (position,)]
        for at, value in change.constants:
            if at == position:
                code = constants.coding.constant(constants.types[0], value)
                features.append((constants.codes[0] == code[constants.worlds]).astype(float))
        for feature in features:
            classes, parents, _ = refined(classes, count, feature)
            count = len(parents)
    return np.unique(classes, return_inverse=True)[1]
