"""Reads any database that SQLAlchemy can reach: its declarations, and its rows in batches."""

from __future__ import annotations

import datetime
import decimal
import re
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np
import pyarrow as pa
import sqlalchemy as sa
from sqlalchemy.engine.reflection import Inspector

from relearn.backends.addresses import without_jdbc, without_secrets
from relearn.backends.arrays import loose_array
from relearn.backends.base import (
    ColumnInfo,
    DataType,
    DeclaredKey,
    Quirk,
    TableInfo,
    TableName,
    UnreadableData,
)
from relearn.errors import RelearnError
from relearn.runtime import warn

ROWS_PER_BATCH = 50_000
"""Enough to make the cost of a batch small, and few enough to hold as Python objects."""

_MYSQL = ("mysql", "mariadb")
_MYSQL_QUIRKS: dict[str, Quirk] = {"FLOAT": "single", "TIMESTAMP": "session"}
_DECIMAL_DIGITS = 38  # The most that DuckDB holds exactly.
_ARROW_TYPES: dict[type, tuple[DataType, pa.DataType]] = {
    bool: ("boolean", pa.bool_()),
    int: ("integer", pa.int64()),
    float: ("real", pa.float64()),
    decimal.Decimal: ("real", pa.float64()),
    datetime.timedelta: ("real", pa.float64()),
    str: ("text", pa.string()),
    uuid.UUID: ("text", pa.string()),
    datetime.date: ("date", pa.date32()),
    datetime.datetime: ("timestamp", pa.timestamp("us")),
}
_OTHER: tuple[DataType, pa.DataType] = ("other", pa.binary())


