"""Reads JSON as a table: JSON Lines, an array of objects, or any layout that pandas writes."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

import pyarrow as pa

from relearn.catalog.options import HeaderChoice
from relearn.errors import RelearnError
from relearn.formats.headers import MOST_COLUMNS, column_names
from relearn.formats.spreadsheet import cell_text
from relearn.formats.text_table import text_table
from relearn.runtime import warn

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
            is_at_end = hasattr(error, "pos") and "\n" not in text[error.pos :]
            remedy = "Mend that line."
            if is_at_end and not text.rstrip().endswith(("}", "]")):
                remedy = (
                    "The file seems to be cut off, as by an unfinished download. Copy it again."
                )
            raise RelearnError(f"{origin}:{line}: not valid JSON ({cause}). {remedy}") from None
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
    return _table(_objects(text, origin), origin)


def _table(objects: Iterable[dict[str, Any]], origin: str) -> pa.Table:
    columns: dict[str, list[Any]] = {}
    rows = 0
    for item in objects:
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


class _Frame(NamedTuple):
    """A table that one JSON value holds. Only pandas' layout `values` has no `names`."""

    names: Sequence[Any] | None
    rows: Iterable[Sequence[Any]]
    labels: Sequence[Any] = ()
    """What pandas calls the index."""
    may_be_transposed: bool = False


def is_json_frame(text: str) -> bool:
    return _frame(text) is not None


def refuse_json(text: str, origin: str) -> NoReturn:
    """Say why a JSON file holds no table."""
    list(_objects(text, origin))
    raise RelearnError(
        f"{origin} is JSON, but no table. Give an object for each row, or write it with pandas."
    )


def read_json_frame(text: str, origin: str, has_header: HeaderChoice = None) -> pa.Table:
    """The table in a text for which `is_json_frame` holds.

    >>> read_json_frame('{"age": {"0": 30, "1": 40}}', "people.json").to_pydict()
    {'age': ['30', '40']}
    """
    frame = _frame(text)
    if frame is None:
        raise RelearnError(f"{origin} holds no table in that encoding. Save it as UTF-8.")
    if frame.names is None:
        cells = ([cell_text(value) for value in row] for row in frame.rows)
        return text_table(enumerate(cells, 1), origin, has_header)
    names, rows = list(frame.names), frame.rows
    if frame.may_be_transposed:
        warn(
            f"{origin}: its outer keys, such as {names[0]!r}, were taken for columns. If they are "
            'rows, write it with orient="records".'
        )
    # Labels that only count the rows say nothing. Any others are most often the key.
    if any(label not in (place, str(place)) for place, label in enumerate(frame.labels)):
        names = ["index", *names]
        rows = ([label, *row] for label, row in zip(frame.labels, rows, strict=True))
    distinct = column_names(names, origin)
    return _table((dict(zip(distinct, row, strict=True)) for row in rows), origin)


def _frame(text: str) -> _Frame | None:
    try:
        value = json.loads(text.lstrip("\ufeff"), strict=False, parse_float=_number)
    except (ValueError, RecursionError):
        return None
    if _is_grid(value):
        return _Frame(None, value)
    if not (isinstance(value, dict) and value):
        return None
    if "data" in value and (frame := _split(value) or _with_schema(value)):
        return frame
    columns = list(value.values())
    if _is_grid(columns) and len(columns[0]) > 1:
        return _Frame(list(value), zip(*columns, strict=True))
    return _nested(value)


def _is_grid(rows: Any) -> bool:
    """Whether it is a list of lists of one length."""
    if not (isinstance(rows, list) and rows and all(isinstance(row, list) for row in rows)):
        return False
    return len(set(map(len, rows))) == 1 and bool(rows[0])


def _split(value: dict[str, Any]) -> _Frame | None:
    """`{"columns": [...], "index": [...], "data": [[...], ...]}`, with or without the index."""
    names, rows, index = value.get("columns"), value["data"], value.get("index", [])
    if not (_is_grid(rows) and _is_grid([names, rows[0]])):
        return None
    return _Frame(names, rows, index) if index == [] or _is_grid([index, rows]) else None


def _with_schema(value: dict[str, Any]) -> _Frame | None:
    """`{"schema": {"fields": [{"name": ...}, ...]}, "data": [{...}, ...]}`."""
    try:
        names = [field["name"] for field in value["schema"]["fields"]]
        index = [row["index"] for row in value["data"]] if names[:1] == ["index"] else []
        names = names[1:] if index else names
        return _Frame(names, [[row.get(str(n)) for n in names] for row in value["data"]], index)
    except (KeyError, TypeError, AttributeError):
        return None


def _nested(value: dict[str, Any]) -> _Frame | None:
    """Objects that all have the same keys: each a column by its rows, or each a row."""
    parts = list(value.values())
    if not all(isinstance(part, dict) and part for part in parts):
        return None
    outer, inner = _in_order(value), _in_order({key: 0 for part in parts for key in part})
    is_numbered = all(map(str.isdigit, outer)) or all(map(str.isdigit, inner))
    cells = sum(map(len, parts)) / (len(outer) * len(inner))
    if cells < (0.5 if is_numbered else 1):  # Some writers leave out what is missing.
        return None
    lines = [[value[name].get(key) for key in inner] for name in outer]
    crossing = list(zip(*lines, strict=True))
    # Rows are usually numbered and columns are not; and a column has values of one type.
    as_written, transposed = (
        (not all(map(str.isdigit, names)), all(map(_is_of_one_type, columns)))
        for columns, names in ((lines, outer), (crossing, inner))
    )
    if transposed > as_written:
        return _Frame(inner, lines, outer)
    if len(inner) < 2 and not inner[0].isdigit():  # More likely some program's settings.
        return None
    return _Frame(outer, crossing, inner, may_be_transposed=transposed == as_written)


def _in_order(keys: Iterable[str]) -> list[str]:
    """An object's keys have no order. Those that count rows from 0 give it back."""
    given = list(keys)
    counted = [str(place) for place in range(len(given))]
    return counted if set(counted) == set(given) else given


def _is_of_one_type(values: Iterable[Any]) -> bool:
    return len({float if type(v) is int else type(v) for v in values if v is not None}) <= 1
