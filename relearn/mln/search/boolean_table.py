"""Which chains hold for which atoms (Algorithm 2 of Dinh's thesis). Each column is a join."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from relearn.engine.engine import TooLarge
from relearn.learning.time_budget import share_of_time
from relearn.logic.canonical import canonical_body
from relearn.logic.clauses import Literal
from relearn.mln.data.coding import Atoms
from relearn.mln.search.chains import Chain, shape, v_chains
from relearn.mln.search.cut_short import capped, note_cut
from relearn.mln.search.disjunctions import ClauseLimits
from relearn.mln.search.symbols import Symbols
from relearn.runtime import seconds_left, should_stop

_DENSE = 0.95
"""A column that is true for more than this share of the rows can show hardly any dependence."""
_ROWS_OF_A_LARGE_WORLD = 10
"""With more rows than this in each world, χ² takes one world's trait for a pattern."""
_FIRST_BATCH, _LARGEST_BATCH = 16, 128
"""A batch that the time limit catches midway is lost, so none may be large."""


class BooleanTable(NamedTuple):
    """`values` has a row per atom of `head`, and a column per chain or literal of `columns`."""

    head: Literal
    truth: np.ndarray
    columns: list[Chain]
    values: np.ndarray

    def informative(self, *, distinct: bool = True) -> BooleanTable:
        """Without the columns that are constant or, if `distinct`, equal to an earlier one."""
        first: dict[bytes | int, int] = {}
        for index, column in enumerate(self.values.T):
            if column.any() and not column.all():
                first.setdefault(np.packbits(column).tobytes() if distinct else index, index)
        kept = list(first.values())
        return self._replace(columns=[self.columns[i] for i in kept], values=self.values.T[kept].T)


def chain_table(
    symbols: Symbols,
    literals: Sequence[Literal],
    atoms: Atoms,
    limits: ClauseLimits,
    max_columns: int | None,
    embeddings: int | None = 12,
    split_dense: bool = False,
) -> BooleanTable:
    """A column per chain from `literals[0]`. If there are too many, long and loose ones go.

    With `split_dense`, a chain that holds for nearly every atom is true where it holds more often
    than for most. Everyone with a thousand purchases has a refund, but some have many. That is
    not done in a few large worlds, where such counts mostly tell which world an atom lies in.
    """
    head, worlds = literals[0], atoms.coding.world_count
    split_dense = split_dense and not 1 < worlds < len(atoms) / _ROWS_OF_A_LARGE_WORLD
    with share_of_time(0.3):
        shapes = takewhile(
            lambda _: not should_stop(),
            v_chains(literals, head, limits.max_literals, embeddings=embeddings),
        )
        ranked = sorted(filter(limits.fit, shapes), key=_looseness)
    chains = capped(_distinct(symbols, ranked), max_columns, "max_columns")
    found = {}
    with share_of_time(0.7):
        for chain, counts in _counted(symbols, chains, atoms):
            is_dense = split_dense and np.count_nonzero(counts) > _DENSE * len(counts)
            found[chain[1:]] = counts > (np.median(counts) if is_dense else 0)
    return table_of(symbols, head, atoms, found)


def _distinct(symbols: Symbols, chains: Iterable[Chain]) -> Iterator[Chain]:
    seen = set()
    for chain in chains:
        for variant in _with_other_values(symbols, chain):
            if (key := canonical_body(variant[1:], chain[0].variables)) not in seen:
                seen.add(key)
                yield variant


def literal_table(
    symbols: Symbols,
    literals: Sequence[Literal],
    atoms: Atoms,
    limits: ClauseLimits,
    max_columns: int | None,
    embeddings: int | None = 12,
    max_chains: int | None = None,
) -> BooleanTable:
    """The thesis's table: a column per literal, true where some chain that contains it holds.

    Every start of a chain is a chain too, so only those that end in the literal matter. Chains of
    one shape hold for the same atoms, and `max_columns` is the most shapes that are counted.
    """
    head = literals[0]
    every = v_chains(literals, head, limits.max_literals, every=True, embeddings=embeddings)
    examples: dict[tuple, Chain] = {}
    ends: dict[tuple, dict[Literal, None]] = {}
    with share_of_time(0.3):
        for chain in capped(
            takewhile(lambda _: not should_stop(), every), max_chains, "max_chains"
        ):
            examples.setdefault(form := shape(chain), chain)
            ends.setdefault(form, {})[chain[-1]] = None
    chains = capped(filter(limits.fit, examples.values()), max_columns, "max_columns")
    found: dict[Chain, np.ndarray] = {}
    with share_of_time(0.7):
        for chain, counts in _counted(symbols, chains, atoms):
            for literal in ends[shape(chain)]:
                found[literal,] = found.get((literal,), False) | (counts > 0)
    return table_of(symbols, head, atoms, found)


def table_of(
    symbols: Symbols, head: Literal, atoms: Atoms, found: dict[Chain, np.ndarray]
) -> BooleanTable:
    truth = symbols.counts.truth(symbols[head.predicate].predicate, atoms)
    values = np.array(list(found.values()), dtype=bool).reshape(len(found), len(atoms)).T
    return BooleanTable(head, truth, list(found), values)


def _counted(
    symbols: Symbols, chains: Sequence[Chain], atoms: Atoms
) -> Iterator[tuple[Chain, np.ndarray]]:
    """Under a time limit the chains go in growing batches, so that the first ones are counted."""
    start, size = 0, _FIRST_BATCH if math.isfinite(seconds_left()) else len(chains)
    while batch := chains[start : start + size]:
        spelled = [[symbols.literal(literal) for literal in chain] for chain in batch]
        symbols.counts.prefetch_chains(spelled)
        for chain, (head, *body) in zip(batch, spelled, strict=True):
            if should_stop():
                return
            try:
                yield chain, symbols.counts.continuations(head, body, atoms)
            except TooLarge:
                note_cut("max_join_rows")
        start, size = start + size, min(2 * size, _LARGEST_BATCH)


def _with_other_values(symbols: Symbols, chain: Chain) -> list[Chain]:
    """A sample of atoms shows only some of a category's values."""
    siblings = symbols.of(symbols[chain[-1].predicate].predicate)
    last = [chain[-1]._replace(predicate=symbol.name) for symbol in siblings]
    return [(*chain[:-1], literal) for literal in last if literal not in chain[:-1]]


def _looseness(chain: Chain) -> tuple[int, int]:
    """A chain that ends on a new variable says little; one that ends on the head's says most."""
    earlier = {term for literal in chain[:-1] for term in literal.args}
    looseness = len(chain)
    if not earlier.issuperset(chain[-1].args):
        looseness += 1
    if len(chain) > 2 and not set(chain[0].args).isdisjoint(chain[-1].args):
        looseness -= 1
    return looseness, len(chain)
