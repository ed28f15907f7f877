"""The atoms that a search models: all of a small predicate, some of a large one."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pyarrow as pa

from relearn.logic.clauses import Signature
from relearn.logic.markov import Declaration
from relearn.mln.counting.counts import GroundingCounts
from relearn.mln.data.coding import Atoms
from relearn.mln.data.row_samples import spread_places
from relearn.mln.data.source_rows import MOST_FETCHED_CONSTANTS
from relearn.mln.data.view import View
from relearn.mln.search.cut_short import note_cut
from relearn.mln.weights.pseudo_likelihood import Scope, example_atoms, is_closed_world
from relearn.task.task import AnyTask, JointTask

_ATOMS_PER_CONSTANT = 100
"""A sample is thinned until it has at most so many atoms for each constant that was asked for."""


def modelled_atoms(
    counts: GroundingCounts,
    task: AnyTask,
    predicates: Collection[Signature],
    modelled_constants: int,
) -> tuple[GroundingCounts, Scope]:
    """The scope of these predicates, and counts that cover it. A foreign key is only given.

    Where a target was named, an argument with more than `modelled_constants` is sampled. Each
    sampled atom's counts are still over all the facts.
    """
    view = counts.view
    wanted = [p for p in view.relations if p in predicates and not view.relations[p].is_foreign_key]
    partly = {p.target.head.signature: p for p in task.parts if not is_closed_world(p)}
    sampled: dict[Signature, int | None] = {}
    for predicate in (p for p in wanted if p not in partly):
        is_exact = counts.coding.needed is None or predicate in view.targets
        large = (
            [] if is_exact else _large_places(view, view.declared[predicate], modelled_constants)
        )
        note_cut("modelled_constants", bool(large))
        if len(large) < 2:  # A sample of both ends of a link would hold hardly a true atom.
            sampled[predicate] = large[0] if large else None
    whole = {
        t for p, at in sampled.items() for n, t in enumerate(view.declared[p].types) if n != at
    }
    thinned = {view.declared[p].types[at] for p, at in sampled.items() if at is not None}
    samples = {name: view.domain(name).sample(modelled_constants) for name in sorted(thinned)}
    counts = counts.including(samples | dict.fromkeys(sorted(whole)))
    scope = {
        p: example_atoms(counts, partly[p])
        if p in partly
        else _atoms(counts, view.declared[p], sampled[p], samples, modelled_constants)
        for p in wanted
        if p in partly or p in sampled
    }
    return counts, scope


def with_fewer_false_atoms(task: JointTask, most: int, seed: int) -> JointTask:
    """The task or, if it has more examples than `most`, an equal share of that for each predicate.

    All positive examples stay, and a draw of the negative ones is weighted to stand for the rest.
    """
    if len(task) <= most:
        return task
    rng, parts, most = np.random.default_rng(seed), [], most // len(task.parts) + 1
    for part in task.parts:
        false = np.flatnonzero(part.labels == 0)
        if len(false) > most:
            note_cut("max_examples")
            is_kept = part.labels != 0
            is_kept[rng.choice(false, most, replace=False)] = True
            part = part.subset(is_kept)
            scale = np.where(part.labels == 0, len(false) / most, 1)
            part = replace(part, weights=part.weights * scale)
        parts.append(part)
    return replace(task, parts=tuple(parts))


def _large_places(view: View, declaration: Declaration, most: int) -> list[int]:
    """The arguments that cannot be listed. A modest link is modelled whole, as is each block."""
    sizes = [int(view.domain(name).sizes.sum()) for name in declaration.types]
    large = [place for place, size in enumerate(sizes) if size > most]
    large = [place for place in large if place not in declaration.exclusive]
    is_modest_link = len(large) > 1 and max(sizes) <= MOST_FETCHED_CONSTANTS
    return [] if is_modest_link else large


def _atoms(
    counts: GroundingCounts,
    declaration: Declaration,
    place: int | None,
    samples: dict[str, pa.Table],
    most: int,
) -> Atoms | None:
    """Every atom whose argument at `place` is in its sample, or None for the closed world."""
    if place is None:
        return None
    coding, types = counts.coding, declaration.types
    others = math.prod(coding.width(name) for n, name in enumerate(types) if n != place)
    constants = coding.atoms([types[place]], samples[types[place]])
    kept = spread_places(len(constants), max(most * _ATOMS_PER_CONSTANT // others, 1))
    return constants.take(kept).completed(types, (place,))