class SQLAlchemySource:
    """`source` is an address, an `Engine`, or a `Connection` that is left as it was found."""

    def __init__(self, source: Any) -> None:
        self._owns_engine = isinstance(source, str | sa.URL)
        self._source = _engine(source) if self._owns_engine else source
        self._url: sa.URL = self._source.engine.url
        self._connection: sa.Connection | None = None
        self._types: dict[TableName, list[Any]] = {}

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """One connection and one transaction, which is rolled back."""
        with ExitStack() as stack, self._explained():
            if isinstance(self._source, sa.Connection):
                connection = self._source
                if not connection.in_transaction():
                    stack.callback(connection.rollback)
            else:
                connection = stack.enter_context(self._connect())
                with suppress(sa.exc.ArgumentError, NotImplementedError):  # Not all have it.
                    connection.execution_options(isolation_level="REPEATABLE READ")
            self._connection = connection
            if connection.dialect.name in _MYSQL:
                stack.enter_context(_mysql_in_utc(connection))
            yield

    def _connect(self) -> sa.Connection:
        try:
            connection: sa.Connection = self._source.connect()
        except (TypeError, ValueError, OSError) as error:  # The driver refuses a parameter.
            raise sa.exc.ArgumentError(str(error)) from None
        return connection

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sa.exc.SQLAlchemyError as error:
            place = without_secrets(self._url.render_as_string())
            raise RelearnError(
                f"Cannot read {place}: {self._cause(error)}. Check the address and its password."
            ) from None

    def _cause(self, error: Exception) -> str:
        cause = (str(getattr(error, "orig", None) or error).splitlines() or [""])[0]
        for secret in filter(None, (self._url.password, self._url.query.get("password"))):
            cause = re.sub(rf"(?<!\w){re.escape(str(secret))}(?!\w)", "***", cause)
        return cause.rstrip(".")

    @contextmanager
    def _attempt(self) -> Iterator[sa.Connection]:
        """Work on one table, whose failure need not stop the rest."""
        connection = self._connection
        assert connection is not None
        # Only in PostgreSQL does a failed statement spoil its transaction.
        is_delicate = connection.dialect.name == "postgresql" and not getattr(
            connection.connection.dbapi_connection, "autocommit", False
        )
        try:
            with ExitStack() as stack:
                if is_delicate:
                    stack.enter_context(connection.begin_nested())
                yield connection
        except (sa.exc.SQLAlchemyError, pa.ArrowException, OverflowError) as error:
            if getattr(error, "connection_invalidated", False):
                raise
            raise UnreadableData(f"{self._cause(error)}.") from None

    def outline(self) -> list[TableInfo]:
        """The tables of the schema that the address names, or of the default one."""
        found = []
        with self.snapshot(), warnings.catch_warnings():
            warnings.simplefilter("ignore", sa.exc.SAWarning)  # Of types that it does not know.
            inspector = sa.inspect(self._connection)
            assert isinstance(inspector, Inspector)
            views = set(_if_supported(inspector.get_view_names) or ())
            for name in sorted({*inspector.get_table_names(), *views}):
                try:
                    with self._attempt():
                        found.append(self._described(inspector, name, name in views))
                except UnreadableData as error:
                    lacking = TableInfo(TableName(name), (), is_view=name in views)
                    found.append(replace(lacking, problem=str(error)))
        return found

    def _described(self, inspector: Inspector, name: str, is_view: bool) -> TableInfo:
        reflected, is_mysql = inspector.get_columns(name), inspector.dialect.name in _MYSQL
        self._types[TableName(name)] = [column["type"] for column in reflected]
        columns = tuple(
            ColumnInfo(
                column["name"],
                _types_of(column["type"])[0],
                type(column["type"]).__name__,
                column.get("comment") or "",
                _MYSQL_QUIRKS.get(type(column["type"]).__name__, "") if is_mysql else "",
            )
            for column in reflected
        )
        if is_view:
            return TableInfo(TableName(name), columns, is_view=True)
        foreign = (
            DeclaredKey(
                tuple(key["constrained_columns"]),
                TableName(key["referred_table"]),
                tuple(key["referred_columns"]),
            )
            for key in _if_supported(inspector.get_foreign_keys, name) or ()
            if key["referred_schema"] in (None, inspector.default_schema_name)
            and len(key["referred_columns"]) == len(key["constrained_columns"])
        )
        unique = _if_supported(inspector.get_unique_constraints, name) or ()
        primary = _if_supported(inspector.get_pk_constraint, name) or {}
        return TableInfo(
            TableName(name),
            columns,
            tuple(primary.get("constrained_columns") or ()),
            tuple(tuple(key["column_names"]) for key in unique),
            tuple(foreign),
            comment=(_if_supported(inspector.get_table_comment, name) or {}).get("text") or "",
        )

    def with_collations(self, table: TableInfo) -> TableInfo:
        columns = (
            column._replace(quirk="caseless")
            if column.data_type == "text" and self._ignores_case(table, column)
            else column
            for column in table.columns
        )
        return replace(table, columns=tuple(columns))

    def _ignores_case(self, table: TableInfo, column: ColumnInfo) -> bool:
        """Few dialects report collations. A union takes its column's, so that can be tried out."""
        nothing = sa.select(sa.table(table.name.name, sa.column(column.name))).where(sa.false())
        trial = sa.union(nothing, *(sa.select(sa.literal_column(text)) for text in ("'a'", "'A'")))
        with suppress(UnreadableData), self._attempt() as connection:  # Such as for a UUID.
            return len(connection.execute(trial).all()) == 1
        return False

    def batches(self, table: TableInfo) -> Iterator[pa.Table]:
        names = [column.name for column in table.columns]
        with self._attempt() as connection:
            # Untyped columns give the driver's own values, so one odd value fails no conversion.
            query = sa.select(*map(_selected, table.columns)).select_from(sa.table(table.name.name))
            streamed = query.execution_options(yield_per=ROWS_PER_BATCH)
            with connection.execute(streamed) as result:
                if connection.dialect.name == "sqlite":  # Any column may hold values of any type.
                    columns = list(zip(*result, strict=True)) or [() for _ in names]
                    yield pa.table([loose_array(values) for values in columns], names)
                    return
                types = [_types_of(kind)[1] for kind in self._types[table.name]]
                yield pa.table([pa.array([], kind) for kind in types], names)
                for rows in result.partitions():
                    parts = zip(zip(*rows, strict=True), types, table.columns, strict=True)
                    yield pa.table([_array(*part, table.name) for part in parts], names)

    def close(self) -> None:
        if self._owns_engine:
            self._source.dispose()


