"""A scorecard's pictures: each factor's effect, lift by decile, and one score as a waterfall.

Positions are shares of a picture's width and height, from its top left.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from relearn.models.base import Model
from relearn.models.display import LevelLine, importance_text, knots_of, level_lines
from relearn.models.factors import Factor, Knot, Level, Summary
from relearn.models.figures_text import effect_number, effect_text, percent_text, rounded_text
from relearn.models.rule_model import RuleModel
from relearn.models.words import value_text
from relearn.task.task import Task

_CANDIDATES = 2_000
"""The example for the waterfall is picked among so many, which is quick on any source."""
_SHOWN_RANK = 0.95
"""Its score is high, so that the factors have something to say, but not a freak's."""


class LevelBar(NamedTuple):
    """One level in a factor's picture. Heights come in pairs, for its left and right edges."""

    label: str
    bar: float
    effect: tuple[float, float]
    low: tuple[float, float]
    high: tuple[float, float]
    side: str


class FactorPicture(NamedTuple):
    factor: Factor
    importance: str
    lines: list[LevelLine]
    slots: list[LevelBar]
    ticks: list[tuple[float, str]]
    """The heights and labels of the lowest effect, of no effect and of the highest."""
    caption: str


class Bar(NamedTuple):
    height: float
    label: str


class Fall(NamedTuple):
    """One step of a waterfall, from `left` to `right`."""

    name: str
    level: str
    left: float
    right: float
    side: str
    effect: str
    reached: str


class Waterfall(NamedTuple):
    key: str
    start: float
    first: str
    falls: list[Fall]
    last: str


class ScorecardPictures(NamedTuple):
    summary: Summary
    tiles: list[tuple[str, str]]
    """The leading figures, each with what it means."""
    factors: list[FactorPicture]
    lift: list[Bar]
    base_height: float
    waterfall: Waterfall | None


def scorecard_pictures(model: Model, task: Task) -> ScorecardPictures:
    summary, kind = model.summary, model.frame.target.kind
    assert summary is not None
    shown = rounded_text if kind == "numeric" else percent_text
    observed = [decile.observed for decile in summary.lift]
    height = _scale([0.0, summary.base_rates[0], *observed])
    effects = [
        effect
        for factor in model.factors
        for part in _parts(factor)
        for effect in (part.effect, *_within_reach(part.interval, model))
    ]
    return ScorecardPictures(
        summary,
        _tiles(model, summary, shown),
        [_factor_picture(model, factor, effects) for factor in model.factors],
        [Bar(height(value), shown(value)) for value in observed],
        height(summary.base_rates[0]),
        _waterfall(model, task, shown)
        if isinstance(model, RuleModel) and kind != "classes" and model.factors and len(task)
        else None,
    )


def _parts(factor: Factor) -> list[Level | Knot]:
    return [*factor.levels, *factor.knots]


def _side(effect: float) -> str:
    """The style of an effect: `up`, `down`, or `level` for none."""
    return "up" if effect > 0 else "down" if effect < 0 else "level"


def _within_reach(interval: tuple[float, float], model: Model) -> tuple[float, float]:
    """A rare level's interval can be vast, and must not flatten every picture."""
    reach = 1.5 * max(abs(level.effect) for factor in model.factors for level in factor.levels)
    return max(interval[0], -reach), min(interval[1], reach)


def _scale(values: Sequence[float]) -> Callable[[float], float]:
    """From a value to its place between the least and the greatest of these, from 0 to 1."""
    low, high = min(values), max(values)
    return lambda value: min(max((value - low) / (high - low or 1.0), 0.0), 1.0)


