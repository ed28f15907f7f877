"""A model as text for a terminal and as a table for a notebook."""

from __future__ import annotations

from html import escape
from typing import NamedTuple

from relearn.models.factors import Factor, Level, Summary
from relearn.models.figures_text import effect_number, percent_text, rounded_text
from relearn.models.rules import Rule
from relearn.models.scorer import Scorer

_LEFT = '<td style="text-align:left">'


class LevelLine(NamedTuple):
    """The cells of one line of a scorecard."""

    label: str
    effect: str
    interval: str
    share: str
    observed: str


def headline(model: Scorer) -> list[str]:
    """A scorecard's question, its base rate and its held-out figure."""
    summary, target = model.summary, model.frame.target
    assert summary is not None
    rates = summary.base_rates
    if target.kind == "classes":
        commonest = max(range(len(rates)), key=rates.__getitem__)
        typical = f"Most often {target.classes[commonest]}, {percent_text(rates[commonest])}."
    elif target.kind == "numeric":
        typical = f"On average {rounded_text(rates[0])}."
    elif summary.held_out is not None and summary.held_out.missed_by_candidates is not None:
        typical = f"Typically {percent_text(rates[0])} of the candidates."
    else:
        typical = f"Typically {percent_text(rates[0])}."
    return [summary.question, typical, *filter(None, [_held_out_text(summary)])]


def _held_out_text(summary: Summary) -> str:
    metrics = summary.held_out
    if metrics is None:
        return ""
    if metrics.mae is not None:
        explained = "" if metrics.r2 is None else f", R² {metrics.r2:.2f}"
        return f"Held out: MAE {rounded_text(metrics.mae)}{explained}"
    if metrics.missed_by_candidates is not None:
        return f"Held out: precision at {metrics.k} of {metrics.precision_at_k:.2f}"
    if metrics.accuracy is not None:
        return f"Held out: {percent_text(metrics.accuracy)} right"
    return "" if metrics.auc_roc is None else f"Held out: AUC-ROC {metrics.auc_roc:.2f}"


def importance_text(factor: Factor) -> str:
    return f"{percent_text(factor.importance)} of the signal"


def level_lines(model: Scorer, factor: Factor) -> list[LevelLine]:
    """A line for each level. A yes-or-no factor needs only its "yes"."""
    shown = [lv for lv in factor.levels if factor.form != "rule" or lv.rule is not None]
    return [_level_line(model, factor, level, level is shown[0]) for level in shown]


def _level_line(model: Scorer, factor: Factor, level: Level, is_first: bool) -> LevelLine:
    target = model.frame.target
    assert model.summary is not None
    effects = [level.effect]
    if level.slope is not None:
        knots = (k for k in factor.knots if k.value in level.slope and k.output == level.output)
        effects = [knot.effect for knot in knots]
    effect = " → ".join(dict.fromkeys(effect_number(each, target.kind) for each in effects))
    low, high = (effect_number(bound, target.kind) for bound in level.interval)
    observed = ""
    if level.observed is not None:
        is_number = target.kind == "numeric"
        observed = (
            f"mean {rounded_text(level.observed)}"
            if is_number
            else f"{percent_text(level.observed)} did"
        )
    owner = f" for {target.classes[level.output]}" if target.kind == "classes" else ""
    return LevelLine(
        level.label,
        (effect if target.kind == "numeric" else f"odds × {effect}") + owner,
        f"({low} to {high})" if level.interval[0] != level.interval[1] else "",
        percent_text(level.share) + (f" of {model.summary.examples}" if is_first else ""),
        observed,
    )


def _support(rule: Rule) -> str:
    if rule.positives is None or rule.negatives is None:
        return ""
    return f"{rule.positives:,} positive, {rule.negatives:,} negative"


def _title(model: Scorer) -> str:
    count = len(model.rules)
    return f"{count} {'rule' if count == 1 else 'rules'} for {model.target}, by {model.learner}"


def as_text(model: Scorer) -> str:
    if (listing := model._listing()) is not None:
        return "\n".join([_title(model), "", *listing])
    if model.summary is not None:
        return _scorecard_text(model)
    lines = [_title(model)]
    if "intercept" in (details := model._details()):
        lines.append(f"Before any rule, the sum is {details['intercept']:.4g}.")
    for number, rule in enumerate(model.rules, 1):
        figures = "; ".join(filter(None, [model._effect_text(rule), _support(rule)]))
        lines += ["", f"{number:>3}. {rule.description}", f"     {figures}", f"     {rule.rule}"]
    if confusion := model._confusion():
        lines += ["", "On the training examples:", str(confusion)]
    return "\n".join(lines)


def aligned(rows: list[LevelLine]) -> list[LevelLine]:
    """The same lines, with each cell padded to the width of its column."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [LevelLine(*map(str.ljust, row, widths)) for row in rows]


def _scorecard_text(model: Scorer) -> str:
    lines = ["   ".join(headline(model)), ""]
    for number, factor in enumerate(model.factors, 1):
        lines.append(f"{number:<2} {factor.description}   {importance_text(factor)}")
        lines += [f"     {'  '.join(row)}".rstrip() for row in aligned(level_lines(model, factor))]
    return "\n".join(lines).rstrip()


def as_html(model: Scorer) -> str:
    if model.summary is not None:
        return _scorecard_html(model)
    rows = [
        f"<tr><td>{number}</td>{_LEFT}{escape(rule.description)}<br>"
        f"<small><code>{escape(rule.rule)}</code></small></td>"
        f"<td>{escape(model._effect_text(rule))}</td><td>{_support(rule)}</td></tr>"
        for number, rule in enumerate(model.rules, 1)
    ]
    header = "<tr><th></th><th>rule</th><th>effect</th><th>covers</th></tr>"
    return f"<table><caption>{escape(_title(model))}</caption>{header}{''.join(rows)}</table>"


def _scorecard_html(model: Scorer) -> str:
    rows = []
    for number, factor in enumerate(model.factors, 1):
        title = f'<th colspan="4" style="text-align:left">{escape(factor.description)}</th>'
        rows.append(f"<tr><th>{number}</th>{title}<td>{importance_text(factor)}</td></tr>")
        for line in level_lines(model, factor):
            rows.append(f"<tr><td></td>{''.join(f'{_LEFT}{escape(c)}</td>' for c in line)}</tr>")
    return f"<table><caption>{escape(' '.join(headline(model)))}</caption>{''.join(rows)}</table>"
