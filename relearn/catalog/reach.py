"""Chooses the tables that a task needs read, from the database's declarations alone."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from relearn.backends.base import TableInfo, TableName
from relearn.catalog import names
from relearn.catalog.dates.roles import names_a_calendar
from relearn.catalog.layout import find_table

# Columns of these names are in every table, and join none.
_COMMONPLACE = frozenset(
    ("", "name", "title", "description", "label", "value", "note", "notes", "comment", "message")
)
_PEOPLE = frozenset(("user", "customer", "client", "buyer"))
_SHORTEST_STEM = 3  # Shorter ones occur inside other words by chance.


class Need(NamedTuple):
    """What a task says about tables, in the user's words."""

    mentions: tuple[str, ...]
    """The target, the time column and the like. A table named in one of them is always read."""
    exclude: tuple[str, ...] = ()
    joined_only: bool = True
    """Whether the rules can use only tables that joins lead to."""

    @classmethod
    def of(cls, spec: Any, *, joined_only: bool = True) -> Need:
        """From a task's spec, whichever parts it has."""
        parts = {field.name: getattr(spec, field.name) for field in dataclasses.fields(spec)}
        exclude, _ = parts.pop("exclude"), parts.pop("options")
        return cls(tuple(str(part) for part in parts.values() if part), exclude, joined_only)


def tables_to_read(
    tables: Sequence[TableInfo], need: Need, options: Mapping[str, Any]
) -> list[TableInfo]:
    """The tables that are not excluded, and that a join might lead to.

    Where a database declares no joins, any column's values may prove one, so all are read.
    """
    known = {table.name: table for table in tables}
    corrections = options.get("tables", {})
    dates = [str(given.get("dated_by", "")) for given in corrections.values()]
    named = {name for name in known if _is_mentioned(name, [*need.mentions, *dates])}
    excluded = {find_table(text.replace('"', ""), known) for text in need.exclude} - named
    excluded |= {t.name for t in tables if not excluded.isdisjoint(t.ancestors)} - named
    kept = [table for table in tables if table.name not in excluded]
    if "resolved" in options:
        return _as_recorded(kept, options)
    # A task file's corrections may join any of the tables that they name.
    given = [str(correction) for correction in corrections.items()]
    corrected = {name for name in known if _is_mentioned(name, given)}
    kept = [table for table in kept if not table.is_part or table.name in named | corrected]
    is_designed = any(table.foreign_keys for table in tables)
    if not (named and need.joined_only and is_designed) or options.get("modes"):
        return kept
    reached = _reached([table for table in kept if table.name in named | corrected], kept)
    # A calendar is matched by its date, and needs no join.
    return [t for t in kept if t.name in reached or names_a_calendar(t.name.name)]


def _is_mentioned(table: TableName, texts: Collection[str]) -> bool:
    wanted = table.name.casefold()
    word = rf"(?<!\w){re.escape(wanted)}(?!\w)"
    # A link table may also go by its predicate's name.
    return any(
        (wanted in text.casefold() and re.search(word, text.casefold()))
        or names.squashed(table.name) == names.squashed(text.partition(".")[0])
        for text in texts
    )


def _as_recorded(tables: Sequence[TableInfo], options: Mapping[str, Any]) -> list[TableInfo]:
    """A model needs only the tables that were read to learn it."""
    recorded = options["resolved"].get("tables", ())
    if len(tables) == 1:  # A lone table stands for the model's own, whatever it is called.
        return list(tables)
    known = [table.name for table in tables]
    read = (TableName(*table["name"]) for table in recorded if table.get("is_read", True))
    wanted = {find_table(str(name), known) for name in read}
    return [table for table in tables if table.name in wanted]


def _reached(starts: Sequence[TableInfo], tables: Sequence[TableInfo]) -> set[TableName]:
    clues = {table.name: _Clues.of(table) for table in tables}
    waiting = [clues.pop(table.name) for table in starts]
    while waiting:
        here = waiting.pop()
        joined = [name for name, there in clues.items() if here.may_join(there)]
        waiting += map(clues.pop, joined)
    return {table.name for table in tables} - clues.keys()


class _Clues(NamedTuple):
    """What a table's names say about its joins. They err towards joining."""

    table: TableInfo
    entity: str
    subjects: frozenset[str]
    """What its columns are about: `customer` for `customer_id`."""
    codes: frozenset[str]
    """The subjects of the columns that look like keys."""
    texts: frozenset[str]
    """The subjects of text columns that may tell rows apart, as an e-mail address does."""

    @classmethod
    def of(cls, table: TableInfo) -> _Clues:
        subjects, codes, texts = set(), set(), set()
        for column in table.columns:
            subject = names.subject(column.name)
            if column.data_type in ("text", "integer", "real") and subject not in _COMMONPLACE:
                subjects.add(subject)
                if names.is_code_name(column.name) or column.name in table.primary_key:
                    codes.add(subject)
                elif column.data_type == "text" and subject not in names.CATEGORY_WORDS:
                    texts.add(subject)
        sets = map(frozenset, (subjects, codes, texts))
        return cls(table, names.entity(table.name.name), *sets)

    def may_join(self, other: _Clues) -> bool:
        if self._points_at(other):
            return True
        if other.table.is_view:  # Beside declared joins, a view counts only if others refer to it.
            return False
        return other._points_at(self) or not (self.codes | self.texts).isdisjoint(
            other.codes | other.texts
        )

    def _points_at(self, other: _Clues) -> bool:
        if any(key.ref_table == other.table.name for key in self.table.foreign_keys):
            return True
        entity = other.entity
        stems = [entity, *(() if other.table.is_view else other.codes)]
        endings = tuple(stem for stem in stems if len(stem) >= _SHORTEST_STEM)
        if any(names.singular(s) == entity or s.endswith(endings) for s in self.subjects):
            return True
        return any(
            {code, entity} <= _PEOPLE
            or (len(code) >= _SHORTEST_STEM and (entity.startswith(code) or entity.endswith(code)))
            for code in self.codes
        )
