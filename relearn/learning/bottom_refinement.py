"""Refinement by the literals of bottom clauses: Algorithms 5 and 7 of LIFTCOVER.

A candidate remembers every way in which it is part of a bottom clause. So clauses that differ
only in which of an example's constants they came from are one candidate, scored once, and it can
grow as any of them could.
"""

from __future__ import annotations

import math
import random
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from relearn.learning.facts import Viewpoint
from relearn.learning.refinement import (
    Candidate,
    LiteralRefiner,
    ModeLanguage,
    RefinementLimits,
    VariableSlot,
    variable,
)
from relearn.learning.saturation import Bottom, BottomLiteral, Saturation, fits
from relearn.logic.clauses import Clause, Literal, Signature
from relearn.logic.modes import Mode
from relearn.logic.terms import Var

_MOST_EMBEDDINGS = 12
"""The ways in which a clause maps into bottom clauses multiply with each literal. Past this many,
an evenly spaced few are kept."""


class Seeding(NamedTuple):
    """NInt, NA and NS of the paper."""

    worlds: int = 1
    per_world: int = 1
    steps: int = 1


class _Embedding(NamedTuple):
    """The variables of a bottom clause that a candidate's variables stand for."""

    bottom: int
    image: tuple[Var, ...]


class _Step(NamedTuple):
    """The bottom literals that read as one literal over a candidate's variables."""

    inputs: tuple[int, ...]
    types: tuple[str | None, ...]
    additions: list[tuple[Var, ...]]
    """The bottom clause's variables that each of them brings."""


_Steps = dict[Literal, _Step]


class _Growth:
    """A candidate's embeddings, worked out only if it is ever refined."""

    def __init__(self, options: list[tuple[_Embedding, list[tuple[Var, ...]]]]) -> None:
        self.options = options

    @cached_property
    def embeddings(self) -> list[_Embedding]:
        found = [
            _Embedding(number, image + added)
            for (number, image), additions in self.options
            for added in additions
            if set(image).isdisjoint(added)
        ]
        return list(dict.fromkeys(found[:: math.ceil(len(found) / _MOST_EMBEDDINGS)]))


def seeds(
    saturation: Saturation, head: Mode, seeding: Seeding, rng: random.Random
) -> list[Viewpoint]:
    """Random positive examples that match the head mode: a few from each of a few worlds."""
    task = saturation.task
    positives = np.flatnonzero(task.labels == 1)
    if task.target.world is None:
        groups, wanted = [positives], seeding.worlds * seeding.per_world
    else:
        worlds = task.keys[task.target.world].take(positives)
        codes = pc.index_in(worlds, pc.unique(worlds)).to_numpy()
        order = np.argsort(codes, kind="stable")
        groups = np.split(positives[order], np.flatnonzero(np.diff(codes[order])) + 1)
        wanted = seeding.per_world
    rng.shuffle(groups)
    chosen: list[list[Viewpoint]] = []
    for group in groups:
        drawn = rng.sample(range(len(group)), min(len(group), max(wanted, 50)))
        views = [v for v in saturation.facts.viewpoints(group[drawn]) if fits(head, v.arguments)]
        if views:
            chosen.append(views[:wanted])
        if len(chosen) == seeding.worlds:
            break
    return [view for views in chosen for view in views]


class BottomRefiner(LiteralRefiner):
    def __init__(
        self,
        language: ModeLanguage,
        limits: RefinementLimits,
        seeding: Seeding,
        rng: random.Random,
    ) -> None:
        super().__init__(language, limits)
        saturation = Saturation(language.task, seeding.steps, rng)
        heads = [(h, view) for h in language.heads for view in seeds(saturation, h, seeding, rng)]
        self.bottoms: list[Bottom] = saturation.bottoms(heads, language.bodies + language.followers)
        self._steps: dict[_Embedding, _Steps] = {}
        self._unlinked: dict[tuple[int, int], _Steps] = {}
        self._holding: list[dict[Var, list[int]]] = []
        for bottom in self.bottoms:
            self._holding.append(defaultdict(list))
            for position, entry in enumerate(bottom.body):
                for held, _ in entry.types:
                    self._holding[-1][held].append(position)

    def roots(self) -> list[Candidate]:
        found: dict[Candidate, _Growth] = defaultdict(lambda: _Growth([]))
        for number, bottom in enumerate(self.bottoms):
            image = tuple(known for known, _ in bottom.head_types)
            head = bottom.head.substitute({known: variable(i) for i, known in enumerate(image)})
            slots = tuple(VariableSlot(type_name) for _, type_name in bottom.head_types)
            found[Candidate(Clause(head), 0, slots)].options.append(
                (_Embedding(number, image), [()])
            )
        return [root._replace(state=growth) for root, growth in found.items()]

    def _children(self, parent: Candidate, only: Signature | None = None) -> Iterator[Candidate]:
        if not self._has_room(parent):
            return
        found: dict[Literal, tuple[_Step, _Growth]] = {}
        for embedding in parent.state.embeddings:
            for literal, step in self._steps_from(embedding).items():
                if only is None or literal.predicate == only[0]:
                    if literal not in found:
                        found[literal] = step, _Growth([])
                    found[literal][1].options.append((embedding, step.additions))
        for literal, (step, growth) in found.items():
            depth = 1 + max([parent.slots[i].depth for i in step.inputs], default=0)
            is_too_deep = bool(step.types) and depth > self.limits.depth
            if not is_too_deep and literal not in parent.clause.body:
                yield parent.extended(
                    literal, tuple([VariableSlot(t, depth) for t in step.types]), growth
                )

    def _steps_from(self, embedding: _Embedding) -> _Steps:
        """The bottom clause's literals whose inputs are bound, in the candidate's variables."""
        if embedding not in self._steps:
            number, image = embedding
            body, bound = self.bottoms[number].body, frozenset(image)
            positions = sorted({p for held in image for p in self._holding[number].get(held, ())})
            steps = self._read([body[position] for position in positions], image)
            # A literal that shares no variable reads the same after any clause of this size.
            if (number, len(image)) not in self._unlinked:
                strangers = tuple(map(variable, range(len(image))))
                self._unlinked[number, len(image)] = self._read(body, strangers)
            for literal, step in self._unlinked[number, len(image)].items():
                if any(map(bound.isdisjoint, step.additions)):
                    steps[literal] = step
            self._steps[embedding] = steps
        return self._steps[embedding]

    def _read(self, entries: Sequence[BottomLiteral], image: tuple[Var, ...]) -> _Steps:
        known = {old: variable(i) for i, old in enumerate(image)}
        room, bound = max(0, self.limits.variables - len(image)), frozenset(image)
        steps: _Steps = {}
        for literal, inputs, types in entries:
            new = [pair for pair in types if pair[0] not in bound]
            if len(new) <= room and inputs <= bound:
                added = {old: variable(len(image) + i) for i, (old, _) in enumerate(new)}
                read = literal.substitute(known | added)
                if read not in steps:
                    names = tuple([None if literal.negated else name for _, name in new])
                    steps[read] = _Step(tuple(map(image.index, inputs)), names, [])
                steps[read].additions.append(tuple(added))
        return steps
