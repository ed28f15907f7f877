"""A type's constants, world by world: counted, sampled or listed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import DataType, TableName
from relearn.engine.batches import TypedQuery
from relearn.engine.engine import arrow_data_type
from relearn.logic.terms import Value
from relearn.mln.data.atom_tables import (
    WORLD,
    common_type,
    converted,
    distinct,
    in_order,
    in_worlds,
    one_column,
    world_numbers,
)
from relearn.mln.data.bins import Bins
from relearn.mln.data.row_samples import spread_places, spread_rows
from relearn.mln.data.source_rows import (
    MOST_FETCHED_CONSTANTS,
    Origin,
    SourceRows,
    bins_at,
    cuts_of,
)

Place = tuple[SourceRows, int]
"""An argument of a relation of the source."""


class Domain:
    """The constants that the source lists, those in atoms, and those that a program names.

    Tables of them have the columns `_world`, where the source has worlds, and a0.
    """

    def __init__(
        self,
        origin: Origin,
        places: Sequence[Place],
        held: Sequence[pa.Table],
        named: Sequence[Value],
        upload: Callable[[pa.Table], TableName],
    ) -> None:
        """`held` are the constants of atoms that only the client has, such as the examples."""
        self._origin, self._upload, self._named = origin, upload, named
        self._places = [(rows, place) for rows, place in _without_covered(places) if rows.kinds]
        self._held = [table for table in held if table.num_rows]
        kinds = [rows.kinds[place] for rows, place in self._places if rows.kinds]
        self.kind = common_type([*kinds, *(t.schema.types[-1] for t in self._held)], named)
        """The Arrow type that all its constants are given."""

    @cached_property
    def at_hand(self) -> pa.Table:
        """The constants of the examples, of other atoms that the client holds, and of a program."""
        values = pa.array([converted(value, self.kind) for value in self._named], self.kind)
        return self.united([*self._held, in_worlds(pa.table({"a0": values}), self._origin.worlds)])

    @cached_property
    def table(self) -> pa.Table:
        """All the constants."""
        remote, backend = self._remote, self._origin.catalog.backend
        if not remote:
            return self._local
        key = ("domain", self._origin.worlds, self.kind, *((r.key, place) for r, place in remote))
        found = self._origin.shared.result(key, lambda: backend.query(self._union(False).select))
        return self.united([self._local, found])

    @cached_property
    def sizes(self) -> np.ndarray:
        """How many constants each world has."""
        worlds = self._origin.worlds
        if not self._remote or "table" in vars(self):
            return np.bincount(world_numbers(self.table, worlds), minlength=len(worlds or [0]))
        keys = {name: sql.column(name) for name in self._origin.world_column}
        rows = sql.subquery(self.select().select, "d")
        query = sql.select(keys | {"n": sql.count_rows()}, rows, group=map(sql.column, keys))
        found = self._origin.catalog.backend.query(query)
        sizes = np.zeros(len(worlds or [0]), dtype=np.int64)
        sizes[world_numbers(found, worlds)] = np.asarray(found["n"])
        return sizes

    @property
    def is_cheap(self) -> bool:
        """Whether to list the constants even where only a few of them are needed."""
        if self._origin.counting == "sql":
            return not self._remote
        return not self._remote or self.sizes.sum() <= MOST_FETCHED_CONSTANTS

    def sample(self, most: int) -> pa.Table:
        """At most so many constants, evenly spread over their sorted order."""
        if self.is_cheap or self.sizes.sum() <= most:
            return in_order(self.table).take(spread_places(self.table.num_rows, most))
        backend = self._origin.catalog.backend
        found = backend.query(spread_rows(self.select(), (), most, backend.dialect).select)
        return in_order(self.united([found.select([*self._origin.world_column, "a0"])]))

    def bins(self, count: int) -> Bins | None:
        """Bins with equally many of the constants, which are numbers. None if they are too few."""
        if self.is_cheap:
            numbers = pc.unique(self.table["a0"])
            return Bins.of_numbers(numbers, count) if len(numbers) else None
        every = self.select()
        once = sql.select({"a0": sql.column("a0")}, sql.subquery(every.select, "d"), distinct=True)
        return bins_at(cuts_of(self._origin, TypedQuery(once, every.columns), "a0", count), count)

    def only_listing(self) -> SourceRows | None:
        """The source's own list of the constants, if it has them all."""
        if len(self._places) != 1 or len(self._places[0][0].positions) != 1:
            return None
        rows = self._places[0][0]
        is_worldly = bool(rows.predicate.world) == (self._origin.worlds is not None)
        return rows if is_worldly and not self.at_hand.num_rows else None

    def select(self) -> TypedQuery:
        """The query of all the constants."""
        return self._union(with_local=True)

    def united(self, tables: Sequence[pa.Table]) -> pa.Table:
        """The distinct constants of these tables, in this domain's type."""
        fields = [(name, pa.string()) for name in self._origin.world_column]
        schema = pa.schema([*fields, ("a0", self.kind)])
        parts = [
            pa.table([one_column([column]) for column in table.columns], schema.names).cast(schema)
            for table in tables
        ]
        return distinct(pa.concat_tables([schema.empty_table(), *parts]))

    @cached_property
    def _remote(self) -> list[Place]:
        """The arguments whose constants stay in the database."""
        return [
            (rows, place)
            for rows, place in self._places
            if not rows.is_fetched
            and rows.can_select(
                [self.kind if p == place else k for p, k in enumerate(rows.kinds or ())]
            )
        ]

    @cached_property
    def _local(self) -> pa.Table:
        fetched = [
            rows.table.select([*self._origin.world_column, f"a{place}"])
            for rows, place in self._places
            if (rows, place) not in self._remote
        ]
        return self.united([self.at_hand, *fetched])

    @cached_property
    def _local_table(self) -> TableName:
        return self._upload(self._local)

    @cached_property
    def _worlds_table(self) -> TableName:
        return self._upload(pa.table({WORLD: pa.array(self._origin.worlds, pa.string())}))

    def _union(self, with_local: bool) -> TypedQuery:
        worlds = self._origin.worlds
        names = self._origin.world_column
        parts = []
        for rows, place in self._remote:
            source = sql.subquery(rows.select({place: self.kind}, worlds).select, "r")
            in_none = worlds is not None and not rows.predicate.world
            joins = [exp.Join(this=sql.table(self._worlds_table), kind="CROSS")] if in_none else []
            columns = {name: sql.column(name) for name in names} | {"a0": sql.column(f"a{place}")}
            distinct_alone = len(rows.positions) == 1 or (
                not place and rows.predicate.form != "relation"
            )
            parts.append(sql.select(columns, source, joins=joins, distinct=not distinct_alone))
        if (with_local and self._local.num_rows) or not parts:
            columns = {name: sql.column(name) for name in (*names, "a0")}
            parts.append(sql.select(columns, sql.table(self._local_table)))
        query = parts[0]
        if len(parts) > 1:
            columns = {name: sql.column(name) for name in (*names, "a0")}
            query = sql.select(columns, sql.subquery(sql.union_all(parts), "u"), distinct=True)
        types: dict[str, DataType] = dict.fromkeys(names, "text")
        return TypedQuery(query, {**types, "a0": arrow_data_type(self.kind)})


def _without_covered(places: Sequence[Place]) -> list[Place]:
    """One list of a table's rows has all its keys: its columns and its other lists add none.

    The union of a large table's keys with themselves would cost more memory than any count.
    """

    def key(rows: SourceRows, place: int) -> tuple:
        return rows.predicate.table, rows.predicate.arguments[rows.positions[place]].columns

    listed = {key(*each): each for each in places if each[0].predicate.form == "row"}
    others = [x for x in places if x[0].predicate.form == "relation" or key(*x) not in listed]
    return [*listed.values(), *others]
