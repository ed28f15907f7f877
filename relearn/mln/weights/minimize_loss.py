"""Minimises the loss of rows of flip counts, plus a prior on the weights."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from relearn.mln.weights.flip_patterns import Rows
from relearn.runtime import should_stop

_MAX_NEWTON_STEPS = 200
_LBFGS_ROUNDS = 60
_PRECONDITIONED_STEPS = 8
_SCALED_STEPS = 200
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
    objective: Objective,
    start: np.ndarray,
    *,
    tolerance: float = 1e-10,
    goal: float = math.inf,
    fixed: Sequence[int] = (),
) -> Optimum:
    """Damped Newton steps, for few weights and no L1 term. Those at the `fixed` places stay.

    It gives up as soon as the decrement shows that the objective cannot fall to `goal`.
    """
    weights = start.astype(float)
    value, probabilities = objective.smooth(weights)
    for _ in range(_MAX_NEWTON_STEPS):
        gradient = objective.gradient(weights, probabilities)
        hessian = objective.hessian(len(weights), probabilities)
        for place in fixed:
            gradient[place] = hessian[place] = hessian[:, place] = 0
            hessian[place, place] = 1
        step = np.linalg.solve(hessian, -gradient)
        decrement = -float(gradient @ step)
        if decrement <= tolerance * max(value, 1e-3):
            return Optimum(weights, value)
        # The fall to come is half the decrement for a quadratic, and all of it in a logistic tail.
        if value - 3 * decrement > goal:
            break
        moved = _line_search(objective, weights, value, step, decrement)
        if moved is None:
            return Optimum(weights, value)
        weights, value, probabilities = moved
    return Optimum(weights, value, converged=False)


def _line_search(
    objective: Objective, weights: np.ndarray, value: float, step: np.ndarray, decrement: float
) -> tuple[np.ndarray, float, list[np.ndarray]] | None:
    """Backtracks to a sufficient fall. None if rounding errors hide any."""
    length = min(1.0, 4 * value / decrement)
    for _ in range(60):
        trial = weights + length * step
        trial_value, probabilities = objective.smooth(trial)
        if trial_value <= value - 1e-4 * length * decrement:
            return trial, trial_value, probabilities
        length /= 3
    return None


def lbfgs(objective: Objective, start: np.ndarray, *, tolerance: float = 1e-11) -> Optimum:
    """L-BFGS, restarted now and then from the present curvature.

    Flip counts differ by orders of magnitude between clauses, which stalls the unscaled method.
    """
    weights, value = start.astype(float), math.inf
    for _ in range(_LBFGS_ROUNDS):
        is_small = not objective.l1 and len(weights) <= _MAX_PRECONDITIONED
        weights, lower = (_preconditioned_round if is_small else _scaled_round)(objective, weights)
        if value - lower <= tolerance * max(lower, 1e-3):
            return Optimum(weights, lower)
        value = lower
        if should_stop():
            break
    return Optimum(weights, value, converged=False)


def _preconditioned_round(objective: Objective, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """The two-loop recursion, with the Hessian at the start as its first estimate."""
    value, probabilities = objective.smooth(weights)
    gradient = objective.gradient(weights, probabilities)
    inverse = np.linalg.inv(objective.hessian(len(weights), probabilities))
    history: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(_PRECONDITIONED_STEPS):
        step, shares = -gradient, []
        for move, change in reversed(history):
            shares.append(move @ step / (move @ change))
            step = step - shares[-1] * change
        step = inverse @ step
        for (move, change), share in zip(history, reversed(shares), strict=True):
            step = step + (share - change @ step / (move @ change)) * move
        decrement = -float(gradient @ step)
        moved = (
            _line_search(objective, weights, value, step, decrement) if decrement > 1e-15 else None
        )
        if moved is None:
            break
        new_gradient = objective.gradient(moved[0], moved[2])
        if (moved[0] - weights) @ (new_gradient - gradient) > 0:
            history.append((moved[0] - weights, new_gradient - gradient))
        weights, value, gradient = moved[0], moved[1], new_gradient
    return weights, value


def _scaled_round(objective: Objective, start: np.ndarray) -> tuple[np.ndarray, float]:
    """Each weight is the difference of two that are not negative, which makes L1 smooth."""
    from scipy.optimize import minimize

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
    options = {"maxiter": _SCALED_STEPS, "ftol": 1e-14, "gtol": 1e-8, "maxcor": 20, "maxls": 50}
    bounds = [(0, None)] * len(point)
    found = minimize(evaluate, point, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    halves = found.x * scales
    return halves[:size] - halves[size:], float(found.fun)
