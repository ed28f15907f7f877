"""Frozen dataclasses and named tuples as JSON values, checked against their annotations."""

from __future__ import annotations

import dataclasses
import datetime
import types
import typing
from collections.abc import Mapping
from functools import cache
from typing import Any

from relearn.errors import RelearnError
from relearn.logic.clauses import Aggregate, AnnotatedClause, Clause, Literal
from relearn.logic.encoding import decode, encode

_LOGIC = (Literal, Aggregate, Clause, AnnotatedClause, datetime.date)


@cache
def _fields(record_type: type) -> dict[str, Any]:
    hints = typing.get_type_hints(record_type).items()
    return {name: hint for name, hint in hints if typing.get_origin(hint) is not typing.ClassVar}


def _is_record(record_type: Any) -> bool:
    return dataclasses.is_dataclass(record_type) or hasattr(record_type, "_fields")


def to_record(item: Any) -> Any:
    if isinstance(item, _LOGIC):
        return encode(item)
    if _is_record(type(item)):
        return {name: to_record(getattr(item, name)) for name in _fields(item.__class__)}
    if isinstance(item, Mapping):
        return {key: to_record(value) for key, value in item.items()}
    if isinstance(item, tuple | list):
        return [to_record(member) for member in item]
    return item.item() if hasattr(item, "item") else item


def from_record(hint: Any, data: Any, path: str) -> Any:
    """The value of type `hint` that `to_record` wrote. Absent fields take their defaults."""
    origin, options = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        return _first_that_fits(options, data, path)
    if origin is tuple and isinstance(data, list):
        hints = options[:1] * len(data) if options[-1] is Ellipsis else options
        if len(hints) == len(data):
            members = enumerate(zip(hints, data, strict=True))
            return tuple(from_record(h, member, f"{path}[{i}]") for i, (h, member) in members)
    elif origin is Mapping and isinstance(data, dict):
        return data
    elif origin is typing.Literal:
        if data in options:
            return data
    elif origin is None and issubclass(hint, _LOGIC):
        if isinstance(decoded := decode(data), hint):
            return decoded
    elif _is_record(hint) and isinstance(data, dict):
        return _from_fields(hint, data, path)
    elif type(data) is hint or (hint is float and type(data) is int):
        return hint(data) if data is not None else None
    raise RelearnError(f"{path} cannot be {str(data)[:60]}")


def _first_that_fits(hints: tuple[Any, ...], data: Any, path: str) -> Any:
    """A member of a union. If none fits, the error is that of the first."""
    refusals = []
    for hint in hints:
        try:
            return from_record(hint, data, path)
        except RelearnError as refusal:
            refusals.append(refusal)
    raise refusals[0]


def _from_fields(record_type: Any, data: dict[str, Any], path: str) -> Any:
    known = {name: hint for name, hint in _fields(record_type).items() if name in data}
    try:
        return record_type(**{n: from_record(h, data[n], f"{path}.{n}") for n, h in known.items()})
    except TypeError:
        raise RelearnError(f"{path} lacks some of {', '.join(_fields(record_type))}") from None
