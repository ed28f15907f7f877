import bisect

import numpy as np
import pytest

from relearn.engine.windows.keyed_times import KeyedTimes

TIMES = {
    "whole seconds": lambda rng: 1.7e15 + 1e6 * rng.integers(0, 50, 3000),
    "one odd microsecond": lambda rng: np.append(1e6 * rng.integers(0, 50, 2999), 7.0)[::-1],
    "microseconds over years": lambda rng: 1.0 * rng.integers(-(10**15), 10**15, 3000),
    "fractions": lambda rng: rng.integers(-20, 20, 3000) / 10,
    "the year 9999": lambda rng: rng.choice([0.0, 1e15, 2.5e17], 3000),
    "all alike": lambda rng: np.full(3000, 5.0),
}


@pytest.mark.parametrize("most_key", [30, 10**9])
@pytest.mark.parametrize("shape", TIMES)
def test_pairs_sort_and_are_found_as_tuples_are(shape, most_key):
    rng = np.random.default_rng(0)
    keys, times = rng.choice(rng.integers(5, most_key, 20), 3000), TIMES[shape](rng)
    pairs, order = KeyedTimes.sorted(keys, times)
    expected = sorted(zip(keys, times, strict=True))
    assert list(zip(pairs.keys, pairs.times, strict=True)) == expected
    assert list(zip(keys[order], times[order], strict=True)) == expected
    asked_keys = rng.choice([*keys[:20], 0, 2 * most_key], 300)
    asked_times = rng.choice(times, 300) + rng.choice([0, 0, -1, 0.5, np.inf, -np.inf], 300)
    for after, search in ((False, bisect.bisect_left), (True, bisect.bisect_right)):
        places = [search(expected, pair) for pair in zip(asked_keys, asked_times, strict=True)]
        assert pairs.position(asked_keys, asked_times, after=after).tolist() == places
