"""Sets of categories whose related rows pull the same way, and so are better counted together."""

from __future__ import annotations

import numpy as np

from relearn.boost.factors.columns import Columns
from relearn.boost.factors.conjunctions import LARGEST_SET
from relearn.boost.factors.losses import Objective
from relearn.boost.measurements.scopes import Scope
from relearn.boost.measurements.table import FeatureTable
from relearn.logic.clauses import Literal
from relearn.logic.terms import Expr

_CLEAR = 3.0
"""How many standard errors from 0 a member's effect must be."""


def scope_of_set(
    table: FeatureTable, columns: Columns, column: int, objective: Objective
) -> Scope | None:
    """The rows of the category that `column` counts, with those of the categories like it."""
    feature = table.features[column]
    if feature.scope.is_root or feature.attribute is None or columns.groups[column] < 0:
        return None
    group = np.flatnonzero(columns.groups == columns.groups[column])
    effects, errors = _effects(columns.codes[group], objective)
    own = effects[group == column][0]
    is_alike = (effects * np.sign(own) > _CLEAR * errors) & (np.abs(effects) > abs(own) / 2)
    members = group[is_alike].tolist()
    if column not in members or not 1 < len(members) <= min(LARGEST_SET, len(group) - 1):
        return None
    values = sorted((table.features[member].filter[-1].args[1] for member in members), key=str)
    test = Literal("member", (feature.filter[-1].args[0], Expr("list", tuple(values))))
    cost = feature.scope.cost + 1 + len(members)
    return feature.scope.filtered((*feature.filter[:-1], test), feature.attribute, cost)


def _effects(counts: np.ndarray, objective: Objective) -> tuple[np.ndarray, np.ndarray]:
    """What each count adds to the label given the others, with its standard error."""
    design = counts - counts.mean(axis=1, keepdims=True)
    labels = objective.targets[:, 0] - objective.targets[:, 0].mean()
    inverse = np.linalg.inv(design @ design.T + np.eye(len(design)))
    effects = inverse @ (design @ labels)
    return effects, (labels - effects @ design).std() * np.sqrt(inverse.diagonal())
