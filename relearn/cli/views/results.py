"""What learning and testing print: rules, scorecards, figures and comparisons."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from rich.console import Group
from rich.table import Table
from rich.text import Text

from relearn.cli.views.parts import View, counted, heading, lines, number, table, text
from relearn.metrics.ranking import GRAPH_FIGURES, LIST_FIGURES
from relearn.models.display import headline, importance_text, text_lines

if TYPE_CHECKING:
    from relearn.evaluation.baselines import GuessFigures
    from relearn.evaluation.comparison import Comparison, Standing
    from relearn.evaluation.training import Training
    from relearn.evaluation.validation import CrossValidation
    from relearn.metrics import Metrics
    from relearn.models.base import Model
    from relearn.models.factors import Factor
    from relearn.models.rules import Rule

FIGURE_HEADERS = {
    "auc_roc": "AUC-ROC",
    "auc_pr": "AUC-PR",
    "average_precision": "avg precision",
    "cll": "CLL",
    "rmse": "RMSE",
    "mae": "MAE",
    "r2": "R²",
    "precision_at_k": "precision@k",
    "recall_at_k": "recall@k",
    "map_at_k": "MAP@k",
    "mrr": "MRR",
    "missed_by_candidates": "missed by candidates",
    "filtered_mrr": "filtered MRR",
    "hits_at_1": "hits@1",
    "hits_at_3": "hits@3",
    "hits_at_10": "hits@10",
}


def figures_table(
    rows: Mapping[str, Metrics], header: str = "", seconds: Mapping[str, float] | None = None
) -> Table | Group:
    """The figures of ranked lists, where there are any, get a table of their own."""
    first = next(iter(rows.values()))
    apart = ("log_likelihood", "k", *LIST_FIGURES, *GRAPH_FIGURES)
    parts = [_figures_table(rows, [n for n in first.figures if n not in apart], header, seconds)]
    for names in (LIST_FIGURES, GRAPH_FIGURES):
        if ranked := [n for n in names if any(getattr(m, n) is not None for m in rows.values())]:
            parts.append(_figures_table(rows, ranked, header, None))
    return Group(parts[0], *(each for part in parts[1:] for each in ("", part)))


def _figures_table(
    rows: Mapping[str, Metrics], names: list[str], header: str, seconds: Mapping[str, float] | None
) -> Table:
    k = str(next(iter(rows.values())).k)
    headers = [header, *(FIGURE_HEADERS.get(name, name).replace("@k", f"@{k}") for name in names)]
    cells = []
    for label, metrics in rows.items():
        row = [label, *(_figure(name, getattr(metrics, name)) for name in names)]
        if seconds is not None:
            row.append(f"{seconds[label]:.1f}" if label in seconds else "")
        is_summary = seconds is not None and label not in seconds
        cells.append([text(cell, "bold" if is_summary else "") for cell in row])
    headers += [] if seconds is None else ["seconds"]
    return table(headers, cells, right=range(1, len(headers)))


def _figure(name: str, value: float | None) -> str:
    is_count = name in ("examples", "positives") and value is not None
    return f"{value:,.0f}" if is_count else number(value)


def _beside_guess(
    rows: Mapping[str, Metrics],
    guess: GuessFigures | None,
    header: str = "",
    seconds: Mapping[str, float] | None = None,
) -> View:
    """A table of figures, whose last row is the obvious guess's on the last examples measured."""
    if guess is None or not guess.figures:
        yield figures_table(rows, header, seconds)
        return
    table = figures_table({**rows, "baseline": [*guess.figures.values()][-1]}, header, seconds)
    yield Group(table, text(f"The baseline is {guess.description}.", "dim"))


def by_predicate(metrics: Metrics, label: str) -> View:
    if (mean := metrics.predicate_mean) is not None:
        yield figures_table({**metrics.predicates, "mean of predicates": mean}, label)


def protocol(model: Model) -> View:
    if name := model._details().get("protocol"):
        yield text(f"Protocol: {name}", "dim")


def rules(model: Model, *, clauses: bool = False) -> View:
    if model.rules:
        rows = (_rule_row(model, rule, n, clauses) for n, rule in enumerate(model.rules, 1))
        yield table(["", ""], rows, right=[0])
    if isinstance(intercept := model._details().get("intercept"), float):
        is_odds = model.frame.target.kind == "binary"
        base = f"probability {number(_logistic(intercept))}" if is_odds else number(intercept)
        yield text(f"Where no rule holds: {base}.", "dim")


def _logistic(log_odds: float) -> float:
    return (1 + math.tanh(log_odds / 2)) / 2


