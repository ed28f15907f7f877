"""Query results and work tables that the folds of one task share, in the catalog's cache."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

from relearn.catalog.predicates import Predicate
from relearn.catalog.schema import Catalog
from relearn.engine.workspace import Sized, workspace_of
from relearn.task.task import Examples

S = TypeVar("S", bound=Sized)


@dataclass(eq=False)
class SharedRelation:
    """A predicate over a work table, which is dropped once nothing holds this object."""

    predicate: Predicate
    nbytes: int = 0


class SharedResults:
    """A corner of the cache for the tasks on one set of examples. Keys must name no label.

    A task that is opened later has new examples, so it sees the rows added in the meantime.
    """

    def __init__(self, catalog: Catalog, examples: Examples | None = None) -> None:
        self._workspace = workspace_of(catalog)
        self._workspace.sweep()
        self._owner: Hashable = object() if examples is None else weakref.ref(examples)

    def get(self, key: Hashable) -> Any:
        return self._workspace.cache.get((self._owner, key))

    def put(self, key: Hashable, value: Sized) -> None:
        self._workspace.cache.put((self._owner, key), value)

    def result(self, key: Hashable, compute: Callable[[], S]) -> S:
        """What `compute` returns, unless it is known under this key."""
        found: S | None = self.get(key)
        if found is None:
            self.put(key, found := compute())
        return found

    def relation(self, key: Hashable, store: Callable[[], Predicate]) -> SharedRelation:
        """The predicate that `store` puts in a work table, unless it is known under this key."""

        def stored() -> SharedRelation:
            predicate = store()
            cells = self._workspace.statistics.rows(predicate.table) * len(predicate.arguments)
            relation = SharedRelation(predicate, 8 * int(cells))
            self._workspace.drop_with(relation, predicate.table)
            return relation

        return self.result(key, stored)
