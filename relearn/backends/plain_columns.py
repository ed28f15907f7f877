"""Reads columns with a quirk so that they mean the same on every engine and under any setting."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import TypeAlias

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Quirk, TableName
from relearn.backends.sql import Node

Quirks: TypeAlias = Mapping[TableName, Mapping[str, Quirk]]
"""For some tables, every column with its quirk, which may be empty."""

_UTF8 = (
    r"^([\x01-\x7f]|[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3})*$"
)


def _decoded(column: Node) -> Node:
    """PostgreSQL's unchecked bytes: as they are if they are UTF-8, and else taken for Latin-1."""
    text = sql.cast(column, "TEXT")
    recoded = sql.call("CONVERT", sql.call("CONVERT_TO", text, "SQL_ASCII"), "LATIN1", "UTF8")
    is_utf8 = exp.RegexpLike(this=text.copy(), expression=sql.value(_UTF8))
    mended = sql.case([(is_utf8, text.copy())], sql.call("CONVERT_FROM", recoded, "SQL_ASCII"))
    return sql.in_byte_order(mended)


def _as_typed(column: Node) -> Node:
    """A FLOAT as MySQL shows it, such as 0.7, unless that is not the number that it holds."""
    shown = sql.cast(sql.cast(column.copy(), "TEXT"), "DOUBLE")
    is_whole = exp.EQ(this=sql.cast(shown.copy(), "FLOAT"), expression=column.copy())
    return sql.case([(is_whole, shown)], sql.cast(column, "DOUBLE"))


_CURES: dict[str, Callable[[Node], Node]] = {
    "": lambda column: column,
    **dict.fromkeys(("collated", "caseless", "padded"), sql.in_byte_order),
    "zoned": sql.in_utc,
    "rescaled": lambda column: sql.cast(column, "TIMESTAMP"),
    "money": lambda column: sql.cast(column, "DECIMAL"),
    "unencoded": _decoded,
    "duration": lambda column: sql.cast(
        exp.Extract(this=exp.var("EPOCH"), expression=column), "DOUBLE"
    ),
    "network": lambda column: sql.in_byte_order(sql.call("ABBREV", sql.cast(column, "INET"))),
    "single": _as_typed,
}


def tables_read(tree: Node) -> Iterator[tuple[TableName, exp.Table]]:
    """Each mention of a stored table, as opposed to one of the query's own CTEs."""
    own = {cte.alias for cte in tree.find_all(exp.CTE)}
    for node in list(tree.find_all(exp.Table)):
        if node.db or node.name not in own:
            yield TableName(node.name, node.db or None), node


def with_stand_ins(tree: Node, stand_ins: Mapping[TableName, TableName]) -> Node:
    """Put in the place of each derived table the work table that holds it. Changes the tree."""
    for name, node in tables_read(tree) if stand_ins else ():
        if name in stand_ins:
            standing_in = sql.table(stand_ins[name], node.alias_or_name)
            standing_in.set("joins", node.args.get("joins"))
            node.replace(standing_in)
    return tree


def read_plainly(tree: Node, quirks: Quirks) -> Node:
    """Put in the place of each table a subquery that cures the columns read. Changes the tree."""
    if not quirks:
        return tree
    places = [(name, node) for name, node in tables_read(tree) if name in quirks]
    for name, node, read in [(n, node, columns_read(node, quirks[n])) for n, node in places]:
        if any(quirks[name][column] for column in read):
            cured = {column: _CURES[quirks[name][column]](sql.column(column)) for column in read}
            standing_in = sql.subquery(sql.select(cured, sql.table(name)), node.alias_or_name)
            standing_in.set("joins", node.args.get("joins"))  # It may begin a bracketed join.
            node.replace(standing_in)
    return tree


def columns_read(table: exp.Table, columns: Collection[str]) -> list[str]:
    """Those of a table's `columns` that its query reads at this mention of it."""
    select = table.parent_select
    if select is None:
        return []
    if select.is_star:
        return list(columns)
    mentioned = {
        column.name
        for column in select.find_all(exp.Column)
        if column.table == table.alias_or_name
        or (not column.table and column.parent_select is select)
    }
    return [column for column in columns if column in mentioned]
