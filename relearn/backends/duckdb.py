"""DuckDB: a file, an open connection, or a private in-memory database."""

from __future__ import annotations

import itertools
import random
import tempfile
import time
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import duckdb
import pyarrow as pa
from sqlglot import exp
from sqlglot.dialects.duckdb import DuckDB

from relearn.backends import sql
from relearn.backends.base import (
    WORK_PREFIX,
    Backend,
    Quirk,
    TableInfo,
    TableName,
    warn_skipped,
)
from relearn.backends.duckdb_errors import cannot_open, explained, is_lock, transaction_state
from relearn.backends.duckdb_locks import keeping_locks
from relearn.backends.duckdb_parallel import Lanes
from relearn.backends.duckdb_sql import for_duckdb
from relearn.backends.duckdb_tables import (
    declares_collations,
    list_tables,
    text_and_time_settings,
    view_problem,
    with_collations,
)
from relearn.backends.plain_columns import read_plainly, with_stand_ins
from relearn.backends.sizes import memory_bytes
from relearn.backends.time_zones import with_usable_zones
from relearn.errors import RelearnError

# A file is attached under this name, so that a file called relearn.duckdb can hold our schema.
_ALIAS = "relearn_source"
_DIALECT = DuckDB()
# Work tables go in a database of their own, since temporary ones are hidden from other connections.
_WORK = f"{WORK_PREFIX}tables"
# One Python thread builds the queries, and cannot feed more connections than this.
_MOST_LANES = 4
# A new connection costs about as much as a small query, so a few queries do not earn them.
_FEWEST_FOR_LANES = 4


def _plain(table: pa.Table) -> pa.Table:
    return with_usable_zones(_without_enums(table))


def _without_enums(rows: pa.Table) -> pa.Table:
    """ENUM columns as plain text, which Arrow can sort and join."""
    for position, kind in enumerate(rows.schema.types):
        if pa.types.is_dictionary(kind):
            plain = rows[position].cast(kind.value_type)
            rows = rows.set_column(position, rows.column_names[position], plain)
    return rows


