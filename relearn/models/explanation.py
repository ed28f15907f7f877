"""Why one example got its score."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.errors import Note, RelearnError
from relearn.logic.values import as_text
from relearn.models.figures_text import effect_text
from relearn.models.rules import Reason
from relearn.models.scorer import Scorer, TaskSource
from relearn.models.scoring import scores, task_to_score
from relearn.models.words import value_text
from relearn.runtime import warn
from relearn.task.question.forecast import MOMENT_COLUMN
from relearn.task.task import AnyTask, Task


@dataclass(frozen=True)
class Explanation:
    """Why one example got its score: what `Model.explain` returns. Print it to read it.

    Attributes:
        key: The example's value in each key column.
        probability: That of the target, or for many classes of the likeliest. None for a number.
        rules: Those that fired, the largest contribution first.
        prediction: The number, or the likeliest class. None for two classes.
        details: Further JSON values, such as the intercept.

    Examples:
        >>> 0 <= model.explain(db, 1001).probability <= 1
        True
    """

    key: tuple[Any, ...]
    probability: float | None
    rules: tuple[Reason, ...]
    prediction: Any = None
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def by_factor(self) -> tuple[Reason, ...]:
        """What people are shown: a line for each factor where the model sums up its rules so."""
        if "factors" not in self.details:
            return self.rules
        return tuple(
            Reason("", f["description"], f["contribution"], 1, f["contribution"], f["evidence"])
            for f in self.details["factors"]
        )

    def as_dict(self) -> dict[str, Any]:
        """Give what `relearn explain --json` prints.

        Returns:
            JSON values.
        """
        rules = [
            asdict(reason) | {"count": _plain(reason.count), "evidence": list(reason.evidence)}
            for reason in self.rules
        ]
        key = [as_text(part) if isinstance(part, bytes) else part for part in self.key]
        shown = {"key": key, "probability": self.probability, "rules": rules}
        predicted = {} if self.prediction is None else {"prediction": self.prediction}
        return self.details | shown | predicted

    def _effect(self, contribution: float) -> str:
        if self.details.get("effects") == "multiply":
            return f"{effect_text(contribution, 'multiple'):>9}"
        return f"{contribution:+9.4f}"

    def __str__(self) -> str:
        outcome = [] if self.prediction is None else [f"prediction {value_text(self.prediction)}"]
        outcome += [] if self.probability is None else [f"probability {self.probability:.4g}"]
        lines = [f"{', '.join(map(as_text, self.key))}: {', '.join(outcome)}"]
        for reason in self.by_factor:
            times = f" ({reason.count:,.0f} times)" if reason.count > 1 else ""
            lines.append(f"{self._effect(reason.contribution)}  {reason.description}{times}")
            lines += [f"{'':13}{line}" for line in reason.evidence]
        if "intercept" in self.details:
            lines.append(f"{self._effect(self.details['intercept'])}  before any rule")
        return "\n".join(lines if self.rules else [*lines, "No rule fired."])


def _plain(count: float) -> float:
    return int(count) if float(count).is_integer() else count


def _equals(column: pa.ChunkedArray, value: Any) -> np.ndarray:
    """Which rows hold the value, which may be typed as text."""
    if "binary" in str(column.type) and isinstance(value, str):
        with suppress(ValueError):
            value = bytes.fromhex(re.sub(r"^(0x|\\x)|-", "", value))
    try:
        wanted = pa.scalar(value).cast(column.type)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, OverflowError):
        return np.array([str(held) == str(value) for held in column.to_pylist()], dtype=bool)
    found = np.asarray(pc.equal(column, wanted).fill_null(False))
    if not found.any() and isinstance(text := wanted.as_py(), str) and text.isdigit():
        # As in joins, 7 is 007.
        unpadded = pc.utf8_ltrim(column, characters="0")
        return np.asarray(pc.equal(unpadded, text.lstrip("0")).fill_null(False))
    return found


def rows_with_key(keys: pa.Table, columns: Sequence[str], key: Sequence[Any]) -> np.ndarray:
    """Which rows have these values in these columns."""
    chosen = np.ones(len(keys), dtype=bool)
    for name, value in zip(columns, key, strict=True):
        chosen &= _equals(keys[name], value)
    return chosen


def _example(task: Task, key: Sequence[Any]) -> Task | None:
    """The task of the one example with this key. The world may be left out if it is clear."""
    columns = task.target.key_columns
    if task.target.world and len(key) == len(columns) - 1:
        columns = columns[1:]
    if task.target.forecast and len(key) == len(columns) - 1:
        columns = tuple(name for name in columns if name != MOMENT_COLUMN)
    if len(key) != len(columns):
        return None
    chosen = rows_with_key(task.keys, columns, key)
    if chosen.sum() > 1 and task.target.forecast:
        raise RelearnError("That entity is an example at several moments. Give its as_of too.")
    if chosen.sum() > 1:
        worlds = ", ".join(task.subset(chosen).worlds[:5])
        raise RelearnError(f"That key is in several worlds ({worlds}). Give the world first.")
    return task.subset(chosen).detached() if chosen.any() else None


def _find(task: AnyTask, key: Sequence[Any]) -> Task:
    parts = task.parts
    named = [part for part in parts if key and key[0] == part.target.head.predicate]
    if len(parts) > 1 and named:
        parts, key = tuple(named), key[1:]
    found = [example for part in parts if (example := _example(part, key)) is not None]
    if len(names := [example.target.head.predicate for example in found]) > 1:
        warn(
            f"That key fits {', '.join(names)}, and this explains {names[0]}. For another, put "
            "its name before the key."
        )
    if found:
        return found[0]
    forecast = parts[0].target.forecast
    if forecast and len(key) == len(parts[0].target.key_columns) - 1:
        if forecast.steps and str(key[-1]) not in map(str, range(1, forecast.steps + 1)):
            raise RelearnError(
                f"The key ends with a step from 1 to {forecast.steps}, not {key[-1]}."
            )
        entity = " ".join(map(str, key[: len(forecast.entities.key)]))
        raise RelearnError(
            f"No {forecast.entities.noun} {entity} is an example at that moment. "
            "Check the key, and that it exists by then and meets the model's --where."
        )
    columns = ", ".join(parts[0].target.key_columns)
    first = parts[0].keys.slice(0, 1).to_pylist()
    sample = f", such as {' '.join(map(as_text, first[0].values()))}" if first else ""
    raise RelearnError(
        f"{parts[0].target.text} has no example with the key {' '.join(map(str, key)) or '()'}. "
        f"Give one value for each of {columns}{sample}."
    )


def explanation(
    model: Scorer, data: TaskSource | AnyTask, key: Sequence[Any], as_of: Any = None
) -> Explanation:
    if len(key) == 1 and isinstance(key[0], tuple | list):
        key = key[0]
    target = model.frame.target
    if forecast := target.forecast:
        width = len(forecast.entities.key)
        if forecast.steps and len(key) == width:
            warn(Note("This explains step 1. For another, end the key with its number."))
            key = (*key, 1)
        if len(key) == len(target.key_columns) and not isinstance(data, Task):
            key, as_of = (*key[:width], *key[width + 1 :]), key[width]
    task = _find(task_to_score(model, data, as_of), key)
    (score,) = scores(model, task)
    reasons = sorted(model._reasons(task), key=lambda reason: -abs(reason.contribution))
    probability: float | None = None
    prediction = None
    if task.target.kind == "binary":
        probability = float(score)
    elif task.target.kind == "classes":
        probability, prediction = float(score.max()), task.target.classes[int(score.argmax())]
    else:
        prediction = float(score)
    found = tuple(column[0].as_py() for column in task.keys.columns)
    details = {name: value for name, value in model._details().items() if name != "predicate_graph"}
    details |= model._example_details(task, reasons)
    if len(model.frame.targets) > 1:
        details["predicate"] = task.target.head.predicate
    return Explanation(found, probability, tuple(reasons), prediction, details)
