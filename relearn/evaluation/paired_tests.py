"""Whether two learners, scored on the same examples, differ by more than chance."""

from __future__ import annotations

import math
import statistics
from collections.abc import Mapping, Sequence

import numpy as np

from relearn.metrics import Outcome, measure_together
from relearn.metrics.figures import figure_of

_RESAMPLES = 200
"""Enough to know a standard error to 5%."""


def t_test_p_value(gaps: Sequence[float]) -> float | None:
    """The two-sided paired t-test on the folds' differences. None for fewer than two.

    >>> round(t_test_p_value([0.02, 0.05, 0.01, 0.04]), 3)
    0.046
    """
    from scipy.special import stdtr  # Slow to import, and every connection loads this module.

    if len(gaps) < 2:
        return None
    error = statistics.stdev(gaps) / math.sqrt(len(gaps))
    return float(2 * stdtr(len(gaps) - 1, -_in_errors(statistics.fmean(gaps), error)))


def bootstrap_p_value(
    first: Mapping[str, Outcome], second: Mapping[str, Outcome], metric: str
) -> float | None:
    """For a single test set: the gap, against its spread when the examples are drawn again."""

    def gap(times: Mapping[str, np.ndarray | int]) -> float | None:
        ours, theirs = (_figure(outcomes, times, metric) for outcomes in (first, second))
        return None if ours is None or theirs is None else ours - theirs

    chance = np.random.default_rng(0)
    draws = (
        {target: chance.poisson(1, len(outcome.labels)) for target, outcome in first.items()}
        for _ in range(_RESAMPLES)
    )
    seen, gaps = gap(dict.fromkeys(first, 1)), [g for g in map(gap, draws) if g is not None]
    if seen is None or len(gaps) < 2:
        return None
    return math.erfc(_in_errors(seen, statistics.stdev(gaps)) / math.sqrt(2))


def _figure(
    outcomes: Mapping[str, Outcome], times: Mapping[str, np.ndarray | int], metric: str
) -> float | None:
    """The figure if each example occurred so many times."""
    drawn = {name: o._replace(weights=o.weights * times[name]) for name, o in outcomes.items()}
    return figure_of(measure_together(drawn), metric)


def _in_errors(gap: float, error: float) -> float:
    """The size of a gap in standard errors. Two learners that always agree are 0 apart."""
    return abs(gap) / error if error else math.inf if gap else 0.0
