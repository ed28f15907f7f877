"""From a boolean table to template clauses, and from those to candidates (Algorithms 4 and 5)."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from relearn.logic.clauses import Literal
from relearn.search.markov.boolean_table import BooleanTable
from relearn.search.markov.chains import Chain
from relearn.search.markov.dependence import chi_squared
from relearn.search.markov.disjunctions import (
    Disjunction,
    Limits,
    canonical,
    is_connected,
    is_horn,
    sign_variants,
)
from relearn.search.markov.structure import Candidate, Structure, by_gain


def subsets(neighbours: Sequence[int], largest: int) -> Iterator[tuple[int, ...]]:
    for size in range(1, largest + 1):
        yield from itertools.combinations(neighbours, size)


def template_clause(head: Literal, members: Iterable[Chain], limits: Limits) -> Disjunction | None:
    """The head and these neighbours' literals, if they make a connected clause within limits."""
    template = tuple(dict.fromkeys([head, *itertools.chain(*members)]))
    return template if limits.fit(template) and is_connected(template) else None


def template_clauses(
    table: BooleanTable, groups: Iterable[tuple[int, ...]], limits: Limits, most: int
) -> list[Disjunction]:
    """A template per group of columns. Of too many, the single columns stay, and then the groups
    that together depend most on the head."""
    strengths: dict[Disjunction, tuple[bool, float]] = {}
    for group in groups:
        template = template_clause(table.head, [table.columns[index] for index in group], limits)
        if template is not None:
            columns = table.values[:, group]
            usual = table.truth @ columns >= columns.mean(axis=0) * table.truth.sum()
            together = chi_squared(table.truth, np.all(columns == usual, axis=1)).statistic
            strengths.setdefault(template, (len(group) > 1, -round(together, 6)))
    return sorted(strengths, key=strengths.__getitem__)[:most]


def candidate_clauses(
    structure: Structure, templates: Iterable[Disjunction], *, exhaustive: bool, keep_all: bool
) -> list[Candidate]:
    """Of each template's sign variants the best or, with `keep_all`, all the good ones."""
    found: dict[Disjunction, Candidate] = {}
    for template in {canonical(template): template for template in templates}.values():
        if exhaustive or keep_all:
            variants = sign_variants(template, horn=structure.limits.horn)
            tried = by_gain(map(structure.evaluate, variants))
        else:
            tried = _climbed(structure, template)
        for candidate in filter(structure.is_good, tried if keep_all else tried[:1]):
            found.setdefault(canonical(candidate.clause), candidate)
    return list(found.values())


def _climbed(structure: Structure, template: Disjunction) -> list[Candidate]:
    """From `head v !body`, flip each sign in turn, and keep the flips that raise the gain."""
    best = structure.evaluate((template[0], *(literal.negate() for literal in template[1:])))
    for position, literal in enumerate(template):
        clause = best.clause
        flipped = (*clause[:position], clause[position].negate(), *clause[position + 1 :])
        is_given = structure.symbols[literal.predicate].is_given
        if not is_given and (is_horn(flipped) or not structure.limits.horn):
            best = by_gain([best, structure.evaluate(flipped)])[0]
    return [best]
