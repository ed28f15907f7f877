"""PostgreSQL, through psycopg 3. Learning needs only SELECT."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from operator import itemgetter
from typing import Any

import psycopg
import pyarrow as pa
import pyarrow.csv
from psycopg import errors
from psycopg.conninfo import conninfo_to_dict
from psycopg.rows import tuple_row
from sqlglot import exp
from sqlglot.dialects.postgres import Postgres

from relearn.backends import postgres_types, sql
from relearn.backends.addresses import without_jdbc
from relearn.backends.base import Backend, TableInfo, TableName
from relearn.backends.postgres_sql import for_postgres
from relearn.errors import RelearnError
from relearn.runtime import without_collection

_DIALECT = Postgres()
_STORE_LOCK = int.from_bytes(b"relearn", "big")
_LONGEST_NAME = 63
# Our queries are scans and hashing. A nested loop or a sort is only chosen from a wrong estimate,
# and compiling a large statement takes longer than running it.
_SETTINGS = {
    "TimeZone": "UTC",
    "DateStyle": "ISO",
    "standard_conforming_strings": "on",
    "extra_float_digits": "3",
    "enable_nestloop": "off",
    "enable_sort": "off",
    "jit": "off",
    "work_mem": "64MB",
}


def _quoted(name: str) -> str:
    return sql.name(name).sql("postgres")


def _connect(address: str) -> psycopg.Connection[Any]:
    """No message repeats the address, or any part of it that could be a password."""
    address = without_jdbc(address)
    try:
        parts = conninfo_to_dict(address)
    except (psycopg.Error, ValueError):
        parts = {}
    spilled = "@" in f"{parts.get('host')}{parts.get('dbname')}" or not re.fullmatch(
        r"[\d,]*", str(parts.get("port", ""))
    )
    if spilled or not (parts or address.endswith("://")):
        raise RelearnError(
            "Cannot read the PostgreSQL address. Write postgresql://user@host:port/database, "
            "with any @, / or % in the password percent-encoded, or use PGPASSWORD."
        )
    settings: dict[str, Any] = {"connect_timeout": 10, "application_name": "relearn", **parts}
    try:
        return psycopg.connect(autocommit=True, **settings)
    except psycopg.Error as error:
        cause = str(error).splitlines()[0].removeprefix("connection failed: ")
    for secret in filter(None, (parts.get("password"), os.environ.get("PGPASSWORD"))):
        cause = re.sub(rf"(?<!\w){re.escape(str(secret))}(?!\w)", "***", cause)
    raise RelearnError(
        f"Cannot connect to PostgreSQL: {cause}. Check the address, and the password in it, "
        "in PGPASSWORD or in .pgpass."
    )


class PostgresBackend(Backend):
    """Work tables are temporary tables where the role and transaction allow them, else CTEs."""

    dialect = "postgres"
    queries_per_statement = 20

    def __init__(
        self,
        source: str | psycopg.Connection[Any],
        *,
        threads: int | None = None,
        memory: str | None = None,
    ) -> None:
        super().__init__()
        self._borrowed = not isinstance(source, str)
        self.connection = _connect(source) if isinstance(source, str) else source
        self._settings = dict(_SETTINGS)
        if threads is not None:
            self._settings["max_parallel_workers_per_gather"] = str(max(threads - 1, 0))
        if memory is not None:
            self._settings["work_mem"] = memory.upper().replace("IB", "B").replace("KB", "kB")
        self._temporary: set[TableName] = set()
        self._inline: dict[TableName, str] = {}
        self._may_create = True
        self._in_transaction = False
        self._known: dict[TableName, TableInfo] = {}

    @contextmanager
    def _cursor(self, *, keep: bool = False) -> Iterator[psycopg.Cursor[Any]]:
        """A transaction or savepoint under our settings, which leaves the connection as it was.

        It is rolled back unless its effects are to be kept.
        """
        try:
            with (
                self.counted(),
                self.connection.transaction(force_rollback=not keep),
                psycopg.Cursor(self.connection, row_factory=tuple_row) as cursor,
            ):
                before = _apply(cursor, self._settings)
                yield cursor
                if keep:
                    _apply(cursor, before)
        except errors.QueryCanceled as error:
            if "timeout" in str(error):
                raise RelearnError("PostgreSQL's statement_timeout ran out. Raise it.") from None
            raise KeyboardInterrupt from None
        except (errors.InsufficientPrivilege, errors.ReadOnlySqlTransaction) as error:
            raise _Refused(
                f"PostgreSQL refused: {error.diag.message_primary}. Grant that right, or keep "
                "the results in another database with --store."
            ) from None
        except errors.InFailedSqlTransaction:
            raise RelearnError("The connection's transaction has failed. Roll it back.") from None
        except (
            psycopg.OperationalError,
            psycopg.DataError,
            errors.UndefinedTable,
            errors.UndefinedColumn,
            errors.DependentObjectsStillExist,
        ) as error:
            remedy = "Run it again when the server is back." if self.connection.broken else ""
            cause = (error.diag.message_primary or str(error)).splitlines()[0]
            raise RelearnError(f"PostgreSQL stopped: {cause}. {remedy}".rstrip()) from None

    def _fetch(self, text: str, parameters: Sequence[Any] | None = None) -> list[Any]:
        with self._cursor() as cursor:
            return cursor.execute(text, parameters).fetchall()

    def _text(self, tree: sql.Node, *, as_stored: bool = False) -> str:
        """The SQL, after the CTEs of the work tables that it reads."""
        names = [TableName(node.name, node.db or None) for node in tree.find_all(exp.Table)]
        inline = [name for name in dict.fromkeys(names) if name in self._inline]
        if not as_stored:
            self._read_text_plainly(tree)
        text = _DIALECT.generate(for_postgres(tree), copy=False)
        if not inline:
            return text
        ctes = ", ".join(f"{_quoted(name.name)} AS ({self._inline[name]})" for name in inline)
        return f"WITH {ctes}, {text[5:]}" if text.startswith("WITH ") else f"WITH {ctes} {text}"

    def _read_text_plainly(self, tree: sql.Node) -> None:
        """Read UUIDs, enumerations and text as text in byte order, as the other engines do."""
        mentioned = {column.name for column in tree.find_all(exp.Column)}
        wants_all = any(isinstance(star.parent, exp.Select) for star in tree.find_all(exp.Star))
        for node in list(tree.find_all(exp.Table)):
            info = self._known.get(TableName(node.name, node.db or None))
            read = [c for c in info.columns if wants_all or c.name in mentioned] if info else []
            if info and any(column.data_type == "text" for column in read):
                columns = {
                    name: _in_byte_order(name) if data_type == "text" else sql.column(name)
                    for name, data_type, *_ in read
                }
                plain = sql.select(columns, sql.table(info.name))
                standing_in = sql.subquery(plain, node.alias_or_name)
                standing_in.set("joins", node.args.get("joins"))  # It may begin a bracketed join.
                node.replace(standing_in)

    def query(self, select: exp.Query | exp.Expression) -> pa.Table:
        text = self._text(select)
        with self._cursor() as cursor, without_collection():
            rows = cursor.execute(text).fetchall()
            fields = cursor.description or []
            columns = [list(map(itemgetter(k), rows)) for k in range(len(fields))]
            pairs = zip(columns, fields, strict=True)
            arrays = [postgres_types.to_arrow(values, field.type_code) for values, field in pairs]
            return pa.table(arrays, [field.name for field in fields])

    def execute(self, statement: exp.Expression) -> None:
        with self._cursor(keep=True) as cursor:
            if isinstance(statement, exp.Create) and statement.kind == "SCHEMA":
                # Even IF NOT EXISTS needs the right to create schemas.
                exists = "SELECT FROM pg_namespace WHERE nspname = %s"
                if cursor.execute(exists, [statement.this.db or statement.this.name]).rowcount:
                    return
            cursor.execute(self._text(statement, as_stored=True))

    def cancel(self) -> None:
        self.connection.cancel_safe()

    def tables(self) -> list[TableInfo]:
        ((schema,),) = self._fetch("SELECT current_schema()")
        columns, keys = map(self._fetch, (postgres_types.COLUMNS_QUERY, postgres_types.KEYS_QUERY))
        infos = postgres_types.table_infos(schema, columns, keys)
        self._known = {info.name: info for info in infos}
        return infos

    def has_table(self, name: TableName) -> bool:
        found = self._fetch(
            "SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace "
            "WHERE c.relname = %s AND n.nspname = coalesce(%s, current_schema()) "
            "AND has_schema_privilege(n.oid, 'USAGE')",
            [name.name, name.schema],
        )
        return bool(found)

    def _create(self, kind: str, name: TableName, content: pa.Table | str) -> None:
        target = sql.table(name).sql("postgres")
        with self._cursor(keep=True) as cursor:
            if isinstance(content, str):
                cursor.execute(f"CREATE {kind} {target} AS {content}")
            else:
                columns = (
                    f"{_quoted(field.name)} {postgres_types.postgres_type(field.type)}"
                    for field in content.schema
                )
                cursor.execute(f"CREATE {kind} {target} ({', '.join(columns)})")
                with cursor.copy(f"COPY {target} FROM STDIN (FORMAT csv)") as copy:
                    for batch in content.to_batches(1 << 16):
                        lines = io.BytesIO()
                        options = pyarrow.csv.WriteOptions(include_header=False)
                        pyarrow.csv.write_csv(batch, lines, options)
                        copy.write(lines.getvalue().decode())
            cursor.execute(f"ANALYZE {target}")

    def work_table(self, content: pa.Table | exp.Query) -> TableName:
        name = self.new_work_name()
        rows = content if isinstance(content, pa.Table) else self._text(content)
        if self._may_create:
            self._temporary.add(name)
            try:
                self._create("TEMPORARY TABLE", name, rows)
                return name
            except _Refused:
                self._temporary.remove(name)
                self._may_create = False
        self._inline[name] = rows if isinstance(rows, str) else _unnested(rows)
        return name

    def drop(self, work_table: TableName) -> None:
        self._inline.pop(work_table, None)
        if work_table in self._temporary:
            self._temporary.remove(work_table)
            with self._cursor(keep=True) as cursor:
                cursor.execute(f"DROP TABLE IF EXISTS pg_temp.{_quoted(work_table.name)}")

    def write_table(self, name: TableName, content: pa.Table | exp.Query) -> None:
        """The new table is filled beside the old, so that readers wait only for the swap."""
        if len(name.name.encode()) > _LONGEST_NAME:
            raise RelearnError(f"PostgreSQL would cut the name {name.name}. Choose a shorter one.")
        staged = self.new_work_name()._replace(schema=name.schema)
        is_rows = isinstance(content, pa.Table)
        self._create("TABLE", staged, content if is_rows else self._text(content, as_stored=True))
        old, new = (sql.table(table).sql("postgres") for table in (name, staged))
        layout = (
            "SELECT attname, atttypid FROM pg_attribute WHERE attrelid = to_regclass(%s) "
            "AND attnum > 0 AND NOT attisdropped ORDER BY attnum"
        )
        with self._cursor(keep=True) as cursor:
            if self._fetch(layout, [old]) == self._fetch(layout, [new]):
                # Refilling keeps the grants, indexes and views that people have put on it.
                cursor.execute(f"TRUNCATE {old}; INSERT INTO {old} TABLE {new}; DROP TABLE {new}")
            else:
                cursor.execute(f"DROP TABLE IF EXISTS {old}")
                cursor.execute(f"ALTER TABLE {new} RENAME TO {_quoted(name.name)}")

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Writers take turns. Inside a borrowed connection's transaction, this is a savepoint."""
        if self._in_transaction:
            yield
            return
        with self._cursor(keep=True) as cursor:
            cursor.execute("SELECT pg_advisory_xact_lock(%s)", [_STORE_LOCK])
            self._in_transaction = True
            try:
                yield
            finally:
                self._in_transaction = False

    def close(self) -> None:
        if not self._borrowed:
            self.connection.close()
            return
        with suppress(RelearnError):  # Once its owner has closed it, the tables are gone too.
            for name in list(self._temporary):
                self.drop(name)


class _Refused(RelearnError):
    """The role lacks a right, or the transaction is read-only."""


def _apply(cursor: psycopg.Cursor[Any], settings: dict[str, str]) -> dict[str, str]:
    """Change settings until the transaction ends, and return what they were."""
    found = cursor.execute(
        "SELECT name, current_setting(name), set_config(name, wanted, true) "
        "FROM unnest(%s::text[], %s::text[]) AS s(name, wanted)",
        [list(settings), list(settings.values())],
    )
    return {name: before for name, before, _ in found}


def _in_byte_order(column: str) -> sql.Node:
    return exp.Collate(this=sql.cast(sql.column(column), "TEXT"), expression=sql.name("C"))


def _unnested(table: pa.Table) -> str:
    arrays = (
        f"{sql.value(postgres_types.array_text(column.to_pylist())).sql('postgres')}"
        f"::{postgres_types.postgres_type(column.type)}[]"
        for column in table.columns
    )
    names = ", ".join(map(_quoted, table.column_names))
    return f"SELECT * FROM unnest({', '.join(arrays)}) AS t({names})"
