"""Spark: a session handed in, a local one, or Spark Connect."""

from __future__ import annotations

import os
import re
import signal
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import SparkSession
from sqlglot import exp
from sqlglot.dialects.spark import Spark

from relearn.backends import sql
from relearn.backends.base import (
    WORK_PREFIX,
    Backend,
    ColumnInfo,
    DataType,
    Quirk,
    TableInfo,
    TableName,
    UnreadableData,
)
from relearn.backends.plain_columns import read_plainly, with_stand_ins
from relearn.backends.sizes import memory_bytes
from relearn.backends.spark_sql import for_spark
from relearn.errors import RelearnError

LOCAL = "spark:local"

_DIALECT = Spark()
_NEW, _OLD = f"{WORK_PREFIX}new_", f"{WORK_PREFIX}old_"
_SETTINGS = {
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.variable.substitute": "false",  # Or ${...} in a user's text would be expanded.
    "spark.sql.timestampType": "TIMESTAMP_LTZ",
    "spark.sql.parser.escapedStringLiterals": "false",
}
_DATA_TYPES: dict[str, DataType] = {
    **dict.fromkeys(("tinyint", "smallint", "int", "bigint"), "integer"),
    **dict.fromkeys(("float", "double", "decimal"), "real"),
    **dict.fromkeys(("string", "varchar", "char"), "text"),
    **dict.fromkeys(("timestamp", "timestamp_ntz"), "timestamp"),
    "boolean": "boolean",
    "date": "date",
}


def _column_info(field: Any) -> ColumnInfo:
    native = field.dataType.simpleString()
    collation = native.partition(" collate ")[2].upper()
    quirk: Quirk = "zoned" if native == "timestamp" else ""
    if collation not in ("", "UTF8_BINARY") and native.startswith("string"):
        quirk = "caseless" if re.search("_LCASE|_CI", collation) else "collated"
    data_type = _DATA_TYPES.get(re.split(r"[( ]", native)[0], "other")
    if re.match("interval (day|hour|minute|second)", native):  # Months have no fixed length.
        data_type, quirk = "real", "duration"
    return ColumnInfo(field.name, data_type, native, field.metadata.get("comment", ""), quirk)


def _spelled(name: TableName) -> str:
    return sql.table(name).sql("spark")


def _local_session(threads: int | None, memory: str | None) -> Any:
    """As the `pyspark` shell would start: its catalog lies in the current folder."""
    cores = threads or os.cpu_count() or 1
    builder = (
        SparkSession.builder.master(f"local[{cores}]")
        .appName("relearn")
        .enableHiveSupport()
        .config("spark.driver.host", "127.0.0.1")
        .config("spark.driver.memory", f"{memory_bytes(memory or '2GiB') >> 20}m")
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .config("spark.log.level", "OFF")
        .config("spark.sql.shuffle.partitions", cores)
    )
    handler = signal.getsignal(signal.SIGINT)
    try:
        return builder.getOrCreate()
    except PySparkException as error:
        raise RelearnError(f"Cannot start Spark: {_cause(error)}. It needs Java 17.") from None
    finally:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)  # Spark's own would hide Ctrl-C from a search.


def _remote_session(address: str) -> Any:
    # SparkSession.builder.remote would put the whole process into Connect mode.
    from pyspark.sql.connect.session import SparkSession as RemoteSession

    try:
        session = RemoteSession(address)
        retries = session.client.get_retry_policies()
        session.client.set_retry_policies([])  # Or a wrong address is tried for ten minutes.
        _ = session.version
        session.client.set_retry_policies(retries)
    except (PySparkException, ValueError):
        host = re.split(r"[/;?]", address.rpartition("@")[2].removeprefix("sc://"))[0]
        raise RelearnError(
            f"Cannot reach Spark Connect at {host}. Check the address, as in sc://host:15002, "
            "and its token."
        ) from None
    return session


def _cause(error: Exception) -> str:
    said = getattr(error, "java_exception", None) or error
    return str(said).strip().splitlines()[0].rstrip(".;")


