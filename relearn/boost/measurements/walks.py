"""Scopes that connect two things: a link's two ends, or an example and another example."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from relearn.boost.measurements.graph import Graph, Join
from relearn.boost.measurements.scopes import (
    MOST_RELATED_ATTRIBUTES,
    Attribute,
    Literals,
    Node,
    Scope,
    joined,
    new_in,
    surroundings,
)
from relearn.catalog.predicates import Predicate
from relearn.logic.clauses import Aggregate, Literal, variables_of
from relearn.logic.terms import Var
from relearn.task.task import Task
from relearn.task.twins import twin_groups

_MOST_EXPANSIONS = 3000
"""Partial routes tried. A wide schema has millions, and the shortest come first."""
_FEW_CATEGORIES = 12
"""With so few values, naming each says more than "the same as another's"."""


class Hop(NamedTuple):
    join: Join
    exit: int

    @property
    def type(self) -> str:
        return self.join.predicate.arguments[self.exit].type


Walk = tuple[Hop, ...]
NamedWalk = tuple[tuple[str, int], ...]
"""Through predicates of two arguments: each one's name, and the argument that it is entered by."""


def walks(graph: Graph, start: str, goal: str, longest: float, *, coarse: bool) -> Iterator[Walk]:
    """Routes from one type to another, shortest first. A table or relation has length 1.

    Without `coarse`, none goes through a category of a few values: naming those says more.
    """
    order = itertools.count()
    queue: list[tuple[float, int, Walk]] = [(0.0, next(order), ())]
    for _ in range(_MOST_EXPANSIONS):
        if not queue:
            return
        length, _, walk = heapq.heappop(queue)
        here = walk[-1].type if walk else start
        if walk and here == goal:
            yield walk
        if walk and here in (start, goal):
            length += 0.5
        for hop in _hops(graph, walk, here, goal, coarse):
            longer = length + (0.5 if hop.join.predicate.form == "column" else 1)
            if longer <= longest:
                heapq.heappush(queue, (longer, next(order), (*walk, hop)))


def _hops(graph: Graph, walk: Walk, here: str, goal: str, coarse: bool) -> Iterator[Hop]:
    categories = sum(h.join.predicate.arguments[h.exit].kind == "category" for h in walk)
    for join in graph.joins(here):
        if walk and join.is_to_one and join.place == (walk[-1].join.predicate, walk[-1].exit):
            continue
        for position, argument in join.exits:
            if argument.kind == "category" and argument.type != goal:
                values = graph.distinct_values(join.predicate, position)
                is_few = values is None or values <= _FEW_CATEGORIES
                if not categories and (coarse or not is_few):
                    yield Hop(join, position)
            elif argument.kind in ("identifier", "category"):
                yield Hop(join, position)


def fans(walk: Walk) -> list[float]:
    """How many ways each hop offers. Crowded values are met more often by those who share them."""
    return [
        hop.join.spread.crowding
        if any(earlier.join.predicate == hop.join.predicate for earlier in walk[:number])
        else hop.join.spread.mean
        for number, hop in enumerate(walk)
    ]


def walk_scope(graph: Graph, walk: Walk, start: Var, end: Var, cost: float) -> Scope:
    """The walk's groundings, described by the things along it."""
    body: list[Literal] = []
    nodes: list[Node] = []
    attributes: list[Attribute] = []
    here = start
    for number, hop in enumerate(walk):
        literal = hop.join.literal(here)
        here = literal.variables[hop.exit]
        is_last = number == len(walk) - 1
        body.append(literal.substitute({here: end}) if is_last else literal)
        things, values = new_in(graph, hop.join, literal, (), hop.exit if is_last else None)
        nodes += things
        attributes += values
    passed = frozenset([walk[-1].type, graph.task.target.arguments[0].type])
    _, nearby = surroundings(graph, nodes, 1, passed, None, MOST_RELATED_ATTRIBUTES)
    return Scope(
        tuple(body),
        tuple(nodes),
        (*attributes, *nearby),
        passed,
        start,
        math.prod(fans(walk)),
        steps=max(1, sum(not hop.join.is_to_one for hop in walk)),
        cost=cost,
        is_brief=True,
    )


