"""Answers a batch of questions from the cache, with one query per template that it lacks."""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Generator, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, nullcontext, suppress
from functools import partial
from typing import Any, NamedTuple

from relearn.catalog.schema import Catalog
from relearn.engine.batches import TypedQuery, run_all
from relearn.engine.example_tables import EXAMPLE, Anchor, Anchors, head_variables
from relearn.engine.expressions import AS_OF, WORLD
from relearn.engine.group_constants import Answer, Grid, grid_query
from relearn.engine.in_memory.coded_rows import NeedsSql
from relearn.engine.in_memory.count import MemoryCounter
from relearn.engine.lift_constants import (
    VALUE,
    Question,
    Template,
    canonical_template,
    is_head_variable,
    lifted,
    narrowed,
    unlifted,
)
from relearn.engine.partial_joins import Block
from relearn.engine.plan_joins import Planner, TooLarge
from relearn.engine.scans import time_variables
from relearn.engine.workspace import workspace_of
from relearn.logic.clauses import Literal, Signature
from relearn.logic.terms import Var
from relearn.runtime import abandoned_on_interrupt, should_stop

# Up to this many joined rows, a template is fetched for all values and never asked for again.
_WHOLE_GRID_ROWS = 100_000
# Below this many, that is worth it even for a single question.
_CHEAP_GRID_ROWS = 20_000
# A smaller batch, as when a model is scored, would not repay fetching whole tables.
_FEWEST_FOR_MEMORY = 8

Member = tuple[str, tuple[Any, ...]]
"""A question within its template: the aggregate function and the constants."""


class Family(NamedTuple):
    """The questions that share a template."""

    key: Hashable
    template: Template
    anchor: Anchor
    members: dict[Member, list[Question]]


class _Job(NamedTuple):
    family: Family
    template: Template
    query: TypedQuery
    members: Sequence[Member]


