"""SQLite, through `sqlite3`. Its tables are counted in a copy; results are written back here.

SQLite has no schemas, so the table `relearn.models` is spelled `relearn_models`.
"""

from __future__ import annotations

import datetime
import decimal
import json
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.arrays import loose_array
from relearn.backends.base import (
    WORK_PREFIX,
    Backend,
    ColumnInfo,
    DataType,
    DeclaredKey,
    Quirk,
    TableInfo,
    TableName,
    UnreadableData,
)
from relearn.errors import RelearnError

_STORE_PREFIX = "relearn_"
_SHADOWS = (
    *("data", "idx", "content", "docsize", "config", "segments", "segdir", "stat"),
    *("node", "parent", "rowid"),
)
_ROWS_PER_FETCH = 100_000
"""Rows pass to and from SQLite as Python objects. This bounds how many exist at once."""
# In the order of SQLite's own rules of affinity.
_AFFINITIES: tuple[tuple[str, DataType], ...] = (
    ("INT", "integer"),
    *(((part, "text")) for part in ("CHAR", "CLOB", "TEXT")),
    ("BLOB", "other"),
    ("BOOL", "boolean"),
    ("TIME", "timestamp"),
    ("DATE", "date"),
)


def _data_type(declared: str) -> DataType:
    fallback: DataType = "real" if declared else "text"
    return next((kind for part, kind in _AFFINITIES if part in declared.upper()), fallback)


def _flat(name: TableName) -> str:
    return f"{name.schema}_{name.name}" if name.schema not in (None, "main") else name.name


def _quoted(name: str) -> str:
    return sql.name(name).sql("sqlite")


def _text(tree: Any) -> str:
    for table in tree.find_all(exp.Table):
        if table.db:
            table.set("this", sql.name(_flat(TableName(table.name, table.db))))
            table.set("db", None)
    for cast in list(tree.find_all(exp.Cast)):
        # SQLite would cast '2024-05-06 07:08:09' to the number 2024.
        if cast.to.is_type(*exp.DataType.TEMPORAL_TYPES) and cast.this.is_string:
            cast.replace(cast.this)
    return str(tree.sql("sqlite", copy=False))


def _column_type(arrow_type: pa.DataType) -> str:
    tests = {
        "INTEGER": pa.types.is_integer,
        "REAL": pa.types.is_floating,
        "NUMERIC": pa.types.is_decimal,
        "BOOLEAN": pa.types.is_boolean,
        "DATE": pa.types.is_date,
        "TIMESTAMP": pa.types.is_timestamp,
        "BLOB": pa.types.is_binary,
    }
    return next((name for name, test in tests.items() if test(arrow_type)), "TEXT")


def _storable(value: Any) -> Any:
    if isinstance(value, list | dict):
        return json.dumps(value, default=str)
    if isinstance(value, decimal.Decimal):
        return int(value) if value == int(value) and abs(value) < 2**63 else float(value)
    is_text = isinstance(value, datetime.date | datetime.time | datetime.timedelta)
    return str(value) if is_text else value


def _joined(chunks: list[pa.Array]) -> pa.Array | pa.ChunkedArray:
    types = {chunk.type for chunk in chunks if chunk.null_count < len(chunk)}
    if len(types) > 1:
        return loose_array([value for chunk in chunks for value in chunk.to_pylist()])
    only = types.pop() if types else pa.string()
    return pa.chunked_array([c if c.type == only else pa.nulls(len(c), only) for c in chunks], only)


