"""Learn readable probabilistic rules from the tables you already have, inside your database.

Names are imported on first use, so that `import relearn` and `relearn --help` are instant.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from relearn.errors import RelearnError, RelearnWarning
from relearn.learning.registry import LEARNERS as _LEARNERS
from relearn.runtime import collecting_rarely as _collecting_rarely

if TYPE_CHECKING:
    from relearn.api import infer, load, load_model
    from relearn.database import Database, connect
    from relearn.learning.base import Learner
    from relearn.metrics import Metrics
    from relearn.models.base import Model
    from relearn.report import write_report
    from relearn.transformer import RuleFeatures

_MODULES = {
    "connect": "database",
    "Database": "database",
    "infer": "api",
    "load": "api",
    "load_model": "api",
    "Learner": "learning.base",
    "Metrics": "metrics",
    "Model": "models.base",
    "RuleFeatures": "transformer",
    "write_report": "report",
    "__version__": "version",
} | {class_name: module for module, class_name in _LEARNERS.values()}

__all__ = [
    "Database",
    "Learner",
    "Metrics",
    "Model",
    "RelearnError",
    "RelearnWarning",
    "RuleFeatures",
    "connect",
    "infer",
    "load",
    "load_model",
    "write_report",
]
__all__ += [class_name for _, class_name in _LEARNERS.values()]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'relearn' has no attribute {name!r}")
    with _collecting_rarely():
        return getattr(importlib.import_module(f"relearn.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*__all__, "__version__"})
