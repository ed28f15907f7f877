"""The numerical optimisers that every family shares: Newton, L-BFGS-B and SQUAREM.

Each knows only arrays and callbacks. A family supplies its own loss and derivatives.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from relearn.thread_pools import one_numeric_thread

Loss = Callable[[np.ndarray], tuple[float, Any]]
"""The value at a point, never below 0, and whatever its derivatives can reuse."""
Projection = Callable[[np.ndarray, np.ndarray], np.ndarray | None]
"""From a point and a proposed next one to the nearest that is allowed, or None to refuse it."""

_MOST_NEWTON_STEPS = 200
"""A convex loss takes under 20. Only weights on their way to infinity need more."""
_MOST_HALVINGS = 60
"""After so many, a step is lost in the rounding of a double."""
_SUFFICIENT_FALL = 1e-4
"""Armijo's usual constant: the share of the predicted fall that a step must achieve."""


class Optimum(NamedTuple):
    """Where a minimisation ended, and the loss there."""

    weights: np.ndarray
    objective: float
    converged: bool = True


def newton(
    loss: Loss,
    direction: Callable[[np.ndarray, Any], tuple[np.ndarray, float]],
    start: np.ndarray,
    *,
    tolerance: float = 1e-12,
    relative_tolerance: float = 0.0,
    goal: float = math.inf,
    project: Projection | None = None,
) -> Optimum:
    """Minimise a convex loss by damped Newton steps.

    `direction` gets a point and what `loss` kept there. It returns the step, and the *decrement*:
    minus the gradient times that step. The search ends when the decrement is under either
    tolerance, and gives up as soon as it shows that the loss cannot fall to `goal`.

    >>> square = lambda x: (float((x[0] - 3) ** 2), None)
    >>> newton(square, lambda x, _: (3 - x, 2 * square(x)[0]), np.zeros(1)).weights
    array([3.])
    """
    point = start.astype(float)
    value, kept = loss(point)
    for _ in range(_MOST_NEWTON_STEPS):
        step, decrement = direction(point, kept)
        if decrement <= max(tolerance, relative_tolerance * value):
            return Optimum(point, value)
        # The fall to come is half the decrement for a quadratic, and all of it in a logistic tail.
        if value - 3 * decrement > goal:
            break
        moved = line_search(loss, point, value, step, decrement, project)
        if moved is None:
            return Optimum(point, value)
        point, value, kept = moved
    return Optimum(point, value, converged=False)


def line_search(
    loss: Loss,
    point: np.ndarray,
    value: float,
    step: np.ndarray,
    decrement: float,
    project: Projection | None = None,
) -> tuple[np.ndarray, float, Any] | None:
    """Halve a step until the loss falls enough. None if rounding errors hide any fall."""
    # A loss cannot fall below 0, so a step that predicts a far greater fall is too long.
    length = min(1.0, 4 * value / decrement) if value > 0 else 1.0
    for _ in range(_MOST_HALVINGS):
        proposed = point + length * step
        trial = project(point, proposed) if project else proposed
        if trial is not None:
            reached, kept = loss(trial)
            if reached <= value - _SUFFICIENT_FALL * length * decrement:
                return trial, reached, kept
        length /= 2
    return None


def bounded_lbfgs(
    loss: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    unit: np.ndarray,
    bounds: tuple[Any, Any],
    steps: int = 200,
) -> tuple[np.ndarray, float, int]:
    """Minimise by L-BFGS-B between two bounds: the point, its loss and the steps taken.

    `loss` returns its value and gradient. Each coordinate is measured in its own `unit`, best one
    over the root of its curvature: counts differ so much between clauses that the unscaled method
    stalls. Callers start it afresh with new units, so it runs for few `steps` and stops late.
    """
    from scipy.optimize import Bounds, minimize  # Slow to import, and few runs need it.

    def scaled_loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(scaled * unit)
        return value, gradient * unit

    with one_numeric_thread():  # Again, since that import may have loaded SciPy's own BLAS.
        found = minimize(
            scaled_loss,
            start / unit,
            method="L-BFGS-B",
            jac=True,
            bounds=Bounds(bounds[0] / unit, bounds[1] / unit),
            options={"maxiter": steps, "ftol": 1e-15, "gtol": 1e-9, "maxcor": 20, "maxls": 50},
        )
    return found.x * unit, float(found.fun), int(found.nit)


def squarem_leaps(
    start: np.ndarray, once: np.ndarray, twice: np.ndarray, scale: np.ndarray, longest: float
) -> Iterator[np.ndarray]:
    """Points further along the path of two EM steps, the boldest first (SQUAREM).

    The caller takes the first that does no worse than `twice`. `scale` weighs the coordinates, and
    `longest` caps the leap, in steps. After Varadhan and Roland, "Simple and globally convergent
    methods for accelerating the convergence of any EM algorithm".
    """
    step, bend = once - start, twice - 2 * once + start
    length = float(np.linalg.norm(step * scale) / (np.linalg.norm(bend * scale) + 1e-100))
    length = min(length, longest)
    while length > 1.5:  # A leap of length 1 lands on `twice` itself.
        yield start + 2 * length * step + length**2 * bend
        length /= 3
