"""Round thresholds that cut a column of numbers into bins."""

from __future__ import annotations

import math

import numpy as np

_STEPS = np.array([step for power in range(1, -9, -1) for step in (10.0**power, 10.0**power / 2)])


def round_cuts(values: np.ndarray, bins: int) -> np.ndarray:
    """At most `bins` ascending thresholds, each the roundest number in its stretch of `values`.

    >>> round_cuts(np.array([-37.2, 12.5, 96.1, 130.0]), 8).tolist()
    [0.0, 50.0, 100.0]
    """
    edges = _edges(_ordered(values), bins)
    if len(edges) < 2:
        return np.empty(0)
    low, high = edges[:-1, None], edges[1:, None]
    steps = 10.0 ** np.floor(np.log10(np.maximum(np.abs(low), np.abs(high)))) * _STEPS
    candidates = np.floor((low + high) / 2 / steps + 0.500001) * steps
    slack = steps * 1e-6
    fits = (candidates > low + slack) & (candidates <= high + np.abs(high) * 1e-15)
    roundest = candidates[np.arange(len(fits)), fits.argmax(axis=1)]
    cuts = [
        float(f"{cut:.12g}") + 0.0 if found else edge
        for cut, found, edge in zip(roundest.tolist(), fits.any(axis=1), edges[1:], strict=True)
    ]
    return np.unique(cuts)


def roundest(low: float, high: float, *, closed: bool = False) -> float:
    """The roundest number above `low` and up to `high`. With `closed`, `low` itself will do too.

    >>> roundest(63.2, 81.0), roundest(0.47, 0.512), roundest(-3, 8), roundest(5, 6, closed=True)
    (70.0, 0.5, 0.0, 5.0)
    """
    if closed and low == high:
        return low
    power = math.ceil(math.log10(max(abs(low), abs(high))))
    for step in (
        part * 10.0**digits for digits in range(power + 1, power - 12, -1) for part in (1, 0.5)
    ):
        nearest = float(f"{math.floor((low + high) / 2 / step + 0.500001) * step:.13g}") + 0.0
        if low < nearest <= high or (closed and nearest == low):
            return nearest
    return high


def calendar_cuts(days: np.ndarray, bins: int) -> np.ndarray:
    """As `round_cuts`, for days since 1970: the start of a year, else of a month, else of a day."""
    edges = np.unique(np.floor(_edges(_ordered(days), bins))).astype("int64")
    low, high = edges[:-1], edges[1:]
    cuts = high
    for unit in ("M", "Y"):
        start = high.astype("M8[D]").astype(f"M8[{unit}]").astype("M8[D]").astype("int64")
        cuts = np.where(start > low, start, cuts)
    return cuts.astype(float)


def _ordered(values: np.ndarray) -> np.ndarray:
    return np.sort(values[np.isfinite(values)])


def _edges(ordered: np.ndarray, bins: int) -> np.ndarray:
    """The values between which to cut: closer together in the tails, where rare classes live."""
    if not len(ordered):
        return ordered
    starts = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1]]))
    distinct = ordered[starts]
    if len(distinct) <= bins + 1:
        return distinct
    # A value that most examples share, such as a count of 0, must not use up the quantiles.
    repeats = np.diff(starts, append=len(ordered))
    ranks = np.cumsum(np.minimum(repeats, max(1, len(ordered) // bins)))
    shares = (1 - np.cos(np.linspace(0, np.pi, bins - 1))) / 2
    chosen = np.searchsorted(ranks, shares * ranks[-1]).clip(max=len(distinct) - 1)
    commonest = int(repeats.argmax())
    if repeats[commonest] * bins > len(ordered):
        chosen = np.append(chosen, [commonest, min(commonest + 1, len(distinct) - 1)])
    return distinct[np.unique(chosen)]
