"""Groups of settings that several structure learners share. They hold no behaviour.

A learner lists the groups that it takes among its bases. Each group's `*_AS_PUBLISHED` has the
values that turn our changes to the thesis off.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from relearn.learning.settings import setting


@dataclass(kw_only=True)
class GenerativeSettings:
    """For a learner that models every predicate."""

    focus: bool = setting(
        True, "With a target, find its clauses first, and then model only the predicates in them."
    )


@dataclass(kw_only=True)
class TargetSettings:
    """For a learner that models one target."""

    clauses: Literal["arbitrary", "horn"] = setting("arbitrary", "Which clauses to consider.")
    recursive: bool | None = setting(
        None, "Whether a clause may repeat the target. By default, if it is a fact of one argument."
    )
    fit_by: Literal["cll", "wpll", "pll"] = setting(
        "cll", "What weights maximise: the target's likelihood, or that of every predicate."
    )


GENERATIVE_AS_PUBLISHED = {"focus": False}
TARGET_AS_PUBLISHED = {"recursive": True, "fit_by": "wpll"}
