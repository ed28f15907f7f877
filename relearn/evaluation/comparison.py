"""Several learners on the same folds, each tested against the best."""

from __future__ import annotations

import math
import os
import statistics
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from relearn.engine.workspace import workspace_of
from relearn.errors import RelearnError, nearest
from relearn.evaluation.splits import Split
from relearn.evaluation.validation import CrossValidation, cross_validate, prefixed
from relearn.learning.base import Learner
from relearn.metrics import Metrics, Outcome, measure_together
from relearn.metrics.figures import figure_of
from relearn.metrics.ranking import LIST_FIGURES
from relearn.models.base import Model
from relearn.models.frame import plain_literals
from relearn.runtime import running, stopping_on_interrupt, warn, was_interrupted
from relearn.task.task import AnyTask

_SHOWN = {
    "binary": ("auc_pr", "auc_roc", "cll"),
    "classes": ("accuracy", "auc_roc", "cll"),
    "numeric": ("rmse", "mae", "r2"),
}
"""The table's figures for each kind of target. The first ranks the learners, unless told."""
_ERRORS = ("rmse", "mae")
"""The figures in which lower is better."""


@dataclass(frozen=True)
class Standing:
    """One learner's row of a `Comparison`.

    Attributes:
        learner: Its label.
        validation: Its cross-validation. None if it could not run.
        error: Why it could not.
    """

    learner: str
    validation: CrossValidation | None = None
    error: str | None = None
    p_value: float | None = None
    """The chance of so large a gap to the best learner if the two were equally good."""
    cpu_seconds: float = 0.0
    """For all its folds, in this process and its copies. A busy machine does not change it."""

    def figure(self, name: str) -> float | None:
        """Look up one figure.

        Args:
            name: A figure of `Metrics`, such as `auc_pr`.

        Returns:
            Its mean over the folds, and over the targets if there are several. None if it is
            undefined, or the learner could not run.

        Raises:
            KeyError: The figure does not apply to this kind of target.
        """
        return figure_of(self.validation.mean, name) if self.validation else None

    @property
    def costs(self) -> dict[str, float | None]:
        """A fold's mean number of rules, of literals in their bodies, and of seconds."""
        folds = self.validation.folds if self.validation else ()
        rows = [(len(fold.model.rules), _literals(fold.model), fold.seconds) for fold in folds]
        return {
            name: statistics.fmean(row[place] for row in rows) if rows else None
            for place, name in enumerate(("rules", "literals", "seconds_per_fold"))
        }


