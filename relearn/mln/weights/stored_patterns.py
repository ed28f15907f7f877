"""The rows of flip counts of a predicate that stays in the database, from one query."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import pyarrow as pa

from relearn.catalog.predicates import domain_name
from relearn.engine.count_patterns import CountProduct, count_patterns
from relearn.engine.example_tables import head_variables
from relearn.logic.canonical import canonical_body
from relearn.logic.clauses import Literal, Signature
from relearn.logic.markov import WeightedClause
from relearn.logic.terms import Term, Var
from relearn.mln.counting.array_products import MAX_CELLS
from relearn.mln.counting.counts import GroundingCounts
from relearn.mln.counting.database_counts import spelled
from relearn.mln.counting.inclusion_exclusion import Summand, witnessed_variables
from relearn.mln.counting.positive_parts import positive_parts
from relearn.mln.data.atom_tables import WORLD, world_numbers
from relearn.mln.weights.flip_patterns import Measure, Rows, undecided

_MOST_ATOMS_PER_FACT = 100
"""The query visits every atom. In a sparser relation, `closed_world` has far less to do."""
_MOST_JOINS = 60
"""Each distinct count is a join, and MySQL allows 61 tables in one query."""


def stored_rows(
    counts: GroundingCounts,
    predicate: Signature,
    clauses: Sequence[WeightedClause],
    measure: Measure,
) -> Rows | None:
    """The closed world's rows, with a column per clause. None if the client must work them out."""
    view, declaration = counts.view, counts.view.declared[predicate]
    has_witnesses = any(c.existential or any(witnessed_variables(c)) for c in clauses)
    if view.is_fetched(predicate) or declaration.exclusive or not predicate[1] or has_witnesses:
        return None
    atoms = counts.coding.groundings(declaration.types)
    if atoms.sum() > max(MAX_CELLS, _MOST_ATOMS_PER_FACT * view.source_rows[predicate].size):
        return None
    heads = head_variables(predicate[1])
    atom = Literal(predicate[0], heads)
    sums = [[CountProduct(1, ((atom,),))]]
    for clause in clauses:
        summands = counts.expansion(clause).flips(predicate)
        sums.append([term for summand in summands for term in _products(counts, atom, summand)])
    bodies = {body for terms in sums for term in terms for body in term.bodies}
    if len(bodies) > _MOST_JOINS:
        return None
    domains = [Literal(domain_name(t), (v,)) for t, v in zip(declaration.types, heads, strict=True)]
    engine = view.knowing(literal.signature for body in (domains, *bodies) for literal in body)
    worlds, values, mass = count_patterns(engine, domains, sums, view.worlds)
    if measure == "wpll":
        named = pa.table({WORLD: pa.nulls(len(mass)) if worlds is None else worlds})
        mass = mass / atoms[world_numbers(named, view.worlds)]
    return undecided(Rows(values[:, 1:], values[:, 0], mass), [c.is_hard for c in clauses])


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
