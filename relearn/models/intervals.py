"""Intervals around predicted numbers, from the errors on held-out examples.

This is split conformal prediction with scaled errors (Lei and others, Distribution-free predictive
inference for regression). Each error is divided by a scale that grows with the prediction and with
the step. A quantile of the quotients, times a new example's scale, is half its interval.
"""

from __future__ import annotations

import datetime
import itertools
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.sql import Node
from relearn.errors import RelearnError
from relearn.task.question.forecast import STEP_COLUMN
from relearn.task.spec import Target
from relearn.task.task import Task

BOUNDS = ("lower", "upper")
_SHARES = np.linspace(0, 1, 101)
_POWERS = np.linspace(0, 1, 21)
"""From errors of one size to errors in proportion. Those of counts lie halfway."""
_YEAR = datetime.timedelta(days=365)
_AT_A_CAP = 0.05
"""Where this share of the labels equal the greatest, that is a limit, such as the horizon."""


@dataclass(frozen=True)
class ErrorScale:
    """An error's scale is `(|prediction| + offset) ** size_power * step ** step_power`."""

    offset: float
    size_power: float
    step_power: float
    quantiles: tuple[float, ...]
    """Of the scaled errors, at even shares from none to all."""
    examples: int
    least: float | None = None
    most: float | None = None

    def half_width(self, share: float) -> float:
        """In units of the scale. A new error ranks anywhere among the known ones and itself."""
        rank = share * (self.examples + 1) / self.examples
        if rank > 1:
            raise RelearnError(
                f"The model's {self.examples:,} held-out errors are too few for --interval "
                f"{share}. Ask for {self.examples / (self.examples + 1) - 5e-4:.3f} at most."
            )
        return float(np.interp(rank, np.linspace(0, 1, len(self.quantiles)), self.quantiles))

    def scale(self, predictions: np.ndarray, steps: np.ndarray) -> np.ndarray:
        sizes = (np.abs(predictions) + self.offset) ** self.size_power
        return np.asarray(sizes * steps**self.step_power)


def error_scale(held_out: Task, scores: np.ndarray, fitted: Task, fits: np.ndarray) -> ErrorScale:
    """From the held-out examples' scores. `fits` are the finished model's, on its own examples.

    The powers are those that are likeliest if errors follow Laplace's law.
    """
    others = _rest_of_the_year(held_out, fitted)
    tasks, predictions = (held_out, fitted.subset(others)), np.append(scores, fits[others])
    labels = np.concatenate([task.labels for task in tasks])
    weights = np.concatenate([task.weights for task in tasks])
    steps = np.concatenate([_steps(task.keys, task.target) for task in tasks])
    errors = np.abs(labels - predictions)
    offset = float(np.average(np.abs(labels), weights=weights)) / 10 or 1.0
    logs = np.log([np.abs(predictions) + offset, steps])
    centred = logs - np.average(logs, axis=1, weights=weights)[:, None]
    tried = list(itertools.product(_POWERS, _POWERS if np.ptp(steps) else [0.0]))
    # Rounded, so that a tie goes to the lower powers on every machine.
    losses = [float(f"{weights @ (errors * np.exp(-(each @ centred))):.9g}") for each in tried]
    powers = np.round(tried[int(np.argmin(losses))], 2)
    scaled = errors * np.exp(-(powers @ logs))
    order = np.argsort(scaled, kind="stable")
    quantiles = np.interp(_SHARES * weights.sum(), np.cumsum(weights[order]), scaled[order])
    is_capped = np.mean(labels == labels.max()) >= _AT_A_CAP and np.sum(labels == labels.max()) > 9
    return ErrorScale(
        float(f"{offset:.6g}"),
        float(powers[0]),
        float(powers[1]),
        tuple(float(f"{each:.6g}") for each in quantiles),
        len(held_out),
        0.0 if labels.min() >= 0 else None,
        float(labels.max()) if is_capped else None,
    )


def _rest_of_the_year(held_out: Task, fitted: Task) -> np.ndarray:
    """A few held-out months may be the easy or the hard season, so training supplies the others."""
    if fitted.moments is None or not pa.types.is_temporal(fitted.moments.type):
        return np.zeros(len(fitted), bool)
    first, last = pc.min_max(held_out.moments).as_py().values()
    if first is None:
        return np.zeros(len(fitted), bool)
    is_inside = pc.and_(pc.less(fitted.moments, first), pc.greater(fitted.moments, last - _YEAR))
    return np.asarray(is_inside.fill_null(False))


def _steps(table: pa.Table, target: Target) -> np.ndarray:
    has_steps = target.forecast and target.forecast.steps
    return table[STEP_COLUMN].to_numpy() if has_steps else np.ones(len(table))


def with_bounds(table: pa.Table, errors: ErrorScale, share: float, target: Target) -> pa.Table:
    """A table of predictions, with `lower` and `upper` after `prediction`."""
    predictions = table["prediction"].to_numpy()
    reach = errors.half_width(share) * errors.scale(predictions, _steps(table, target))
    lower, upper = predictions - reach, predictions + reach
    if errors.least is not None:
        lower = np.minimum(np.maximum(lower, errors.least), predictions)
    if errors.most is not None:
        upper = np.maximum(np.minimum(upper, errors.most), predictions)
    after = table.column_names.index("prediction") + 1
    for name, values in zip(reversed(BOUNDS), (upper, lower), strict=True):
        table = table.add_column(after, name, pa.array(values))
    return table


def with_bounds_sql(
    scored: exp.Query, errors: ErrorScale, share: float, target: Target
) -> exp.Select:
    """`with_bounds` in SQL."""

    def power(base: Node, exponent: float) -> Node:
        return exp.Pow(this=sql.cast(base, "DOUBLE"), expression=sql.value(exponent))

    def held(value: Node, limit: float | None, inner: type, outer: type) -> Node:
        if limit is None:
            return value
        within = inner(this=value, expressions=[sql.value(limit)], ignore_nulls=True)
        return outer(this=within, expressions=[prediction.copy()], ignore_nulls=True)

    prediction = sql.column("prediction", "scored")
    size = exp.Abs(this=prediction.copy()) + sql.value(errors.offset)
    reach = sql.value(errors.half_width(share)) * power(size, errors.size_power)
    if target.forecast and target.forecast.steps:
        reach *= power(sql.column(STEP_COLUMN, "scored"), errors.step_power)
    bounds = (
        held(prediction - reach, errors.least, exp.Greatest, exp.Least),
        held(prediction + reach, errors.most, exp.Least, exp.Greatest),
    )
    query, after = sql.around(scored), scored.named_selects.index("prediction") + 1
    added = sql.select(dict(zip(BOUNDS, bounds, strict=True))).expressions
    query.set("expressions", [*query.expressions[:after], *added, *query.expressions[after:]])
    return query
