"""Several keys in `--for`: a derived table lists their combinations, and the entities are its rows.

It is joined and dated like any other table. The database holds it as a work table, and an exported
query as a CTE.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend, TableName
from relearn.catalog import names
from relearn.catalog.layout import ColumnName, Layout, StoredColumn, StoredTable, TableCatalog
from relearn.catalog.rows import origin
from relearn.catalog.schema import ForeignKey
from relearn.catalog.vocabulary import plain_name
from relearn.errors import RelearnError
from relearn.task.draft import Draft
from relearn.task.forecasts.queries import combinations
from relearn.task.question.forecast import Entities, Field, RouteStep
from relearn.task.question.target_text import Place
from relearn.task.time.moment_column import unused_name
from relearn.task.time.timing import TableTiming

_Definition = tuple[RouteStep, tuple[str, ...]]
_NAMES: WeakKeyDictionary[Backend, dict[_Definition, TableName]] = WeakKeyDictionary()
_CATALOGS: WeakKeyDictionary[TableCatalog, dict[_Definition, TableCatalog]] = WeakKeyDictionary()


def series_of(draft: Draft, keys: Sequence[Place]) -> tuple[Place, RouteStep]:
    """Give a dated draft the table of these keys' combinations. Returns it, and its definition."""
    layout, source = draft.layout, draft.source()
    table = layout.by_name[keys[0].table.name]
    if table.dated_by is None:
        raise RelearnError(
            f"{table.name} has no date that says when a combination of its keys first came. Name "
            f"it with --time {table.name}.COLUMN, or under dated_by in a task file."
        )
    own = [table.by_name[column.name] for _, column in keys if column]
    date, fields = table.by_name[table.dated_by], []
    for column in (*own, date):
        if (match := source.match(table.name, column.name)).problem:
            raise RelearnError(match.problem)
        fields.append(Field(match.name, match.reading, column.data_type))
    listed_from = RouteStep(source.tables[table.name].name, tuple(fields[:-1]), date=fields[-1])

    key = tuple(column.name for column in own)
    first = unused_name(table, f"first_{origin(table.name, date.name, date.reading)[1]}")
    columns = tuple(
        StoredColumn(name, c.data_type, c.kind, c.distinct, 0, c.data_type)
        for name, c in zip((*key, first), (*own, date), strict=True)
    )
    name = _free_name(_noun(key), list(layout.by_name))
    series = StoredTable(name, 0, columns, key, dated_by=first, is_derived=True)
    draft.catalog = _with_series(draft.catalog, series, listed_from)
    series = replace(series, rows=draft.catalog.tables[-1].rows)
    draft.layout = _joined(layout, table, series)
    is_daily = table.dated_by in draft.timing.of(table.name).whole_days
    draft.timing = draft.timing.changed(TableTiming(name, first, whole_days=(first,) * is_daily))
    return Place(series), listed_from


def _noun(key: Sequence[str]) -> str:
    """
    >>> _noun(["store_id", "ProductKey"])
    'store_product'
    """
    words = (word for name in key for word in names.words(name) if word not in names.KEY_WORDS)
    return plain_name("_".join(words))[:50]


def _free_name(wish: str, taken: Sequence[TableName]) -> TableName:
    while any(names.squashed(wish) == names.squashed(table.name) for table in taken):
        wish += "_series"
    return TableName(wish)


def _with_series(catalog: TableCatalog, series: StoredTable, rows: RouteStep) -> TableCatalog:
    """The catalog with that table as its last, filled once for each reading of the source."""
    backend, definition = catalog.backend, (rows, tuple(series.by_name))
    named, known = _NAMES.setdefault(backend, {}), _CATALOGS.setdefault(catalog, {})
    if definition not in named:
        taken = [*named.values(), *(table.name for table in catalog.tables)]
        named[definition] = _free_name(series.name.name, taken)
    name = named[definition]
    if catalog.tables[-1].name == name:
        return catalog
    if definition not in known:
        if name in backend.stand_ins:
            backend.drop(backend.stand_ins[name])
        backend.stand_ins[name] = backend.work_table(combinations(*definition))
        count = backend.query(sql.select({"rows": sql.count_rows()}, sql.table(name)))[0][0]
        filled = replace(series, name=name, rows=count.as_py())
        known[definition] = replace(catalog, tables=(*catalog.tables, filled))
    return known[definition]


def _joined(layout: Layout, source: StoredTable, series: StoredTable) -> Layout:
    """Each key leads where it does in `source`, and every table with all of them leads here."""
    key = series.primary_key
    keys = [
        replace(each, table=series.name)
        for each in layout.foreign_keys
        if each.table == source.name and set(each.columns) < set(key)
    ]
    for table in layout.tables:
        found = [list(_like(layout, source, name, table)) for name in key]
        columns = key if table is source else tuple(each[0] for each in found if len(each) == 1)
        if len(set(columns)) == len(key):
            keys.append(ForeignKey(table.name, columns, series.name, key))
    shared = tuple(
        (*group, *(ColumnName(series.name, c) for t, c in group if t == source.name and c in key))
        for group in layout.shared_keys
    )
    return Layout((*layout.tables, series), (*layout.foreign_keys, *keys), shared)


def _like(layout: Layout, source: StoredTable, name: str, table: StoredTable) -> Iterator[str]:
    """The columns of a table that hold the same kind of key as a column of `source`."""

    def ends(place: ColumnName) -> set[object]:
        own = (k for k in layout.foreign_keys if (k.table, k.columns) == (place.table, place[1:]))
        groups = (group for group in layout.shared_keys if place in group)
        return {*((k.ref_table, k.ref_columns) for k in own), *groups}

    ours, data_type = ends(ColumnName(source.name, name)), source.by_name[name].data_type
    for column in table.columns:
        is_namesake = names.squashed(column.name) == names.squashed(name)
        if ours & ends(ColumnName(table.name, column.name)) or (
            is_namesake and column.data_type == data_type and name != "id"
        ):
            yield column.name


def with_series_listed(query: exp.Query, entities: Entities) -> exp.Query:
    """An exported query, with the CTE that stands for any derived table. Changes the query."""
    if entities.listed_from and entities.date:
        columns = [field.name for field in (*entities.key, entities.date)]
        alias = exp.TableAlias(this=sql.name(entities.table.name))
        listed = exp.CTE(this=combinations(entities.listed_from, columns), alias=alias)
        others = query.args["with_"].expressions if query.args.get("with_") else []
        query.set("with_", exp.With(expressions=[listed, *others]))
    return query
