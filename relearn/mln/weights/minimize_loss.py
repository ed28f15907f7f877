"""Minimises the loss of rows of flip counts, plus a prior on the weights."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from relearn.learning import optimizers
from relearn.learning.optimizers import Optimum, bounded_lbfgs, line_search
from relearn.mln.weights.flip_patterns import Rows
from relearn.runtime import should_stop

_LBFGS_ROUNDS = 60
"""Far more restarts than a problem with a finite optimum takes. Past them we report a failure."""
_PRECONDITIONED_STEPS = 8
"""After so many steps the Hessian at their start is stale enough to be worth computing again."""
_MAX_PRECONDITIONED = 600
"""Beyond so many weights, a Hessian costs more than the steps that it saves."""


class FlipObjective(NamedTuple):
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
            diagonal[places] += (rows.sample_weights * part * (1 - part)) @ rows.flips**2
        return diagonal


def newton(
    objective: FlipObjective,
    start: np.ndarray,
    *,
    tolerance: float = 1e-10,
    goal: float = math.inf,
    fixed: Sequence[int] = (),
) -> Optimum:
    """Damped Newton steps, for few weights and no L1 term. Those at the `fixed` places stay.

    It gives up as soon as the decrement shows that the objective cannot fall to `goal`.
    """

    def direction(weights: np.ndarray, probabilities: list[np.ndarray]) -> tuple[np.ndarray, float]:
        gradient = objective.gradient(weights, probabilities)
        hessian = objective.hessian(len(weights), probabilities)
        for place in fixed:
            gradient[place] = hessian[place] = hessian[:, place] = 0
            hessian[place, place] = 1
        step = np.linalg.solve(hessian, -gradient)
        return step, -float(gradient @ step)

    return optimizers.newton(
        objective.smooth,
        direction,
        start,
        tolerance=tolerance * 1e-3,
        relative_tolerance=tolerance,
        goal=goal,
    )


def lbfgs(objective: FlipObjective, start: np.ndarray, *, tolerance: float = 1e-11) -> Optimum:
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


def _preconditioned_round(
    objective: FlipObjective, weights: np.ndarray
) -> tuple[np.ndarray, float]:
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
        if decrement <= 1e-15:
            break
        moved = line_search(objective.smooth, weights, value, step, decrement)
        if moved is None:
            break
        new_gradient = objective.gradient(moved[0], moved[2])
        if (moved[0] - weights) @ (new_gradient - gradient) > 0:
            history.append((moved[0] - weights, new_gradient - gradient))
        weights, value, gradient = moved[0], moved[1], new_gradient
    return weights, value


def _scaled_round(objective: FlipObjective, start: np.ndarray) -> tuple[np.ndarray, float]:
    """Each weight is the difference of two that are not negative, which makes L1 smooth."""
    size = len(start)
    scales = np.tile(objective.curvatures(size, objective.smooth(start)[1]) ** -0.5, 2)

    def loss(halves: np.ndarray) -> tuple[float, np.ndarray]:
        weights = halves[:size] - halves[size:]
        value, probabilities = objective.smooth(weights)
        gradient = objective.gradient(weights, probabilities)
        both = np.concatenate([gradient, -gradient]) + objective.l1
        return value + objective.l1 * halves.sum(), both

    halves = np.maximum(np.concatenate([start, -start]), 0)
    halves, value, _ = bounded_lbfgs(loss, halves, scales, (0, np.inf))
    return halves[:size] - halves[size:], value