@dataclass(frozen=True)
class Comparison:
    """What `Database.compare` returns. It prints as a table, and `result[label]` is one row.

    Attributes:
        target: What was predicted.
        metric: The figure that ranks the learners.
        test: The statistical test behind each row's `p_value`.
        standings: A row for each learner, the best first.
        seconds: How long it all took.
        warnings: What the user was told meanwhile.
    """

    target: str
    metric: str
    test: str
    standings: tuple[Standing, ...]
    figures: tuple[str, ...]
    """The names of the figures that its table shows."""
    seconds: float
    warnings: tuple[str, ...]

    @property
    def best(self) -> str:
        """The label of the learner that came first."""
        return self.standings[0].learner

    def __getitem__(self, learner: str) -> Standing:
        return {standing.learner: standing for standing in self.standings}[learner]

    def rows(self) -> list[dict[str, Any]]:
        """Give the table, ready for a data frame.

        Returns:
            A dict for each learner: its label, its figures, its costs and its `p_value`.
        """
        return [
            {"learner": each.learner}
            | {name: each.figure(name) for name in self.figures}
            | each.costs
            | {"p_value": each.p_value}
            for each in self.standings
        ]

    def as_dict(self) -> dict[str, Any]:
        """Give what `relearn compare --json` prints.

        Returns:
            JSON values. Each learner's row also has what `relearn cv` would print of it.
        """
        learners = [
            (each.validation.as_dict() if each.validation else {})
            | row
            | {"cpu_seconds": each.cpu_seconds, "error": each.error}
            for each, row in zip(self.standings, self.rows(), strict=True)
        ]
        found = {"target": self.target, "metric": self.metric, "test": self.test, "best": self.best}
        return found | {"learners": learners, "seconds": self.seconds, "warnings": [*self.warnings]}

    def __str__(self) -> str:
        rows = self.rows()
        cells = [list(rows[0]), *([_cell(value) for value in row.values()] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        return "\n".join([*lines, f"p_value: {self.test} of {self.metric} against {self.best}"])


def compare(
    task: AnyTask,
    learners: Mapping[str, Learner],
    splits: Sequence[Split],
    *,
    metric: str | None = None,
    time_limit: float | None = None,
    workers: int = 1,
) -> Comparison:
    """Cross-validate each learner in turn. Each has the whole `time_limit` for its folds."""
    started, target = time.perf_counter(), task.parts[0].target
    kind = "binary" if target.is_list else target.kind
    has_lists = target.is_list or (len(task.parts) == 1 and len(target.arguments) == 2)
    metric = _checked_metric(metric or _SHOWN[kind][0], kind, has_lists and kind == "binary")
    standings, said = [], list(task.warnings)
    with running(), stopping_on_interrupt():
        for message in said:
            warn(message)
        for label, learner in learners.items():
            standing = _standing(label, learner, task, splits, time_limit, workers)
            standings.append(standing)
            own = standing.validation.warnings if standing.validation else [standing.error]
            for message in [f"{label}: {each}" for each in own if each not in task.warnings]:
                said.append(message)
                warn(message)
    if not any(standing.validation for standing in standings):
        raise RelearnError(f"No learner could run. {standings[0].learner}: {standings[0].error}")
    standings.sort(key=lambda standing: _rank(standing, metric))
    best, *others = standings
    tested = [replace(each, p_value=_p_value(best, each, metric)) for each in others]
    return Comparison(
        ", ".join(part.target.text for part in task.parts),
        metric,
        "paired t-test" if len(splits) > 1 else "paired bootstrap",
        (best, *tested),
        tuple(dict.fromkeys((metric, *_SHOWN[kind]))),
        time.perf_counter() - started,
        tuple(said),
    )


def _standing(
    label: str,
    learner: Learner,
    task: AnyTask,
    splits: Sequence[Split],
    time_limit: float | None,
    workers: int,
) -> Standing:
    if was_interrupted():
        return Standing(label, error="Interrupted before it began.")
    workspace_of(task.catalog).cache.clear()  # Or later learners would seem faster than they are.
    before = _cpu_seconds()
    try:
        # Its warnings are repeated afterwards, under its name.
        with running(on_progress=prefixed(label), on_warning=lambda _: None):
            validation = cross_validate(task, learner, splits, time_limit, workers)
    except RelearnError as error:
        return Standing(label, error=str(error))
    return Standing(label, validation, cpu_seconds=_cpu_seconds() - before)


def _cpu_seconds() -> float:
    used = os.times()
    return used.user + used.system + used.children_user + used.children_system


def _checked_metric(metric: str, kind: str, has_lists: bool) -> str:
    known = [
        name for name in Metrics(0, kind=kind).figures if name not in ("examples", "positives")
    ]
    known += LIST_FIGURES[:-1] if has_lists else ()
    if metric not in known:
        raise RelearnError(f"This target has no figure {metric!r}. {nearest(metric, known)}")
    return metric


def _rank(standing: Standing, metric: str) -> tuple[bool, bool, float]:
    value = standing.figure(metric)
    loss = (value or 0.0) * (1 if metric in _ERRORS else -1)
    return standing.validation is None, value is None, loss


def _p_value(best: Standing, other: Standing, metric: str) -> float | None:
    if best.validation is None or other.validation is None:
        return None
    ours, theirs = best.validation, other.validation
    if len(ours.folds) == len(theirs.folds) == 1:
        # Examples are drawn again in pairs, which takes the same ones, and a figure of examples.
        sizes = ([len(o.labels) for o in each.outcomes.values()] for each in (ours, theirs))
        if metric in LIST_FIGURES or next(sizes) != next(sizes):
            return None
        return bootstrap_p_value(ours.outcomes, theirs.outcomes, metric)
    by_name = {fold.name: figure_of(fold.metrics, metric) for fold in theirs.folds}
    pairs = [(figure_of(fold.metrics, metric), by_name.get(fold.name)) for fold in ours.folds]
    return t_test_p_value([a - b for a, b in pairs if a is not None and b is not None])


def _literals(model: Model) -> int:
    clauses = [rule.clause for rule in model.rules if rule.clause]
    return sum(1 for clause in clauses for _ in plain_literals(clause.body))


def _cell(value: Any) -> str:
    return "-" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)


_RESAMPLES = 200
"""Enough to know a standard error to 5%."""


def t_test_p_value(gaps: Sequence[float]) -> float | None:
    """The two-sided paired t-test on the folds' differences. None for fewer than two.

    >>> round(t_test_p_value([0.02, 0.05, 0.01, 0.04]), 3)
    0.046
    """
    from scipy.special import stdtr  # Slow to import, and every connection loads this module.

    if len(gaps) < 2:
        return None
    error = statistics.stdev(gaps) / math.sqrt(len(gaps))
    return float(2 * stdtr(len(gaps) - 1, -_in_errors(statistics.fmean(gaps), error)))


def bootstrap_p_value(
    first: Mapping[str, Outcome], second: Mapping[str, Outcome], metric: str
) -> float | None:
    """For a single test set: the gap, against its spread when the examples are drawn again."""

    def gap(times: Mapping[str, np.ndarray | int]) -> float | None:
        ours, theirs = (_figure(outcomes, times, metric) for outcomes in (first, second))
        return None if ours is None or theirs is None else ours - theirs

    chance = np.random.default_rng(0)
    draws = (
        {target: chance.poisson(1, len(outcome.labels)) for target, outcome in first.items()}
        for _ in range(_RESAMPLES)
    )
    seen, gaps = gap(dict.fromkeys(first, 1)), [g for g in map(gap, draws) if g is not None]
    if seen is None or len(gaps) < 2:
        return None
    return math.erfc(_in_errors(seen, statistics.stdev(gaps)) / math.sqrt(2))


def _figure(
    outcomes: Mapping[str, Outcome], times: Mapping[str, np.ndarray | int], metric: str
) -> float | None:
    """The figure if each example occurred so many times."""
    drawn = {name: o._replace(weights=o.weights * times[name]) for name, o in outcomes.items()}
    return figure_of(measure_together(drawn), metric)


def _in_errors(gap: float, error: float) -> float:
    """The size of a gap in standard errors. Two learners that always agree are 0 apart."""
    return abs(gap) / error if error else math.inf if gap else 0.0
