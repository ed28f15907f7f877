"""What the two ways of writing a windowed aggregate as SQL have in common."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.engine import expressions
from relearn.engine.expressions import Cell, Scope
from relearn.engine.group_constants import DECIMALS, rounded_sql
from relearn.engine.named_queries import NamedQueries
from relearn.engine.partial_joins import Block
from relearn.engine.plan_joins import Planner
from relearn.engine.windows.split_body import Splitter
from relearn.engine.windows.time_scale import TimeScale, quotient
from relearn.errors import RelearnError
from relearn.logic.clauses import Literal
from relearn.logic.kinds.folds import RowFold
from relearn.logic.printing import term_text
from relearn.logic.terms import Term, Var

EXTREMES: Mapping[str, type[exp.AggFunc]] = {
    **dict.fromkeys(("min", "first"), exp.Min),
    **dict.fromkeys(("max", "last"), exp.Max),
}
"""The ends of a window are the extremes of its times."""


@dataclass(frozen=True)
class SqlContext:
    """The query that a windowed aggregate becomes part of."""

    planner: Planner
    splitter: Splitter
    time_scale: TimeScale
    examples: Callable[[], Block]
    """A fresh block of the examples."""
    identity: Mapping[str, tuple[Var, int]]
    """The columns that name an example in a result, each as a variable and which of its cells."""
    value: str
    """The name of the result's other column."""
    queries: NamedQueries

    def plan(
        self,
        body: Sequence[Literal],
        outputs: Iterable[Var],
        *,
        nullable: Sequence[Var] = (),
        of_examples: bool,
    ) -> Block:
        """A row for each grounding. Without the examples, no row is hidden for its time."""
        planner = replace(self.planner, vocabulary=self.splitter.vocabulary, may_group=False)
        if not of_examples:
            return replace(planner, moment_filter=None).plan(body, [*outputs], nullable=nullable)
        return planner.plan(body, [*outputs], self.examples(), nullable=nullable)

    @property
    def example_names(self) -> list[str]:
        """What the identity's columns are called on the way, where no name of ours can clash."""
        return [f"example_{number}" for number in range(1, len(self.identity) + 1)]

    def example_columns(self, scope: Scope) -> dict[str, Node]:
        cells = (scope[variable][part] for variable, part in self.identity.values())
        return {name: cell.node() for name, cell in zip(self.example_names, cells, strict=True)}

    def result(
        self, value: Node, source: Node, *, where: Iterable[Node] = (), grouped: bool = False
    ) -> exp.Select:
        named = dict(zip(self.identity, self.example_names, strict=True))
        alias = source.alias_or_name
        columns = {name: sql.column(inner, alias) for name, inner in named.items()}
        group = [node.copy() for node in columns.values()] if grouped else []
        return sql.select(columns | {self.value: value}, source, where=where, group=group)


def columns(*names: str) -> dict[str, Node]:
    return {name: sql.column(name) for name in names}


def value_cell(function: str, value: Term, scope: Scope) -> Cell:
    """What an aggregate function reads of a grounding: any one value, or a double."""
    if function != "distinct":
        return Cell("real", tree=_double(expressions.number(value, scope)))
    cells = expressions.cells(value, scope)
    if len(cells) != 1:
        raise RelearnError(f"{term_text(value)} stands for a row, which has no single value.")
    return cells[0]


def _double(cell: Cell) -> Node:
    node = cell.node()
    if isinstance(node, exp.Cast) and node.to.is_type("DOUBLE"):
        return node
    return sql.cast(node, "DOUBLE")


def has_value(function: str, cell: Cell) -> Node:
    """An infinite number or a NaN counts as missing: it would spoil a running sum for good."""
    if function == "distinct":
        return sql.not_null(cell.node())
    return exp.Abs(this=cell.node()) <= sql.value(sys.float_info.max)


def halved(age: Node, measure: RowFold, time_scale: TimeScale) -> Node:
    """The weight of a grounding that is so many ticks old."""
    assert measure.window and measure.window.half_life
    half_lives = quotient(age, sql.value(time_scale.length(measure.window.half_life)))
    return exp.Pow(this=sql.cast(sql.value(0.5), "DOUBLE"), expression=half_lives)


def total_of(function: str, count: Node, total: Node, *, is_weighted: bool = False) -> Node:
    """A count, sum or mean, from the number of groundings and the sum of their values."""
    if function == "mean":
        mean = quotient(total, exp.Nullif(this=count, expression=sql.value(0)))
        return rounded_sql(mean, DECIMALS["mean"])
    if function == "sum":
        return rounded_sql(total, DECIMALS["sum"])
    return rounded_sql(count, DECIMALS["mean"]) if is_weighted else sql.cast(count, "DOUBLE")


def over(
    function: Node,
    partition: Iterable[str],
    order: Iterable[str] = (),
    frame: exp.WindowSpec | None = None,
    *,
    backwards: bool = False,
) -> exp.Window:
    ordered = [exp.Ordered(this=sql.column(name), desc=backwards or None) for name in order]
    return exp.Window(
        this=function,
        partition_by=[sql.column(name) for name in partition],
        order=exp.Order(expressions=ordered) if ordered else None,
        spec=frame,
    )
