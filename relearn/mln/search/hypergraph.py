"""The data as a hypergraph: constants are nodes, and true atoms are hyperedges."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np

from relearn.mln.search.cut_short import note_cut
from relearn.mln.search.symbols import Symbols

LiftedGraph: TypeAlias = Counter[tuple[str, tuple[int, ...]]]
"""For a symbol and a cluster for each argument, how many true atoms there are."""

WORLD_TYPE = ""
_SAMPLING_STEPS = 4
"""A sample reaches this far from its seeds, which is as far as a clause of five literals does."""


@dataclass(frozen=True)
class Hypergraph:
    """Each world is a node too. A symbol without arguments is an attribute of that node.

    `edges` has a row of nodes for each true atom of a symbol, and `types` and `worlds` have each
    node's type and world.
    """

    edges: dict[str, np.ndarray]
    types: np.ndarray
    worlds: np.ndarray

    @classmethod
    def of(cls, symbols: Symbols) -> Self:
        coding = symbols.counts.coding
        usable = [symbol for symbol in symbols.populated if symbol.name not in symbols.identities]
        sizes = {WORLD_TYPE: np.ones(coding.world_count, dtype=int)}
        sizes |= {name: coding.sizes(name) for symbol in usable for name in symbol.types}
        totals = [int(each.sum()) for each in sizes.values()]
        first = dict(zip(sizes, np.cumsum([0, *totals]), strict=False))
        edges = {}
        for symbol in usable:
            atoms = symbols.facts(symbol)
            columns = [
                first[name] + coding.places(name, atoms.worlds, codes)
                for name, codes in zip(symbol.types, atoms.codes, strict=True)
            ]
            edges[symbol.name] = np.column_stack(columns or [atoms.worlds])
        worlds = [np.repeat(np.arange(coding.world_count), each) for each in sizes.values()]
        return cls(edges, np.repeat(np.array(list(sizes)), totals), np.concatenate(worlds))

    def __len__(self) -> int:
        return len(self.types)

    @property
    def has_facts_of_worlds(self) -> bool:
        return any(self.is_about_worlds(name) for name in self.edges)

    def is_about_worlds(self, name: str) -> bool:
        return bool(np.any(self.types[self.edges[name][:1, 0]] == WORLD_TYPE))

    def through_worlds(self) -> Self:
        """With its world as each atom's first argument, if only that links some atoms to others."""
        if not self.has_facts_of_worlds:
            return self
        edges = {
            name: rows
            if self.is_about_worlds(name)
            else np.column_stack([self.worlds[rows[:, 0]], rows])
            for name, rows in self.edges.items()
        }
        return replace(self, edges=edges)

    def sampled(self, names: list[str], most: int, rng: np.random.Generator) -> Self:
        """The atoms among at most `most` nodes, which lie near atoms of these symbols."""
        if len(self) <= most:
            return self
        note_cut("max_constants")
        is_kept = np.zeros(len(self), dtype=bool)
        near = [self.edges[name] for name in names if name in self.edges]
        for steps_left in range(_SAMPLING_STEPS + 1, 0, -1):
            room = (most - is_kept.sum()) // steps_left // max(len(near), 1)
            for rows in near:
                is_kept[rng.permutation(rows)[: room // rows.shape[1]]] = True
            touched = ((rows, is_kept[rows]) for rows in self.edges.values() if rows.shape[1] > 1)
            near = [rows[kept.any(axis=1) & ~kept.all(axis=1)] for rows, kept in touched]
            near = [rows for rows in near if len(rows)]
        edges = {name: rows[is_kept[rows].all(axis=1)] for name, rows in self.edges.items()}
        return replace(self, edges={name: rows for name, rows in edges.items() if len(rows)})

    def lifted(self, clusters: np.ndarray) -> LiftedGraph:
        """`clusters` numbers each node's. The atoms of a node in cluster −1 are left out."""
        found: LiftedGraph = Counter()
        for name, rows in self.edges.items():
            ends = clusters[rows]
            found.update((name, tuple(row)) for row in ends[(ends >= 0).all(axis=1)].tolist())
        return found
