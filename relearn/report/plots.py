"""The report's plots, as points in the unit square."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from relearn.metrics import Outcome
from relearn.metrics.curves import Ranking, ScoreCurve, calibration

_MOST_POINTS = 300
"""About one for each pixel along a curve."""
_BANDS = 10
"""A number's fit is drawn as the mean of each tenth of the scores, and not as every example."""
_FEWEST_IN_BAND = 10
"""The rate among fewer examples is mostly luck, and would make calibration look erratic."""


class Line(NamedTuple):
    model_number: int
    points: list[tuple[float, float]]


class Plot(NamedTuple):
    title: str
    caption: str
    x_label: str
    y_label: str
    lines: list[Line]
    guide: tuple[float, float]
    """The heights of the dashed reference line at its left and right ends."""
    has_dots: bool = False
    span: tuple[float, float] = (0.0, 1.0)
    """The values at the ends of both axes."""


def _points(curve: ScoreCurve) -> list[tuple[float, float]]:
    """At most `_MOST_POINTS`, evenly spaced along the curve."""
    length = np.append(0.0, np.cumsum(np.hypot(np.diff(curve.x), np.diff(curve.y))))
    kept = np.arange(len(length))
    if len(kept) > _MOST_POINTS:
        kept = np.unique(length.searchsorted(np.linspace(0, length[-1], _MOST_POINTS)))
    return list(zip(curve.x[kept].tolist(), curve.y[kept].tolist(), strict=True))


def _as_binary(outcome: Outcome) -> Outcome:
    """Many classes as one question per example and class."""
    if outcome.kind != "classes":
        return outcome
    count = outcome.scores.shape[1]
    labels = (outcome.labels[:, None] == np.arange(count)).ravel().astype(float)
    return Outcome("binary", labels, outcome.scores.ravel(), outcome.weights.repeat(count))


def plots(outcomes: Sequence[Outcome | None]) -> list[Plot]:
    known = {n: _as_binary(outcome) for n, outcome in enumerate(outcomes) if outcome is not None}
    numeric = {n: outcome for n, outcome in known.items() if outcome.kind == "numeric"}
    binary = {n: o for n, o in known.items() if n not in numeric and np.ptp(o.labels) > 0}
    return (_probability_plots(binary) if binary else []) + ([_fit(numeric)] if numeric else [])


def _probability_plots(outcomes: dict[int, Outcome]) -> list[Plot]:
    rankings = {n: Ranking.of(*outcome[1:4]) for n, outcome in outcomes.items()}
    first = next(iter(outcomes.values()))
    base_rate = float(np.average(first.labels, weights=first.weights))
    return [
        Plot(
            "ROC",
            "The nearer the top left, the better the ranking. The dashes are guessing.",
            "share of negatives flagged",
            "share of positives found",
            [Line(n, _points(ranking.roc())) for n, ranking in rankings.items()],
            (0.0, 1.0),
        ),
        Plot(
            "Precision and recall",
            "How many flagged examples are positive, as more are flagged. The dashes are guessing.",
            "share of positives found",
            "share of flagged that are positive",
            [Line(n, _points(ranking.precision_recall())) for n, ranking in rankings.items()],
            (base_rate, base_rate),
        ),
        Plot(
            "Calibration",
            "On the dashes, a probability of 0.3 comes true 3 times in 10.",
            "predicted probability",
            "share that is positive",
            [Line(n, _points(_calibration(o))) for n, o in outcomes.items()],
            (0.0, 1.0),
            has_dots=True,
        ),
    ]


def _calibration(outcome: Outcome) -> ScoreCurve:
    """Without the bands that hold too few examples to mean anything."""
    curve, sizes = calibration(*outcome[1:4])
    kept = sizes >= min(_FEWEST_IN_BAND, sizes.max())
    return ScoreCurve(curve.x[kept], curve.y[kept])


def _fit(outcomes: dict[int, Outcome]) -> Plot:
    curves = {}
    for number, outcome in outcomes.items():
        bands = np.array_split(np.argsort(outcome.scores), min(_BANDS, len(outcome.scores)))
        means = [[v[band].mean() for band in bands] for v in (outcome.scores, outcome.labels)]
        curves[number] = np.array(means)
    low = float(min(curve.min() for curve in curves.values()))
    width = float(max(curve.max() for curve in curves.values())) - low or 1.0
    return Plot(
        "Predicted and actual",
        "Each dot is a tenth of the examples. On the dashes, predictions are right on average.",
        "mean prediction",
        "mean actual value",
        [Line(n, _points(ScoreCurve(*((curve - low) / width)))) for n, curve in curves.items()],
        (0.0, 1.0),
        has_dots=True,
        span=(low, low + width),
    )
