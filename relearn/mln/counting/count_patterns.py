"""How many bindings of some variables have each combination of counts, in one query.

An optimiser needs only these patterns, so the bindings themselves never leave the database.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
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
from relearn.logic.terms import Value, Var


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
    across: Mapping[Var, Sequence[Value]] | None = None,
) -> CountPatterns:
    """The variables range over their `domains`. A body's other variables are summed over.

    With `across`, a pattern is of a binding of the other variables. It has all the sums for each
    combination of these variables' values in turn, and 0 where a value is not in the domain.
    """
    variables = variables_of(domains)
    block = engine.plan(domains, variables, worlds)
    keys = {v: block.scope[v][0] for v in (WORLD, *variables) if v in block.scope}
    rows = sql.subquery(block.select({v.name: cell.node() for v, cell in keys.items()}), "b")
    scope = {v: (Cell(cell.data_type, "b", v.name),) for v, cell in keys.items()}
    bodies = dict.fromkeys(body for terms in sums for term in terms for body in term.bodies)
    aliases = {body: f"f{number}" for number, body in enumerate(bodies)}
    joins = []
    for body, alias in aliases.items():
        counted = engine.typed_select(
            body, [v for v in variables if v in variables_of(body)], worlds
        )
        links = [
            equal(cells, (Cell(counted.columns[v.name], alias, v.name),))
            for v, cells in scope.items()
            if v.name in counted.columns
        ]
        on = sql.all_of(links) or sql.value(True)
        joins.append(exp.Join(this=sql.subquery(counted.select, alias), on=on, side="LEFT"))
    columns = {WORLD.name: scope[WORLD][0].node()} if WORLD in scope else {}
    for number, terms in enumerate(sums):
        products = [_product(term, aliases, scope) for term in terms]
        columns[f"s{number}"] = _balanced_sum(products)
    query = sql.select(columns, rows, joins=joins)
    if across:
        query = _side_by_side(query, keys, across, len(sums))
    names = query.named_selects
    tally = {name: sql.column(name) for name in names} | {COUNT: sql.count_rows()}
    each = sql.subquery(query, "each")
    table = engine.backend.query(sql.select(tally, each, group=map(sql.column, names)))
    table = table.sort_by([(name, "ascending") for name in names])
    return CountPatterns(
        table[WORLD.name] if WORLD in scope else None,
        np.column_stack([np.asarray(table[n], dtype=float) for n in names if n != WORLD.name]),
        np.asarray(table[COUNT], dtype=float),
    )


def _side_by_side(
    each: exp.Select, keys: Mapping[Var, Cell], across: Mapping[Var, Sequence[Value]], width: int
) -> exp.Select:
    """The `width` sums of `each`, with the rows that differ only in `across` made into one."""
    variables = [variable for variable in keys if variable != WORLD]
    each.select(*(sql.column(variable.name, "b") for variable in variables), copy=False)
    scope = {v: (Cell(keys[v].data_type, "m", v.name),) for v in variables}
    columns: dict[str, Node] = {WORLD.name: sql.column(WORLD.name)} if WORLD in keys else {}
    for place, values in enumerate(itertools.product(*across.values())):
        tests = [Literal("=", pair) for pair in zip(across, values, strict=True)]
        for number in range(width):
            applies = sql.all_of(holds(test, scope) for test in tests)
            own = sql.case([(applies, sql.column(f"s{number}"))], sql.value(0))
            columns[f"s{place * width + number}"] = exp.Sum(this=own)
    others = [sql.column(variable.name) for variable in keys if variable not in across]
    return sql.select(columns, sql.subquery(each, "m"), group=others)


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
