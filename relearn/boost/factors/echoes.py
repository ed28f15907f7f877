"""Finds the columns that bear on the labels only because they follow a number of rows.

A molecule with more atoms has more atoms of any kind, and a higher maximum of anything. So even a
column of pure noise gives counts, totals and extremes that seem to predict.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from relearn.boost.factors import shapes
from relearn.boost.factors.columns import Column
from relearn.boost.factors.fit import Entry, Fit
from relearn.boost.factors.screening import Histograms, screening_gains
from relearn.boost.factors.terms import Curve, Term

_BEYOND_SIZE = 7.0
"""The gain that a column must keep beside its number of rows. Noise seldom does."""


def echoes(columns: Sequence[Column], numbers: Iterable[int], fit: Fit) -> list[int]:
    """Those of `numbers` that gain little once their `size` is known. `fit` gives the labels."""
    by_size: dict[int, list[int]] = defaultdict(list)
    for number in numbers:
        if (size := columns[number].size) is not None and columns[size].bins > 1:
            by_size[size].append(number)
    found = []
    for size, members in by_size.items():
        sized = fit.with_entries([Entry.of(_curve(size, columns[size]), columns)])
        if sized.objective.is_numeric:
            sized = sized.under(sized.objective)
        some = [columns[number] for number in members]
        left = screening_gains(
            some, Histograms.of(some, sized.gradient, sized.curvature), fit.spread**-2
        )
        found += np.array(members)[left < _BEYOND_SIZE].tolist()
    return found


def _curve(number: int, column: Column) -> Term:
    steps = Curve(number, tuple((cut, cut) for cut in column.cuts[: shapes.MOST_LEVELS].tolist()))
    return next((each.term for each in shapes.sloped(number, column, wide=False)), steps)
