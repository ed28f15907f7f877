"""Puts the commands together, and gives each the same handling of progress, warnings and errors."""

from __future__ import annotations

import dataclasses
import importlib
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from relearn.errors import RelearnError

COMMANDS = (
    "demo",
    "load",
    "describe",
    "examples",
    "learn",
    "cv",
    "compare",
    "evaluate",
    "predict",
    "explain",
    "export",
    "report",
    "infer",
    "propositionalize",
    "run",
    "models",
    "learners",
)
"""Each is a function of that name in the file of that name in this package."""


def application(only: str | None = None) -> typer.Typer:
    """If `only` is a command, the others are left out: building them takes a while."""
    # Plain help is several times quicker to draw, and reads no bracket as markup.
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_root)
    for name in (only,) if only in COMMANDS else COMMANDS:
        module = importlib.import_module(f"{__package__}.{name}")
        app.command(name)(_command(getattr(module, name)))
    return app


def _print_version(asked: bool) -> None:
    if asked:
        from relearn.version import __version__

        print(f"relearn {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """Learn readable probabilistic rules from the tables you already have.

    Start with `relearn demo`, or `relearn learn SOURCE --target TABLE.COLUMN`.
    """


def _command(function: Callable[..., None]) -> Callable[..., None]:
    """The function as typer wants it: a parameter that is a dataclass becomes its options."""
    declared = inspect.signature(function, eval_str=True).parameters.values()
    groups: dict[str, Any] = {
        p.name: p.annotation for p in declared if dataclasses.is_dataclass(p.annotation)
    }
    members = {
        name: inspect.signature(group, eval_str=True).parameters for name, group in groups.items()
    }
    flat = [
        parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for parameter in (
            *(p for p in declared if p.name not in groups),
            *(p for group in members.values() for p in group.values()),
        )
    ]

    def command(**given: Any) -> None:
        from relearn.backends.addresses import masked
        from relearn.cli.terminal import complain, watching

        quiet = given.get("quiet", False)
        for name, group in groups.items():
            given[name] = group(**{member: given.pop(member) for member in members[name]})
        try:
            with watching(quiet):
                function(**given)
        except RelearnError as error:
            complain("error", masked(str(error)))
            raise typer.Exit(2) from None
        except KeyboardInterrupt:
            complain("error", "Interrupted.")
            raise typer.Exit(1) from None

    command.__doc__ = function.__doc__
    command.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return command
