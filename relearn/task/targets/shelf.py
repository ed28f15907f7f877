"""Which items may be suggested: those that their table lists today, and that pass `--among`."""

from __future__ import annotations

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.sql import Node
from relearn.catalog import names
from relearn.catalog.layout import Layout, StoredColumn, StoredTable, TableCatalog, find_table
from relearn.catalog.rows import Read, is_stored, read_table
from relearn.catalog.schema import Catalog
from relearn.errors import RelearnError, nearest
from relearn.task.question.text import parse_question
from relearn.task.question.types import FAMILIES, TypeChecker
from relearn.task.resolved import Counterpart
from relearn.task.spec import Target


def shelf_query(
    target: Target, layout: Layout, catalog: Catalog | None, among: str | None
) -> exp.Select | None:
    """The keys of the items, as `item_0` and on. None if any item will do.

    `target` and `layout` are as a model recorded them. The query is for the tables of `catalog`, or
    else for the recorded ones. A link table's items are always those of their table.
    """
    if among is not None and not (layout.tables and (target.is_list or len(target.arguments) == 2)):
        raise RelearnError("--among is for a link table or a list target. Leave it out.")
    if among is None and not target.is_list:
        return None
    name, key, has_own_table = _item_key(target, layout)
    source = Counterpart(catalog, layout, None) if isinstance(catalog, TableCatalog) else None
    problem = next(filter(None, (source.match(name, c).problem for c in key)), "") if source else ""
    if among is None and (problem or not has_own_table):
        return None
    if problem:
        raise RelearnError(problem)
    table = layout.by_name[name]
    columns = _columns(table, source)
    if not has_own_table:  # Its other columns tell of one link, and not of the item.
        columns = {column: columns[column] for column in key}
    read = {f"item_{number}": columns[column][1] for number, column in enumerate(key)}
    shown = {alias: sql.column(alias) for alias in read}
    where = [] if among is None else [_test(among, name, columns, read)]
    rows = sql.subquery(read_table(source.tables[name].name if source else name, read), "listed")
    return sql.select(shown, rows, where=where, distinct=True)


def _item_key(target: Target, layout: Layout) -> tuple[TableName, tuple[str, ...], bool]:
    """The items' own table and key. If they have none, the links' table and its column of them."""
    if target.forecast and target.forecast.listed:
        table, columns = target.forecast.outcomes[0].table, [target.forecast.listed.name]
    else:
        assert target.source is not None
        table, columns = target.source.table, list(target.source.arguments[-1].columns)
    for key in layout.foreign_keys:
        if (key.table, list(key.columns)) == (table, columns):
            return key.ref_table, key.ref_columns, True
    return table, tuple(columns), False


def _columns(
    table: StoredTable, source: Counterpart | None
) -> dict[str, tuple[StoredColumn, Read]]:
    """Each is read as it was in learning, unless it has been added or changed since."""
    if source is None:
        return {c.name: (c, (c.name, c.reading)) for c in table.columns if is_stored(c.reading)}
    found = _columns(source.tables[table.name], None)
    for column in table.columns:
        if is_stored(column.reading) and not (now := source.match(table.name, column.name)).problem:
            found[column.name] = column, (now.name, now.reading)
    return found


def _test(
    among: str,
    table: TableName,
    columns: dict[str, tuple[StoredColumn, Read]],
    read: dict[str, Read],
) -> Node:
    """The test over aliases for the columns that it names, which are added to `read`."""
    written = parse_question(among, "--among")
    if written.calls:
        raise written.calls[0].place.error(f"only the columns of {table} may stand here.")
    tree = exp.Paren(this=written.tree.copy())

    def named(node: Node) -> str:
        place, owner = written.place.around(node), ".".join(part.name for part in node.parts[:-1])
        if owner and find_table(owner, [table]) is None:
            raise place.error(f"only the columns of {table} may stand here.")
        if (name := names.find(node.name, columns)) is None:
            raise place.error(
                f"the items have no column {node.name!r}. {nearest(node.name, columns)}"
            )
        if columns[name][0].doubt:
            raise place.error(columns[name][0].doubt)
        return name

    def family_of(node: Node) -> str:
        data_type = columns[named(node)][0].data_type
        return FAMILIES.get(data_type, data_type)

    flags = {n.name for n in tree.find_all(exp.Column) if columns[named(n)][0].kind == "boolean"}
    checked = exp.Paren(
        this=TypeChecker(written.place, family_of, flags).checked(tree.this, is_test=True)
    )
    for node in list(checked.find_all(exp.Column)):
        alias = f"field_{len(read)}"
        read[alias] = columns[named(node)][1]
        node.replace(sql.column(alias))
    return checked
