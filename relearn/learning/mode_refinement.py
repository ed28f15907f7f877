"""Refinement straight from the mode declarations, as in LEMUR and SLIPCASE."""

from __future__ import annotations

import itertools
import random
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from relearn.learning.constants import Constants
from relearn.learning.facts import Facts
from relearn.learning.refinement import (
    Candidate,
    LiteralRefiner,
    ModeLanguage,
    RefinementLimits,
    VariableSlot,
    variable,
)
from relearn.learning.saturation import is_comparison, places
from relearn.logic.clauses import Clause, Literal, Signature
from relearn.logic.modes import Mode, Placeholder
from relearn.logic.terms import Term, Value


class ModeStep(NamedTuple):
    """A mode's literal over a clause's variables: those it needs, and the new ones it brings."""

    literal: Literal
    inputs: tuple[int, ...]
    slots: tuple[VariableSlot, ...]


def steps(mode: Mode, slots: tuple[VariableSlot, ...], constants: Constants) -> Iterator[ModeStep]:
    """An input is a variable of its type, and an output is one of those or a new one."""
    open_places = places(mode, "+", "-")
    inputs = {position for position, _ in places(mode, "+")}
    # Each argument's options are the numbers of variables, and −1 for a new one.
    options = [
        [i for i, slot in enumerate(slots) if slot.type == type_name]
        + ([] if position in inputs else [-1])
        for position, type_name in open_places
    ]
    for choice in itertools.product(*options):
        old = [number for number in choice if number >= 0]
        if len(set(old)) < len(old):
            continue
        needed = tuple(
            n for (place, _), n in zip(open_places, choice, strict=True) if place in inputs
        )
        depth = 1 + max((slots[number].depth for number in needed), default=0)
        terms: dict[int, Term] = {}
        new: list[VariableSlot] = []
        for (position, type_name), number in zip(open_places, choice, strict=True):
            terms[position] = variable(number if number >= 0 else len(slots) + len(new))
            if number < 0:
                new.append(VariableSlot(None if mode.negated else type_name, depth))
        for values in constants.of_mode(mode):
            yield ModeStep(_filled(mode, terms, values), needed, tuple(new))


def _filled(mode: Mode, terms: dict[int, Term], values: tuple[Value, ...]) -> Literal:
    given = iter(values)
    args = [
        terms[i] if i in terms else next(given) if isinstance(argument, Placeholder) else argument
        for i, argument in enumerate(mode.args)
    ]
    return Literal(mode.predicate, tuple(args), mode.negated)


def head_candidates(language: ModeLanguage) -> list[Candidate]:
    """An empty clause for each head mode, and for each constant that its `#` takes in examples."""
    roots = []
    for mode in language.heads:
        open_places, fixed = places(mode, "+", "-"), places(mode, "#", "-#")
        terms: dict[int, Term] = {place: variable(i) for i, (place, _) in enumerate(open_places)}
        seen: Counter[tuple[Value, ...]] = Counter([()])
        if fixed:
            views = Facts(language.task).viewpoints(np.flatnonzero(language.task.labels == 1))
            seen = Counter(tuple(view.arguments[place] for place, _ in fixed) for view in views)
        slots = tuple(VariableSlot(type_name) for _, type_name in open_places)
        roots += [
            Candidate(Clause(_filled(mode, terms, values)), 0, slots, ())
            for values, _ in seen.most_common(50)
        ]
    return roots


class ModeRefiner(LiteralRefiner):
    def __init__(
        self, language: ModeLanguage, limits: RefinementLimits, rng: random.Random
    ) -> None:
        super().__init__(language, limits)
        self._constants = Constants(language, limits.depth, rng)
        self._roots = head_candidates(language)
        self._steps: dict[tuple[VariableSlot, ...], list[list[ModeStep]]] = {}

    def roots(self) -> list[Candidate]:
        return self._roots

    def random_refinement(
        self, parent: Candidate, theory: Any, rng: random.Random
    ) -> Candidate | None:
        """Draws a mode first, so that a mode with many constants does not crowd out the rest."""
        groups = self._steps_from(parent.slots) if self._has_room(parent) else []
        for group in rng.sample(groups, len(groups)):
            literal, _, slots = rng.choice(group)
            if literal.signature in self._allowed and literal not in parent.clause.body:
                child = parent.extended(literal, slots, ())
                longer = list(self._looking_ahead(child, literal))
                return rng.choice([child, *longer])
        return None

    def _children(self, parent: Candidate, only: Signature | None = None) -> Iterator[Candidate]:
        seen = set(parent.clause.body)
        for group in self._steps_from(parent.slots) if self._has_room(parent) else []:
            if only is None or group[0].literal.signature == only:
                for literal, _, slots in group:
                    if literal not in seen:
                        seen.add(literal)
                        yield parent.extended(literal, slots, ())

    def _steps_from(self, slots: tuple[VariableSlot, ...]) -> list[list[ModeStep]]:
        """Each mode's steps that keep within the limits."""
        if slots not in self._steps:
            room = max(0, self.limits.variables - len(slots))
            modes = self.language.bodies + self.language.followers
            groups = [
                [
                    step
                    for step in steps(mode, slots, self._constants)
                    if len(step.slots) <= room
                    and all(slot.depth <= self.limits.depth for slot in step.slots)
                    and (step.inputs or not is_comparison(mode))
                ]
                for mode in modes
            ]
            self._steps[slots] = [group for group in groups if group]
        return self._steps[slots]
