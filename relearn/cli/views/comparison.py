"""The table of `relearn compare`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from relearn.cli.views.parts import View, counted, heading, number, table, text
from relearn.cli.views.results import FIGURE_HEADERS

if TYPE_CHECKING:
    from relearn.evaluation.comparison import Comparison, Standing

_SIGNIFICANCE = 0.05
"""The usual level, and the papers'."""


def comparison(result: Comparison) -> View:
    validation = result.standings[0].validation
    assert validation is not None
    folds = counted(len(validation.folds), "fold")
    title = f"{counted(len(result.standings), 'learner')} on {folds} of {result.target}"
    yield heading(title, f"{result.seconds:.1f} s")
    figures = [FIGURE_HEADERS.get(name, name) for name in result.figures]
    headers = ["learner", *figures, "rules", "literals", "s per fold", "p", ""]
    rows = (_row(result, standing) for standing in result.standings)
    yield table(headers, rows, right=range(1, len(headers) - 1))
    yield text(f"p: {result.test} of {figures[0]} against {result.best}.", "dim")


def _row(result: Comparison, standing: Standing) -> list[object]:
    figures = [number(standing.figure(name)) for name in result.figures]
    costs = ["-" if cost is None else f"{cost:,.1f}" for cost in standing.costs.values()]
    is_best, p = standing.learner == result.best, standing.p_value
    verdict = "" if p is None else "worse" if p < _SIGNIFICANCE else "too close to call"
    verdict = "best" if is_best else "did not run" if standing.error else verdict
    return [text(standing.learner, "bold" * is_best), *figures, *costs, number(p), verdict]
