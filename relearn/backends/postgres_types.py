"""PostgreSQL's types and catalog, and their Arrow counterparts."""

from __future__ import annotations

import decimal
import struct
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from relearn.backends.base import (
    WORK_PREFIX,
    ColumnInfo,
    DataType,
    DeclaredKey,
    Quirk,
    TableInfo,
    TableName,
)

_DATA_TYPES: dict[str, DataType] = {
    **dict.fromkeys(("int2", "int4", "int8"), "integer"),
    **dict.fromkeys(("float4", "float8", "numeric", "money", "interval"), "real"),
    **dict.fromkeys(("text", "varchar", "bpchar", "name", "citext", "uuid", "enum"), "text"),
    **dict.fromkeys(("timestamp", "timestamptz"), "timestamp"),
    **dict.fromkeys(("inet", "cidr", "macaddr", "macaddr8"), "text"),
    "bool": "boolean",
    "date": "date",
}
_ARROW_BY_OID = {
    16: pa.bool_(),
    17: pa.binary(),
    20: pa.int64(),
    21: pa.int16(),
    23: pa.int32(),
    25: pa.string(),
    700: pa.float32(),
    701: pa.float64(),
    1082: pa.date32(),
    1114: pa.timestamp("us"),
    1184: pa.timestamp("us", "UTC"),
}
_BINARY_BY_OID = {16: "?", 20: ">i8", 21: ">i2", 23: ">i4", 700: ">f4", 701: ">f8"}
"""How the types of a fixed width travel in binary, in numpy's notation."""
_ARRAY_HEADER = struct.Struct(">5i")
"""Its dimensions, whether it has NULLs, its elements' type, its length and its first index."""
_NUMERIC_OID = 1700
"""PostgreSQL's own number for the type `numeric`."""
_QUIRKS: dict[str, Quirk] = {
    "citext": "caseless",
    "bpchar": "collated",
    "enum": "collated",
    "timestamptz": "zoned",
    "money": "money",
    "interval": "duration",
    "inet": "network",
    "cidr": "network",
    "macaddr": "collated",
    "macaddr8": "collated",
}

# A domain may stand on another domain. A table that the role may not read at all is listed with
# the reason, and of any other only the columns that it may read.
COLUMNS_QUERY = """
WITH RECURSIVE base(type, base) AS (
    SELECT oid, oid FROM pg_type WHERE typtype <> 'd'
    UNION ALL SELECT t.oid, base.base FROM pg_type t JOIN base ON t.typbasetype = base.type)
SELECT n.nspname, c.relname, c.relkind IN ('v', 'm'), obj_description(c.oid, 'pg_class'),
       CASE WHEN NOT has_any_column_privilege(c.oid, 'SELECT') THEN 'The role may not read it.'
            WHEN NOT c.relispopulated THEN 'It has not been refreshed.' END,
       c.relrowsecurity AND row_security_active(c.oid),
       a.attname, CASE WHEN b.typtype = 'e' THEN 'enum' ELSE b.typname::text END,
       format_type(a.atttypid, a.atttypmod), col_description(c.oid, a.attnum),
       NOT coalesce(l.collisdeterministic, true)
FROM pg_class c
JOIN pg_namespace n ON n.oid = c.relnamespace
JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
JOIN base ON base.type = a.atttypid
JOIN pg_type b ON b.oid = base.base
LEFT JOIN pg_collation l ON l.oid = a.attcollation
WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND NOT c.relispartition
  AND n.nspname !~ '^pg_' AND n.nspname NOT IN ('information_schema', 'relearn')
  AND has_schema_privilege(n.oid, 'USAGE')
  AND (has_column_privilege(c.oid, a.attnum, 'SELECT')
       OR NOT has_any_column_privilege(c.oid, 'SELECT'))
  AND NOT EXISTS (SELECT FROM pg_depend d
                  WHERE d.classid = 'pg_class'::regclass AND d.objid = c.oid AND d.deptype = 'e')
ORDER BY a.attnum
"""
_KEY_COLUMNS = """ARRAY(SELECT a.attname::text FROM unnest(k.{0}) WITH ORDINALITY u(number, place)
    JOIN pg_attribute a ON a.attrelid = k.{1} AND a.attnum = u.number ORDER BY u.place)"""
