import numpy as np
import pytest
from scipy import sparse

from relearn.learning.logistic import sparse_logistic_regression


@pytest.mark.parametrize("l1", [0.3, 4.0])
def test_no_weight_could_move_and_do_better(l1):
    """The conditions for an optimum: a weight's slope is the penalty, and a zero's is less."""
    chance = np.random.default_rng(0)
    counts = chance.poisson(0.4, (200, 120)) * chance.integers(1, 20, 120)
    labels = 1.0 * (chance.random(200) < 1 / (1 + np.exp(1 - counts[:, 0] + counts[:, 1])))
    masses = chance.integers(1, 4, 200).astype(float)
    intercept, weights = sparse_logistic_regression(
        sparse.csc_array(counts.astype(float)), labels, masses, l1
    )
    errors = masses * (labels - 1 / (1 + np.exp(-intercept - counts @ weights)))
    slopes, is_used = errors @ counts, weights != 0
    assert weights[0] > 0 > weights[1] and not is_used.all()
    assert errors.sum() == pytest.approx(0, abs=1e-2)
    assert slopes[is_used] == pytest.approx(l1 * np.sign(weights[is_used]), abs=1e-2)
    assert np.all(abs(slopes[~is_used]) < l1 + 1e-2)
