"""How many bindings of some variables have each combination of counts, in one query.

An optimiser needs only these patterns, so the bindings themselves never leave the database.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.engine.engine import Engine
from relearn.engine.expressions import WORLD, Cell, Scope, equal, holds
from relearn.engine.partial_joins import COUNT
from relearn.logic.clauses import Literal, variables_of


class CountProduct(NamedTuple):
    """`scale` times the product of the bodies' counts where all `tests` hold, and otherwise 0."""

    scale: float
    bodies: tuple[tuple[Literal, ...], ...]
    tests: tuple[Literal, ...] = ()


class CountPatterns(NamedTuple):
    """A row per pattern and world: the world's name, the sums, and how many bindings have them."""

    worlds: pa.ChunkedArray | None
    sums: np.ndarray
    bindings: np.ndarray


def count_patterns(
    engine: Engine,
    domains: Sequence[Literal],
    sums: Sequence[Sequence[CountProduct]],
    worlds: Sequence[str] | None,
) -> CountPatterns:
    """The variables range over their `domains`. A body's other variables are summed over."""
    variables = variables_of(domains)
    block = engine.plan(domains, variables, worlds)
    keys = {v: block.scope[v][0] for v in (WORLD, *variables) if v in block.scope}
    rows = sql.subquery(block.select({v.name: cell.node() for v, cell in keys.items()}), "b")
    scope = {v: (Cell(cell.data_type, "b", v.name),) for v, cell in keys.items()}
    bodies = dict.fromkeys(body for terms in sums for term in terms for body in term.bodies)
    aliases = {body: f"f{number}" for number, body in enumerate(bodies)}
    joins = []
    for body, alias in aliases.items():
        query = engine.typed_select(body, [v for v in variables if v in variables_of(body)], worlds)
        links = [
            equal(cells, (Cell(query.columns[v.name], alias, v.name),))
            for v, cells in scope.items()
            if v.name in query.columns
        ]
        on = sql.all_of(links) or sql.value(True)
        joins.append(exp.Join(this=sql.subquery(query.select, alias), on=on, side="LEFT"))
    columns = {WORLD.name: scope[WORLD][0].node()} if WORLD in scope else {}
    for number, terms in enumerate(sums):
        products = [_product(term, aliases, scope) for term in terms]
        columns[f"s{number}"] = _balanced_sum(products)
    each = sql.subquery(sql.select(columns, rows, joins=joins), "each")
    tally = {name: sql.column(name) for name in columns} | {COUNT: sql.count_rows()}
    table = engine.backend.query(sql.select(tally, each, group=map(sql.column, columns)))
    table = table.sort_by([(name, "ascending") for name in columns])
    return CountPatterns(
        table[WORLD.name] if WORLD in scope else None,
        np.column_stack([np.asarray(table[f"s{n}"], dtype=float) for n in range(len(sums))]),
        np.asarray(table[COUNT], dtype=float),
    )


def _product(term: CountProduct, aliases: dict[tuple[Literal, ...], str], scope: Scope) -> Node:
    counts = [sql.coalesce(sql.column(COUNT, aliases[body]), sql.value(0)) for body in term.bodies]
    scale: Node = sql.cast(sql.value(term.scale), "DOUBLE")
    product = reduce(lambda left, right: exp.Mul(this=left, expression=right), counts, scale)
    applies = sql.all_of(holds(test, scope) for test in term.tests)
    return product if applies is None else sql.case([(applies, product)], sql.value(0))


def _balanced_sum(terms: Sequence[Node]) -> Node:
    if len(terms) < 2:
        return terms[0] if terms else sql.cast(sql.value(0), "DOUBLE")
    middle = len(terms) // 2
    right = exp.Paren(this=_balanced_sum(terms[middle:]))
    return exp.Add(this=_balanced_sum(terms[:middle]), expression=right)
