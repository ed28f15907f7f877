"""A windowed aggregate the slow, obvious way: join each example to its history, and group."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.engine.expressions import AS_OF, Scope
from relearn.engine.partial_joins import COUNT, median_query
from relearn.engine.windows.sql_parts import (
    EXTREMES,
    SqlContext,
    columns,
    halved,
    has_value,
    over,
    total_of,
    value_cell,
)
from relearn.logic.kinds.folds import ENDS, RowFold
from relearn.logic.terms import Var, term_variables


def by_range_join(measure: RowFold, context: SqlContext) -> exp.Select:
    """The value for each example that has groundings in the window."""
    assert measure.window is not None
    function, time_scale = measure.operation, context.time_scale
    time, moment, value = map(sql.column, ("happened", "moment", "value"))
    rows = sql.subquery(rows_in_window(measure, context), "in_window")
    result: Node
    if function == "median":
        each = columns(*context.example_names) | {"_value": value, COUNT: sql.value(1)}
        medians = median_query(sql.select(each, rows), context.example_names, "value")
        return context.result(sql.column("value"), sql.subquery(medians, "medians"))
    if function == "distinct":
        counted = time_scale.day_of(time) if measure.clock else value
        result = sql.cast(exp.Count(this=exp.Distinct(expressions=[counted])), "DOUBLE")
    elif measure.clock:
        result = EXTREMES[function](this=time)
        if measure.clock == "age":
            stamp = context.splitter.split(measure).times.happened[0]
            result = time_scale.days_between(result, exp.Max(this=moment), stamp)
    elif function in EXTREMES:
        result = (exp.Min if function == "min" else exp.Max)(this=value)
    elif measure.window.half_life:
        weight = halved(moment - time, measure, time_scale)
        count, total = exp.Sum(this=weight), exp.Sum(this=weight * value)
        result = total_of(function, count, total, is_weighted=True)
    else:
        result = total_of(function, sql.count_rows(), exp.Sum(this=value))
    return context.result(result, rows, grouped=True)


def rows_in_window(
    measure: RowFold,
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
        value = value_cell(measure.operation, measure.value, block.scope)
        block.conditions.append(has_value(measure.operation, value))
        found["value"] = value.node()
    found |= further(block.scope)
    rows = block.select(found)
    if window.last is not None:
        rows = _only_the_last(rows, list(found), measure, context)
    if window.first is not None:
        rows = ranked_up_to(window.first, rows, list(found), context.example_names, latest=False)
    if measure.operation in ENDS and not measure.clock:
        rows = ranked_up_to(
            1, rows, list(found), context.example_names, latest=measure.operation == "last"
        )
    return rows


def ranked_up_to(
    most: int, rows: exp.Select, names: list[str], keys: list[str], *, latest: bool
) -> exp.Select:
    """For each key its earliest or its latest rows, with any that tie with those."""
    rank = over(exp.Rank(), keys, ["happened"], backwards=latest)
    ranked = sql.select(columns(*names) | {"place": rank}, sql.subquery(rows, "past"))
    is_near = sql.column("place") <= sql.value(most)
    return sql.select(columns(*names), sql.subquery(ranked, "past"), where=[is_near])


def _only_the_last(
    rows: exp.Select, names: list[str], measure: RowFold, context: SqlContext
) -> exp.Select:
    assert measure.window and measure.window.last
    if not measure.part:
        return ranked_up_to(measure.window.last, rows, names, context.example_names, latest=True)
    # The body alone decides which rows are the last. The part is then tested on those.
    whole = sql.subquery(rows_in_window(measure.without_part(), context), "whole")
    examples = {name: sql.column(name) for name in context.example_names}
    oldest = sql.select(
        examples | {"oldest": exp.Min(this=sql.column("happened"))},
        whole,
        group=[node.copy() for node in examples.values()],
    )
    same_example = sql.same_columns(context.example_names, "past", "starts")
    return sql.select(
        {name: sql.column(name, "past") for name in names},
        sql.subquery(rows, "past"),
        joins=[exp.Join(this=sql.subquery(oldest, "starts"), on=same_example)],
        where=[sql.column("happened", "past") >= sql.column("oldest", "starts")],
    )