def link_scopes(
    graph: Graph, known: Predicate | None, most: int, leading: Sequence[NamedWalk] = ()
) -> list[Scope]:
    """The connections between each two of the head's arguments.

    `known` holds the links of the training examples, and is among the graph's predicates.
    The `leading` walks come before the shortest, which then get the places that are left.
    """
    target = graph.task.target
    ends = [
        Node(variable, argument.type)
        for variable, argument in zip(target.head.variables, target.arguments, strict=True)
    ]
    pairs = list(itertools.combinations(ends, 2))
    scopes = []
    for first, second in pairs:
        assert first.type is not None and second.type is not None
        found = walks(graph, first.type, second.type, 4.5, coarse=True)
        chosen = dict.fromkeys(_named(graph, first.type, leading))
        chosen |= dict.fromkeys(itertools.islice(found, max(most // len(pairs) - len(chosen), 0)))
        for rank, walk in enumerate(chosen):
            scope = walk_scope(graph, walk, first.variable, second.variable, math.log(2 + rank))
            guards: Literals = ()
            if any(hop.join.predicate == known for hop in walk):
                if len(walk) == 1 and _is_own_link(scope.body[0], graph.task):
                    continue
                guards = _apart(scope.nodes, ends) or _apart(ends[:1], ends[1:])
            measures = _link_measures(graph, walk, scope, guards, known)
            scope = replace(scope, body=scope.body + guards, direction=int(bool(guards)))
            scope = replace(scope, last_fan=fans(walk)[-1])
            scopes.append(replace(scope, nodes=(), measures=measures))
            scopes += _coinciding(walk, scope)
    return scopes


def _named(graph: Graph, type_name: str, wanted: Sequence[NamedWalk]) -> Iterator[Walk]:
    joins = {(j.predicate.signature, j.position): j for j in graph.joins(type_name)}
    for steps in wanted:
        if all(((name, 2), entry) in joins for name, entry in steps):
            yield tuple(Hop(joins[(name, 2), entry], 1 - entry) for name, entry in steps)


def _is_own_link(link: Literal, task: Task) -> bool:
    """Where links go both ways, the way back is the same fact as the example itself."""
    ends = task.target.head.args
    return link.args == ends or (link.args == ends[::-1] and twin_groups(task) is not None)


def _apart(nodes: Sequence[Node], ends: Sequence[Node]) -> Literals:
    """No thing on the way is one of the ends, so that no link on the way is the example's own."""
    return tuple(
        Literal("\\=", (node.variable, end.variable))
        for node in nodes
        for end in ends
        if node.type == end.type
    )


def _link_measures(
    graph: Graph, walk: Walk, scope: Scope, guards: Literals, known: Predicate | None
) -> tuple[Aggregate, ...]:
    """The distinct things where the two ends meet, and their share of what each end has."""
    body, measures = scope.body, []
    forwards = [not hop.join.is_to_one for hop in walk]
    backwards = [not _reversed(graph, hop).is_to_one for hop in walk]
    for middle in range(1, len(walk)):
        near, far = sum(forwards[:middle]), sum(backwards[middle:])
        meeting = body[middle - 1].args[walk[middle - 1].exit]
        if near and far <= 1 and _is_fair_share(walk, middle, known):
            measures.append(_share(body[:middle], body[middle:], guards, graph))
        if far and near <= 1 and _is_fair_share(walk[::-1], len(walk) - middle, known):
            measures.append(_share(body[middle:], body[:middle], guards, graph))
        has_key = walk[middle - 1].join.predicate.arguments[walk[middle - 1].exit].columns
        if near and far and abs(near - far) <= 1 and len(has_key) == 1:
            measures.append(Aggregate("distinct", body + guards, meeting))
    return tuple(measures)


def _is_fair_share(walk: Walk, middle: int, known: Predicate | None) -> bool:
    """Whether leaving out the example's own link can only lower the share, as directions assume.

    That is so if the whole, up to `middle`, holds no link; or if it starts with one and the rest of
    the walk goes out and back the same way, so that the own link would always have been a match.
    """
    first, *rest = (hop.join.predicate for hop in walk)
    if known not in [first, *rest][:middle]:
        return True
    places = [{hop.join.position, hop.exit} for hop in walk[1:]]
    is_mirrored = len(rest) % 2 == 0 and rest == rest[::-1] and places == places[::-1]
    return is_mirrored and known not in rest


def _reversed(graph: Graph, hop: Hop) -> Join:
    return next(j for j in graph.joins(hop.type) if j.place == (hop.join.predicate, hop.exit))


def _share(whole: Literals, part: Literals, guards: Literals, graph: Graph) -> Aggregate:
    bound = {*variables_of(whole), *graph.task.target.head.variables}
    early = [guard for guard in guards if bound.issuperset(guard.variables)]
    late = [guard for guard in guards if guard not in early]
    return Aggregate("share", joined(whole, early), part=joined(part, late))


def _coinciding(walk: Walk, scope: Scope) -> Iterator[Scope]:
    """Two facts that also agree in their other arguments: the same course in the same term."""
    if len(walk) != 2:
        return
    spare = [
        {a.type: literal.args[p] for p, a in hop.join.exits if p != hop.exit and a.kind != "number"}
        for hop, literal in zip(walk, scope.body, strict=False)
    ]
    same = {
        v: spare[0][name] for name, v in spare[1].items() if name in spare[0] if isinstance(v, Var)
    }
    if same:
        body = tuple(literal.substitute(same) for literal in scope.body)
        yield replace(scope, body=body, nodes=(), attributes=())
