"""Minimises the loss of rows of flip counts, plus a prior on the weights."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from relearn.mln.patterns import Rows
from relearn.runtime import should_stop

_MAX_NEWTON_STEPS = 200
_LBFGS_ROUNDS = 60
_LBFGS_STEPS_PER_ROUND = 40
_MAX_PRECONDITIONED = 600
"""Beyond so many weights, a Hessian costs more than the steps that it saves."""


class Optimum(NamedTuple):
    weights: np.ndarray
    objective: float
    converged: bool = True


class Objective(NamedTuple):
    """`parts` are rows, each with the places of its columns among the weights.

    The prior adds `l2`/2 · w² + `l1` · |w| for each weight.
    """

    parts: Sequence[tuple[Rows, np.ndarray]]
    l2: float
    l1: float = 0.0

    def smooth(self, weights: np.ndarray) -> tuple[float, list[np.ndarray]]:
        """The value without the L1 term, and the probabilities that its derivatives need."""
        value, probabilities = self.l2 / 2 * float(weights @ weights), []
        for rows, places in self.parts:
            loss, part = rows.loss(rows.flips @ weights[places])
            value += loss
            probabilities.append(part)
        return value, probabilities

    def gradient(self, weights: np.ndarray, probabilities: list[np.ndarray]) -> np.ndarray:
        gradient = self.l2 * weights
        for (rows, places), part in zip(self.parts, probabilities, strict=True):
            gradient[places] += rows.gradient(part)
        return gradient

    def hessian(self, size: int, probabilities: list[np.ndarray]) -> np.ndarray:
        hessian = np.zeros((size, size))
        for (rows, places), part in zip(self.parts, probabilities, strict=True):
            hessian[places[:, None], places] += rows.hessian(part)
        # The small ridge keeps the matrix invertible when clauses repeat and there is no prior.
        hessian.flat[:: size + 1] = hessian.diagonal() * (1 + 1e-11) + self.l2 + 1e-12
        return hessian

    def curvatures(self, size: int, probabilities: list[np.ndarray]) -> np.ndarray:
        """The Hessian's diagonal; for blocks, an estimate of it."""
        diagonal = np.full(size, self.l2 + 1e-9)
        for (rows, places), part in zip(self.parts, probabilities, strict=True):
            diagonal[places] += (rows.mass * part * (1 - part)) @ rows.flips**2
        return diagonal


def newton(
    objective: Objective, start: np.ndarray, *, tolerance: float = 1e-10, goal: float = math.inf
) -> Optimum:
    """Damped Newton steps, for few weights and no L1 term.

    It gives up as soon as the decrement shows that the objective cannot fall to `goal`.
    """
    weights = start.astype(float)
    value, probabilities = objective.smooth(weights)
    for _ in range(_MAX_NEWTON_STEPS):
        gradient = objective.gradient(weights, probabilities)
        step = np.linalg.solve(objective.hessian(len(weights), probabilities), -gradient)
        decrement = -float(gradient @ step)
        if decrement <= tolerance * max(value, 1e-3):
            return Optimum(weights, value)
        # The fall to come is half the decrement for a quadratic, and all of it in a logistic tail.
        if value - 3 * decrement > goal:
            break
        length = min(1.0, 4 * value / decrement)
        for _ in range(60):
            trial = weights + length * step
            trial_value, trial_probabilities = objective.smooth(trial)
            if trial_value <= value - 1e-4 * length * decrement:
                break
            length /= 3
        else:
            return Optimum(weights, value)
        weights, value, probabilities = trial, trial_value, trial_probabilities
    return Optimum(weights, value, converged=False)


def lbfgs(objective: Objective, start: np.ndarray, *, tolerance: float = 1e-11) -> Optimum:
    """L-BFGS, restarted now and then in coordinates scaled by the present curvature.

    Flip counts differ by orders of magnitude between clauses, which stalls the unscaled method.
    """
    weights, value = start.astype(float), math.inf
    for _ in range(_LBFGS_ROUNDS):
        is_whitened = not objective.l1 and len(weights) <= _MAX_PRECONDITIONED
        weights, lower = (_whitened_round if is_whitened else _scaled_round)(objective, weights)
        if value - lower <= tolerance * max(lower, 1e-3):
            return Optimum(weights, lower)
        value = lower
        if should_stop():
            break
    return Optimum(weights, value, converged=False)


def _whitened_round(objective: Objective, start: np.ndarray) -> tuple[np.ndarray, float]:
    hessian = objective.hessian(len(start), objective.smooth(start)[1])
    scales = hessian.diagonal() ** -0.5
    values, vectors = np.linalg.eigh(hessian * scales * scales[:, None])
    basis = scales[:, None] * vectors / np.sqrt(np.maximum(values, 1e-10))

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        weights = start + basis @ point
        value, probabilities = objective.smooth(weights)
        return value, objective.gradient(weights, probabilities) @ basis

    point, value = _minimised(evaluate, np.zeros(len(start)), _LBFGS_STEPS_PER_ROUND // 4)
    return start + basis @ point, value


def _scaled_round(objective: Objective, start: np.ndarray) -> tuple[np.ndarray, float]:
    """Each weight is the difference of two that are not negative, which makes L1 smooth."""
    size = len(start)
    scales = np.tile(objective.curvatures(size, objective.smooth(start)[1]) ** -0.5, 2)

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        halves = point * scales
        weights = halves[:size] - halves[size:]
        value, probabilities = objective.smooth(weights)
        gradient = objective.gradient(weights, probabilities)
        both = np.concatenate([gradient, -gradient]) + objective.l1
        return value + objective.l1 * halves.sum(), both * scales

    point = np.maximum(np.concatenate([start, -start]), 0) / scales
    point, value = _minimised(evaluate, point, 5 * _LBFGS_STEPS_PER_ROUND, [(0, None)] * 2 * size)
    halves = point * scales
    return halves[:size] - halves[size:], value


def _minimised(
    evaluate: Callable[[np.ndarray], tuple[float, np.ndarray]],
    point: np.ndarray,
    steps: int,
    bounds: list | None = None,
) -> tuple[np.ndarray, float]:
    from scipy.optimize import minimize

    options = {"maxiter": steps, "ftol": 1e-14, "gtol": 1e-8, "maxcor": 20, "maxls": 50}
    result = minimize(evaluate, point, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return result.x, float(result.fun)
