"""A PostgreSQL connection on which everything happens inside a transaction.

Nothing then outlasts the transaction: no setting, prepared statement or temporary table. That is
what a pool such as PgBouncer needs, and what the owner of a borrowed connection expects.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import psycopg
from psycopg import errors
from psycopg.conninfo import conninfo_to_dict
from psycopg.pq import TransactionStatus
from psycopg.rows import tuple_row

from relearn.backends.addresses import without_jdbc
from relearn.backends.base import UnreadableData
from relearn.errors import RelearnError

_STORE_LOCK = int.from_bytes(b"relearn", "big")
_CONNECT_SECONDS = 10  # Without a limit, a wrong host is tried for minutes.

# A role named relearn would find the store first on its path, and put its tables there.
# A replica that gives no feedback ends any connection whose snapshot holds up its replay.
_FACTS = """
SELECT (SELECT coalesce(string_agg(quote_ident(s), ', '), '')
        FROM unnest(current_schemas(false)) s WHERE s <> 'relearn'),
       has_database_privilege(current_database(), 'TEMPORARY')
       AND current_setting('transaction_read_only') = 'off',
       NOT pg_is_in_recovery() OR current_setting('hot_standby_feedback') = 'on'
"""


def connect(address: str) -> psycopg.Connection[Any]:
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
            "with any @, / or % in the password percent-encoded, or key=value pairs, with a "
            "password that has spaces in single quotes. Or use PGPASSWORD."
        )
    settings: dict[str, Any] = {"connect_timeout": _CONNECT_SECONDS, "application_name": "relearn"}
    settings |= {**parts, "client_encoding": "UTF8"}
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


class PostgresSession:
    """Reads happen in a snapshot that is rolled back, and writes in a transaction of their own.

    Where the connection's owner has a transaction open, both are savepoints in that one.
    """

    def __init__(self, connection: psycopg.Connection[Any], settings: Mapping[str, str]) -> None:
        self.connection = connection
        self.transactions = 0
        """How many have ended, so that others can tell when their temporary tables have gone."""
        self.may_make_temporary_tables = False
        self.is_writing = False
        self._may_hold_snapshot = True
        self._settings = settings
        self._snapshot_depth = 0
        self._reading: ExitStack | None = None

    def cursor(self) -> psycopg.Cursor[Any]:
        return psycopg.Cursor(self.connection, row_factory=tuple_row)

    def run(
        self, text: str, parameters: Sequence[Any] | None = None, *, binary: bool = False
    ) -> psycopg.Cursor[Any]:
        """Send a statement. Call it inside `step`."""
        return self.cursor().execute(text, parameters, prepare=False, binary=binary)

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """The transaction begins with the first statement inside, and a write begins it anew."""
        self._snapshot_depth += 1
        try:
            yield
        finally:
            self._snapshot_depth -= 1
            if not self._snapshot_depth:
                self.end_snapshot()

    def end_snapshot(self) -> None:
        reading, self._reading = self._reading, None
        if reading is not None:
            self.transactions += 1
            with suppress(psycopg.OperationalError):  # A lost connection has nothing to end.
                reading.close()

    @property
    def is_in_snapshot(self) -> bool:
        return self._snapshot_depth > 0 or self.is_writing

    @contextmanager
    def step(self, *, keep: bool = True) -> Iterator[None]:
        """A savepoint, so that a failure inside spoils nothing else.

        Unless it is to `keep` what it did, it is rolled back, which also releases its locks.
        """
        with self.snapshot(), self._explained():
            if self._reading is None and not self.is_writing:
                with ExitStack() as opened:
                    opened.enter_context(self._transaction("REPEATABLE READ", keep=False))
                    self._reading = opened.pop_all()
            with self.connection.transaction(force_rollback=not keep):
                yield
            if not self._may_hold_snapshot:
                self.end_snapshot()

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Writers take turns, and each sees what the one before it committed."""
        self.end_snapshot()
        with self._explained(), self._transaction("READ COMMITTED", keep=True):
            self.run("SELECT pg_advisory_xact_lock(%s)", [_STORE_LOCK])
            self.is_writing = True
            try:
                yield
            finally:
                self.is_writing = False
                self.transactions += 1

    @contextmanager
    def _transaction(self, isolation: str, *, keep: bool) -> Iterator[None]:
        status = self.connection.info.transaction_status
        if status == TransactionStatus.INERROR:
            raise RelearnError("The connection's transaction has failed. Roll it back.")
        with self.connection.transaction(force_rollback=not keep):
            if status == TransactionStatus.IDLE:
                self.run(f"SET TRANSACTION ISOLATION LEVEL {isolation}")
            encoding = self.connection.info.parameter_status("client_encoding") or "UTF8"
            self.run("SET LOCAL client_encoding = 'UTF8'")
            (facts,) = self.run(_FACTS).fetchall()
            path, self.may_make_temporary_tables, self._may_hold_snapshot = facts
            before = self._apply({**self._settings, "search_path": path})
            yield
            if keep and status != TransactionStatus.IDLE:  # The owner's transaction goes on.
                self._apply(before | {"client_encoding": encoding})

    def _apply(self, settings: Mapping[str, str]) -> dict[str, str]:
        """Change settings until the transaction ends, and return what they were."""
        found = self.run(
            "SELECT name, current_setting(name), set_config(name, wanted, true) "
            "FROM unnest(%s::text[], %s::text[]) AS s(name, wanted)",
            [list(settings), list(settings.values())],
        )
        return {name: before for name, before, _ in found}

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except psycopg.Error as error:
            raise self._explanation(error) from None

    def _explanation(self, error: psycopg.Error) -> BaseException:
        cause = (error.diag.message_primary or str(error)).splitlines()[0].rstrip(".")
        stopped = f"PostgreSQL stopped: {cause}."
        if self.connection.closed:
            return RelearnError(f"{stopped} Run it again when the server is back.")
        if isinstance(error, errors.QueryCanceled):
            if "timeout" in cause:
                return RelearnError("PostgreSQL's statement_timeout ran out. Raise it.")
            return KeyboardInterrupt()
        if isinstance(error, errors.InsufficientPrivilege | errors.ReadOnlySqlTransaction):
            other = (
                ", or keep the results in another database with --store" if self.is_writing else ""
            )
            return UnreadableData(f"PostgreSQL refused: {cause}. Grant that right{other}.")
        # These classes of error are about the server's state, not about what was read.
        remedy = _REMEDIES.get((error.sqlstate or "")[:2])
        if isinstance(error, errors.LockNotAvailable):
            remedy = _REMEDIES["40"]
        return RelearnError(f"{stopped} {remedy}") if remedy else UnreadableData(stopped)


_REMEDIES = {
    "40": "Run it again.",
    "53": "Free some space on the server, or lower --memory.",
}
