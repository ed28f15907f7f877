"""Saturation: everything that the modes let a clause say about an example.

Algorithm 6 of Nguembang Fadja and Riguzzi, run for many examples at once so that each mode costs
one look-up.
"""

from __future__ import annotations

import itertools
import math
import random
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from relearn.engine.counter import COMPARE
from relearn.learning.facts import Constant, Facts, Viewpoint
from relearn.logic.clauses import COMPARISONS, Literal
from relearn.logic.modes import Mode, Placeholder
from relearn.logic.terms import Term, Var
from relearn.runtime import should_stop
from relearn.task.task import Task

MOST_CONSTANTS = 100
"""How many constants of one type a bottom clause follows, and how many answers a mode adds."""
_MOST_PAIRS = 20 * MOST_CONSTANTS
"""How many ways to fill a comparison are tried. Two full types would give five times as many."""
_POSITIVE_SHARE = 0.6
"""Of a survey. Rules are about positives, but thresholds must also fall among the negatives."""


class _ModeAnswer(NamedTuple):
    mode: Mode
    values: tuple[Constant, ...]
    view: Viewpoint


@dataclass
class Closure:
    """The constants reached from some examples, by type, and the answers that reached them.

    `limit` bounds the constants of each type, and `is_cut` says whether a bound left anything out.
    """

    limit: int
    is_cut: bool = False
    waiting: list[tuple[str, Constant, Viewpoint]] | None = None
    """If it is a list, new constants wait there until `end_layer`, and no mode sees them yet."""
    constants: dict[str, dict[tuple[str | None, Constant], Viewpoint]] = field(
        default_factory=lambda: defaultdict(dict)
    )
    answers: dict[tuple[Mode, tuple[Constant, ...], str | None], _ModeAnswer] = field(
        default_factory=dict
    )

    def reach(self, type_name: str, value: Constant, view: Viewpoint) -> None:
        known = self.constants[type_name]
        if value is None or (view.world, value) in known:
            return
        if self.waiting is not None:
            self.waiting.append((type_name, value, view))
        elif len(known) < self.limit:
            known[view.world, value] = view
        else:
            self.is_cut = True

    def end_layer(self) -> None:
        """Admit the constants that have waited, and make later ones wait in their turn."""
        waiting, self.waiting = self.waiting or [], None
        for entry in waiting:
            self.reach(*entry)
        self.waiting = []

    def add(self, mode: Mode, values: tuple[Constant, ...], view: Viewpoint) -> None:
        self.answers.setdefault((mode, values, view.world), _ModeAnswer(mode, values, view))
        for argument, value in zip(mode.args, values, strict=True):
            if isinstance(argument, Placeholder) and argument.marker in ("-", "-#"):
                self.reach(argument.type, value, view)

    def values(self, type_name: str) -> list[Constant]:
        return [value for _, value in self.constants[type_name]]


class BottomLiteral(NamedTuple):
    literal: Literal
    inputs: frozenset[Var]
    types: tuple[tuple[Var, str], ...]


class Bottom(NamedTuple):
    """The most specific clause for one example."""

    head: Literal
    head_types: tuple[tuple[Var, str], ...]
    body: tuple[BottomLiteral, ...]
    is_cut: bool = False
    """Whether `MOST_CONSTANTS` left literals out."""


def places(mode: Mode, *markers: str) -> list[tuple[int, str]]:
    """The positions and types of the arguments with these markers."""
    return [
        (position, argument.type)
        for position, argument in enumerate(mode.args)
        if isinstance(argument, Placeholder) and argument.marker in markers
    ]


def is_comparison(mode: Mode) -> bool:
    return mode.predicate in COMPARISONS and len(mode.args) == 2


def fits(mode: Mode, values: Sequence[Constant]) -> bool:
    """Whether the values agree with the mode's own constants."""
    pairs = zip(mode.args, values, strict=True)
    return all(isinstance(argument, Placeholder) or argument == value for argument, value in pairs)


