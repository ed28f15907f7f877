"""Reads a job file. Every mistake that needs no data to find is found here, with its line."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from relearn.catalog.options import SOURCE_SETTINGS, ReadOptions
from relearn.errors import RelearnError
from relearn.evaluation.folds import names_a_file
from relearn.formats.table_output import check_table_path
from relearn.formats.toml_file import TomlFile, read_toml
from relearn.jobs.job import Job, JobEntry, Scoring
from relearn.jobs.quality_gate import Gate
from relearn.learning.registry import DEFAULT_LEARNER, learner_class
from relearn.store.outputs import table_name
from relearn.store.store import check_name
from relearn.task.question.spans import Span
from relearn.task.question.text import parse_question, parse_steps
from relearn.task.spec import QUESTION_FIELDS
from relearn.task.task_file import question_fields

Key = tuple[str | int, ...]

_LOCATIONS = ("source", "store", "program", "output", "report")
_PARSERS: dict[str, Callable[[str, str], Any]] = {
    "where": parse_question,
    "assuming": parse_question,
    "steps": parse_steps,
}
"""For the keys of a question that are no lengths of time."""


def read_job(path: str | Path, **overrides: Any) -> Job:
    """`overrides` that are not None take the place of the file's top-level keys."""
    file = read_toml(path, "job.schema.json")
    data = _expanded(file, file.data, ())
    entries = tuple(
        _entry(file, ("models", position), {"source": data.get("source")} | model)
        for position, model in enumerate(data.pop("models"))
    )
    _check_distinct(file, entries)
    data.pop("source", None)
    job = Job(**({"name": file.path.stem} | data), entries=entries)
    return replace(job, **{key: value for key, value in overrides.items() if value is not None})


def _expanded(file: TomlFile, value: Any, key: Key) -> Any:
    if isinstance(value, dict):
        return {name: _expanded(file, item, (*key, name)) for name, item in value.items()}
    if isinstance(value, list):
        return [_expanded(file, item, (*key, position)) for position, item in enumerate(value)]
    if not isinstance(value, str):
        return value
    text = file.expanded(value, key)
    is_location = key[-1] in _LOCATIONS or (key[-1] == "folds" and names_a_file(text))
    return file.location(value, key) if is_location else text


def _entry(file: TomlFile, key: Key, given: dict[str, Any]) -> JobEntry:
    if given["source"] is None:
        raise file.error(key, "this model has no source. Give one here, or at the top for all.")
    settings = given.get("settings", {})
    parts: dict[str, Any] = {
        "exclude": tuple(given.get("exclude", ())),
        "keep": tuple(given.get("keep", ())),
        "settings": {
            name: value for name, value in settings.items() if name not in SOURCE_SETTINGS
        },
        "options": {name: value for name, value in settings.items() if name in SOURCE_SETTINGS},
        "gate": Gate(**given["gate"]) if "gate" in given else None,
        "predict": _scoring(given) if "predict" in given else None,
        "question": question_fields(given),
        "test_from": str(given["test_from"]) if "test_from" in given else None,
    }
    given = {
        name: given[name] for name in given.keys() - {"for", "as_of", "interval", *QUESTION_FIELDS}
    }
    entry = JobEntry(**{**given, **parts})
    for place, check in _checks(entry).items():
        try:
            check()
        except RelearnError as error:
            raise file.error((*key, *place), str(error)) from None
    return entry


def _scoring(given: dict[str, Any]) -> Scoring:
    """`as_of` and `interval` may stand in the model's table, or in its `predict`."""
    asked = {key: given[key] for key in ("as_of", "interval") if key in given} | given["predict"]
    return Scoring(**asked | ({"as_of": str(asked["as_of"])} if "as_of" in asked else {}))


def _checks(entry: JobEntry) -> dict[Key, Callable[[], Any]]:
    learner = partial(learner_class, entry.learner or DEFAULT_LEARNER)

    def check_setting(name: str) -> None:
        learner()(**{name: entry.settings[name]})

    checks: dict[Key, Callable[[], Any]] = {
        ("name",): partial(check_name, entry.name),
        ("learner",): learner,
    }
    if entry.learner or not entry.source.lower().endswith(".toml"):  # A task file may name one.
        checks |= {("settings", name): partial(check_setting, name) for name in entry.settings}
    for name, value in entry.options.items():
        checks["settings", name] = partial(ReadOptions.of, {name: value})
    for name, text in entry.question.items():
        if name != "entity":
            checks[name,] = partial(_PARSERS.get(name, Span.parse), text, name)
    if entry.target and "entity" in entry.question:
        checks["target",] = partial(parse_question, entry.target, "target")
    if entry.predict is not None:
        checks["predict",] = partial(_check_scoring, entry.predict)
    return checks


def _check_scoring(scoring: Scoring) -> None:
    if scoring.into is None and scoring.output is None:
        raise RelearnError("predict needs a table as into, or a file as output. Add one.")
    if scoring.into is not None:
        table_name(scoring.into)
    if scoring.output is not None:
        check_table_path(scoring.output)


def _check_distinct(file: TomlFile, entries: tuple[JobEntry, ...]) -> None:
    """Two models that write to one place would undo each other on every run."""
    first_use: dict[tuple[Key, str], int] = {}
    for position, entry in enumerate(entries):
        scoring = entry.predict or Scoring()
        claims: dict[Key, str | None] = {
            ("name",): entry.name,
            ("predict", "into"): scoring.into and scoring.into.casefold(),
            ("predict", "output"): scoring.output,
            ("report",): entry.report,
        }
        for place, value in claims.items():
            if value and (first := first_use.setdefault((place, value), position)) != position:
                line = file.line_of(("models", first, *place))
                raise file.error(
                    ("models", position, *place), f"{value} is taken by line {line}. Rename one."
                )
