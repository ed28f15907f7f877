"""What every database must offer."""

from __future__ import annotations

import itertools
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple, TypeAlias

import pyarrow as pa
from sqlglot import exp

from relearn.errors import RelearnError
from relearn.runtime import warn

DataType: TypeAlias = Literal["text", "integer", "real", "boolean", "date", "timestamp", "other"]

ARROW_TYPES: dict[str, pa.DataType] = {
    "text": pa.string(),
    "integer": pa.int64(),
    "real": pa.float64(),
    "boolean": pa.bool_(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us"),
}
"""The Arrow type of each `DataType`. `other` has none."""

Quirk: TypeAlias = Literal[
    "",
    "collated",
    "caseless",
    "padded",
    "zoned",
    "rescaled",
    "money",
    "unencoded",
    "network",
    "single",
    "session",
    "duration",
]
"""Why a column's values would not mean the same on every engine and under every setting.

- `collated`: text that is not compared byte for byte. So are `caseless`, where letter case does
  not count, and `padded`, where spaces at the end do not.
- `zoned`: a time that is shown in the session's time zone.
- `rescaled`: DuckDB's timestamps in seconds, milliseconds or nanoseconds, as pandas makes them.
  Its optimiser misjudges the range of their years, and then drops rows that pass a test.
- `money`: PostgreSQL's type of that name, which no function takes for a number.
- `unencoded`: text in a database that does not know its encoding.
- `duration`: an interval, which is read as its seconds.
- `network`: PostgreSQL's `inet` and `cidr`, to which a cast to text would add `/32`.
- `single`: MySQL's FLOAT, which shows six digits and holds more.
- `session`: MySQL's TIMESTAMP. It is `zoned` there, and a copy of it is in UTC.
"""

WORK_PREFIX = "_relearn_"
PREDICTIONS_COMMENT = "Predictions written by relearn."
"""Marks a prediction table for those who may read it, but not the store that lists it."""


class UnreadableData(RelearnError):
    """A statement failed on what it read, and one that reads something else may succeed."""


class TableName(NamedTuple):
    """A table or view. `schema` is None in the connection's default schema."""

    name: str
    schema: str | None = None

    def __str__(self) -> str:
        return f"{self.schema}.{self.name}" if self.schema else self.name


class ColumnInfo(NamedTuple):
    """A column as its database declares it. `native_type` is the database's own name for it."""

    name: str
    data_type: DataType
    native_type: str = ""
    comment: str = ""
    quirk: Quirk = ""


class DeclaredKey(NamedTuple):
    columns: tuple[str, ...]
    ref_table: TableName
    ref_columns: tuple[str, ...]


@dataclass(frozen=True)
class TableInfo:
    """A table as its database declares it."""

    name: TableName
    columns: tuple[ColumnInfo, ...]
    primary_key: tuple[str, ...] = ()
    unique_keys: tuple[tuple[str, ...], ...] = ()
    foreign_keys: tuple[DeclaredKey, ...] = ()
    is_view: bool = False
    comment: str = ""
    problem: str = ""
    """Why it cannot be read, where the declarations alone show that."""
    ancestors: tuple[TableName, ...] = ()
    """The tables that it inherits from, and which so hold its rows too."""
    is_part: bool = False
    """Whether it adds no column to theirs, like a partition."""
    hides_rows: bool = False
    """Whether a policy lets this role see only some of its rows."""


def warn_skipped(table: TableInfo, reason: object) -> None:
    warn(f"The {'view' if table.is_view else 'table'} {table.name} was skipped. {reason}")


class Backend(ABC):
    """Runs sqlglot trees. Failures that a user can mend are raised as `RelearnError`."""

    dialect: ClassVar[str]
    queries_per_statement: ClassVar[int] = 1
    """How many counting queries to send as one `UNION ALL`: many where a round trip is dear."""

    fetchable_rows: ClassVar[int] = 0
    """Up to this size, a table is sooner fetched and profiled in Arrow than asked about in SQL."""

    transactional: ClassVar[bool] = True
    """Whether `transaction` can roll back."""

    def __init__(self) -> None:
        self.statement_count = 0
        self.statement_seconds = 0.0
        self._work_prefix = f"{WORK_PREFIX}{uuid.uuid4().hex[:8]}_"
        self._work_numbers = itertools.count()
        self.stand_ins: dict[TableName, TableName] = {}
        """For a table that relearn derives, and queries name like any other: its work table."""

    def new_work_name(self) -> TableName:
        return TableName(f"{self._work_prefix}{next(self._work_numbers)}")

    @contextmanager
    def counted(self) -> Iterator[None]:
        """Adds one statement, and the time that it takes, to the backend's totals."""
        started = time.perf_counter()
        try:
            yield
        finally:
            self.statement_count += 1
            self.statement_seconds += time.perf_counter() - started

    @property
    def can_fork(self) -> bool:
        """Whether a copy of this process, made inside `without_threads`, may go on querying."""
        return False

    def without_threads(self) -> AbstractContextManager[None]:
        return nullcontext()

    def snapshot(self) -> AbstractContextManager[None]:
        """Inside, every query sees the same data, if the database can see to that."""
        return nullcontext()

    def cancel(self) -> None:  # noqa: B027
        """Make the running statement, if any, raise `KeyboardInterrupt`."""

    @abstractmethod
    def query(self, select: exp.Query | exp.Expression) -> pa.Table:
        """Run a query. The tree is consumed: rendering may change it."""

    def query_in_bulk(self, select: exp.Select) -> pa.Table:
        """Run a query for very many rows of plain types, in any order."""
        return self.query(select)

    def query_planned(self, selects: Iterable[exp.Query]) -> Generator[pa.Table, None, None]:
        """The results, in order, of small queries whose joins are written in the best order.

        A backend may read ahead, and run several at once.
        """
        yield from map(self.query, selects)

    @abstractmethod
    def execute(self, statement: exp.Expression) -> None:
        """Run a statement that returns nothing. Call it inside `transaction`."""

    @abstractmethod
    def outline(self) -> list[TableInfo]:
        """The user's tables and views, in name order, without work tables or the store.

        None of them is read, and only `opened` makes sure of their columns' types.
        """

    def opened(self, tables: Sequence[TableInfo]) -> list[TableInfo]:
        """Ready these tables of the outline for queries. One that fails is named and left out."""
        for table in tables:
            if table.problem:
                warn_skipped(table, table.problem)
            elif table.hides_rows:
                warn(
                    f"Row security may hide rows of {table.name} from this role, and only the "
                    "others are used. For all of them, connect as a role with BYPASSRLS."
                )
        return [table for table in tables if not table.problem]

    def tables(self) -> list[TableInfo]:
        """All that can be read."""
        return self.opened(self.outline())

    def has_table(self, name: TableName) -> bool:
        """Whether a table or view of this name exists. A backend that holds a store looks there."""
        return any(table.name == name for table in self.outline())

    @abstractmethod
    def work_table(self, content: pa.Table | exp.Query) -> TableName:
        """Hold rows, or a query's result, under a private name until `drop` or `close`."""

    @abstractmethod
    def drop(self, work_table: TableName) -> None:
        """Release a work table."""

    @abstractmethod
    def write_table(self, name: TableName, content: pa.Table | exp.Query) -> None:
        """Create or replace a lasting table. Call it inside `transaction`."""

    def mark_as_predictions(self, name: TableName) -> None:  # noqa: B027
        """Give a table `PREDICTIONS_COMMENT`, where roles can have different rights."""

    @abstractmethod
    def transaction(self) -> AbstractContextManager[None]:
        """Take write access; commit on success and roll back on any exception."""

    @abstractmethod
    def close(self) -> None:
        """Drop the work tables, and close the connection unless it was handed in."""
