"""A windowed aggregate the slow, obvious way: join each example to its history, and group."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.engine.expressions import AS_OF, Scope
from relearn.engine.windows.split_body import OLDEST, without_part
from relearn.engine.windows.sql_parts import (
    SqlContext,
    halved,
    has_value,
    over,
    total_of,
    value_cell,
)
from relearn.logic.clauses import Aggregate
from relearn.logic.terms import Var, term_variables


def by_range_join(measure: Aggregate, context: SqlContext) -> exp.Select:
    """The value for each example that has groundings in the window."""
    assert measure.window is not None
    function, time_scale = measure.function, context.time_scale
    time, moment, value = map(sql.column, ("happened", "moment", "value"))
    stamp = context.splitter.split(measure).times.happened[0]
    result: Node
    if function in ("distinct", "active_days"):
        counted = value if function == "distinct" else time_scale.day_of(time)
        result = sql.cast(exp.Count(this=exp.Distinct(expressions=[counted])), "DOUBLE")
    elif function in ("min", "max"):
        result = (exp.Min if function == "min" else exp.Max)(this=value)
    elif function == OLDEST:
        result = exp.Min(this=time)
    elif function in ("since_first", "since_last"):
        extreme = (exp.Min if function == "since_first" else exp.Max)(this=time)
        result = time_scale.days_between(extreme, exp.Max(this=moment), stamp)
    elif measure.window.half_life:
        weight = halved(moment - time, measure, time_scale)
        count, total = exp.Sum(this=weight), exp.Sum(this=weight * value)
        result = total_of(function, count, total, is_weighted=True)
    else:
        result = total_of(function, sql.count_rows(), exp.Sum(this=value))
    rows = sql.subquery(rows_in_window(measure, context), "in_window")
    return context.result(result, rows, grouped=True)


def rows_in_window(
    measure: Aggregate,
    context: SqlContext,
    variables: Iterable[Var] = (),
    further: Callable[[Scope], Mapping[str, Node]] = lambda _: {},
) -> exp.Select:
    """A row for each example and each of its groundings in the window.

    The columns are the example's, `moment`, `happened`, `value` if there is one, and those that
    `further` makes of `variables`.
    """
    assert measure.window is not None
    window, time_scale = measure.window, context.time_scale
    literals, times, _ = context.splitter.split(measure)
    outputs = [*(variable for variable, _ in context.identity.values()), AS_OF, *times.variables]
    outputs += [*variables, *(() if measure.value is None else term_variables(measure.value))]
    block = context.plan(literals, outputs, nullable=times.nullable, of_examples=True)
    moment, time = time_scale.moment(block.scope), time_scale.latest(times.happened, block.scope)
    block.conditions.append(time_scale.later(time, window.gap) < moment)
    block.conditions += [time_scale.ticks(stamp, block.scope) < moment for stamp in times.arrived]
    if window.span is not None:
        block.conditions.append(time_scale.later(time, window.span) >= moment)
    if times.until:
        has_ended = time_scale.ticks(times.until, block.scope) < moment
        block.conditions.append(exp.Not(this=sql.coalesce(has_ended, sql.value(False))))
    found = context.example_columns(block.scope) | {"moment": moment, "happened": time}
    if measure.value is not None:
        value = value_cell(measure.function, measure.value, block.scope)
        block.conditions.append(has_value(measure.function, value))
        found["value"] = value.node()
    found |= further(block.scope)
    rows = block.select(found)
    return rows if window.last is None else _only_the_last(rows, list(found), measure, context)


def _only_the_last(
    rows: exp.Select, names: list[str], measure: Aggregate, context: SqlContext
) -> exp.Select:
    assert measure.window is not None
    kept = {name: sql.column(name, "past") for name in names}
    if not measure.part:
        rank = over(exp.Rank(), context.example_names, ["happened"], backwards=True)
        ranked = sql.select(kept | {"recency": rank}, sql.subquery(rows, "past"))
        is_recent = sql.column("recency") <= sql.value(measure.window.last)
        again = {name: node.copy() for name, node in kept.items()}
        return sql.select(again, sql.subquery(ranked, "past"), where=[is_recent])
    # The body alone decides which rows are the last. The part is then tested on those.
    whole = sql.subquery(rows_in_window(without_part(measure), context), "whole")
    examples = {name: sql.column(name) for name in context.example_names}
    oldest = sql.select(
        examples | {OLDEST: exp.Min(this=sql.column("happened"))},
        whole,
        group=[node.copy() for node in examples.values()],
    )
    same_example = sql.same_columns(context.example_names, "past", "starts")
    return sql.select(
        kept,
        sql.subquery(rows, "past"),
        joins=[exp.Join(this=sql.subquery(oldest, "starts"), on=same_example)],
        where=[sql.column("happened", "past") >= sql.column(OLDEST, "starts")],
    )
