"""The constants and thresholds that modes may use, from a sample of the training examples."""

from __future__ import annotations

import datetime
import random
from collections import Counter, defaultdict
from functools import cached_property
from typing import Any

import numpy as np

from relearn.learning.facts import Constant, Viewpoint, as_moment
from relearn.learning.refinement import ModeLanguage
from relearn.learning.saturation import Saturation, as_number, is_comparison, places
from relearn.learning.thresholds import calendar_cuts, round_cuts
from relearn.logic.modes import Mode
from relearn.logic.terms import Value

_EXAMPLES = 400
"""Constants are gathered around this many examples, which bounds the look-ups on a large task."""
_CONSTANTS_PER_TYPE = 1000
"""Bounds how far that gathering spreads through the data. Further constants are not followed."""
_MOST_VALUES = 50
"""A mode's commonest constants are tried, up to this many. Each is one more refinement."""
_EPOCH = datetime.date(1970, 1, 1)


def _commonest(counted: Counter[Any], most: int) -> list[Any]:
    return sorted(counted, key=lambda value: (-counted[value], repr(value)))[:most]


def _tidy(number: float) -> int | float:
    return int(number) if float(number).is_integer() and abs(number) < 2**53 else float(number)


class Constants:
    """Saturates the sample only when first asked: many languages need no constants."""

    def __init__(self, language: ModeLanguage, steps: int, rng: random.Random) -> None:
        self._language, self._steps, self._rng = language, steps, rng

    @cached_property
    def _seen(self) -> tuple[dict[Mode, Counter[Any]], dict[str, list[tuple[Constant, Viewpoint]]]]:
        language = self._language
        modes = [mode._replace(negated=False) for mode in language.bodies + language.followers]
        closure = Saturation(language.task, self._steps, self._rng).survey(
            language.heads[0], list(dict.fromkeys(modes)), _EXAMPLES, _CONSTANTS_PER_TYPE
        )
        by_mode: dict[Mode, Counter[Any]] = defaultdict(Counter)
        by_type: dict[str, list[tuple[Constant, Viewpoint]]] = defaultdict(list)
        layouts = {mode: (places(mode, "#", "-#"), places(mode, "-", "-#")) for mode in modes}
        for mode, values, view in closure.answers.values():
            fixed, outputs = layouts[mode]
            if fixed:
                by_mode[mode][tuple([values[position] for position, _ in fixed])] += 1
            for position, type_name in outputs:
                if values[position] is not None:
                    by_type[type_name].append((values[position], view))
        return by_mode, by_type

    def of_mode(self, mode: Mode) -> list[tuple[Value, ...]]:
        """The commonest ways to fill the mode's `#` arguments."""
        fixed = places(mode, "#", "-#")
        if not fixed:
            return [()]
        if not is_comparison(mode):
            return _commonest(self._seen[0][mode._replace(negated=False)], _MOST_VALUES)
        type_name = fixed[0][1]
        if mode.predicate not in ("=", "\\="):
            return [(cut,) for cut in self.thresholds(type_name, 8)]
        counted = Counter(value for value, _ in self._seen[1][type_name])
        return [(value,) for value in _commonest(counted, 10) if counted[value] > 1]

    def thresholds(self, type_name: str, most: int) -> list[Value]:
        """Round numbers, or calendar dates, that cut the type's values into bins."""
        values = [as_number(value) for value, _ in self._seen[1][type_name]]
        if values and isinstance(values[0], datetime.date):
            days = np.array([(as_moment(value).date() - _EPOCH).days for value in values], float)
            return [_EPOCH + datetime.timedelta(int(cut)) for cut in calendar_cuts(days, most)]
        numbers = np.array([value for value in values if isinstance(value, int | float)], float)
        return [_tidy(cut) for cut in round_cuts(numbers, most)]

    def ages(self, type_name: str, most: int) -> list[Value]:
        """Thresholds on the days from a date of this type to the example's moment."""
        days = [
            (view.moment - as_moment(value)).days
            for value, view in self._seen[1][type_name]
            if isinstance(view.moment, datetime.datetime) and isinstance(value, datetime.date)
        ]
        return [_tidy(cut) for cut in round_cuts(np.array(days, float), most)]
