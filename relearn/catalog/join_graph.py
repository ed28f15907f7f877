"""The join graph: every way to get from one kind of thing to another along keys.

Its nodes are argument types, such as `customer` or `order`, and its edges are predicates. Order
follows the predicates as given, so a walk is the same on every backend. Stored Markov models name
predicates after their walks: do not change that order.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from relearn.backends.base import TableName
from relearn.catalog.layout import Layout, StoredTable
from relearn.catalog.predicates import Argument, Predicate
from relearn.catalog.schema import ForeignKey
from relearn.catalog.vocabulary import link_keys
from relearn.logic.clauses import Literal
from relearn.logic.terms import Term

_MOST_PARENTS = 4
"""Line, order, customer, city, country: real schemas seldom chain more foreign keys than that."""

Route = tuple[ForeignKey, ...]


class KeyHop(NamedTuple):
    """A predicate entered at one argument and left at another, both of them identifiers."""

    predicate: Predicate
    entry: int
    exit: int

    @property
    def end(self) -> str:
        """The type that it leads to."""
        return self.predicate.arguments[self.exit].type

    @property
    def is_to_many(self) -> bool:
        """False only from a row to its parent."""
        return self.predicate.form == "relation" or self.entry != 0

    def literal(self, start: Term, end: Term) -> Literal:
        """The hop as a literal, for a predicate of two arguments."""
        return Literal(self.predicate.name, (end, start) if self.entry else (start, end))


class Crossing(NamedTuple):
    """From one key of a table's row to another key of the same row: customer to product."""

    table: TableName
    reading: tuple[tuple[str, str], ...]
    start: Argument
    end: Argument


class JoinGraph:
    """The joins that some predicates allow. Give it a task's evidence to walk only what is fair."""

    def __init__(self, predicates: Iterable[Predicate]) -> None:
        self.predicates = tuple(predicates)
        self._entries: dict[str, list[tuple[Predicate, int]]] = defaultdict(list)
        for predicate in self.predicates:
            for position, argument in enumerate(predicate.arguments):
                self._entries[argument.type].append((predicate, position))

    def entries(self, type_name: str) -> list[tuple[Predicate, int]]:
        """Each predicate that has an argument of this type, with the argument's position."""
        return self._entries.get(type_name, [])

    def rows_of(self, type_name: str) -> Predicate | None:
        """The predicate that lists the rows of this type, if it has a table of its own."""
        return next((p for p, _ in self.entries(type_name) if p.form == "row"), None)

    def hops(self, type_name: str) -> Iterator[KeyHop]:
        """The joins from a type: to its parents, to its children, and across links."""
        for predicate, entry in self.entries(type_name):
            keys = [n for n, a in enumerate(predicate.arguments) if a.kind == "identifier"]
            if entry in keys:
                yield from (KeyHop(predicate, entry, other) for other in keys if other != entry)

    def walks(
        self,
        start: str,
        longest: int,
        breadth: int | None = None,
        allowed: Callable[[KeyHop], bool] = lambda hop: True,
    ) -> Iterator[tuple[KeyHop, ...]]:
        """The walks of up to `longest` hops that visit no type twice, the empty one first.

        Only the first `breadth` walks of each length are lengthened.
        """
        level: list[tuple[KeyHop, ...]] = [()]
        for _ in range(longest):
            yield from level
            level = [
                (*walk, hop)
                for walk in level[:breadth]
                for hop in self.hops(walk[-1].end if walk else start)
                if allowed(hop) and hop.end not in (start, *(earlier.end for earlier in walk))
            ]
        yield from level

    def crossings(self) -> Iterator[Crossing]:
        """Every ordered pair of keys that share a row."""
        keys: dict[TableName, dict[Argument, None]] = defaultdict(dict)
        readings: dict[TableName, dict[str, str]] = defaultdict(dict)
        for predicate in self.predicates:
            own = (a for a in predicate.arguments if a.kind == "identifier" and a.columns)
            keys[predicate.table].update(dict.fromkeys(own))
            readings[predicate.table].update(predicate.reading)
        for table, arguments in keys.items():
            for start, end in itertools.permutations(arguments, 2):
                yield Crossing(table, tuple(readings[table].items()), start, end)

    def connections(self, start: str, end: str) -> list[tuple[Crossing, ...]]:
        """The ways from one type to another through one table, and then those through two."""
        crossings = list(self.crossings())
        leaving = [step for step in crossings if step.start.type == start]
        arriving = [step for step in crossings if step.end.type == end]
        direct = [(step,) for step in leaving if step.end.type == end]
        longer = [(a, b) for a in leaving for b in arriving if a.end.type == b.start.type]
        return [*direct, *longer]


def parent_routes(layout: Layout, start: StoredTable) -> dict[TableName, list[Route]]:
    """The shortest chains of foreign keys to each table that a row has at most one row of.

    It works on tables, for use before their predicates are made. A table that is reached in
    several ways has at least two routes, which is enough to tell that it is ambiguous.
    """
    found: dict[TableName, list[Route]] = {start.name: [()]}
    frontier = dict(found)
    for _ in range(_MOST_PARENTS):
        reached: dict[TableName, list[Route]] = {}
        for table, ways in frontier.items():
            for key in link_keys(layout, layout.by_name[table]):
                if key.ref_table not in found:
                    reached.setdefault(key.ref_table, []).extend((*way, key) for way in ways[:2])
        found |= reached
        frontier = reached
    return found
