"""Candidate clauses: disjunctions of literals whose arguments are all variables."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple, TypeAlias

from relearn.logic.canonical import canonical_body
from relearn.logic.clauses import Literal
from relearn.logic.subsumption import match

Disjunction: TypeAlias = tuple[Literal, ...]


class ClauseLimits(NamedTuple):
    """Which clauses a search may propose. `query` is a discriminative learner's predicate.

    Without `safe`, `Structure.admits` refuses nothing.
    """

    max_literals: int = 5
    max_repeats: int = 3
    horn: bool = False
    query: str | None = None
    recursive: bool = True
    safe: bool = True

    def repeats(self, name: str) -> int:
        return 1 if name == self.query and not self.recursive else self.max_repeats

    def fit(self, literals: Sequence[Literal]) -> bool:
        """Whether the clause is short enough, and repeats no predicate too often."""
        names = Counter(literal.predicate for literal in literals)
        return len(literals) <= self.max_literals and all(
            count <= self.repeats(name) for name, count in names.items()
        )


def canonical(literals: Disjunction) -> Disjunction:
    """Equal for clauses that differ only in order and variable names."""
    return canonical_body(literals)


def is_connected(literals: Sequence[Literal]) -> bool:
    """A literal without arguments is linked to everything in its world."""
    if not all(literal.args for literal in literals):
        return True
    reached, left = set(literals[0].args), list(literals[1:])
    while linked := [literal for literal in left if not reached.isdisjoint(literal.args)]:
        reached.update(*(literal.args for literal in linked))
        left = [literal for literal in left if literal not in linked]
    return not left


def is_horn(literals: Sequence[Literal]) -> bool:
    return sum(not literal.negated for literal in literals) <= 1


def is_range_restricted(literals: Sequence[Literal]) -> bool:
    """Whether each variable of a positive literal is also in a negated one."""
    bound = {term for literal in literals if literal.negated for term in literal.args}
    return all(bound.issuperset(literal.args) for literal in literals)


def is_safe(literals: Sequence[Literal], modelled: Collection[str] | None = None) -> bool:
    """Whether, given an atom of any `modelled` predicate in it, facts bind all other variables.

    Otherwise the clause counts, for that atom, the constants for which something is false. It then
    measures the size of a domain, and its weight is wrong in a world of any other size. By default
    every predicate is modelled.
    """
    bound = {term for literal in literals if literal.negated for term in literal.args}
    loose = {term for literal in literals for term in literal.args} - bound
    scored = [literal for literal in literals if modelled is None or literal.predicate in modelled]
    return bool(scored) and all(loose.issubset(literal.args) for literal in scored)


def own_degrees(literals: Sequence[Literal]) -> Iterator[tuple[str, int]]:
    """The predicate and place of each argument by which the clause counts an atom's siblings.

    That is a variable which occurs only once, in one of several literals of one predicate.
    """
    names = Counter(literal.predicate for literal in literals)
    uses = Counter(term for literal in literals for term in literal.args)
    for literal in (each for each in literals if names[each.predicate] > 1):
        yield from ((literal.predicate, n) for n, t in enumerate(literal.args) if uses[t] == 1)


def is_sub_clause(short: Disjunction, long: Disjunction) -> bool:
    """Whether renaming its variables makes `short` a proper part of `long`."""

    def embeds(rest: Disjunction, renaming: dict) -> bool:
        if not rest:
            return len(set(renaming.values())) == len(renaming)
        first = rest[0]
        alike = (x for x in long if (x.predicate, x.negated) == (first.predicate, first.negated))
        matches = (match(first, literal, renaming) for literal in alike)
        return any(embeds(rest[1:], found) for found in matches if found is not None)

    return len(short) < len(long) and embeds(short, {})


def plainer(clause: Disjunction, weight: float, query: str | None) -> Iterator[Disjunction]:
    """Clauses that would read better: one literal shorter, or with one sign changed.

    A sign changes if that leaves fewer positive literals, or if the clause has none and a negative
    weight: "never both a and b", held to be unlikely, is better said as "if a then b".
    """
    if len(clause) > 2:
        for place in reversed(range(len(clause))):
            if is_connected(shorter := clause[:place] + clause[place + 1 :]):
                yield shorter
    positives = sum(not literal.negated for literal in clause)
    for place, literal in enumerate(clause):
        is_extra = positives > 1 and not literal.negated and literal.predicate != query
        if is_extra or (not positives and weight < 0):
            yield (*clause[:place], literal.negate(), *clause[place + 1 :])


def sign_variants(template: Disjunction, *, horn: bool = False) -> Iterator[Disjunction]:
    """Every clause that a template gives when some of its literals are negated."""
    for signs in itertools.product((True, False), repeat=len(template)):
        clause = tuple(lit._replace(negated=s) for lit, s in zip(template, signs, strict=True))
        if not horn or is_horn(clause):
            yield clause
