"""What `relearn learners` says of each learner, as JSON values."""

from __future__ import annotations

import inspect
from typing import Any

from relearn.learning.registry import DEFAULT_LEARNER, LEARNERS, learner_class

FAMILIES = {
    "boost": "Boosted rules",
    "lpad": "Probabilistic logic programs",
    "mln": "Markov logic",
    "ilp": "Aleph and its relatives",
}
"""Each family's package, and its heading."""


def learner_facts(name: str) -> dict[str, Any]:
    learner = learner_class(name)
    about = inspect.getdoc(learner) or ""
    return {
        "name": name,
        "class": learner.__name__,
        "family": FAMILIES[LEARNERS[name][0].partition(".")[0]],
        "default": name == DEFAULT_LEARNER,
        "summary": " ".join(about.split("\n\n")[0].split()),
        "settings": [
            {"name": s.name, "default": s.default, "takes": s.expectation, "help": s.help}
            for s in learner.settings().values()
        ],
    }
