"""The tables of a grounding's calls, and the order in which waiting work is done."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from relearn.errors import RelearnError
from relearn.logic.clauses import AnnotatedClause, Literal
from relearn.logic.terms import Var
from relearn.logic.values import plain
from relearn.lpad.infer.body_plans import Lookup, place_of
from relearn.lpad.infer.running_clause import Row, Step

if TYPE_CHECKING:
    from relearn.lpad.infer.lookups import Lookups

_LookupShape: TypeAlias = tuple[tuple[Literal, ...], tuple[Var, ...], tuple[Var, ...]]
"""Literals over the data, the variables that are given, and those that are wanted."""


class CallTable:
    """One call. An answer is the free arguments' values, its gate if uncertain, and its count."""

    __slots__ = ("answers", "seen", "waiting")

    def __init__(self) -> None:
        self.answers: list[tuple[Row, tuple[int, ...], int]] = []
        self.seen: set[int] = set()
        self.waiting: list[tuple[Step, Row, tuple[int, ...], int]] = []


class Procedure(NamedTuple):
    """The calls of one shape. A key is the world, then the bound arguments."""

    tables: dict[Row, CallTable]
    start: Callable[[Row, CallTable], None]

    def table(self, key: Row) -> CallTable:
        """The call's table. The first time, the work that fills it is started."""
        table = self.tables.get(key)
        if table is None:
            table = self.tables[key] = CallTable()
            self.start(key, table)
        return table


class Agenda:
    """A task is a function and its arguments.

    Calls on the data wait until no task is ready, and then go to the database in one batch per
    join. Negations wait longest, since they need all the answers of what they negate.
    """

    def __init__(self, data: Lookups | None, max_size: int) -> None:
        self.ready: deque[tuple[Any, ...]] = deque()
        self.has_data = data is not None
        self._data, self._max_size, self._size = data, max_size, 0
        self._lookups: dict[_LookupShape, Procedure] = {}
        self._for_database: dict[_LookupShape, list[tuple[Row, CallTable]]] = {}
        self._negations: dict[int, list[tuple[Any, ...]]] = {}

    def run(self) -> None:
        ready = self.ready
        while ready or self._for_database or self._negations:
            while ready:
                task, *arguments = ready.popleft()
                task(*arguments)
            if self._for_database:
                self._ask_database(next(iter(self._for_database)))
            elif self._negations:  # Everything below the lowest stratum is now complete.
                ready.extend(self._negations.pop(min(self._negations)))

    def after_lower_strata(self, stratum: int, task: tuple[Any, ...]) -> None:
        self._negations.setdefault(stratum, []).append(task)

    def lookup(self, lookup: Lookup, bound: tuple[int, ...]) -> Procedure:
        """The calls of literals over the data with these of their variables bound."""
        given = tuple(lookup.variables[i] for i in bound)
        shape = (lookup.body, given, tuple(v for v in lookup.variables if v not in given))

        def start(key: Row, table: CallTable) -> None:
            self._for_database.setdefault(shape, []).append((key, table))

        return self._lookups.setdefault(shape, Procedure({}, start))

    def grow(self, clause: AnnotatedClause, amount: int = 1) -> None:
        """Count calls or ground clauses against the limit on memory."""
        self._size += amount
        if self._size > self._max_size:
            raise RelearnError(
                f"{place_of(clause)}: the ground program has passed {self._max_size:,} parts. Bind "
                "more of the query's arguments, put the clause's most selective literals first, or "
                "bound a recursion, as with --set depth=2."
            )

    def _ask_database(self, shape: _LookupShape) -> None:
        assert self._data is not None
        calls = self._for_database.pop(shape)
        found = self._data.answers(*shape, [key for key, _ in calls])
        for (_, table), rows in zip(calls, found, strict=True):
            table.answers += [(tuple(map(plain, values)), (), count) for values, count in rows]
            waiting, table.waiting = table.waiting, []
            for proceed, row, wires, count in waiting:
                for values, _, more in table.answers:
                    proceed(row + values, wires, count * more)
