"""Numbers as constants. A bin's label states its bounds, so a program carries its own bins."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.logic.clauses import Literal
from relearn.logic.terms import Value, Var
from relearn.logic.values import PADDED_NUMBER

_EDGE = r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)"
_LABEL = re.compile(rf"below {_EDGE}|{_EDGE} to {_EDGE}|{_EDGE} or more")


class Bins(NamedTuple):
    """Each bin holds its lower edge and not its upper one.

    >>> Bins((10.0, 20.5)).labels
    ('below 10', '10 to 20.5', '20.5 or more')
    """

    edges: tuple[float, ...]

    @classmethod
    def of_numbers(cls, numbers: pa.Array, count: int) -> Bins | None:
        """About equally full bins, or None where the values are few enough to be constants."""
        values = _floats(numbers)
        values = values[np.isfinite(values)]
        distinct = np.unique(values)
        if len(distinct) <= count:
            return None
        return cls.of_cuts(
            np.quantile(values, cls.shares(count), method="higher").tolist(), distinct[1]
        )

    @staticmethod
    def shares(count: int) -> list[float]:
        """The quantiles that cut numbers into so many bins."""
        return [cut / count for cut in range(1, count)]

    @classmethod
    def of_cuts(cls, quantiles: Sequence[float], second_lowest: float) -> Bins:
        """No edge lies under the second lowest value, since the first bin would be empty."""
        return cls(tuple((np.unique(np.maximum(quantiles, second_lowest)) + 0.0).tolist()))

    @classmethod
    def of_labels(cls, constants: Iterable[Value]) -> Bins | None:
        """The bins that these constants name, or None unless all of them are labels."""
        matches = [_LABEL.fullmatch(str(constant)) for constant in constants]
        if not matches or not all(matches):
            return None
        edges = {float(text) for match in matches if match for text in match.groups() if text}
        return cls(tuple(sorted(edges)))

    @property
    def labels(self) -> tuple[str, ...]:
        texts = [repr(edge).removesuffix(".0") for edge in self.edges]
        between = [f"{low} to {high}" for low, high in itertools.pairwise(texts)]
        return f"below {texts[0]}", *between, f"{texts[-1]} or more"

    def labelled(self, numbers: pa.Array) -> pa.Array:
        values = _floats(numbers)
        places = np.searchsorted(self.edges, values, side="right")
        return pa.array(self.labels).take(pa.array(places, mask=np.isnan(values)))

    def tests(self, label: Value, number: Var) -> tuple[Literal, ...]:
        """The comparisons that put a number in the bin of this label."""
        place = self.labels.index(str(label))
        edges = [int(e) if e.is_integer() and abs(e) < 2**53 else e for e in self.edges]
        lower = [Literal(">=", (number, edges[place - 1]))] if place else []
        upper = [Literal("<", (number, edge)) for edge in edges[place : place + 1]]
        return (*lower, *upper)


def _floats(numbers: pa.Array) -> np.ndarray:
    """Facts may mix words such as `null` among numbers: those become NaN."""
    if pa.types.is_string(numbers.type):
        is_number = pc.match_substring_regex(numbers, PADDED_NUMBER)
        numbers = pc.if_else(is_number, pc.utf8_trim(numbers, " +"), pa.scalar(None, pa.string()))
    return np.asarray(numbers.cast(pa.float64(), safe=False))
