"""Turns the values of a target column into labels."""

from __future__ import annotations

import datetime
import decimal
import math
import operator
import shlex
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from relearn.catalog.layout import StoredColumn
from relearn.catalog.reading import FALSE_WORDS, TRUE_WORDS
from relearn.errors import RelearnError, nearest
from relearn.logic.terms import Value
from relearn.task.question.target_text import listed_values

MOST_CLASSES = 1_000
"""Each class is a column of the predictions, and databases allow little more."""
_MOST_NUMBERED_CLASSES = 10
"""Up to so many whole numbers are codes or grades. More are taken for a quantity."""
_ORDERINGS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}


@dataclass(frozen=True)
class Labelling:
    """How values become labels. Text is matched whatever its case and outer spaces."""

    kind: Literal["binary", "classes", "numeric"]
    values: tuple[Value, ...] = ()
    """The positive values, the classes, or the bound of a comparison."""
    operator: str = "="

    def to_json(self) -> dict[str, Any]:
        values = [str(v) if isinstance(v, datetime.date) else v for v in self.values]
        return {"kind": self.kind, "values": values, "operator": self.operator}

    @classmethod
    def from_json(cls, data: Mapping[str, Any], column: StoredColumn) -> Labelling:
        is_date = column.data_type in ("date", "timestamp")
        values = [_typed(v, column, column.name) if is_date else v for v in data["values"]]
        return cls(data["kind"], tuple(values), data["operator"])

    def labels(self, values: pa.Array) -> np.ndarray:
        """NaN for a missing value, and for a class that was not there in training."""
        if self.kind == "numeric":
            numbers = values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            return np.where(np.isfinite(numbers), numbers, np.nan)
        distinct = pc.unique(values)
        numbered = {_folded(value): number for number, value in enumerate(self.values)}
        labels = [self._label(_plain(value), numbered) for value in distinct.to_pylist()]
        positions = pc.index_in(values, distinct).to_numpy(zero_copy_only=False)
        return np.array(labels, dtype=float)[positions.astype(np.intp)]

    def _label(self, value: Any, numbered: Mapping[Any, int]) -> float:
        if value is None:
            return math.nan
        if self.operator in _ORDERINGS:
            return float(_ORDERINGS[self.operator](_folded(value), _folded(self.values[0])))
        if self.kind == "classes":
            return numbered.get(_folded(value), math.nan)
        return float((_folded(value) in numbered) == (self.operator == "="))


def _plain(value: Any) -> Any:
    """A value as a term of logic, or None if it marks a row to predict."""
    if isinstance(value, decimal.Decimal):
        return float(value)
    if isinstance(value, datetime.datetime):
        return value.replace(tzinfo=None)
    is_blank = isinstance(value, str) and value.strip() in ("", "?")
    return None if is_blank or value != value else value


def _folded(value: Any) -> Any:
    """Equal for the spellings of one label."""
    if isinstance(value, bool):
        return str(value).lower()
    if type(value) is datetime.date:
        return datetime.datetime.combine(value, datetime.time())
    return value.strip().casefold() if isinstance(value, str) else value


def _truth(value: Any) -> bool | None:
    word = str(_folded(value)).removesuffix(".0")
    return True if word in TRUE_WORDS else False if word in FALSE_WORDS or word == "-1" else None


def _typed(text: str, column: StoredColumn, name: str) -> Value:
    try:
        if column.data_type in ("integer", "real"):
            number = float(text)
            if not math.isfinite(number):
                raise ValueError(text)
            return int(decimal.Decimal(text)) if number.is_integer() else number
        if column.data_type in ("date", "timestamp"):
            moment = datetime.datetime.fromisoformat(text).replace(tzinfo=None)
            return moment.date() if moment.time() == datetime.time() else moment
    except ValueError:
        if column.kind != "boolean" or _truth(text) is None:
            what = "a number" if column.data_type in ("integer", "real") else "a date as 2024-12-31"
            raise RelearnError(f"{name} cannot be compared with {text!r}. Give {what}.") from None
        return int(bool(_truth(text)))
    if column.data_type == "boolean":
        if (truth := _truth(text)) is None:
            raise RelearnError(f"{name} is true or false, never {text!r}.")
        return truth
    return text


