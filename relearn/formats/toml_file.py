"""Reads a TOML file and checks it against a JSON Schema, with messages that name the line."""

from __future__ import annotations

import json
import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from relearn.backends.addresses import is_address
from relearn.errors import RelearnError, nearest
from relearn.resources import resource
from relearn.textfile import read_text

KeyPath = Sequence[str | int]

_KEY = r"""(?:[\w-]+|"(?:[^"\\]|\\.)*"|'[^']*')"""
_DOTTED = rf"{_KEY}(?:\s*\.\s*{_KEY})*"
_HEADER = re.compile(rf"\s*(\[\[?)\s*({_DOTTED})\s*\]\]?\s*(#.*)?$")
_ASSIGNMENT = re.compile(rf"\s*({_DOTTED})\s*=")
_VARIABLE = re.compile(r"\$\{(\w+)(?::-([^}]*))?\}")
_TYPE_NAMES = {"string": "text in quotes", "array": "a list", "object": "a table"}


@dataclass(frozen=True)
class TomlFile:
    path: Path
    data: dict[str, Any]
    lines: Mapping[tuple[str | int, ...], int]

    def line_of(self, key: KeyPath) -> int:
        """The line of a key such as `("models", 0, "target")`, or of the nearest key around it."""
        starts = (tuple(key[:length]) for length in range(len(key), 0, -1))
        return next((self.lines[start] for start in starts if start in self.lines), 1)

    def error(self, key: KeyPath, message: str) -> RelearnError:
        return RelearnError(f"{self.path}:{self.line_of(key)}: {message}")

    def expanded(self, text: str, key: KeyPath) -> str:
        """With `${NAME}` and `${NAME:-default}` taken from the environment."""

        def value_of(match: re.Match[str]) -> str:
            value = os.environ.get(match[1]) or match[2]
            if value is None:
                raise self.error(key, f"the environment variable {match[1]} is not set. Set it.")
            return value

        return _VARIABLE.sub(value_of, text)

    def location(self, text: str, key: KeyPath) -> str:
        """An address, or a path from the file's own folder."""
        first = _VARIABLE.match(text)
        # A path in a variable was typed in the shell, so it starts from the working folder.
        is_typed = first is not None and os.path.exists(os.environ.get(first[1], ""))
        text = self.expanded(text, key)
        text = os.path.abspath(text) if is_typed else text
        if is_address(text) and not os.path.exists(self.path.parent / text):
            return text
        path = self.path.parent / Path(text).expanduser()
        portable = self.path.parent / text.replace("\\", "/")
        return str(portable if not path.exists() and portable.exists() else path)


def _key_lines(text: str) -> Iterator[tuple[tuple[str | int, ...], int]]:
    table: tuple[str | int, ...] = ()
    counts: dict[tuple[str | int, ...], int] = {}
    in_long_text = False
    for number, line in enumerate(text.split("\n"), 1):
        if not in_long_text and (header := _HEADER.match(line)):
            table = ()
            keys = _parts(header[2])
            for position, key in enumerate(keys, 1):
                table += (key,)
                if header[1] == "[[" and position == len(keys):
                    counts[table] = counts.get(table, -1) + 1
                table += (counts[table],) if table in counts else ()
            yield from ((table[:length], number) for length in range(1, len(table) + 1))
        elif not in_long_text and (assignment := _ASSIGNMENT.match(line)):
            yield (*table, *_parts(assignment[1])), number
        in_long_text ^= (line.count('"""') + line.count("'''")) % 2 == 1


def _parts(dotted: str) -> list[str]:
    return [key.strip("\"'") for key in re.findall(_KEY, dotted)]


def read_toml(path: str | Path, schema_name: str) -> TomlFile:
    """`schema_name` is a file in `schemas/`. No message shows a value, which may be a password."""
    import jsonschema

    text = read_text(path)
    try:
        data = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        found = re.search(r"(.*) \(at (?:line (\d+)|end)", str(error))
        cause = found[1] if found else "nested too deeply"
        line = (found and found[2]) or text.count("\n") + 1
        hint = (
            "Put a Windows path in 'single quotes'."
            if "\\" in cause or "hex" in cause
            else "Mend it."
        )
        raise RelearnError(f"{path}:{line}: not valid TOML ({cause}). {hint}") from None
    file = TomlFile(Path(path), data, dict(reversed(list(_key_lines(text)))))
    schema = json.loads(resource("schemas", schema_name).read_text(encoding="utf-8"))
    errors = list(jsonschema.Draft202012Validator(schema).iter_errors(data))
    if errors:
        # A mistyped key explains the required one that is missing.
        first = min(
            errors,
            key=lambda e: (e.validator != "additionalProperties", file.line_of(list(e.path))),
        )
        raise file.error(*_explained(first))
    return file


def _explained(error: Any) -> tuple[KeyPath, str]:
    key = list(error.path)
    name = ".".join(part for part in key if isinstance(part, str)) or "the file"
    rule, expected = error.validator, error.validator_value
    if rule == "additionalProperties":
        known = error.schema.get("properties", {})
        unknown = next(other for other in error.instance if other not in known)
        return [*key, unknown], f"unknown key {unknown!r}. {nearest(unknown, known)}"
    if rule == "required":
        return key, f"{name} needs {next(k for k in expected if k not in error.instance)}. Add it."
    if rule == "enum":
        return key, f"{name} must be one of {', '.join(map(str, expected))}."
    if rule == "type":
        kinds = [expected] if isinstance(expected, str) else expected
        wanted = [
            _TYPE_NAMES.get(kind, f"{'an' if kind == 'integer' else 'a'} {kind}") for kind in kinds
        ]
        return key, f"{name} must be {' or '.join(wanted)}."
    if rule in ("minimum", "maximum"):
        return key, f"{name} must be at {'least' if rule == 'minimum' else 'most'} {expected}."
    if rule in ("minItems", "minLength"):
        return key, f"{name} must not be empty."
    return key, f"{name} is not valid. {error.schema.get('description', 'See its schema.')}"
