"""Arrow arrays from Python values of mixed types, as SQLite and pandas may hold them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyarrow as pa


def loose_array(values: Sequence[Any], if_empty: pa.DataType = None) -> pa.Array:
    """Numbers mixed with text become text, and anything mixed with bytes or lists becomes bytes."""
    types = set(map(type, values)) - {type(None)}
    if not types:
        return pa.nulls(len(values), if_empty or pa.string())
    if len(types) == 1 or types == {int, float}:
        try:
            return pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError, UnicodeError):
            pass
    encoded = pa.array([_encoded(value) for value in values], pa.binary())
    return encoded if types & {bytes, list, dict, tuple, set} else encoded.cast(pa.string())


def _encoded(value: Any) -> bytes | None:
    if value is None or isinstance(value, bytes):
        return value
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    return str(value).encode(errors="replace")
