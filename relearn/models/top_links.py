"""The pairs that can be among each entity's best, found without scoring every pair.

A part of a rule that joins the two entities holds for few pairs, and those are listed. On all other
pairs the score depends only on what the remaining parts see of each entity, so entities that look
alike are scored once. The result is exact, unless so few are alike that it would take hours.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from math import inf, prod
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from relearn.catalog.predicates import Vocabulary
from relearn.engine.counter import COMPARE, Counter, Counts, anchored_body
from relearn.engine.engine import Engine, TooLarge
from relearn.engine.example_tables import group_numbers, head_variables
from relearn.engine.partial_joins import column_names
from relearn.logic.clauses import AggregateTest, Body, Clause, Literal, variables_of
from relearn.logic.components import components
from relearn.logic.kinds import kind_of
from relearn.logic.terms import Var
from relearn.models.frame import plain_literals
from relearn.runtime import progress, warn
from relearn.task.targets.link import PAIRS_PER_BLOCK, Pairs, positions
from relearn.task.task import Task

MOST_LISTED = 5_000_000
"""A part of a rule that joins more rows than this is treated as the remaining parts are."""
MOST_SCORED = 10_000_000
"""With more pairs of unlike entities than this, the most telling parts wait for a shortlist."""


class ClauseScorer(NamedTuple):
    """A model of rules, as the search needs it."""

    clauses: Sequence[Clause]
    vocabulary: Vocabulary
    scores: Callable[[Sequence[Counts], int], np.ndarray]
    """From each clause's groundings, and the number of examples."""


