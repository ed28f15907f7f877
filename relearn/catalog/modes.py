"""The mode declarations that keys and column kinds imply."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from relearn.catalog.layout import Layout
from relearn.catalog.predicates import Predicate
from relearn.logic.modes import Bias, Mode, Placeholder


def derive_bias(head: Mode, evidence: Sequence[Predicate], layout: Layout) -> Bias:
    bodies = [mode for predicate in evidence for mode in _modes(predicate, layout)]
    return Bias((head,), (*bodies, *_date_orders(evidence)), derived=True)


def _mode(predicate: Predicate, markers: Iterable[str], *, negated: bool = False) -> Mode:
    pairs = zip(markers, predicate.arguments, strict=True)
    args = tuple(Placeholder(marker, argument.type) for marker, argument in pairs)
    return Mode(predicate.name, args, negated=negated)


def _modes(predicate: Predicate, layout: Layout) -> Iterator[Mode]:
    if predicate.form == "row":
        return
    value = predicate.arguments[1]
    if value.kind == "identifier":
        yield _mode(predicate, "+-")
        yield _mode(predicate, "-+")
    elif value.kind in ("category", "boolean"):
        yield _mode(predicate, "+#")
    elif value.kind in ("number", "date"):
        yield _mode(predicate, "+-")
        for comparison in (">=", "=<"):
            yield Mode(comparison, (Placeholder("+", value.type), Placeholder("#", value.type)))
    columns = layout.by_name[predicate.table].by_name
    if any(columns[name].nulls for name in value.columns):
        yield _mode(predicate, "+-", negated=True)


def _date_orders(evidence: Sequence[Predicate]) -> Iterator[Mode]:
    """One date before another, within a table or across a join."""
    dates = [p for p in evidence if p.form == "column" and p.arguments[1].kind == "date"]
    joined = {
        frozenset(argument.type for argument in predicate.arguments)
        for predicate in evidence
        if predicate.arguments[-1].kind == "identifier"
    }
    for first in dates:
        for second in dates:
            rows = frozenset((first.arguments[0].type, second.arguments[0].type))
            if len(rows) == 1 or rows in joined:
                types = first.arguments[1].type, second.arguments[1].type
                yield Mode("<", tuple(Placeholder("+", name) for name in types))