class SQLiteBackend(Backend):
    """A file is held read-only except inside `transaction`."""

    dialect = "sqlite"

    def __init__(
        self, source: str | Path | sqlite3.Connection, *, create: bool = False, wait: float = 0.0
    ) -> None:
        """`create` allows a file that does not exist yet; the first transaction makes it."""
        super().__init__()
        self._wait = max(wait, 1.0)
        self._work_tables: set[TableName] = set()
        self._in_transaction = False
        self.path = None if isinstance(source, sqlite3.Connection) else Path(source)
        if isinstance(source, sqlite3.Connection):
            self.connection = source
        elif create and not Path(source).exists():
            self.connection = sqlite3.connect(":memory:", isolation_level=None)
        else:
            self._recover()
            self.connection = self._connect("ro")

    def _recover(self) -> None:
        """Only a connection that may write can roll back what a killed writer left."""
        if Path(f"{self.path}-journal").exists():
            with suppress(sqlite3.Error, RelearnError), closing(self._connect("rw")) as writer:
                writer.execute("SELECT count(*) FROM sqlite_master").fetchall()

    def _connect(self, mode: str) -> sqlite3.Connection:
        assert self.path is not None
        with self._explained("read" if mode == "ro" else "write to"):
            address = f"{self.path.resolve().as_uri()}?mode={mode}"
            connection = sqlite3.connect(
                address, uri=True, timeout=self._wait, isolation_level=None, check_same_thread=False
            )
        connection.text_factory = _decoded
        return connection

    @contextmanager
    def _explained(self, verb: str | None = None) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        except sqlite3.Error as error:
            verb = verb or ("write to" if self._in_transaction else "read")
            is_locked = "locked" in str(error)
            cause = "it is locked by another connection. Close that one" if is_locked else error
            other = ", or name another database with --store" if verb == "write to" else ""
            check = "" if is_locked else ". Check the file and its permissions"
            where = self.path or "the SQLite database"
            # SQLITE_ERROR is a view's own fault. The other codes are about the file.
            is_local = getattr(error, "sqlite_errorname", "").startswith("SQLITE_ERROR")
            if is_local and verb == "read":
                raise UnreadableData(f"SQLite stopped: {cause}.") from None
            raise RelearnError(f"Cannot {verb} {where}: {cause}{check}{other}.") from None
        finally:
            self.statement_count += 1
            self.statement_seconds += time.perf_counter() - started

    def _cursor(self) -> sqlite3.Cursor:
        cursor = self.connection.cursor()
        cursor.row_factory = None  # The owner of a connection may have set one.
        return cursor

    def _run(self, text: str, *parameters: Any) -> list[Any]:
        with self._explained():
            return self._cursor().execute(text, parameters).fetchall()

    def query(self, select: exp.Query | exp.Expression) -> pa.Table:
        with self._explained():
            cursor = self._cursor().execute(_text(select))
            names = [column[0] for column in cursor.description]
            columns: list[list[pa.Array]] = [[] for _ in names]
            while rows := cursor.fetchmany(_ROWS_PER_FETCH):
                for chunks, values in zip(columns, zip(*rows, strict=True), strict=True):
                    chunks.append(loose_array(values))
        return pa.table([_joined(chunks) for chunks in columns], names=names)

    def execute(self, statement: exp.Expression) -> None:
        if isinstance(statement, exp.Create | exp.Drop) and statement.kind == "SCHEMA":
            return
        if isinstance(statement, exp.Create) and statement.args.get("replace"):
            statement.set("replace", False)
            table: Any = statement.find(exp.Table)
            name = _quoted(_flat(TableName(table.name, table.db or None)))
            self._run(f"DROP {statement.kind} IF EXISTS {name}")
        self._run(_text(statement))

    def has_table(self, name: TableName) -> bool:
        found = "SELECT 1 FROM sqlite_master WHERE name = ? COLLATE NOCASE AND type <> 'index'"
        return bool(self._run(found, _flat(name)))

    def outline(self) -> list[TableInfo]:
        listed = self._run(
            "SELECT name, type, sql FROM sqlite_master WHERE type IN ('table', 'view')"
        )
        hidden: tuple[str, ...] = ("sqlite_", WORK_PREFIX)
        if self.has_table(TableName("meta", "relearn")):
            hidden += (_STORE_PREFIX,)
        # A virtual table, such as a full-text index, keeps its data in tables named after it.
        virtual = [
            name for name, _, text in listed if (text or "").upper().startswith("CREATE VIRTUAL")
        ]
        virtual += [f"{name}_{part}" for name in virtual for part in _SHADOWS]
        kinds = {name: kind for name, kind, _ in sorted(listed)}
        columns, problems = {}, {}
        for name in [name for name in kinds if not (name.startswith(hidden) or name in virtual)]:
            try:
                columns[name] = self._run("SELECT name, type, pk FROM pragma_table_xinfo(?)", name)
            except UnreadableData as error:
                columns[name], problems[name] = [], str(error)
        return [
            TableInfo(
                TableName(name),
                tuple(ColumnInfo(column, _data_type(native), native) for column, native, _ in rows),
                _primary_key(rows),
                tuple(self._unique_keys(name)),
                tuple(self._foreign_keys(name, columns)),
                kinds[name] == "view",
                problem=problems.get(name, ""),
            )
            for name, rows in columns.items()
        ]

    def with_collations(self, table: TableInfo) -> TableInfo:
        """The table with the quirks of its text columns."""
        if not self._run("SELECT 1 FROM sqlite_master WHERE upper(sql) GLOB '*COLLATE*'"):
            return table
        name = table.name.name
        columns = (c._replace(quirk=self._collation(name, c.name)) for c in table.columns)
        return replace(table, columns=tuple(columns))

    def _collation(self, table: str, column: str) -> Quirk:
        """SQLite lists no collations. A union takes its first part's, so that can be tried out."""
        nothing = f"SELECT {_quoted(column)} FROM {_quoted(table)} WHERE 0"
        trials: dict[Quirk, str] = {"caseless": "A", "padded": "a "}
        for quirk, other in trials.items():
            try:
                if len(self._run(f"{nothing} UNION SELECT 'a' UNION SELECT ?", other)) == 1:
                    return quirk
            except UnreadableData:  # The collation is one of the application's own.
                return "collated"
        return ""

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        if self.connection.in_transaction:
            yield
            return
        self._run("BEGIN")
        try:
            yield
        finally:
            if self.connection.in_transaction:
                self._run("ROLLBACK")

    def batches(self, table: TableInfo) -> Iterator[pa.Table]:
        """One batch, since only all its values tell a column's type."""
        yield self.query(exp.select(exp.Star()).from_(sql.table(table.name)))

    def _unique_keys(self, table: str) -> Iterator[tuple[str, ...]]:
        indexes = 'SELECT name FROM pragma_index_list(?) WHERE "unique" AND NOT partial ORDER BY 1'
        for (index,) in self._run(indexes, table):
            names = self._run("SELECT name FROM pragma_index_info(?) ORDER BY seqno", index)
            if all(name for (name,) in names):
                yield tuple(name for (name,) in names)

    def _foreign_keys(self, table: str, columns: dict[str, list[Any]]) -> Iterator[DeclaredKey]:
        """SQLite keeps a key's names as they were typed, and never checks them."""

        def spelled(name: str, known: Sequence[str]) -> str | None:
            return next((other for other in known if other.lower() == name.lower()), None)

        listed = 'SELECT id, "table", "from", "to" FROM pragma_foreign_key_list(?) ORDER BY id, seq'
        keys: dict[tuple[int, str], list[Any]] = {}
        for number, parent_name, ours, theirs in self._run(listed, table):
            keys.setdefault((number, parent_name), []).append((ours, theirs))
        for (_, parent_name), pairs in keys.items():
            if (parent := spelled(parent_name, list(columns))) is None:
                continue
            known = [name for name, _, _ in columns[parent]]
            named = [name for _, theirs in pairs if theirs and (name := spelled(theirs, known))]
            referred = tuple(named) if pairs[0][1] else _primary_key(columns[parent])
            if len(referred) == len(pairs):
                yield DeclaredKey(tuple(ours for ours, _ in pairs), TableName(parent), referred)

    def _create(self, header: str, name: str, content: pa.Table | exp.Query) -> None:
        if not isinstance(content, pa.Table):
            self._run(f"{header} {name} AS {_text(content)}")
            return
        columns = ", ".join(f"{_quoted(f.name)} {_column_type(f.type)}" for f in content.schema)
        self._run(f"{header} {name} ({columns})")
        insert = f"INSERT INTO {name} VALUES ({', '.join('?' * content.num_columns)})"
        for batch in content.to_batches(_ROWS_PER_FETCH):
            values = (map(_storable, column.to_pylist()) for column in batch.columns)
            with self._explained():
                self._cursor().executemany(insert, zip(*values, strict=True))

    def work_table(self, content: pa.Table | exp.Query) -> TableName:
        name = self.new_work_name()
        self._work_tables.add(name)
        self._run("SAVEPOINT relearn_work")  # Or sqlite3 would leave a transaction open.
        try:
            self._create("CREATE TEMPORARY TABLE", name.name, content)
        finally:
            self._run("RELEASE relearn_work")
        return name

    def drop(self, work_table: TableName) -> None:
        if work_table in self._work_tables:
            self._run(f"DROP TABLE IF EXISTS temp.{work_table.name}")
            self._work_tables.remove(work_table)

    def write_table(self, name: TableName, content: pa.Table | exp.Query) -> None:
        self._run(f"DROP TABLE IF EXISTS main.{_quoted(_flat(name))}")
        self._create("CREATE TABLE", _quoted(_flat(name)), content)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        if self._in_transaction:
            yield
            return
        if self.connection.in_transaction:
            raise RelearnError(
                "The connection is inside a transaction. Commit it before relearn writes."
            )
        reader = self.connection
        if self.path is not None:
            self.connection = self._connect("rwc")
        self._in_transaction = True
        try:
            self._run("BEGIN IMMEDIATE")
            yield
            self._run("COMMIT")
        except BaseException:
            with suppress(sqlite3.Error):
                self.connection.rollback()
            raise
        finally:
            self._in_transaction = False
            if self.path is not None:
                self.connection.close()
                reader.close()
                self.connection = self._connect("ro")

    def close(self) -> None:
        if self.path is not None:
            self.connection.close()
            return
        with suppress(RelearnError):  # Its owner closed it, and the tables with it.
            for name in list(self._work_tables):
                self.drop(name)


def _primary_key(columns: list[Any]) -> tuple[str, ...]:
    return tuple(name for name, _, position in sorted(columns, key=lambda c: c[2]) if position)


def _decoded(data: bytes) -> str:
    """SQLite stores whatever bytes it is given as text."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")
