"""Queries on a program: an LPAD or a Markov logic network."""

from __future__ import annotations

import importlib
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from relearn.backends.snapshots import in_one_snapshot
from relearn.errors import RelearnError
from relearn.formats.programs import program_kind
from relearn.models.inference_result import Inference
from relearn.runtime import running
from relearn.textfile import write_text
from relearn.thread_pools import one_numeric_thread

if TYPE_CHECKING:
    from relearn.catalog.schema import Catalog
    from relearn.models.base import Model
    from relearn.models.scorer import TaskSource
    from relearn.task.spec import TaskSpec

__all__ = ["Inference", "infer", "model_from_program", "program_kind", "rewritten"]


@one_numeric_thread()
@in_one_snapshot
def infer(
    program: str | Path,
    query: str | Iterable[str] | None = (),
    evidence: str | Iterable[str] | Mapping[str, bool] | None = (),
    *,
    data: Catalog | None = None,
    method: str = "auto",
    map: bool = False,
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
) -> Inference:
    """The probability of each ground instance of the queries, or with `map` the likeliest world.

    `program` is a file, or the text of one.

    >>> infer("rain:0.2. wet:0.9 :- rain. wet:0.1.", "rain", evidence="wet")
    {'rain': 0.69465648854962}
    """
    if isinstance(seed, bool) or not isinstance(seed, int) or seed < 0:
        raise RelearnError(f"The seed cannot be {seed!r}: it takes a whole number from 0.")
    with _as_file(program) as path, running() as run:
        kind = program_kind(path)
        if isinstance(evidence, Mapping):
            negation = "!" if kind == "mln" else "\\+ "
            evidence = [atom if holds else negation + atom for atom, holds in evidence.items()]
        result: Inference = importlib.import_module(f"relearn.{kind}.queries").infer(
            path,
            _texts(query),
            _texts(evidence),
            data=data,
            method=method,
            map=map,
            seed=seed,
            settings=settings or {},
        )
    notes = dict.fromkeys([*result.warnings, *run.warnings])
    shown = str(path) if Path(program) == path else path.name  # A text has no folder to name.
    return replace(result, warnings=tuple(note.replace(str(path), shown) for note in notes))


def model_from_program(path: str | Path, database: TaskSource, spec: TaskSpec) -> Model:
    """A program file as a model of the source, with its weights as written."""
    module = importlib.import_module(f"relearn.{program_kind(path)}.queries")
    model: Model = module.model_from_program(path, database, spec)
    return model


def rewritten(path: str | Path, format: str) -> str:
    """A program's clauses in the syntax `lpad`, `problog` or `mln`. No data is needed."""
    if (program_kind(path) == "mln") != (format == "mln"):
        own = "lpad or problog" if format == "mln" else "mln"
        raise RelearnError(f"{path} cannot be written as {format}. Use --format {own}.")
    if format == "mln":
        raise RelearnError(f"The clauses of {path} depend on the data. Name its SOURCE too.")
    from relearn.formats.lpad import program_text, read_clauses

    return program_text(read_clauses(path), format)


def _texts(given: str | Iterable[str] | None) -> tuple[str, ...]:
    texts = (given,) if isinstance(given, str) else tuple(given or ())
    for text in texts:
        if not isinstance(text, str):
            raise RelearnError(f"Give queries and evidence as text, such as 'p(a)', not {text!r}.")
    return texts


@contextmanager
def _as_file(program: str | Path) -> Iterator[Path]:
    is_text = isinstance(program, str) and ("\n" in program or program.rstrip().endswith("."))
    if not is_text:
        yield Path(program)
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "program")
        write_text(path, str(program))
        try:
            yield path
        except RelearnError as error:
            raise RelearnError(str(error).replace(str(path), path.name)) from None
