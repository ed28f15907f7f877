"""Learners by name, and what `relearn learners` says of each.

A learner's module is imported only when it is asked for.
"""

from __future__ import annotations

import importlib
import inspect
from typing import TYPE_CHECKING, Any

from relearn.errors import RelearnError, nearest

if TYPE_CHECKING:  # Listing the names must not wait for numpy and the engine.
    from relearn.learning.base import Learner

DEFAULT_LEARNER = "boost"

LEARNERS = {
    "boost": ("boost.learner", "Boost"),
    "liftcover": ("lpad.learners.liftcover", "LiftCover"),
    "lift-weights": ("lpad.learners.lift_weights", "LiftWeights"),
    "lemur": ("lpad.learners.lemur", "Lemur"),
    "slipcover": ("lpad.learners.slipcover", "SlipCover"),
    "slipcase": ("lpad.learners.slipcase", "SlipCase"),
    "emblem": ("lpad.learners.emblem", "Emblem"),
    "mln-weights": ("mln.learners.mln_weights", "MLNWeights"),
    "hgsm": ("mln.learners.hgsm", "HGSM"),
    "hdsm": ("mln.learners.hdsm", "HDSM"),
    "dmsp": ("mln.learners.dmsp", "DMSP"),
    "gslp": ("mln.learners.gslp", "GSLP"),
    "mgslp": ("mln.learners.mgslp", "MGSLP"),
    "dslp": ("mln.learners.dslp", "DSLP"),
    "msl": ("mln.learners.msl", "MSL"),
    "ils": ("mln.learners.ils", "ILS"),
    "ils-dsl": ("mln.learners.ils_dsl", "ILSDSL"),
    "busl": ("mln.learners.busl", "BUSL"),
    "lhl": ("mln.learners.lhl", "LHL"),
    "lsm": ("mln.learners.lsm", "LSM"),
    "mbn": ("mln.learners.mbn", "MBN"),
    "rdn-boost": ("boost.trees.rdn_boost", "RDNBoost"),
    "mln-boost": ("boost.trees.mln_boost", "MLNBoost"),
    "aleph": ("ilp.aleph", "Aleph"),
    "aleph-l1": ("ilp.aleph_l1", "AlephL1"),
    "rrr": ("ilp.rrr", "RRR"),
    "sls": ("ilp.sls", "SLS"),
}
"""Each name's module under `relearn`, and its class."""
FAMILIES = {
    "boost": "Boosted rules",
    "lpad": "Probabilistic logic programs",
    "mln": "Markov logic",
    "ilp": "Aleph and its relatives",
}
"""Each family's package, and its heading."""


def learner_class(name: str) -> type[Learner]:
    if name not in LEARNERS:
        raise RelearnError(f"There is no learner {name!r}. {nearest(name, LEARNERS)}")
    module, class_name = LEARNERS[name]
    found: type[Learner] = getattr(importlib.import_module(f"relearn.{module}"), class_name)
    return found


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
