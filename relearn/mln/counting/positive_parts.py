"""A conjunction's count as a signed sum of products of smaller counts, none of them negated.

The groundings with `!p` are those of the rest, less those with `p`. So the database never lists a
complement, and all the sign variants of a clause share their queries.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from relearn.catalog.predicates import domain_name
from relearn.logic.clauses import Literal, Signature, variables_of
from relearn.logic.components import components
from relearn.logic.terms import Var

Conjunction: TypeAlias = tuple[Literal, ...]
ArgumentTypes: TypeAlias = Mapping[Signature, tuple[str, ...]]


class SignedParts(NamedTuple):
    """`sign` times the product of the counts of conjunctions that share only bound variables."""

    sign: int
    parts: tuple[Conjunction, ...]


def types_in(conjunction: Conjunction, types: ArgumentTypes) -> dict[Var, str]:
    """Each variable's type."""
    return {
        term: type_name
        for literal in conjunction
        for term, type_name in zip(literal.args, types[literal.signature], strict=True)
        if type(term) is Var
    }


def positive_parts(
    conjunction: Conjunction,
    bound: Sequence[Var],
    types: ArgumentTypes,
    is_counted: Callable[[Conjunction], bool] = lambda part: False,
) -> list[SignedParts]:
    """The sum, for a binding of `bound`. A part that `is_counted` already keeps its negations.

    >>> x, y = Var("x"), Var("y")
    >>> lonely = (Literal("knows", (x, y), negated=True),)
    >>> terms = positive_parts(lonely, [x], {("knows", 2): ("person", "person")})
    >>> [(sign, part[0].predicate) for sign, (part,) in terms]
    [(1, '$person'), (-1, 'knows')]
    """

    def expanded(part: Conjunction) -> list[SignedParts]:
        denied = next((literal for literal in part if literal.negated), None)
        if denied is None or is_counted(part):
            return [SignedParts(1, (part,))]
        rest = tuple(literal for literal in part if literal != denied)
        kept = {*bound, *variables_of(rest)}
        free = [(v, name) for v, name in types_in((denied,), types).items() if v not in kept]
        domains = tuple(Literal(domain_name(name), (v,)) for v, name in free)
        with_it = tuple(dict.fromkeys((*rest, denied.negate())))
        taken = positive_parts(with_it, bound, types, is_counted)
        every = positive_parts(rest + domains, bound, types, is_counted)
        return every + [term._replace(sign=-term.sign) for term in taken]

    sums = [expanded(part) for part in components(conjunction, bound)]
    return [
        SignedParts(math.prod([t.sign for t in terms]), sum([t.parts for t in terms], ()))
        for terms in itertools.product(*sums)
    ]
