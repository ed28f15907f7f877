import numpy as np
import pytest

from relearn.metrics.ranking import RankedLists


@pytest.mark.parametrize("seed", range(5))
def test_the_figures_are_those_of_each_sorted_list(seed):
    rng, k = np.random.default_rng(seed), 3
    owners, scores = rng.integers(12, size=90), rng.integers(5, size=90)
    labels, lost = (rng.random(90) < 0.25).astype(float), rng.integers(2, size=12)
    true_counts = np.bincount(owners, labels, 12) + lost
    expected = []
    for owner in np.flatnonzero(true_counts):
        ranked = sorted(np.flatnonzero(owners == owner), key=lambda row: -scores[row])
        hits = [rank for rank, row in enumerate(ranked, 1) if labels[row]]
        shown, true = [rank for rank in hits if rank <= k], true_counts[owner]
        average = sum(n / rank for n, rank in enumerate(shown, 1)) / min(true, k)
        expected.append([len(shown) / k, len(shown) / true, average, 1 / hits[0] if hits else 0])
    figures = RankedLists.of(owners, scores, labels, k, true_counts=true_counts).figures
    missed = lost.sum() / true_counts.sum()
    assert list(figures.values()) == pytest.approx([k, *np.mean(expected, axis=0), missed])


def test_a_sampled_false_row_pushes_down_by_its_weight():
    rows = np.zeros(2, int), np.array([2, 1]), np.array([0, 1])
    figures = RankedLists.of(*rows, 10, weights=np.array([19.0, 1.0])).figures
    assert (figures["precision_at_k"], figures["mrr"]) == (0, 1 / 20)


def test_without_a_true_item_only_k_is_known():
    assert RankedLists.of(np.zeros(2, int), np.ones(2), np.zeros(2), 5).figures == {"k": 5}
