"""Turns a command's annotated function into a command of click's.

A parameter is `Annotated[type, Option(...)]` or `Annotated[type, Positional(...)]`, or else a
dataclass whose fields are such parameters. Its type and default decide how it is read.
"""

from __future__ import annotations

import dataclasses
import inspect
import types
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple, get_args, get_origin

import click


class Option:
    """Marks a parameter that is given by a flag. `min` is the least that a number may be."""

    def __init__(self, *flags: str, help: str, metavar: str | None = None, min: int = 0) -> None:
        self.flags, self.help, self.metavar, self.min = flags, help, metavar, min


class Positional(NamedTuple):
    """Marks a parameter that is given by its position."""

    metavar: str
    help: str


class _Argument(click.Argument):
    """Click's own arguments have no line in the help."""

    def __init__(self, name: str, mark: Positional, **settings: Any) -> None:
        super().__init__([name], metavar=mark.metavar, **settings)
        self.mark = mark


class Command(click.Command):
    """A command whose help also explains its arguments."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        if marks := [each.mark for each in self.params if isinstance(each, _Argument)]:
            with formatter.section("Arguments"):
                formatter.write_dl([(mark.metavar.strip("[]"), mark.help) for mark in marks])
        super().format_options(ctx, formatter)


def _declared(function: Callable[..., Any]) -> list[inspect.Parameter]:
    return list(inspect.signature(function, eval_str=True).parameters.values())


def click_parameters(function: Callable[..., Any]) -> Iterator[click.Parameter]:
    """The function's own parameters, and then those of its dataclasses."""
    declared = _declared(function)
    groups = [each.annotation for each in declared if dataclasses.is_dataclass(each.annotation)]
    yield from (_parameter(each) for each in declared if each.annotation not in groups)
    for group in groups:
        yield from click_parameters(group)  # type: ignore[arg-type]


def arguments_of(function: Callable[..., Any], given: dict[str, Any]) -> dict[str, Any]:
    """What to call the function with, from the values that click read."""
    arguments = {}
    for each in _declared(function):
        if dataclasses.is_dataclass(group := each.annotation):
            arguments[each.name] = group(**arguments_of(group, given))  # type: ignore[arg-type,operator]
        elif isinstance(repeated := given[each.name], tuple):
            arguments[each.name] = list(repeated) or each.default
        else:
            arguments[each.name] = given[each.name]
    return arguments


def _parameter(declared: inspect.Parameter) -> click.Parameter:
    kind, mark = get_args(declared.annotation)
    if isinstance(kind, types.UnionType):  # Such as `int | None`.
        kind = get_args(kind)[0]
    is_repeated = get_origin(kind) is list
    is_required = declared.default is declared.empty
    settings: dict[str, Any] = {"required": is_required}
    if not is_required and not is_repeated:
        settings["default"] = declared.default
    if isinstance(mark, Positional):
        return _Argument(declared.name, mark, nargs=-1 if is_repeated else 1, **settings)
    if kind is bool:
        settings["is_flag"] = True
    elif kind in (int, float):
        settings["type"] = _number(kind, mark.min)
    return click.Option(
        [declared.name, *mark.flags],
        help=mark.help,
        metavar=mark.metavar,
        multiple=is_repeated,
        show_default=bool(settings.get("default")),
        **settings,
    )


def _number(kind: type, least: int) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        with suppress(ValueError):
            if (value := kind(text)) >= least:
                return value
        wanted = "a whole number" if kind is int else "a number"
        raise ValueError(f"{text!r} is not {wanted} of {least} or more.")

    return number
