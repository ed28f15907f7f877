"""Hides a table or a column wherever inheritance, as in PostgreSQL, repeats its rows."""

from __future__ import annotations

from collections.abc import Sequence

from relearn.catalog.layout import Layout, TableCatalog, find_table
from relearn.runtime import warn
from relearn.task.question.target_text import Place, find_place, require_place


def excluded_places(texts: Sequence[str], layout: Layout, catalog: TableCatalog) -> list[Place]:
    """What `--exclude` names. It may name a child table that the catalog has left out."""
    places = []
    for text in texts:
        child = find_table(text.replace('"', ""), catalog.ancestors)
        if child is None or find_place(text, layout):
            places.append(require_place(text, layout, "--exclude"))
        for parent in catalog.ancestors[child] if child else ():
            if parent not in (find_table(other.replace('"', ""), [parent]) for other in texts):
                warn(f"The rows of {child} are still used, as part of {parent}. Exclude that too.")
    return places


def inherited_places(hidden: Sequence[Place], layout: Layout, catalog: TableCatalog) -> list[Place]:
    """The same values under other names: a table's children, and a column in every relative."""
    places = []
    for table, column in hidden:
        for relative in catalog.sharing_rows(table.name):
            other = layout.by_name.get(relative.name)
            if other and column and column.name in other.by_name:
                places.append(Place(other, other.by_name[column.name]))
            elif other and not column and table.name in catalog.ancestors.get(other.name, ()):
                places.append(Place(other))
    return places
