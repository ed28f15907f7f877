"""A scoring query as a dbt model."""

from __future__ import annotations

import json
import re
import uuid

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.plain_columns import tables_read
from relearn.backends.sql import Node
from relearn.engine.dialects import render
from relearn.errors import RelearnError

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
