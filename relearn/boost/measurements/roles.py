"""Two keys to one table are two roles, as home and away are. What matters is their difference."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from relearn.boost.measurements.features import Feature, FeatureMaker
from relearn.boost.measurements.histories import whole_past
from relearn.boost.measurements.scopes import Literals, Node, Scope, joined
from relearn.logic.clauses import Aggregate, Literal
from relearn.logic.kinds import yield_of
from relearn.task.task import Task

_MOST_SCOPES = 6
"""Each further join is another scan, and a schema may offer dozens."""


def _own_keys(root: Scope) -> list[Node]:
    return [node for node in root.nodes if node.type and len(node.chain) <= 1]


def _column_number(task: Task, predicate: str) -> int:
    return next(n for n, each in enumerate(task.vocabulary) if each.name == predicate)


def by_two_keys(root: Scope, scopes: Iterable[Scope]) -> list[Scope]:
    """The rows that agree with the example in a second key too: the same store and product."""
    found: dict[frozenset[tuple[str, object]], Scope] = {}
    own_type = _own_keys(root)[0].type if _own_keys(root) else None
    for scope in scopes:
        *way, entry = scope.body
        if scope.steps != 1 or scope.labelled or len(way) > 1:
            continue
        for theirs, ours in itertools.product(scope.nodes, _own_keys(root)):
            is_second = len(theirs.chain) == 1 and ours.variable not in entry.args
            is_own_table = scope.nodes[0].type == own_type
            if theirs.type == ours.type and is_second and not is_own_table:
                second = theirs.chain[0].substitute({theirs.variable: ours.variable})
                joins = frozenset((x.predicate, x.args[-1]) for x in (entry, second))
                kept = tuple(a for a in scope.attributes if theirs.chain[0] not in a.chain)
                body = joined(scope.body, ours.chain, [second])
                both = replace(scope, body=body, nodes=(), attributes=kept, cost=scope.cost + 1)
                found.setdefault(joins, replace(both, is_brief=False, is_shared=True))
    return list(found.values())[:_MOST_SCOPES]


def has_rival(task: Task, scope: Scope, others: Iterable[Scope]) -> bool:
    return any(other is not scope and _are_rivals(task, scope, other) for other in others)


def _are_rivals(task: Task, one: Scope, other: Scope) -> bool:
    """Whether they are one thing's rows in one table, by way of two keys."""
    (*way, first), (*same_way, second) = one.body, other.body
    if way != same_way or first.args[1:] != second.args[1:] or not first.args[1:]:
        return False
    tables = {task.vocabulary[literal.signature].table for literal in (first, second)}
    # In the examples' own table, who comes first is seldom an outcome.
    return len(tables) == 1 and not (task.target.source and task.target.source.table in tables)


def records(maker: FeatureMaker, scopes: Sequence[Scope]) -> Iterator[Feature]:
    """How often a thing has had one role against how often the other, as wins against losses."""
    task = maker.graph.task
    for one, other in itertools.combinations(scopes, 2):
        if _are_rivals(task, one, other):
            one, other = sorted(
                (one, other), key=lambda s: _column_number(task, s.body[-1].predicate)
            )
            counts = [whole_past(scope, Aggregate("count", scope.body)) for scope in (one, other)]
            windows = [[count] for count in counts]
            if one.clock and other.clock:
                pace = maker.pace(one)
                windows = [[c, *(each for each, _ in pace.every_span(c))] for c in counts]
            for first, second in zip(*windows, strict=True):
                yield Feature(first.against("portion", second), one, one.cost + 2)


def differences(task: Task, root: Scope, features: Iterable[Feature]) -> Iterator[Feature]:
    """Each measurement of the thing in one role, against the same of the thing in the other."""
    rivals = {
        one.chain[0].predicate: other.chain[0].predicate
        for one, other in itertools.permutations(_own_keys(root), 2)
        if one.type == other.type and one.chain and other.chain
    }
    order = sorted(rivals, key=lambda name: _column_number(task, name))
    example = _own_keys(root)[0].variable if rivals else None

    def is_role(literal: Literal) -> bool:
        return literal.predicate in rivals and literal.args[0] is example

    def swapped(aggregate: Aggregate) -> Aggregate:
        body: Literals = tuple(
            x._replace(predicate=rivals[x.predicate]) if is_role(x) else x for x in aggregate.body
        )
        return aggregate._replace(
            body=body, versus=aggregate.versus and aggregate.versus.changed(swapped)
        )

    for feature in features:
        own = feature.aggregate
        roles = [literal.predicate for literal in own.body if is_role(literal)]
        is_done = any(swapped(v.other).body == own.body for v in own.contrasts)
        if len(roles) == 1 and not (feature.scope.is_root or feature.categories or is_done):
            contrast = "portion" if yield_of(own) in ("count", "total") else "-"
            # Either order says the same, so the role that the table names first stands first.
            first = own if order.index(roles[0]) < order.index(rivals[roles[0]]) else swapped(own)
            aggregate = first.against(contrast, swapped(first))
            yield Feature(aggregate, feature.scope, feature.cost + 0.5, output=feature.output)
