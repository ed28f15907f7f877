"""Records what was decided about a source, and holds another source to those decisions.

A model must read new rows as it read the old, even where they alone would suggest other keys or
kinds. What the new source lacks becomes an error only if a rule asks for it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from relearn.backends.base import ColumnInfo, TableInfo, TableName
from relearn.catalog import names
from relearn.catalog.columns.kinds import without_blanks
from relearn.catalog.columns.profiling import profile_tables, text_values
from relearn.catalog.dates.usual import date_spellings, settled
from relearn.catalog.layout import (
    ColumnName,
    Layout,
    StoredColumn,
    StoredTable,
    TableCatalog,
    find_table,
)
from relearn.catalog.predicates import Argument, Predicate, Vocabulary
from relearn.catalog.reading import POSITION, labelling
from relearn.catalog.rows import Borrowing, borrowing, computation, parents_spelling
from relearn.catalog.schema import ForeignKey
from relearn.errors import RelearnError
from relearn.task.question.target_text import Place

_FAMILIES = {"integer": "numbers", "real": "numbers", "date": "dates", "timestamp": "dates"}
_COLUMN_FIELDS = ("name", "data_type", "kind", "distinct", "nulls", "stored_type", "reading")


def layout_to_json(layout: Layout) -> dict[str, Any]:
    return {
        "tables": [
            {
                "name": list(table.name),
                "rows": table.rows,
                "primary_key": list(table.primary_key),
                "dated_by": table.dated_by,
                "columns": [[getattr(c, name) for name in _COLUMN_FIELDS] for c in table.columns],
            }
            | _peculiarities(table)
            for table in layout.tables
        ],
        "foreign_keys": [
            [list(key.table), list(key.columns), list(key.ref_table), list(key.ref_columns)]
            for key in layout.foreign_keys
        ],
        "shared_keys": [[[list(t), column] for t, column in group] for group in layout.shared_keys],
    }


def _peculiarities(table: StoredTable) -> dict[str, Any]:
    """What exported SQL must allow for, and whether the table was read. Most have none."""
    found: dict[str, Any] = {} if table.is_read else {"is_read": False}
    if quirks := {c.name: [c.quirk, c.native_type] for c in table.columns if c.quirk}:
        found["quirks"] = quirks
    if table.missing_marks is not None:
        found["missing_marks"] = list(table.missing_marks)
    return found


def _column_from_json(fields: list[Any], table: Mapping[str, Any]) -> StoredColumn:
    quirk, native_type = table.get("quirks", {}).get(fields[0], ("", ""))
    return replace(StoredColumn(*fields), quirk=quirk, native_type=native_type)


def layout_from_json(data: Mapping[str, Any]) -> Layout:
    try:
        tables = tuple(
            StoredTable(
                TableName(*table["name"]),
                table["rows"],
                tuple(_column_from_json(column, table) for column in table["columns"]),
                tuple(table["primary_key"]),
                dated_by=table["dated_by"],
                is_read=table.get("is_read", True),
                missing_marks=tuple(table["missing_marks"]) if "missing_marks" in table else None,
            )
            for table in data["tables"]
        )
        keys = tuple(
            ForeignKey(TableName(*table), tuple(columns), TableName(*parent), tuple(ref_columns))
            for table, columns, parent, ref_columns in data["foreign_keys"]
        )
        shared = tuple(
            tuple(ColumnName(TableName(*table), column) for table, column in group)
            for group in data["shared_keys"]
        )
    except (AttributeError, LookupError, TypeError, ValueError):
        raise RelearnError("The model's record of its tables is damaged. Learn it again.") from None
    return Layout(tables, keys, shared)


class Match(NamedTuple):
    """Where a recorded column is now, and how to read it; or what is wrong."""

    name: str
    reading: str = ""
    problem: str = ""


def _is_derived(how: str) -> bool:
    return bool(borrowing(how) or computation(how))


def _text_reading(
    table: StoredTable, old: StoredColumn, now: StoredTable, new: StoredColumn
) -> str:
    """How to read text that learning read as it stood, so that it means what it did then."""
    if not old.data_type == new.stored_type == "text":
        return ""
    if parents_spelling(new.reading):
        return new.reading
    was_cleaned = table.missing_marks is not None and now.missing_marks is None
    if was_cleaned and "uuid" not in new.native_type.lower():
        return labelling((), table.missing_marks or ())
    return ""


class Counterpart:
    """A source seen through a layout, be it its own or one that a model recorded."""

    def __init__(self, catalog: TableCatalog, layout: Layout, date_order: str | None) -> None:
        self.catalog = catalog
        self.layout = layout
        self.date_order = catalog.options.get("date_order") or date_order
        present = {table.name: table for table in catalog.tables if not table.is_derived}
        stored = [table for table in layout.tables if not table.is_derived]
        found = {table.name: find_table(str(table.name), present) for table in stored}
        self.tables = {old: present[new] for old, new in found.items() if new is not None}
        if len(stored) == len(present) == 1:
            # A lone table needs no name to be recognised, as `test.csv` after `train.csv`.
            ((old,), (new,)) = stored, present.values()
            if 2 * sum(bool(names.find(c, new.by_name)) for c in old.by_name) >= len(old.columns):
                self.tables = {old.name: new}
        derived = ([t for t in each.tables if t.is_derived] for each in (layout, catalog))
        self.tables |= {old.name: new for old, new in zip(*derived, strict=False)}
        self.columns = {
            ColumnName(table.name, column.name): self._match(table, column)
            for table in layout.tables
            for column in table.columns
            if not _is_derived(column.reading)
        }

    def allow_absence(self, label: Place) -> None:
        """New rows need no label column: without one, no row has a label."""
        table, column = label
        now = self.tables.get(table.name)
        if (
            now
            and column
            and not _is_derived(column.reading)
            and names.find(column.name, now.by_name) is None
        ):
            absent = Match(column.name, f"null:{column.data_type}")
            self.columns[ColumnName(table.name, column.name)] = absent

    def _matched(self, table: TableName, name: str, how: str) -> Match:
        """A column that is borrowed or computed is found through the columns behind it."""
        if computed := computation(how):
            inputs = [self._matched(table, *read) for read in computed.columns]
            reads = tuple((match.name, match.reading) for match in inputs)
            problem = next(filter(None, (match.problem for match in inputs)), "")
            return Match(name, computed._replace(columns=reads).reading, problem)
        old = borrowing(how)
        if old is None:
            return self.columns[ColumnName(table, name)]
        keys = [self.match(table, key) for key, _ in old.keys]
        parent_keys = [self.match(old.parent, key) for key, _ in old.parent_keys]
        column = self._matched(old.parent, *old.column)
        if problems := [m.problem for m in (*keys, *parent_keys, column) if m.problem]:
            return Match(name, problem=problems[0])
        ours, theirs = (tuple((m.name, m.reading) for m in side) for side in (keys, parent_keys))
        now = Borrowing(ours, self.tables[old.parent].name, theirs, (column.name, column.reading))
        return Match(name, now.reading)

    def _match(self, table: StoredTable, old: StoredColumn) -> Match:
        now = self.tables.get(table.name)
        if now is None:
            problem = f"This source lacks the table {table.name}, which the model was learned with."
            return Match(old.name, problem=problem)
        if not now.is_read:
            problem = (
                f"The table {table.name} was not read, since it is excluded or no join leads to "
                "it. Give its foreign_keys in a task file."
            )
            return Match(old.name, problem=problem)
        if old.reading == POSITION:
            return Match(old.name, POSITION)
        name = names.find(old.name, now.by_name)
        if name is None:
            problem = f"This source lacks the column {table.name}.{old.name}, which the model had."
            return Match(old.name, problem=problem)
        new = now.by_name[name]
        reading = self._reading(now, old, new)
        if reading is not None:
            return Match(name, reading or _text_reading(table, old, now, new))
        was, has = (_FAMILIES.get(c.stored_type, c.stored_type) for c in (old, new))
        problem = (
            f"The column {table.name}.{old.name} has changed its type: it held "
            f"{_FAMILIES.get(old.data_type, was)} when the model was learned, and now holds {has}. "
            "Convert it back, or learn again."
        )
        return Match(name, problem=new.doubt or problem)

    def _reading(self, table: StoredTable, old: StoredColumn, new: StoredColumn) -> str | None:
        wanted = _FAMILIES.get(old.data_type, old.data_type)
        same_storage = _FAMILIES.get(old.stored_type, old.stored_type) == _FAMILIES.get(
            new.stored_type, new.stored_type
        )
        if (old.data_type, old.stored_type, old.reading) == (
            (new.data_type, new.stored_type, new.reading)
        ):
            return new.reading
        if new.nulls == table.rows and old.data_type != "other":
            return f"null:{old.data_type}"
        if wanted == "dates":
            if new.data_type in ("date", "timestamp"):
                return new.reading
            return self._date_reading(table, new) or (old.reading if same_storage else None)
        if same_storage:
            return old.reading or (new.reading if new.reading == "real" == new.stored_type else "")
        is_truth = new.kind == "boolean" or (new.data_type, new.distinct) == ("integer", 1)
        if old.kind == "boolean" and is_truth and wanted in ("boolean", "numbers"):
            return "boolean" if wanted == "boolean" else "bit"
        if old.kind == "identifier" or old.reading:
            if wanted == _FAMILIES.get(new.data_type, new.data_type):
                return new.reading
            if wanted == _FAMILIES.get(new.stored_type, new.stored_type):
                return ""
        if wanted == "numbers" and old.kind == "identifier" and new.stored_type == "text":
            return old.data_type
        # A file has no types of its own: codes that were mixed may now all be digits.
        types_are_guessed = getattr(self.catalog.backend, "has_guessed_types", False)
        if wanted == "text" and (types_are_guessed or old.kind == "identifier"):
            return "text" if new.stored_type in ("integer", "boolean") else None
        return None

    def _date_reading(self, table: StoredTable, column: StoredColumn) -> str | None:
        """Too few values to be taken for dates on their own are dates if the old ones were."""
        if column.stored_type not in ("text", "integer"):
            return None
        info = TableInfo(table.name, (ColumnInfo(column.name, column.stored_type),))
        (profile,) = profile_tables(self.catalog.backend, [info])
        (texts,) = text_values(self.catalog.backend, list(profile.columns.values()), 1000)
        values = without_blanks(texts)
        way = settled(date_spellings(values, "date"), self.date_order)
        return way.reading if way else None

    def match(self, table: TableName, column: str) -> Match:
        return self._matched(table, column, self.layout.by_name[table].by_name[column].reading)

    def problem(self, predicate: Predicate) -> str:
        columns = [name for argument in predicate.arguments for name in argument.columns]
        columns += predicate.dating_columns
        if not columns and predicate.table not in self.tables:  # Any column shows that it is gone.
            columns = list(self.layout.by_name[predicate.table].by_name)[:1]
        return next(filter(None, (self.match(predicate.table, c).problem for c in columns)), "")

    def predicate(self, predicate: Predicate) -> Predicate:
        """The predicate under this source's names and readings."""
        if problem := self.problem(predicate):
            raise RelearnError(problem)
        table = predicate.table

        def now(column: str) -> str:
            return self.match(table, column).name

        def moved(argument: Argument) -> Argument:
            return replace(argument, columns=tuple(map(now, argument.columns)))

        used = [name for argument in predicate.arguments for name in argument.columns]
        matches = [self.match(table, name) for name in (*used, *predicate.dating_columns)]
        return replace(
            predicate,
            table=self.tables[table].name,
            arguments=tuple(map(moved, predicate.arguments)),
            dated_by=predicate.dated_by and now(predicate.dated_by),
            known_at=predicate.known_at and now(predicate.known_at),
            whole_days=tuple(map(now, predicate.whole_days)),
            owner=predicate.owner and moved(predicate.owner),
            reading=tuple({m.name: m.reading for m in matches if m.reading}.items()),
        )

    def vocabulary(self, recorded: Vocabulary) -> Vocabulary:
        problems = {p.signature: problem for p in recorded if (problem := self.problem(p))}
        usable = (self.predicate(p) for p in recorded if p.signature not in problems)
        return Vocabulary(usable, problems)
