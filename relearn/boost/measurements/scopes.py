"""Scopes: the sets of related rows that an example's features are computed over."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from relearn.boost.measurements.graph import Graph, Join
from relearn.boost.measurements.summaries import Place
from relearn.catalog.predicates import Argument
from relearn.logic.clauses import Aggregate, Literal
from relearn.logic.terms import Var

Literals = tuple[Literal, ...]

MOST_OWN_ATTRIBUTES, MOST_RELATED_ATTRIBUTES = 1000, 100
"""The columns of a scope, nearest first. Each related one gives dozens of features."""
_MOST_ABOVE = 12
"""The columns that a scope takes over from the tables on the way to it."""
_FEW_PARENTS = 5
"""Naming one of so few says all that their other rows could."""
_MANY_SIBLINGS = 100
"""So many rows with one parent are a crowd, and no longer an owner's own history."""
_MOST_ABSENCES = 6
"""The tables of which a row is asked whether it has none."""
_WORLD = Var("W")


class Node(NamedTuple):
    """A variable that stands for a thing, and the to-one `chain` that leads to it from a scope."""

    variable: Var
    type: str | None
    chain: Literals = ()
    arrival: Place | None = None
    """The argument through which it was reached."""


class Attribute(NamedTuple):
    """A value that each grounding of a scope has at most one of, once `chain` is added.

    A `flag` or `absence` has no value: it is whether `test` holds.
    """

    kind: str
    chain: Literals
    variable: Var | None = None
    place: Place | None = None
    test: Literal | None = None
    is_of_the_day: bool = False
    """Whether a calendar gives it, so that all examples of a moment share it."""

    @property
    def argument(self) -> Argument:
        assert self.place is not None and self.place[1] is not None
        return self.place[0].arguments[self.place[1]]

    @property
    def dates_its_row(self) -> bool:
        """Whether it says when its row came to be, in a task with moments."""
        has_value = self.place is not None and self.place[1] is not None
        return (
            has_value
            and self.place is not None
            and (self.place[0].dated_by,) == self.argument.columns
        )


@dataclass(frozen=True, eq=False)
class Scope:
    """The groundings of `body` for an example. The root scope has none but the example itself."""

    body: Literals
    nodes: tuple[Node, ...]
    attributes: tuple[Attribute, ...]
    passed: frozenset[str | None]
    """The types of the things in `body`."""
    origin: Var | None = None
    """The head variable from which it starts."""
    fan: float = 1.0
    """An estimate of its groundings per example."""
    last_fan: float = 1.0
    """The part of `fan` that falls away where the far end is another head variable."""
    steps: int = 0
    """Its joins to many rows."""
    filters: int = 0
    cost: float = 0.0
    """Minus the logarithm of its prior chance of being the scope that matters."""
    measures: tuple[Aggregate, ...] = ()
    """Further features that only its maker knows of."""
    is_brief: bool = False
    """Its attributes are not looked at until its count has shown promise."""
    direction: int = 0
    """1 where it rests on labels, so that more groundings may only raise the score."""
    labelled: Var | None = None
    """Another example, whose label is what this scope is for."""
    above: tuple[Attribute, ...] = ()
    """The columns of the tables that lie between the example and this scope's own rows. They say
    something new only once the scope is filtered."""
    clock: Attribute | None = None
    """The date of its rows, if they have one and the example has a moment."""
    events: float = math.inf
    """An estimate of its groundings for all entities together, each counted at one moment."""
    is_shared: bool = False
    """Its rows hang from one of a handful of parents, such as an airport, so most examples share
    them. What lies beyond them would say nothing of the example."""
    wider: tuple[Literals, ...] = ()
    """The bodies that its filters narrowed, the last first."""
    is_planned: bool = False
    """Its rows are known ahead, and lie in the period that is to be predicted."""

    @property
    def is_root(self) -> bool:
        return not self.steps

    def filtered(self, literals: Literals, attribute: Attribute, cost: float) -> Scope:
        kept = [a for a in self.attributes if a != attribute or a.kind == "number"]
        return replace(
            self,
            body=joined(self.body, literals),
            attributes=(*kept, *self.above),
            above=(),
            filters=self.filters + 1,
            cost=cost,
            measures=(),
            wider=(self.body, *self.wider),
        )


def joined(*parts: Iterable[Literal]) -> Literals:
    return tuple(dict.fromkeys(literal for part in parts for literal in part))


