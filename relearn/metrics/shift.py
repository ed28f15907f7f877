"""Whether a series changes, toward its end, far beyond its usual movement."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

_SETTLED = 0.6
"""This first part of a series shows what is usual. What reads the future is still whole there."""
_FEWEST_PERIODS = 4
_FEWEST_EXITS = 10


class Shift(NamedTuple):
    """The share that the earlier periods led one to expect in the last, and the one found."""

    expected: float
    found: float
    size: float = 0.0
    """The logarithm of how many times the shrinking side has shrunk. A level that only appears
    leaves the rest nearly whole. It is 0 if other periods have been as far out."""
    z: float = 0.0
    """The same in standard errors of the series' usual movement."""


def shift_at_end(times: np.ndarray, hits: np.ndarray, totals: np.ndarray) -> Shift:
    """Compare the last of some periods, each with so many `hits` among its `totals`, to the rest.

    Growth, and the thinning out of those at risk, move log-odds along a line. So the line through
    the settled periods is carried on, and anything between it and their last level is expected.
    Seasons scatter the periods around that line, and the scatter is the usual movement.

    >>> months, everyone = np.arange(12.0), np.full(12, 400)
    >>> thinning, running_out = 200 * 0.85**months, np.linspace(200, 0, 12)
    >>> [shift_at_end(months, hits, everyone).z > 5 for hits in (thinning, running_out)]
    [False, True]
    """
    found = float(hits[-1] / max(totals[-1], 1))
    is_usable = totals > 0
    is_usable[-1] = False
    is_settled = is_usable & (times <= times[0] + _SETTLED * (times[-1] - times[0]))
    if not totals[-1] or np.count_nonzero(is_settled) < _FEWEST_PERIODS:
        return Shift(found, found)
    logits = np.log((hits + 0.5) / (totals - hits + 0.5))
    information = (hits + 0.5) * (totals - hits + 0.5) / (totals + 1)
    when, levels, weights = times[is_settled], logits[is_settled], information[is_settled]
    line = np.polynomial.Polynomial.fit(when, levels, 1, w=np.sqrt(weights))
    now = float(logits[-1])
    expected = float(np.clip(now, *sorted((line(times[-1]), levels[-1]))))
    share = 1 / (1 + math.exp(-expected))
    # Seen from the side to which it has moved, the last period must lie beyond the others.
    side = 1 if now > expected else -1
    is_empty = min(found, 1 - found) <= min(share, 1 - share) / 10
    others = logits[is_settled if is_empty else is_usable]
    if side * now <= (side * others).max():
        return Shift(share, found)
    dispersion = max(1.0, float(weights @ (levels - line(when)) ** 2) / (len(when) - 2))
    deviance = 2 * totals[-1] * (_surprise(found, share) + _surprise(1 - found, 1 - share))
    size = float(np.logaddexp(0, side * now) - np.logaddexp(0, side * expected))
    return Shift(share, found, size, math.sqrt(max(deviance, 0) / dispersion))


def _surprise(found: float, expected: float) -> float:
    return found * math.log(found / expected) if found else 0.0


def quickening(times: np.ndarray, exits: np.ndarray, at_risk: np.ndarray) -> Shift:
    """How much faster one of two groups leaves, against the other, as the end of a series nears.

    `exits` and `at_risk` have a row for each group and a column for each period but the last. A
    cause keeps its hazard ratio, or loses some as the frailest leave. But those who are marked for
    leaving before the end have ever less time in which to do it.
    """
    nearness = -np.log(times[-1] - times[:-1])
    exposed = at_risk * np.diff(times)
    rates = exits.sum(axis=1) / np.maximum(exposed.sum(axis=1), 1e-9)
    slopes, variances = np.zeros(2), np.zeros(2)
    # Poisson's score test for a trend. A group that hardly leaves at all is taken to have none.
    for group in np.flatnonzero(exits.sum(axis=1) >= _FEWEST_EXITS):
        expected = rates[group] * exposed[group]
        centred = nearness - np.average(nearness, weights=expected)
        variances[group] = 1 / max(expected @ centred**2, 1e-9)
        slopes[group] = exits[group] @ centred * variances[group]
    fast = int(rates.argmax())
    shares = at_risk[fast] / np.maximum(at_risk.sum(axis=0), 1)
    rise = slopes[fast] - slopes[1 - fast]
    if min(rise, slopes[fast]) <= 0:
        return Shift(float(shares[0]), float(shares[-1]))
    size, z = rise * np.ptp(nearness), rise / math.sqrt(variances.sum())
    return Shift(float(shares[0]), float(shares[-1]), float(size), float(z))
