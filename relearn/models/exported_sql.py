"""Fits a model's query to tables as they are stored, so that it runs without relearn.

Learning reads columns through a backend that cures their quirks, and files after cleaning them.
An exported query must do both itself. A dbt model is such a query with its tables left to dbt.
"""

from __future__ import annotations

import json
import re
import uuid
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import Backend, Quirk, TableName
from relearn.backends.column_names import fitted_names
from relearn.backends.plain_columns import columns_read, read_plainly, tables_read
from relearn.backends.sql import Node
from relearn.catalog.layout import ColumnName, Layout, StoredColumn, TableCatalog, find_table
from relearn.catalog.reading import converted
from relearn.engine.dialects import dialect_named, render
from relearn.engine.named_queries import NamedQueries
from relearn.errors import RelearnError
from relearn.models.scorer import Scorer
from relearn.models.text_cleaning import cleanings, recorded_layout
from relearn.task.task import AnyTask

_Model = TypeVar("_Model", bound=Scorer)
_TYPE_NAME = re.compile(r'([\w ]+|"[^"]+")(\.(\w+|"[^"]+"))?(\(\d+\))?(\[\])?')
_ONLY_IN = {
    **dict.fromkeys(("money", "unencoded", "network"), "postgres"),
    "rescaled": "duckdb",
    **dict.fromkeys(("single", "session"), "mysql"),
}
"""The quirks that no other engine has, or could cure."""


def holds_any_table(backend: Backend, model: Scorer) -> bool:
    """Whether a database has any of the tables that the model was learned on."""
    present = [table.name for table in backend.outline()]
    return any(find_table(str(table.name), present) for table in recorded_layout(model).tables)


def on_source(model: _Model, task: AnyTask) -> _Model:
    """The same model, under the names and types that the columns have in the task's source."""
    if not isinstance(task.catalog, TableCatalog):
        return model
    vocabulary, now = task.parts[0].vocabulary, task.parts[0].target
    parts = ("arguments", "moment", "source", "forecast", "of_rows")
    changes = {name: getattr(now, name) for name in parts}

    def moved(part: Scorer) -> Scorer:
        frame = part.frame
        predicates = tuple(
            vocabulary[p.signature] if _is_of_the_source(p.signature, task) else p
            for p in frame.predicates
        )
        targets = (replace(frame.target, **changes), *frame.targets[1:])
        return part._reframed(replace(frame, targets=targets, predicates=predicates), moved)

    return moved(model)  # type: ignore[return-value]


def _is_of_the_source(signature: tuple[str, int], task: AnyTask) -> bool:
    """Whether the predicate is the source's own. One that the source has lost counts too, so that
    looking it up raises the error that says why."""
    vocabulary = task.parts[0].vocabulary
    return signature in vocabulary or signature in vocabulary.unavailable


def as_stored(query: Node, model: Scorer, dialect: str, task: AnyTask | None = None) -> Node:
    """A query of the model's, for the tables that it was learned on, or else those of `task`."""
    dialect = dialect_named(dialect)
    catalog = task.catalog if task is not None else None
    layout = catalog.layout if isinstance(catalog, TableCatalog) else recorded_layout(model)
    # On a database, a task's predicates repeat the cleaning already.
    if task is None or any(table.missing_marks is not None for table in layout.tables):
        query = _with_cleaned_tables(query, cleanings(model), layout)
    quirks = {
        table.name: {column.name: _quirk_in(dialect, column) for column in table.columns}
        for table in layout.tables
    }
    query = read_plainly(query, quirks)
    if isinstance(query, exp.Select):
        is_from_postgres = catalog is not None and catalog.backend.dialect == dialect == "postgres"
        _fit_outputs(query, model, dialect, layout, knows_types=is_from_postgres)
    return query


def _quirk_in(dialect: str, column: StoredColumn) -> Quirk:
    if column.quirk == "duration" and dialect not in ("duckdb", "postgres", "spark", "databricks"):
        return ""  # A table that was copied there holds the seconds.
    # BigQuery's two types of time do not compare, and SQLite's times are text of many spellings.
    if column.stored_type == "timestamp" and dialect in ("bigquery", "sqlite"):
        return "zoned"
    if column.stored_type == "text" and dialect == "mysql":  # Its usual collations ignore case.
        return "collated"
    if column.quirk == "session" and dialect == "mysql":
        return "zoned"
    return column.quirk if _ONLY_IN.get(column.quirk, dialect) == dialect else ""


