"""Puts the commands together, and gives each the same handling of progress, warnings and errors."""

from __future__ import annotations

import importlib
from typing import Any

import click

from relearn.cli.parameters import Command, arguments_of, click_parameters
from relearn.errors import RelearnError

COMMANDS = (
    "demo",
    "load",
    "describe",
    "examples",
    "features",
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
_HELP = """Learn readable probabilistic rules from the tables you already have.

Start with `relearn demo`, or `relearn learn SOURCE --target TABLE.COLUMN`.
"""


def application(only: str | None = None) -> click.Group:
    """If `only` is a command, the others are left out: building them takes a while."""
    version = click.Option(
        ["--version"],
        is_flag=True,
        is_eager=True,
        expose_value=False,
        callback=_print_version,
        help="Print the version.",
    )
    return _Commands(
        "relearn",
        [_command(name) for name in ((only,) if only in COMMANDS else COMMANDS)],
        params=[version],
        help=_HELP,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )


class _Commands(click.Group):
    """Lists the commands in our order rather than the alphabet's."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


def _print_version(context: click.Context, _: click.Parameter, asked: bool) -> None:
    if asked:
        from relearn.version import __version__

        print(f"relearn {__version__}")
        context.exit()


def _command(name: str) -> click.Command:
    function = getattr(importlib.import_module(f"{__package__}.{name}"), name)

    def run(**given: Any) -> None:
        from relearn.backends.addresses import masked
        from relearn.cli.terminal import complain, watching

        try:
            with watching(given.get("quiet", False)):
                function(**arguments_of(function, given))
        except RelearnError as error:
            complain("error", masked(str(error)))
            raise SystemExit(2) from None
        except KeyboardInterrupt:
            complain("error", "Interrupted.")
            raise SystemExit(1) from None

    return Command(
        name,
        callback=run,
        params=list(click_parameters(function)),
        help=function.__doc__,
        short_help=function.__doc__.partition("\n")[0],
    )
