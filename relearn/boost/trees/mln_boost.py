"""MLN-Boost: Khot, Natarajan, Kersting and Shavlik, Learning Markov Logic Networks via Functional
Gradient Boosting."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal

from relearn.boost.trees.gradient_boosting import GradientBoosting
from relearn.boost.trees.regression_trees import Path, Regression
from relearn.learning.settings import setting


class MLNBoost(GradientBoosting):
    """Boosted Markov logic: trees or clauses whose weights count once for each grounding."""

    name = "mln-boost"
    per_grounding = True

    form: Literal["trees", "clauses"] = setting("trees", "MLN-BT or MLN-BC.")
    clauses_per_round: int = setting(2, "Clauses learned in a gradient step.", minimum=1)
    beam_size: int = setting(10, "Clauses kept at each length.", minimum=1)

    def _rules(self, regression: Regression) -> Iterator[tuple[Path, float]]:
        if self.form == "trees":
            yield from super()._rules(regression)
            return
        for _ in range(self.clauses_per_round):
            clause = regression.clause(self.max_depth, self.beam_size)
            weight = regression.weight(clause)
            regression.gradients -= weight * clause.groundings(regression.counts)
            yield clause, weight
