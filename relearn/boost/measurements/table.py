"""The features evaluated so far, binned, and the way back from tests on them to clauses."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Hashable

import numpy as np

from relearn.boost.factors.columns import Columns, Conjunction, Split, bin_codes
from relearn.boost.measurements.conditions import clause_of, conditions
from relearn.boost.measurements.features import Feature, is_calendar
from relearn.boost.measurements.scopes import Literals
from relearn.learning.thresholds import calendar_cuts, round_cuts
from relearn.logic.clauses import Body, Clause, Literal
from relearn.logic.terms import is_constant

_CLEAR_GAIN = 6.0
_COST_OF_LABELS = 5.0
"""Other examples' labels only echo a cause, and new examples may have no labelled relatives."""
_CAUTION = 0.7
"""The share of a test's description length, in chi-squared, that a search charges for it."""


class FeatureTable:
    def __init__(self, head: Literal, examples: int) -> None:
        self.head, self.examples = head, examples
        self.features: list[Feature] = []
        self.cuts: list[np.ndarray] = []
        self._codes: list[np.ndarray] = []
        self._groups: list[int] = []
        self._group_numbers: dict[Hashable, int] = {}
        self._digests: set[bytes] = set()
        self._bins = int(np.clip(math.sqrt(examples), 8, 40))
        self._least_support = int(np.clip(examples // 60, 1, 5))

    def __len__(self) -> int:
        return len(self.features)

    def add(self, feature: Feature, values: np.ndarray) -> None:
        """Keep a feature unless it is nearly constant, or bins the examples as another does."""
        aggregate = feature.aggregate
        if np.count_nonzero(values) < self._least_support:
            return
        if is_calendar(aggregate.value) and not feature.scope.is_root:
            return  # It only served to find dates to count from.
        cuts = (calendar_cuts if is_calendar(aggregate.value) else round_cuts)(values, self._bins)
        if aggregate.function == "distinct":
            cuts = cuts[cuts > 1]  # Whether there is any is for the count to say.
        if not len(cuts):
            return
        starts_at_none = aggregate.function == "count" and values.min() == 0
        if starts_at_none:
            cuts[0] = 1
        codes = bin_codes(values, cuts)
        digest = hashlib.blake2b(codes.tobytes(), digest_size=12).digest()
        if digest not in self._digests:
            self._digests.add(digest)
            self.features.append(feature)
            self.cuts.append(cuts)
            self._codes.append(codes)
            self._groups.append(
                self._group(feature) if starts_at_none or feature.scope.is_root else -1
            )

    def sharper_cut(
        self,
        split: Split,
        values: np.ndarray,
        scores: np.ndarray,
        gradient: np.ndarray,
        curvature: np.ndarray,
    ) -> float | None:
        """A better place for a test's threshold, if the examples beside it clearly ask for one.

        They do if they pull towards the other side. The scores and their derivatives are those of
        a model that has the test.
        """
        codes, cut = self._codes[split.columns[0]], self.cut(split)
        near = (codes == split.level) | (codes == split.level + 1)
        rise = np.sign(scores[values >= cut].mean() - scores[values < cut].mean())
        best, best_gain = None, _CLEAR_GAIN
        for candidate in round_cuts(values[near], 24).tolist():
            moved = (values >= min(cut, candidate)) & (values < max(cut, candidate))
            pull = gradient[moved].sum() * rise * np.sign(cut - candidate)
            if pull > 0 and (gain := pull**2 / (curvature[moved].sum() + 1)) > best_gain:
                best, best_gain = candidate, gain
        return best

    def add_cut(self, column: int, values: np.ndarray, cut: float) -> None:
        self.cuts[column] = np.union1d(self.cuts[column], [cut])
        self._codes[column] = bin_codes(values, self.cuts[column])

    def _group(self, feature: Feature) -> int:
        test = feature.filter[-1] if feature.filter else None
        if test is None or test.predicate != "=" or not is_constant(test.args[1]):
            return -1
        key = feature.scope.body, test.args[0]
        return self._group_numbers.setdefault(key, len(self._group_numbers))

    def columns(self) -> Columns:
        bins = np.array([len(cuts) + 1 for cuts in self.cuts], dtype=int)
        reads_labels = [bool(f.direction or f.scope.labelled) for f in self.features]
        costs = np.array([feature.cost for feature in self.features]) + np.log(bins - 1) / 2
        costs += _COST_OF_LABELS * np.array(reads_labels)
        codes = np.array(self._codes, dtype=np.uint8).reshape(len(self), self.examples)
        self._codes = list(codes)
        return Columns(
            codes,
            bins,
            _CAUTION * costs,
            np.array([feature.direction for feature in self.features], dtype=int),
            np.array(self._groups, dtype=int),
            np.array([feature.output for feature in self.features], dtype=int),
        )

    def cut(self, split: Split) -> float:
        return float(self.cuts[split.columns[0]][split.level - 1])

    def conditions(self, split: Split) -> Body:
        members = [self.features[column] for column in split.columns]
        return conditions(members, split.above, self.cut(split))

    def existential_tests(self) -> list[Literals]:
        """Every test that plain literals can make: that related rows exist, or of own values."""
        tests = []
        for column, feature in enumerate(self.features):
            if not feature.scope.is_root:
                tests.append(feature.aggregate.body)
                continue
            for level in range(1, len(self.cuts[column]) + 1):
                for above in (True, False) if feature.quantity else (True,):
                    split = Split((column,), above, level)
                    tests.append(Clause(self.head, self.conditions(split)).literals)
        return tests

    def clause(self, conjunction: Conjunction) -> Clause:
        return clause_of(self.head, map(self.conditions, conjunction))
