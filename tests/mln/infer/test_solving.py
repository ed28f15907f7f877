import numpy as np
import pytest

from relearn.errors import RelearnError, RelearnWarning
from relearn.mln.infer.ground_network import GroundNetwork, Unsatisfiable
from relearn.mln.infer.solving import Options, best_state, marginals
from tests.mln.networks import enumerated_marginals, random_network, scored_states


def cases(count, **shape):
    random = np.random.default_rng(5)
    for _ in range(count):
        network = random_network(random, **shape)
        if (expected := enumerated_marginals(network)) is not None:
            yield network, expected


def tied(pairs, weight):
    """Clauses that make each pair of atoms equal."""
    return [(weight, [2 * a + v, 2 * b + 1 - v]) for a, b in pairs for v in (0, 1)]


def test_elimination_equals_enumeration():
    for network, expected in cases(40):
        assert marginals(network, Options("exact")).values == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("method", ["mcsat", "gibbs"])
@pytest.mark.slow
def test_samplers_are_unbiased(method):
    for network, expected in cases(6):
        found = marginals(network, Options(method, samples=6000, tolerance=1)).values
        assert found == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(("method", "weight"), [("mcsat", 9.0), ("gibbs", np.inf)])
@pytest.mark.slow
def test_samplers_move_atoms_that_are_tied_together(method, weight):
    star = tied([(0, leaf) for leaf in range(1, 10)], weight)
    network = GroundNetwork.of(10, [*star, (0.8, [1])])
    found = marginals(network, Options(method, samples=10_000)).values
    assert found == pytest.approx(enumerated_marginals(network), abs=0.02)


@pytest.mark.slow
def test_mcsat_swaps_the_members_of_two_blocks():
    rows = [[0, 1, 2], [3, 4, 5], [6, 7, 8]]
    distinct = [(np.inf, [2 * a, 2 * b]) for a in range(9) for b in range(a + 3, 9, 3)]
    network = GroundNetwork.of(9, [*distinct, (1.0, [1]), (-0.5, [9])], rows)
    found = marginals(network, Options("mcsat", samples=10_000)).values
    assert found == pytest.approx(enumerated_marginals(network), abs=0.03)


@pytest.mark.slow
def test_a_seed_repeats_its_samples():
    network, _ = next(cases(3))
    runs = [Options("mcsat", seed, samples=200, tolerance=1) for seed in (1, 1, 2)]
    first, again, other = (marginals(network, options).values.tolist() for options in runs)
    assert first == again != other


@pytest.mark.slow
def test_chains_that_disagree_are_reported():
    clique = tied([(a, b) for a in range(8) for b in range(a)], 4.0)
    with pytest.warns(RelearnWarning, match="has not converged"):
        marginals(GroundNetwork.of(8, clique), Options("gibbs", samples=400))


def test_belief_propagation_is_exact_on_a_tree():
    clauses = [*tied([(3, 4)], np.inf), (-1.2, [1, 6]), (0.7, [8, 11, 12]), (0.4, [3]), (-2, [13])]
    network = GroundNetwork.of(7, clauses, [[0, 1, 2]])
    found = marginals(network, Options("bp")).values
    assert found == pytest.approx(enumerated_marginals(network), abs=1e-6)


@pytest.mark.parametrize("method", ["exact", pytest.param("maxwalksat", marks=pytest.mark.slow)])
def test_the_best_state_is_found(method):
    for network, _ in cases(20):
        state = best_state(network, Options(method, flips=3000)).values
        assert network.score(state) == pytest.approx(scored_states(network)[1].max())


@pytest.mark.parametrize("method", ["exact", "mcsat", "gibbs", "bp"])
@pytest.mark.slow
def test_a_contradiction_that_needs_search_is_found(method):
    network = GroundNetwork.of(2, [(np.inf, [a, b]) for a in (0, 1) for b in (2, 3)])
    for solve in (marginals, best_state):
        with pytest.raises(Unsatisfiable):
            solve(network, Options(method))


@pytest.mark.slow
def test_a_long_chain_is_exact_and_a_dense_network_is_not():
    chain = GroundNetwork.of(200, [*tied([(n, n + 1) for n in range(199)], np.inf), (np.inf, [1])])
    assert marginals(chain, Options()).values.tolist() == [1] * 200
    dense = GroundNetwork.of(40, tied([(a, b) for a in range(40) for b in range(a)], 0.01))
    assert marginals(dense, Options(samples=400)).method == "mcsat"
    with pytest.raises(RelearnError, match="40 unknown atoms"):
        marginals(dense, Options("exact"))
