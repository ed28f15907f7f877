"""Learner settings: declared as dataclass fields, checked by their types, read from text."""

from __future__ import annotations

import dataclasses
import math
import types
import typing
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from relearn.errors import RelearnError, nearest

T = TypeVar("T")

_BOOLEANS = {"true": True, "yes": True, "on": True, "1": True}
_BOOLEANS |= {"false": False, "no": False, "off": False, "0": False}
_TYPE_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def setting(
    default: T, help: str, *, minimum: float | None = None, maximum: float | None = None
) -> T:
    """Declare a setting of a learner. Its annotation is its type: `typing.Literal` for a choice.

    Args:
        default: Its value unless one is given.
        help: A sentence for `relearn learners` to show.
        minimum: The least that a number may be.
        maximum: The most that it may be.

    Returns:
        A field, to assign in the body of the learner's class.

    Examples:
        >>> class Patient(relearn.LiftCover):
        ...     rounds: int = setting(3, "How often to try again.", minimum=1)
        >>> Patient(rounds="5").rounds
        5
    """
    metadata = {"help": help, "minimum": minimum, "maximum": maximum}
    return dataclasses.field(default=default, metadata=metadata)


class Setting(NamedTuple):
    name: str
    default: Any
    help: str
    type: type
    choices: tuple[Any, ...]
    optional: bool
    minimum: float | None
    maximum: float | None

    def checked(self, value: Any) -> Any:
        """The value in this setting's type. Text is read as `--set` gives it."""
        try:
            return self._converted(value.item() if isinstance(value, np.generic) else value)
        except (ValueError, TypeError, KeyError, OverflowError):
            raise RelearnError(
                f"The setting {self.name} cannot be {value!r}: it takes {self.expectation}."
            ) from None

    @property
    def expectation(self) -> str:
        if self.choices:
            return "one of " + ", ".join(map(str, self.choices))
        words = _TYPE_WORDS.get(self.type, self.type.__name__)
        if self.minimum is not None:
            words += f" from {self.minimum:g}"
        return words + ("" if self.maximum is None else f" up to {self.maximum:g}")

    def _converted(self, value: Any) -> Any:
        if self.choices and value in self.choices:
            return value
        if self.optional and (value is None or str(value).lower() in ("none", "null")):
            return None
        if self.choices:
            raise ValueError
        if isinstance(value, str) and self.type is not str:
            value = _BOOLEANS[value.lower()] if self.type is bool else _number(value)
        if self.type in (int, float):
            if isinstance(value, bool) or not math.isfinite(value) or self.type(value) != value:
                raise ValueError
            value = self.type(value)
            if self.minimum is not None and value < self.minimum:
                raise ValueError
            if self.maximum is not None and value > self.maximum:
                raise ValueError
        if not isinstance(value, self.type):
            raise TypeError
        return value


def checked_settings(
    given: Mapping[str, Any], known: Mapping[str, Setting], owner: str
) -> dict[str, Any]:
    """The given values in their settings' types. `owner` names who lacks an unknown one."""
    for name in given:
        if name not in known:
            raise RelearnError(f"{owner} has no setting {name!r}. {nearest(name, known)}")
    return {name: known[name].checked(value) for name, value in given.items()}


def _number(text: str) -> int | float:
    try:
        return int(text)
    except ValueError:
        return float(text)


@cache
def settings_of(learner_class: type) -> dict[str, Setting]:
    hints = typing.get_type_hints(learner_class)
    found = {}
    for field in dataclasses.fields(learner_class):
        if "help" not in field.metadata:
            continue
        hint = hints[field.name]
        is_union = typing.get_origin(hint) in (types.UnionType, typing.Union)
        options = typing.get_args(hint) if is_union else (hint,)
        base = next(option for option in options if option is not type(None))
        choices = typing.get_args(base) if typing.get_origin(base) is typing.Literal else ()
        found[field.name] = Setting(
            field.name,
            field.default,
            field.metadata["help"],
            str if choices else base,
            choices,
            type(None) in options,
            field.metadata["minimum"],
            field.metadata["maximum"],
        )
    return found
