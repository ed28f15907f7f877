"""HDSM: heuristic discriminative structure learning for Markov logic (Dinh's thesis, 4.2.5)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from relearn.learners.mln_structure import share_of_time
from relearn.learners.propositional import DiscriminativePropositionalLearner
from relearn.search.markov.dependence import grow_shrink
from relearn.search.markov.disjunctions import Disjunction
from relearn.search.markov.structure import Structure, by_gain
from relearn.search.markov.variable_literals import by_groups


class HDSM(DiscriminativePropositionalLearner):
    """Markov logic clauses for one target, from its Markov blanket in a boolean table."""

    name = "hdsm"

    def _search(self, structure: Structure) -> Mapping[str, Any]:
        """Algorithm 6: HGSM's steps on the query predicate alone, measured by its CLL."""
        templates: list[Disjunction] = []
        with share_of_time(0.4):
            for table in self._tables(structure, by_groups):
                blanket = grow_shrink(table.truth, table.values, self.alpha)
                templates += self._templates(structure, table, blanket)
        for candidate in by_gain(self._candidates(structure, templates)):
            structure.add(candidate.clause)
        structure.prune()
        return {"template_clauses": len(templates)}
