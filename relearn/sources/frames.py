"""Turns data frames of pandas, Polars and Arrow into Arrow tables, leaving them unchanged."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from relearn.backends.arrays import loose_array
from relearn.errors import RelearnError
from relearn.formats.headers import column_names


def frame_table(frame: Any, origin: str) -> pa.Table:
    """Columns by name and lists of rows will do as well."""
    if hasattr(frame, "iloc") and hasattr(frame, "columns"):
        names, arrays = _pandas_columns(frame)
    else:
        if isinstance(frame, list) and all(isinstance(row, Mapping) for row in frame):
            keys = dict.fromkeys(key for row in frame for key in row)
            frame = {key: [row.get(key) for row in frame] for key in keys}
        try:
            if isinstance(frame, Mapping):
                frame = pa.table({str(k): loose_array(list(values)) for k, values in frame.items()})
            table = pa.table(
                frame.collect()
                if hasattr(frame, "collect_schema") and hasattr(frame, "collect")
                else frame
            )
        except (TypeError, ValueError) as error:
            raise RelearnError(
                f"{origin} is not a table ({error}). Give one of pandas, Polars or Arrow."
            ) from None
        names, arrays = table.column_names, table.columns
    if not arrays:
        raise RelearnError(f"{origin} has no columns.")
    return pa.table([_plain(array) for array in arrays], names=column_names(names, origin))


def _pandas_columns(frame: Any) -> tuple[list[Any], list[pa.Array]]:
    # A named index is data, most often the key.
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    series = [frame.index.get_level_values(name).to_series() for name in levels]
    series += [frame.iloc[:, position] for position in range(frame.shape[1])]
    return [*levels, *frame.columns], [_pandas_array(column) for column in series]


def _pandas_array(column: Any) -> pa.Array:
    values = getattr(column.dtype, "categories", column)
    if str(values.dtype).startswith(("interval", "period")):  # Such as the bins of pandas.cut.
        column = column.astype(object).map(str, na_action="ignore")
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
        return loose_array([None if is_missing else value for value, is_missing in pairs])


def _plain(array: Any) -> Any:
    if pa.types.is_dictionary(array.type):
        # Polars keeps its categories as views, which Arrow can copy but not look up.
        kind = array.type.value_type
        kind = pa.large_string() if pa.types.is_string_view(kind) else kind
        chunks = getattr(array, "chunks", [array])
        return _plain(
            pa.chunked_array([c.dictionary.cast(kind).take(c.indices) for c in chunks], kind)
        )
    if pa.types.is_null(array.type):
        return array.cast(pa.string())
    return array.cast(pa.float64()) if pa.types.is_float16(array.type) else array
