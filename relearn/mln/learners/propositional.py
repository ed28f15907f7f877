"""What HGSM, HDSM and DMSP share: boolean tables, and clauses from their dependent columns."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Literal

from relearn.learning.settings import setting
from relearn.mln.counting.counts import Counts
from relearn.mln.learners.structure_base import DiscriminativeLearner, StructureLearner
from relearn.mln.search.boolean_table import BooleanTable, chain_table, literal_table
from relearn.mln.search.dependence import cliques
from relearn.mln.search.disjunctions import Disjunction
from relearn.mln.search.ground_atoms import GroundAtoms
from relearn.mln.search.structure import Candidate, Structure
from relearn.mln.search.templates import candidate_clauses, subsets, template_clauses
from relearn.mln.search.time_budget import share_of_time
from relearn.mln.search.variable_literals import Method
from relearn.mln.weights.pseudo_likelihood import Scope, generative_scope
from relearn.runtime import progress, should_stop
from relearn.task.task import Task

_TABLE_ROWS = (6000, 3000)
"""The most false and true atoms in a boolean table."""
_MAX_NEIGHBOURS = 16


class PropositionalLearner(StructureLearner):
    form: Literal["standard", "w"] = setting(
        "standard", "The -W form makes templates of cliques, and selects by WPLL."
    )
    columns: Literal["chains", "literals"] = setting(
        "chains", "What a column of a boolean table stands for. The thesis has literals."
    )
    chain_length: int = setting(4, "The most literals in a chain, with the target.", minimum=2)
    walks: int = setting(12, "How many true atoms the variable literals come from.", minimum=1)
    max_columns: int = setting(2000, "The most columns, over all tables.", minimum=1)
    max_templates: int = setting(200, "The most template clauses, over all tables.", minimum=1)
    alpha: float = setting(0.05, "The significance level of the χ² tests.", minimum=0, maximum=1)
    all_signs: bool = setting(False, "Try all signs of a template's literals, not one at a time.")

    def _tables(self, structure: Structure, method: Method) -> Iterator[BooleanTable]:
        """For each target symbol: its set of variable literals, and then its boolean table."""
        symbols, targets = structure.symbols, structure.targets
        heads = [symbol for symbol in symbols.populated if symbol.predicate in targets]
        usable = [s for s in symbols.populated if s not in heads or structure.limits.recursive]
        ground = GroundAtoms(symbols, [s for s in usable if s.name not in symbols.identities])
        limits = structure.limits._replace(
            max_literals=min(self.chain_length, structure.limits.max_literals)
        )
        build = chain_table if self.columns == "chains" else literal_table
        for done, head in enumerate(heads):
            if should_stop():
                return
            progress("Building boolean tables", done, len(heads))
            facts = symbols.facts(head)
            seeds = facts.take(structure.rng.permutation(len(facts))[: self.walks])
            with share_of_time(0.3):
                literals = method(ground, head, seeds, limits.max_literals)
            rows = structure.sample(head.predicate, _TABLE_ROWS).matching((), head.constants)[1]
            most = max(self.max_columns // len(heads), 50)
            yield build(symbols, literals, rows, limits, most).informative()

    def _templates(
        self, structure: Structure, table: BooleanTable, neighbours: list[int]
    ) -> list[Disjunction]:
        """Algorithm 4. Only the strongest neighbours are combined with each other."""
        strongest, largest = neighbours[:_MAX_NEIGHBOURS], structure.limits.max_literals - 1
        if self.form == "w":
            groups = cliques(table.truth, table.values, strongest, self.alpha, largest)
        else:
            groups = chain(subsets(neighbours, 1), subsets(strongest, largest))
        heads = sum(len(structure.symbols.of(predicate)) for predicate in structure.targets)
        return template_clauses(
            table, groups, structure.limits, max(self.max_templates // heads, 5)
        )

    def _candidates(
        self, structure: Structure, templates: Iterable[Disjunction]
    ) -> list[Candidate]:
        keep_all = self.form == "w"
        with share_of_time(0.7):
            return candidate_clauses(
                structure, templates, exhaustive=self.all_signs, keep_all=keep_all
            )


class DiscriminativePropositionalLearner(PropositionalLearner, DiscriminativeLearner):
    def _scope(self, counts: Counts, task: Task) -> Scope:
        query = super()._scope(counts, task)
        return {**generative_scope(counts, task), **query} if self.form == "w" else query
