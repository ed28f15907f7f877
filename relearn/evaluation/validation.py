"""Cross-validation."""

from __future__ import annotations

import contextvars
import os
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

from relearn.catalog.schema import Catalog
from relearn.errors import RelearnError
from relearn.evaluation.baselines import GuessFigures, guess_figures, guess_words
from relearn.evaluation.splits import Split
from relearn.forking import Forked
from relearn.learning.base import Learner
from relearn.metrics import Metrics, Outcome, mean_of, measure_together
from relearn.models.base import Model
from relearn.models.scoring import outcome_of
from relearn.runtime import (
    Progress,
    progress,
    running,
    seconds_left,
    stopping_on_interrupt,
    warn,
    was_interrupted,
)
from relearn.task.task import AnyTask

_SECONDS_WORTH_SHARING = 0.5
"""A quicker fold is over before a copy of the process has paid for itself."""


class Fold(NamedTuple):
    """One round of a cross-validation.

    Attributes:
        name: The fold that was held out.
        metrics: The figures on it.
        seconds: How long learning and measuring took.
        model: What was learned without it.
    """

    name: str
    metrics: Metrics
    seconds: float
    model: Model


_Result = tuple[Fold, dict[str, Outcome], Metrics | None]
"""A fold, its scores, and the obvious guess's figures."""


@dataclass(frozen=True)
class CrossValidation:
    """What `Database.cross_validate` returns.

    Attributes:
        folds: Each fold's model and figures.
        mean: The mean of the folds' figures.
        pooled: The figures of all held-out scores taken together.
        seconds: How long it all took.
        warnings: What the user was told meanwhile.
    """

    folds: tuple[Fold, ...]
    mean: Metrics
    pooled: Metrics
    seconds: float
    warnings: tuple[str, ...]
    outcomes: Mapping[str, Outcome] = field(repr=False)
    """Each target's held-out scores, for curves."""
    baseline: GuessFigures | None = None
    """The mean of the obvious guess's figures. Each fold chooses its own guess."""

    @property
    def protocol(self) -> str | None:
        """How a model that has several ways to score was asked."""
        return self.folds[0].model._details().get("protocol")

    def as_dict(self) -> dict[str, Any]:
        """Give what `relearn cv --json` prints.

        Returns:
            JSON values.
        """
        model = self.folds[0].model
        folds = [
            {"fold": fold.name, "seconds": fold.seconds, "rule_count": len(fold.model.rules)}
            | fold.metrics.as_dict()
            for fold in self.folds
        ]
        unused = dict.fromkeys(each for fold in self.folds for each in fold.model.unused)
        return {
            "learner": model.learner,
            "target": model.target,
            **({"protocol": self.protocol} if self.protocol else {}),
            "folds": folds,
            "unused": [asdict(each) for each in unused],
            "mean": self.mean.as_dict(),
            "pooled": self.pooled.as_dict(),
            "baseline": self.baseline and self.baseline.as_dict(),
            "seconds": self.seconds,
            "warnings": list(self.warnings),
        }


def outcomes_of(model: Model, task: AnyTask, effort: float = 1.0) -> dict[str, Outcome]:
    """The model's scores beside the labels, for each target that has examples."""
    return {
        part.target.text: outcome_of(model, part, ranks=len(task.parts) == 1, effort=effort)
        for part in task.parts
        if len(part)
    }


def warn_if_undefined(metrics: Metrics, subject: str) -> None:
    if not metrics.examples:
        warn(f"{subject} has no labelled examples, so its figures are null.")
    elif metrics.kind != "numeric" and metrics.auc_roc is None:
        warn(f"{subject} has examples of only one class, so its areas are null.")


