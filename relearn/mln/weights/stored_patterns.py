"""The rows of flip counts of a predicate that stays in the database, from one query.

It counts how many atoms have each combination of counts. An optimiser needs only these patterns, so
the atoms themselves never leave the database.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.catalog.predicates import domain_name
from relearn.engine.engine import Engine
from relearn.engine.example_tables import head_variables
from relearn.engine.expressions import WORLD, Cell, Scope, equal, holds
from relearn.engine.partial_joins import COUNT
from relearn.logic.canonical import canonical_body
from relearn.logic.clauses import Literal, Signature, variables_of
from relearn.logic.markov import Declaration, WeightedClause
from relearn.logic.terms import Term, Value, Var
from relearn.mln.counting.array_products import MAX_CELLS
from relearn.mln.counting.counts import GroundingCounts
from relearn.mln.counting.database_counts import spelled
from relearn.mln.counting.inclusion_exclusion import Summand
from relearn.mln.counting.positive_parts import positive_parts
from relearn.mln.data.atom_tables import world_numbers
from relearn.mln.weights.flip_patterns import (
    Measure,
    Rows,
    has_quantified,
    undecided,
    warn_of_broken_blocks,
)

_MOST_ATOMS_PER_FACT = 100
"""The query visits every atom. In a sparser relation, `closed_world` has far less to do."""
_MOST_JOINS = 60
"""Each distinct count is a join, and MySQL allows 61 tables in one query."""
_MOST_COLUMNS = 1000
"""A block's values lie side by side, and PostgreSQL allows a query 1,664 columns."""


def stored_rows(
    counts: GroundingCounts,
    predicate: Signature,
    clauses: Sequence[WeightedClause],
    measure: Measure,
) -> Rows | None:
    """The closed world's rows, with a column per clause. None if the client must work them out."""
    view, declaration = counts.view, counts.view.declared[predicate]
    if view.is_fetched(predicate) or not predicate[1]:
        return None
    atoms = counts.coding.groundings(declaration.types)
    if atoms.sum() > max(MAX_CELLS, _MOST_ATOMS_PER_FACT * view.source_rows[predicate].size):
        return None
    rows = _block_rows if declaration.exclusive else _atom_rows
    found = rows(counts, declaration, clauses, measure)
    return found and undecided(found, [clause.is_hard for clause in clauses])


def _atom_rows(
    counts: GroundingCounts,
    declaration: Declaration,
    clauses: Sequence[WeightedClause],
    measure: Measure,
) -> Rows | None:
    columns = [list(counts.expansion(c).flips(declaration.signature)) for c in clauses]
    patterns = _patterns(counts, declaration, columns)
    if patterns is None:
        return None
    worlds, values, sample_weights = patterns
    if measure == "wpll":
        sample_weights = sample_weights / counts.coding.groundings(declaration.types)[worlds]
    return Rows(values[:, 2:], values[:, 1], sample_weights)  # See `_patterns` for the columns.


def _block_rows(
    counts: GroundingCounts,
    declaration: Declaration,
    clauses: Sequence[WeightedClause],
    measure: Measure,
) -> Rows | None:
    """A block of rows for each pattern of the blocks that have one true atom."""
    predicate, exclusive = declaration.signature, declaration.exclusive
    domains = {place: counts.view.domain(declaration.types[place]) for place in exclusive}
    width = math.prod(int(domain.sizes.max()) for domain in domains.values()) * (len(clauses) + 2)
    if has_quantified(clauses, predicate) or width > _MOST_COLUMNS:
        return None
    across = {p: sorted(set(domain.table["a0"].to_pylist())) for p, domain in domains.items()}
    size = math.prod(map(len, across.values()))
    if size * (len(clauses) + 2) > _MOST_COLUMNS:  # The worlds have different values.
        return None
    columns = [list(counts.expansion(c).choices(predicate, exclusive)) for c in clauses]
    patterns = _patterns(counts, declaration, columns, across)
    if patterns is None:
        return None
    worlds, values, sample_weights = patterns
    members = values.reshape(len(values), size, -1)
    true_atoms = members[:, :, 1].sum(axis=1)
    if np.any(true_atoms > 1):
        warn_of_broken_blocks(predicate)
    worlds, members, sample_weights = (
        each[true_atoms == 1] for each in (worlds, members, sample_weights)
    )
    if measure == "wpll":
        sample_weights = sample_weights / np.bincount(worlds, sample_weights)[worlds]
    blocks, places = np.nonzero(members[:, :, 0])
    return Rows(
        members[blocks, places, 2:], members[blocks, places, 1], sample_weights[blocks], blocks
    )


def _patterns(
    counts: GroundingCounts,
    declaration: Declaration,
    columns: Sequence[Sequence[Summand]],
    across: Mapping[int, Sequence[Value]] | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Each pattern's world, its sums, and how often it occurs. None if that takes too many joins.

    The sums are 1, the atom's truth and the `columns`: side by side for the values `across`.
    """
    view, heads = counts.view, head_variables(len(declaration.types))
    atom = Literal(declaration.name, heads)
    sums = [[CountProduct(1, ())], [CountProduct(1, ((atom,),))]]
    sums += [[term for each in own for term in _products(counts, atom, each)] for own in columns]
    bodies = {body for terms in sums for term in terms for body in term.bodies}
    if len(bodies) > _MOST_JOINS:
        return None
    domains = [Literal(domain_name(t), (v,)) for t, v in zip(declaration.types, heads, strict=True)]
    literals = [literal for body in (domains, *bodies) for literal in body]
    counts.factors.introduce(literals)
    engine = view.knowing(literal.signature for literal in literals)
    values_of = {heads[place]: values for place, values in (across or {}).items()}
    worlds, values, times = _count_patterns(engine, domains, sums, view.worlds, values_of)
    named = pa.table({WORLD.name: pa.nulls(len(times)) if worlds is None else worlds})
    return world_numbers(named, view.worlds), values, times


def _products(counts: GroundingCounts, atom: Literal, summand: Summand) -> Iterator[CountProduct]:
    """A summand over the variables of `atom`, which has a variable of its own in each argument."""
    types = counts.factors.types
    arguments = spelled(counts.coding, types, atom._replace(args=summand.arguments)).args
    renaming: dict[Var, Term] = {}
    tests = []
    for head, term in zip(atom.args, arguments, strict=True):
        if isinstance(term, Var) and term not in renaming:
            renaming[term] = head
        else:
            tests.append(Literal("=", (head, renaming[term] if isinstance(term, Var) else term)))
    body = tuple(spelled(counts.coding, types, x.substitute(renaming)) for x in summand.conjunction)
    for sign, parts in positive_parts(body, atom.variables, types):
        bodies = tuple(canonical_body(part, atom.variables) for part in parts)
        yield CountProduct(summand.sign * sign, bodies, tuple(tests))
        if summand.alternating:  # Times 1 − 2 × the atom's truth.
            yield CountProduct(-2 * summand.sign * sign, (*bodies, (atom,)), tuple(tests))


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


def _count_patterns(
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
        columns[f"s{number}"] = sql.balanced_sum(products)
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
