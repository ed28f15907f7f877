import numpy as np
import pytest

from relearn.learning.ties import best_first, by_score, first_best


@pytest.mark.parametrize("seed", range(20))
def test_noise_changes_no_choice(seed):
    random = np.random.default_rng(seed)
    # Many exact ties, all on the edges of a grid of six decimals, where rounding would flip them.
    scores = random.integers(-5, 5, 60) * 10.0 ** random.integers(-3, 4) + 0.5e-6
    noisy = scores * (1 + random.normal(0, 1e-14, len(scores)))
    expected = sorted(range(len(scores)), key=lambda position: -scores[position])
    assert best_first(noisy).tolist() == by_score(range(60), noisy.__getitem__) == expected
    assert first_best(noisy) == expected[0]
    assert np.argsort(-noisy.round(6), kind="stable").tolist() != expected


def test_scores_that_are_not_finite():
    assert best_first([np.nan, -np.inf, 1, np.inf, -np.inf, np.inf]).tolist() == [3, 5, 2, 1, 4, 0]
    assert first_best([-np.inf, -np.inf]) == 0 and by_score([], float) == []