class Answerer:
    def __init__(self, planner: Planner, anchors: Anchors, catalog: Catalog) -> None:
        self._planner = planner
        self._anchors = anchors
        self._catalog = catalog
        self._workspace = workspace_of(catalog)
        self._homes: dict[Template, tuple[Hashable, Anchor]] = {}
        self._numbers: dict[Signature, int] = {}
        memoised = self._workspace.memoised
        self._lifted = partial(memoised(lifted), canonical=memoised(canonical_template))
        self._in_memory: MemoryCounter | None = None

    def anchor_for(self, body: Iterable[Literal]) -> Anchor:
        """The examples, cut down to what this body reads of them."""
        needed: set[Var] = set()
        for literal in body:
            needed.update(v for v in literal.variables if is_head_variable(v))
            predicate = None if literal.is_builtin else self._planner.vocabulary[literal.signature]
            if predicate and predicate.world:
                needed.add(WORLD)
            if predicate and predicate.owner:
                needed.update(head_variables(1))
            if predicate and predicate.dating_columns:
                needed.add(AS_OF)
            needed.update(time_variables(literal.args))
        return self._anchors.binding(frozenset(needed))

    def answer(
        self, questions: Iterable[Question], abandonable: bool = False
    ) -> dict[Question, tuple[Anchor, Answer] | TooLarge]:
        """If `abandonable`, a time limit or Ctrl-C leaves the remaining questions out."""
        cache = self._workspace.cache
        results: dict[Question, tuple[Anchor, Answer] | TooLarge] = {}
        families: dict[Hashable, Family] = {}
        for question in dict.fromkeys(questions):
            template, constants = self._lifted(question)
            key, anchor = self._home(template)
            member = question.function, constants
            known = cache.get((key, member))
            if known is not None:
                results[question] = anchor, known
                continue
            if key not in families:
                families[key] = Family(key, template, anchor, {})
            families[key].members.setdefault(member, []).append(question)
        abandonable = abandonable and bool(families) and not should_stop()
        cancel = self._workspace.backend.cancel
        outcomes = self._work_out(families.values(), abandonable)
        with abandoned_on_interrupt(cancel) if abandonable else nullcontext(), closing(outcomes):
            for family, member, outcome in outcomes:
                if isinstance(outcome, Answer):
                    cache.put((family.key, member), outcome)
                result = outcome if isinstance(outcome, TooLarge) else (family.anchor, outcome)
                results.update(dict.fromkeys(family.members[member], result))
        return results

    def joined_rows(self, questions: Iterable[Question]) -> list[float]:
        """For each query that the questions would take, about how many rows it reads and joins."""
        templates = dict.fromkeys(self._lifted(question)[0] for question in questions)
        sizes = [self._plan(template, self._home(template)[1]).size for template in templates]
        return [size.rows + size.largest_table for size in sizes]

    def _home(self, template: Template) -> tuple[Hashable, Anchor]:
        """A template's cache key, which covers the examples and the predicates' definitions."""
        home = self._homes.get(template)
        if home is None:
            anchor = self.anchor_for(template.body)
            key = self._workspace.number(
                (anchor.serial, self._definitions(template.body), template)
            )
            home = self._homes[template] = key, anchor
        return home

    def _definitions(self, body: Iterable[Literal]) -> tuple[int, ...]:
        signatures = [literal.signature for literal in body if not literal.is_builtin]
        for signature in signatures:
            if signature not in self._numbers:
                predicate = self._planner.vocabulary[signature]
                self._numbers[signature] = self._workspace.number(predicate)
        return tuple([self._numbers[signature] for signature in signatures])

    def _known_grid(self, family: Family) -> Grid | None:
        """From the cache, or from small tables in memory; None if it takes a query."""
        grid: Grid | None = self._workspace.cache.get(family.key)
        if grid is None and self._in_memory:
            with suppress(NeedsSql):
                grid = self._in_memory.grid(family.template, family.anchor)
                self._workspace.cache.put(family.key, grid)
        return grid

    def _work_out(
        self, families: Collection[Family], abandonable: bool
    ) -> Generator[tuple[Family, Member, Answer | TooLarge], None, None]:
        if self._in_memory is None and len(families) >= _FEWEST_FOR_MEMORY:
            self._in_memory = MemoryCounter(self._planner, self._workspace)
        unknown = []
        for family in families:
            if abandonable and should_stop():
                return
            grid = self._known_grid(family)
            if grid is None:
                unknown.append(family)
            else:
                yield from _read(family, grid, list(family.members))
        if not unknown:
            return  # Even an empty batch costs a round trip, and most of a search's are empty.
        sent: deque[_Job] = deque()
        refused: list[tuple[Family, Member, TooLarge]] = []

        def queries() -> Iterator[TypedQuery]:
            for family in unknown:
                for job in self._jobs(family, refused):
                    sent.append(job)
                    yield job.query
                if abandonable and should_stop():
                    return

        with closing(run_all(self._catalog, queries())) as tables:
            for table in tables:
                job = sent.popleft()
                grid = Grid(job.template, job.query.columns, table)
                if job.template is job.family.template:
                    self._workspace.cache.put(job.family.key, grid)
                yield from _read(job.family, grid, job.members)
        yield from refused

    def _jobs(self, family: Family, refused: list[tuple[Family, Member, TooLarge]]) -> list[_Job]:
        with suppress(TooLarge):
            return [self._job(family)]
        jobs = []  # Each member's own constants may still keep its join small.
        for member, (question, *_) in family.members.items():
            try:
                template = unlifted(question)
                query = grid_query(template, self._plan(template, family.anchor))
                jobs.append(_Job(family, template, query, [member]))
            except TooLarge as refusal:
                refused.append((family, member, refusal))
        return jobs

    def _job(self, family: Family) -> _Job:
        template, members = family.template, list(family.members)
        most = _WHOLE_GRID_ROWS if len(members) > 1 else _CHEAP_GRID_ROWS
        try:
            block = self._plan(template, family.anchor)
            if block.size.rows <= most or not template.parameters:
                return _Job(family, template, grid_query(template, block), members)
        except TooLarge:
            pass
        template, sizes = narrowed(template, [constants for _, constants in members])
        block = self._plan(template, family.anchor, sizes)
        return _Job(family, template, grid_query(template, block), members)

    def _plan(
        self, template: Template, anchor: Anchor, few_values: Mapping[Var, float] | None = None
    ) -> Block:
        outputs = [EXAMPLE, *(parameter.variable for parameter in template.parameters)]
        if template.measure != "count":
            outputs.append(VALUE)
        return self._planner.plan(template.body, outputs, anchor.block(), few_values)


def _read(
    family: Family, grid: Grid, members: Sequence[Member]
) -> Iterator[tuple[Family, Member, Answer]]:
    for member, answer in zip(members, grid.answers(members), strict=True):
        yield family, member, answer