def root_scope(graph: Graph) -> Scope:
    target = graph.task.target
    nodes, attributes = [Node(_WORLD, None)], []
    for position, (variable, argument) in enumerate(
        zip(target.head.variables, target.arguments, strict=True)
    ):
        nodes.append(Node(variable, argument.type))
        if target.source and target.source.form == "relation":
            place = target.source, position
            if argument.kind == "category":
                attributes.append(Attribute("category", (), variable, place))
            if argument.kind == "number" or graph.is_compared(argument):
                attributes.append(Attribute("number", (), variable, place))
    reached, found = surroundings(graph, nodes, 3, frozenset(), None, MOST_OWN_ATTRIBUTES)
    attributes += _presences(graph, reached)
    return Scope((), reached, (*attributes, *found), frozenset(node.type for node in nodes))


def _presences(graph: Graph, nodes: Iterable[Node]) -> Iterator[Attribute]:
    """That a key of the example's own leads to a row at all: not every household has a profile."""
    for node in nodes:
        is_near = node.arrival is None or (node.arrival[1] == 1 and len(node.chain) == 1)
        rows = graph.rows_of(node.type) if is_near else None
        forecast = graph.task.target.forecast
        if rows is not None and (node.arrival or (forecast and forecast.entities.is_column)):
            yield Attribute("flag", node.chain, test=Literal(rows.name, (node.variable,)))


def extensions(graph: Graph, scope: Scope, most: int) -> list[Scope]:
    """The `most` nearest scopes that lie one join to many rows further on."""
    if scope.is_shared:
        return []
    steps = [
        (node, join)
        for node in scope.nodes
        if len({literal.predicate for literal in node.chain}) == len(node.chain)
        for join in graph.joins(node.type)
        if not join.is_to_one
        # From dated rows only their own lines are reached: other histories would multiply them.
        if not scope.clock or (not node.chain and node.arrival != join.place)
    ]
    choices = len(steps)

    def distance(step: tuple[Node, Join]) -> tuple[bool, int, float]:
        node, join = step
        length = len(node.chain) + (2 if node.arrival == join.place else 0)
        # Where some tables must be left out, let those be the small ones.
        size = join.spread.facts if choices > most else 0.0
        return choices > most and join.predicate.table not in graph.asked_about, length, -size

    steps.sort(key=distance)
    del steps[most:]
    graph.prepare(a.type for _, join in steps for _, a in join.exits if a.kind == "identifier")
    found = []
    for node, join in steps:
        literal = join.literal(node.variable)
        # Going back the way we came finds siblings, which seldom matter, unless they are the
        # earlier rows of the same owner.
        goes_back = node.arrival == join.place
        is_history = scope.is_root and join.predicate.dated_by and join.spread.crowding <= 200
        nodes, attributes = new_in(graph, join, literal, ())
        passed = scope.passed | {node.type} | {new.type for new in nodes}
        reached, nearby = surroundings(graph, nodes, 3, passed, node.type, MOST_RELATED_ATTRIBUTES)
        clock = clock_of(graph, join, literal, [*attributes, *nearby]) or scope.clock
        described = [*attributes, *nearby, *(() if clock else _absences(graph, nodes))]
        fan = join.spread.crowding if goes_back else join.spread.mean
        if clock:
            # The parents of many siblings, such as the planes of an airline's other flights, say
            # little about the example.
            described = attributes if goes_back and fan > _MANY_SIBLINGS else described
            described = _near_enough(described)
        first = (*scope.body, *node.chain, literal)[0]
        origin = next((v for v in first.variables if v in graph.task.target.head.args), None)
        detour = 0
        if goes_back:
            detour = 3 if clock and fan > _MANY_SIBLINGS else 1
        found.append(
            Scope(
                joined(scope.body, node.chain, [literal]),
                reached,
                tuple(described),
                passed,
                origin,
                scope.fan * fan,
                steps=scope.steps + 1,
                filters=scope.filters,
                cost=scope.cost + 1 + math.log(choices) + 0.5 * len(node.chain) + detour,
                is_brief=goes_back and not is_history,
                above=() if scope.is_root else scope.attributes[:_MOST_ABOVE],
                clock=clock,
                wider=scope.wider,
                is_shared=bool(node.chain) and join.spread.values <= _FEW_PARENTS,
                events=join.spread.facts if scope.is_root else scope.events * fan,
            )
        )
    return found


