"""A scorecard: the question, how well it is answered, and the factors by importance."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from rich.text import Text

from relearn.cli.views.parts import View, lines, text
from relearn.models.display import aligned, headline, importance_text, level_lines

if TYPE_CHECKING:
    from relearn.models.base import Model
    from relearn.models.factors import Factor

_TITLE_WIDTH = 56
"""With the number before it and the importance after it, such a title fills 80 columns."""


def scorecard(model: Model, *, clauses: bool = False) -> View:
    question, *figures = headline(model)
    yield Text("   ").join([text(question, "bold"), *map(text, figures)])
    numbered = enumerate(model.factors, 1)
    shown = [line for n, factor in numbered for line in _factor(model, n, factor, clauses)]
    if shown:
        yield lines(*shown)


def _factor(model: Model, number: int, factor: Factor, clauses: bool) -> Iterator[Text]:
    title = text(f"{number:<2} {factor.description:<{_TITLE_WIDTH}}", "bold")
    yield Text("  ").join([title, text(importance_text(factor), "dim")])
    for label, effect, interval, share, observed in aligned(level_lines(model, factor)):
        cells = [text(label), text(effect, "cyan"), text(interval, "dim"), text(share)]
        yield Text("  ").join([Text("   "), *cells, text(observed.rstrip())])
    for rule in factor.rules if clauses else ():
        yield text(f"     {model.rules[rule - 1].rule}", "dim")