class SparkBackend(Backend):
    """The tables are those of the session's current database, and its temporary views."""

    dialect = "spark"
    queries_per_statement = 100
    transactional = False

    def __init__(
        self, source: Any, *, threads: int | None = None, memory: str | None = None
    ) -> None:
        """`spark:local:FOLDER` also reads each Parquet file or folder in FOLDER as a table."""
        super().__init__()
        self._views: dict[TableName, Any] = {}
        self._quirks: dict[TableName, dict[str, Quirk]] = {}
        self._tag = f"relearn-{uuid.uuid4().hex}"
        self._was_cancelled = False
        self._owns_session = isinstance(source, str) and not source.startswith("spark:")
        if not isinstance(source, str):
            self.session = source
        elif self._owns_session:
            self.session = _remote_session(source)
        else:
            files = _parquet_tables(source)
            self.session = _local_session(threads, memory).newSession()
            with self._running():
                for path in files:
                    view = _spelled(TableName(path.name.removesuffix(".parquet")))
                    self.session.read.parquet(str(path)).createOrReplaceTempView(view)

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Our settings and a tag to cancel by, taken off the session again afterwards."""
        conf = self.session.conf
        self._was_cancelled = False
        try:
            changed = {key: old for key in _SETTINGS if (old := conf.get(key)) != _SETTINGS[key]}
            for key in changed:
                conf.set(key, _SETTINGS[key])
            self.session.addTag(self._tag)
            try:
                yield
            except KeyboardInterrupt:
                self.cancel()
                raise
            finally:
                self.session.removeTag(self._tag)
                for key, old in changed.items():
                    conf.set(key, old)
        except Exception as error:
            if self._was_cancelled:
                raise KeyboardInterrupt from None
            if isinstance(error, ConnectionError):
                raise RelearnError(f"Spark stopped: {_cause(error)}.") from None
            if isinstance(error, PySparkException) or type(error).__name__ == "Py4JJavaError":
                raise UnreadableData(f"Spark stopped: {_cause(error)}.") from None
            raise

    def _frame(
        self, content: pa.Table | exp.Query | exp.Expression, *, as_stored: bool = False
    ) -> Any:
        if isinstance(content, pa.Table):
            return self.session.createDataFrame(content)
        content = with_stand_ins(content, self.stand_ins)
        plain = content if as_stored else read_plainly(content, self._quirks)
        return self.session.sql(_DIALECT.generate(for_spark(plain), copy=False))

    def query(self, select: exp.Query | exp.Expression) -> pa.Table:
        with self.counted(), self._running():
            return self._frame(select).toArrow()

    def execute(self, statement: exp.Expression) -> None:
        if isinstance(statement, exp.Create) and statement.kind == "TABLE":
            parquet = exp.FileFormatProperty(this=exp.var("PARQUET"))
            statement.set("properties", exp.Properties(expressions=[parquet]))
        with self.counted(), self._running():
            self._frame(statement, as_stored=True)

    def cancel(self) -> None:
        self._was_cancelled = True
        # From another thread: this one may be a signal handler in the middle of a call to Spark.
        asking = threading.Thread(target=self.session.interruptTag, args=(self._tag,), daemon=True)
        asking.start()
        asking.join(5)

    def outline(self) -> list[TableInfo]:
        with self._running():
            names = {row.tableName for row in self.session.sql("SHOW TABLES").collect()}
            infos = [
                self._described(TableName(n))
                for n in sorted(names)
                if not n.startswith(WORK_PREFIX)
            ]
        # Our session's zone is UTC, so only collations need curing.
        self._quirks = {
            info.name: {c.name: "" if c.quirk == "zoned" else c.quirk for c in info.columns}
            for info in infos
        }
        return infos

    def _described(self, name: TableName) -> TableInfo:
        try:
            fields = self.session.table(_spelled(name)).schema.fields
        except PySparkException as error:  # A view's table or a table's files have gone.
            return TableInfo(name, (), problem=f"{_cause(error)}.")
        return TableInfo(name, tuple(map(_column_info, fields)))

    def has_table(self, name: TableName) -> bool:
        """Whether it exists, after undoing any replacement that was broken off between its
        renames."""
        exists, old = self.session.catalog.tableExists, name._replace(name=_OLD + name.name)
        with self._running():
            if not exists(_spelled(name)) and exists(_spelled(old)):
                self._rename(old, name)
            return bool(exists(_spelled(name)))

    def _rename(self, old: TableName, new: TableName) -> None:
        self.session.sql(f"ALTER TABLE {_spelled(old)} RENAME TO {_spelled(new)}")

    def work_table(self, content: pa.Table | exp.Query) -> TableName:
        """A cached view, which Spark fills when a query first reads it."""
        name = self.new_work_name()
        with self._running():
            frame = self._views[name] = self._frame(content).cache()
            frame.createTempView(name.name)
        return name

    def drop(self, work_table: TableName) -> None:
        if self._views.pop(work_table, None) is not None:
            self.session.catalog.dropTempView(work_table.name)

    def write_table(self, name: TableName, content: pa.Table | exp.Query) -> None:
        """Atomic where the catalog can replace tables, as Delta and Iceberg can.

        Elsewhere the new table is written whole, and then swapped in by renaming.
        """
        new, old = (name._replace(name=prefix + name.name) for prefix in (_NEW, _OLD))
        is_there = self.has_table(name)
        with self.counted(), self._running():
            frame = self._frame(content, as_stored=True)
            with suppress(AnalysisException):
                frame.writeTo(_spelled(name)).createOrReplace()
                return
            for leftover in (new, old):
                self.session.sql(f"DROP TABLE IF EXISTS {_spelled(leftover)}")
            frame.write.saveAsTable(_spelled(new))
            if is_there:
                self._rename(name, old)
            self._rename(new, name)
            self.session.sql(f"DROP TABLE IF EXISTS {_spelled(old)}")

    @contextmanager
    def transaction(self) -> Iterator[None]:
        yield

    def close(self) -> None:
        with suppress(Exception):  # A session that has ended holds nothing any more.
            for name in list(self._views):
                self.drop(name)
            if self._owns_session:
                self.session.client.release_session()
                self.session.client.close()


def _parquet_tables(address: str) -> list[Path]:
    if address == LOCAL:
        return []
    if not address.startswith(f"{LOCAL}:"):
        raise RelearnError(f"Write {LOCAL}, {LOCAL}:FOLDER, or sc://host:port for Spark Connect.")
    folder = Path(address.removeprefix(f"{LOCAL}:")).expanduser().resolve()
    paths = sorted(folder.iterdir()) if folder.is_dir() else []
    tables = [path for path in paths if path.suffix == ".parquet" or any(path.glob("**/*.parquet"))]
    if not tables:
        raise RelearnError(f"{folder} holds no Parquet file or folder of them. Check the path.")
    return tables
