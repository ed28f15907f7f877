"""Links and chains of literals, ground or not (Dinh's thesis, definitions 10, 11, 22 and 23)."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

from relearn.logic.clauses import Literal
from relearn.logic.terms import Term
from relearn.mln.search.cut_short import capped

Chain: TypeAlias = tuple[Literal, ...]


class Link(NamedTuple):
    """Two predicates, and the pairs of positions at which their atoms share a term."""

    first: str
    second: str
    positions: tuple[tuple[int, int], ...]


def link(first: Literal, second: Literal) -> Link:
    pairs = itertools.product(enumerate(first.args), enumerate(second.args))
    shared = tuple((i, j) for (i, one), (j, other) in pairs if one == other)
    return Link(first.predicate, second.predicate, shared)


def chain_link(chain: Chain) -> tuple[Link, ...]:
    """The g-link of a g-chain, or the v-link of a v-chain."""
    return tuple(itertools.starmap(link, itertools.pairwise(chain)))


def open_terms(chain: Chain) -> list[Term]:
    """The terms of the last literal that no two neighbours share yet."""
    used = _shared_terms(chain)
    return [term for term in dict.fromkeys(chain[-1].args) if term not in used]


def extends(chain: Chain, literal: Literal) -> bool:
    """Whether the chain stays one with this literal after it.

    A chain may leave a first literal without arguments for any literal of its world.
    """
    shared = set(chain[-1].args).intersection(literal.args)
    is_linked = bool(shared) or (len(chain) == 1 and not chain[0].args)
    return is_linked and literal not in chain and shared.isdisjoint(_shared_terms(chain))


def _shared_terms(chain: Chain) -> set[Term]:
    return {t for one, other in itertools.pairwise(chain) for t in one.args if t in other.args}


def shape(chain: Chain) -> tuple:
    """Equal for chains that differ only in the names of their terms."""
    numbers: dict[Term, int] = {}
    return tuple(
        [(lit.predicate, *[numbers.setdefault(t, len(numbers)) for t in lit.args]) for lit in chain]
    )


def maximal_chains(
    chain: Chain, successors: Callable[[Chain], Iterable[Literal]], length: int
) -> Iterator[Chain]:
    """Depth first, the longest continuations of a chain, up to `length` literals."""
    following = (
        [lit for lit in successors(chain) if extends(chain, lit)] if len(chain) < length else []
    )
    if not following:
        yield chain
    for literal in following:
        yield from maximal_chains((*chain, literal), successors, length)


def v_chains(
    literals: Sequence[Literal],
    start: Literal,
    length: int,
    *,
    every: bool = False,
    embeddings: int | None = 12,
) -> Iterator[Chain]:
    """The chains from `start`, the shortest first: one of each shape, unless `every`.

    A chain that has come back to a variable of `start` ends there: what follows is another chain.
    Only `embeddings` chains of one shape are extended: the others differ just in their variables.
    """
    holding = defaultdict(list)
    for literal in literals:
        for term in dict.fromkeys(literal.args):
            holding[term].append(literal)

    def longer(chain: Chain) -> Iterator[Chain]:
        terms = [t for t in open_terms(chain) if len(chain) == 1 or t not in start.args]
        near = dict.fromkeys(literal for term in terms for literal in holding[term])
        options = near if chain[-1].args or len(chain) > 1 else literals
        return ((*chain, literal) for literal in options if extends(chain, literal))

    level: list[Chain] = [(start,)]
    for size in range(2, length + 1):
        by_shape: dict[tuple, list[Chain]] = defaultdict(list)
        for chain in itertools.chain.from_iterable(map(longer, level)):
            (alike := by_shape[shape(chain)]).append(chain)
            if len(alike) == 1 or (every and len(alike) <= (embeddings or math.inf)):
                yield chain
        if every or size < length:
            level = [
                c for alike in by_shape.values() for c in capped(alike, embeddings, "embeddings")
            ]
