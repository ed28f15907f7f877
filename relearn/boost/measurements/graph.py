"""The ways to get from one kind of thing to another, through a task's evidence."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from relearn.boost.measurements.summaries import (
    Frequent,
    Place,
    Route,
    Spread,
    frequent_values,
    is_identity,
    spreads,
)
from relearn.catalog.join_graph import JoinGraph
from relearn.catalog.predicates import Argument, Predicate
from relearn.logic.clauses import Literal
from relearn.logic.modes import Mode, Placeholder
from relearn.logic.terms import Var
from relearn.task.task import Task

_ORDERINGS = ("gteq", "lteq", "geq", "leq", "gt", "lt", ">", "<", ">=", "=<")
_MOST_ROUTED = 500_000
"""The rows that may be joined to their parents only to see which values are common."""


def is_code_like(values: int, rows: int) -> bool:
    """Few values that each recur often are kinds of thing, and not things."""
    return 1 < values <= 60 and rows >= 25 * values


class Join(NamedTuple):
    """A predicate entered at one argument, or at none for the facts of the example's world."""

    predicate: Predicate
    position: int | None
    spread: Spread
    number: int

    @property
    def place(self) -> Place:
        return self.predicate, self.position

    @property
    def is_to_one(self) -> bool:
        return self.spread.crowding <= 1

    @property
    def exits(self) -> list[tuple[int, Argument]]:
        return [(i, a) for i, a in enumerate(self.predicate.arguments) if i != self.position]

    def literal(self, entry: Var) -> Literal:
        """New variables are named after their route, so that two routes never share one."""
        args = (
            entry if position == self.position else Var(f"{entry.name}_{self.number}_{position}")
            for position in range(len(self.predicate.arguments))
        )
        return Literal(self.predicate.name, tuple(args))


