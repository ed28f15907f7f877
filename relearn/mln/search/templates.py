"""From a boolean table to template clauses, and from those to candidates (Algorithms 4 and 5)."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from relearn.learning.ties import by_score, exceeds
from relearn.logic.clauses import Literal
from relearn.mln.search.boolean_table import BooleanTable
from relearn.mln.search.candidates import EvaluatedClause, by_gain
from relearn.mln.search.chains import Chain
from relearn.mln.search.cut_short import capped
from relearn.mln.search.dependence import chi_squared
from relearn.mln.search.disjunctions import (
    ClauseLimits,
    Disjunction,
    is_connected,
    is_horn,
    sign_variants,
)
from relearn.mln.search.structure import Structure

_CLEARLY_BETTER = 1.02
"""Two sign variants are often equivalent. The Horn clause, which reads better, then stays."""


def subsets(neighbours: Sequence[int], largest: int) -> Iterator[tuple[int, ...]]:
    for size in range(1, largest + 1):
        yield from itertools.combinations(neighbours, size)


def nearest_first(table: BooleanTable, neighbours: Sequence[int]) -> list[int]:
    """The neighbours that share a variable with the head, then those that share one with these...

    The others are left out, since no template could connect them to the head.
    """
    reached: list[int] = []
    literals, left = [table.head], list(neighbours)
    while near := [index for index in left if _touches(table.columns[index], literals)]:
        reached += near
        literals = [literal for index in near for literal in table.columns[index]]
        left = [index for index in left if index not in near]
    return reached


def _touches(column: Chain, literals: Sequence[Literal]) -> bool:
    return any(is_connected((column[0], literal)) for literal in literals)


def template_clause(
    head: Literal, members: Iterable[Chain], limits: ClauseLimits
) -> Disjunction | None:
    """The head and these neighbours' literals, if they make a connected clause within limits."""
    template = tuple(dict.fromkeys([head, *itertools.chain(*members)]))
    return template if limits.fit(template) and is_connected(template) else None


def template_clauses(
    table: BooleanTable, groups: Iterable[tuple[int, ...]], limits: ClauseLimits, most: int | None
) -> list[Disjunction]:
    """A template per group of columns. Of too many, those stay that depend most on the head, and
    single columns get at least half of the places."""
    strengths: dict[Disjunction, float] = {}
    singles = set()
    for group in groups:
        template = template_clause(table.head, [table.columns[index] for index in group], limits)
        if template is not None:
            columns = table.values[:, group]
            # Each column's value that goes with a true head. The test is of all of them at once.
            usual = table.truth @ columns >= columns.mean(axis=0) * table.truth.sum()
            together = chi_squared(table.truth, np.all(columns == usual, axis=1)).statistic
            strengths.setdefault(template, together)
            if len(group) == 1:
                singles.add(template)
    ranked = by_score(strengths, strengths.__getitem__)
    first = [template for template in ranked if template in singles][: most and (most + 1) // 2]
    return capped(dict.fromkeys([*first, *ranked]), most, "max_templates")


def starts_of(table: BooleanTable, blanket: Iterable[int]) -> list[Disjunction]:
    """A template for each shorter start of these columns' chains. A single literal has none.

    A long chain often holds for nearly the same atoms as its start, and by chance takes its
    place in the blanket. The plain clause would then never be tried.
    """
    chains = (table.columns[index] for index in blanket)
    return [(table.head, *chain[:end]) for chain in chains for end in range(1, len(chain))]


def candidate_clauses(
    structure: Structure,
    templates: Iterable[Disjunction],
    *,
    exhaustive: bool,
    keep_all: bool,
    keep_horn: bool = True,
    negative_weights: bool = True,
) -> list[EvaluatedClause]:
    """The clauses worth trying, among the ways to negate each template's literals.

    With `keep_all`, that is every good one. Otherwise it is the best, and with `keep_horn` also
    `head v !body`: the boolean table found a dependence in that form, which the best may dilute.
    Without `negative_weights`, only the clauses whose weight is positive compete.
    """

    def has_allowed_weight(candidate: EvaluatedClause) -> bool:
        return negative_weights or candidate.weight > 0

    found: dict[Disjunction, EvaluatedClause] = {}
    distinct = {structure.key(template): template for template in templates}.values()
    horns = [(head, *(literal.negate() for literal in body)) for head, *body in distinct]
    structure.prefetch(horns)
    for template, horn in zip(distinct, horns, strict=True):
        plain = structure.evaluate(horn)
        if exhaustive or keep_all:
            variants = sign_variants(template, horn=structure.limits.horn)
            others = by_gain(filter(has_allowed_weight, structure.evaluate_all(variants)))
        else:
            others = [_climbed(structure, plain)]
        kept = others if keep_all else others[:1]
        if keep_horn:
            kept = [plain, *kept]
        for candidate in filter(structure.is_good, filter(has_allowed_weight, kept)):
            found.setdefault(structure.key(candidate.clause), candidate)
    return list(found.values())


def _climbed(structure: Structure, best: EvaluatedClause) -> EvaluatedClause:
    """Flip each sign in turn, and keep the flips that raise the gain."""
    symbols, fitted = structure.symbols, structure.network.likelihood.tables
    modelled = [x for x in best.clause if symbols[x.predicate].predicate in fitted]
    for position, literal in enumerate(best.clause):
        if modelled == [literal]:  # Its flip would just negate the weight.
            continue
        clause = best.clause
        flipped = (*clause[:position], clause[position].negate(), *clause[position + 1 :])
        is_given = symbols[literal.predicate].is_given
        if not is_given and (is_horn(flipped) or not structure.limits.horn):
            other = structure.evaluate(flipped)
            best = other if exceeds(other.gain, best.gain * _CLEARLY_BETTER) else best
    return best
