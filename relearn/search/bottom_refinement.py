"""Refinement by the literals of bottom clauses: Algorithms 5 and 7 of LIFTCOVER.

A candidate remembers every way in which it is part of a bottom clause. So clauses that differ
only in which of an example's constants they came from are one candidate, scored once, and it can
grow as any of them could.
"""

from __future__ import annotations

import random
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from relearn.engine.facts import Viewpoint
from relearn.logic.clauses import Clause, Literal, Signature
from relearn.logic.modes import Mode
from relearn.logic.terms import Var
from relearn.search.refinement import Candidate, Language, Limits, LiteralRefiner, Slot, variable
from relearn.search.saturation import Bottom, Saturation, fits

_MOST_EMBEDDINGS = 40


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
    literal: Literal
    inputs: tuple[int, ...]
    types: tuple[str | None, ...]
    embedding: _Embedding


def seeds(
    saturation: Saturation, head: Mode, seeding: Seeding, chance: random.Random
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
    chance.shuffle(groups)
    chosen: list[list[Viewpoint]] = []
    for group in groups:
        drawn = chance.sample(range(len(group)), min(len(group), max(wanted, 50)))
        views = [v for v in saturation.facts.viewpoints(group[drawn]) if fits(head, v.arguments)]
        chosen += [views[:wanted]] if views else []
        if len(chosen) == seeding.worlds:
            break
    return [view for views in chosen for view in views]


class BottomRefiner(LiteralRefiner):
    def __init__(
        self, language: Language, limits: Limits, seeding: Seeding, chance: random.Random
    ) -> None:
        super().__init__(language, limits)
        saturation = Saturation(language.task, seeding.steps, chance)
        heads = [
            (h, view) for h in language.heads for view in seeds(saturation, h, seeding, chance)
        ]
        self.bottoms: list[Bottom] = saturation.bottoms(heads, language.bodies + language.followers)
        self._steps: dict[_Embedding, list[_Step]] = {}

    def roots(self) -> list[Candidate]:
        found: dict[Candidate, list[_Embedding]] = defaultdict(list)
        for number, bottom in enumerate(self.bottoms):
            image = tuple(known for known, _ in bottom.head_types)
            head = bottom.head.substitute({known: variable(i) for i, known in enumerate(image)})
            slots = tuple(Slot(type_name) for _, type_name in bottom.head_types)
            found[Candidate(Clause(head), 0, slots)].append(_Embedding(number, image))
        return [root._replace(state=embeddings) for root, embeddings in found.items()]

    def _children(self, parent: Candidate, only: Signature | None = None) -> Iterator[Candidate]:
        if not self._has_room(parent):
            return
        found: dict[Literal, tuple[_Step, dict[_Embedding, None]]] = {}
        for embedding in parent.state:
            for step in self._steps_from(embedding):
                if only is None or step.literal.signature == only:
                    found.setdefault(step.literal, (step, {}))[1][step.embedding] = None
        for literal, (step, embeddings) in found.items():
            depth = 1 + max((parent.slots[i].depth for i in step.inputs), default=0)
            is_too_deep = bool(step.types) and depth > self.limits.depth
            if literal not in parent.clause.body and not is_too_deep:
                stride = -(-len(embeddings) // _MOST_EMBEDDINGS)
                slots = tuple(Slot(type_name, depth) for type_name in step.types)
                yield parent.extended(literal, slots, list(embeddings)[::stride])

    def _steps_from(self, embedding: _Embedding) -> list[_Step]:
        """The bottom clause's literals whose inputs are bound, in the candidate's variables."""
        if embedding not in self._steps:
            number, image = embedding
            known = {old: variable(i) for i, old in enumerate(image)}
            room, bound = max(0, self.limits.variables - len(image)), frozenset(image)
            steps = self._steps[embedding] = []
            for literal, inputs, types in self.bottoms[number].body:
                if not inputs <= bound:
                    continue
                new = [pair for pair in types if pair[0] not in bound]
                if len(new) <= room:
                    added = {old: variable(len(image) + i) for i, (old, _) in enumerate(new)}
                    steps.append(
                        _Step(
                            literal.substitute(known | added),
                            tuple(map(image.index, inputs)),
                            tuple(None if literal.negated else name for _, name in new),
                            _Embedding(number, (*image, *added)),
                        )
                    )
        return self._steps[embedding]
