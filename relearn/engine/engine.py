"""Groundings of a body over a whole source. For counts per example, see `counter`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import DataType
from relearn.catalog.predicates import Argument, Kind, Predicate, Vocabulary
from relearn.catalog.schema import Catalog
from relearn.engine.batches import TypedQuery
from relearn.engine.expressions import WORLD, Cell
from relearn.engine.partial_joins import COUNT, Block, FromItem, Size, column_names
from relearn.engine.plan_joins import Planner, TooLarge
from relearn.engine.workspace import workspace_of
from relearn.logic.clauses import Literal, Signature
from relearn.logic.terms import Var

__all__ = ["COUNT", "WORLD", "Engine", "TooLarge"]

JOIN_LIMIT = 3e8
"""A join of more rows raises `TooLarge`. It is ten times a search's, as these run far less
often."""

_KINDS: Mapping[DataType, Kind] = {"real": "number", "date": "date", "timestamp": "date"}


def arrow_data_type(arrow_type: pa.DataType) -> DataType:
    tests: Mapping[DataType, bool] = {
        "integer": pa.types.is_integer(arrow_type),
        "real": pa.types.is_floating(arrow_type) or pa.types.is_decimal(arrow_type),
        "boolean": pa.types.is_boolean(arrow_type),
        "date": pa.types.is_date(arrow_type),
        "timestamp": pa.types.is_timestamp(arrow_type),
    }
    return next((data_type for data_type, passes in tests.items() if passes), "text")


class Engine:
    """Cheap to make: statistics and caches belong to the catalog. No moment hides rows here."""

    def __init__(
        self, catalog: Catalog, vocabulary: Vocabulary | None = None, join_limit: float = JOIN_LIMIT
    ) -> None:
        self.catalog = catalog
        self.backend = catalog.backend
        self.vocabulary = catalog.vocabulary if vocabulary is None else vocabulary
        self.join_limit = join_limit
        self._workspace = workspace_of(catalog)
        self._planner = Planner(self.vocabulary, self._workspace.statistics, None, join_limit)

    def plan(
        self,
        body: Sequence[Literal],
        variables: Sequence[Var] = (),
        worlds: Sequence[str] | None = None,
        few_values: Mapping[Var, float] | None = None,
    ) -> Block:
        """The body's joins, ready to aggregate. Its `size.rows` estimates the rows joined.

        `few_values` bounds the number of values of some of the variables.
        """
        worldly = [
            literal
            for literal in body
            if not literal.is_builtin and self.vocabulary[literal.signature].world
        ]
        if not worldly:
            return self._planner.plan(body, variables, None, few_values)
        anchor = self._worlds(worlds) if all(literal.negated for literal in worldly) else None
        block = self._planner.plan(body, [WORLD, *variables], anchor, few_values)
        if worlds is not None:
            names = [sql.value(world) for world in worlds]
            chosen = exp.In(this=block.scope[WORLD][0].node(), expressions=names)
            block.conditions.append(chosen if names else sql.value(False))
        return block

    def typed_select(
        self,
        body: Sequence[Literal],
        variables: Sequence[Var] = (),
        worlds: Sequence[str] | None = None,
    ) -> TypedQuery:
        """`select`, with the type of each column."""
        block = self.plan(body, variables, worlds)
        keys = {
            name: cell
            for variable in ([WORLD] if WORLD in block.scope else []) + list(variables)
            for cells in [block.scope[variable]]
            for name, cell in zip(column_names(variable, len(cells)), cells, strict=True)
        }
        types: dict[str, DataType] = {name: cell.data_type for name, cell in keys.items()}
        query = block.aggregated(keys, {COUNT: block.groundings()})
        return TypedQuery(query, types | {COUNT: "real"})

    def select(
        self,
        body: Sequence[Literal],
        variables: Sequence[Var] = (),
        worlds: Sequence[str] | None = None,
    ) -> exp.Select:
        """The query behind `bindings`."""
        query = self.typed_select(body, variables, worlds).select
        assert isinstance(query, exp.Select)
        return query

    def bindings(
        self,
        body: Sequence[Literal],
        variables: Sequence[Var] = (),
        worlds: Sequence[str] | None = None,
        limit: int | None = None,
    ) -> pa.Table:
        """A row for each binding of `variables` that has groundings, in no order.

        The columns are `_world` if the body has worlds, one named after each variable, and
        `_count`, a float. With `limit`, the rows are the first in sorted order.
        """
        query = self.select(body, variables, worlds)
        return self.backend.query(query if limit is None else first_rows(query, limit))

    def relation(
        self,
        body: Sequence[Literal],
        variables: Sequence[Var],
        worlds: Sequence[str] | None,
        *,
        once: bool = False,
    ) -> exp.Select:
        """The bindings that have a grounding or, with `once`, exactly one: a query for `define`."""
        found = self.typed_select(body, variables, worlds)
        test = (exp.EQ if once else exp.GTE)(this=sql.column(COUNT), expression=sql.value(1))
        columns = {name: sql.column(name) for name in found.columns}
        return sql.select(columns, sql.subquery(found.select, "r"), where=[test])

    def define(
        self, name: str, content: pa.Table | exp.Query, types: Sequence[str] | None = None
    ) -> Engine:
        """An engine that also knows the relation `name`, whose rows must be distinct.

        Each column is an argument, except `_world` and `_count`. `types` names their types.
        """
        return self.knowing(self.stored(name, content, types))

    def stored(
        self, name: str, content: pa.Table | exp.Query, types: Sequence[str] | None = None
    ) -> Predicate:
        """The predicate that `define` adds. The caller must drop its work table."""
        table = self.backend.work_table(content)
        if isinstance(content, pa.Table):
            self._workspace.statistics.remember(table, content.num_rows)
            schema = content.schema
        else:
            everything = exp.Select(expressions=[exp.Star()], from_=exp.From(this=sql.table(table)))
            schema = self.backend.query(everything.limit(0, copy=False)).schema
        fields = [field for field in schema if field.name not in (WORLD.name, COUNT)]
        arguments = []
        for field, type_name in zip(fields, types or ["any"] * len(fields), strict=True):
            data_type = arrow_data_type(field.type)
            kind = _KINDS.get(data_type, "identifier")
            arguments.append(Argument((field.name,), (data_type,), type_name, kind))
        world = WORLD.name if WORLD.name in schema.names else None
        return Predicate(name, table, tuple(arguments), world=world)

    def knowing(self, *predicates: Predicate) -> Engine:
        """An engine that also reads these predicates, in place of any of the same signature."""
        return Engine(self.catalog, self.vocabulary.extended(predicates), self.join_limit)

    def restricted(self, signature: Signature, content: pa.Table | exp.Query) -> Engine:
        """An engine in which a predicate keeps its shape but reads other rows.

        `content` has the predicate's own column names, and values that need no conversion.
        """
        table = self.backend.work_table(content)
        predicate = replace(self.vocabulary[signature], table=table, reading=())
        return self.knowing(predicate)

    def release(self, signature: Signature) -> None:
        """Drop the work table of a relation that `define` or `restricted` made."""
        self.backend.drop(self.vocabulary[signature].table)

    def _worlds(self, chosen: Sequence[str] | None) -> Block:
        """The worlds as a table, for a body whose only facts of a world are negated."""
        declared = self.catalog.declarations.worlds if self.catalog.declarations else ()
        names = tuple(declared if chosen is None else chosen)
        tables = self._workspace.worlds
        if names not in tables:
            tables[names] = self.backend.work_table(pa.table({"name": pa.array(names, "string")}))
        source = FromItem("_worlds", sql.table(tables[names], "_worlds"))
        scope: dict[Var, tuple[Cell, ...]] = {WORLD: (Cell("text", "_worlds", "name"),)}
        return Block(source, scope, Size(len(names), lambda _: 1.0))


def first_rows(query: exp.Select, limit: int) -> exp.Select:
    """The query's first rows when sorted by all its columns, the same on every run."""
    order = [exp.Ordered(this=sql.value(i + 1)) for i in range(len(query.expressions))]
    query.set("order", exp.Order(expressions=order))
    query.set("limit", exp.Limit(expression=sql.value(limit)))
    return query
