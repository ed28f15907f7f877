"""MBN, after Khosravi and others: learn a Bayes net table by table, then moralise it.

Their paper is "Structure learning for Markov logic networks with many descriptive attributes". A
table is an entity, a relationship with its entities, or a chain of relationships.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cache
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from scipy.special import gammaln

from relearn.learning.settings import setting
from relearn.learning.ties import by_score
from relearn.learning.time_budget import share_of_time
from relearn.logic.clauses import Literal, Signature
from relearn.mln.learners.structure_base import GenerativeLearner
from relearn.mln.search.cut_short import capped, note_cut
from relearn.mln.search.disjunctions import Disjunction, canonical, is_connected
from relearn.mln.search.hypergraph import WORLD_TYPE, Hypergraph
from relearn.mln.search.selection import add_together, shortlisted
from relearn.mln.search.structure import Structure
from relearn.mln.search.symbols import Symbols, variable
from relearn.runtime import progress, should_stop

Net: TypeAlias = "dict[Over, frozenset[Over]]"
"""Each column's parents."""
Parents: TypeAlias = list[frozenset[int]]
"""For each column, the columns that point to it."""

_LEAST_GAIN = 1e-6
"""Reversing an edge often gives an equivalent net, whose score differs only by rounding."""


class MBN(GenerativeLearner):
    """Markov logic clauses from Bayes nets of attributes, learned on ever longer joins."""

    name = "mbn"
    needs_all_facts = True
    paper_settings: ClassVar[Mapping[str, Any]] = {
        **GenerativeLearner.paper_settings,
        "link_columns": False,
        "select": False,
    }

    max_joins: int = setting(2, "The most relationships in one table.", minimum=0)
    max_parents: int = setting(3, "The most parents of a column.", minimum=1)
    prior: float = setting(8.0, "BDeu's imagined rows.", minimum=0.01)
    link_columns: bool = setting(True, "Also model whether a relationship holds.")
    select: bool = setting(True, "Offer smaller formulas too, and keep only those that pay.")
    shortlist: int = setting(15, "The formulas per predicate that a round fits.", minimum=1)
    max_tables: int = setting(100, "The most tables that get a Bayes net.", minimum=1)
    max_rows: int = setting(10_000, "The most rows of a table that are looked at.", minimum=10)
    max_formulas: int = setting(2000, "The most formulas, the shortest first.", minimum=1)

    def _search(self, structure: Structure) -> Mapping[str, Any]:
        search = LearnAndJoin(structure, self)
        every = search.tables.joins(structure.targets, self.max_joins)
        joins = capped(every, self.max_tables, "max_tables")
        with share_of_time(0.4):
            for done, join in enumerate(joins):
                progress("Learning Bayes nets", done, len(joins))
                search.net(join)
        distinct = {canonical(formula): formula for formula in search.formulas}
        formulas = capped(sorted(distinct.values(), key=len), self.max_formulas, "max_formulas")
        if not self.select:
            add_together(structure, list(filter(structure.admits, formulas)))
        while self.select and not should_stop():
            with share_of_time(0.5):
                best = shortlisted(structure, formulas, self.shortlist, current=True)
            if not [each for each in best if structure.add(each.clause)]:
                break
        return {"tables": len(search.nets), "formulas": len(formulas)}


