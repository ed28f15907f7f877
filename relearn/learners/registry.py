"""Learners by name. A learner's module is imported only when it is asked for."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from relearn.errors import RelearnError, nearest

if TYPE_CHECKING:
    from relearn.learners.base import Learner

DEFAULT_LEARNER = "boost"

LEARNERS = {
    "boost": ("boost", "Boost"),
    "liftcover": ("liftcover", "LiftCover"),
    "lift-weights": ("lift_weights", "LiftWeights"),
    "lemur": ("lemur", "Lemur"),
    "slipcover": ("slipcover", "SlipCover"),
    "slipcase": ("slipcase", "SlipCase"),
    "emblem": ("emblem", "Emblem"),
    "mln-weights": ("mln_weights", "MLNWeights"),
    "hgsm": ("hgsm", "HGSM"),
    "hdsm": ("hdsm", "HDSM"),
    "dmsp": ("dmsp", "DMSP"),
    "gslp": ("gslp", "GSLP"),
    "mgslp": ("mgslp", "MGSLP"),
    "dslp": ("dslp", "DSLP"),
    "rdn-boost": ("rdn_boost", "RDNBoost"),
    "mln-boost": ("mln_boost", "MLNBoost"),
}
"""Each name's module in this package, and its class."""


def learner_class(name: str) -> type[Learner]:
    if name not in LEARNERS:
        raise RelearnError(f"There is no learner {name!r}. {nearest(name, LEARNERS)}")
    module, class_name = LEARNERS[name]
    found: type[Learner] = getattr(importlib.import_module(f"{__package__}.{module}"), class_name)
    return found
