"""Small sqlglot constructors that quote every name and value, and skip sqlglot's parser."""

from __future__ import annotations

import datetime
import decimal
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from sqlglot import exp

from relearn.backends.base import TableName

Node = Any
"""A sqlglot node. Its base class differs between sqlglot releases."""


def name(text: str) -> exp.Identifier:
    return exp.Identifier(this=text, quoted=True)


def column(column_name: str, source: str | None = None) -> exp.Column:
    return exp.Column(this=name(column_name), table=name(source) if source else None)


def table(table_name: TableName, alias: str | None = None) -> exp.Table:
    return exp.Table(
        this=name(table_name.name),
        db=name(table_name.schema) if table_name.schema else None,
        alias=exp.TableAlias(this=name(alias)) if alias and alias != table_name.name else None,
    )


def subquery(query: Node, alias: str) -> exp.Subquery:
    return exp.Subquery(this=query, alias=exp.TableAlias(this=name(alias)))


def cast(node: Node, type_name: str) -> exp.Cast:
    return exp.Cast(this=node, to=exp.DataType(this=exp.DataType.Type[type_name]))


def value(constant: object) -> Node:
    if constant is None:
        return exp.Null()
    if isinstance(constant, bool):
        return exp.Boolean(this=constant)
    if isinstance(constant, float):
        if not math.isfinite(constant):
            spelling = {math.inf: "Infinity", -math.inf: "-Infinity"}.get(constant, "NaN")
            return cast(exp.Literal(this=spelling, is_string=True), "DOUBLE")
        # Without an exponent most engines read a decimal, and may round it to single precision.
        text = repr(float(constant))
        is_exact = abs(constant) < 2**16 and (constant * 256).is_integer()
        return _number(text if "e" in text or is_exact else f"{text}e0")
    if isinstance(constant, int | decimal.Decimal):
        return _number(str(constant))
    if isinstance(constant, datetime.datetime):
        return cast(value(constant.isoformat(" ")), "TIMESTAMP")
    if isinstance(constant, datetime.date):
        return cast(value(constant.isoformat()), "DATE")
    return exp.Literal(this=str(constant), is_string=True)


def _number(text: str) -> Node:
    literal = exp.Literal(this=text.lstrip("-"), is_string=False)
    return exp.Neg(this=literal) if text.startswith("-") else literal


def call(function: str, *arguments: Node | str | int) -> exp.Anonymous:
    """A function under this very name, which sqlglot will not translate."""
    return exp.Anonymous(this=function, expressions=[_node(argument) for argument in arguments])


def joined(first: Node | str, *others: Node | str) -> Node:
    """The texts one after another: NULL if any is."""
    text = _node(first)
    for other in others:
        text = exp.DPipe(this=text, expression=_node(other))
    return text


def _node(argument: Node | str | int) -> Node:
    return value(argument) if isinstance(argument, str | int) else argument


def wrap(node: Node, wrapper: Callable[[Node], Node]) -> None:
    """Put in a node's place in its tree what `wrapper` makes of it."""
    place = node.replace(exp.Null())
    place.replace(wrapper(node))


def in_byte_order(text: Node) -> exp.Collate:
    """Text that is compared and sorted byte for byte, whatever its type and collation."""
    return exp.Collate(this=cast(text, "TEXT"), expression=name("C"))


def in_utc(moment: Node) -> exp.AtTimeZone:
    """What a clock in UTC showed at a moment that has a zone."""
    return exp.AtTimeZone(this=moment, zone=value("UTC"))


def from_utc(clock: Node) -> exp.AtTimeZone:
    """The reverse of `in_utc`. PostgreSQL and DuckDB spell both alike, and the others do not."""
    moment = in_utc(clock)
    moment.meta["back"] = True
    return moment


def count_rows() -> exp.Count:
    return exp.Count(this=exp.Star())


def is_null(node: Node) -> exp.Is:
    return exp.Is(this=node, expression=exp.Null())


def not_null(node: Node) -> exp.Not:
    return exp.Not(this=is_null(node))


def balanced_sum(terms: Sequence[Node]) -> Node:
    """A sum as a balanced tree, since thousands of terms in a row would nest too deeply."""
    if len(terms) < 2:
        return terms[0] if terms else cast(value(0), "DOUBLE")
    middle = len(terms) // 2
    right = balanced_sum(terms[middle:])
    return exp.Add(
        this=balanced_sum(terms[:middle]), expression=exp.Paren(this=right) if middle > 1 else right
    )


def coalesce(node: Node, fallback: Node) -> exp.Coalesce:
    return exp.Coalesce(this=node, expressions=[fallback])


def case(branches: Iterable[tuple[Node, Node]], otherwise: Node = None) -> exp.Case:
    ifs = [exp.If(this=condition, true=result) for condition, result in branches]
    return exp.Case(ifs=ifs, default=otherwise)


def all_of(conditions: Iterable[Node]) -> Node:
    """The conjunction, or None when there are no conditions."""
    combined = None
    for condition in conditions:
        operand = exp.Paren(this=condition) if isinstance(condition, exp.Or) else condition
        combined = operand if combined is None else exp.And(this=combined, expression=operand)
    return combined


def select(
    columns: Mapping[str, Node],
    source: Node = None,
    *,
    joins: Iterable[exp.Join] = (),
    where: Iterable[Node] = (),
    group: Iterable[Node] = (),
    distinct: bool = False,
) -> exp.Select:
    """`SELECT node AS name, ... FROM source`, with whichever other parts are given."""
    condition, keys = all_of(where), list(group)
    return exp.Select(
        expressions=[
            node
            if isinstance(node, exp.Column) and node.name == alias
            else exp.Alias(this=node, alias=name(alias))
            for alias, node in columns.items()
        ],
        distinct=exp.Distinct() if distinct else None,
        from_=exp.From(this=source) if source is not None else None,
        joins=list(joins) or None,
        where=exp.Where(this=condition) if condition is not None else None,
        group=exp.Group(expressions=keys) if keys else None,
    )


def around(query: Node, joins: Iterable[exp.Join] = (), where: Iterable[Node] = ()) -> exp.Select:
    """A SELECT of a query's columns, which it knows as `scored`.

    The query's CTEs move out, since not every engine nests them.
    """
    ctes = query.args.get("with_") and query.args["with_"].pop()
    columns = {each: column(each, "scored") for each in query.named_selects}
    outer = select(columns, subquery(query, "scored"), joins=joins, where=where)
    outer.set("with_", ctes)
    return outer


def union_all(queries: Iterable[Node]) -> Node:
    combined = None
    for query in queries:
        combined = (
            query
            if combined is None
            else exp.Union(this=combined, expression=query, distinct=False)
        )
    return combined


def same_columns(names: Iterable[str], left: str, right: str) -> Node:
    """The join condition that two sources agree on these columns."""
    pairs = (exp.EQ(this=column(n, left), expression=column(n, right)) for n in names)
    return all_of(pairs) or value(True)
