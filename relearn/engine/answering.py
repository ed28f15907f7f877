"""Answers a batch of questions from the cache, with one query per template that it lacks."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from relearn.engine.anchors import EXAMPLE, Anchor, Anchors
from relearn.engine.batches import TypedQuery, run_all
from relearn.engine.blocks import Block
from relearn.engine.expressions import AS_OF, WORLD
from relearn.engine.grids import Answer, Grid, grid_query
from relearn.engine.planner import Planner, TooLarge
from relearn.engine.scans import mentions_moment
from relearn.engine.templates import (
    VALUE,
    Question,
    Template,
    is_head_variable,
    lifted,
    narrowed,
    unlifted,
)
from relearn.engine.workspace import Workspace
from relearn.logic.clauses import Literal
from relearn.logic.terms import Var

# Up to this many joined rows, a template is fetched for all values and never asked for again.
_WHOLE_GRID_ROWS = 100_000
# Below this many, that is worth it even for a single question.
_CHEAP_GRID_ROWS = 20_000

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
    def __init__(self, planner: Planner, anchors: Anchors, workspace: Workspace) -> None:
        self._planner = planner
        self._anchors = anchors
        self._workspace = workspace
        self._homes: dict[Template, tuple[Hashable, Anchor]] = {}

    def anchor_for(self, body: Iterable[Literal]) -> Anchor:
        """The examples, cut down to what this body reads of them."""
        needed: set[Var] = set()
        for literal in body:
            needed.update(v for v in literal.variables if is_head_variable(v))
            predicate = None if literal.is_builtin else self._planner.vocabulary[literal.signature]
            if predicate and predicate.world:
                needed.add(WORLD)
            if (predicate and predicate.dated_by) or any(map(mentions_moment, literal.args)):
                needed.add(AS_OF)
        return self._anchors.binding(frozenset(needed))

    def answer(
        self, questions: Iterable[Question]
    ) -> dict[Question, tuple[Anchor, Answer] | TooLarge]:
        cache = self._workspace.cache
        results: dict[Question, tuple[Anchor, Answer] | TooLarge] = {}
        families: dict[Hashable, Family] = {}
        for question in dict.fromkeys(questions):
            template, constants = lifted(question)
            key, anchor = self._home(template)
            member = question.function, constants
            known = cache.get((key, member))
            if known is not None:
                results[question] = anchor, known
                continue
            if key not in families:
                families[key] = Family(key, template, anchor, {})
            families[key].members.setdefault(member, []).append(question)
        for family, member, outcome in self._work_out(families.values()):
            if isinstance(outcome, Answer):
                cache.put((family.key, member), outcome)
            result = outcome if isinstance(outcome, TooLarge) else (family.anchor, outcome)
            results.update(dict.fromkeys(family.members[member], result))
        return results

    def _home(self, template: Template) -> tuple[Hashable, Anchor]:
        """A template's cache key, which covers the examples and the predicates' definitions."""
        home = self._homes.get(template)
        if home is None:
            anchor = self.anchor_for(template.body)
            definitions = tuple(
                self._workspace.number(self._planner.vocabulary[literal.signature])
                for literal in template.body
                if not literal.is_builtin
            )
            key = self._workspace.number((anchor.serial, definitions, template))
            home = self._homes[template] = key, anchor
        return home

    def _work_out(
        self, families: Iterable[Family]
    ) -> Iterator[tuple[Family, Member, Answer | TooLarge]]:
        jobs: list[_Job] = []
        for family in families:
            grid = self._workspace.cache.get(family.key)
            if grid is not None:
                yield from _read(family, grid, list(family.members))
                continue
            try:
                jobs.append(self._job(family))
            except TooLarge:  # Each member's own constants may still keep its join small.
                for member, (question, *_) in family.members.items():
                    try:
                        template = unlifted(question)
                        query = grid_query(template, self._plan(template, family.anchor))
                        jobs.append(_Job(family, template, query, [member]))
                    except TooLarge as refusal:
                        yield family, member, refusal
        tables = run_all(self._workspace.backend, [job.query for job in jobs])
        for job, table in zip(jobs, tables, strict=True):
            grid = Grid(job.template, job.query.columns, table)
            if job.template is job.family.template:
                self._workspace.cache.put(job.family.key, grid)
            yield from _read(job.family, grid, job.members)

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
