"""EMBLEM: expectation maximisation over the examples' decision diagrams.

After Bellodi and Riguzzi, "Expectation maximization over binary decision diagrams for
probabilistic logic programs". The parameters π are those of the Boolean variables that encode
each clause's choice, one per head. An iteration is two array passes over all examples at once.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relearn.learning.optimizers import bounded_lbfgs, squarem_leaps
from relearn.lpad.infer.diagrams import DiagramBuilder
from relearn.lpad.weights.noisy_or import LOG_ZERO, Fitting
from relearn.models.link_functions import intensities
from relearn.runtime import should_stop

_EDGE = 1e-14
"""EM can never leave 0 or 1, so parameters stay this far inside until it ends."""
_PATIENCE = 20
"""EM crawls along the ridges that hidden atoms make, so every so many iterations is L-BFGS's."""


class Event(NamedTuple):
    """A diagram's label: in at least one of its `groundings`, the variables of the parameters
    from `first` up to `last` are false, and that of `last` is true."""

    first: int
    last: int
    groundings: int = 1


class EMRun(NamedTuple):
    parameters: np.ndarray
    log_likelihood: float
    trace: tuple[float, ...]
    """The penalised log-likelihood at the start and after each iteration."""


class DiagramLikelihood:
    """The examples, each as the node whose probability is that of its label."""

    def __init__(
        self, builder: DiagramBuilder, roots: dict[int, float], variables: np.ndarray
    ) -> None:
        """`roots` gives each node's examples; `variables`, each parameter's over all examples."""
        self._diagrams = builder.flattened()
        self._roots = np.array(list(roots), dtype=np.int64)
        self._weights = np.array(list(roots.values()), dtype=float)
        self.variables = variables
        events: list[Event] = list(builder.labels)
        self._last = np.array([event.last for event in events], dtype=np.int64)
        self._count = np.array([event.groundings for event in events], dtype=float)
        pairs = [(e, j) for e, event in enumerate(events) for j in range(event.first, event.last)]
        self._passing, self._passed = np.array(pairs, dtype=np.int64).reshape(-1, 2).T

    def _backward(self, pi: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        single = pi[self._last]
        np.multiply.at(single, self._passing, 1 - pi[self._passed])
        with np.errstate(divide="ignore"):
            off = self._count * np.log1p(-single)
            on = np.log(-np.expm1(off))
        return single, on, off, self._diagrams.backward(on, off)

    def _total(self, reach: np.ndarray) -> float:
        logs = reach[self._roots]
        return float(self._weights @ np.where(np.isfinite(logs), logs, LOG_ZERO))

    def at(self, pi: np.ndarray) -> float:
        """The log-likelihood."""
        return self._total(self._backward(pi)[-1])

    def expectation(self, pi: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood, and each parameter's expected true and false variables among
        those that the diagrams test."""
        single, on, off, reach = self._backward(pi)
        starts = np.zeros(len(reach))
        starts[self._roots] = self._weights
        trues, falses = self._diagrams.forward(on, off, reach, starts)
        chosen = trues * self._count * single / np.maximum(np.exp(on), 1e-300)
        others = np.maximum(self._count * trues - chosen, 0) + self._count * falses
        # A grounding that did not choose the head may still have any one variable true.
        share = others / np.maximum(1 - single, 1e-300)
        own, earlier = pi[self._last], pi[self._passed]
        ones, zeros = np.zeros(len(pi)), np.zeros(len(pi))
        np.add.at(ones, self._last, chosen + share * (own - single))
        np.add.at(zeros, self._last, share * (1 - own))
        passed_true = share[self._passing] * earlier
        np.add.at(ones, self._passed, passed_true)
        np.add.at(
            zeros, self._passed, np.maximum((chosen + others)[self._passing] - passed_true, 0)
        )
        return self._total(reach), ones, zeros


def emblem(
    likelihood: DiagramLikelihood, given: np.ndarray, free: np.ndarray, fitting: Fitting
) -> EMRun:
    """The best of `restarts` runs: one from the `given` parameters, the rest from random ones."""
    free = free & (likelihood.variables > 0)
    random = np.random.default_rng(fitting.seed)
    start = np.where(free & (given % 1 == 0), np.clip(given, 0.01, 0.99), given)
    best = _Climb(likelihood, free, fitting).run(start)
    for _ in range(fitting.restarts - 1):
        if should_stop():
            break
        start = np.where(free, random.uniform(0.05, 0.95, len(given)), given)
        run = _Climb(likelihood, free, fitting).run(start)
        # Hidden atoms can swap roles at no cost: a tie goes to the roles that the user gave.
        if run.trace[-1] > best.trace[-1] + 1e-7 * max(abs(best.trace[-1]), 1):
            best = run
    return best


class _Climb(NamedTuple):
    likelihood: DiagramLikelihood
    free: np.ndarray
    fitting: Fitting

    def run(self, pi: np.ndarray) -> EMRun:
        objective, following = self._step(pi)
        trace = [objective]
        for iteration in range(1, 1 + (self.fitting.iterations or 2000)):
            is_crawling = self.fitting.accelerated and iteration % _PATIENCE == 0
            if self.free.any() and (is_crawling or self.fitting.optimizer == "lbfgs"):
                pi, objective, following = self._quasi_newton(following)
            elif self.fitting.accelerated:
                pi, objective, following = self._leap(pi, following)
            else:
                pi, (objective, following) = following, self._step(following)
            trace.append(objective)
            if self.fitting.is_negligible(objective - trace[-2], objective) or should_stop():
                break
        if self.fitting.accelerated:
            pi, trace[-1] = self._rounded(pi, objective)
        return EMRun(pi, self.likelihood.at(pi), tuple(trace))

    def _cost(self, pi: np.ndarray) -> float:
        return self.fitting.penalty.cost(intensities(pi[self.free]))

    def _step(self, pi: np.ndarray) -> tuple[float, np.ndarray]:
        """The objective at π, and π after one E and one M step."""
        log_likelihood, ones, zeros = self.likelihood.expectation(pi)
        if not self.fitting.accelerated:
            # The paper also counts the variables that a path skips. They only slow EM down.
            skipped = np.maximum(self.likelihood.variables - ones - zeros, 0)
            ones, zeros = ones + skipped * pi, zeros + skipped * (1 - pi)
        moving = self.free & (ones + zeros > 0)
        updated = pi.copy()
        updated[moving] = self.fitting.penalty.maximized(ones[moving], zeros[moving])
        updated[moving] = np.clip(updated[moving], _EDGE, 1 - _EDGE)
        return log_likelihood - self._cost(pi), updated

    def _leap(self, pi: np.ndarray, once: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        """Follow the path of two EM steps further, in log odds, if that is better."""
        to_beat, twice = self._step(once)
        inside = [np.clip(point[self.free], _EDGE, 1 - _EDGE) for point in (pi, once, twice)]
        first, second, third = (np.log(point) - np.log1p(-point) for point in inside)
        scale = np.sqrt(self.likelihood.variables[self.free] * inside[2] * (1 - inside[2]))
        for further in squarem_leaps(first, second, third, scale, longest=1e4):
            odds = np.clip(further, third - 3, third + 3)
            leap = pi.copy()
            leap[self.free] = np.clip(1 / (1 + np.exp(-odds)), _EDGE, 1 - _EDGE)
            landed = self._step(leap)[1]
            objective, following = self._step(landed)
            if objective >= to_beat:
                return landed, objective, following
        return twice, *self._step(twice)

    def _quasi_newton(self, pi: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        """Climb by L-BFGS, with the gradient that the expected counts give, if that is better."""
        start, moved = pi[self.free], pi.copy()
        unit = np.sqrt(np.maximum(start * (1 - start), 1e-6) / self.likelihood.variables[self.free])

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            moved[self.free] = own = np.clip(point, _EDGE, 1 - _EDGE)
            log_likelihood, ones, zeros = self.likelihood.expectation(moved)
            against = zeros[self.free] + self.fitting.penalty.slope(intensities(own))
            slope = ones[self.free] / own - against / (1 - own)
            return self._cost(moved) - log_likelihood, -slope

        found, _, _ = bounded_lbfgs(loss, start, unit, (start * 1e-4, 1 - (1 - start) * 1e-4))
        moved[self.free] = np.clip(found, _EDGE, 1 - _EDGE)
        outcomes = [(point, *self._step(point)) for point in (pi, moved)]
        return max(outcomes, key=lambda outcome: outcome[1])

    def _rounded(self, pi: np.ndarray, objective: float) -> tuple[np.ndarray, float]:
        """Finish the parameters that were on their way to 0 or 1."""
        rounded = np.where(self.free & (np.minimum(pi, 1 - pi) < 1e-7), np.round(pi), pi)
        reached = self.likelihood.at(rounded) - self._cost(rounded)
        return (rounded, reached) if reached >= objective else (pi, objective)
