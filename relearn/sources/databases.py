"""The databases that relearn can write to. A new backend is one entry in `DATABASES`."""

from __future__ import annotations

import re
import sqlite3
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import duckdb

from relearn.backends.addresses import is_address, is_postgres_address, without_secrets
from relearn.backends.base import Backend
from relearn.backends.duckdb import DuckDBBackend
from relearn.backends.sqlite import SQLiteBackend
from relearn.errors import RelearnError
from relearn.sources.copied_database import CopiedDatabase
from relearn.textfile import database_in

DEFAULT_WAIT = 2.0
"""Seconds to wait for a lock: enough for another's short write, and too few to seem stuck."""

_JDBC_FILES = ("jdbc:sqlite:", "jdbc:duckdb:")
_SQLITE_SUFFIXES = (".sqlite", ".sqlite3")


class Access(NamedTuple):
    """How to open a database."""

    threads: int | None = None
    memory: str | None = None
    wait: float = DEFAULT_WAIT
    """Seconds to wait for another process's lock."""
    create: bool = False


class DatabaseKind(NamedTuple):
    recognises: Callable[[Any], bool]
    """Given a `Path`, an address as text, or an open connection."""
    open: Callable[[Any, Access], Backend]


def located(source: Any) -> Any:
    """A `Path` for whatever names a file; anything else as it is."""
    if isinstance(source, Path) and not source.exists() and is_address(str(source)):
        source = str(source)  # Or a file would be made with the password in its name.
    if isinstance(source, str) and source.startswith(_JDBC_FILES):
        source = source.split(":", 2)[2]
    is_file = isinstance(source, str | Path) and not is_address(source)
    return Path(source).expanduser() if is_file else source


def shown(source: Any) -> str:
    """A source's name for messages and the store: never its password or other parameters."""
    if is_address(source):
        return without_secrets(source)
    if isinstance(source, str | Path):
        return str(source)
    return "the data frames" if isinstance(source, dict) else "the connection"


def _is_sqlite(source: Any) -> bool:
    if not isinstance(source, Path):
        return isinstance(source, sqlite3.Connection)
    if source.is_file() and source.stat().st_size:
        return database_in(source) == "SQLite"
    return source.suffix.lower() in _SQLITE_SUFFIXES


def _open_sqlite(source: Any, access: Access) -> Backend:
    return SQLiteBackend(source, create=access.create, wait=access.wait)


def _is_duckdb(source: Any) -> bool:
    if not isinstance(source, Path):
        return isinstance(source, duckdb.DuckDBPyConnection)
    return database_in(source) == "DuckDB" if source.is_file() else not source.exists()


def _open_duckdb(source: Any, access: Access) -> Backend:
    return DuckDBBackend(source, **access._asdict())


def _is_from(source: Any, package: str, class_name: str) -> bool:
    """Whether this is of a class that an optional package defines, without importing that."""
    classes = type(source).__mro__
    return any(c.__name__ == class_name and c.__module__.split(".")[0] == package for c in classes)


def _lacking(source: Any, error: ImportError, extra: str) -> RelearnError:
    return RelearnError(
        f"{shown(source)} needs the package {error.name or extra}. "
        f"Install relearn with its extra: pip install '.[{extra}]' in its folder."
    )


def _optional_backend(module: str, class_name: str) -> Callable[[Any, Access], Backend]:
    """Opens a backend whose driver comes with the extra of the same name as its module."""

    def open_backend(source: Any, access: Access) -> Backend:
        try:
            backend_class = getattr(import_module(f"relearn.backends.{module}"), class_name)
            backend: Backend = backend_class(source, threads=access.threads, memory=access.memory)
        except ImportError as error:
            raise _lacking(source, error, module) from None
        return backend

    return open_backend


def _is_postgres(source: Any) -> bool:
    if isinstance(source, str):
        return is_postgres_address(source)
    return _is_from(source, "psycopg", "Connection")


def _is_spark(source: Any) -> bool:
    if isinstance(source, str):
        return source.startswith(("sc://", "spark:"))
    return _is_from(source, "pyspark", "SparkSession")


POSTGRES = DatabaseKind(_is_postgres, _optional_backend("postgres", "PostgresBackend"))
SPARK = DatabaseKind(_is_spark, _optional_backend("spark", "SparkBackend"))
SQLITE = DatabaseKind(_is_sqlite, _open_sqlite)
DUCKDB = DatabaseKind(_is_duckdb, _open_duckdb)

DATABASES = (POSTGRES, SPARK, SQLITE, DUCKDB)
"""The first that recognises a source opens it. DuckDB takes any file that is yet to be made."""


def database_kind(source: Any) -> DatabaseKind | None:
    return next((kind for kind in DATABASES if kind.recognises(located(source))), None)


def is_for_sqlalchemy(source: Any) -> bool:
    """Whether this is a SQLAlchemy engine or connection, or an address that only it may know."""
    if any(_is_from(source, "sqlalchemy", name) for name in ("Engine", "Connection", "URL")):
        return True
    is_url = isinstance(source, str) and re.match(r"\s*(jdbc:)?[A-Za-z][\w+.-]+://", source)
    return bool(is_url) and database_kind(source) is None


def copy_by_sqlalchemy(source: Any, access: Access) -> Backend:
    try:
        from relearn.sources.sqlalchemy_source import SQLAlchemySource
    except ImportError as error:
        raise _lacking(source, error, "sqlalchemy") from None
    return CopiedDatabase(SQLAlchemySource(source), access.threads, access.memory)


def only_read(source: Any) -> RelearnError:
    return RelearnError(
        f"relearn can only read {shown(source)}, through SQLAlchemy. Keep models and predictions "
        "in another database, such as --store models.duckdb."
    )


def open_database(source: Any, access: Access) -> Backend:
    kind = database_kind(source)
    if is_for_sqlalchemy(source):
        raise only_read(source)
    if kind is None:
        raise RelearnError(
            f"{shown(source)} is not a database that relearn can open. "
            "Name a DuckDB or SQLite file, or a new file such as models.duckdb."
        )
    return kind.open(located(source), access)
