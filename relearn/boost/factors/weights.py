"""Newton's method for the weights of a fixed set of rules."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from relearn.boost.factors.losses import Objective
from relearn.models.link_functions import expected

_LEAST_EFFECT = 0.05


class Weights(NamedTuple):
    intercepts: np.ndarray
    rules: np.ndarray
    outputs: np.ndarray
    """The output to which each rule adds."""

    def scores(self, design: np.ndarray) -> np.ndarray:
        """`design` is examples by rules."""
        spread = np.eye(len(self.intercepts))[self.outputs] * self.rules[:, None]
        return self.intercepts + design @ spread


def fit_weights(
    design: np.ndarray, objective: Objective, prior: Weights, stiffness: float
) -> Weights:
    """Maximise the likelihood less `stiffness`/2 times the squared distance from `prior.rules`."""
    count = objective.outputs
    outputs = np.concatenate([np.arange(count), prior.outputs]).astype(int)
    inputs = np.hstack([np.ones((len(design), count)), design])
    centre = np.concatenate([prior.intercepts, prior.rules])
    # The slight pull on the intercepts keeps them finite for a class without examples.
    pull = np.concatenate([np.full(count, 1e-6), np.full(len(prior.rules), stiffness)])
    same_output = outputs[:, None] == outputs

    def unpacked(point: np.ndarray) -> Weights:
        return Weights(point[:count], point[count:], prior.outputs)

    def loss(point: np.ndarray) -> float:
        losses = objective.losses(unpacked(point).scores(design))
        return float(objective.weights @ losses + pull @ (point - centre) ** 2 / 2)

    point, current = centre, loss(centre)
    for _ in range(50):
        means = expected(unpacked(point).scores(design), objective.kind)
        weighted = inputs * objective.weights[:, None]
        gradient = (weighted.T @ (objective.targets - means))[np.arange(len(point)), outputs]
        if objective.kind == "classes":
            shares = means[:, outputs]
            weighted = weighted * shares
            hessian = (weighted.T @ inputs) * same_output - weighted.T @ (inputs * shares)
        else:
            hessian = weighted.T @ (
                inputs * (means * (1 - means) if objective.kind == "binary" else 1)
            )
        gradient -= pull * (point - centre)
        step = np.linalg.solve(hessian + np.diag(pull + 1e-12 * hessian.diagonal()), gradient)
        if gradient @ step < 1e-9:
            return unpacked(point + step)
        for _ in range(30):
            if (reached := loss(point + step)) <= current:
                break
            step = step / 2
        else:
            break
        point, current = point + step, reached
    return unpacked(point)


def collapsed(covered: Sequence[np.ndarray], objective: Objective) -> tuple[np.ndarray, Objective]:
    """The distinct patterns of rules, with their examples merged: the same fit from fewer rows.

    `covered` has the positions of each rule's examples.
    """
    pattern = np.zeros(len(objective), dtype=np.int64)
    first = np.zeros(1, dtype=int)
    for start in range(0, len(covered), 30):
        pattern <<= 30
        for bit, rows in enumerate(covered[start : start + 30]):
            pattern[rows] |= 1 << bit
        _, first, pattern = np.unique(pattern, return_index=True, return_inverse=True)
    design = np.zeros((len(first), len(covered)))
    for rule, rows in enumerate(covered):
        design[pattern[rows], rule] = 1
    weights = np.bincount(pattern, objective.weights)
    sums = [np.bincount(pattern, objective.weights * target) for target in objective.targets.T]
    kept = weights > 0
    targets = np.column_stack(sums)[kept] / weights[kept, None]
    return design[kept], Objective(objective.kind, targets, weights[kept])


def final_weights(
    covered: Sequence[np.ndarray], objective: Objective, prior: Weights, stiffness: float
) -> tuple[list[int], Weights]:
    """Fit on all the examples, dropping each rule whose weight turns round or comes to nothing.

    Returns the positions of the rules kept, those that move the scores most first.
    """
    design, patterns = collapsed(covered, objective)
    kept = np.flatnonzero(design.any(axis=0) & ~design.all(axis=0))
    # The prior's intercepts suit a sample, whose classes were in other proportions.
    scores = prior._replace(intercepts=np.zeros(objective.outputs)).scores(design)
    intercepts = objective.baseline() - np.average(scores, axis=0, weights=patterns.weights)
    least = _LEAST_EFFECT / (10 if objective.kind == "numeric" else 1)
    while True:
        start = Weights(intercepts, prior.rules[kept], prior.outputs[kept])
        fitted = fit_weights(design[:, kept], patterns, start, stiffness)
        agreement = fitted.rules * np.sign(start.rules)
        if not len(kept) or agreement.min() >= least:
            break
        kept, intercepts = np.delete(kept, agreement.argmin()), fitted.intercepts
    means = expected(fitted.scores(design[:, kept]), objective.kind)[:, fitted.outputs]
    emphasis = patterns.weights[:, None] * (
        1 if objective.kind == "numeric" else means * (1 - means)
    )
    shares = (design[:, kept] * emphasis).sum(axis=0) / emphasis.sum(axis=0)
    order = np.argsort(-(fitted.rules**2 * shares * (1 - shares)).round(9), kind="stable")
    return kept[order].tolist(), Weights(
        fitted.intercepts, fitted.rules[order], fitted.outputs[order]
    )
