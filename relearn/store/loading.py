"""Copies files into lasting tables of a database."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.errors import RelearnError
from relearn.runtime import progress, warn
from relearn.sources.databases import Access, located, open_database, shown
from relearn.sources.source import format_of, open_source, read_facts
from relearn.store.store import check_permissions
from relearn.store.tables import ensure_schema

_FACT_FORMATS = ("cplint", "aleph", "alchemy", "boostsrl", "triples")


def load_sources(
    sources: Sequence[Any],
    into: Any,
    access: Access,
    options: Mapping[str, Any],
    *,
    replace: bool = False,
) -> dict[str, int]:
    """Everything is read before anything is written. Returns each new table's rows."""
    places, into = [located(source) for source in sources], located(into)
    formats = [format_of(place) for place in places]
    if isinstance(into, Path):
        check_permissions(into, "Choose another database.")
    if set(formats).isdisjoint(_FACT_FORMATS) or ("triples" in formats and "header" in options):
        tables = _read_tables(places, access, options)
        _write_tables(tables, into, access, replace)
        return {str(name): len(content) for name, content in tables.items()}
    if len(places) > 1:
        raise RelearnError("A fact source needs a database to itself. Load it alone.")
    from relearn.sources.facts import load_facts

    facts = read_facts(places[0], formats[0], options=options)
    with closing(open_database(into, access._replace(create=True))) as backend:
        catalog = load_facts(facts, backend, lasting=True, overwrite=replace)
    for message in catalog.warnings:
        warn(message)
    return {str(table.name): table.rows for table in catalog.tables}


def _read_tables(
    places: Sequence[Any], access: Access, options: Mapping[str, Any]
) -> dict[TableName, pa.Table]:
    # Table files are read together, since one file's spellings can settle another's.
    files = [place for place in places if isinstance(place, Path) and format_of(place) == "tables"]
    groups = [files] if files else []
    groups += [place for place in places if place not in files]
    tables: dict[TableName, pa.Table] = {}
    for group in groups:
        with closing(open_source(group, access, options)) as source:
            for info in source.backend.tables():
                if str(info.name).casefold() in (str(name).casefold() for name in tables):
                    raise RelearnError(f"Two sources have a table {info.name}. Load them apart.")
                if info.foreign_keys:
                    warn(f"The declared keys of {shown(group)} are not copied, but discovered.")
                everything = exp.select(exp.Star()).from_(sql.table(info.name))
                tables[info.name] = source.backend.query(everything)
    return tables


def _write_tables(
    tables: Mapping[TableName, pa.Table], into: Any, access: Access, replace: bool
) -> None:
    with closing(open_database(into, access._replace(create=True))) as backend:
        taken = [] if replace else [str(name) for name in tables if backend.has_table(name)]
        if taken:
            raise RelearnError(
                f"{shown(into)} has {', '.join(taken)} already, so nothing was loaded. "
                "Add --replace, or choose another database."
            )
        with backend.transaction():
            for done, (name, content) in enumerate(tables.items()):
                progress(f"Writing {name}", done, len(tables))
                ensure_schema(backend, name)
                backend.write_table(name, content)