class DuckDBBackend(Backend):
    """A file is held read-only except inside `transaction`, so that readers can share it."""

    dialect = "duckdb"
    fetchable_rows = 10_000  # The rows of a user's larger tables stay in the database.

    def __init__(
        self,
        source: str | Path | duckdb.DuckDBPyConnection | None = None,
        *,
        create: bool = False,
        threads: int | None = None,
        memory: str | None = None,
        wait: float = 0.0,
    ) -> None:
        """`create` allows a file that does not exist yet; the first transaction makes it.

        A file that another process has locked is tried again for `wait` seconds.
        """
        super().__init__()
        self._wait = wait
        self._work_tables: set[TableName] = set()
        self._dropped: list[TableName] = []
        self._in_transaction = False
        self._is_running = False
        self._is_attached = False
        self._is_in_owners_transaction = self._is_in_snapshot = False
        self._has_views = self._has_collations = False
        self._is_in_utc = True
        self._quirks: dict[TableName, dict[str, Quirk]] = {}
        self._lanes: Lanes | None = None
        self.path: Path | None = None
        """The file, if it is attached here and so cannot change."""
        self._file = Path(source) if isinstance(source, str | Path) else None
        self._borrowed = isinstance(source, duckdb.DuckDBPyConnection)
        self._has_our_settings = not self._borrowed
        # Under a memory limit queries spill, and copies of the process would share those files.
        self._is_private = not self._borrowed and memory is None
        if isinstance(source, duckdb.DuckDBPyConnection):
            self.connection = source
            return
        self.connection = duckdb.connect()
        self._configure(threads, memory)
        if source is not None:
            self.path = Path(source)
            if self.path.exists() or not create:
                self._open_for_reading(self.path)
        if self._is_private:
            self.connection.execute(f"ATTACH ':memory:' AS {_WORK}")

    def _configure(self, threads: int | None, memory: str | None) -> None:
        settings = {
            "autoinstall_known_extensions": False,
            "enable_progress_bar": False,
            # Made only if a query spills, and removed on closing.
            "temp_directory": str(Path(tempfile.gettempdir(), self.new_work_name().name)),
            "threads": threads,
            "memory_limit": memory and f"{memory_bytes(memory)} bytes",
        }
        for key, setting in settings.items():
            if setting is not None:
                try:
                    self.connection.execute(f"SET {key} = {sql.value(setting).sql('duckdb')}")
                except duckdb.Error:
                    remedy = "a size such as 4GB" if key == "memory_limit" else "a positive number"
                    raise RelearnError(
                        f"{setting!r} will not do for {key}: use {remedy}."
                    ) from None
        with suppress(duckdb.Error):  # Only builds with ICU have time zones.
            self.connection.execute("SET GLOBAL TimeZone = 'UTC'")

    def _open_for_reading(self, path: Path) -> None:
        try:
            self._attach(read_only=True)
        except duckdb.Error as error:
            if "file handle conflict" not in str(error):
                raise cannot_open(self.path, error, "read") from None
            # This process has the file open already: share that instance.
            for read_only in (False, True):
                with suppress(duckdb.Error), keeping_locks(path):
                    self.connection = duckdb.connect(str(path), read_only=read_only)
                    self.path, self._is_private, self._has_our_settings = None, False, False
                    return
            raise cannot_open(self.path, error, "read") from None

    def _attach(self, *, read_only: bool) -> None:
        if self._is_attached:
            with keeping_locks(self.path):
                self.connection.execute(f"USE memory; DETACH DATABASE IF EXISTS {_ALIAS}")
            self._is_attached = False
        location = sql.value(str(self.path)).sql("duckdb")
        options = "TYPE duckdb, READ_ONLY" if read_only else "TYPE duckdb"
        deadline = time.monotonic() + self._wait
        while True:  # Waiting while detached means that two waiters cannot block each other.
            try:
                self.connection.execute(f"ATTACH {location} AS {_ALIAS} ({options}); USE {_ALIAS}")
                self._is_attached = True
                return
            except duckdb.IOException as error:
                if not is_lock(error) or time.monotonic() >= deadline:
                    raise
                time.sleep(random.Random().uniform(0.02, 0.2))

    def _look_at_owner(self) -> None:
        # Asking also ends a result that the owner has half read, which DuckDB insists on.
        self._is_in_owners_transaction = transaction_state(self.connection) == "open"

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """The owner of a connection cannot use it meanwhile, so its state is asked only once."""
        if not self._borrowed or self._is_in_snapshot:
            yield
            return
        self._look_at_owner()
        self._is_in_snapshot = True
        try:
            yield
        finally:
            self._is_in_snapshot = False

    @contextmanager
    def _running(self) -> Iterator[None]:
        if self._borrowed and not self._is_in_snapshot:
            self._look_at_owner()
        self._is_running = True
        try:
            with self.counted():
                yield
        except duckdb.Error as error:
            is_owners = self._borrowed and not self._in_transaction
            fails_owner = is_owners and transaction_state(self.connection) == "failed"
            writing_to = self._in_transaction and (self._file or "the DuckDB database")
            raise explained(error, writing_to, fails_owner) from None
        finally:
            self._is_running = False

    @property
    def can_fork(self) -> bool:
        return self._is_private

    @contextmanager
    def without_threads(self) -> Iterator[None]:
        pools = self.connection.execute(
            "SELECT name, value FROM duckdb_settings() WHERE name IN ('threads', 'async_threads')"
        ).fetchall()
        try:
            for name, _ in pools:
                self.connection.execute(f"SET {name} = {int(name == 'threads')}")
            yield
        finally:
            for name, size in pools:
                self.connection.execute(f"SET {name} = {int(size)}")

    def cancel(self) -> None:
        # Housekeeping must finish, and an interruption would fail the owner's transaction.
        if self._is_running and not self._is_in_owners_transaction:
            self.connection.interrupt()
        if self._lanes:
            self._lanes.interrupt()

    def query(self, select: exp.Query | exp.Expression) -> pa.Table:
        text = self._text(select)
        with self._running():
            return _plain(self.connection.sql(text).to_arrow_table())

    def query_planned(self, selects: Iterable[exp.Query]) -> Generator[pa.Table, None, None]:
        with self._joining_as_written():
            yield from self._query_side_by_side(iter(selects))

    @contextmanager
    def _joining_as_written(self) -> Iterator[None]:
        """DuckDB guesses the size of a join on several columns far too low, where we measure it.

        The setting covers the whole database, and a view's own joins may need reordering.
        """
        if not self._is_private or self._has_views or self._in_transaction:
            yield
            return
        self.connection.execute("SET disabled_optimizers = 'join_order'")
        try:
            yield
        finally:
            self.connection.execute("RESET disabled_optimizers")

    def _query_side_by_side(self, selects: Iterator[exp.Query]) -> Iterator[pa.Table]:
        first = list(itertools.islice(selects, _FEWEST_FOR_LANES))
        selects = itertools.chain(first, selects)
        cursors = self._spare_cursors() if len(first) == _FEWEST_FOR_LANES else []
        if not cursors:
            yield from map(self.query, selects)
            return
        texts = map(self._text, selects)
        try:
            with Lanes(cursors) as self._lanes:
                yield from map(_plain, self._lanes.results(texts, self._running))
        finally:
            self._lanes = None

    def _spare_cursors(self) -> list[duckdb.DuckDBPyConnection]:
        """A connection per thread, if others can see all that this one does."""
        has_temporary = any(name.schema is None for name in self._work_tables)
        if not self._is_private or self._in_transaction or has_temporary or self._lanes:
            return []
        asked = "SELECT current_setting('threads'), current_database()"
        ((threads, database),) = self.connection.execute(asked).fetchall()
        if threads == 1:
            return []
        cursors = [self.connection.cursor() for _ in range(min(threads, _MOST_LANES))]
        for cursor in cursors:
            cursor.execute(f"USE {database}")
        return cursors

    def execute(self, statement: exp.Expression) -> None:
        with self._running():
            self.connection.execute(self._text(statement, as_stored=True))

    def outline(self) -> list[TableInfo]:
        with self._running():
            found = list_tables(self.connection)
            self._has_collations = declares_collations(self.connection)
            if not self._has_our_settings:
                is_collated, self._is_in_utc = text_and_time_settings(self.connection)
                self._has_collations |= is_collated
        self._has_views = any(table.is_view for table in found)
        return found

    def opened(self, tables: Sequence[TableInfo]) -> list[TableInfo]:
        is_delicate = self._borrowed and transaction_state(self.connection) == "open"
        readable = []
        for table in tables:
            if table.is_view and (problem := view_problem(self.connection, table, is_delicate)):
                warn_skipped(table, problem)
            else:
                readable.append(self._with_collations(table))
        return readable

    def _with_collations(self, table: TableInfo) -> TableInfo:
        """The table with the quirks of its text, which queries cure from now on."""
        if self._has_collations:
            with self._running():
                table = with_collations(self.connection, table)
        quirks: dict[str, Quirk] = {
            column.name: "" if column.quirk == "zoned" and self._is_in_utc else column.quirk
            for column in table.columns
        }
        self._quirks.pop(table.name, None)
        if any(quirks.values()):
            self._quirks[table.name] = quirks
        return table

    def _text(self, tree: sql.Node, *, as_stored: bool = False) -> str:
        tree = with_stand_ins(tree, self.stand_ins)
        plain = tree if as_stored else read_plainly(tree, self._quirks)
        return _DIALECT.generate(plain if self._has_our_settings else for_duckdb(plain), copy=False)

    def has_table(self, name: TableName) -> bool:
        with self._running():
            found = self.connection.execute(
                "SELECT 1 FROM information_schema.tables WHERE table_catalog = current_database() "
                "AND lower(table_schema) = lower(coalesce(?, current_schema())) "
                "AND lower(table_name) = lower(?)",
                [name.schema, name.name],
            )
            return bool(found.fetchall())

    def _create(self, header: str, content: pa.Table | exp.Query, *, as_stored: bool) -> None:
        if not isinstance(content, pa.Table):
            with self._running():
                self.connection.execute(f"{header} AS {self._text(content, as_stored=as_stored)}")
            return
        view = self.new_work_name().name
        self.connection.register(view, content)
        try:
            with self._running():
                self.connection.execute(f"{header} AS SELECT * FROM {view}")
        finally:
            with suppress(duckdb.Error):  # An aborted transaction drops the view itself.
                self.connection.unregister(view)

    def work_table(self, content: pa.Table | exp.Query) -> TableName:
        # A transaction may write to one database, and to temporary tables.
        is_shared = self._is_private and not self._in_transaction
        name = TableName(self.new_work_name().name, _WORK if is_shared else None)
        self._work_tables.add(name)
        kind = "TABLE" if is_shared else "TEMPORARY TABLE"
        self._create(f"CREATE {kind} {name}", content, as_stored=False)
        return name

    def drop(self, work_table: TableName) -> None:
        if work_table in self._work_tables:
            self._dropped.append(work_table)
            self._work_tables.remove(work_table)
            self._drop_what_we_may()

    def _drop_what_we_may(self) -> None:
        for name in [name for name in self._dropped if not (name.schema and self._in_transaction)]:
            self.connection.execute(
                f"DROP TABLE IF EXISTS {name.schema or 'temp'}.main.{name.name}"
            )
            self._dropped.remove(name)

    def write_table(self, name: TableName, content: pa.Table | exp.Query) -> None:
        header = f"CREATE OR REPLACE TABLE {sql.table(name).sql('duckdb')}"
        self._create(header, content, as_stored=True)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        if self._in_transaction:
            yield
            return
        try:
            if self.path is not None:
                try:
                    with keeping_locks(self.path):
                        self._attach(read_only=False)
                except duckdb.Error as error:
                    raise cannot_open(self.path, error, "write to") from None
            if self._borrowed and transaction_state(self.connection) == "open":
                raise RelearnError(
                    "The connection is inside a transaction. Commit it before relearn writes."
                )
            with self._running():
                self.connection.execute("BEGIN")
            self._in_transaction = True
            try:
                yield
                with self._running():
                    self.connection.execute("COMMIT")
            except BaseException:
                with suppress(duckdb.Error):
                    self.connection.execute("ROLLBACK")
                raise
        finally:
            self._in_transaction = False
            if self.path is not None and self.path.exists():
                with suppress(duckdb.Error):  # Another writer may have taken the file meanwhile.
                    self._attach(read_only=True)

    def close(self) -> None:
        if not self._borrowed:
            with keeping_locks(self._file):
                self.connection.close()
            return
        # If its owner has closed it, or must roll it back, the tables go that way.
        with suppress(duckdb.ConnectionException, duckdb.TransactionException):
            for name in list(self._work_tables):
                self.drop(name)
