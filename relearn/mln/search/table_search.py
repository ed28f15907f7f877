"""The steps that HGSM, HDSM and DMSP share: boolean tables, templates, candidate clauses."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Literal

import numpy as np

from relearn.learning.settings import setting
from relearn.learning.time_budget import share_of_time
from relearn.mln.search.boolean_table import BooleanTable, chain_table, literal_table
from relearn.mln.search.candidates import EvaluatedClause, by_gain
from relearn.mln.search.cut_short import capped
from relearn.mln.search.dependence import cliques
from relearn.mln.search.disjunctions import Disjunction
from relearn.mln.search.ground_atoms import ChainSettings, GroundAtoms
from relearn.mln.search.structure import Structure
from relearn.mln.search.templates import candidate_clauses, nearest_first, subsets, template_clauses
from relearn.mln.search.variable_literals import Method
from relearn.runtime import progress, should_stop

_FEWEST_COLUMNS, _FEWEST_TEMPLATES = 50, 5
"""However many predicates share the limits, each keeps enough to find a clause with."""
_TRUE_ROWS = 1 / 2
"""The true atoms in a table, per false one. A χ² test draws its power from the rarer kind."""


@dataclass(kw_only=True)
class TableSettings(ChainSettings):
    """The settings of a learner that searches boolean tables."""

    form: Literal["standard", "w"] = setting(
        "standard", "The -W form makes templates of cliques, and selects by WPLL."
    )
    columns: Literal["chains", "literals"] = setting(
        "chains", "What a column of a boolean table stands for. The thesis has literals."
    )
    split_dense: bool = setting(True, "If a chain nearly always holds, ask whether it holds often.")
    chain_length: int = setting(4, "The most literals in a chain, with the target.", minimum=2)
    walks: int | None = setting(
        12, "How many true atoms the variable literals come from.", minimum=1
    )
    target_literals: int | None = setting(
        1, "How many literals of a target predicate get a table.", minimum=1
    )
    max_columns: int | None = setting(2000, "The most columns, over all tables.", minimum=1)
    max_neighbours: int | None = setting(16, "How many dependent columns are combined.", minimum=1)
    max_templates: int | None = setting(
        200, "The most template clauses, over all tables.", minimum=1
    )
    alpha: float = setting(0.05, "The significance level of the χ² tests.", minimum=0, maximum=1)
    pool_sparse: bool = setting(True, "Let the strata that are too sparse for χ² share one term.")
    keep_horn: bool = setting(True, "Let a template give its Horn clause besides its best one.")
    distinct_columns: bool = setting(True, "Of equal columns, keep only the first.")
    negative_weights: bool = setting(True, "Let a clause of negative weight be a candidate.")
    all_signs: bool = setting(False, "Try all signs of a template's literals, not one at a time.")


TABLES_AS_PUBLISHED = {
    "columns": "literals",
    "split_dense": False,
    "all_signs": True,
    "keep_horn": False,
    "pool_sparse": False,
    "chain_shapes": False,
    "distinct_columns": False,
    "negative_weights": False,
    "reflexive_units": True,  # The thesis's p(a,a) gives the literal p(x,x), which our tables skip.
    "prune_all": False,
    "sample_atoms": None,
    "group_branching": None,
    "embeddings": None,
    "max_columns": None,
    # The thesis has no limits, and ran for days. These let dense data finish, and leave the
    # groups and tables of a few hundred constants whole.
    "walks": 200,
    "atoms_per_constant": 1000,
    "group_constants": 500,
    "max_neighbours": 24,
    "max_templates": 2000,
    "target_literals": 10,
}


@dataclass(frozen=True)
class TableSearch:
    """One stage's search."""

    structure: Structure
    settings: TableSettings
    _made: Counter[str] = field(default_factory=Counter)
    """How many templates each symbol's tables have given."""

    def tables(self, method: Method) -> Iterator[BooleanTable]:
        """For each target symbol: its set of variable literals, and then its boolean tables."""
        structure, settings = self.structure, self.settings
        symbols, heads = structure.symbols, structure.heads
        ground = GroundAtoms(symbols, structure.chain_symbols, settings)
        limits = structure.limits._replace(
            max_literals=min(settings.chain_length, structure.limits.max_literals)
        )
        of_chains = partial(chain_table, split_dense=settings.split_dense)
        of_literals = partial(literal_table, max_chains=settings.max_chains)
        build = of_chains if settings.columns == "chains" else of_literals
        most = _share(settings.max_columns, len(heads), _FEWEST_COLUMNS)
        for done, head in enumerate(heads):
            if should_stop():
                return
            progress("Building boolean tables", done, len(heads))
            facts = structure.true_atoms(head)
            chosen = capped(structure.rng.permutation(len(facts)), settings.walks, "walks")
            seeds = facts.take(np.array(chosen, dtype=np.int64))
            with share_of_time(0.3):
                literals = ground.settled(partial(method, ground, head, seeds, limits.max_literals))
            sample = structure.sample(head.predicate, true_share=_TRUE_ROWS)
            rows = sample.matching((), head.constants)[1]
            own = (x for x in literals if x.predicate == head.name and x.variables == x.args)
            for start in capped(own, settings.target_literals, "target_literals"):
                others = [literal for literal in literals if literal != start]
                table = build(symbols, [start, *others], rows, limits, most, settings.embeddings)
                yield table.informative(distinct=settings.distinct_columns)

    def templates(self, table: BooleanTable, neighbours: list[int]) -> list[Disjunction]:
        """Algorithm 4. Only the strongest neighbours are combined with each other."""
        structure, settings = self.structure, self.settings
        if settings.columns == "literals":
            neighbours = nearest_first(table, neighbours)
        strongest = capped(neighbours, settings.max_neighbours, "max_neighbours")
        largest = structure.limits.max_literals - 1
        if settings.form == "w":
            groups = cliques(table.truth, table.values, strongest, settings.alpha, largest)
        else:
            groups = chain(subsets(neighbours, 1), subsets(strongest, largest))
        heads = sum(len(structure.symbols.of(predicate)) for predicate in structure.targets)
        most = _share(settings.max_templates, heads, _FEWEST_TEMPLATES)
        left = most and most - self._made[table.head.predicate]
        templates = template_clauses(table, groups, structure.limits, left)
        self._made[table.head.predicate] += len(templates)
        return templates

    def candidates(self, templates: Iterable[Disjunction]) -> list[EvaluatedClause]:
        """The templates' good sign variants, by falling gain."""
        exhaustive, keep_all = self.settings.all_signs, self.settings.form == "w"
        with share_of_time(0.7):
            return by_gain(
                candidate_clauses(
                    self.structure,
                    templates,
                    exhaustive=exhaustive,
                    keep_all=keep_all,
                    keep_horn=self.settings.keep_horn,
                    negative_weights=self.settings.negative_weights,
                )
            )


def _share(limit: int | None, tables: int, fewest: int) -> int | None:
    """One table's share of a limit on them all."""
    return limit and max(limit // max(tables, 1), fewest)
