"""The one owner of what counting on a catalog remembers: statistics, caches and work tables."""

from __future__ import annotations

import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, Protocol, TypeVar, cast

from relearn.backends.base import TableName
from relearn.catalog.schema import Catalog
from relearn.engine.statistics import MeasuredStatistics

# Enough for a search's answers on most sources, and a quarter of the gigabyte that a run may use.
_DEFAULT_BUDGET = 256 * 2**20
# About the bytes of an entry's key and Python objects, so that empty answers are not free.
_ENTRY_OVERHEAD = 1000
# More clauses than a long search meets again, at a few hundred bytes each.
_MOST_MEMOISED = 1 << 17

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])


class Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


class Cache:
    """Forgets the least recently used entries to stay within `budget` bytes."""

    def __init__(self, budget: int = _DEFAULT_BUDGET) -> None:
        self.budget = budget
        self.nbytes = 0
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()

    def get(self, key: Hashable) -> Any:
        entry = self._entries.get(key)
        if entry is None:
            return None
        self._entries.move_to_end(key)
        return entry[0]

    def clear(self) -> None:
        self._entries.clear()
        self.nbytes = 0

    def put(self, key: Hashable, value: Sized) -> None:
        size = value.nbytes + _ENTRY_OVERHEAD
        self.nbytes += size - self._entries.pop(key, (None, 0))[1]
        self._entries[key] = value, size
        while self.nbytes > self.budget:
            self.nbytes -= self._entries.popitem(last=False)[1][1]


class Workspace:
    """The statistics, caches and work tables of one catalog. They last as long as it does."""

    def __init__(self, catalog: Catalog) -> None:
        self.backend = catalog.backend
        rows = {table.name: float(table.rows) for table in catalog.tables}
        self.statistics = MeasuredStatistics(catalog.backend, rows)
        self.cache = Cache()
        self.worlds: dict[tuple[str, ...], TableName] = {}
        self._numbers: dict[Hashable, int] = {}
        self._abandoned: list[TableName] = []
        self._parts: dict[Hashable, Any] = {}
        self._kept: weakref.WeakKeyDictionary[Any, dict[Hashable, Any]] = (
            weakref.WeakKeyDictionary()
        )

    def part(self, make: Callable[[], T]) -> T:
        """This workspace's one instance of a class."""
        if make not in self._parts:
            self._parts[make] = make()
        return cast(T, self._parts[make])

    def kept_with(self, owner: object, name: Hashable, make: Callable[[], T]) -> T:
        """Something made once and kept while `owner` lives. It must not refer to its owner."""
        kept = self._kept.setdefault(owner, {})
        if name not in kept:
            kept[name] = make()
        return cast(T, kept[name])

    def memoised(self, function: Function) -> Function:
        """A pure function, with its latest results remembered here."""
        if function not in self._parts:
            self._parts[function] = lru_cache(_MOST_MEMOISED)(function)
        return cast(Function, self._parts[function])

    def number(self, item: Hashable) -> int:
        """A stand-in that is cheap to hash, for a predicate or template in a cache key."""
        return self._numbers.setdefault(item, len(self._numbers))

    def drop_with(self, owner: object, work_table: TableName) -> None:
        """Drop a work table some time after its owner is gone.

        The collector may run in the middle of a statement, so it only leaves a note.
        """
        weakref.finalize(owner, self._abandoned.append, work_table)

    def sweep(self) -> None:
        while self._abandoned:
            self.backend.drop(self._abandoned.pop())


_workspaces: weakref.WeakKeyDictionary[Catalog, Workspace] = weakref.WeakKeyDictionary()


def workspace_of(catalog: Catalog) -> Workspace:
    if catalog not in _workspaces:
        _workspaces[catalog] = Workspace(catalog)
    return _workspaces[catalog]
