"""Task files: a source, a target and corrections to what was discovered, in TOML."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from relearn.catalog.options import SOURCE_SETTINGS
from relearn.errors import RelearnError
from relearn.formats.prolog.goals import Unsupported
from relearn.formats.prolog.modes import read_mode
from relearn.formats.prolog.reader import read_term
from relearn.formats.prolog.terms import parts
from relearn.formats.toml_file import TomlFile, read_toml
from relearn.logic.modes import mode_to_json
from relearn.task.spec import QUESTION_FIELDS, TaskSpec


@dataclass(frozen=True)
class TaskFile:
    source: str
    """A path or an address, with the environment's variables put in."""
    spec: TaskSpec
    folds: int | str | None = None
    """A number, a column, or the path of a file."""
    group: str | None = None
    forward: bool | None = None
    learner: str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    test_from: str | None = None
    as_of: str | None = None
    interval: float | None = None
    among: str | None = None


def question_fields(data: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a task or job file that ask a forecast's question, under `TaskSpec`'s names."""
    given = {"entity": data.get("for"), **data}
    return {name: str(given[name]) for name in QUESTION_FIELDS if given.get(name) is not None}


def read_task_file(path: str | Path) -> TaskFile:
    file = read_toml(path, "task.schema.json")
    data = file.data
    options = {key: data[key] for key in (*SOURCE_SETTINGS, "tables", "names") if key in data}
    if "modes" in data:
        options["modes"] = list(_modes(file))
    folds = data.get("folds")
    if isinstance(folds, str) and folds.isdecimal():
        folds = int(folds)
    elif isinstance(folds, str) and folds.lower().endswith((".csv", ".tsv", ".parquet", ".xlsx")):
        folds = file.location(folds, ["folds"])
    return TaskFile(
        file.location(data["source"], ["source"]),
        TaskSpec(
            data.get("target"),
            data.get("time"),
            _names(data.get("exclude", ())),
            options,
            keep=_names(data.get("keep", ())),
            **question_fields(data),
        ),
        folds,
        data.get("group"),
        data.get("forward"),
        data.get("learner"),
        data.get("settings", {}),
        **{key: str(data[key]) for key in ("test_from", "as_of") if key in data},
        interval=data.get("interval"),
        among=data.get("among"),
    )


def _names(given: str | list[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


def _modes(file: TomlFile) -> Iterator[dict[str, Any]]:
    """Each is a template as `describe` prints it, or `modeb(recall, template)`."""
    for text in file.data["modes"]:
        try:
            term = read_term(text.strip().removesuffix("."), "modes")
            name, arguments = parts(term)
            if name == "modeh":  # The target decides the head.
                continue
            recall, template = arguments if (name, len(arguments)) == ("modeb", 2) else ("*", term)
            yield mode_to_json(read_mode(recall, template, "modes"))
        except (RelearnError, Unsupported):
            example = "loan_account(+loan,-account)"
            raise file.error(["modes"], f"{text!r} is not a mode such as {example}.") from None
