import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit

from relearn.learning.optimizers import bounded_lbfgs, newton, squarem_leaps


@pytest.mark.parametrize("seed", range(5))
def test_newton_and_lbfgs_find_the_optimum_of_a_badly_scaled_regression(seed):
    rng = np.random.default_rng(seed)
    sizes = np.array([1, 30, 0.05])
    inputs, labels = rng.normal(size=(200, 3)) * sizes, rng.integers(0, 2, 200)

    def loss(weights):
        scores = inputs @ weights
        value = np.sum(np.logaddexp(0, scores) - labels * scores)
        return value, inputs.T @ (expit(scores) - labels)

    def direction(weights, gradient):
        p = expit(inputs @ weights)
        step = np.linalg.solve(inputs.T * (p * (1 - p)) @ inputs, -gradient)
        return step, -gradient @ step

    best = minimize(lambda w: loss(w / sizes)[0], np.zeros(3), method="Powell", tol=1e-12).fun
    start = np.ones(3)
    assert newton(loss, direction, start).objective == pytest.approx(best)
    assert bounded_lbfgs(loss, start, 1 / sizes, (-np.inf, np.inf))[1] == pytest.approx(best)
    assert bounded_lbfgs(loss, start, 1 / sizes, (0.5, 2))[0][1] == pytest.approx(0.5)
    assert not newton(loss, direction, np.zeros(3), goal=0).converged


def test_a_leap_lands_on_the_fixed_point_of_a_linear_map():
    path = [np.array([5 - 4 * 0.99**steps]) for steps in range(3)]
    assert next(squarem_leaps(*path, np.ones(1), longest=1e9)) == pytest.approx([5])