def choose_labelling(
    name: str, column: StoredColumn, values: pa.Array, comparison: str, operand: str
) -> tuple[Labelling, list[str]]:
    """The labelling that a target's text asks for, and what the user should be told of it."""
    if comparison in _ORDERINGS:
        if column.data_type not in ("integer", "real", "date", "timestamp"):
            raise RelearnError(
                f"{name} is no number or date, so {comparison} does not apply. Use =."
            )
        return Labelling("binary", (_typed(operand, column, name),), comparison), []
    is_measure = column.kind == "number" and (column.distinct or 0) > _MOST_NUMBERED_CLASSES
    if is_measure and not comparison:
        return Labelling("numeric"), []
    counts = _label_counts(values)
    if not counts:
        raise RelearnError(f"{name} is empty in every row, so there is nothing to learn from.")
    if comparison:
        return _listed(name, column, counts, comparison, operand)
    if len(counts) == 1:
        raise RelearnError(
            f"{name} is {next(iter(counts))!r} wherever it is filled in. Learning needs both "
            "positive and negative examples; a missing label is never taken for a negative."
        )
    if len(counts) == 2:
        return _two_valued(name, counts)
    if column.kind == "number" and not all(float(value).is_integer() for value in counts):
        return Labelling("numeric"), []
    if len(counts) > MOST_CLASSES or (len(counts) > 20 and max(counts.values()) == 1):
        raise RelearnError(
            f"{name} has {len(counts):,} different values, too many for classes (the limit is "
            f"{MOST_CLASSES:,}, and they must repeat). Name the positive ones, as in {name}=A,B."
        )
    return Labelling("classes", tuple(sorted(counts))), []


def _label_counts(values: pa.Array) -> dict[Any, int]:
    """Each label under its commonest spelling."""
    spellings: dict[Any, Counter[Any]] = {}
    for row in pc.value_counts(values).to_pylist():
        if (value := _plain(row["values"])) is not None:
            spellings.setdefault(_folded(value), Counter())[value] += row["counts"]
    return {max(sorted(seen), key=seen.__getitem__): seen.total() for seen in spellings.values()}


def _two_valued(name: str, counts: Mapping[Any, int]) -> tuple[Labelling, list[str]]:
    rarer, commoner = sorted(counts, key=lambda value: (counts[value], _folded(value)))
    for value, other in ((rarer, commoner), (commoner, rarer)):
        is_number = isinstance(other, int | float)
        # Of the codes 1 and 2, neither is true-like.
        if _truth(other) is False or (_truth(value) and not is_number and not _truth(other)):
            return Labelling("binary", (value,)), []
    note = (
        f"The positive value of {name} is {rarer!r}, the rarer one. "
        f"For the other, use --target {shlex.quote(f'{name}={commoner}')}."
    )
    return Labelling("binary", (rarer,)), [note]


def _listed(
    name: str, column: StoredColumn, counts: Mapping[Any, int], comparison: str, operand: str
) -> tuple[Labelling, list[str]]:
    held = {_folded(value): value for value in counts}
    texts = [operand] if _folded(operand) in held else listed_values(operand)
    wanted = [_typed(text, column, name) for text in texts]
    absent = [text for text, value in zip(texts, wanted, strict=True) if _folded(value) not in held]
    notes = [f"No row has {name} = {text!r}. {nearest(text, map(str, counts))}" for text in absent]
    if len(absent) == len(texts):
        raise RelearnError(f"There are no positive examples. {(notes or ['Name a value.'])[0]}")
    values = tuple(dict.fromkeys(held.get(_folded(value), value) for value in wanted))
    return Labelling("binary", values, comparison), notes