def _tiles(model: Model, summary: Summary, shown: Callable[[float], str]) -> list[tuple[str, str]]:
    target, figures, rates = model.frame.target, summary.held_out, summary.base_rates
    usual = {"binary": f"of {summary.examples}, typically", "numeric": "on average"}
    commonest = f"are {target.classes[int(np.argmax(rates))]}" if target.classes else ""
    tiles = [(shown(max(rates)), usual.get(target.kind, commonest))]
    if figures is not None and figures.mae is not None:
        tiles.append((rounded_text(figures.mae), "mean error, held out"))
    elif figures is not None and figures.accuracy is not None:
        tiles.append((percent_text(figures.accuracy), "predicted rightly, held out"))
    elif figures is not None and figures.missed_by_candidates is not None:
        tiles.append((f"{figures.precision_at_k:.2f}", f"precision at {figures.k}, held out"))
    elif figures is not None and figures.auc_roc is not None:
        tiles.append((f"{figures.auc_roc:.2f}", "AUC-ROC, held out; 0.5 is guessing"))
    if summary.lift:
        tiles.append((shown(summary.lift[0].observed), "in the tenth that it scores highest"))
        tiles.append((shown(summary.lift[-1].observed), "in the tenth that it scores lowest"))
    return tiles


def _factor_picture(model: Model, factor: Factor, effects: Sequence[float]) -> FactorPicture:
    """All factors share one scale, so that their pictures can be compared."""
    target, place = model.frame.target, _scale([0.0, *effects])
    output = max(factor.levels, key=lambda level: abs(level.effect) * level.share).output
    levels = [level for level in factor.levels if level.output == output]
    tallest = max(level.share for level in levels) or 1.0

    def heights(values: Sequence[float]) -> tuple[float, float]:
        return 1 - place(values[0]), 1 - place(values[-1])

    slots = []
    for level in levels:
        effect, low, high = zip(*_edges(factor, level), strict=True)
        bounds = heights(effect), heights(low), heights(high)
        slots.append(
            LevelBar(factor.label_of(level), level.share / tallest, *bounds, _side(level.effect))
        )
    times = "" if model._effect_unit == "amount" else "× "
    marks = [min(0.0, *effects), 0.0, max(0.0, *effects)]
    ticks = [(1 - place(mark), times + effect_number(mark, model._effect_unit)) for mark in marks]
    caption = f"The effect on {target.classes[output]}." if target.classes else ""
    lines = level_lines(model, factor)
    return FactorPicture(factor, importance_text(factor), lines, slots, ticks, caption)


def _edges(factor: Factor, level: Level) -> list[tuple[float, float, float]]:
    """The effect and its interval: at each end of a sloped piece, or once for a band."""
    ends = knots_of(factor, level)
    return [(knot.effect, *knot.interval) for knot in ends] or [(level.effect, *level.interval)]


def _waterfall(model: RuleModel, task: Task, shown: Callable[[float], str]) -> Waterfall:
    some = task.subset(np.arange(0, len(task), len(task) // _CANDIDATES + 1)).detached()
    added = model.contributions(some)[:, :, 0]
    row = int(np.argsort(added.sum(axis=1), kind="stable")[int(_SHOWN_RANK * (len(some) - 1))])
    levels = [labels[row] for labels in model.level_labels(some)]
    order = np.argsort(-np.abs(added[row]), kind="stable").tolist()
    totals = list(accumulate(added[row, order].tolist(), initial=float(model._offsets()[0])))
    scores = [shown(float(score)) for score in model._link(np.array(totals)[:, None])]
    place = _scale(totals)
    falls = [
        Fall(
            model.factors[number].description,
            levels[number],
            place(min(totals[step : step + 2])),
            place(max(totals[step : step + 2])),
            _side(added[row, number]),
            effect_text(float(added[row, number]), model._effect_unit),
            scores[step + 1],
        )
        for step, number in enumerate(order)
    ]
    (key,) = some.keys.slice(row, 1).to_pylist()
    named = ", ".join(f"{column} {value_text(value)}" for column, value in key.items())
    return Waterfall(named, place(totals[0]), scores[0], falls, scores[-1])