def cross_validate(
    task: AnyTask,
    learner: Learner,
    splits: Sequence[Split],
    time_limit: float | None = None,
    workers: int = 1,
) -> CrossValidation:
    """The folds share `time_limit`. After Ctrl-C the result holds the folds begun so far.

    The first fold fills the cache. If it was slow, `workers` processes share the others.
    """
    started = time.perf_counter()

    def run_share(numbers: Sequence[int], later: int = 0) -> dict[int, _Result]:
        found = {}
        for done, number in enumerate(numbers):
            if not (number and was_interrupted()):
                heading = f"Fold {number + 1} of {len(splits)}"
                seconds = seconds_left() / (len(numbers) - done + later)
                found[number] = _run_fold(task, learner, splits[number], heading, seconds)
        return found

    with running(time_limit) as run:
        rest = range(1, len(splits))
        results = run_share([0], later=len(rest))
        is_slow = results[0][0].seconds >= _SECONDS_WORTH_SHARING and not was_interrupted()
        if workers > 1 and len(rest) > 1 and is_slow and can_share(task.catalog):
            results |= shared_out(run_share, rest, workers, task.catalog)
        else:
            results |= run_share(rest)
        if len(results) < len(splits):
            warn(f"Interrupted: the figures cover {len(results)} of {len(splits)} folds.")
    folds: list[Fold] = []
    held_out: dict[str, list[Outcome]] = {}
    for fold, outcomes, _ in (results[number] for number in sorted(results)):
        folds.append(fold)
        for target, outcome in outcomes.items():
            held_out.setdefault(target, []).append(outcome)
    pooled = {target: Outcome.joined(outcomes) for target, outcomes in held_out.items()}
    mean = mean_of(fold.metrics for fold in folds)
    seconds = time.perf_counter() - started
    guesses = [results[number][2] for number in sorted(results)]
    words = ", or ".join(dict.fromkeys(guess_words(fold.model) for fold in folds))
    figures = {"mean": mean_of(filter(None, guesses))} if all(guesses) else {}
    return CrossValidation(
        tuple(folds),
        mean,
        measure_together(pooled),
        seconds,
        tuple(run.warnings),
        pooled,
        GuessFigures(words, figures),
    )


def _run_fold(
    task: AnyTask, learner: Learner, split: Split, heading: str, seconds: float
) -> _Result:
    if not split.test.any():
        raise RelearnError(f"Fold {split.name} has no labelled examples. Choose other folds.")
    started = time.perf_counter()
    train, test = split.tasks(task)
    progress(heading)
    with running(seconds, on_progress=prefixed(heading)):
        model = learner.fit(train)
    outcomes = outcomes_of(model, test)
    metrics = measure_together(outcomes)
    warn_if_undefined(metrics, f"Fold {split.name}")
    fold = Fold(split.name, metrics, time.perf_counter() - started, model)
    return fold, outcomes, guess_figures(model, outcomes, test, train)


def prefixed(heading: str) -> Callable[[Progress], None]:
    """A listener that passes a fold's progress out to the present run, under a heading."""
    outside = contextvars.copy_context()
    return lambda step: outside.run(progress, f"{heading}: {step.stage}", *step[1:])


T = TypeVar("T")


def can_share(catalog: Catalog) -> bool:
    return sys.platform == "linux" and catalog.backend.can_fork and catalog.is_small


def shared_out(
    run_share: Callable[[Sequence[int]], dict[int, T]],
    numbers: Sequence[int],
    workers: int,
    catalog: Catalog,
) -> dict[int, T]:
    """`run_share` on one share of the numbers here, and on each other share in a copy.

    The copies inherit the cached counts. The share of a copy that fails is run again here, where
    any error can be raised properly.
    """
    own, *others = (numbers[start::workers] for start in range(min(workers, len(numbers))))
    with catalog.backend.without_threads(), ExitStack() as stack, running() as run:
        stack.enter_context(stopping_on_interrupt())
        copies: list[Forked] = []

        def pass_on_interrupt() -> None:
            for copy in copies:
                copy.interrupt()

        run.cancel = pass_on_interrupt
        for share in others:
            copies.append(stack.enter_context(Forked(partial(_in_copy, run_share, share, copies))))
        results = run_share(own)
        for copy, share in zip(copies, others, strict=True):
            try:
                found, said = copy.result()
            except Exception:
                found, said = {} if was_interrupted() else run_share(share), []
            results |= found
            for message in said:
                warn(message)
    return results


def _in_copy(
    run_share: Callable[[Sequence[int]], Any], share: Sequence[int], siblings: list[Forked]
) -> Any:
    siblings.clear()
    os.setpgid(0, 0)  # Ctrl-C must arrive once, from the parent, and not from the terminal too.
    with running(on_progress=_ignore, on_warning=_ignore) as run:
        return run_share(share), run.warnings


def _ignore(_: object) -> None:
    """Only the parent may write to the terminal."""