def _with_cleaned_tables(query: Node, readings: Mapping[ColumnName, str], layout: Layout) -> Node:
    """Each table whose text was cleaned is read through one CTE that cleans it."""
    mentions: dict[TableName, list[exp.Table]] = {}
    for name, node in tables_read(query):
        if name in layout.by_name:
            mentions.setdefault(name, []).append(node)
    queries = NamedQueries(table.name for table in query.find_all(exp.Table))
    for name, nodes in mentions.items():
        known = layout.by_name[name].by_name
        read = {column for node in nodes for column in columns_read(node, known)}
        how = {c: readings.get(ColumnName(name, c), "") for c in known if c in read}
        if any(how.values()):
            columns = {column: converted(sql.column(column), how[column]) for column in how}
            clean = queries.add(f"clean_{name.name}", sql.select(columns, sql.table(name)))
            for node in nodes:
                standing_in = sql.table(TableName(clean), node.alias_or_name)
                standing_in.set("joins", node.args.get("joins"))
                node.replace(standing_in)
    clauses = (queries.attached_to(exp.Select()).args.get("with_"), query.args.get("with_"))
    ctes = [cte for clause in clauses if clause for cte in clause.expressions]
    query.set("with_", exp.With(expressions=ctes) if ctes else None)
    return query


def _fit_outputs(
    query: exp.Select, model: Scorer, dialect: str, layout: Layout, *, knows_types: bool
) -> None:
    """Give the keys their own types back, and the other columns names that the engine allows."""
    target = model.frame.target
    rows = [model.frame.vocabulary.get(literal.signature) for literal in target.universe]
    tables = [layout.by_name.get(row.table) for row in rows if row is not None]
    stored = {c.name: c for table in tables if table for c in table.columns}
    wishes = query.named_selects
    outputs = {}
    for output, name in zip(
        query.expressions, fitted_names(wishes, dialect, target.key_columns), strict=True
    ):
        key = stored.get(name) if name in target.key_columns else None
        outputs[name] = _restored(output.unalias(), key, dialect, knows_types)
    query.set("expressions", sql.select(outputs).expressions)


def _restored(value: Node, key: StoredColumn | None, dialect: str, knows_types: bool) -> Node:
    if key is None or not key.quirk or key.data_type != key.stored_type:
        return value
    if key.quirk == "zoned":
        return sql.from_utc(value)
    if dialect != "postgres" or key.data_type != "text":
        return value
    plain = exp.Collate(this=value, expression=sql.name("default"))
    if (knows_types or key.native_type == "citext") and _TYPE_NAME.fullmatch(key.native_type):
        own = exp.DataType(this=exp.DataType.Type.USERDEFINED, kind=exp.var(key.native_type))
        return exp.Cast(this=plain, to=own)
    return plain


_HEADING = "-- Written by relearn export. To change the scores, learn and export again.\n"


def dbt_model(query: Node, dialect: str, source: str | None = None) -> str:
    """The query with `ref()` in the place of each table, or with `source()` if one is named."""
    mark = f"table_{uuid.uuid4().hex}_"
    tables: dict[str, TableName] = {}
    for name, node in tables_read(query):
        if (other := tables.setdefault(name.name, name)) != name:
            raise RelearnError(
                f"dbt knows a table by its name alone, and the model reads both {other} and "
                f"{name}. Learn from views that tell them apart, or export --format sql."
            )
        node.set("alias", exp.TableAlias(this=sql.name(node.alias_or_name)))
        node.set("this", exp.var(f"{mark}{list(tables).index(name.name)}"))
        node.set("db", None)

    def lookup(match: re.Match[str]) -> str:
        table = _jinja_text(list(tables)[int(match[1])])
        call = f"ref({table})" if source is None else f"source({_jinja_text(source)}, {table})"
        return f"{{{{ {call} }}}}"

    # Braces in the data's own names and values must reach the database, not Jinja.
    text = re.sub(r"\{(?=[{%#])", "{{ '{' }}", render(query, dialect))
    return _HEADING + re.sub(rf"{mark}(\d+)", lookup, text)


def _jinja_text(text: str) -> str:
    return f"'{text}'" if re.fullmatch(r"[\w .-]*", text) else json.dumps(text, ensure_ascii=False)
