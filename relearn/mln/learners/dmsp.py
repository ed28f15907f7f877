"""DMSP: discriminative MLN structure learning by propositionalization (Dinh's thesis, 4.3)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from relearn.learning.time_budget import share_of_time
from relearn.mln.learners.target_table_base import TargetTableLearner
from relearn.mln.search.dependence import dependent_columns, grow_shrink
from relearn.mln.search.disjunctions import Disjunction
from relearn.mln.search.structure import Structure
from relearn.mln.search.table_search import TableSearch
from relearn.mln.search.variable_literals import by_chains


class DMSP(TargetTableLearner):
    """Markov logic clauses for one target, from the chains that depend on it, shortest first."""

    name = "dmsp"
    paper_settings: ClassVar[Mapping[str, Any]] = {
        **TargetTableLearner.paper_settings,
        "chains_per_atom": 20_000,
        # Hundreds of literals pass a plain χ² test, and their subsets are past counting.
        "max_neighbours": 16,
        "max_templates": 500,
    }

    def _search(self, structure: Structure) -> Mapping[str, Any]:
        """Algorithm 7, and then the steps of section 4.3.3."""
        search = TableSearch(structure, self)
        neighbours_of = grow_shrink if self.form == "w" else dependent_columns
        templates: list[Disjunction] = []
        with share_of_time(0.4):
            for table in search.tables(by_chains):
                neighbours = neighbours_of(table.truth, table.values, self.alpha, self.pool_sparse)
                templates += search.templates(table, neighbours)
        candidates = search.candidates(templates)
        for clause in sorted((candidate.clause for candidate in candidates), key=len):
            if not structure.add(clause):
                structure.replace_a_part(clause)
        structure.prune()
        return {"template_clauses": len(templates)}
