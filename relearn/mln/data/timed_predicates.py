"""The predicates of a task with a time column: each tells what one example sees at its moment.

A network has one set of facts for all examples, so it cannot hide a row from some and show it to
others. Here the engine cuts the rows off, and the network gets only facts about the examples:
`loan_trans_balance_min(loan, value)`.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from relearn.catalog.join_graph import JoinGraph, KeyHop
from relearn.catalog.predicates import Predicate, Vocabulary
from relearn.engine.counter import Counter
from relearn.logic.clauses import Aggregate, AggregateTest, Body, Clause, Literal
from relearn.logic.markov import Declaration
from relearn.logic.terms import Term, Value, Var
from relearn.mln.data.bins import Bins
from relearn.task.task import Task

EXAMPLE, VALUE = Var("_Example"), Var("_Value")

_MAX_JOINS = 3
"""How far from the example a path may lead. Each further join multiplies the predicates."""
DEFAULT_PATHS = 40
"""The paths that a search sees by default. A wide schema has thousands, of little use."""
MOST_PATHS = 1000
"""The paths that get names. Stored models use them, so this and `_MAX_JOINS` may not fall."""


class TimedSummary(NamedTuple):
    """`body` leads from `EXAMPLE` to some rows and, unless it only counts them, to their `VALUE`.

    A `function` makes one number of them. Without one, each of their values is a true atom.
    """

    declaration: Declaration
    body: tuple[Literal, ...]
    is_many: bool
    function: str | None = None
    rank: int = 0
    """How many paths come before this one's."""

    @property
    def aggregate(self) -> Aggregate:
        assert self.function
        return Aggregate(self.function, self.body, None if self.function == "count" else VALUE)

    def conditions(self, example: Term, value: Value, bins: Bins | None) -> Body:
        """What makes this atom true. It has at most one grounding."""
        found: Body
        if self.function and self.is_many:
            tests = bins.tests(value, VALUE) if bins else [Literal("=", (VALUE, value))]
            found = tuple(AggregateTest(self.aggregate, t.predicate, t.args[1]) for t in tests)  # type: ignore[arg-type]
        elif bins:
            found = (*self.body, *bins.tests(value, VALUE))
        else:
            body = tuple(literal.substitute({VALUE: value}) for literal in self.body)
            found = (AggregateTest(Aggregate("count", body), ">=", 1),) if self.is_many else body
        return tuple(condition.substitute({EXAMPLE: example}) for condition in found)


class _Path(NamedTuple):
    types: tuple[str, ...]
    joins: tuple[Literal, ...] = ()
    is_many: bool = False

    @property
    def end(self) -> Var:
        return Var(f"_Row{len(self.joins)}") if self.joins else EXAMPLE


def summaries_of(task: Task) -> list[TimedSummary]:
    """All that the schema offers, the nearest first. Names depend on nothing but the schema."""
    if task.target.moment is None:
        return []
    vocabulary, own = task.vocabulary, task.target.arguments[0].type
    labels = task.target.source.signature if task.target.source else None
    predicates = [p for p in vocabulary if len(p.arguments) == 2 and p.signature != labels]
    taken = {predicate.name for predicate in vocabulary} | {task.target.head.predicate}
    found = []
    # The first paths are those of a narrower walk, so that their names never change.
    paths = [
        *itertools.islice(_paths(predicates, own, DEFAULT_PATHS), DEFAULT_PATHS),
        *itertools.islice(_paths(predicates, own, MOST_PATHS), MOST_PATHS + 1),
    ]
    for rank, path in enumerate(dict.fromkeys(paths)):
        for name, value_type, last, function in _measures(predicates, path):
            if path.joins:
                name = f"{own}_{name}"
                for join in path.joins[::-1]:
                    if name in taken:
                        name += f"_by_{join.predicate}"
                while name in taken:
                    name += "_"
                taken.add(name)
            declaration = Declaration(name, (own, value_type or f"{name}_value"))
            body = (*path.joins, *last)
            found.append(TimedSummary(declaration, body, path.is_many, function, rank))
    return found


def _paths(predicates: Sequence[Predicate], start: str, breadth: int) -> Iterator[_Path]:
    """Breadth first along keys, to no type twice."""
    links = [p for p in predicates if all(a.kind == "identifier" for a in p.arguments)]
    described = {p.arguments[0].type for p in predicates} | {
        p.arguments[1].type for p in links if p.form == "relation"
    }
    for walk in JoinGraph(links).walks(start, _MAX_JOINS, breadth):
        types = (start, *(hop.end for hop in walk))
        rows = [EXAMPLE, *(Var(f"_Row{depth + 1}") for depth in range(len(walk)))]
        if types[-1] in described:
            joins = tuple(map(KeyHop.literal, walk, rows, rows[1:]))
            yield _Path(types, joins, any(hop.is_to_many for hop in walk))


def _measures(
    predicates: Sequence[Predicate], path: _Path
) -> Iterator[tuple[str, str | None, tuple[Literal, ...], str | None]]:
    """For the rows at a path's end: a name, a category's type, a last literal and a function."""
    if path.is_many:
        yield f"{path.types[-1]}_count", None, (), "count"
    for predicate in predicates:
        row, value = predicate.arguments
        if predicate.form != "column" or row.type != path.types[-1]:
            continue
        last = (Literal(predicate.name, (path.end, VALUE)),)
        if value.kind in ("category", "boolean"):
            yield predicate.name, value.type, last, None
        elif value.kind == "number" and path.is_many:
            for function in ("min", "mean", "max"):
                yield f"{predicate.name}_{function}", None, last, function
        elif value.kind == "number":
            yield predicate.name, None, last, "max"


def is_offered(summary: TimedSummary, evidence: Vocabulary) -> bool:
    return all(literal.signature in evidence for literal in summary.body)


def seen_numbers(counter: Counter, summaries: Sequence[TimedSummary]) -> Iterator[pa.Array]:
    """For each summary, every example's number, or null."""
    head = counter.task.target.head._replace(args=(EXAMPLE,))
    for column in counter.aggregates(head, [summary.aggregate for summary in summaries]).T:
        numbers = pa.array(column, mask=~np.isfinite(column))
        known = column[np.isfinite(column)]
        is_whole = np.all((known == known.round()) & (np.abs(known) < 2**53))
        yield numbers.cast(pa.int64()) if is_whole else numbers


def seen_values(
    counter: Counter, summary: TimedSummary, values: pa.Array
) -> tuple[np.ndarray, pa.Array]:
    """Each example's position beside each of these values that it sees."""
    head = counter.task.target.head._replace(args=(EXAMPLE,))
    clause = Clause(head, summary.body)
    found = counter.counts(clause.substitute({VALUE: value}) for value in values.to_pylist())
    rows = np.concatenate([np.zeros(0, np.int64), *(counts.rows for counts in found)])
    places = np.repeat(np.arange(len(found)), [len(counts.rows) for counts in found])
    return rows, values.take(places)
