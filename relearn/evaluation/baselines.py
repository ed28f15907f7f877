"""The obvious guess's figures, on the same examples as a model's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from relearn.errors import RelearnError
from relearn.metrics import Metrics, Outcome, measure_together
from relearn.models.base import Model
from relearn.models.scoring import outcome_of
from relearn.models.text_cleaning import readied
from relearn.runtime import unheard, warn
from relearn.task.task import AnyTask


@dataclass(frozen=True)
class GuessFigures:
    """How well the obvious guess does.

    Attributes:
        description: The guess in words.
        figures: By split, such as `held_out` and `test`, or for a cross-validation `mean`.
    """

    description: str
    figures: Mapping[str, Metrics]

    def as_dict(self) -> dict[str, Any]:
        """Give what the commands print under `baseline` with `--json`.

        Returns:
            JSON values.
        """
        by_split = {split: metrics.as_dict() for split, metrics in self.figures.items()}
        return {"description": self.description} | by_split


def guess_words(model: Model) -> str:
    if model.baseline is not None:
        return model.baseline.description
    return "the typical value" if model.frame.target.kind == "numeric" else "the base rate"


def guess_figures(
    model: Model, outcomes: Mapping[str, Outcome], test: AnyTask, train: AnyTask | None = None
) -> Metrics | None:
    """On the examples of the model's own `outcomes`.

    A model without a guess of its own is set against a constant. That comes from `train`, or
    failing that from the test's own labels.
    """
    if not outcomes:
        return None
    if model.baseline is None:
        seen = {part.target.text: part for part in train.labelled().parts} if train else {}
        found = {}
        for name, outcome in outcomes.items():
            # A recommender's outcome is of candidates, which are not its task's examples.
            is_alike = len(seen.get(name, ())) > 0 and not seen[name].target.is_list
            source = seen[name] if is_alike else outcome
            found[name] = _constant(outcome, source.labels, source.weights)
        return measure_together(found)
    guess = model.baseline.model
    try:
        with unheard():  # Whatever it has to say of the data, the model has said.
            (part,) = readied(guess, test).labelled().parts
            return measure_together({part.target.text: outcome_of(guess, part)})
    except RelearnError as error:
        warn(f"The obvious guess, {model.baseline.description}, cannot be measured here. {error}")
        return None


def _constant(outcome: Outcome, labels: np.ndarray, weights: np.ndarray) -> Outcome:
    if outcome.kind == "numeric":
        usual = np.median(labels)
    elif outcome.kind == "classes":
        usual = np.bincount(labels.astype(int), weights, outcome.scores.shape[1]) / weights.sum()
    else:
        usual = weights @ labels / (weights.sum() or 1)
    return outcome._replace(
        scores=np.broadcast_to(usual, outcome.scores.shape), lists=None, ranks=None
    )
