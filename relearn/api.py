"""The library's functions that need no open database."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from relearn.errors import RelearnError
from relearn.task.spec import QUESTION_FIELDS
from relearn.textfile import read_text, write_text

if TYPE_CHECKING:
    from relearn.database import Database
    from relearn.models.base import Model
    from relearn.models.inference_result import Inference

_MODEL_SUFFIXES = (".json", ".pl", ".mln", ".lpad", ".cpl", ".problog")


def load_model(path: str | Path) -> Model:
    """Read a model file. Nothing in it is executed.

    Args:
        path: A JSON file that `Model.save` or `relearn learn --output` wrote.

    Returns:
        The model.

    Raises:
        RelearnError: The file is missing or damaged, or is from a newer release.

    Examples:
        >>> model.save("churn.json")
        >>> relearn.load_model("churn.json").learner
        'liftcover'
    """
    from relearn.models.file import loads

    return loads(read_text(path), str(path))


def load(*sources: Any, into: Any, replace: bool = False, **options: Any) -> dict[str, int]:
    """Copy files into tables of a database: all of them, or none.

    Args:
        *sources: Table files or folders of them, or one source of facts.
        into: The database: a path, an address or an open connection.
        replace: Whether to replace tables that have the same names.
        **options: How to read the files, as for `connect`.

    Returns:
        The number of rows in each new table, by name.

    Raises:
        RelearnError: A file cannot be read, or a table exists and `replace` is false.

    Examples:
        >>> sorted(relearn.load("fixtures/gym", into="gym.duckdb"))
        ['complaint', 'member', 'visit']
    """
    from relearn.sources.databases import Access
    from relearn.store.loading import load_sources

    return load_sources(sources, into, Access(), options, replace=replace)


def infer(
    program: str | Path,
    query: str | Iterable[str] = (),
    evidence: str | Iterable[str] | Mapping[str, bool] = (),
    *,
    data: Any = None,
    method: str = "auto",
    map: bool = False,
    seed: int = 0,
    **settings: Any,
) -> Inference:
    """Work out probabilities under an LPAD, a ProbLog program or a Markov logic network.

    Args:
        program: The program's file or its text, or a saved model's JSON file.
        query: The atoms to ask about. One with variables stands for each of its ground instances.
            Without any, those that the program asks about.
        evidence: The atoms that are known: as text, or as a dict of each to whether it holds.
        data: Facts for the program: any source, or an open `Database`.
        method: How to work it out, as for `relearn infer --method`. The result names the one used.
        map: Whether to find the most probable state instead.
        seed: Seeds any sampling.
        **settings: Those of `relearn infer --set`.

    Returns:
        A mapping from each ground atom to its probability.

    Raises:
        RelearnError: The program, a query or a setting has a mistake, or the evidence is
            impossible.

    Examples:
        >>> result = relearn.infer("fixtures/lpad/epidemic.pl", "epidemic")
        >>> round(result["epidemic"], 3)
        0.588
    """
    from relearn import inference

    with as_program(program) as readable, _opened(data, readable) as database:
        return inference.infer(
            readable,
            query,
            evidence,
            data=None if database is None else database.catalog,
            method=method,
            map=map,
            seed=seed,
            settings=settings,
        )


@contextmanager
def as_program(program: str | Path) -> Iterator[str | Path]:
    """A saved model as the program that it exports; any other program as it is."""
    if not str(program).lower().endswith(".json"):
        yield program
        return
    model = load_model(program)
    format, suffix = ("mln", ".mln") if model.kind == "mln" else ("lpad", ".pl")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, Path(program).stem + suffix)
        write_text(path, model.export(format))
        yield path


def _opened(data: Any, program: str | Path) -> Any:
    if data is None:
        return nullcontext()
    from relearn.database import Database, connect

    return nullcontext(data) if isinstance(data, Database) else connect(data, program=program)


def names_a_file(model: str) -> bool:
    """Whether `--model` names a file rather than a stored model."""
    return model.lower().endswith(_MODEL_SUFFIXES) or ("/" in model and Path(model).is_file())


def _is_program(path: str) -> bool:
    return not path.lower().endswith(".json") and not read_text(path).lstrip().startswith("{")


def detached_model(model: str, store: Any = None) -> Model | None:
    """The model, if it can be had without its data: from a JSON file, or a store of its own."""
    from relearn.sources.databases import Access
    from relearn.store.locating import separate_store

    if names_a_file(model):
        return None if _is_program(model) else load_model(model)
    return None if store is None else separate_store(store, Access()).load(model)


@contextmanager
def connected_model(
    source: Any,
    model: str,
    task: Mapping[str, Any] | None = None,
    *,
    store: Any = None,
    **options: Any,
) -> Iterator[tuple[Database, Model]]:
    """A source with a model of it: a stored name, a JSON file or a program.

    `task` gives a program its `target`, `time` and `exclude`. Files are read with the settings
    that the model was learned with, unless `options` say otherwise.
    """
    from relearn.catalog.options import SOURCE_SETTINGS
    from relearn.database import connect

    found = detached_model(model, store)
    remembered = found.frame.spec.options.items() if found else ()
    options = {name: value for name, value in remembered if name in SOURCE_SETTINGS} | options
    program = model if found is None and names_a_file(model) else None
    with _declarations(found, source) as declared:
        database = connect(source, store=store, program=program or declared, **options)
    with database:
        if program is not None:
            yield database, database.load_program(program, **(task or {}))
        else:
            found = found or database.load_model(model)
            _check_task_is_the_models(found, task or {})
            yield database, found


@contextmanager
def _declarations(model: Model | None, source: Any) -> Iterator[Path | None]:
    """A learned network as a program, which declares the predicates of a lone `.db` file."""
    path = None
    with tempfile.TemporaryDirectory() as folder:
        if model is not None and model.kind == "mln" and str(source).lower().endswith(".db"):
            with suppress(RelearnError):  # One learned on tables may have no such form.
                write_text(Path(folder, "model.mln"), model.export("mln"))
                path = Path(folder, "model.mln")
        yield path


def _check_task_is_the_models(model: Model, task: Mapping[str, Any]) -> None:
    spec = model.frame.spec
    own: dict[str, tuple[str | None, ...]] = {
        "target": (spec.target, model.target),
        "time": (spec.time,),
    }
    own |= {name: (getattr(spec, name),) for name in QUESTION_FIELDS}
    own["every"] = (spec.every or spec.options.get("resolved", {}).get("every"),)
    for name, spellings in own.items():
        asked = task.get(name)
        if asked and asked.casefold() not in (str(known).casefold() for known in spellings):
            flag = "--for" if name == "entity" else f"--{name}"
            given = f"{flag} {spellings[-1]}" if spellings[-1] else f"no {flag}"
            raise RelearnError(
                f"The model was learned with {given}. Leave out {flag}, or learn again."
            )
