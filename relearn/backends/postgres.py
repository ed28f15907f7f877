"""PostgreSQL, through psycopg 3. Learning needs only SELECT."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from operator import itemgetter
from typing import Any

import psycopg
import pyarrow as pa
from psycopg.adapt import Transformer
from psycopg.pq import Format
from sqlglot import exp
from sqlglot.dialects.postgres import Postgres

from relearn.backends import postgres_types, sql
from relearn.backends.base import (
    PREDICTIONS_COMMENT,
    Backend,
    ColumnInfo,
    Quirk,
    TableInfo,
    TableName,
)
from relearn.backends.plain_columns import read_plainly, tables_read, with_stand_ins
from relearn.backends.postgres_session import PostgresSession, connect
from relearn.backends.postgres_sql import LONGEST_NAME, for_postgres
from relearn.backends.postgres_tables import PostgresWorkTables, create, swap_in
from relearn.backends.sizes import memory_bytes
from relearn.backends.time_zones import with_usable_zones
from relearn.errors import RelearnError
from relearn.runtime import without_collection

_DIALECT = Postgres()
_SETTINGS = {
    "TimeZone": "UTC",
    "DateStyle": "ISO",
    "standard_conforming_strings": "on",
    "extra_float_digits": "3",
    "synchronize_seqscans": "off",  # The rows of a table without a key go by their places.
    "array_nulls": "on",
    "transform_null_equals": "off",
    # Our snapshot is idle whenever Python computes, and ends as soon as the work does.
    "idle_in_transaction_session_timeout": "0",
    # Our queries are scans and hashing. A nested loop or a sort is only chosen from a wrong
    # estimate, and compiling a large statement takes longer than running it.
    "enable_nestloop": "off",
    "enable_sort": "off",
    "jit": "off",
    "work_mem": "64MB",
}
_WORK_MEM_RANGE = (64, 2**31 - 1)  # In kilobytes: what the server accepts.


class PostgresBackend(Backend):
    """`source` is an address, or a connection that is left as it was found."""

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
        settings = dict(_SETTINGS)
        if threads is not None:
            settings["max_parallel_workers_per_gather"] = str(max(threads - 1, 0))
        if memory is not None:
            least, most = _WORK_MEM_RANGE
            settings["work_mem"] = f"{min(max(memory_bytes(memory) // 1024, least), most)}kB"
        self._borrowed = not isinstance(source, str)
        self.connection = connect(source) if isinstance(source, str) else source
        self._session = PostgresSession(self.connection, settings)
        self._work_tables = PostgresWorkTables(self._session)
        self._quirks: dict[TableName, dict[str, Quirk]] = {}
        self._opened: set[TableName] = set()

    def snapshot(self) -> AbstractContextManager[None]:
        return self._session.snapshot()

    def _fetch(self, text: str, parameters: Sequence[Any] | None = None) -> list[Any]:
        with self.counted(), self._session.step(keep=False):
            return self._session.run(text, parameters).fetchall()

    def _text(self, tree: sql.Node, *, as_stored: bool = False) -> tuple[str, list[TableName]]:
        """The SQL, and the tables that it reads."""
        names = [name for name, _ in tables_read(with_stand_ins(tree, self.stand_ins))]
        plain = tree if as_stored else read_plainly(tree, self._quirks)
        return _DIALECT.generate(for_postgres(plain), copy=False), names

    def _ready(self, text: str, names: list[TableName]) -> str:
        """The SQL with its work tables made, or else written out before it."""
        ctes = self._work_tables.provide(names)
        if not ctes:
            return text
        return f"WITH {ctes}, {text[5:]}" if text.startswith("WITH ") else f"WITH {ctes} {text}"

    def query(self, select: exp.Query | exp.Expression) -> pa.Table:
        with self._results(select) as cursor:
            rows, fields = cursor.fetchall(), cursor.description or []
            arrays = [
                postgres_types.to_arrow(list(map(itemgetter(k), rows)), field.type_code)
                for k, field in enumerate(fields)
            ]
        return with_usable_zones(pa.table(arrays, [field.name for field in fields]))

    def query_in_bulk(self, select: exp.Select) -> pa.Table:
        """Each column travels as one binary array, which is read far faster than rows."""
        names = select.named_selects
        lists = {name: exp.ArrayAgg(this=sql.column(name)) for name in names}
        with self._results(sql.select(lists, sql.subquery(select, "bulk")), binary=True) as cursor:
            arrays = [_array_at(cursor, position) for position in range(len(names))]
        return with_usable_zones(pa.table(arrays, names))

    @contextmanager
    def _results(self, select: sql.Node, *, binary: bool = False) -> Iterator[psycopg.Cursor[Any]]:
        text, names = self._text(select)
        with self.counted(), self.snapshot():
            text = self._ready(text, names)
            # The data stays locked against TRUNCATE, which a snapshot alone would not hide.
            keeps_locks = not self._opened.isdisjoint(names)
            with self._session.step(keep=keeps_locks), without_collection():
                yield self._session.run(text, binary=binary)

    def execute(self, statement: exp.Expression) -> None:
        if isinstance(statement, exp.Create) and statement.kind == "SCHEMA":
            # Even IF NOT EXISTS needs the right to create schemas.
            exists = "SELECT FROM pg_namespace WHERE nspname = %s"
            if self._fetch(exists, [statement.this.db or statement.this.name]):
                return
        with self.counted(), self.transaction():
            text = self._ready(*self._text(statement, as_stored=True))
            with self._session.step():
                self._session.run(text)

    def cancel(self) -> None:
        self.connection.cancel_safe()

    def outline(self) -> list[TableInfo]:
        with self.snapshot():
            ((schema, encoding),) = self._fetch("SELECT current_schema(), getdatabaseencoding()")
            columns = self._fetch(postgres_types.COLUMNS_QUERY)
            keys = self._fetch(postgres_types.KEYS_QUERY)
            ancestors = self._fetch(postgres_types.ANCESTORS_QUERY)
        infos = postgres_types.table_infos(schema, encoding, columns, keys, ancestors)
        self._quirks = {
            info.name: {column.name: _quirk_to_cure(column) for column in info.columns}
            for info in infos
        }
        return infos

    def opened(self, tables: Sequence[TableInfo]) -> list[TableInfo]:
        self._opened.update(table.name for table in tables)
        return super().opened(tables)

    def has_table(self, name: TableName) -> bool:
        found = self._fetch(
            "SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace "
            "WHERE c.relname = %s AND n.nspname = coalesce(%s, current_schema())",
            [name.name, name.schema],
        )
        return bool(found)

    def work_table(self, content: pa.Table | exp.Query) -> TableName:
        name = self.new_work_name()
        rows, reads = (content, []) if isinstance(content, pa.Table) else self._text(content)
        with self.counted():
            self._work_tables.add(name, rows, reads)
        return name

    def drop(self, work_table: TableName) -> None:
        self._work_tables.drop(work_table)

    def write_table(self, name: TableName, content: pa.Table | exp.Query) -> None:
        """The new table is filled beside the old, so that readers never wait for the work."""
        if len(name.name.encode()) > LONGEST_NAME:
            raise RelearnError(f"PostgreSQL would cut the name {name.name}. Choose a shorter one.")
        staged = self.new_work_name()._replace(schema=name.schema)
        with self.counted(), self.transaction():
            is_rows = isinstance(content, pa.Table)
            rows = content if is_rows else self._ready(*self._text(content, as_stored=True))
            with self._session.step():
                create(self._session, "TABLE", staged, rows)
                swap_in(self._session, staged, name)

    def mark_as_predictions(self, name: TableName) -> None:
        table = sql.table(name).sql("postgres")
        # Only its owner may comment on a table, and someone's own comment stays.
        may_mark = (
            "SELECT FROM pg_class WHERE oid = to_regclass(%s) AND pg_has_role(relowner, 'USAGE') "
            "AND obj_description(oid, 'pg_class') IS NULL"
        )
        if self._fetch(may_mark, [table]):
            with self.transaction(), self._session.step():
                self._session.run(f"COMMENT ON TABLE {table} IS '{PREDICTIONS_COMMENT}'")

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Writers take turns. Inside a borrowed connection's transaction, this is a savepoint."""
        if self._session.is_writing:
            yield
            return
        with self._session.writing():
            yield
            self._work_tables.release_all()

    def close(self) -> None:
        self._session.end_snapshot()
        if not self._borrowed:
            self.connection.close()


def _array_at(cursor: psycopg.Cursor[Any], position: int) -> pa.Array:
    """The elements of an array in the cursor's one row, which came in binary."""
    assert cursor.pgresult is not None
    sent, array_oid = cursor.pgresult.get_value(0, position), cursor.pgresult.ftype(position)
    if sent and (numbers := postgres_types.plain_numbers(sent)) is not None:
        return numbers
    values = Transformer(cursor).get_loader(array_oid, Format.BINARY).load(sent) if sent else []
    return postgres_types.to_arrow(values, cursor.adapters.types[array_oid].oid)


def _quirk_to_cure(column: ColumnInfo) -> Quirk:
    """All text is read in byte order, as on the other engines. Our session's zone is UTC."""
    if column.data_type == "text":
        return column.quirk or "collated"
    return "" if column.quirk == "zoned" else column.quirk
