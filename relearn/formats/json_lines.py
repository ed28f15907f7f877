"""Reads JSON Lines, or a JSON array of objects, as a table."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from relearn.errors import RelearnError
from relearn.formats.headers import MOST_COLUMNS, column_names
from relearn.formats.spreadsheet import cell_text

FLATTENED_DEPTH = 4
"""Objects nested no deeper become columns such as `address_city`. Lists are unusable."""


def _number(text: str) -> float | str:
    """A number with a fraction. An id written as 9007199254740993.0 keeps all its digits."""
    return text if re.fullmatch(r"-?\d{16,}\.0+", text) else float(text)


def _objects(text: str, origin: str) -> Iterator[dict[str, Any]]:
    decoder = json.JSONDecoder(strict=False, parse_float=_number)
    at = 0
    while True:
        while at < len(text) and (text[at].isspace() or text[at] in ",\ufeff\x1e"):
            at += 1
        if at == len(text):
            return
        try:
            value, end = decoder.raw_decode(text, at)
        except (ValueError, RecursionError) as error:
            line = getattr(error, "lineno", text.count("\n", 0, at) + 1)
            cause = getattr(error, "msg", "too deeply nested, or too long a number")
            raise RelearnError(
                f"{origin}:{line}: not valid JSON ({cause}). Mend that line."
            ) from None
        for item in value if isinstance(value, list) else [value]:
            if not isinstance(item, dict):
                line = text.count("\n", 0, at) + 1
                raise RelearnError(
                    f'{origin}:{line}: each row must be an object, such as {{"id": 1}}.'
                )
            yield item
        at = end


def _flattened(item: dict[str, Any], prefix: str = "", depth: int = 1) -> Iterator[tuple[str, Any]]:
    for key, value in item.items():
        if isinstance(value, dict) and depth < FLATTENED_DEPTH:
            yield from _flattened(value, f"{prefix}{key}_", depth + 1)
        else:
            yield prefix + key, value


def _column(values: list[Any]) -> pa.Array:
    if any(isinstance(value, list | dict) for value in values):
        return pa.array(
            [None if v is None else json.dumps(v).encode() for v in values], pa.binary()
        )
    texts = (cell_text(value).encode(errors="replace") for value in values)
    return pa.array(texts, pa.binary(), size=len(values)).cast(pa.string())


def read_json_lines(text: str, origin: str) -> pa.Table:
    """A table with a column for each key. `origin` names the file in messages.

    Values are text, as a CSV file's are, since one key may hold 7 here and "7" there.
    """
    columns: dict[str, list[Any]] = {}
    rows = 0
    for item in _objects(text, origin):
        for key, value in dict(_flattened(item)).items():
            values = columns.setdefault(key, [])
            values.extend([None] * (rows - len(values)))
            values.append(value)
        rows += 1
        if len(columns) > MOST_COLUMNS:
            raise RelearnError(f"{origin} has over {MOST_COLUMNS:,} different keys, the limit.")
    if not columns:
        raise RelearnError(f"{origin} is empty. Give it a row, or remove it.")
    arrays = [_column(values + [None] * (rows - len(values))) for values in columns.values()]
    return pa.table(arrays, names=column_names(columns, origin))