KEYS_QUERY = f"""
SELECT n.nspname, c.relname, k.contype::text, {_KEY_COLUMNS.format("conkey", "conrelid")},
       rn.nspname, r.relname, {_KEY_COLUMNS.format("confkey", "confrelid")}
FROM pg_constraint k
JOIN pg_class c ON c.oid = k.conrelid
JOIN pg_namespace n ON n.oid = c.relnamespace
LEFT JOIN pg_class r ON r.oid = k.confrelid
LEFT JOIN pg_namespace rn ON rn.oid = r.relnamespace
WHERE k.contype IN ('p', 'u', 'f') AND n.nspname !~ '^pg_'
ORDER BY k.conkey, k.conname
"""
ANCESTORS_QUERY = """
WITH RECURSIVE line(child, ancestor) AS (
    SELECT inhrelid, inhparent FROM pg_inherits
    UNION SELECT child, inhparent FROM line JOIN pg_inherits ON inhrelid = ancestor)
SELECT n.nspname, c.relname, an.nspname, a.relname
FROM line
JOIN pg_class c ON c.oid = child AND NOT c.relispartition
JOIN pg_namespace n ON n.oid = c.relnamespace
JOIN pg_class a ON a.oid = ancestor
JOIN pg_namespace an ON an.oid = a.relnamespace
ORDER BY an.nspname, a.relname
"""


def table_infos(
    default_schema: str | None,
    encoding: str,
    column_rows: Sequence[Any],
    key_rows: Sequence[Any],
    ancestor_rows: Sequence[Any],
) -> list[TableInfo]:
    """The tables that the catalog queries describe. Keys on unreadable columns are left out."""

    def named(schema: str, table: str) -> TableName:
        return TableName(table, None if schema == default_schema else schema)

    columns: dict[TableName, list[ColumnInfo]] = {}
    traits: dict[TableName, dict[str, Any]] = {}
    for schema, table, is_view, comment, problem, hides_rows, *column in column_rows:
        if not table.startswith(WORK_PREFIX):
            columns.setdefault(named(schema, table), []).append(_column_info(encoding, *column))
            traits[named(schema, table)] = {
                "is_view": is_view,
                "comment": comment or "",
                "problem": problem or "",
                "hides_rows": hides_rows,
            }

    def are_readable(table: TableName, names: list[str]) -> bool:
        return set(names) <= {column.name for column in columns.get(table, ())}

    keys: dict[tuple[TableName, str], list[Any]] = {}
    for schema, table, kind, names, ref_schema, ref_table, ref_names in key_rows:
        owner, parent = named(schema, table), named(ref_schema, ref_table)
        if are_readable(owner, names) and (kind != "f" or are_readable(parent, ref_names)):
            key = (
                DeclaredKey(tuple(names), parent, tuple(ref_names)) if kind == "f" else tuple(names)
            )
            keys.setdefault((owner, kind), []).append(key)
    infos = {
        name: TableInfo(
            name,
            tuple(columns[name]),
            keys.get((name, "p"), [()])[0],
            tuple(keys.get((name, "u"), ())),
            tuple(keys.get((name, "f"), ())),
            **traits[name],
        )
        for name in sorted(columns, key=str)
    }
    ancestors: dict[TableName, list[TableInfo]] = {}
    for schema, table, *ancestor in ancestor_rows:
        if (found := infos.get(named(*ancestor))) and not found.problem:
            ancestors.setdefault(named(schema, table), []).append(found)
    return [
        _inheriting(_with_comparable_keys(info), ancestors.get(name, ()))
        for name, info in infos.items()
    ]


