"""What HDSM and DMSP share: their settings, and the network that they start from."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

from relearn.mln.learners.structure_base import TargetLearner
from relearn.mln.search.start import Start
from relearn.mln.search.structure import Structure
from relearn.mln.search.table_search import TABLES_AS_PUBLISHED, TableSettings


class TargetTableLearner(TableSettings, TargetLearner):
    """Finds clauses for one target in boolean tables. A subclass says how, in `_search`."""

    paper_settings: ClassVar[Mapping[str, Any]] = {
        **TargetLearner.paper_settings,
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