class Saturation:
    """Asks every mode in turn, `steps` times over.

    A constant serves as an input as soon as it is found, as in LIFTCOVER. If `layered`, it serves
    from the next step on, as in Aleph, so that `steps` bounds the depth of a variable.
    """

    def __init__(
        self, task: Task, steps: int, rng: random.Random, *, layered: bool = False
    ) -> None:
        self.task, self.facts, self._steps, self._rng = task, Facts(task), steps, rng
        self._is_layered = layered

    def bottoms(
        self, heads: Sequence[tuple[Mode, Viewpoint]], modes: Sequence[Mode]
    ) -> list[Bottom]:
        """A bottom clause for each example, under its head mode."""
        closures = [Closure(MOST_CONSTANTS) for _ in heads]
        for closure, (head, view) in zip(closures, heads, strict=True):
            for position, type_name in places(head, "+", "-", "-#"):
                closure.reach(type_name, view.arguments[position], view)
        views = [[view] for _, view in heads]
        self._saturate(closures, views, modes, obey_recall=True)
        return [
            _with_variables(head, view, closure)
            for closure, (head, view) in zip(closures, heads, strict=True)
        ]

    def survey(self, head: Mode, modes: Sequence[Mode], examples: int, limit: int) -> Closure:
        """One closure over a sample of examples, mostly positive: a source of constants."""
        chosen = []
        for label, share in ((1, _POSITIVE_SHARE), (0, 1 - _POSITIVE_SHARE)):
            positions = np.flatnonzero(self.task.labels == label)
            size = min(len(positions), int(examples * share))
            chosen += [positions[i] for i in self._rng.sample(range(len(positions)), size)]
        self._rng.shuffle(chosen)
        views = self.facts.viewpoints(chosen)
        closure = Closure(limit)
        for view in views:
            for position, type_name in places(head, "+", "-", "#", "-#"):
                closure.reach(type_name, view.arguments[position], view)
        stored = [mode for mode in modes if not mode.negated and not is_comparison(mode)]
        self._saturate([closure], [views], stored, obey_recall=False)
        return closure

    def _saturate(
        self,
        closures: list[Closure],
        views: list[list[Viewpoint]],
        modes: Sequence[Mode],
        *,
        obey_recall: bool,
    ) -> None:
        asked: dict[tuple[int, Mode], int] = defaultdict(int)
        for _, mode in itertools.product(range(self._steps), modes):
            if should_stop():
                return
            if self._is_layered and mode is modes[0]:
                for closure in closures:
                    closure.end_layer()
            recall = mode.recall if obey_recall and mode.recall else math.inf
            if is_comparison(mode):
                for closure, (view, *_) in zip(closures, views, strict=True):
                    self._compare(mode, closure, view)
            elif mode.negated:
                for closure, (view, *_) in zip(closures, views, strict=True):
                    self._deny(mode, closure, view)
            else:
                self._ask(mode, recall, closures, views, asked)

    def _ask(
        self,
        mode: Mode,
        recall: float,
        closures: list[Closure],
        views: list[list[Viewpoint]],
        asked: dict[tuple[int, Mode], int],
    ) -> None:
        """Add the answers to one mode, for each closure's constants that have not met it yet."""
        inputs = places(mode, "+")
        requests: list[list[tuple[Constant, Viewpoint]]] = []
        for number, closure in enumerate(closures):
            if inputs:
                known = [(value, v) for (_, value), v in closure.constants[inputs[0][1]].items()]
            else:
                known = [(None, v) for v in {view.world: view for view in views[number]}.values()]
            requests.append(known[asked[number, mode] if len(inputs) < 2 else 0 :])
            asked[number, mode] = len(known)
        if not any(requests):
            return
        found = self.facts.matching(
            self.task.vocabulary[mode.signature],
            inputs[0][0] if inputs else None,
            [request for group in requests for request in group],
        )
        needed = [position for position, _ in places(mode, "#", "-#")]
        is_plain = not needed and len(inputs) < 2 and all(type(a) is Placeholder for a in mode.args)
        for closure, group in zip(closures, requests, strict=True):
            most = int(min(recall, max(2, 2 * closure.limit // max(1, len(group)))))
            for (_, view), facts in zip(group, found, strict=False):
                if not is_plain:
                    facts = [
                        fact
                        for fact in facts
                        if fits(mode, fact)
                        and all(fact[position] is not None for position in needed)
                        and all(
                            (view.world, fact[i]) in closure.constants[t] for i, t in inputs[1:]
                        )
                    ]
                closure.is_cut |= most < min(len(facts), recall)
                for fact in facts if len(facts) <= most else self._rng.sample(facts, most):
                    closure.add(mode, fact, view)

    def _bindings(self, mode: Mode, closure: Closure, *markers: str) -> Iterator[tuple[Any, ...]]:
        """The mode's arguments with known constants for these markers, and None for the others."""
        options = [
            [argument]
            if not isinstance(argument, Placeholder)
            else closure.values(argument.type)
            if argument.marker in markers
            else [None]
            for argument in mode.args
        ]
        return itertools.islice(itertools.product(*options), _MOST_PAIRS)

    def _compare(self, mode: Mode, closure: Closure, view: Viewpoint) -> None:
        """A `#` stands for a known constant of its type: first the compared value itself."""
        inputs = [position for position, _ in places(mode, "+")]
        by_input: dict[tuple[Any, ...], list[tuple[Any, ...]]] = defaultdict(list)
        for pair in self._bindings(mode, closure, "+", "#", "-#"):
            if _holds(mode, *pair) and (len(inputs) < 2 or pair[0] != pair[1]):
                by_input[tuple(pair[position] for position in inputs)].append(pair)
        for pairs in by_input.values():
            self._rng.shuffle(pairs)
            pairs.sort(key=lambda pair: pair[0] != pair[1])
            for pair in pairs[: mode.recall or max(1, MOST_CONSTANTS // len(by_input))]:
                closure.add(mode, pair, view)

    def _deny(self, mode: Mode, closure: Closure, view: Viewpoint) -> None:
        """A negated literal's `-` arguments are existential, and its `#` are known constants."""
        first = next((position for position, _ in places(mode, "+")), None)
        wanted = list(self._bindings(mode, closure, "+", "#", "-#"))[:MOST_CONSTANTS]
        requests = [(None if first is None else values[first], view) for values in wanted]
        found = self.facts.matching(self.task.vocabulary[mode.signature], first, requests)
        for values, facts in zip(wanted, found, strict=True):
            given = [(i, value) for i, value in enumerate(values) if value is not None]
            if not any(all(fact[i] == value for i, value in given) for fact in facts):
                closure.add(mode, values, view)


def _holds(mode: Mode, left: Constant, right: Constant) -> bool:
    if left is None or right is None:
        return False
    if mode.predicate in ("=", "\\="):
        return ((left == right) == (mode.predicate == "=")) != mode.negated
    left, right = as_number(left), as_number(right)
    try:
        is_ordered = not isinstance(left, str | tuple) and COMPARE[mode.predicate](left, right)  # type: ignore[operator]
    except TypeError:
        return False
    return bool(is_ordered) != mode.negated


def as_number(value: Constant) -> Constant:
    """A numeral's number. A column that mixes numbers and names holds them all as text."""
    if isinstance(value, str):
        try:
            number = float(value)
        except ValueError:
            return value
        return number if math.isfinite(number) else value
    return value


def _with_variables(head: Mode, view: Viewpoint, closure: Closure) -> Bottom:
    """Replace constants by variables, the same for equal constants of one type."""
    variables: dict[tuple[str, Constant], Var] = {}

    def lifted(mode: Mode, values: tuple[Constant, ...]) -> BottomLiteral:
        is_ordering = is_comparison(mode) and mode.predicate not in ("=", "\\=")
        args: list[Term] = [as_number(value) if is_ordering else value for value in values]
        types = {}
        for position, type_name in places(mode, "+", "-"):
            # An unknown value equals nothing, so it gets a variable of its own.
            key = (type_name, values[position] if values[position] is not None else object())
            variable = args[position] = variables.setdefault(key, Var(f"B{len(variables)}"))
            types[variable] = type_name
        inputs = frozenset(variables[t, values[position]] for position, t in places(mode, "+"))
        literal = Literal(mode.predicate, tuple(args), mode.negated)
        return BottomLiteral(literal, inputs, tuple(types.items()))

    top = lifted(head, view.arguments)
    body = dict.fromkeys(lifted(answer.mode, answer.values) for answer in closure.answers.values())
    return Bottom(top.literal, top.types, tuple(body), closure.is_cut)
