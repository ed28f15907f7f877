"""What a forecast's own target measured in the past, which is usually the best guide to it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import sqlglot
from sqlglot import exp

from relearn.backends.sql import Node
from relearn.boost.measurements.features import Feature
from relearn.boost.measurements.histories import whole_past
from relearn.boost.measurements.quantities import Quantity
from relearn.boost.measurements.scopes import Attribute, Literals, Scope, joined
from relearn.boost.measurements.seasons import (
    WEEK,
    WEEKS_OF_A_YEAR,
    YEAR,
    Rhythm,
    on_the_day,
    seasons,
)
from relearn.logic.clauses import Aggregate, Literal
from relearn.logic.kinds import KINDS, kind_of
from relearn.logic.kinds.pace import Pace, within
from relearn.logic.terms import START, Expr, Term, Value
from relearn.task.question.forecast import Measure
from relearn.task.task import Task

_TESTS = {exp.EQ: "=", exp.NEQ: "\\=", exp.LT: "<", exp.LTE: "=<", exp.GT: ">", exp.GTE: ">="}
_OPERATIONS = {exp.Add: "+", exp.Sub: "-", exp.Mul: "*", exp.Div: "/"}
_PAST_FUNCTIONS = {"sum": ("sum",), "min": ("mean", "min"), "max": ("mean", "max")}
_PAST_FUNCTIONS |= {"distinct": ("distinct",), "list": ()}
_MOST_PAIRS = 3e7


def past_outcomes(task: Task, scope: Scope) -> Iterator[Feature]:
    """The target's own counts, shares and amounts over a scope's rows, if it is about those."""
    forecast = task.target.forecast
    if forecast is None or scope.clock is None or scope.filters:
        return
    table = task.vocabulary[scope.body[-1].signature].table
    columns = _own_columns(scope)
    for measure in forecast.outcomes:
        if measure.table == table and (test := _condition(measure, columns)) is not None:
            yield from _measured(measure, scope, test, columns)


def guesses(task: Task, scope: Scope, pace: Pace) -> Iterator[Feature]:
    """The target itself over earlier periods, and how long ago its last row came."""
    forecast = task.target.forecast
    if forecast is None or scope.filters or len(forecast.outcomes) != 1:
        return
    (measure,), columns = forecast.outcomes, _own_columns(scope)
    is_its_table = measure.table == task.vocabulary[scope.body[-1].signature].table
    if not is_its_table or (test := _condition(measure, columns)) is None:
        return
    rows, cost = whole_past(scope, Aggregate("count", joined(scope.body, test))), scope.cost + 0.5
    yield Feature(
        rows._replace(function="since_last"), scope, cost + 0.5, None, test, guess="recency"
    )
    if task.target.kind != "numeric" or forecast.label.sql != ":m0":
        return
    quantity = _quantity(measure, columns)
    if measure.function != "count":
        if quantity is None:
            return
        kind = "mean" if measure.function in ("first", "last") else measure.function
        rows = Aggregate(kind, joined(rows.body, quantity.chain), quantity.term, (), rows.window)
    if rows.function in KINDS:
        for guess, aggregate, extra in _earlier_periods(task, rows, pace):
            attribute = quantity.attribute if quantity else None
            yield Feature(aggregate, scope, cost + extra, attribute, test, guess=guess)


def _earlier_periods(
    task: Task, whole: Aggregate, pace: Pace
) -> Iterator[tuple[str, Aggregate, float]]:
    assert task.horizon is not None and whole.window is not None
    horizon, adds_up = task.horizon.days, kind_of(whole).is_total and kind_of(whole).may_fade

    def usual(rows: Aggregate, span: float, per: float = horizon) -> Aggregate:
        return within(rows, span=span, per=per if adds_up else None)

    yield "last", within(whole, span=horizon), 1
    if whole.function == "distinct":
        return  # Over a longer time there are more, but not in proportion.
    if not adds_up:
        yield "last", within(whole, last=1), 1
    for periods in (p for p in (3, 12) if p * horizon <= pace.history):
        yield "usual", usual(whole, periods * horizon), 1
    if adds_up and 10 * horizon <= pace.history:
        yield "usual", within(usual(whole, 20 * horizon), half_life=2 * horizon), 2
    if (rhythm := Rhythm.of(task)) is None:
        return
    year = YEAR if task.horizon.unit in ("mo", "y") else WEEKS_OF_A_YEAR
    start = task.target.window_start
    alike = {
        season.days: whole._replace(
            body=(*whole.body, *season.same_place(whole.window.time, start))
        )
        for season in seasons(rhythm)
        if math.isclose(season.width, horizon)
    }
    for length in (n for n in (1, WEEK, year) if 2 * horizon <= n <= pace.history):
        if (then := _a_season_ago(task, whole, length, alike.get(length), pace)) is None:
            continue
        yield "season", then, 1.5
        for span in dict.fromkeys([min(3 * horizon, length), length]):
            before = within(whole, span=length + span, gap=length)
            yield "scaled", then.against("*", within(whole, span=span).against("/", before)), 2.5
    for days, rows in alike.items():
        if 2 * days <= pace.history:
            yield "usual", usual(rows, min(4, pace.history // days) * days, days), 1.5


def _a_season_ago(
    task: Task, whole: Aggregate, length: int, alike: Aggregate | None, pace: Pace
) -> Aggregate | None:
    """The example's own window, so many days earlier. `alike` has the rows of its like."""
    forecast = task.target.forecast
    assert forecast is not None and whole.window is not None
    horizon, lead = forecast.horizon.days, forecast.lead.days if forecast.lead else 0
    if not forecast.steps and lead + horizon <= length:
        return within(whole, span=length - lead, gap=length - lead - horizon)
    if alike is not None:
        return within(alike, span=length)
    when, has_ended = whole.window.time, lead + (forecast.steps or 1) * horizon <= length
    if horizon == 1 and has_ended:
        return whole._replace(body=(*whole.body, on_the_day(when, -length, START)))
    # Steps of several days lie apart by no key, so each example is joined to its whole history.
    if horizon < 1 or not has_ended or len(task) * pace.rows > _MOST_PAIRS:
        return None
    ago = Expr("days", (when, START))
    inside = Literal("=<", (ago, length)), Literal(">", (ago, length - round(horizon)))
    return whole._replace(body=(*whole.body, *inside))


