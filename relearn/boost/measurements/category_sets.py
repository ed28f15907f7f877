"""Sets of categories whose related rows pull the same way, and so are better counted together."""

from __future__ import annotations

import numpy as np

from relearn.boost.factors.conjunctions import LARGEST_SET
from relearn.boost.measurements.features import Feature
from relearn.boost.measurements.scopes import Scope
from relearn.boost.measurements.table import FeatureTable
from relearn.logic.clauses import Literal
from relearn.logic.terms import Expr, Var, is_constant

_CLEAR = 3.0
"""How many standard errors from 0 a member's effect must be."""


def scope_of_set(table: FeatureTable, number: int, labels: np.ndarray) -> Scope | None:
    """The rows of the category that one column counts, with those of the categories like it."""
    feature = table.features[number]
    if feature.scope.is_root or feature.attribute is None or _counted(feature) is None:
        return None
    kin = [k for k, other in enumerate(table.features) if _counted(other) == _counted(feature)]
    effects, errors = _effects(np.array([table.columns[k].codes for k in kin]), labels)
    own = effects[kin.index(number)]
    is_alike = (effects * np.sign(own) > _CLEAR * errors) & (np.abs(effects) > abs(own) / 2)
    members = np.array(kin)[is_alike].tolist()
    if number not in members or not 1 < len(members) <= min(LARGEST_SET, len(kin) - 1):
        return None
    values = sorted((table.features[member].filter[-1].args[1] for member in members), key=str)
    test = Literal("member", (feature.filter[-1].args[0], Expr("list", tuple(values))))
    cost = feature.scope.cost + 1 + len(members)
    return feature.scope.filtered((*feature.filter[:-1], test), feature.attribute, cost)


def _counted(feature: Feature) -> object:
    """Equal for the features that each count the rows of one value of the same category."""
    test = feature.filter[-1] if feature.filter else None
    if test is None or test.predicate != "=" or feature.aggregate.function != "count":
        return None
    if not isinstance(test.args[0], Var) or not is_constant(test.args[1]):
        return None
    return feature.scope.body, test.args[0], feature.aggregate.window, feature.aggregate.versus


def _effects(counts: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What each count adds to the label given the others, with its standard error."""
    design, labels = counts - counts.mean(axis=1, keepdims=True), labels - labels.mean()
    inverse = np.linalg.inv(design @ design.T + np.eye(len(design)))
    effects = inverse @ (design @ labels)
    return effects, (labels - effects @ design).std() * np.sqrt(inverse.diagonal())