def _inheriting(table: TableInfo, ancestors: Sequence[TableInfo]) -> TableInfo:
    inherited = {column.name for ancestor in ancestors for column in ancestor.columns}
    is_part = all(column.name in inherited for column in table.columns)
    return replace(table, ancestors=tuple(a.name for a in ancestors), is_part=is_part)


def _with_comparable_keys(table: TableInfo) -> TableInfo:
    """A key is only compared, so one of a type that we do not know is read as its text."""
    keys = (table.primary_key, *table.unique_keys, *(key.columns for key in table.foreign_keys))
    in_keys = {name for key in keys for name in key}
    columns = (
        column._replace(data_type="text", quirk="collated")
        if column.name in in_keys and column.data_type == "other" and column.native_type != "bytea"
        else column
        for column in table.columns
    )
    return replace(table, columns=tuple(columns))


def _column_info(
    encoding: str, name: str, base_type: str, native: str, comment: str | None, is_loose: bool
) -> ColumnInfo:
    """A collation `is_loose` if it holds different spellings equal, nearly always as to case."""
    data_type = _DATA_TYPES.get(base_type, "other")
    quirk: Quirk = "caseless" if is_loose else _QUIRKS.get(base_type, "")
    if encoding == "SQL_ASCII" and data_type == "text" and base_type != "uuid":
        quirk = "unencoded"
    return ColumnInfo(name, data_type, native, comment or "", quirk)


def to_arrow(values: Sequence[Any], type_oid: int) -> pa.Array:
    if type_oid in _ARROW_BY_OID:
        return pa.array(values, _ARROW_BY_OID[type_oid])
    if type_oid != _NUMERIC_OID:
        return pa.array([None if value is None else str(value) for value in values], pa.string())
    known: list[decimal.Decimal] = [value for value in values if value is not None]
    if known and all(value.as_tuple().exponent == 0 for value in known):
        whole = [None if value is None else int(value) for value in values]
        largest = max(abs(value) for value in known)
        if largest < 10**38:  # As reals, long keys would run together.
            return pa.array(whole, pa.int64() if largest < 2**63 else pa.decimal128(38, 0))
    return pa.array([None if value is None else float(value) for value in values], pa.float64())


def plain_numbers(array: bytes) -> pa.Array | None:
    """A binary array of numbers or truths, read all at once. None for any other, or with NULLs."""
    _, has_nulls, type_oid, _, _ = _ARRAY_HEADER.unpack_from(array)
    if has_nulls or type_oid not in _BINARY_BY_OID:
        return None
    element = np.dtype([("bytes", ">i4"), ("value", _BINARY_BY_OID[type_oid])])
    values = np.frombuffer(array, element, offset=_ARRAY_HEADER.size)["value"]
    return pa.array(values.astype(values.dtype.newbyteorder("=")))


def postgres_type(arrow_type: pa.DataType) -> str:
    if pa.types.is_timestamp(arrow_type):
        return "timestamptz" if arrow_type.tz else "timestamp"
    if pa.types.is_integer(arrow_type):
        return "integer" if pa.types.is_int32(arrow_type) else "bigint"
    tests = {
        "double precision": pa.types.is_floating,
        "numeric": pa.types.is_decimal,
        "boolean": pa.types.is_boolean,
        "date": pa.types.is_date,
        "bytea": pa.types.is_binary,
    }
    return next((name for name, test in tests.items() if test(arrow_type)), "text")


def bytea_text(value: bytes) -> str:
    return f"\\x{value.hex()}"


def array_text(values: Sequence[Any]) -> str:
    """The values as PostgreSQL spells an array."""

    def element(value: Any) -> str:
        if isinstance(value, int | float):
            return str(value)
        text = bytea_text(value) if isinstance(value, bytes) else str(value)
        escaped = text.replace("\\", "\\\\").replace('"', '\\"')
        return "NULL" if value is None else f'"{escaped}"'

    return f"{{{','.join(map(element, values))}}}"
