"""Turns DuckDB's errors into messages that name the cause and the remedy."""

from __future__ import annotations

from pathlib import Path
from typing import Literal

import duckdb

from relearn.backends.base import UnreadableData
from relearn.errors import RelearnError

_WRITE_FAILURES = (duckdb.IOException, duckdb.TransactionException, duckdb.FatalException)
_READ_FAILURES = (
    duckdb.IOException,
    duckdb.DataError,
    duckdb.InvalidInputException,
    duckdb.PermissionException,
    duckdb.CatalogException,
)


def _first_line(error: Exception) -> str:
    return str(error).splitlines()[0]


def is_lock(error: Exception) -> bool:
    """Whether another process holds the file."""
    return "set lock" in str(error) or "used by another process" in str(error)


def cannot_open(path: Path | None, error: Exception, verb: str) -> RelearnError:
    if is_lock(error) or "file handle conflict" in str(error):
        cause = "it is locked by another connection. Close that one"
    else:
        cause = f"{_first_line(error)}. Check the path and its permissions"
    other = ", or name another database with --store" if verb == "write to" else ""
    return RelearnError(f"Cannot {verb} {path}: {cause}{other}.")


def transaction_state(connection: duckdb.DuckDBPyConnection) -> Literal["none", "open", "failed"]:
    """Asked without BEGIN, since any statement that fails takes the transaction with it.

    Outside a transaction, each statement gets a new transaction number.
    """
    try:
        first, second = (connection.execute("SELECT txid_current()").fetchall() for _ in range(2))
    except duckdb.Error:
        return "failed"
    return "open" if first == second else "none"


def explained(error: duckdb.Error, writing_to: object, fails_owner: bool) -> BaseException:
    """The error as a user should hear of it. Our own mistakes stay as they are.

    `writing_to` names the database if we were writing. `fails_owner` says that the transaction of
    a borrowed connection's owner has now failed.
    """
    cause = _first_line(error)
    if isinstance(error, duckdb.ConnectionException):
        return RelearnError("The DuckDB connection was closed. Connect again.")
    if fails_owner:
        reason = "" if "is aborted" in cause else f" ({cause})"
        return RelearnError(
            f"The connection's transaction has failed{reason}. Roll it back: DuckDB will "
            "commit nothing of it."
        )
    if isinstance(error, duckdb.InterruptException):
        return KeyboardInterrupt()
    if isinstance(error, duckdb.OutOfMemoryException):
        return RelearnError(f"{cause}. Raise --memory.")
    if "read-only mode" in cause:
        return RelearnError("The database is open read-only. Name another database with --store.")
    if writing_to and isinstance(error, _WRITE_FAILURES):
        remedy = "Run it again" if "onflict" in cause else "Check the space on its disk"
        return RelearnError(f"Cannot write to {writing_to}: {cause}. {remedy}.")
    if "Could not write" in cause:  # Not the table's fault, so it must not be skipped for it.
        return RelearnError(
            f"DuckDB cannot spill to disk: {cause}. Free some space, set TMPDIR, or raise --memory."
        )
    if isinstance(error, _READ_FAILURES):
        return UnreadableData(f"DuckDB stopped: {cause}")
    return error
