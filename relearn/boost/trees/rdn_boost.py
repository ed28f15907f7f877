"""RDN-Boost: Natarajan, Khot, Kersting, Gutmann and Shavlik, Gradient-based Boosting for
Statistical Relational Learning: The Relational Dependency Network Case."""

from __future__ import annotations

from collections.abc import Iterator

from relearn.boost.trees.gradient_boosting import GradientBoosting
from relearn.boost.trees.regression_trees import Path, Regression


class RDNBoost(GradientBoosting):
    """Boosted relational regression trees, whose tests ask whether related rows exist."""

    name = "rdn-boost"
    per_grounding = False

    def _rules(self, regression: Regression) -> Iterator[tuple[Path, float]]:
        for leaf in regression.tree(self.max_depth, self.max_leaves):
            yield leaf, regression.weight(leaf)