def _own_columns(scope: Scope) -> dict[str, Attribute]:
    """The columns of the scope's own rows, by name."""
    return {
        attribute.argument.columns[0]: attribute
        for attribute in scope.attributes
        if attribute.variable is not None and len(attribute.chain) <= 1 and attribute.place
    } | {
        node.arrival[0].arguments[1].columns[0]: Attribute(
            "category", node.chain, node.variable, node.arrival
        )
        for node in scope.nodes
        if node.arrival and node.arrival[1] == 1 and len(node.chain) == 1
    }


def _measured(
    measure: Measure, scope: Scope, test: Literals, columns: Mapping[str, Attribute]
) -> Iterator[Feature]:
    body, cost = joined(scope.body, test), scope.cost + 0.5
    if test:
        yield Feature(Aggregate("count", body), scope, cost, filter=test)
        yield Feature(Aggregate("share", scope.body, part=test), scope, cost, filter=test)
    if (quantity := _quantity(measure, columns)) is None:
        return
    quantity = quantity._replace(key=(*quantity.key, *test))
    for function in _PAST_FUNCTIONS.get(measure.function, ("mean",)):
        if quantity.attribute.kind == "number" or function == "distinct":
            aggregate = Aggregate(function, joined(body, quantity.chain), quantity.term)
            yield Feature(aggregate, scope, cost, quantity.attribute, (), quantity)


def _quantity(measure: Measure, columns: Mapping[str, Attribute]) -> Quantity | None:
    """What the target measures of each row: a column, or arithmetic on columns of numbers."""
    if measure.arithmetic is None:
        value = columns.get(measure.value.name) if measure.value else None
        if value is None or value.variable is None:
            return None
        return Quantity(value, value.chain, value.variable, (value.place,))
    read = [columns[field.name] for field in measure.arithmetic.fields if field.name in columns]
    term = _term(sqlglot.parse_one(measure.arithmetic.sql, read="duckdb"), columns)
    if term is None or not read:
        return None
    return Quantity(read[0], joined(*(column.chain for column in read)), term, (term,))


def _term(node: Node, columns: Mapping[str, Attribute]) -> Term | None:
    node = node.unnest()
    if isinstance(node, exp.Cast):
        return _term(node.this, columns)
    if isinstance(node, exp.Column):
        column = columns.get(node.name)
        return column.variable if column and column.kind == "number" else None
    if type(node) not in _OPERATIONS:
        return _constant(node)
    left, right = _term(node.this, columns), _term(node.expression, columns)
    return None if left is None or right is None else Expr(_OPERATIONS[type(node)], (left, right))


def _condition(measure: Measure, columns: Mapping[str, Attribute]) -> Literals | None:
    """The target's `where` as literals. None unless it only compares columns with constants."""
    if measure.condition is None:
        return ()
    tree = sqlglot.parse_one(measure.condition.sql, read="duckdb").unnest()
    parts = tree.flatten() if isinstance(tree, exp.And) else [tree]
    tests = [_test(part.unnest(), columns) for part in parts]
    return joined(*filter(None, tests)) if all(tests) else None


def _test(node: Node, columns: Mapping[str, Attribute]) -> Literals | None:
    column = node if isinstance(node, exp.Column) else node.this
    attribute = columns.get(column.name) if isinstance(column, exp.Column) else None
    if attribute is None or attribute.variable is None:
        return None
    variable, operands = attribute.variable, node.expressions or [node.args.get("expression")]
    if isinstance(node, exp.Column):
        return (*attribute.chain, Literal("=", (variable, True)))
    values = [value for operand in operands if (value := _constant(operand)) is not None]
    if len(values) < len(operands):
        return None
    if isinstance(node, exp.In):
        return (*attribute.chain, Literal("member", (variable, Expr("list", tuple(values)))))
    if type(node) in _TESTS:
        return (*attribute.chain, Literal(_TESTS[type(node)], (variable, values[0])))
    return None


def _constant(node: Node) -> Value | None:
    is_negative = isinstance(node, exp.Neg) and isinstance(node.this, exp.Literal)
    if not is_negative and not isinstance(node, exp.Literal | exp.Boolean):
        return None
    value = node.to_py()
    return value if isinstance(value, str | bool | int) else float(value)
