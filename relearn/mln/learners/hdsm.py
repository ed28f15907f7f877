"""HDSM: heuristic discriminative structure learning for Markov logic (Dinh's thesis, 4.2.5).

Algorithm 6 is HGSM's Algorithm 3 on the query predicate alone, with its CLL as the measure.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

from relearn.mln.learners.hgsm import add_blanket_clauses
from relearn.mln.learners.settings import (
    TARGET_AS_PUBLISHED,
    TargetSettings,
)
from relearn.mln.learners.structure_base import AS_PUBLISHED, MLNStructureLearner
from relearn.mln.search.start import Start
from relearn.mln.search.structure import Structure
from relearn.mln.search.table_search import TABLES_AS_PUBLISHED, TableSettings


class HDSM(TableSettings, TargetSettings, MLNStructureLearner):
    """Markov logic clauses for one target, from its Markov blanket in a boolean table."""

    name = "hdsm"
    paper_settings: ClassVar[Mapping[str, Any]] = {
        **AS_PUBLISHED,
        **TARGET_AS_PUBLISHED,
        **TABLES_AS_PUBLISHED,
    }

    def _stages(self, start: Start) -> Iterator[Structure]:
        is_w = self.form == "w"
        return start.one_target(
            recursive=self.recursive,
            horn=self.clauses == "horn",
            fit_by="wpll" if is_w else self.fit_by,
            select_by_target=not is_w,
        )

    def _search(self, structure: Structure) -> Mapping[str, Any]:
        return add_blanket_clauses(structure, self)