class LearnAndJoin:
    """A join inherits the edges, and the lack of edges, among the columns of each of its parts."""

    def __init__(self, structure: Structure, settings: MBN) -> None:
        self._structure, self._settings = structure, settings
        self.tables = JoinTables(structure.symbols, settings.link_columns)
        self._targets = {name for name, _ in structure.targets}
        self.nets: dict[TableJoin, Net] = {}
        self.formulas: list[Disjunction] = []

    def net(self, join: TableJoin) -> Net:
        if join not in self.nets:
            self.nets[join] = self._learned(join)
        return self.nets[join]

    def _learned(self, join: TableJoin) -> Net:
        settings, columns = self._settings, self.tables.columns(join)
        inherited: list[frozenset[int]] = [frozenset()] * len(columns)
        settled: set[tuple[int, int]] = set()
        for part, numbers in join.parts():
            net = self.net(part)
            place = {c: columns.index(o) for c in net if (o := c.renamed(numbers)) in columns}
            settled.update(itertools.product(place.values(), place.values()))
            for column, index in place.items():
                inherited[index] |= {place[parent] for parent in net[column] if parent in place}
        parents = inherited
        table, multiplicities = self.tables.table(join, settings.max_rows, self._structure.rng)
        if len(table) and not should_stop():
            varied = np.flatnonzero(np.ptp(table, axis=0)).tolist()
            pairs = [pair for pair in itertools.combinations(varied, 2) if pair not in settled]
            parents = hill_climbed(
                lambda child, chosen: bdeu(table, multiplicities, child, chosen, settings.prior),
                inherited,
                pairs,
                settings.max_parents,
            )
            for child, own in enumerate(parents):
                if own != inherited[child] or (child, child) not in settled:
                    self._moralise(join, table, child, sorted(own))
        return {
            c: frozenset(columns[i] for i in own) for c, own in zip(columns, parents, strict=True)
        }

    def _moralise(self, join: TableJoin, table: np.ndarray, child: int, parents: list[int]) -> None:
        """A formula for each assignment to a column and its parents that some row has."""
        columns, limits = self.tables.columns(join), self._structure.limits
        sizes = range(len(parents) + 1) if self._settings.select else [len(parents)]
        for size in sizes:
            for family in ([child, *some] for some in itertools.combinations(parents, size)):
                named = [columns[index] for index in family]
                if self._targets.isdisjoint(column.name for column in named):
                    continue
                for values in np.unique(table[:, family], axis=0).tolist():
                    clause = self.tables.formula(join, dict(zip(named, values, strict=True)))
                    if clause and not limits.fit(clause):
                        note_cut("max_literals")
                    elif clause and len(clause) > 1 and is_connected(clause):
                        self.formulas.append(tuple(sorted(clause, key=lambda x: x.negated)))


def bdeu(
    table: np.ndarray,
    multiplicities: np.ndarray,
    child: int,
    parents: Collection[int],
    prior: float,
) -> float:
    """The log-probability of a column given its parents, after `prior` imagined rows.

    Values count from 0, and `multiplicities` say how many rows each one stands for.
    """
    columns = [table[:, index] for index in (*parents, child)]
    shape = [int(column.max()) + 1 for column in columns]
    cells = np.bincount(np.ravel_multi_index(columns, shape), multiplicities, math.prod(shape))
    cells = cells.reshape(-1, shape[-1])
    each, per_row = prior / cells.size, prior / len(cells)
    rows = gammaln(per_row) - gammaln(per_row + cells.sum(axis=1))
    return float(rows.sum() + (gammaln(each + cells[cells > 0]) - gammaln(each)).sum())


def hill_climbed(
    score: Callable[[int, frozenset[int]], float],
    inherited: Parents,
    open_pairs: Collection[tuple[int, int]],
    max_parents: int,
) -> Parents:
    """Add, delete or reverse the best edge while the sum of the columns' scores rises.

    Only edges between `open_pairs` change: all others stay present or absent as `inherited`.
    """
    parents, local = list(inherited), cache(score)

    def gain(move: dict[int, frozenset[int]]) -> float:
        return sum(local(c, new) - local(c, parents[c]) for c, new in move.items())

    while not should_stop():
        legal = (m for m in _moves(parents, open_pairs) if max(map(len, m.values())) <= max_parents)
        better = by_score((move for move in legal if gain(move) > _LEAST_GAIN), gain)
        move = next((m for m in better if _stays_acyclic(parents, m)), None)
        if move is None:
            break
        for child, new in move.items():
            parents[child] = new
    return parents


def _moves(
    parents: Parents, pairs: Collection[tuple[int, int]]
) -> Iterator[dict[int, frozenset[int]]]:
    """Each move, as the new parents of the columns that it changes."""
    for parent, child in itertools.chain(pairs, (pair[::-1] for pair in pairs)):
        if parent in parents[child]:
            yield {child: parents[child] - {parent}}
            yield {child: parents[child] - {parent}, parent: parents[parent] | {child}}
        elif child not in parents[parent]:
            yield {child: parents[child] | {parent}}


def _stays_acyclic(parents: Parents, move: dict[int, frozenset[int]]) -> bool:
    """Whether no column that the move changes becomes its own ancestor."""
    for child in move:
        ancestors: set[int] = set()
        waiting = list(move[child])
        while waiting:
            if (node := waiting.pop()) not in ancestors:
                ancestors.add(node)
                waiting += move.get(node, parents[node])
        if child in ancestors:
            return False
    return True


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
        # The first type is that of the worlds themselves, whose name is empty.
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
        rows, multiplicities = self._rows(join, most, rng)
        columns = self.columns(join)
        table = np.zeros((len(rows), len(columns)), dtype=int, order="F")
        for place, (name, ends) in enumerate(columns):
            for value, symbol in enumerate(self._values[name], 1):
                holds = np.isin(self._keys(rows[:, ends]), self._keys(self._graph.edges[symbol]))
                table[holds, place] = value
        return table, multiplicities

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
