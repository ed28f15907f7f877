"""The sentences of a Prolog file, and of the data files that it includes."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from relearn.errors import RelearnError
from relearn.formats.prolog.fact_runs import FactRun
from relearn.formats.prolog.reader import read_terms_or_runs
from relearn.formats.prolog.terms import LIST, PrologTerm, Struct, arguments_of
from relearn.textfile import read_text

MAX_INCLUDE_DEPTH = 30
"""Far more than any real data needs, and well inside Python's limit on recursion."""


def read_sentences(path: Path, warnings: list[str]) -> Iterator[tuple[PrologTerm, str, int]]:
    """Each sentence with its file and line. `:- [name].`, `include` and `consult` are followed."""
    return _sentences(path, warnings, set(), 0, False)  # type: ignore[return-value]


def read_with_runs(
    path: Path, warnings: list[str]
) -> Iterator[tuple[PrologTerm | FactRun, str, int]]:
    """As `read_sentences`, but with facts that stand together as one item: much faster on data."""
    return _sentences(path, warnings, set(), 0, True)


def _sentences(
    path: Path, warnings: list[str], seen: set[Path], depth: int, with_runs: bool
) -> Iterator[tuple[PrologTerm | FactRun, str, int]]:
    if depth > MAX_INCLUDE_DEPTH:
        raise RelearnError(f"{path}: files include each other over {MAX_INCLUDE_DEPTH} deep.")
    text, file = read_text(path), str(path)
    seen.add(path.resolve())
    if not text.strip():
        warnings.append(f"{file} is empty.")
    for term, line in read_terms_or_runs(text, file, with_runs=with_runs):
        if type(term) is not Struct or term.name != ":-" or not (names := _included(term)):
            yield term, file, line
            continue
        for name in names:
            found = existing_file(path.parent, f"{name}.pl", name)
            if found is None:
                warnings.append(f"{file}:{line}: there is no file {name!r}: not loaded.")
            elif found.resolve() not in seen:
                yield from _sentences(found, warnings, seen, depth + 1, with_runs)


def existing_file(folder: Path, *names: str) -> Path | None:
    """The first of the names that is a regular file in the folder."""
    for name in names:
        try:
            if (folder / name).is_file():
                return folder / name
        except (OSError, ValueError):  # Not even a possible name.
            continue
    return None


def _included(directive: Struct) -> list[str]:
    match directive.args:
        case (Struct("include" | "consult" | "ensure_loaded", (files,)),):
            names = arguments_of(files, LIST) or (files,)
        case (files,):
            names = arguments_of(files, LIST)
        case _:
            names = ()
    return [name for name in names if isinstance(name, str)]
