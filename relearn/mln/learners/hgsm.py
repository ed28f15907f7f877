"""HGSM: heuristic generative structure learning for Markov logic (Dinh's thesis, 4.2.3)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

from relearn.learning.settings import setting
from relearn.mln.learners.propositional import PropositionalLearner
from relearn.mln.learners.structure_base import GenerativeLearner
from relearn.mln.search.dependence import grow_shrink
from relearn.mln.search.disjunctions import Disjunction, Limits
from relearn.mln.search.structure import Structure, by_gain
from relearn.mln.search.time_budget import share_of_time
from relearn.mln.search.variable_literals import by_groups


class BlanketLearner(PropositionalLearner):
    """The steps of HGSM, which HDSM takes too."""

    def _search(self, structure: Structure) -> Mapping[str, Any]:
        """Algorithms 3 and 5."""
        templates: list[Disjunction] = []
        with share_of_time(0.4):
            for table in self._tables(structure, by_groups):
                blanket = grow_shrink(table.truth, table.values, self.alpha)
                templates += self._templates(structure, table, blanket)
        for candidate in by_gain(self._candidates(structure, templates)):
            structure.add(candidate.clause)
        structure.prune()
        return {"template_clauses": len(templates)}


class HGSM(BlanketLearner, GenerativeLearner):
    """Markov logic clauses for every predicate, from the Markov blankets of boolean tables."""

    name = "hgsm"

    clauses: Literal["arbitrary", "horn"] = setting("arbitrary", "Which clauses to consider.")

    def _limits(self) -> Limits:
        return super()._limits()._replace(horn=self.clauses == "horn")
