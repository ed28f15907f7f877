"""Finds the columns that tell a table's rows apart, where none are declared."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend
from relearn.catalog import names
from relearn.catalog.columns.profile import ColumnProfile, TableProfile
from relearn.catalog.columns.profiling import are_unique
from relearn.catalog.reading import POSITION
from relearn.runtime import warn

Key = tuple[ColumnProfile, ...]

# A SHA-256 digest has 64 characters. Longer unique text is prose.
_LONGEST_KEY = 64
# With more columns than this, almost any rows are unique by chance.
_MOST_PARTS = 4
_ROWS_PER_STRAY = 100


def names_its_table(column: ColumnProfile) -> bool:
    """As `loan_id`, `loan_no` and `loan` do in the table `loans`."""
    return names.singular(names.subject(column.name)) == names.entity(column.table.name.name)


def are_strays(count: int, rows: int) -> bool:
    """Whether so few of a table's rows may be slips, as one is even in a short list."""
    return count <= max(1, rows // _ROWS_PER_STRAY) and rows > 2 * count


def _is_nearly_full(column: ColumnProfile) -> bool:
    return are_strays(column.table.rows - column.present, column.table.rows)


def _rank(column: ColumnProfile, position: int, entities: Collection[str]) -> int | None:
    """How likely a column without repeats is to be the key: 0 is surest, and None not at all."""
    if not (column.never_repeats and column.can_join) or column.longest > _LONGEST_KEY:
        return None
    subject = names.singular(names.subject(column.name))
    is_code = names.is_code_name(column.name)
    if is_code and (not subject or names_its_table(column)):
        return 0 if names.is_key_name(column.name) else 1
    if is_code:
        return 4 if subject in entities and position else 2
    if names.has_word(column.name, names.MEASURE_WORDS):
        return None
    if column.data_type == "text":
        is_worded = all(
            re.search(r"\d", end) and " " not in end for end in (column.low, column.high)
        )
        return 3 if position == 0 or names_its_table(column) else 5 if is_worded else None
    numbers_rows = column.high - column.low + 1 == column.table.rows
    if position == 0 and (column.data_type == "integer" or numbers_rows):
        return 3
    return 5 if numbers_rows and column.table.rows >= 20 else None


def single_keys(backend: Backend, tables: Sequence[TableProfile]) -> dict[TableProfile, Key]:
    """The best single column of each table that has a unique one."""
    entities = {names.entity(table.name.name) for table in tables}
    found: dict[TableProfile, Key] = {}
    for table in tables:
        ranked = [
            (rank, position, column)
            for position, column in enumerate(table.columns.values())
            if column.is_unique and (rank := _rank(column, position, entities)) is not None
        ]
        if ranked:
            found[table] = (min(ranked)[2],)
        elif not table.rows:
            named = [c for c in table.columns.values() if names.is_key_name(c.name)]
            own = [c for c in named if names_its_table(c) or not names.subject(c.name)]
            found |= {table: (own[0],)} if own else {}
    # A sample can only refute uniqueness, and wrong keys would give wrong counts.
    sampled = [key for table, key in found.items() if table.sample is not None]
    for key, is_unique in zip(sampled, are_unique(backend, sampled), strict=True):
        if not is_unique:
            key[0].distinct = min(key[0].distinct, key[0].seen - 1)
            del found[key[0].table]
    return found


def keys_but_for_strays(
    backend: Backend, tables: Sequence[TableProfile], whole: Mapping[TableProfile, Key]
) -> dict[TableProfile, Key]:
    """Columns that a few stray rows lack, and that would else be better keys than the `whole`."""
    entities = {names.entity(table.name.name) for table in tables}
    found: dict[TableProfile, Key] = {}
    for table in tables:
        ranked = [
            (rank, not column.is_unique, position, column)
            for position, column in enumerate(table.columns.values())
            if column in whole.get(table, ()) or (_is_nearly_full(column) and not column.is_unique)
            if (rank := _rank(column, position, entities)) is not None
            if column.is_unique or position == 0 or rank <= 1
        ]
        if ranked and not (best := min(ranked)[-1]).is_unique:
            found[table] = (best,)
    verdicts = are_unique(backend, list(found.values()), where_present=True)
    return {
        t: key for (t, key), is_unique in zip(found.items(), verdicts, strict=True) if is_unique
    }


def warn_of_strays(backend: Backend, key: Key) -> None:
    """Name the rows that lack their table's key, if there are any."""
    table, lacking = key[0].table, min(key, key=lambda column: column.present)
    if lacking.present == table.rows:
        return
    columns = {"place": lacking.node(POSITION), "value": lacking.node()}
    rows = sql.subquery(sql.select(columns, sql.table(table.name)), "numbered")
    first = {"place": exp.Min(this=sql.column("place"))}
    place = backend.query(sql.select(first, rows, where=[sql.is_null(sql.column("value"))]))[0][0]
    others = table.rows - lacking.present - 1
    more = f" (and {others:,} more)" if others else ""
    warn(
        f"Row {place.as_py() or 1:,} of {table.name}{more} has no {lacking.name}, which is its "
        "key, so nothing can refer to it. Give it one, or remove it."
    )


def composite_keys(
    backend: Backend, tables: Sequence[TableProfile], referring: Collection[ColumnProfile]
) -> dict[TableProfile, Key]:
    """For each table, the first unique combination among its references and leading columns."""
    options = [(table, key) for table in tables for key in _combinations(table, referring)]
    found: dict[TableProfile, Key] = {}
    verdicts = are_unique(backend, [key for _, key in options], where_present=True)
    for (table, key), is_unique in zip(options, verdicts, strict=True):
        if is_unique:
            found.setdefault(table, key)
    return found


def _combinations(table: TableProfile, referring: Collection[ColumnProfile]) -> list[Key]:
    def may_be_part(column: ColumnProfile) -> bool:
        usable = column.can_join or column.data_type in ("date", "timestamp")
        return usable and _is_nearly_full(column) and column.longest <= _LONGEST_KEY

    columns = list(table.columns.values())
    references = tuple(c for c in columns if c in referring)
    codes = tuple(c for c in columns if c in referring or names.is_code_name(c.name))
    # A key that takes in every column of a table would leave it nothing to say.
    leading = [tuple(columns[:size]) for size in (2, 3) if size < len(columns)]
    complete = tuple(filter(may_be_part, codes))
    keys = dict.fromkeys([references, complete[:2], codes, *leading])
    possible = [
        key
        for key in keys
        if 2 <= len(key) <= _MOST_PARTS and all(map(may_be_part, key)) and _has_room(key)
    ]
    # Counting a large table's combinations is worth it only for a link table.
    possible = [key for key in possible if table.sample is None or len(key) == len(columns) == 2]
    return sorted(possible, key=lambda key: (any(c.present < table.rows for c in key), len(key)))


def _has_room(key: Key) -> bool:
    combinations = 1
    for column in key:
        combinations *= column.distinct
    return key[0].table.sample is not None or combinations >= min(c.present for c in key)


def is_plain_key(key: Key, referring: Collection[ColumnProfile]) -> bool:
    """Whether a unique combination is a key by its look, rather than by chance."""
    if any(column.present < column.table.rows for column in key):
        return False
    is_keylike = [column in referring or names.is_code_name(column.name) for column in key]
    if all(is_keylike):
        return True
    others = [column for column, keylike in zip(key, is_keylike, strict=True) if not keylike]
    return len(others) == 1 and (
        others[0].data_type in ("date", "timestamp")
        or names.has_word(others[0].name, _POSITION_WORDS)
    )


_POSITION_WORDS = frozenset(
    [
        "line",
        "seq",
        "sequence",
        "position",
        "pos",
        "index",
        "item",
        "version",
        "step",
        "year",
        "season",
        "round",
        "period",
        "stint",
        "lap",
        "stop",
    ]
)


def declared_key(table: TableProfile, corrections: Mapping[str, object]) -> Key | None:
    """The key that a task file or the database gives; `()` where a task file says none."""
    given = corrections.get("primary_key")
    if isinstance(given, list | tuple):
        missing = f"The task file's primary_key: table {table.name} has no column"
        return tuple(table.columns[names.require(n, table.columns, missing)] for n in given)
    complete = [
        key
        for key in table.info.unique_keys
        if all(table.columns[name].present == table.rows for name in key)
    ]
    has_id = any(c.is_unique and names.is_key_name(c.name) for c in table.columns.values())
    declared = table.info.primary_key or (complete[0] if complete and not has_id else ())
    return tuple(table.columns[name] for name in declared) or None
