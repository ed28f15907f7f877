"""The shapes to try on one measurement of pairs.

Bands would leave many candidates tied, so slopes are used wherever the values allow. Their knots
follow the true links and reach far into the tail, since that is where the top of a list lies.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from relearn.boost.factors.terms import Curve
from relearn.learning.thresholds import roundest

_INNER_KNOTS = ((0.3,), (0.1, 0.5), (0.05, 0.3, 0.6, 0.87))
"""The quantiles of the inner knots of a plain curve, and of finer ones."""
_TAIL = 0.004
"""The share of the values that lie beyond an outer knot, where the effect is flat."""
_FEWEST_VALUES = 4
"""With fewer different values, each gets a band."""


def curves_to_try(
    number: int, values: np.ndarray, labels: np.ndarray, slopes: bool
) -> Iterator[Curve]:
    """`number` is the measurement's position. Without `slopes`, the knots become cuts."""
    is_known = ~np.isnan(values)
    known, has_unknown = np.sort(values[is_known]).astype(float), not is_known.all()
    distinct = np.unique(known)
    if len(distinct) < 2:
        return
    if len(distinct) < _FEWEST_VALUES:
        cuts = [_round(*pair, closed=False) for pair in itertools.pairwise(distinct)]
        yield Curve(number, tuple(zip(cuts, cuts, strict=True)), has_unknown)
        return
    # A value that most pairs share, such as a count of 0, must not use up the quantiles.
    above = np.sort(values[is_known & (labels == 1) & (values > known[0])]).astype(float)
    above = above if len(above) >= _FEWEST_VALUES else known[known > known[0]]
    low = _near(known, 0, _TAIL)
    high = max(_near(each, 1 - 2 * _TAIL, 1 - _TAIL / 2) for each in (above, known))
    for shares in _INNER_KNOTS:
        inner = sorted(
            {_near(above, 0.8 * share, min(share + 0.04, 1.2 * share)) for share in shares}
        )
        knots = sorted({low, high, *(knot for knot in inner if low < knot < high)})
        cuts = [knot for knot in inner if knot > known[0]]
        pieces = itertools.pairwise(knots) if slopes else zip(cuts, cuts, strict=True)
        if (curve := Curve(number, tuple(pieces), has_unknown)).pieces:
            yield curve


def _near(ordered: np.ndarray, low: float, high: float) -> float:
    """The roundest number between two quantiles."""
    first, last = (ordered[round(share * (len(ordered) - 1))] for share in (low, high))
    if first != round(first):  # Neighbours may be equal, with many digits.
        first, last = first - abs(first) / 200, last + abs(last) / 200
    return _round(first, last, closed=True)


def _round(low: float, high: float, *, closed: bool) -> float:
    """The values were held in single precision, whose last digits are noise."""
    return roundest(float(f"{low:.7g}"), float(f"{high:.7g}"), closed=closed)
