"""The setting `published`, which every learner from a paper takes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from relearn.learning.base import Learner
from relearn.learning.settings import setting


class PaperLearner(Learner):
    """A learner from a paper, whose defaults may improve on it.

    Each improvement is a setting of its own, and `paper_settings` has the value that turns it off.
    `published=true` applies them all, except where the user or the source's file has chosen.
    """

    paper_settings: ClassVar[Mapping[str, Any]] = {}

    published: bool = setting(False, "Run the paper's algorithm, without our changes to it.")

    def _implied_settings(self) -> Mapping[str, Any]:
        return self.paper_settings if self.published else {}
