"""Weights that make the data the most probable state: voted perceptron and max-margin."""

from __future__ import annotations

import numpy as np

from relearn.mln.infer import solving
from relearn.mln.infer.grounding import GroundedClauses
from relearn.mln.infer.solving import Options
from relearn.runtime import progress, should_stop

_RATE = 0.25
"""The perceptron's step, before it is divided by the size of each weight's gradients so far."""
_CORNERS = np.concatenate([[0], np.geomspace(0.01, 100, 42)])
"""Where the linear program bends its piecewise-linear w²/2. No weight goes beyond the last."""
_RELATIVE_GAP = 0.01
"""Cutting planes end once the best objective is within this share of its lower bound."""
_SMALL = 2_000
"""Up to this many literals, the best state is solved for anew. Past it, compiled local search
is."""


class _Rivals:
    """Best states under changing weights. What does not change is worked out once."""

    def __init__(
        self, grounding: GroundedClauses, truth: np.ndarray, seed: int, *, loss: float
    ) -> None:
        """Each wrong atom adds `loss` to a state's score."""
        self.grounding, self.truth, self.seed = grounding, truth, seed
        self.bonus = loss * (1.0 - 2 * truth)
        self.network = grounding.network.with_units(np.arange(len(truth)), self.bonus)
        self.graph = None
        if len(self.network.literals) > _SMALL:
            from relearn.mln.infer import flip_costs as flips
            from relearn.mln.infer import sampling

            sampling.seeded(seed)
            self.graph = flips.graph_of(self.network)

    def best(self, weights: np.ndarray) -> np.ndarray:
        ground_weights = np.concatenate([self.grounding.weighted(weights).weights, self.bonus])
        if self.graph is None:
            network = self.network.with_weights(ground_weights)
            return solving.best_state(network, Options(seed=self.seed)).values
        from relearn.mln.infer import flip_costs as flips
        from relearn.mln.infer import walksat

        graph = flips.reweighted(self.graph, ground_weights)
        return walksat.improved(graph, self.truth, 1000 + len(self.truth) // 4)


def voted_perceptron(
    grounding: GroundedClauses,
    truth: np.ndarray,
    start: np.ndarray,
    *,
    l1: float,
    l2: float,
    iterations: int,
    seed: int,
) -> np.ndarray:
    """Singla and Domingos's method: the mean of the weights over all iterations.

    Each weight has its own rate, which falls with the size of its past gradients.
    """
    observed = grounding.counts(truth)
    rivals = _Rivals(grounding, truth, seed, loss=0.0)
    weights, squares, visited = start, np.ones(len(start)), []
    for iteration in range(iterations):
        progress("Learning weights", iteration, iterations)
        predicted = rivals.best(weights)
        gradient = observed - grounding.counts(predicted)
        squares += gradient**2
        rates = _RATE / np.sqrt(squares)
        moved = weights + rates * gradient
        # The proximal step of the prior: L1 moves each weight towards 0, and L2 scales it.
        weights = np.sign(moved) * np.maximum(np.abs(moved) - rates * l1, 0) / (1 + rates * l2)
        visited.append(weights)
        # With no mistake left, only the prior would move the weights.
        if not gradient.any():
            visited += [weights] * (iterations - len(visited))
            break
        if should_stop():
            break
    return np.asarray(np.mean(visited, axis=0))


def max_margin(
    grounding: GroundedClauses,
    truth: np.ndarray,
    *,
    l1: float,
    l2: float,
    iterations: int,
    seed: int,
) -> tuple[np.ndarray, bool]:
    """Huynh and Mooney's method: cutting planes with one slack, under the Hamming loss.

    It minimises the prior's terms plus max(wrong atoms + score - the data's score) over states.
    """
    observed = grounding.counts(truth)
    rivals = _Rivals(grounding, truth, seed, loss=1.0)
    weights = best = np.zeros(len(observed))
    margins, losses, tried = [], [], []
    for iteration in range(iterations):
        rival = rivals.best(weights)
        margins.append(observed - grounding.counts(rival))
        losses.append(float(np.sum(rival != truth)))
        tried.append(weights)
        # Search may miss the worst rival, so every plane so far judges every point so far.
        points, planes = np.array(tried), np.array(margins)
        slacks = np.maximum((losses - points @ planes.T).max(1), 0)
        squares = np.interp(np.abs(points), _CORNERS, _CORNERS**2 / 2)
        objectives = slacks + (l1 * np.abs(points) + l2 * squares).sum(1)
        best = tried[int(np.argmin(objectives))]
        lowest, bound = _cheapest(planes, np.array(losses), l1, l2)
        progress("Learning weights", iteration, None, float(objectives.min()))
        if objectives.min() - bound <= _RELATIVE_GAP * objectives.min() + 1e-9:
            return best, True
        if should_stop():
            break
        # Plain cutting planes swing wildly; staying near the best point needs far fewer.
        weights = best + (lowest - best) * (1.0 if iteration % 8 == 7 else 0.2)
    return best, False


def _cheapest(
    margins: np.ndarray, losses: np.ndarray, l1: float, l2: float
) -> tuple[np.ndarray, float]:
    """The weights that are best against these planes, and their objective, by HiGHS."""
    from scipy import sparse
    from scipy.optimize import linprog

    used = np.flatnonzero(margins.any(0))
    count, lengths = len(used), np.diff(_CORNERS)
    slopes = max(l1, 1e-9) + l2 * (_CORNERS[1:] + _CORNERS[:-1]) / 2
    # The variables are the weights, the slack, and each weight's pieces in both directions.
    pieces = sparse.kron(sparse.eye(count), np.repeat([[-1.0, 1.0]], len(lengths), axis=1))
    planes = [-margins[:, used], -np.ones((len(losses), 1))]
    lows = np.concatenate([np.full(count, -np.inf), np.zeros(1 + pieces.shape[1])])
    highs = np.concatenate([np.full(count + 1, np.inf), np.tile(lengths, 2 * count)])
    result = linprog(
        np.concatenate([np.zeros(count), [1], np.tile(slopes, 2 * count)]),
        sparse.hstack([np.hstack(planes), sparse.csr_array((len(losses), pieces.shape[1]))]),
        -losses,
        sparse.hstack([sparse.eye(count, count + 1), pieces]),
        np.zeros(count),
        np.column_stack([lows, highs]),
    )
    weights = np.zeros(margins.shape[1])
    weights[used] = result.x[:count]
    return weights, float(result.fun)
