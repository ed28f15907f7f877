"""Tells from a Delta Lake table's log which of its Parquet files hold its present rows.

The folder also keeps the files of earlier versions, so reading them all would repeat rows.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from relearn.errors import RelearnError
from relearn.textfile import read_text

LOG_FOLDER = "_delta_log"
_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
# Features of the protocol under which a plain reading of the listed files is still right.
# Deletion vectors and column mapping are refused only where the table makes use of them.
_HARMLESS_FEATURES = {"timestampNtz", "vacuumProtocolCheck", "deletionVectors", "columnMapping"}

_SQL_TYPES = {
    **dict.fromkeys(("byte", "short", "integer", "long"), "BIGINT"),
    **dict.fromkeys(("float", "double"), "DOUBLE"),
    **dict.fromkeys(("timestamp", "timestamp_ntz"), "TIMESTAMP"),
    "boolean": "BOOLEAN",
    "date": "DATE",
}

Action = dict[str, Any]


class Version(NamedTuple):
    files: dict[str, tuple[tuple[str, str | None], ...]]
    """Each file's path in the folder, with the columns and values of its partition."""
    columns: dict[str, str]
    """The table's columns, each with the SQL type that it has if it is a partition's."""


def latest_version(folder: Path, origin: str) -> Version:
    """A table that needs more than its files and their partitions is refused."""
    added: dict[str, Action] = {}
    latest: dict[str, Action] = {"metaData": {}, "protocol": {}}
    try:
        for actions in _versions(folder / LOG_FOLDER, origin):
            # One version may remove a file and add it again, with some of its rows deleted.
            for action in actions:
                if action.get("remove"):
                    added.pop(unquote(action["remove"]["path"]), None)
            for action in actions:
                if action.get("add"):
                    added[unquote(action["add"]["path"])] = action["add"]
                latest |= {kind: action[kind] for kind in latest if action.get(kind)}
        _check_features(added, latest["metaData"], latest["protocol"], origin)
        types = _columns(latest["metaData"])
        files = {
            name: tuple(dict(added[name].get("partitionValues") or {}).items())
            for name in sorted(added)
        }
    except (ValueError, KeyError, TypeError, AttributeError, OSError, pa.ArrowException) as error:
        raise _refusal(origin, f"its log is damaged ({error})") from None
    for name in added:
        if Path(name).is_absolute() or ".." in Path(name).parts or not (folder / name).is_file():
            raise _refusal(origin, f"its log lists {name}, which is not in the folder")
    return Version(files, types)


def _columns(metadata: Action) -> dict[str, str]:
    fields = json.loads(metadata.get("schemaString") or "{}").get("fields", ())
    kinds = {field["name"]: str(field["type"]) for field in fields}
    return {
        name: kind
        if re.fullmatch(r"decimal\(\d+, ?\d+\)", kind)
        else _SQL_TYPES.get(kind, "VARCHAR")
        for name, kind in kinds.items()
    }


def _refusal(origin: str, cause: str) -> RelearnError:
    return RelearnError(
        f"Cannot read the Delta table {origin}: {cause}. Export it as Parquet, or connect to Spark."
    )


def _versions(log: Path, origin: str) -> Iterator[list[Action]]:
    """The actions of the latest whole checkpoint, and then those of each later commit."""
    commits: dict[int, Path] = {}
    checkpoints: dict[tuple[int, int], list[Path]] = {}
    for path in sorted(log.iterdir()):
        if found := _COMMIT.fullmatch(path.name):
            commits[int(found[1])] = path
        elif found := _CHECKPOINT.fullmatch(path.name):
            checkpoints.setdefault((int(found[1]), int(found[2] or 1)), []).append(path)
    whole = {at: parts for (at, count), parts in checkpoints.items() if len(parts) == count}
    start = max(whole, default=-1)
    if whole:
        import pyarrow.parquet

        tables = (pyarrow.parquet.ParquetFile(part).read() for part in whole[start])
        yield [action for table in tables for action in table.to_pylist()]
    for version in range(start + 1, max(commits, default=0) + 1):
        if version not in commits:
            raise _refusal(origin, f"its log lacks version {version}")
        lines = read_text(commits[version]).split("\n")
        yield [json.loads(line) for line in lines if line.strip()]


def _check_features(
    added: dict[str, Action], metadata: Action, protocol: Action, origin: str
) -> None:
    if unknown := set(protocol.get("readerFeatures") or ()) - _HARMLESS_FEATURES:
        raise _refusal(origin, f"it uses the feature {min(unknown)}")
    if dict(metadata.get("configuration") or {}).get("delta.columnMapping.mode", "none") != "none":
        raise _refusal(origin, "it uses column mapping")
    if any(action.get("deletionVector") for action in added.values()):
        raise _refusal(origin, "it marks deleted rows with deletion vectors")
