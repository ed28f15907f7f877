"""MBN, after Khosravi and others: learn a Bayes net table by table, then moralise it.

Their paper is "Structure learning for Markov logic networks with many descriptive attributes".
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, TypeAlias

import numpy as np

from relearn.learning.settings import setting
from relearn.learning.time_budget import share_of_time
from relearn.mln.learners.settings import GENERATIVE_AS_PUBLISHED, GenerativeSettings
from relearn.mln.learners.structure_base import AS_PUBLISHED, MLNStructureLearner
from relearn.mln.search.bayes_net import bdeu, hill_climbed
from relearn.mln.search.cut_short import capped, note_cut
from relearn.mln.search.disjunctions import Disjunction, canonical, is_connected
from relearn.mln.search.join_tables import JoinTables, Over, TableJoin
from relearn.mln.search.selection import add_together, shortlisted
from relearn.mln.search.start import Start
from relearn.mln.search.structure import Structure
from relearn.runtime import progress, should_stop

Net: TypeAlias = dict[Over, frozenset[Over]]
"""Each column's parents."""


class MBN(GenerativeSettings, MLNStructureLearner):
    """Markov logic clauses from Bayes nets of attributes, learned on ever longer joins."""

    name = "mbn"
    generative = True
    needs_all_facts = True
    paper_settings: ClassVar[Mapping[str, Any]] = {
        **AS_PUBLISHED,
        **GENERATIVE_AS_PUBLISHED,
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

    def _stages(self, start: Start) -> Iterator[Structure]:
        return start.every_predicate(focus=self.focus)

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
        table, masses = self.tables.table(join, settings.max_rows, self._structure.rng)
        if len(table) and not should_stop():
            varied = np.flatnonzero(np.ptp(table, axis=0)).tolist()
            pairs = [pair for pair in itertools.combinations(varied, 2) if pair not in settled]
            parents = hill_climbed(
                lambda child, chosen: bdeu(table, masses, child, chosen, settings.prior),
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
