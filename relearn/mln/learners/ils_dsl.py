"""ILS-DSL, after Biba, Ferilli and Esposito: ILS's search, for one target.

Their paper is "Discriminative structure learning of Markov logic networks". Its weights maximise
the pseudo-likelihood of every predicate, while the target's conditional likelihood ranks clauses.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from relearn.mln.learners.ils import (
    LOCAL_SEARCH_AS_PUBLISHED,
    LocalSearchSettings,
    add_local_optima,
)
from relearn.mln.learners.structure_base import AS_PUBLISHED, TargetLearner
from relearn.mln.search.structure import Structure


class ILSDSL(LocalSearchSettings, TargetLearner):
    """Markov logic clauses for one target, by iterated local search on its likelihood."""

    name = "ils-dsl"
    paper_settings: ClassVar[Mapping[str, Any]] = {
        **TargetLearner.paper_settings,
        **LOCAL_SEARCH_AS_PUBLISHED,
        "fit_by": "pll",
        # A rare target's whole loss is a few hundredths, so MSL's penalty would allow no clause.
        "length_penalty": AS_PUBLISHED["length_penalty"],
    }

    def _search(self, structure: Structure) -> Mapping[str, Any]:
        return add_local_optima(structure, self)
