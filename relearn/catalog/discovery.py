"""Reads a database's tables into a catalog: their keys, joins and column kinds."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from relearn.backends.base import Backend, TableName
from relearn.catalog import names
from relearn.catalog.columns.kinds import column_kind, is_lookup_sized, recognise_readings
from relearn.catalog.columns.profile import ColumnProfile, TableProfile
from relearn.catalog.columns.profiling import are_unique, profile_readable, unmeasured
from relearn.catalog.columns.tags import recognise_tags
from relearn.catalog.dates.roles import dating_column
from relearn.catalog.keys.collations import check_declared, merge_spellings
from relearn.catalog.keys.inclusion import CandidateJoin, match_spellings
from relearn.catalog.keys.joins import JoinFinder
from relearn.catalog.keys.primary import (
    Key,
    composite_keys,
    declared_key,
    is_plain_key,
    keys_but_for_strays,
    single_keys,
    warn_of_strays,
)
from relearn.catalog.layout import (
    ColumnName,
    Layout,
    StoredColumn,
    StoredTable,
    TableCatalog,
    find_table,
    require_table,
)
from relearn.catalog.options import ReadOptions
from relearn.catalog.schema import ForeignKey
from relearn.catalog.vocabulary import derive_vocabulary
from relearn.errors import RelearnError

MOST_TABLES = 5_000
"""Every table is profiled, and searched for joins. A source with more is refused at once."""
MOST_COLUMNS = 100_000
"""The same for the columns of all its tables together."""


Corrections = Mapping[TableName, Mapping[str, Any]]


def read_catalog(
    backend: Backend,
    options: Mapping[str, Any] | None = None,
    ignored: Collection[TableName] = frozenset(),
    only: Collection[TableName] | None = None,
) -> TableCatalog:
    """`options` holds the source settings, and under `tables` a task file's corrections.

    Tables that are `ignored` are left out. Given `only`, the others are listed but never read.
    """
    settings = {**getattr(backend, "read_with", {}), **(options or {})}
    is_for_model = settings.pop("resolved", None) is not None
    outline = backend.outline()
    # A table that is only a part of its parent is left out, unless it is asked for.
    infos = [
        t for t in outline if t.name not in ignored and (not t.is_part or t.name in (only or ()))
    ]
    wanted = [info for info in infos if only is None or info.name in only]
    check_size(len(wanted), sum(len(info.columns) for info in wanted))
    known = [info.name for info in infos]
    corrections = {
        require_table(table, known): given
        for table, given in settings.get("tables", {}).items()
        # A model misses a table only if one of its rules uses it.
        if not is_for_model or find_table(table, known)
    }
    tables = profile_readable(backend, backend.opened(wanted))
    unread = [unmeasured(info) for info in infos if only is not None and info.name not in only]
    columns = [column for table in tables for column in table.columns.values()]
    formats = {c.full_name: f for c, f in _per_column(tables, corrections, "date_formats").items()}
    order = recognise_readings(backend, columns, ReadOptions.of(settings).date_order, formats)
    recognise_tags(backend, columns)
    if order:
        settings["date_order"] = order
    found = _Keys(backend, tables, corrections, unread)
    cleaned = getattr(backend, "cleaned", {})
    described = [
        replace(
            _described(t, found, corrections.get(t.name, {})), missing_marks=cleaned.get(t.name)
        )
        for t in tables
    ]
    # Without a date, an unread table is not asked to date its children either.
    described += [replace(_described(t, found, {}), is_read=False, dated_by=None) for t in unread]
    places = {name: place for place, name in enumerate(known)}
    stored = tuple(sorted(described, key=lambda table: places[table.name]))
    foreign_keys = [
        *(_foreign_key(join, declared=True) for join in found.declared),
        *(_foreign_key(join, declared=False) for join in found.guessed),
    ]
    foreign_keys.sort(key=lambda key: (str(key.table), key.columns, str(key.ref_table)))
    shared = tuple(tuple(column.full_name for column in group) for group in found.shared)
    layout = Layout(stored, tuple(foreign_keys), shared)
    return TableCatalog(
        backend,
        stored,
        derive_vocabulary(layout),
        layout.foreign_keys,
        tuple(_foreign_key(join, declared=False) for join in found.candidates),
        warnings=tuple(column.doubt for column in columns if column.doubt),
        shared_keys=shared,
        options=settings,
        ancestors={info.name: info.ancestors for info in outline if info.ancestors},
    )


def check_size(tables: int, columns: int) -> None:
    """Refuse a source that has, or so far has shown, too many tables or columns."""
    if tables > MOST_TABLES or columns > MOST_COLUMNS:
        width = f" and at least {columns:,} columns" if columns else ""
        raise RelearnError(
            f"The source has {tables:,} tables{width}; the limits are {MOST_TABLES:,} tables and "
            f"{MOST_COLUMNS:,} columns. Copy those that matter into another folder or database."
        )


def _column(table: TableProfile, name: str, setting: str) -> ColumnProfile:
    missing = f"The task file's {setting}: table {table.name} has no column"
    return table.columns[names.require(name, table.columns, missing)]


def _per_column(
    tables: Sequence[TableProfile], corrections: Corrections, setting: str
) -> dict[ColumnProfile, Any]:
    return {
        _column(table, name, setting): value
        for table in tables
        for name, value in corrections.get(table.name, {}).get(setting, {}).items()
    }


class _Keys:
    """Every key and join: those given, and then those found."""

    def __init__(
        self,
        backend: Backend,
        tables: Sequence[TableProfile],
        corrections: Corrections,
        unread: Sequence[TableProfile],
    ) -> None:
        """`unread` tables have only the keys and joins that are declared."""
        self.tables = {table.name: table for table in (*tables, *unread)}
        given = {t: declared_key(t, corrections.get(t.name, {})) for t in tables}
        self.given = {table: key for table, key in given.items() if key is not None}
        self._check_given(backend, corrections)
        undeclared = [table for table in tables if table not in self.given]
        whole = single_keys(backend, undeclared)
        holed = keys_but_for_strays(backend, undeclared, whole)
        self.primary = {t: k for t, k in (self.given | whole | holed).items() if k}
        forbidden = {
            _column(table, name, "not_keys")
            for table in tables
            for name in corrections.get(table.name, {}).get("not_keys", ())
        }
        kinds = _per_column(tables, corrections, "kinds")
        forbidden |= {column for column, kind in kinds.items() if kind != "identifier"}
        self.declared = list(self._declared_joins(corrections, forbidden))
        settled = forbidden | {column for join in self.declared for column in join.children}
        is_designed = any(table.info.foreign_keys for table in self.tables.values())
        finder = JoinFinder(backend, tables, self.primary, settled, is_designed)
        finder.by_name()
        finder.by_value()
        # A key that some rows lack is worth having only for the joins to it.
        referred = {join.parents for join in self.declared + finder.found}
        for table in [table for table, key in holed.items() if key not in referred]:
            del self.primary[table]
            self.primary |= {table: whole[table]} if table in whole else {}
        self._find_composite(backend, finder, tables, forbidden)
        for table in undeclared:
            if table in self.primary:
                warn_of_strays(backend, self.primary[table])
        self.shared = finder.shared()
        declared = {table: key for table in unread if (key := declared_key(table, {}))}
        self.given, self.primary = self.given | declared, self.primary | declared
        self.guessed = finder.found
        joined = {column for group in self.shared for column in group}
        self.candidates = [join for join in finder.candidates if joined.isdisjoint(join.children)]
        self.joins = self.declared + self.guessed
        self.parts = {c for join in self.joins for c in join.children + join.parents}
        """The columns that join, alone or with others."""
        singles = (join for join in self.joins if len(join.children) == 1)
        self.joined = joined | {c for join in singles for c in join.children + join.parents}
        """The columns that join alone."""
        pairs = [pair for join in self.joins for pair in zip(*join, strict=True)]
        pairs += [(column, hub) for hub, *others in self.shared for column in others]
        pairs = [(c, parent) for c, parent in pairs if c.table in given and parent.table in given]
        check_declared(backend, self.declared)
        match_spellings(pairs)
        merge_spellings(backend, [c for table in tables for c in table.columns.values()], pairs)

    def _check_given(self, backend: Backend, corrections: Corrections) -> None:
        keys = [
            key
            for table, key in self.given.items()
            if key and "primary_key" in corrections.get(table.name, {})
        ]
        for key, is_unique in zip(keys, are_unique(backend, keys), strict=True):
            if not is_unique or any(column.present < column.table.rows for column in key):
                raise RelearnError(
                    f"The task file's primary_key of {key[0].table.name} "
                    f"({', '.join(column.name for column in key)}) has repeated or missing values. "
                    "Name other columns, or none with primary_key = []."
                )

    def _declared_joins(
        self, corrections: Corrections, forbidden: set[ColumnProfile]
    ) -> Iterator[CandidateJoin]:
        for table in self.tables.values():
            given = corrections.get(table.name, {}).get("foreign_keys", ())
            corrected = [self._corrected_join(table, key) for key in given]
            yield from corrected
            taken = {join.children for join in corrected}
            for key in table.info.foreign_keys:
                parent = self.tables.get(key.ref_table)
                if parent is None or not set(key.ref_columns) <= set(parent.columns):
                    continue
                children = tuple(table.columns[name] for name in key.columns)
                parents = tuple(parent.columns[name] for name in key.ref_columns)
                if children not in taken and forbidden.isdisjoint(children):
                    taken.add(children)
                    yield CandidateJoin(children, parents)

    def _corrected_join(self, table: TableProfile, key: Mapping[str, Any]) -> CandidateJoin:
        parent = self.tables[require_table(key["ref_table"], self.tables)]
        children = tuple(_column(table, name, "foreign_keys") for name in key["columns"])
        parents = tuple(_column(parent, n, "foreign_keys") for n in key.get("ref_columns", ()))
        parents = parents or self.primary.get(parent, ())
        if len(parents) != len(children):
            raise RelearnError(
                f"The task file's foreign key from {table.name} to {parent.name} needs as many "
                f"ref_columns as columns ({len(children)})."
            )
        if len(parents) > 1:
            self.primary.setdefault(parent, parents)
        return CandidateJoin(children, parents)

    def _find_composite(
        self,
        backend: Backend,
        finder: JoinFinder,
        tables: Sequence[TableProfile],
        forbidden: set[ColumnProfile],
    ) -> None:
        undeclared = [table for table in tables if table not in self.given]
        joins = self.declared + finder.found
        referring = {column for join in joins for column in join.children}
        referred = {column for join in joins for column in join.parents}
        for table in undeclared:
            # One side of a link table may be unique by chance; its key is still the pair.
            key = self.primary.get(table, ())
            is_link = len(table.columns) == 2 and referring.issuperset(table.columns.values())
            if is_link and key and key[0] not in referred:
                del self.primary[table]
        keyless = [table for table in undeclared if table not in self.primary]
        combinations = composite_keys(backend, keyless, referring)
        finder.composite(self.primary | combinations, tables)
        declared = {frozenset(join.children) for join in self.declared}
        finder.found = [
            join
            for join in finder.found
            if frozenset(join.children) not in declared and forbidden.isdisjoint(join.children)
        ]
        used = {join.parents for join in finder.found + self.declared}
        for table, key in combinations.items():
            if key in used or is_plain_key(key, referring):
                self.primary[table] = key


def _foreign_key(join: CandidateJoin, *, declared: bool) -> ForeignKey:
    return ForeignKey(
        join.children[0].table.name,
        tuple(column.name for column in join.children),
        join.parents[0].table.name,
        tuple(column.name for column in join.parents),
        declared,
    )


def _described(table: TableProfile, keys: _Keys, corrections: Mapping[str, Any]) -> StoredTable:
    key: Key = keys.primary.get(table, ())
    given = _per_column([table], {table.name: corrections}, "kinds")
    columns = []
    for column in table.columns.values():
        # A date or a line number that completes a key still says something.
        is_key = column in keys.joined or key == (column,)
        is_part = column in keys.parts or column in key
        is_key |= is_part and names.is_code_name(column.name) and not column.is_year
        is_label = _names_its_rows(column, keys)
        kind = given.get(column) or column_kind(column, is_key=is_key, names_its_rows=is_label)
        if column in given:
            _read_as(column, kind)
        columns.append(
            StoredColumn(
                column.name,
                column.data_type,
                kind,
                column.present if column.never_repeats else column.distinct,
                table.rows - column.present,
                column.stored_type,
                column.reading,
                column.doubt,
                comment=column.comment,
                low=column.low if column.is_numeric else None,
                high=column.high if column.is_numeric else None,
                quirk=column.quirk,
                native_type=column.native_type,
            )
        )
    likely = dating_column(columns, table.rows, table.name.name)
    dated_by = corrections.get("dated_by", likely) or None
    if dated_by:
        parent = find_table(dated_by.rpartition(".")[0], keys.tables)
        if parent is None or names.find(dated_by, table.columns):
            dating = _column(table, dated_by, "dated_by")
        else:
            dating = _column(keys.tables[parent], dated_by.rpartition(".")[2], "dated_by")
        dated_by = dating.name if dating.table is table else str(dating.full_name)
        if dating.data_type not in ("date", "timestamp", "integer", "real"):
            raise RelearnError(_not_a(dating.full_name, "date", dating.doubt))
    names_of_key = tuple(column.name for column in key)
    is_declared = bool(key) and table in keys.given
    return StoredTable(
        table.name,
        table.rows,
        tuple(columns),
        names_of_key,
        is_declared,
        dated_by,
        table.info.is_view,
        comment=table.info.comment,
    )


def _read_as(column: ColumnProfile, kind: str) -> None:
    """Make a column's reading agree with the kind that a task file gives it."""
    if column.data_type == "other" and kind != "unusable":
        raise RelearnError(f"{column.full_name} has a type that no rule can test. Drop its kind.")
    if kind == "date" and column.data_type not in ("date", "timestamp"):
        raise RelearnError(_not_a(column.full_name, "date", column.doubt))
    if kind == "number" and column.data_type not in ("integer", "real"):
        column.reading = "" if column.stored_type in ("integer", "real") else "real"
    if kind in ("category", "identifier", "text", "unusable"):
        column.doubt = ""


def _not_a(column: ColumnName, what: str, doubt: str) -> str:
    return doubt or f"{column} was not recognised as a {what}. Give its format under date_formats."


def _names_its_rows(column: ColumnProfile, keys: _Keys) -> bool:
    """Whether this is the one name in a small table that many rows of another refer to."""
    table = column.table
    if column.data_type != "text" or not is_lookup_sized(table.rows, len(table.columns)):
        return False
    key = keys.primary.get(table, ())
    texts = [c for c in table.columns.values() if c.data_type == "text" and c not in key]
    return texts[:1] == [column] and any(
        join.parents[0].table is table and join.children[0].present >= 10 * table.rows
        for join in keys.joins
    )
