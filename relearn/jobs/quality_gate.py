"""The quality gate: whether today's model may take the place of the stored one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

from relearn.errors import RelearnError, nearest

Figures: TypeAlias = Mapping[str, float | None]

_LOWER_IS_BETTER = ("rmse", "mae")
_ROUNDING = 1e-9
"""The same model must pass its own gate, whatever the order in which figures were summed."""


@dataclass(frozen=True)
class Gate:
    metric: str | None = None
    tolerance: float = 0.0
    worst: float | None = None
    fail: bool = False

    def objection(self, new: Figures, stored: Figures) -> str | None:
        """Why the new model may not be stored, if it may not."""
        metric = self.metric or ("rmse" if "rmse" in new else "auc_roc")
        if metric not in new:
            raise RelearnError(f"This target has no {metric} for the gate. {nearest(metric, new)}")
        value, before = new[metric], stored.get(metric)
        if value is None:
            return f"{metric} is undefined on these folds"
        sign = -1 if metric in _LOWER_IS_BETTER else 1
        if self.worst is not None and sign * value < sign * self.worst:
            return f"{metric} {value:.4g} is worse than the limit {self.worst:.4g}"
        if before is not None and sign * (before - value) > self.tolerance + _ROUNDING:
            return f"{metric} {value:.4g} is worse than the stored model's {before:.4g}"
        return None
