"""Headings, numbers and tables. All text passes through `text`, so none is read as markup."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

from rich.table import Table
from rich.text import Text

from relearn.cli.terminal import printable

View: TypeAlias = Iterator[Any]


def text(content: object, style: str = "") -> Text:
    return Text(printable(content), style)


def code(content: str) -> Text:
    """Text to copy: the terminal wraps it, so no line break enters it."""
    return Text(printable(content), "cyan", no_wrap=True)


def heading(title: str, remark: str = "") -> Text:
    return Text.assemble(text(title, "bold"), text(f"  {remark}" if remark else "", "dim"))


def lines(*parts: Text) -> Text:
    return Text("\n").join(part for part in parts if part)


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def number(value: float | None, *, signed: bool = False) -> str:
    """
    >>> [number(v) for v in (1234, 0.98765, -2.5e-7, 15230.2, None)]
    ['1,234', '0.988', '-2.5e-07', '15,230', '-']
    """
    if value is None:
        return "-"
    sign = "+" if signed else ""
    if isinstance(value, int) or 1000 <= abs(value) < 1e15:
        return f"{value:{sign},.0f}"
    return (
        f"{value:{sign}.3f}" if value == 0 or 0.001 <= abs(value) < 1000 else f"{value:{sign}.2g}"
    )


def table(
    headers: Sequence[str], rows: Iterable[Sequence[Any]], right: Iterable[int] = ()
) -> Table:
    """`right` lists the columns of numbers, which are aligned right and never wrapped."""
    drawn = Table(box=None, pad_edge=False, header_style="dim", show_header=any(headers))
    numeric = set(right)
    for position, header in enumerate(headers):
        if position in numeric:
            drawn.add_column(text(header), justify="right", no_wrap=True)
        else:
            drawn.add_column(text(header), overflow="fold")
    for row in rows:
        drawn.add_row(*(cell if isinstance(cell, Text) else text(cell) for cell in row))
    return drawn
