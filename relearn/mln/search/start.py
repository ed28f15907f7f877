"""The unit networks that a search starts from: of every predicate, or of one target.

A network models all the atoms of a small predicate, and some of a large one.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from relearn.logic.clauses import Signature
from relearn.logic.markov import Declaration, WeightedClause
from relearn.mln.counting.counts import GroundingCounts
from relearn.mln.data.coding import Atoms
from relearn.mln.data.row_samples import spread_places
from relearn.mln.data.source_rows import MOST_FETCHED_CONSTANTS
from relearn.mln.data.view import View
from relearn.mln.search.candidates import Criteria
from relearn.mln.search.cut_short import note_cut
from relearn.mln.search.disjunctions import ClauseLimits
from relearn.mln.search.structure import Structure
from relearn.mln.search.symbols import Symbols
from relearn.mln.weights.flip_patterns import Measure
from relearn.mln.weights.pseudo_likelihood import Scope, example_atoms, is_closed_world
from relearn.runtime import should_stop, warn
from relearn.task.task import AnyTask, JointTask, Task

_MANY_ATOMS = 2_000_000
"""From about here, modelling every predicate takes minutes and gigabytes."""
_NEAR_LITERALS = 3
"""Clauses about a target's neighbours change no prediction, and long ones would take most time."""
_ATOMS_PER_CONSTANT = 100
"""A sample is thinned until it has at most so many atoms for each constant that was asked for."""


@dataclass(frozen=True)
class Start:
    """Yields the networks that a search starts from. Search each before asking for the next."""

    counts: GroundingCounts
    task: AnyTask
    given: Sequence[WeightedClause]
    limits: ClauseLimits
    criteria: Criteria
    seed: int
    modelled_constants: int
    bans_recursion: bool = False
    """Whether no clause may repeat the target, whatever the learner asks for."""

    def every_predicate(self, *, focus: bool = True, horn: bool = False) -> Iterator[Structure]:
        """Generative learning. With `focus` and a target: it, and then its neighbours."""
        task, limits = self.task, self.limits._replace(horn=horn)
        if focus and isinstance(task, Task) and not task.spec.options.get("every_predicate"):
            yield (first := next(self.one_target(horn=horn)))
            yield from self._neighbours(first, task, limits)
            return
        counts, scope = self._modelled(self.counts.view.relations)
        yield Structure(Symbols(counts), scope, limits, self.criteria, self.given, self.seed)

    def one_target(
        self,
        *,
        recursive: bool | None = None,
        horn: bool = False,
        fit_by: Measure = "cll",
        select_by_target: bool = True,
    ) -> Iterator[Structure]:
        """Discriminative learning: every clause holds the target.

        Weights maximise `fit_by`: the target's `cll`, or the `wpll` or `pll` of all predicates.
        Clauses are chosen by the target's CLL or, without `select_by_target`, by `fit_by` too.
        """
        task = self.task
        assert isinstance(task, Task)
        head = task.target.head
        if recursive is None:
            recursive = task.catalog.declarations is not None and len(head.args) == 1
        recursive = recursive and not self.bans_recursion
        limits = self.limits._replace(query=head.predicate, recursive=recursive, horn=horn)
        counts, others = self._modelled(() if fit_by == "cll" else self.counts.view.relations)
        examples = {head.signature: example_atoms(counts, task)}
        yield Structure(
            Symbols(counts),
            {**others, **examples},
            limits,
            self.criteria,
            self.given,
            self.seed,
            measure=fit_by,
            ranking=examples if others and select_by_target else None,
        )

    def _neighbours(
        self, first: Structure, task: Task, limits: ClauseLimits
    ) -> Iterator[Structure]:
        """The other predicates in the target's clauses, modelled while those keep their weights."""
        target, clauses = task.target.head.signature, first.clauses
        near = {atom.signature for clause in clauses for atom in clause.atoms} - {target}
        counts, scope = self._modelled(near)
        fixed = [
            place
            for place, clause in enumerate(clauses)
            if not clause.is_hard and any(atom.signature == target for atom in clause.atoms)
        ]
        if scope and (self.given or not should_stop()):
            limits = limits._replace(max_literals=min(limits.max_literals, _NEAR_LITERALS))
            symbols = Symbols(counts, near)
            yield Structure(symbols, scope, limits, self.criteria, clauses, self.seed, fixed)

    def _modelled(self, predicates: Collection[Signature]) -> tuple[GroundingCounts, Scope]:
        return _modelled_atoms(self.counts, self.task, predicates, self.modelled_constants)


def warn_of_many_atoms(task: AnyTask) -> None:
    """A user who named no target may have meant the source's own."""
    own = task.catalog.declarations.targets if task.catalog.declarations else ()
    if own and len(task) > _MANY_ATOMS and task.spec.options.get("every_predicate"):
        warn(
            f"Without a target every predicate is modelled, on {len(task):,} "
            f"atoms. To predict the source's own, much sooner, add --target {own[0][0]}."
        )


def _modelled_atoms(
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
