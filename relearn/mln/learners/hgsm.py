"""HGSM: heuristic generative structure learning for Markov logic (Dinh's thesis, 4.2.3)."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Literal

from relearn.learning.settings import setting
from relearn.learning.time_budget import share_of_time
from relearn.mln.learners.structure_base import GenerativeLearner
from relearn.mln.search.dependence import grow_shrink
from relearn.mln.search.disjunctions import Disjunction
from relearn.mln.search.start import Start
from relearn.mln.search.structure import Structure
from relearn.mln.search.table_search import TABLES_AS_PUBLISHED, TableSearch, TableSettings
from relearn.mln.search.templates import starts_of
from relearn.mln.search.variable_literals import by_groups


class HGSM(TableSettings, GenerativeLearner):
    """Markov logic clauses for every predicate, from the Markov blankets of boolean tables."""

    name = "hgsm"
    paper_settings: ClassVar[Mapping[str, Any]] = {
        **GenerativeLearner.paper_settings,
        **TABLES_AS_PUBLISHED,
    }

    clauses: Literal["arbitrary", "horn"] = setting("arbitrary", "Which clauses to consider.")

    def _stages(self, start: Start) -> Iterator[Structure]:
        return start.every_predicate(focus=self.focus, horn=self.clauses == "horn")

    def _search(self, structure: Structure) -> Mapping[str, Any]:
        return add_blanket_clauses(structure, self)


def add_blanket_clauses(structure: Structure, settings: TableSettings) -> Mapping[str, Any]:
    """Algorithms 3 and 5, which HDSM runs too."""
    search = TableSearch(structure, settings)
    templates: list[Disjunction] = []
    with share_of_time(0.6):
        for table in search.tables(by_groups):
            blanket = grow_shrink(table.truth, table.values, settings.alpha, settings.pool_sparse)
            templates += search.templates(table, blanket) + starts_of(table, blanket)
    for candidate in search.candidates(templates):
        structure.add(candidate.clause)
    structure.prune()
    return {"template_clauses": len(templates)}
