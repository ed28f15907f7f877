"""The named queries (CTEs) that one SELECT is built from."""

from __future__ import annotations

from collections.abc import Iterable

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node


class NamedQueries:
    """Each may read those added before it. None takes the name of one of the `tables`."""

    def __init__(self, tables: Iterable[str]) -> None:
        self._taken = {name.casefold() for name in tables}
        self._queries: dict[str, Node] = {}
        self._names_by_text: dict[str, str] = {}

    def add(self, wish: str, query: Node) -> str:
        """Returns the query's name: the wish, numbered if that is taken."""
        name, number = wish, 1
        while name.casefold() in self._taken:
            number += 1
            name = f"{wish}_{number}"
        self._taken.add(name.casefold())
        self._queries[name] = query
        return name

    def shared(self, wish: str, query: Node) -> str:
        """Like `add`, but an equal query that was shared before is used again."""
        text = query.sql()
        if text not in self._names_by_text:
            self._names_by_text[text] = self.add(wish, query)
        return self._names_by_text[text]

    def attached_to(self, query: exp.Select) -> exp.Select:
        ctes = [
            exp.CTE(this=body, alias=exp.TableAlias(this=sql.name(name)))
            for name, body in self._queries.items()
        ]
        query.set("with_", exp.With(expressions=ctes) if ctes else None)
        return query