def _engine(address: str | sa.URL) -> sa.Engine:
    place = without_secrets(str(address))
    try:
        url = sa.make_url(without_jdbc(address) if isinstance(address, str) else address)
        if "@" in (url.host or ""):
            raise ValueError("The password has run into the host.")
        if url.drivername in _MYSQL and find_spec("MySQLdb") is None:
            url = url.set(drivername=f"{url.drivername}+pymysql")
        if url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:"):
            # Read-only, or a mistyped name would make a new file.
            name = url.database if url.query.get("uri") else f"file:{url.database}"
            url = url.set(database=name).update_query_dict({"mode": "ro", "uri": "true"})
        return sa.create_engine(url)
    except ImportError as error:
        problem = f"it needs the package {error.name}. Install that"
    except sa.exc.NoSuchModuleError:
        problem = "SQLAlchemy has no dialect of that name. Check it, or install the dialect"
    except (sa.exc.ArgumentError, ValueError):
        problem = (
            "the address is unreadable. Write dialect+driver://user:password@host/database, "
            "with any @, / or % in the password percent-encoded"
        )
    raise RelearnError(f"Cannot connect to {place}: {problem}.")


@contextmanager
def _mysql_in_utc(connection: sa.Connection) -> Iterator[None]:
    """MySQL shows a TIMESTAMP in the session's zone."""
    zone = connection.scalar(sa.text("SELECT @@session.time_zone"))
    setting = sa.text("SET time_zone = :zone")
    connection.execute(setting, {"zone": "+00:00"})
    try:
        yield
    finally:
        with suppress(sa.exc.SQLAlchemyError):  # A lost connection has no settings.
            connection.execute(setting, {"zone": zone})


def _if_supported(ask: Callable[..., Any], *arguments: str) -> Any:
    try:
        return ask(*arguments)
    except NotImplementedError:
        return None


def _types_of(kind: Any) -> tuple[DataType, pa.DataType]:
    """Our name for a SQLAlchemy type, and the Arrow type that holds its values."""
    name = type(kind).__name__
    if name == "YEAR":
        return _ARROW_TYPES[int]
    if name == "BIT" and getattr(kind, "length", None) in (None, 1):
        return _ARROW_TYPES[bool]
    if name == "BIGINT" and getattr(kind, "unsigned", False):
        return "integer", pa.uint64()
    try:
        held = kind.python_type
    except NotImplementedError:
        return _OTHER
    is_whole = held is decimal.Decimal and getattr(kind, "scale", None) == 0
    if is_whole and 0 < (kind.precision or 0) <= _DECIMAL_DIGITS:  # A long key stays exact.
        return "real", pa.decimal128(kind.precision, 0)
    return _ARROW_TYPES.get(held, _OTHER)


def _selected(column: ColumnInfo) -> Any:
    """MySQL sends only six digits of a FLOAT, but all those of a sum."""
    stored: Any = sa.column(column.name)
    return stored + sa.literal_column("0e0") if column.quirk == "single" else stored


def _as_typed(single: float) -> float:
    """Six digits, where they are the same single-precision number. Exported SQL does likewise.

    >>> _as_typed(0.699999988079071), _as_typed(1234567.0)
    (0.7, 1234567.0)
    """
    shown = float(f"{single:.6g}")
    return shown if np.float32(shown) == np.float32(single) else single


def _array(values: Sequence[Any], kind: pa.DataType, column: ColumnInfo, of: TableName) -> pa.Array:
    if column.quirk == "single":
        return pa.array([None if value is None else _as_typed(value) for value in values], kind)
    if pa.types.is_temporal(kind):  # MySQL's 0000-00-00 arrives as text.
        if odd := next((v for v in values if not isinstance(v, datetime.date | None)), None):
            warn(f"{of}.{column.name} holds {odd!r}, which is no date and was read as missing.")
        values = [value if isinstance(value, datetime.date) else None for value in values]
    elif convert := _CONVERSIONS.get(kind):
        values = [None if value is None else convert(value) for value in values]
    return pa.array(values, kind)


_CONVERSIONS: dict[pa.DataType, Callable[[Any], Any]] = {
    pa.bool_(): lambda value: value not in (0, b"\0", "0"),
    pa.float64(): lambda v: v.total_seconds() if isinstance(v, datetime.timedelta) else float(v),
    pa.string(): lambda v: v.decode(errors="replace") if isinstance(v, bytes) else str(v),
    pa.binary(): lambda v: v if isinstance(v, bytes) else str(v).encode(errors="replace"),
}