class Graph:
    """Summaries are fetched a type at a time, so the far side of a wide schema is never read."""

    def __init__(
        self, task: Task, extra: Iterable[Predicate] = (), *, windows: bool = True
    ) -> None:
        self.task = task
        self.has_windows = windows and task.target.moment is not None
        written = () if task.bias.derived else task.bias.bodies_for(task.target.head.signature)
        self._modes: dict[tuple[str, int], list[Mode]] = defaultdict(list)
        for mode in written:
            self._modes[mode.signature].append(mode)
        evidence = [
            predicate
            for predicate in task.evidence
            if predicate.form != "row" and not predicate.name.startswith("$")
            if not written or predicate.signature in self._modes
            if not is_identity(task.catalog, predicate)
        ]
        self.predicates = predicates = [*sorted(evidence, key=lambda p: p.signature), *extra]
        forecast, moment = task.target.forecast, task.target.moment
        self.asked_about = forecast.tables if forecast else {moment.table} if moment else set()
        """The tables that hold the target, whose past says the most of it."""
        self._keys = JoinGraph(predicates)
        entries = [(p, position) for p in predicates for position in self._entries(p)]
        self._numbers = {place: number for number, place in enumerate(entries)}
        self._joins: dict[str | None, list[Join]] = {}
        self._tables = {table.name: table for table in task.catalog.tables}
        self.largest_table = max((self.rows(predicate) for predicate in predicates), default=0)

    def _entries(self, predicate: Predicate) -> list[int | None]:
        """The arguments through which a predicate can be entered. None is the world."""
        arguments = enumerate(predicate.arguments)
        entries: list[int | None] = [
            n for n, a in arguments if a.kind in ("identifier", "category")
        ]
        if predicate.world and self.task.target.world and self._needs_no_input(predicate):
            entries.append(None)
        elif self.task.target.forecast and not self.task.target.arguments:
            # One series for the whole source: every dated row is part of its history.
            entries += [None] * (predicate.arguments[-1].columns == (predicate.dated_by,))
        return entries

    def _places(self, type_name: str | None) -> list[Place]:
        worlds = [(predicate, None) for predicate in self.predicates if type_name is None]
        places = worlds or self._keys.entries(type_name or "")
        return [place for place in places if place in self._numbers]

    def _needs_no_input(self, predicate: Predicate) -> bool:
        """Whether it describes a whole world, where the world is the example."""
        if self.task.target.arguments:
            return False
        modes = self._modes.get(predicate.signature)
        return not modes or any(
            all(not isinstance(arg, Placeholder) or arg.marker != "+" for arg in mode.args)
            for mode in modes
        )

    def rows(self, predicate: Predicate) -> int:
        table = self._tables.get(predicate.table)
        return table.rows if table else 0

    def prepare(self, types: Iterable[str | None]) -> None:
        """Fetch the joins of several types in one batch."""
        missing = [name for name in dict.fromkeys(types) if name not in self._joins]
        if not missing:
            return
        places = [place for name in missing for place in self._places(name)]
        measured = spreads(self.task.catalog, [p for p in places if not _is_own_column(p)])
        for name in missing:
            joins = []
            for place in self._places(name):
                rows = max(self.rows(place[0]), 1)
                spread = measured.get(place, Spread(rows, rows, 1.0))
                if spread.facts:
                    joins.append(Join(*place, spread, self._numbers[place]))
            self._joins[name] = joins

    def joins(self, type_name: str | None) -> list[Join]:
        """The joins from a type; None asks for those from the world."""
        self.prepare([type_name])
        return self._joins[type_name]

    def frequent(self, places: Iterable[Place]) -> dict[Place, Frequent]:
        return frequent_values(self.task.catalog, places)

    def route(self, chain: Sequence[Literal]) -> Route | None:
        """The chain as a route from a row through its parents, if it is one and cheap to follow."""
        columns = tuple(self.task.vocabulary[literal.signature] for literal in chain)
        is_upward = all(a.args[1] is b.args[0] for a, b in itertools.pairwise(chain) if a.args[1:])
        is_route = len(chain) > 1 and is_upward and all(p.form == "column" for p in columns)
        return Route(columns) if is_route and self.rows(columns[0]) <= _MOST_ROUTED else None

    def is_category(self, predicate: Predicate, position: int) -> bool:
        """Whether rules may name its values: an identifier's if it is a code or a mode says so."""
        kind = predicate.arguments[position].kind
        marked = (mode.args[position] for mode in self._modes.get(predicate.signature, ()))
        is_marked = any(not isinstance(arg, Placeholder) or "#" in arg.marker for arg in marked)
        return kind in ("category", "boolean") or (
            kind == "identifier" and (is_marked or self._is_code(predicate, position))
        )

    def _is_code(self, predicate: Predicate, position: int) -> bool:
        """Whether a key is a code, such as a status, whose meaning no table spells out."""
        argument, values = predicate.arguments[position], self.distinct_values(predicate, position)
        if predicate.form != "column" or position != 1 or values is None:
            return False
        entries = self._keys.entries(argument.type)
        has_table = any(other.form == "column" and place == 0 for other, place in entries)
        return not has_table and is_code_like(values, self.rows(predicate))

    def is_compared(self, argument: Argument) -> bool:
        """Whether a person's modes compare an argument's type with constants, as a number."""
        is_numeric = argument.data_types in (("integer",), ("real",))
        return is_numeric and any(
            mode.predicate in _ORDERINGS
            and any(isinstance(arg, Placeholder) and arg.type == argument.type for arg in mode.args)
            for mode in self.task.bias.bodies
        )

    def rows_of(self, type_name: str | None) -> Predicate | None:
        """The predicate that lists the rows of a type's own table, if the task may use one."""
        rows = (p for p in self.task.evidence if p.form == "row")
        return next((p for p in rows if p.arguments[0].type == type_name), None)

    def dating(self, predicate: Predicate) -> Predicate | None:
        """The column predicate that gives the date of another's rows."""
        columns = (
            p for p in self.task.vocabulary if p.form == "column" and p.table == predicate.table
        )
        return next((p for p in columns if p.arguments[1].columns == (predicate.dated_by,)), None)

    def distinct_values(self, predicate: Predicate, position: int) -> int | None:
        """The catalog's count of a column's values, where it has one."""
        table = self._tables.get(predicate.table)
        names = predicate.arguments[position].columns
        return (
            next((c.distinct for c in table.columns if (c.name,) == names), None) if table else None
        )

    def missing_share(self, predicate: Predicate) -> float:
        """The share of its rows in which a column is NULL; a half where the catalog cannot say."""
        table, names = self._tables.get(predicate.table), predicate.arguments[-1].columns
        if table is None:
            return 0.5
        counts = (column.nulls for column in table.columns if column.name in names)
        return max((0.5 if n is None else n / max(table.rows, 1) for n in counts), default=0.0)


def _is_own_column(place: Place) -> bool:
    return place[0].form == "column" and place[1] == 0
