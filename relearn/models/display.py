"""A model as text for a terminal and as a table for a notebook."""

from __future__ import annotations

import math
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

from relearn.metrics import Metrics
from relearn.models.factors import Factor, Knot, Level
from relearn.models.figures_text import effect_number, percent_text, rounded_text, with_unit
from relearn.models.rules import Rule
from relearn.models.scorer import Scorer
from relearn.models.words import value_text

_LEFT = '<td style="text-align:left">'


class LevelLine(NamedTuple):
    """The cells of one line of a scorecard."""

    label: str
    effect: str
    interval: str
    share: str
    observed: str


def headline(model: Scorer, test: Metrics | None = None) -> list[str]:
    """A scorecard's question, its base rate, and its figure on a test or else held out."""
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
    name, metrics = ("Held out", summary.held_out) if test is None else ("Test", test)
    figure = metrics and _leading_figure(metrics)
    return [summary.question, typical, *([f"{name}: {figure}"] if figure else [])]


def _leading_figure(metrics: Metrics) -> str:
    if metrics.mae is not None:
        explained = "" if metrics.r2 is None else f", R² {metrics.r2:.2f}"
        return f"MAE {rounded_text(metrics.mae)}{explained}"
    if metrics.missed_by_candidates is not None and metrics.precision_at_k is not None:
        return f"precision at {metrics.k} of {metrics.precision_at_k:.2f}"
    if metrics.accuracy is not None:
        return f"{percent_text(metrics.accuracy)} right"
    return "" if metrics.auc_roc is None else f"AUC-ROC {metrics.auc_roc:.2f}"


def _guess_lines(model: Scorer) -> list[str]:
    """The obvious guess and its held-out figure, unless it is only the base rate."""
    guess = model.baseline
    if guess is None or guess.held_out is None:
        return []
    if not guess.model.rules and model.frame.target.kind == "binary":
        return []
    return [f"The obvious guess, {guess.description}: {_leading_figure(guess.held_out)}"]


def importance_text(factor: Factor) -> str:
    return f"{percent_text(factor.importance)} of the signal"


def level_lines(model: Scorer, factor: Factor) -> list[LevelLine]:
    """A line for each level. A yes-or-no factor needs only its "yes", and a line only its rate."""
    shown = [lv for lv in factor.levels if factor.form != "rule" or lv.rule is not None]
    if factor.cases or not any(level.growth for level in shown):
        return [_level_line(model, factor, level, level is shown[0]) for level in shown]
    label, (rate, low, high) = _rate(model, factor, None)
    interval = f"({low} to {high})" if low != high else ""
    others = (_level_line(model, factor, lv, True) for lv in shown if not lv.growth)
    return [LevelLine(label, with_unit(rate, model._effect_unit), interval, "", ""), *others]


def _rate(model: Scorer, factor: Factor, case: int | None) -> tuple[str, list[str]]:
    """Of a slope that carries on: a step in words, and its effect with the ends of its interval."""
    *_, origin, end = (knot for knot in factor.knots if knot.case == case)
    if any(level.growth == "log" for level in factor.levels):
        label, steps = "each doubling", math.log2(end.value / origin.value)
    else:
        label, steps = "each 1 more", end.value - origin.value
    effects = ((effect - origin.effect) / steps for effect in (end.effect, *end.interval))
    return label, [effect_number(effect, model._effect_unit) for effect in effects]


def text_lines(model: Scorer, factor: Factor) -> list[LevelLine]:
    """A factor's lines, with each cell padded to the width of its column."""
    rows = _two_way_lines(model, factor) if factor.cases else level_lines(model, factor)
    return [LevelLine(*row) for row in _padded(rows)]


def _padded(rows: Sequence[Sequence[str]]) -> list[list[str]]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [list(map(str.ljust, row, widths)) for row in rows]


def _two_way_lines(model: Scorer, factor: Factor) -> list[LevelLine]:
    """A heading, and then a line for each case, with its effect at each knot or in each band."""
    assert model.summary is not None
    unit, rows = model._effect_unit, []
    for number in range(len(factor.cases)):
        levels = [level for level in factor.levels if level.case == number]
        knots = [knot for knot in factor.knots if knot.case == number]
        cells: dict[str, str] = {}
        if any(level.growth for level in levels):
            label, (cells[label], _, _) = _rate(model, factor, number)
            knots = knots[-2:-1]
        cells |= {f"at {value_text(k.value)}": effect_number(k.effect, unit) for k in knots}
        bands = (lv for lv in levels if lv.unknown or (lv.rule and not lv.slope))
        rows.append(cells | {level.label: effect_number(level.effect, unit) for level in bands})
    heads = list(dict.fromkeys(head for row in rows for head in row))
    sign = "" if unit == "amount" else "× "
    grid = [[sign + row[head] if head in row else "" for head in heads] for row in rows]
    if unit == "odds":
        heads[0] = f"odds {heads[0]}"
    first, *others = ("  ".join(row) for row in _padded([heads, *grid]))
    lines = [LevelLine(factor.by, first, "", "", "")]
    for case, effects in zip(factor.cases, others, strict=True):
        whose = f" of {model.summary.examples}" if case is factor.cases[0] else ""
        lines.append(LevelLine(case.label, effects, "", percent_text(case.share) + whose, ""))
    return lines


def _level_line(model: Scorer, factor: Factor, level: Level, is_first: bool) -> LevelLine:
    target, unit = model.frame.target, model._effect_unit
    assert model.summary is not None
    effects = [knot.effect for knot in knots_of(factor, level)] or [level.effect]
    effect = " → ".join(dict.fromkeys(effect_number(each, unit) for each in effects))
    low, high = (effect_number(bound, unit) for bound in level.interval)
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
        factor.label_of(level),
        with_unit(effect, unit) + owner,
        f"({low} to {high})" if level.interval[0] != level.interval[1] else "",
        percent_text(level.share) + (f" of {model.summary.examples}" if is_first else ""),
        observed,
    )


def knots_of(factor: Factor, level: Level) -> list[Knot]:
    """Those at the two ends of a sloped piece."""
    own = (k for k in factor.knots if (k.output, k.case) == (level.output, level.case))
    return [knot for knot in own if knot.value in (level.slope or ())]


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


def _scorecard_text(model: Scorer) -> str:
    lines = ["   ".join(headline(model)), *_guess_lines(model), ""]
    for number, factor in enumerate(model.factors, 1):
        lines.append(f"{number:<2} {factor.description}   {importance_text(factor)}")
        lines += [f"     {'  '.join(row)}".rstrip() for row in text_lines(model, factor)]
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
