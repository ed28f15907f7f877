"""The predicates that a layout implies, with readable names.

A table gives `loan(L)`, and each column `loan_amount(L, Amount)`. The value of a foreign key has
the type of the rows that it refers to: `loan_account(L, Account)`. A table that only links two
others gives one relation: `playlist_track(Playlist, Track)`.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator
from dataclasses import replace

from relearn.backends.base import TableName
from relearn.catalog import names
from relearn.catalog.layout import ColumnName, Layout, StoredTable
from relearn.catalog.predicates import Argument, Predicate, Vocabulary, domain_name
from relearn.catalog.schema import ForeignKey

_RESERVED = frozenset({"is", "not"})


def plain_name(text: str) -> str:
    """A name that needs no quotes in a clause, wherever its alphabet allows."""
    decomposed = unicodedata.normalize("NFKD", names.snake(text))
    unaccented = decomposed.encode("ascii", "ignore").decode()
    is_latin = all(c.isascii() or unicodedata.combining(c) for c in decomposed)
    return (unaccented if is_latin else names.snake(text)) or "x"


class _Names:
    """Hands out each name once."""

    def __init__(self) -> None:
        self.taken = set(_RESERVED)

    def claim(self, *wishes: str) -> str:
        name = next((wish for wish in wishes if wish not in self.taken), None)
        number = 2
        while name is None or name in self.taken:
            name, number = f"{wishes[-1]}_{number}", number + 1
        self.taken.add(name)
        return name


def derive_vocabulary(layout: Layout) -> Vocabulary:
    return Vocabulary(_Deriver(layout).predicates())


def link_keys(layout: Layout, table: StoredTable) -> list[ForeignKey]:
    """A table's foreign keys to primary keys, in the order of its columns."""
    order = list(table.by_name)
    keys = [
        key
        for key in layout.foreign_keys
        if key.table == table.name
        and set(key.ref_columns) == set(layout.by_name[key.ref_table].primary_key)
    ]
    return sorted(keys, key=lambda key: order.index(key.columns[0]))


class _Deriver:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.names = _Names()
        self.types: dict[TableName, str] = {}
        for table in sorted(layout.tables, key=lambda table: table.name.schema is not None):
            wishes = plain_name(table.name.name), plain_name(str(table.name))
            self.types[table.name] = self.names.claim(*wishes)
        self.keys: dict[TableName, list[ForeignKey]] = {table.name: [] for table in layout.tables}
        self.value_types: dict[ColumnName, str] = {}
        for group in layout.shared_keys:
            subject = names.subject(group[0].column)
            shared = self.names.claim(plain_name(subject), plain_name(group[0].column))
            self.value_types |= dict.fromkeys(group, shared)
        for key in layout.foreign_keys:
            if set(key.ref_columns) == set(layout.by_name[key.ref_table].primary_key):
                self.keys[key.table].append(key)
            elif len(key.columns) == 1:
                # A key to a second unique column joins through that column's own predicate.
                parent = ColumnName(key.ref_table, key.ref_columns[0])
                wish = f"{self.types[key.ref_table]}_{plain_name(parent.column)}"
                shared = self.value_types.setdefault(parent, wish)
                self.value_types[ColumnName(key.table, key.columns[0])] = shared
        self.referred = {key.ref_table for key in layout.foreign_keys}

    def predicates(self) -> Iterator[Predicate]:
        for table in self.layout.tables:
            if self._is_link(table):
                arguments = tuple(map(self._reference, link_keys(self.layout, table)))
                name = self.types[table.name]
                yield Predicate(name, table.name, arguments, reading=table.reading)
            else:
                yield from self._table_predicates(table)

    def _is_link(self, table: StoredTable) -> bool:
        keys = self.keys[table.name]
        columns = [column for key in keys for column in key.columns]
        return (
            len(keys) == 2
            and table.name not in self.referred
            and sorted(columns) == sorted(table.by_name) == sorted(table.primary_key)
        )

    def _reference(self, key: ForeignKey) -> Argument:
        parent, child = self.layout.by_name[key.ref_table], self.layout.by_name[key.table]
        by_parent = dict(zip(key.ref_columns, key.columns, strict=True))
        columns = tuple(by_parent[name] for name in parent.primary_key)
        data_types = tuple(child.by_name[name].data_type for name in columns)
        return Argument(columns, data_types, self.types[parent.name])

    def _table_predicates(self, table: StoredTable) -> Iterator[Predicate]:
        own = self.types[table.name]
        data_types = tuple(table.by_name[name].data_type for name in table.primary_key)
        row = Argument(table.primary_key, data_types, own)
        rows = Predicate(own, table.name, (row,), "row", reading=table.reading)
        yield rows
        yield replace(rows, name=domain_name(own))

        def about(value: Argument, *wishes: str) -> Predicate:
            name = self.names.claim(*(f"{own}_{wish}" for wish in wishes))
            return replace(rows, name=name, arguments=(row, value), form="column")

        references = {key.columns: key for key in self.keys[table.name]}
        for column in table.columns:
            name = plain_name(column.name)
            short = name.removeprefix(f"{own}_").removeprefix(f"{names.singular(own)}_")
            if key := references.get((column.name,)):
                role = short.removesuffix("_id").removesuffix("_key").removeprefix("id_")
                role = self.types[key.ref_table] if role == "id" else role
                yield about(self._reference(key), role, name)
                continue
            shared = self.value_types.get(ColumnName(table.name, column.name))
            if column.data_type != "other" and (shared or (column.name,) != table.primary_key):
                value = Argument((column.name,), (column.data_type,), "", column.kind)
                predicate = about(value, short, name)
                value = replace(value, type=shared or predicate.name)
                if not shared and value.type in self.value_types.values():
                    value = replace(value, type=self.names.claim(value.type))
                yield replace(predicate, arguments=(row, value))
        for columns, key in references.items():
            if len(columns) > 1:
                yield about(self._reference(key), self.types[key.ref_table])
