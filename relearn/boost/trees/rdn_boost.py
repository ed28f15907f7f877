"""RDN-Boost: Natarajan, Khot, Kersting, Gutmann and Shavlik, Gradient-based Boosting for
Statistical Relational Learning: The Relational Dependency Network Case."""

from __future__ import annotations

from relearn.boost.trees.gradient_boosting import GradientBoosting


class RDNBoost(GradientBoosting):
    """Boosted relational regression trees, whose tests ask whether related rows exist."""

    name = "rdn-boost"
    per_grounding = False
