"""One fit, measured on its training examples and on any held out."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from relearn.errors import some
from relearn.evaluation.baselines import GuessFigures, guess_figures, guess_words
from relearn.evaluation.splits import Split
from relearn.evaluation.validation import outcomes_of, warn_if_undefined
from relearn.learning.base import Learner
from relearn.metrics import Metrics, measure_together
from relearn.metrics.confusion import Confusion
from relearn.models.base import Model
from relearn.models.rules import Rule
from relearn.runtime import progress, running, should_stop, unheard, warn
from relearn.task.task import AnyTask, Task
from relearn.task.time.leaks import reads, with_leaks

_TRAINING_EFFORT = 0.25
"""Training figures are only a check, so a large link target's come from a smaller sample."""
_HEADLINES = {
    "binary": ("auc_roc", "AUC-ROC"),
    "classes": ("accuracy", "accuracy"),
    "numeric": ("mae", "MAE"),
}


@dataclass(frozen=True)
class Training:
    """What `Database.train` returns.

    Attributes:
        model: The model.
        train: Its figures on the examples that it learned from.
        test: Its figures on those held out, if any were.
        seconds: How long learning and measuring took.
        warnings: What the user was told meanwhile.
    """

    model: Model
    train: Metrics
    test: Metrics | None
    seconds: float
    warnings: tuple[str, ...]
    confusion: Mapping[str, Confusion] = field(default_factory=dict)
    """For rules that only hold or fail, the confusion matrix of `train` and of any `test`."""
    baseline: GuessFigures | None = None
    """The obvious guess's figures, on the examples held out and on the test."""

    @property
    def metrics(self) -> dict[str, Metrics]:
        """The figures by split: `train`, and `test` if there was one."""
        return {"train": self.train} | ({} if self.test is None else {"test": self.test})

    def as_dict(self) -> dict[str, Any]:
        """Give what `relearn learn --json` prints.

        Returns:
            JSON values.
        """
        confusion = {name: matrix._asdict() for name, matrix in self.confusion.items()}
        return self.model._details() | {
            "learner": self.model.learner,
            "target": self.model.target,
            "settings": dict(self.model.provenance.settings),
            "rules": [
                rule_as_dict(rule) | self.model._rule_details(rule) for rule in self.model.rules
            ],
            "factors": [factor.as_dict() for factor in self.model.factors],
            **summary_as_dict(self.model),
            "reading": list(self.model.reading),
            "leaks": [leak.as_dict() for leak in self.model.leaks],
            "unused": [asdict(each) for each in self.model.unused],
            "train": self.train.as_dict(),
            "test": None if self.test is None else self.test.as_dict(),
            "baseline": self.baseline and self.baseline.as_dict(),
            **({"confusion": confusion} if confusion else {}),
            "seconds": self.seconds,
            "warnings": list(self.warnings),
        }


def summary_as_dict(model: Model) -> dict[str, Any]:
    """What a scorecard leads with. Other models have no held-out figure of their own."""
    found: dict[str, Any] = {
        "held_out": None if model.held_out is None else model.held_out.as_dict()
    }
    if (summary := model.summary) is None:
        return found
    classes = map(str, model.frame.target.classes)
    return found | {
        "question": summary.question,
        "base_rate": dict(zip(classes, summary.base_rates, strict=False)) or summary.base_rates[0],
        "lift": [asdict(decile) for decile in summary.lift],
    }


def rule_as_dict(rule: Rule) -> dict[str, Any]:
    fields = ("rule", "description", "weight", "positives", "negatives")
    return {name: getattr(rule, name) for name in fields}


def measured(model: Model, task: AnyTask, subject: str, effort: float = 1.0) -> Metrics:
    """The model's figures on the labelled examples, with a warning where they are undefined."""
    outcomes = outcomes_of(model, task.labelled(), effort)
    metrics = measure_together(outcomes) if outcomes else Metrics(0, 0)
    warn_if_undefined(metrics, subject)
    return metrics


def beside_guess(
    model: Model, test: AnyTask, train: AnyTask | None = None
) -> tuple[Metrics, GuessFigures | None]:
    """The model's figures on a test, and the obvious guess's."""
    outcomes = outcomes_of(model, test.labelled())
    metrics = measure_together(outcomes) if outcomes else Metrics(0, 0)
    warn_if_undefined(metrics, "The test set")
    theirs = guess_figures(model, outcomes, test, train)
    return metrics, GuessFigures(guess_words(model), {"test": theirs}) if theirs else None


def train_and_test(task: AnyTask, learner: Learner, split: Split | None = None) -> Training:
    """Without a split, every labelled example is trained on."""
    started = time.perf_counter()
    train, test = (task, None) if split is None else split.tasks(task)
    with running() as run:
        model = learner.fit(train)
        progress("Measuring")
        on_train = measured(model, train, "The training set", _TRAINING_EFFORT)
        on_test, guess = beside_guess(model, test, train) if test else (None, None)
        matrices = {"train": model._confusion(), "test": model._confusion(test) if test else None}
        _tell_figure_without_leaks(learner, model, train, test, on_test)
    seconds = time.perf_counter() - started
    confusion = {name: matrix for name, matrix in matrices.items() if matrix}
    held_out = model.baseline and model.baseline.held_out
    figures = {**({"held_out": held_out} if held_out else {}), **(guess.figures if guess else {})}
    baseline = GuessFigures(guess_words(model), figures)
    return Training(model, on_train, on_test, seconds, tuple(run.warnings), confusion, baseline)


def _tell_figure_without_leaks(
    learner: Learner, model: Model, train: AnyTask, test: AnyTask | None, on_test: Metrics | None
) -> None:
    """Without moments a column that settles the label may be honest. So show both figures."""
    if not isinstance(train, Task) or train.target.moment or should_stop():
        return
    suspects = [leak for leak in train.leaks if any(reads(p, leak) for p in model.frame.predicates)]
    with_them = on_test or model.held_out
    if not suspects or with_them is None or train.catalog.declarations is not None:
        return
    plain = replace(train, spec=replace(train.spec, keep=()), leaks=(), warnings=())
    with unheard():
        other = learner.fit(with_leaks(plain, (replace(x, used=False) for x in train.leaks)))
        without = measured(other, test, "The test set") if test else other.held_out
    name, title = _HEADLINES[train.target.kind]
    figures = [getattr(metrics, name, None) for metrics in (without, with_them)]
    if None not in figures:
        names = some([leak.table or leak.column for leak in train.leaks])
        where = "test" if test else "held-out"
        warn(f"Without {names}, the {where} {title} is {figures[0]:.2f}, and not {figures[1]:.2f}.")
