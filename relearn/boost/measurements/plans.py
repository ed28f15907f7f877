"""Rows that are known ahead, such as holidays and promotions, matched to the example's period.

`task/time/` hides every date until it has passed, unless it is planned ahead. So any date that a
search can see, beside the one that dates its row, may be compared with the time to come.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

from relearn.boost.measurements.graph import Graph
from relearn.boost.measurements.quantities import EPOCH
from relearn.boost.measurements.scopes import (
    MOST_RELATED_ATTRIBUTES,
    Attribute,
    Literals,
    Node,
    Scope,
    joined,
    surroundings,
)
from relearn.boost.measurements.seasons import WEEK, Rhythm, on_the_day
from relearn.catalog.dates import roles as date_roles
from relearn.engine.engine import COUNT, Engine
from relearn.engine.expressions import TEMPORAL
from relearn.logic.clauses import Literal, variables_of
from relearn.logic.terms import Expr, Term, Var


def planned_scopes(graph: Graph, root: Scope, scopes: Iterable[Scope]) -> Iterator[Scope]:
    """Of these scopes and of any calendar, the rows that fall in the period to be predicted."""
    if (rhythm := Rhythm.of(graph.task)) is None:
        return
    days, start = max(1, round(rhythm.step)), graph.task.target.window_start
    for scope in scopes:
        dates = [] if scope.labelled or scope.steps != 1 else _planned_dates(scope)
        ends = [date for date in dates if _is_an_end(date)]
        starts = [date for date in dates if date not in ends]
        for date in dates:
            yield _matched(scope, joined(date.chain, _in_period(date.variable, days, start)), days)
        if starts and ends:
            running = (
                _ahead(starts[0].variable, "<", days, start),
                _ahead(ends[0].variable, ">=", 0, start),
            )
            yield _matched(scope, joined(starts[0].chain, ends[0].chain, running), days)
    for calendar, when, is_daily in _calendars(graph, root):
        if days > 1 or not is_daily:
            for tests in [_in_period(when, days, start)] if days > 1 else _days_around(when, start):
                yield _matched(calendar, tests, days)


def with_its_day(graph: Graph, root: Scope) -> Scope:
    """Where a calendar has one row for the example's day, its columns are the example's own."""
    rhythm, found = Rhythm.of(graph.task), list[Attribute]()
    for calendar, when, is_daily in _calendars(graph, root) if rhythm else ():
        columns = [a for a in calendar.attributes if a.kind in ("category", "number")]
        for number, tests in enumerate(_days_around(when, graph.task.target.window_start)):
            if is_daily and rhythm and round(rhythm.step) <= 1:
                row = joined(calendar.body, tests)
                found += [_apart(a._replace(chain=joined(row, a.chain)), number) for a in columns]
    return replace(root, attributes=(*root.attributes, *found))


def _days_around(when: Var, start: Expr) -> list[Literals]:
    """A holiday empties the days around it, and one of a week ago spoils a guess from then."""
    return [(on_the_day(when, after, start),) for after in (0, 1, -1, -WEEK)]


def _apart(attribute: Attribute, day: int) -> Attribute:
    """Each day's row has variables of its own, so that one rule can ask about two days."""
    names = {v: Var(f"{v.name}_{day}") for v in variables_of(attribute.chain)}
    chain = tuple(literal.substitute(names) for literal in attribute.chain)
    return attribute._replace(
        is_of_the_day=True, chain=chain, variable=attribute.variable and names[attribute.variable]
    )


def _planned_dates(scope: Scope) -> list[Attribute]:
    return [
        date
        for date in scope.attributes
        if date.kind == "date" and len(date.chain) <= 1 and date.place and not date.dates_its_row
        if date.place[0].known_at is None and not date_roles.is_birth(date.argument.columns[0])
    ]


def _is_an_end(date: Attribute) -> bool:
    return date_roles.ends_a_period(date.argument.columns[0])


def _ahead(when: Term | None, comparison: str, days: int, start: Expr) -> Literal:
    assert when is not None
    return Literal(comparison, (Expr("days", (start, when)), days))


def _in_period(when: Term | None, days: int, start: Expr) -> Literals:
    assert when is not None
    if days == 1:
        return (on_the_day(when, 0, start),)
    return _ahead(when, ">=", 0, start), _ahead(when, "<", days, start)


def _matched(scope: Scope, tests: Literals, days: int) -> Scope:
    return replace(
        scope,
        body=joined(scope.body, tests),
        nodes=(),
        attributes=tuple(a for a in scope.attributes if a.kind != "date" and len(a.chain) <= 1),
        fan=min(scope.fan, days),
        is_brief=False,
        clock=None,
        is_shared=True,
        is_planned=True,
    )


def _calendars(graph: Graph, root: Scope) -> Iterator[tuple[Scope, Var, bool]]:
    """The calendars that only a date ties to the example: each with that date, and whether it has
    one row for every day, unlike a list of holidays."""
    own_types = {node.type for node in root.nodes}  # A key may lead to the day's row already.
    for rows in (
        p for p in graph.task.evidence if p.form == "row" and p.table in graph.task.calendars
    ):
        (key,) = rows.arguments
        if key.type in own_types:
            continue
        day = Node(Var(f"Day_{rows.name}"), key.type)
        _, found = surroundings(
            graph, [day], 0, frozenset([key.type]), None, MOST_RELATED_ATTRIBUTES
        )
        body = (Literal(rows.name, (day.variable,)),)
        scope = Scope(body, (), found, frozenset([key.type]), fan=math.inf, steps=1, cost=1.0)
        if len(key.columns) == 1 and key.data_types[0] in TEMPORAL:
            yield scope, day.variable, _has_every_day(graph, body, day.variable)
            continue
        finest = sorted(_planned_dates(scope), key=lambda date: -_values(graph, date))
        for date in finest[:1]:
            assert date.variable is not None
            is_daily = _has_every_day(graph, date.chain, date.variable)
            yield replace(scope, body=date.chain), date.variable, is_daily


def _has_every_day(graph: Graph, body: Literals, when: Var) -> bool:
    task, day = graph.task, Var("Day")
    numbered = (*body, Literal("is", (day, Expr("days", (EPOCH, when)))))
    found = Engine(task.catalog, task.vocabulary).bindings(numbered, [day])
    days, rows = found[day.name].to_numpy(), found[COUNT].to_numpy()
    return len(days) > 0 and rows.max() == 1 and days.max() - days.min() + 1 == len(days)


def _values(graph: Graph, date: Attribute) -> int:
    return (graph.distinct_values(date.place[0], 1) or 0) if date.place else 0