def _near_enough(attributes: Sequence[Attribute]) -> list[Attribute]:
    """The columns of dated rows and of their parents. Each table is another scan of the history.

    A parent that has nothing to say, as a copy of a film has not, gives way to its own parents.
    """
    values = [a for a in attributes if len(a.chain) > 1 and not a.test]
    telling = {a.chain[:-1] for a in values if a.kind != "date"}
    kept = [
        a for a in values if not any(a.chain[:n] in telling for n in range(1, len(a.chain) - 1))
    ]
    gaps = [a for a in attributes if a.chain and a.test and a.test.negated]
    return [a for a in attributes if len(a.chain) <= 1 and a not in gaps] + kept


def clock_of(
    graph: Graph, join: Join, literal: Literal, attributes: Iterable[Attribute]
) -> Attribute | None:
    """The date of the rows that a join leads to. An example's own lines have no history."""
    predicate = join.predicate
    is_own = (
        predicate.owner is not None
        and predicate.owner.type == predicate.arguments[join.position or 0].type
    )
    if not graph.has_windows or not predicate.dated_by or is_own:
        return None
    dates = [attribute for attribute in attributes if attribute.dates_its_row and attribute.place]
    same_table = [date for date in dates if date.place and date.place[0].table == predicate.table]
    if same_table:
        return same_table[0]
    if predicate.form == "column" and (dating := graph.dating(predicate)) is not None:
        row, date = literal.args[0], Var(f"{literal.args[0]}_at")
        return Attribute("date", (Literal(dating.name, (row, date)),), date, (dating, 1))
    return next(iter(dates), None)


def _absences(graph: Graph, nodes: Iterable[Node]) -> list[Attribute]:
    """That a row has none of something that it may have many of: an order without payments."""
    return [
        Attribute("absence", node.chain, test=join.literal(node.variable).negate())
        for node in nodes
        for join in graph.joins(node.type)
        if not join.is_to_one and join.place != node.arrival
    ][:_MOST_ABSENCES]


def surroundings(
    graph: Graph,
    nodes: Sequence[Node],
    depth: int,
    passed: frozenset[str | None],
    left: str | None,
    most: int,
) -> tuple[tuple[Node, ...], tuple[Attribute, ...]]:
    """The things and values that to-one joins reach from `nodes`, nearest first.

    They do not lead back to a `passed` type, except from a thing of that type, as to its manager,
    or from a row that links two things of the type just `left`, as a friendship does.
    """
    reached, attributes, level = list(nodes), [], list(nodes)
    for distance in range(depth + 1):
        graph.prepare(node.type for node in level)
        barred = passed - {left} if distance == 0 else passed
        following = []
        for node, join in _to_one_joins(graph, level, may_repeat=not passed):
            literal = join.literal(node.variable)
            chain = (*node.chain, literal)
            new, values = new_in(graph, join, literal, chain)
            if any(thing.type in barred - {node.type} for thing in new):
                continue
            attributes += values
            if join.predicate.form == "relation" or join.position == 1:
                attributes.append(Attribute("flag", node.chain, test=literal))
            elif graph.missing_share(join.predicate):
                attributes.append(Attribute("flag", node.chain, test=literal.negate()))
            following += new if distance < depth else []
            if len(attributes) >= most:
                break
        reached += following
        level = following
        if len(attributes) >= most:
            break
    return tuple(reached), tuple(attributes[:most])


def _to_one_joins(
    graph: Graph, nodes: Iterable[Node], *, may_repeat: bool
) -> Iterator[tuple[Node, Join]]:
    """If `may_repeat`, a join between peers may be taken twice: a manager has a manager too."""
    for node in nodes:
        used = [literal.predicate for literal in node.chain]
        for join in graph.joins(node.type):
            leads_to_peer = any(argument.type == node.type for _, argument in join.exits)
            is_fresh = used.count(join.predicate.name) <= (may_repeat and leads_to_peer)
            if join.is_to_one and join.place != node.arrival and is_fresh:
                yield node, join


def new_in(
    graph: Graph, join: Join, literal: Literal, chain: Literals, skipped: int | None = None
) -> tuple[list[Node], list[Attribute]]:
    """The things and the values that a literal brings in, but for one `skipped` argument."""
    nodes, attributes = [], []
    for position, argument in join.exits:
        if position == skipped:
            continue
        variable = literal.args[position]
        assert isinstance(variable, Var)
        place = join.predicate, position
        if argument.kind == "identifier":
            nodes.append(Node(variable, argument.type, chain, place))
        if graph.is_category(*place):
            attributes.append(Attribute("category", chain, variable, place))
        elif argument.kind in ("number", "date", "text"):
            attributes.append(Attribute(argument.kind, chain, variable, place))
    return nodes, attributes
