"""A task as plain data: what a user asks for, and what a model remembers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from relearn.catalog.predicates import Argument, Predicate
from relearn.logic import clauses
from relearn.logic.terms import MOMENT, START, Expr, Value
from relearn.task.question.forecast import Forecast
from relearn.task.question.spans import Span

END_OF_DATA = "end"
QUESTION_FIELDS = ("entity", "horizon", "where", "assuming", "every", "lead", "steps")


@dataclass(frozen=True)
class TaskSpec:
    """Enough to build a task on a source, or on another of the same shape."""

    target: str | None = None
    time: str | None = None
    exclude: tuple[str, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    """JSON values: a task file's corrections, and the choices made when the task was built."""
    entity: str | None = None
    """With it the task is a forecast. It and the next four are the text of `--for` and so on."""
    horizon: str | None = None
    where: str | None = None
    assuming: str | None = None
    every: str | None = None
    test_from: str | None = None
    """The moment from which a forecast's moments are counted."""
    as_of: str | None = None
    """A forecast's one moment, for examples to score; `END_OF_DATA` for the latest."""
    keep: tuple[str, ...] = ()
    """The columns that rules may use, though they seem to tell the future."""
    lead: str | None = None
    steps: str | None = None
    weights: str | None = None
    counts: str | None = None
    """The column that weighs each example, or that says how many examples each row stands for."""


@dataclass(frozen=True)
class Leak:
    """A column that seems to give the label away.

    Attributes:
        column: Its name, as `table.column`.
        reason: Why it is suspected.
        used: Whether rules may read it all the same.
    """

    column: str
    reason: str
    used: bool = False
    table: str | None = None
    """Where the very rows of a table give it away, that table. `column` is then its key."""

    def as_dict(self) -> dict[str, Any]:
        """Give the leak as `relearn learn --json` prints it.

        Returns:
            JSON values.
        """
        return {"column": self.column, "reason": self.reason, "used": self.used}


@dataclass(frozen=True)
class Target:
    """The predicate to predict, and where its examples come from."""

    text: str
    """As a user would write it, such as `loan.status=B,D`."""
    head: clauses.Literal
    """The atom of an example, with a distinct variable for each of `arguments`."""
    arguments: tuple[Argument, ...]
    """Their `columns` name the key columns of examples and predictions."""
    universe: tuple[clauses.Literal, ...]
    """A body whose groundings of the head's variables are all the examples, for exported SQL."""
    kind: Literal["binary", "classes", "numeric"] = "binary"
    classes: tuple[Value, ...] = ()
    """For kind `classes`, the value that each label number stands for."""
    positive_values: tuple[Value, ...] = ()
    """For a binary column target, the values that count as positive."""
    world: str | None = None
    """The name of the key column that holds the world, in a source of several worlds."""
    moment: Predicate | None = None
    """The `column` predicate on the example's own row that gives its moment. No table holds
    a forecast's moments, so there it only tells their type, and whose row is the example's own."""
    source: Predicate | None = None
    """The predicate that holds the labels: the target column, link table or fact predicate."""
    forecast: Forecast | None = None
    """For a question about the future. The head is about an entity, and its key gains `as_of`."""
    horizon: Span | None = None
    """How long after an example's moment its label becomes known."""
    shares_labels: bool = True
    """Whether the labels of other examples may be evidence."""
    knows_label_times: bool = False
    """Whether it is plain, even without a horizon, when each label became known."""
    of_rows: Forecast | None = None
    """Where each row is one example: its `--where` and `--assuming`, and any measure as label."""

    @property
    def question(self) -> Forecast | None:
        """Whichever of `forecast` and `of_rows` it has."""
        return self.forecast or self.of_rows

    @property
    def window_start(self) -> Expr:
        """The term for the time at which the period to be predicted begins."""
        return START if self.forecast and self.forecast.starts_later else MOMENT

    @property
    def is_list(self) -> bool:
        """Whether it asks which items an entity will have, as `list(T.column)` does."""
        return self.forecast is not None and self.forecast.listed is not None

    @property
    def scored_columns(self) -> tuple[str, ...]:
        """The key columns of a prediction. A `list` target's end with the listed column."""
        keys, listed = self.key_columns, self.forecast and self.forecast.listed
        if not listed:
            return keys
        return (*keys, f"{listed.name}_listed" if listed.name in keys else listed.name)

    @property
    def entity_columns(self) -> tuple[str, ...]:
        """The key columns that its arguments have."""
        return tuple(name for argument in self.arguments for name in argument.columns)

    @property
    def key_columns(self) -> tuple[str, ...]:
        world = (self.world,) if self.world else ()
        return world + self.entity_columns + (self.forecast.time_columns if self.forecast else ())
