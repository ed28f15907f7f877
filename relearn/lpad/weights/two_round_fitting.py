"""The best probabilities of a program with a counted transitive clause: see `two_rounds.py`."""

from __future__ import annotations

import numpy as np

from relearn.learning.optimizers import bounded_lbfgs
from relearn.lpad.infer.two_rounds import TwoRounds
from relearn.lpad.weights.noisy_or import LOG_ZERO, Fitting, odds_against
from relearn.models.link_functions import CERTAIN, chances, intensities
from relearn.runtime import should_stop
from relearn.task.task import Task

_LEAST = 1e-12
"""The lowest intensity tried. At 0 a positive example's log-probability would have no slope."""
_CLIMBS = 20
"""L-BFGS is started afresh, in the units of the point reached, at most so many times."""


def log_likelihood(rounds: TwoRounds, task: Task, theta: np.ndarray) -> tuple[float, np.ndarray]:
    """The log-likelihood of the task's labels, and its slope in each example's intensity."""
    intensity, is_positive = rounds.intensity(theta), task.labels == 1
    is_covered = intensity > 0
    with np.errstate(divide="ignore"):
        if_true = np.where(is_covered, np.log(chances(intensity)), LOG_ZERO)
    slopes = np.where(is_positive, odds_against(intensity) * is_covered, -1.0)
    return float(task.weights @ np.where(is_positive, if_true, -intensity)), task.weights * slopes


def fit_two_rounds(
    rounds: TwoRounds, task: Task, given: np.ndarray, free: np.ndarray, fitting: Fitting
) -> tuple[np.ndarray, float]:
    """The probabilities and their log-likelihood. Those that are not `free` stay as `given`.

    The likelihood is not concave, so later runs start at random.
    """
    theta = intensities(given)

    def loss(own: np.ndarray) -> tuple[float, np.ndarray]:
        theta[free] = own
        value, slopes = log_likelihood(rounds, task, theta)
        gradient = fitting.penalty.slope(own) - rounds.gradient(theta, slopes)[free]
        return fitting.penalty.cost(own) - value, gradient

    def climbed(start: np.ndarray) -> tuple[float, np.ndarray]:
        point, reached = intensities(np.clip(start, 0.01, 0.99)), np.inf
        for _ in range(_CLIMBS):
            before = reached
            unit = np.maximum(point, np.sqrt(_LEAST))
            point, reached, _ = bounded_lbfgs(loss, point, unit, (_LEAST, CERTAIN))
            if fitting.is_negligible(before - reached, reached) or should_stop():
                break
        return reached, point

    if free.any():
        random = np.random.default_rng(fitting.seed)
        starts = [given[free], *random.uniform(size=(fitting.restarts - 1, int(free.sum())))]
        runs = [climbed(start) for k, start in enumerate(starts) if not (k and should_stop())]
        best = min(runs, key=lambda run: round(run[0], 6))[1]
        theta[free] = np.where(best < 2 * _LEAST, 0.0, best)
    return np.where(free, chances(theta), given), log_likelihood(rounds, task, theta)[0]
