"""ALEPH++ExactL1, after Huynh and Mooney: Aleph proposes many clauses, and an L1 penalty chooses.

Their paper is "Discriminative structure and parameter learning for Markov logic networks". No
clause has the target in its body, so the exact conditional likelihood is a logistic regression on
the clauses' counts of groundings.
"""

from __future__ import annotations

import math
import random
from collections.abc import Sequence
from types import MappingProxyType
from typing import Literal

import numpy as np
from scipy import sparse

from relearn.engine.counter import Counter
from relearn.ilp.aleph import Aleph
from relearn.ilp.coverage import Coverage
from relearn.ilp.covering import Found
from relearn.ilp.evaluation_functions import EvaluationName
from relearn.learning.logistic import chosen_by_bic, sparse_logistic_regression
from relearn.learning.refinement import ModeLanguage
from relearn.learning.settings import setting
from relearn.learning.time_budget import share_of_time
from relearn.logic.clauses import Clause
from relearn.models.additive import AdditiveModel
from relearn.models.base import Model
from relearn.models.coverage import counted_rules
from relearn.models.frame import Frame
from relearn.runtime import progress, warn
from relearn.task.task import Task

_SEARCH_SHARE = 0.7
"""Of a time limit. The rest is for the weights, without which the clauses are no model."""


class AlephL1(Aleph):
    """Weigh every good clause that Aleph meets, under a penalty that leaves few of them."""

    name = "aleph-l1"
    advice = "no clause is acceptable. Lower minscore or minpos, or raise max_literals"
    paper_settings = MappingProxyType(
        {"sample_size": None, "max_candidates": None, "minscore": 0.6, "minlift": 0.0, "l1": 1.0}
    )
    derived_defaults = MappingProxyType({"groundings": "once", "minposfrac": 0.02, "patience": 25})

    strategy: Literal["induce", "induce_cover"] = setting(
        "induce_cover", "Score a clause on the positives not yet covered, or on all of them."
    )
    evalfn: EvaluationName = setting("mestimate", "How a clause is scored.")
    noise: float | None = setting(None, "Most negatives that a clause may cover.", minimum=0)
    minpos: int = setting(2, "Fewest positives that it must cover.", minimum=1)
    minlift: float = setting(1.0, "Least ratio of its accuracy to the base rate.", minimum=0)
    max_candidates: int | None = setting(2000, "Most clauses that are weighed.", minimum=1)
    groundings: Literal["each", "once"] = setting(
        "each", "Whether a clause adds its weight for each grounding, or once."
    )
    l1: float | None = setting(
        None, "Subtracts l1 × |weight| for each clause; none chooses.", minimum=0
    )

    def _clauses(
        self, language: ModeLanguage, coverage: Coverage, rng: random.Random
    ) -> list[Clause]:
        """The acceptable clauses met: of those that cover the same examples, the shortest."""
        task = coverage.task
        base_rate = float(np.average(task.labels, weights=task.weights))
        searcher = self.with_params(minacc=min(1, max(self.minacc, self.minlift * base_rate)))
        shortest: dict[int, Found] = {}
        with share_of_time(_SEARCH_SHARE):
            for _, met in searcher._rounds(language, coverage, rng):
                for found in (each for each in met if each.node.chosen):
                    known = shortest.setdefault(found.node.cover, found)
                    if len(found.node.chosen) < len(known.node.chosen):
                        shortest[found.node.cover] = found
        ranked = sorted(shortest.values(), key=lambda found: (len(found.node.chosen), -found.score))
        if self.max_candidates and len(ranked) > self.max_candidates:
            warn(
                f"Of the acceptable clauses, the {self.max_candidates:,} shortest and best were "
                "weighed. For more, raise max_candidates."
            )
        return [found.clause for found in ranked[: self.max_candidates]]

    def _model(self, task: Task, clauses: Sequence[Clause]) -> Model:
        progress("Weighing the clauses")
        counts = Counter(task, join_limit=math.inf).matrix(clauses)
        features = counts if self.groundings == "each" else sparse.csc_array(counts.sign())
        data = features, task.labels, task.weights
        intercept, weights = (
            chosen_by_bic(*data) if self.l1 is None else sparse_logistic_regression(*data, self.l1)
        )
        kept = sorted(np.flatnonzero(weights).tolist(), key=lambda i: -round(abs(weights[i]), 4))
        if clauses and not kept:
            warn(f"No rule was learned for {task.target.text}: none earns its penalty. Lower l1.")
        chosen = [clauses[i] for i in kept]
        return AdditiveModel(
            Frame.of(task, (condition for clause in chosen for condition in clause.body)),
            counted_rules(task, chosen, weights[kept]),
            [intercept],
            [0] * len(kept),
            np.round(task.weights @ counts[:, kept].sign()),
            per_grounding=self.groundings == "each",
        )
