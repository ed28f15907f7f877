"""A model as text for a terminal and as a table for a notebook."""

from __future__ import annotations

from html import escape

from relearn.models.rules import Rule
from relearn.models.scorer import Scorer


def _support(rule: Rule) -> str:
    if rule.positives is None or rule.negatives is None:
        return ""
    return f"{rule.positives:,} positive, {rule.negatives:,} negative"


def _title(model: Scorer) -> str:
    count = len(model.rules)
    return f"{count} rule{'s' * (count != 1)} for {model.target}, by {model.learner}"


def as_text(model: Scorer) -> str:
    lines = [_title(model)]
    if "intercept" in (details := model._details()):
        lines.append(f"Before any rule, the sum is {details['intercept']:.4g}.")
    for number, rule in enumerate(model.rules, 1):
        figures = "; ".join(filter(None, [model._effect_text(rule), _support(rule)]))
        lines += ["", f"{number:>3}. {rule.description}", f"     {figures}", f"     {rule.rule}"]
    return "\n".join(lines)


def as_html(model: Scorer) -> str:
    left = '<td style="text-align:left">'
    rows = [
        f"<tr><td>{number}</td>{left}{escape(rule.description)}<br>"
        f"<small><code>{escape(rule.rule)}</code></small></td>"
        f"<td>{escape(model._effect_text(rule))}</td><td>{_support(rule)}</td></tr>"
        for number, rule in enumerate(model.rules, 1)
    ]
    header = "<tr><th></th><th>rule</th><th>effect</th><th>covers</th></tr>"
    return f"<table><caption>{escape(_title(model))}</caption>{header}{''.join(rows)}</table>"
