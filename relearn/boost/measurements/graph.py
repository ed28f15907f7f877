"""The ways to get from one kind of thing to another, through a task's evidence."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from relearn.catalog.predicates import Argument, Predicate
from relearn.engine.summaries import Frequent, Place, Spread, frequent_values, is_identity, spreads
from relearn.logic.clauses import Literal
from relearn.logic.modes import Mode, Placeholder
from relearn.logic.terms import Var
from relearn.task.task import Task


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

    def __init__(self, task: Task, extra: Iterable[Predicate] = ()) -> None:
        self.task = task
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
        predicates = [*sorted(evidence, key=lambda predicate: predicate.signature), *extra]
        self._places: dict[str | None, list[Place]] = defaultdict(list)
        self._numbers: dict[Place, int] = {}
        for predicate in predicates:
            for type_name, position in self._entries(predicate):
                self._places[type_name].append((predicate, position))
                self._numbers[predicate, position] = len(self._numbers)
        self._joins: dict[str | None, list[Join]] = {}
        self._tables = {table.name: table for table in task.catalog.tables}
        self.largest_table = max((self._rows(predicate) for predicate in predicates), default=0)

    def _entries(self, predicate: Predicate) -> list[tuple[str | None, int | None]]:
        entries: list[tuple[str | None, int | None]] = [
            (argument.type, position)
            for position, argument in enumerate(predicate.arguments)
            if argument.kind in ("identifier", "category")
        ]
        if predicate.world and self.task.target.world and self._needs_no_input(predicate):
            entries.append((None, None))
        return entries

    def _needs_no_input(self, predicate: Predicate) -> bool:
        """Whether it describes a whole world, where the world is the example."""
        if self.task.target.arguments:
            return False
        modes = self._modes.get(predicate.signature)
        return not modes or any(
            all(not isinstance(arg, Placeholder) or arg.marker != "+" for arg in mode.args)
            for mode in modes
        )

    def _rows(self, predicate: Predicate) -> int:
        table = self._tables.get(predicate.table)
        return table.rows if table else 0

    def prepare(self, types: Iterable[str | None]) -> None:
        """Fetch the joins of several types in one batch."""
        missing = [name for name in dict.fromkeys(types) if name not in self._joins]
        if not missing:
            return
        places = [place for name in missing for place in self._places.get(name, ())]
        measured = spreads(self.task.catalog, [p for p in places if not _is_own_column(p)])
        for name in missing:
            joins = []
            for place in self._places.get(name, ()):
                rows = max(self._rows(place[0]), 1)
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

    def is_category(self, predicate: Predicate, position: int) -> bool:
        """Whether rules may name its values: an identifier's only where a person's mode says so."""
        kind = predicate.arguments[position].kind
        marked = (mode.args[position] for mode in self._modes.get(predicate.signature, ()))
        return kind in ("category", "boolean") or (
            kind == "identifier"
            and any(not isinstance(arg, Placeholder) or "#" in arg.marker for arg in marked)
        )

    def distinct_values(self, predicate: Predicate, position: int) -> int | None:
        """The catalog's count of a column's values, where it has one."""
        table = self._tables.get(predicate.table)
        names = predicate.arguments[position].columns
        return (
            next((c.distinct for c in table.columns if (c.name,) == names), None) if table else None
        )

    def may_be_missing(self, predicate: Predicate) -> bool:
        table = self._tables.get(predicate.table)
        names = predicate.arguments[1].columns
        return table is None or any(c.nulls != 0 for c in table.columns if c.name in names)


def _is_own_column(place: Place) -> bool:
    return place[0].form == "column" and place[1] == 0
