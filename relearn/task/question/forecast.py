"""A question about the future, bound to one source's tables. A model remembers it.

An example is an entity at a moment. It sees what lies strictly before the moment, and its label is
about the rows from the moment up to, but not including, one horizon later.
"""

from __future__ import annotations

from dataclasses import dataclass

from relearn.backends.base import DataType, TableName
from relearn.task.question.spans import Span

MOMENT_COLUMN = "as_of"
LABEL_COLUMN = "label"


@dataclass(frozen=True)
class Field:
    """A column that a question reads."""

    name: str
    reading: str
    data_type: DataType
    is_whole_day: bool = False
    """It holds only a day, which counts as that day's end."""
    is_hidden_until_past: bool = False
    """It is a date that tests on the past see as missing until it has come about."""


@dataclass(frozen=True)
class RouteStep:
    """One table on the way from an entity to the rows that are measured."""

    table: TableName
    entry: tuple[Field, ...]
    """The key by which it is joined to the step before, or to the entity."""
    exit: tuple[Field, ...] = ()
    date: Field | None = None


@dataclass(frozen=True)
class Formula:
    """An expression over one table's `fields`, and over `measures`, written `:m0`, `:m1`, ..."""

    sql: str
    fields: tuple[Field, ...] = ()
    measures: tuple[Measure, ...] = ()


@dataclass(frozen=True)
class Measure:
    """One value for each entity and moment, such as `sum(orders.total where paid)`."""

    function: str
    route: tuple[RouteStep, ...]
    """It ends at the table that is measured."""
    value: Field | None = None
    condition: Formula | None = None
    is_future: bool = True
    look_back: Span | None = None
    """For a measure of the past. Without one, it covers all of the past."""
    row_key: tuple[Field, ...] = ()
    """For `first` and `last`: it orders rows of the same time."""
    may_repeat: bool = False
    """Whether the route can lead from an entity to one row in several ways. It counts once."""
    arithmetic: Formula | None = None
    """Where `value` is no column, how it is worked out from several: `quantity * price`."""

    @property
    def table(self) -> TableName:
        return self.route[-1].table

    @property
    def date(self) -> Field:
        date = self.route[-1].date
        assert date is not None
        return date


@dataclass(frozen=True)
class Entities:
    """Whom a forecast is about: a table's rows, or the different values of one of its columns."""

    table: TableName
    key: tuple[Field, ...]
    noun: str
    is_column: bool = False
    date: Field | None = None
    """An entity exists after this date of its first row. Without one, it always does."""


@dataclass(frozen=True)
class Forecast:
    entities: Entities
    horizon: Span
    label: Formula
    where: Formula | None = None
    assuming: Formula | None = None

    @property
    def is_calendar(self) -> bool:
        """Whether time is told by dates, rather than by numbers such as seasons."""
        return bool(self.horizon.unit)

    @property
    def outcomes(self) -> tuple[Measure, ...]:
        """The measures of the future that decide the label."""
        return tuple(measure for measure in self.label.measures if measure.is_future)

    @property
    def measures(self) -> tuple[Measure, ...]:
        """Every measure in the label, in `--where` and in `--assuming`."""
        formulas = filter(None, (self.label, self.where, self.assuming))
        return tuple(measure for formula in formulas for measure in formula.measures)

    @property
    def tables(self) -> set[TableName]:
        return {self.entities.table, *(step.table for m in self.measures for step in m.route)}

    @property
    def listed(self) -> Field | None:
        """For a `list` target, the column whose values are listed."""
        first = self.label.measures[0]
        return first.value if first.function == "list" else None
