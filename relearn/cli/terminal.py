"""The terminal: results on standard output; progress, warnings and errors on standard error."""

from __future__ import annotations

import io
import json
import math
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TextIO

from relearn.errors import Note
from relearn.runtime import Progress, Run, running

if TYPE_CHECKING:
    from rich.console import Console

_CONTROLS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_UNWRAPPED = 100_000
"""A width that no line reaches, so that output to a file or a pipe is never wrapped."""
_LABEL_STYLES = {"error": "bold red", "warning": "yellow", "note": "dim"}


def printable(text: object) -> str:
    """Text in which no character can steer the terminal."""
    shown = text.hex() if isinstance(text, bytes) else str(text)
    return _CONTROLS.sub(lambda match: repr(match[0])[1:-1], shown)


def _console(stream: TextIO) -> Console:
    from rich.console import Console

    width = None if stream.isatty() else _UNWRAPPED
    return Console(file=stream, width=width, markup=False, emoji=False, highlight=False)


class _Bar:
    """A progress line that leaves nothing behind."""

    def __init__(self) -> None:
        from rich import progress

        self.display = progress.Progress(
            progress.SpinnerColumn(),
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=24),
            progress.TextColumn("{task.fields[best]}", style="green", markup=False),
            progress.TimeElapsedColumn(),
            console=_console(sys.stderr),
            transient=True,
            redirect_stdout=False,
            refresh_per_second=8,
        )
        self.display.add_task("Starting", total=None, best="")

    def update(self, step: Progress) -> None:
        task = self.display.tasks[0]
        task.description, task.completed, task.total = printable(step.stage), step.done, step.total
        task.fields["best"] = "" if step.best is None else f"best {step.best:.5g}"
        self.display.start()


_bar: ContextVar[_Bar | None] = ContextVar("relearn_bar", default=None)
_run: ContextVar[Run | None] = ContextVar("relearn_command", default=None)


def _clear_bar() -> None:
    if bar := _bar.get():
        bar.display.stop()


@contextmanager
def watching(quiet: bool) -> Iterator[None]:
    """Show the progress and the warnings of the work inside."""
    bar = _Bar() if sys.stderr.isatty() and not quiet else None
    token = _bar.set(bar)

    def on_warning(message: str) -> None:
        if not quiet:
            complain("note" if isinstance(message, Note) else "warning", message)

    try:
        with running(on_progress=bar.update if bar else None, on_warning=on_warning) as run:
            _run.set(run)
            yield
    finally:
        _run.set(None)
        _clear_bar()
        _bar.reset(token)


def complain(label: str, message: str) -> None:
    if not sys.stderr.isatty():
        print(f"{label}: {printable(message)}", file=sys.stderr)
        return
    from rich.text import Text

    _clear_bar()
    line = Text.assemble((f"{label}: ", _LABEL_STYLES[label]), printable(message))
    _console(sys.stderr).print(line, soft_wrap=True)


def print_text(text: str) -> None:
    """Print text for programs to read: exactly as it is, in UTF-8, unless a person is looking."""
    _clear_bar()
    line = text.removesuffix("\n")
    if sys.stdout.isatty():
        print(printable(line), flush=True)
    elif isinstance(sys.stdout, io.TextIOWrapper):
        # Windows would write its own code page and line ends, and so change the values.
        sys.stdout.flush()
        sys.stdout.buffer.write(f"{line}\n".encode(errors="backslashreplace"))
        sys.stdout.buffer.flush()
    else:
        print(line, flush=True)


def print_json(result: Mapping[str, Any]) -> None:
    """Print a result, with every warning of the command among its `warnings`."""
    said = run.warnings if (run := _run.get()) else []
    warnings = list(dict.fromkeys([*said, *result.get("warnings", ())]))
    indent = 2 if sys.stdout.isatty() else None
    print_text(json.dumps(_json_value({**result, "warnings": warnings}), indent=indent))


def _json_value(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_value(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if hasattr(value, "tolist"):
        return _json_value(value.tolist())
    if hasattr(value, "as_integer_ratio"):  # A decimal.
        return int(value) if value == int(value) else float(value)
    return value.hex() if isinstance(value, bytes) else str(value)


def print_view(blocks: Iterable[Any]) -> None:
    """Print rich renderables with a blank line between them."""
    _clear_bar()
    console = _console(sys.stdout)
    drawn = []
    for block in blocks:
        with console.capture() as capture:
            console.print(block, soft_wrap=getattr(block, "no_wrap", None) is True)
        drawn.append("\n".join(line.rstrip() for line in capture.get().rstrip().split("\n")))
    print("\n\n".join(filter(None, drawn)), flush=True)
