"""Makes tables in PostgreSQL: work tables, and lasting ones that readers never see empty."""

from __future__ import annotations

import io
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.csv
from psycopg import errors

from relearn.backends import postgres_types, sql
from relearn.backends.base import TableName
from relearn.backends.postgres_session import PostgresSession

_ROWS_PER_COPY = 1 << 16  # A few megabytes of text at a time.
# A transaction holds some locks for every table that it made, even a dropped one, and the whole
# server has room for about 6,400.
_MOST_TABLES_PER_SNAPSHOT = 200


def quoted(name: str) -> str:
    return sql.name(name).sql("postgres")


def create(session: PostgresSession, kind: str, name: TableName, content: pa.Table | str) -> None:
    """Make a table of some rows, or of a query's result."""
    target = sql.table(name).sql("postgres")
    if isinstance(content, str):
        session.run(f"CREATE {kind} {target} AS {content}")
    else:
        columns = (
            f"{quoted(field.name)} {postgres_types.postgres_type(field.type)}"
            for field in content.schema
        )
        session.run(f"CREATE {kind} {target} ({', '.join(columns)})")
        with session.cursor().copy(f"COPY {target} FROM STDIN (FORMAT csv)") as copy:
            for batch in content.to_batches(_ROWS_PER_COPY):
                lines = io.BytesIO()
                texts = pa.table(list(map(_for_copy, batch.columns)), batch.schema.names)
                pyarrow.csv.write_csv(texts, lines, pyarrow.csv.WriteOptions(include_header=False))
                copy.write(lines.getvalue())
    session.run(f"ANALYZE {target}")


def _for_copy(values: pa.Array) -> pa.Array:
    if not pa.types.is_binary(values.type):
        return values
    texts = (None if v is None else postgres_types.bytea_text(v) for v in values.to_pylist())
    return pa.array(texts, pa.string())


def swap_in(session: PostgresSession, staged: TableName, name: TableName) -> None:
    """Let a new table take the place of an old one, if there is any.

    TRUNCATE, or a table made since a reader's snapshot began, would show that reader no rows.
    """
    old, new = (sql.table(table).sql("postgres") for table in (name, staged))
    layout = (
        "SELECT attname, atttypid, atttypmod FROM pg_attribute WHERE attrelid = to_regclass(%s) "
        "AND attnum > 0 AND NOT attisdropped ORDER BY attnum"
    )
    before, after = (session.run(layout, [table]).fetchall() for table in (old, new))
    if before == after:  # Refilling keeps the grants, indexes and views that people put on it.
        session.run(f"DELETE FROM {old}; INSERT INTO {old} TABLE {new}; DROP TABLE {new}")
        return
    if before:
        _freeze(session, new)
        session.run(f"DROP TABLE {old}")
    session.run(f"ALTER TABLE {new} RENAME TO {quoted(name.name)}")


def _freeze(session: PostgresSession, table: str) -> None:
    """Write a table's rows again, such that every snapshot sees them, however old it is."""
    with tempfile.TemporaryFile() as rows:
        with session.cursor().copy(f"COPY {table} TO STDOUT") as copy:
            rows.writelines(copy)
        rows.seek(0)
        try:
            with session.connection.transaction():
                session.run(f"TRUNCATE {table}")
                with session.cursor().copy(f"COPY {table} FROM STDIN (FREEZE)") as copy:
                    while block := rows.read(io.DEFAULT_BUFFER_SIZE):
                        copy.write(block)
        except errors.InvalidTransactionState:  # The owner's transaction has a cursor open.
            pass


@dataclass(eq=False)
class _WorkTable:
    name: TableName
    content: pa.Table | str
    reads: list[_WorkTable]
    made_in: int = -1
    """The number of the transaction in which it is a temporary table."""


class PostgresWorkTables:
    """Work tables last only as long as a transaction, so each is made again where it is needed.

    They are temporary tables where the role and the transaction allow them, and else CTEs.
    """

    def __init__(self, session: PostgresSession) -> None:
        self._session = session
        self._tables: dict[TableName, _WorkTable] = {}
        self._added_in: tuple[int, int] = (-1, 0)

    def add(self, name: TableName, content: pa.Table | str, reads: Iterable[TableName]) -> None:
        self._tables[name] = _WorkTable(name, content, self._named(reads))
        transaction, count = self._added_in
        count = count + 1 if transaction == self._session.transactions else 1
        self._added_in = self._session.transactions, count
        if count > _MOST_TABLES_PER_SNAPSHOT:
            self._session.end_snapshot()
        if self._session.is_in_snapshot:  # Now, while the tables that it reads are there.
            self.provide([name])

    def provide(self, names: Iterable[TableName]) -> str:
        """Ready those of these tables that are ours. Returns the CTEs that a query then needs."""
        missing = self._missing(self._named(names))
        if not missing:
            return ""
        session = self._session
        with session.step():
            if not session.may_make_temporary_tables:
                for table in missing:
                    table.content = _as_query(table.content)
                return ", ".join(f"{quoted(t.name.name)} AS ({t.content})" for t in missing)
            for table in missing:
                create(session, "TEMPORARY TABLE", table.name, table.content)
        for table in missing:
            table.made_in = session.transactions
            if table.name not in self._tables:
                self._release(table)
        return ""

    def drop(self, name: TableName) -> None:
        if table := self._tables.pop(name, None):
            self._release(table)

    def release_all(self) -> None:
        """Drop the temporary tables before a commit would keep them."""
        for table in self._tables.values():
            self._release(table)

    def _release(self, table: _WorkTable) -> None:
        if table.made_in == self._session.transactions:
            table.made_in = -1
            with self._session.step():
                self._session.run(f"DROP TABLE IF EXISTS pg_temp.{quoted(table.name.name)}")

    def _named(self, names: Iterable[TableName]) -> list[_WorkTable]:
        return [self._tables[name] for name in dict.fromkeys(names) if name in self._tables]

    def _missing(self, wanted: list[_WorkTable]) -> list[_WorkTable]:
        """The tables to make for these, each after those that it reads."""
        found: set[_WorkTable] = set()
        while wanted:
            table = wanted.pop()
            if table.made_in != self._session.transactions and table not in found:
                found.add(table)
                wanted += table.reads
        # Names end in a rising number, and a table can read only older ones.
        return sorted(found, key=lambda table: (len(table.name.name), table.name.name))


def _as_query(content: pa.Table | str) -> str:
    if isinstance(content, str):
        return content
    arrays = (
        f"{sql.value(postgres_types.array_text(column.to_pylist())).sql('postgres')}"
        f"::{postgres_types.postgres_type(column.type)}[]"
        for column in content.columns
    )
    names = ", ".join(map(quoted, content.column_names))
    return f"SELECT * FROM unnest({', '.join(arrays)}) AS t({names})"
