"""HDSM: heuristic discriminative structure learning for Markov logic (Dinh's thesis, 4.2.5).

Algorithm 6 is HGSM's Algorithm 3 on the query predicate alone, with its CLL as the measure.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from relearn.mln.learners.hgsm import add_blanket_clauses
from relearn.mln.learners.target_table_base import TargetTableLearner
from relearn.mln.search.structure import Structure


class HDSM(TargetTableLearner):
    """Markov logic clauses for one target, from its Markov blanket in a boolean table."""

    name = "hdsm"

    def _search(self, structure: Structure) -> Mapping[str, Any]:
        return add_blanket_clauses(structure, self)