def promising_blocks(model: ClauseScorer, task: Task, top: int) -> Iterator[Task]:
    """Tasks of whole entities, with at least each one's links and its `top` likeliest others."""
    search = _Search(model, task)
    pairs, listed = search.pairs, search.listed
    if search.coarsen():
        top = max(4 * top, PAIRS_PER_BLOCK // len(pairs.first))
        warn(
            f"Ranking all {pairs.count:,} pairs by these rules would take too long. Each entity's "
            f"best come from a shortlist of {top:,} or more; their probabilities are exact."
        )
    width = len(pairs.second)
    bounds = np.searchsorted(listed, np.arange(len(pairs.first) + 1) * width)
    block: list[np.ndarray] = []
    size = 0
    for members, best in search.best_unlisted(top + np.diff(bounds)):
        for first in members:
            own = listed[bounds[first] : bounds[first + 1]]
            block += [own, first * width + best[: top + len(own)]]
            size += top + 2 * len(own)
            if size >= PAIRS_PER_BLOCK:
                yield pairs.task(task, np.unique(np.concatenate(block)))
                block, size = [], 0
    if block:
        yield pairs.task(task, np.unique(np.concatenate(block)))


def _members(classes: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(classes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(classes[order])) + 1)


class _Search:
    def __init__(self, model: ClauseScorer, task: Task) -> None:
        self.model, self.task = model, task
        self.pairs = Pairs.of(task)
        self.sides = head_variables(2)
        self.entities = dict(zip(self.sides, (self.pairs.first, self.pairs.second), strict=True))
        self.head = Literal(task.target.head.predicate, tuple(self.sides))
        self.vocabulary = model.vocabulary
        self.engine = Engine(task.catalog, self.vocabulary, MOST_LISTED)
        self.listed = self.pairs.linked
        self._joins: dict[tuple[Literal, ...], bool] = {}
        self._facts = cache(self._matching_facts)
        self.rest = [self._on_unlisted_pairs(anchored_body(clause)) for clause in model.clauses]
        self._own = {side: self._own_counts(side) for side in self.sides}

    def _on_unlisted_pairs(self, body: Body) -> Body | None:
        """What is left of a body once its joining parts are listed; None if it then fails."""
        rest: Body = ()
        for part in components(body, self.sides):
            first = part[0]
            if isinstance(first, AggregateTest):
                inner = components(first.aggregate.body, self.sides)
                is_listed = any(self._list(literals) for literals in inner)
                empty = kind_of(first.aggregate).empty
                holds = bool(COMPARE[first.comparison](np.array(empty), first.bound))
            elif len(part) == 1 and first.is_builtin and set(first.args) == set(self.sides):
                is_listed = first.predicate in ("=", "\\=") and self._list_twins()
                holds = (first.predicate == "\\=") != first.negated
            else:
                holds = len(part) == 1 and first.negated
                is_listed = self._list([first.negate()] if holds else list(plain_literals(part)))
            if is_listed and not holds:
                return None
            rest += () if is_listed else part
        return rest

    def _list_twins(self) -> bool:
        self._add_listed(np.arange(len(self.pairs.first)), positions(*self.entities.values()))
        return True

    def _add_listed(self, firsts: np.ndarray, seconds: np.ndarray) -> None:
        numbers = (firsts * len(self.pairs.second) + seconds)[(firsts >= 0) & (seconds >= 0)]
        self.listed = np.union1d(self.listed, numbers)

    def _list(self, literals: Sequence[Literal]) -> bool:
        """Add the pairs that these literals join, if they join both entities and few pairs."""
        joins = tuple(lit for lit in literals if not lit.negated and not lit.is_builtin)
        for part in components(joins, self.sides):
            if set(self.sides) <= set(variables_of(part)):
                if part not in self._joins:
                    self._joins[part] = self._list_join(part)
                if self._joins[part]:
                    return True
        return False

    def _list_join(self, part: tuple[Literal, ...]) -> bool:
        try:
            found = self.engine.bindings(part, self.sides, limit=MOST_LISTED)
        except TooLarge:
            return False
        if len(found) < MOST_LISTED:
            self._add_listed(*(self._positions(found, side) for side in self.sides))
        return len(found) < MOST_LISTED

    def _positions(self, bindings: pa.Table, side: Var) -> np.ndarray:
        entities = self.entities[side]
        return positions(bindings.select(column_names(side, entities.num_columns)), entities)

    def _counter(self, numbers: np.ndarray) -> Counter:
        return Counter(self.pairs.task(self.task, numbers), self.vocabulary, join_limit=inf)

    def _parts(self, *, shared: bool) -> list[Body]:
        """The remaining parts that are about both entities, or those that are not."""
        parts = dict.fromkeys(p for body in self.rest for p in components(body or (), self.sides))
        return [p for p in parts if (set(self.sides) <= set(variables_of(p))) == shared]

    def _own_counts(self, side: Var) -> list[np.ndarray]:
        """For each part that is about this side alone, each entity's count."""
        count = len(self.entities[side])
        step = len(self.pairs.second) if side is self.sides[0] else 1
        alone = [Clause(self.head, p) for p in self._parts(shared=False) if side in variables_of(p)]
        counted = self._counter(np.arange(count) * step).counts(alone)
        return [np.zeros(count), *(counts.dense(count) for counts in counted)]

    def _classes(self, side: Var) -> np.ndarray:
        """Equal numbers for the entities that the remaining parts cannot tell apart."""
        shared = plain_literals(literal for part in self._parts(shared=True) for literal in part)
        facts = [self._facts(lit, side) for lit in dict.fromkeys(shared) if side in lit.variables]
        traits = [pa.array(trait) for trait in self._own[side] + facts]
        return group_numbers(traits, len(self.entities[side]))

    def _matching_facts(self, literal: Literal, side: Var) -> np.ndarray:
        """Equal numbers for the entities of which the same facts match a literal."""
        count = len(self.entities[side])
        if literal.is_builtin or not all(
            argument.columns for argument in self.vocabulary[literal.signature].arguments
        ):
            return np.arange(count)
        engine = Engine(self.task.catalog, self.vocabulary, inf)
        found = engine.bindings([literal._replace(negated=False)], literal.variables)
        own = column_names(side, self.entities[side].num_columns)
        others = [found[name].combine_chunks() for name in found.column_names if name not in own]
        facts: list[list[int]] = [[] for _ in range(count + 1)]  # The last takes the orphans.
        owners, numbers = self._positions(found, side), group_numbers(others, len(found))
        for owner, number in zip(owners.tolist(), numbers.tolist(), strict=True):
            facts[owner].append(number)
        seen: dict[frozenset[int], int] = {}
        return np.array([seen.setdefault(frozenset(held), len(seen)) for held in facts[:count]])

    def coarsen(self) -> bool:
        """Assume that the most telling parts hold, until few classes remain. True if any was."""

        def variety(part: Body, side: Var) -> int:
            own = (literal for literal in plain_literals(part) if side in literal.variables)
            return max((int(self._facts(lit, side).max()) + 1 for lit in own), default=1)

        if self.pairs.count <= MOST_SCORED:
            return False
        shared = self._parts(shared=True)
        left = sorted(shared, key=lambda part: prod(variety(part, side) for side in self.sides))
        while left and prod(int(self._classes(s).max()) + 1 for s in self.sides) > MOST_SCORED:
            assumed = left.pop()
            self.rest = [
                body and sum((p for p in components(body, self.sides) if p != assumed), ())
                for body in self.rest
            ]
        return len(left) < len(shared)

    def _unlisted_scores(self, firsts: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        numbers = (firsts[:, None] * len(self.pairs.second) + seconds).ravel()
        kept = [Clause(self.head, body) for body in self.rest if body is not None]
        found, never = iter(self._counter(numbers).counts(kept)), Counts(numbers[:0], np.zeros(0))
        counted = [never if body is None else next(found) for body in self.rest]
        return self.model.scores(counted, len(numbers)).reshape(len(firsts), len(seconds))

    def best_unlisted(self, needed: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each class of first entities, with as many second ones as it needs, best first."""
        firsts, seconds = (
            sorted(_members(self._classes(s)), key=lambda m: m[0]) for s in self.sides
        )
        one_of_each = np.array([members[0] for members in seconds])
        step = max(PAIRS_PER_BLOCK // len(seconds), 1)
        for start in range(0, len(firsts), step):
            progress("Ranking the candidate pairs", start, len(firsts))
            block = firsts[start : start + step]
            table = self._unlisted_scores(np.array([members[0] for members in block]), one_of_each)
            for members, scores in zip(block, table, strict=True):
                need = int(needed[members].max())
                leading = np.argsort(-scores, kind="stable")[:need]
                chosen = [seconds[number][:need] for number in leading]
                ranks = np.repeat(-scores[leading], [len(some) for some in chosen])
                found = np.concatenate(chosen)
                yield members, found[np.lexsort([found, ranks])][:need]