def _rule_row(model: Model, rule: Rule, rule_id: int, clauses: bool) -> list[Text]:
    figures = text(model._effect_text(rule), "bold red" if rule.weight < 0 else "bold green")
    if rule.positives is not None and rule.negatives is not None:
        support = f"  covers {rule.positives:,} positive and {rule.negatives:,} negative"
        figures = Text.assemble(figures, support)
    body = lines(text(rule.description), figures, text(rule.rule if clauses else "", "dim"))
    return [text(rule_id, "bold"), body + "\n" if rule_id < len(model.rules) else body]


def _meaning(model: Model) -> str:
    target = model.frame.target
    if len(model.frame.targets) > 1 or not target.positive_values or "=" in target.text:
        return ""
    return f"positive: {', '.join(map(str, target.positive_values))}; "


def reading(model: Model) -> View:
    if "resolved" in model.frame.spec.options:  # A file of facts says for itself what it asks.
        yield lines(*(text(sentence, "dim") for sentence in model.reading))


def training(result: Training, *, clauses: bool = False) -> View:
    model = result.model
    remark = f"{_meaning(model)}{model.learner}, {result.seconds:.1f} s"
    figures = result.metrics
    yield from reading(model)
    if (listing := model._listing(clauses=clauses)) is not None:
        yield lines(*(text(line, "" if line.startswith(" ") else "bold") for line in listing))
        yield heading(f"{counted(len(model.rules), 'rule')} for {model.target}", remark)
    elif model.summary is None:
        yield heading(f"{counted(len(model.rules), 'rule')} for {model.target}", remark)
        yield from rules(model, clauses=clauses)
    else:
        yield from scorecard(model, clauses=clauses, test=result.test)
        sizes = f"{counted(len(model.factors), 'factor')} in {counted(len(model.rules), 'rule')}"
        yield heading(f"{sizes} for {model.target}", remark)
        if model.held_out is not None:
            figures = {"train": result.train, "held out": model.held_out} | figures
    for name, matrix in result.confusion.items():
        yield lines(heading(name), text(matrix))
    yield from _beside_guess(figures, result.baseline)
    label, last = list(result.metrics.items())[-1]
    yield from by_predicate(last, label)
    yield from protocol(model)


def cross_validation(result: CrossValidation) -> View:
    model = result.folds[0].model
    remark = f"{_meaning(model)}{model.learner}, {result.seconds:.1f} s"
    yield from reading(model)
    yield heading(f"{counted(len(result.folds), 'fold')} of {model.target}", remark)
    # The spaces keep a fold called "mean" apart from the mean.
    rows = {f"{fold.name} ": fold.metrics for fold in result.folds}
    seconds = {f"{fold.name} ": fold.seconds for fold in result.folds}
    rows |= {"mean": result.mean, "pooled": result.pooled}
    yield from _beside_guess(rows, result.baseline, "fold", seconds)
    yield from by_predicate(result.mean, "mean of folds")
    yield from protocol(model)


def evaluation(model: Model, metrics: Metrics, folds: str, guess: GuessFigures | None) -> View:
    yield heading(model.target, f"{_meaning(model)}{model.learner}")
    yield from _beside_guess({folds or "all": metrics}, guess)
    yield from by_predicate(metrics, "")
    yield from protocol(model)


_TITLE_WIDTH = 56
"""With the number before it and the importance after it, such a title fills 80 columns."""


def scorecard(model: Model, *, clauses: bool = False, test: Metrics | None = None) -> View:
    question, *figures = headline(model, test)
    yield Text("   ").join([text(question, "bold"), *map(text, figures)])
    numbered = enumerate(model.factors, 1)
    shown = [line for n, factor in numbered for line in _factor(model, n, factor, clauses)]
    if shown:
        yield lines(*shown)


def _factor(model: Model, number: int, factor: Factor, clauses: bool) -> Iterator[Text]:
    title = text(f"{number:<2} {factor.description:<{_TITLE_WIDTH}}", "bold")
    yield Text("  ").join([title, text(importance_text(factor), "dim")])
    for label, effect, interval, share, observed in text_lines(model, factor):
        cells = [text(label), text(effect, "cyan"), text(interval, "dim"), text(share)]
        yield Text("  ").join([Text("   "), *cells, text(observed.rstrip())])
    for rule in factor.rules if clauses else ():
        yield text(f"     {model.rules[rule - 1].rule}", "dim")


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
    return [text(standing.learner, "bold" if is_best else ""), *figures, *costs, number(p), verdict]
