"""MBN's tables: an entity, a relationship with its entities, or a chain of relationships."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from relearn.logic.clauses import Literal, Signature
from relearn.mln.search.cut_short import note_cut
from relearn.mln.search.disjunctions import Disjunction
from relearn.mln.search.hypergraph import WORLD_TYPE, Hypergraph
from relearn.mln.search.symbols import Symbols, variable


class Over(NamedTuple):
    """A relationship or a column of a table, over some of its numbered variables."""

    name: str
    ends: tuple[int, ...]

    def renamed(self, numbers: dict[int, int]) -> Over:
        return Over(self.name, tuple(numbers[end] for end in self.ends))


class TableJoin(NamedTuple):
    """A variable of each type, and the relationships that hold between them in every row.

    Each relationship holds one earlier variable, and numbers its others onwards.
    """

    types: tuple[str, ...]
    links: tuple[Over, ...] = ()

    def parts(self) -> Iterator[tuple[TableJoin, dict[int, int]]]:
        """The next smaller joins, each with the variables here that its own stand for."""
        for links in (self.links[1:], self.links[:-1]) if len(self.links) > 1 else ():
            ends = sorted({end for link in links for end in link.ends})
            numbers = {end: number for number, end in enumerate(ends)}
            renamed = tuple(link.renamed(numbers) for link in links)
            yield TableJoin(tuple(self.types[end] for end in ends), renamed), dict(enumerate(ends))
        for number, name in enumerate(self.types) if len(self.types) > 1 else ():
            yield TableJoin((name,)), {0: number}


class JoinTables:
    """A predicate of one argument is an attribute, and one of several is a relationship.

    With `link_columns`, a relationship that a join does not follow is a yes-or-no column of it.
    """

    def __init__(self, symbols: Symbols, link_columns: bool) -> None:
        self._symbols, self._graph = symbols, Hypergraph.of(symbols)
        graph = self._graph
        self._edges = {name: rows for name, rows in graph.edges.items() if rows.shape[1] > 1}
        self._values: dict[str, list[str]] = defaultdict(list)
        """The symbols that are a column's values 1, 2... Its value 0 is none of them."""
        for name in graph.edges:
            symbol = symbols[name]
            is_link = link_columns and len(symbol.types) == 2 and not symbol.is_given
            if name not in self._edges or is_link:
                self._values[symbol.predicate[0]].append(name)
        for name in np.unique(graph.types)[1:] if graph.has_facts_of_worlds else ():
            nodes = np.flatnonzero(graph.types == name)  # Nothing else joins them to their world.
            self._edges[f" in {name}"] = np.column_stack([graph.worlds[nodes], nodes])

    def joins(self, targets: list[Signature], longest: int) -> Iterator[TableJoin]:
        """The joins that start at a target's entities, the shortest first."""
        wanted = [self._values[name][0] for name, _ in targets if name in self._values]
        own = dict.fromkeys(self._types(self._graph.edges[name]) for name in wanted)
        level = [TableJoin((name,)) for name in dict.fromkeys(itertools.chain(*own))]
        yield from level
        yield from (TableJoin(types) for types in own if len(types) > 1)
        for _ in range(longest):
            level = [longer for join in level for longer in self._longer(join)]
            yield from level

    def columns(self, join: TableJoin) -> list[Over]:
        followed = {(self._predicate(link.name), link.ends) for link in join.links}
        return [
            Over(name, ends)
            for name, (first, *_) in self._values.items()
            for types in [self._types(self._graph.edges[first])]
            for ends in itertools.permutations(range(len(join.types)), len(types))
            if tuple(join.types[end] for end in ends) == types and (name, ends) not in followed
        ]

    def table(
        self, join: TableJoin, most: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The columns' values in about `most` rows at most, and how many rows each stands for."""
        rows, masses = self._rows(join, most, rng)
        columns = self.columns(join)
        table = np.zeros((len(rows), len(columns)), dtype=int, order="F")
        for place, (name, ends) in enumerate(columns):
            for value, symbol in enumerate(self._values[name], 1):
                holds = np.isin(self._keys(rows[:, ends]), self._keys(self._graph.edges[symbol]))
                table[holds, place] = value
        return table, masses

    def formula(self, join: TableJoin, values: dict[Over, int]) -> Disjunction | None:
        """The clause that is false where a row has these values. None if a value is missing."""
        literals = []
        for (name, ends), value in values.items():
            symbol = self._symbols[self._values[name][max(value - 1, 0)]]
            if symbol.constants and not value:
                return None
            literals.append(
                Literal(symbol.name, tuple(map(variable, ends))[: len(symbol.types)], value > 0)
            )
        real = [link for link in join.links if link.name in self._graph.edges]
        return (*literals, *(Literal(n, tuple(map(variable, ends)), True) for n, ends in real))

    def _longer(self, join: TableJoin) -> Iterator[TableJoin]:
        """One more relationship, from a variable that the last one brought."""
        earlier = {end for link in join.links[:-1] for end in link.ends} | (
            {0} if join.links else set()
        )
        for name, rows in self._edges.items():
            types = self._types(rows)
            for old, position in itertools.product(range(len(join.types)), range(len(types))):
                if old not in earlier and join.types[old] == types[position]:
                    fresh = itertools.count(len(join.types))
                    ends = tuple(old if p == position else next(fresh) for p in range(len(types)))
                    added = types[:position] + types[position + 1 :]
                    if not (WORLD_TYPE in added and WORLD_TYPE in join.types):
                        yield TableJoin(join.types + added, (*join.links, Over(name, ends)))

    def _rows(
        self, join: TableJoin, most: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A node for each variable. No two variables share one."""
        if len(join.types) > 1 and not join.links:
            return self._pairs(join, most, rng)
        # The first variable is a constant of its type, and each relationship brings the next ones.
        rows = np.flatnonzero(self._graph.types == join.types[0])[:, None]
        if not join.links:
            rows = _thinned(rows, most, rng)
        for name, ends in join.links:
            edges, shared = self._edges[name], ends.index(min(ends))
            left, right = _matches(rows[:, min(ends)], edges[:, shared], most, rng)
            rows = np.column_stack([rows[left], np.delete(edges[right], shared, axis=1)])
        rows = rows[np.all(np.diff(np.sort(rows), axis=1) > 0, axis=1)]
        return rows, np.ones(len(rows))

    def _pairs(
        self, join: TableJoin, most: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Every pair that a relationship links, and a weighted draw from the far more others."""
        graph = self._graph
        alike = [rows for rows in self._edges.values() if self._types(rows) == join.types]
        every = np.unique(np.concatenate(alike), axis=0)
        linked = _thinned(every, most // 2, rng)
        left, right = (np.flatnonzero(graph.types == name) for name in join.types)
        starts, ends = (graph.worlds[right].searchsorted(graph.worlds[left] + s) for s in (0, 1))
        total = int((ends - starts).sum())
        drawn = rng.choice(len(left), min(total, most // 2), p=(ends - starts) / total)
        others = np.column_stack([left[drawn], right[rng.integers(starts[drawn], ends[drawn])]])
        others = others[~np.isin(self._keys(others), self._keys(every))]
        share = (total - len(every)) / max(len(others), 1) * len(linked) / len(every)
        return np.vstack([linked, others]), np.repeat([1, share], [len(linked), len(others)])

    def _predicate(self, name: str) -> str:
        return self._symbols[name].predicate[0] if name in self._graph.edges else name

    def _types(self, rows: np.ndarray) -> tuple[str, ...]:
        return tuple(self._graph.types[rows[0]].tolist())

    def _keys(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(np.ravel_multi_index(tuple(rows.T), (len(self._graph),) * rows.shape[1]))


def _thinned(rows: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    note_cut("max_rows", len(rows) > most)
    return rows if len(rows) <= most else rng.choice(rows, most, replace=False)


def _matches(
    left: np.ndarray, right: np.ndarray, most: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of positions at which two columns are equal, or `most` of them at random."""
    order = np.argsort(right, kind="stable")
    first, after = (right[order].searchsorted(left + side) for side in (0, 1))
    ends = np.cumsum(after - first)
    total = int(ends[-1]) if len(ends) else 0
    note_cut("max_rows", total > most)
    pairs = np.arange(total) if total <= most else rng.choice(total, most, replace=False)
    rows = ends.searchsorted(pairs, side="right")
    return rows, order[after[rows] - (ends[rows] - pairs)]
