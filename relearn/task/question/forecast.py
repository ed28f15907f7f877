"""A question about the future, bound to one source's tables. A model remembers it.

An example is an entity at a moment. It sees what lies strictly before the moment, and its label is
about the rows from the moment up to, but not including, one horizon later. A lead or a later step
moves that window on. The moments are a calendar's, or else each row has one of its own.
"""

from __future__ import annotations

from dataclasses import dataclass

from relearn.backends.base import DataType, TableName
from relearn.task.question.spans import Moment, Span

MOMENT_COLUMN = "as_of"
STEP_COLUMN = "step"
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
    known_at: str | None = None
    """Another field of its formula. Until that time has passed, tests see `until_then`."""
    until_then: str | int | float | bool | None = None

    @property
    def depends_on_moment(self) -> bool:
        return self.is_hidden_until_past or self.known_at is not None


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
    skips_own_row: bool = False
    """It measures the examples' own table, and so leaves out the example itself."""

    @property
    def table(self) -> TableName:
        return self.route[-1].table

    @property
    def is_timeless(self) -> bool:
        """Whether it covers every related row, such as all the lines of an order."""
        return self.route[-1].date is None

    @property
    def date(self) -> Field:
        date = self.route[-1].date
        assert date is not None
        return date


@dataclass(frozen=True)
class Entities:
    """Whom a forecast is about: a table's rows, or the different values of one of its columns.

    Without a `key`, it is about the source as a whole.
    """

    table: TableName
    key: tuple[Field, ...]
    noun: str
    is_column: bool = False
    date: Field | None = None
    """An entity exists after this date of its first row. Without one, it always does."""
    first_rows: RouteStep | None = None
    """Or else it exists after its first row in this table."""
    listed_from: RouteStep | None = None
    """Where `table` is derived: it lists the combinations of these keys, and their first dates."""
    are_examples: bool = False
    """Each row is an example once, and there is no calendar of moments."""
    moment: Field | None = None
    """For such a row, its own moment, if the task has time."""


@dataclass(frozen=True)
class Forecast:
    entities: Entities
    horizon: Span
    label: Formula
    where: Formula | None = None
    assuming: Formula | None = None
    lead: Span | None = None
    steps: int | None = None

    def start(self, moment: Moment, step: int = 1) -> Moment:
        """When the window of a step begins. It ends where that of the next step begins."""
        return self.horizon.after(self.lead.after(moment) if self.lead else moment, step - 1)

    def end(self, moment: Moment, step: int = 1) -> Moment:
        return self.start(moment, step + 1)

    @property
    def starts_later(self) -> bool:
        """Whether a window may begin after its moment."""
        return bool(self.lead or self.steps)

    @property
    def time_columns(self) -> tuple[str, ...]:
        """What the key of an example has besides its entity's."""
        if self.entities.are_examples:
            return ()
        return (MOMENT_COLUMN, STEP_COLUMN) if self.steps else (MOMENT_COLUMN,)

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
        own = {self.entities.table} if self.entities.key else set()
        return own | {step.table for measure in self.measures for step in measure.route}

    @property
    def listed(self) -> Field | None:
        """For a `list` target, the column whose values are listed."""
        return next((m.value for m in self.label.measures if m.function == "list"), None)
