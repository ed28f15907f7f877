"""Makes a view's relations and domains known to the engine, and owns the work tables for that."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import pyarrow as pa
from sqlglot import exp

from relearn.backends.base import TableName
from relearn.catalog.predicates import Predicate, Vocabulary
from relearn.engine.engine import Engine
from relearn.mln.data.atom_tables import storable
from relearn.mln.data.shared_results import SharedRelation
from relearn.mln.data.source_rows import Origin, SourceRows


class ViewEngine:
    """`engine` knows only what was added, so no clause can reach labels under the source's name."""

    def __init__(self, origin: Origin) -> None:
        self._origin = origin
        self.engine = Engine(origin.catalog, Vocabulary())
        self._numbers = itertools.count()
        self._own_tables: list[TableName] = []
        self._shared: list[SharedRelation] = []
        """Held so that their tables outlive the queries."""

    def read(
        self, name: str, rows: SourceRows, types: Sequence[str], kinds: Sequence[pa.DataType]
    ) -> bool:
        """Add a relation of the source: where it lies, or else as a copy inside the database.

        False if it has no atoms, or if the database cannot spell its constants in these `kinds`.
        """
        if rows.kinds is None or not rows.can_select(kinds):
            return False
        predicate = rows.as_stored(name, kinds)
        if predicate is None:
            self.share(
                name, lambda: rows.select(dict(enumerate(kinds))).select, types, (rows.key, *kinds)
            )
        else:
            self.engine = self.engine.knowing(predicate)
        return True

    def define(self, name: str, content: pa.Table | exp.Query, types: Sequence[str]) -> None:
        """Add a relation that holds labels, or that is this view's own for another reason."""
        predicate = self._stored(name, content, types)
        self._own_tables.append(predicate.table)
        self.engine = self.engine.knowing(predicate)

    def share(
        self,
        name: str,
        content: Callable[[], pa.Table | exp.Query],
        types: Sequence[str],
        key: tuple,
    ) -> None:
        """Add a relation whose table other folds reuse, if they give the same name and `key`."""
        relation = self._origin.shared.relation(
            (name, key), lambda: self._stored(name, content(), types)
        )
        self._shared.append(relation)
        self.engine = self.engine.knowing(relation.predicate)

    def unused_name(self, stem: str) -> str:
        return f"{stem} {next(self._numbers)}"

    def upload(self, table: pa.Table) -> TableName:
        """A work table that lasts until `release`."""
        self._own_tables.append(self.engine.backend.work_table(table))
        return self._own_tables[-1]

    def release(self) -> None:
        """Drop the work tables that no other fold can use."""
        while self._own_tables:
            self.engine.backend.drop(self._own_tables.pop())
        self._shared.clear()
        self.engine = Engine(self._origin.catalog, Vocabulary())

    def _stored(self, name: str, content: pa.Table | exp.Query, types: Sequence[str]) -> Predicate:
        rows = storable(content) if isinstance(content, pa.Table) else content
        return self.engine.stored(name, rows, types)
