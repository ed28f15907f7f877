"""Lifts the constants out of a component, so that one query serves all of their values."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from relearn.logic.canonical import canonical_order, numbered
from relearn.logic.clauses import COMPARISONS, Literal
from relearn.logic.terms import Expr, Term, Value, Var, is_constant

VALUE = Var("_value")
THRESHOLDS = frozenset({"<", "=<", ">", ">="})
_MIRRORED = {"<": ">", "=<": ">=", ">": "<", ">=": "=<", "=": "=", "\\=": "\\="}


class Question(NamedTuple):
    """One number per example: the fold `function` of `value` over the groundings of `body`.

    The body's head variables have the engine's own names, which begin with `_H`.
    """

    body: tuple[Literal, ...]
    function: str = "count"
    value: Term | None = None


class Parameter(NamedTuple):
    """A lifted test: `variable` is compared with a constant, or is a `member` of several."""

    variable: Var
    test: str


class Template(NamedTuple):
    """`measure` is `count`, `distinct`, `median`, or `moments` for the sum and the extremes."""

    body: tuple[Literal, ...]
    parameters: tuple[Parameter, ...]
    measure: str


Canonical = Callable[[tuple[Literal, ...], str], tuple[Template, tuple[int, ...]]]


def is_head_variable(variable: Var) -> bool:
    return variable.name.startswith("_H")


def _is_number(value: Term) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _liftable_test(literal: Literal, additive: bool) -> tuple[Term, str, Any] | None:
    """The subject, test and constant of a built-in literal that the client can apply itself.

    Only equality picks a single group; other tests need a measure that adds up over groups.
    """
    if literal.negated or len(literal.args) != 2:
        return None
    subject, constant = literal.args
    test = literal.predicate
    if test == "member":
        options = constant.args if isinstance(constant, Expr) else ()
        uniform = all(isinstance(o, str) for o in options) or all(map(_is_number, options))
        is_liftable = additive and options and uniform and not is_constant(subject)
        return (subject, test, options) if is_liftable else None
    if test not in COMPARISONS or test == "\\=" or is_constant(subject) == is_constant(constant):
        return None
    if is_constant(subject):
        subject, test, constant = constant, _MIRRORED[test], subject
    is_ordered = _is_number(constant) or isinstance(constant, datetime.date)
    return (subject, test, constant) if test == "=" or (additive and is_ordered) else None


def _marker(subject: Term, test: str, constant: Any) -> Literal:
    """A stand-in for a lifted test that takes part in the canonical ordering."""
    sample = constant[0] if test == "member" else constant
    return Literal(f"\0{test} {'is' if _is_number(sample) else '='}", (subject,))


def _with_value(question: Question) -> tuple[list[Literal], str]:
    body = list(dict.fromkeys(question.body))
    if question.function == "count" or question.value is None:
        return body, "count"
    if question.function == "distinct":
        return [*body, Literal("=", (VALUE, question.value))], "distinct"
    measure = "median" if question.function == "median" else "moments"
    return [*body, Literal("is", (VALUE, question.value))], measure


def unlifted(question: Question) -> Template:
    body, measure = _with_value(question)
    return Template(tuple(body), (), measure)


def lifted(question: Question, canonical: Canonical) -> tuple[Template, tuple[Any, ...]]:
    """The question's canonical template, and its constants in the order of the parameters.

    `canonical` is `canonical_template`, or a version of it that remembers its results.
    """
    literals, measure = _with_value(question)
    body: list[Literal] = []
    constants: dict[int, Any] = {}
    for literal in literals:
        if literal.is_builtin:
            test = _liftable_test(literal, additive=measure in ("count", "moments"))
            if test:
                constants[len(body)] = test[2]
            body.append(_marker(*test) if test else literal)
            continue
        arguments = list(literal.args)
        for position, argument in enumerate(arguments):
            if is_constant(argument) and not literal.negated:
                arguments[position] = Var(f"_C{len(body)}")
                constants[len(body)] = argument
                body.append(_marker(arguments[position], "=", argument))
        body.append(Literal(literal.predicate, tuple(arguments), literal.negated))
    template, positions = canonical(tuple(body), measure)
    return template, tuple([constants[position] for position in positions])


def canonical_template(body: tuple[Literal, ...], measure: str) -> tuple[Template, tuple[int, ...]]:
    """The template of a body with markers, and where in the body each parameter stood."""
    fixed = frozenset(v for lit in body for v in lit.variables if is_head_variable(v)) | {VALUE}
    order, numbers = canonical_order(body, fixed)
    renaming = numbered(numbers, fixed)
    parameters: list[Parameter] = []
    literals, positions = [], []
    for position in order:
        literal = body[position].substitute(renaming)
        if literal.predicate.startswith("\0"):
            test, assignment = literal.predicate[1:].split()
            parameter = Var(f"_P{len(parameters)}")
            parameters.append(Parameter(parameter, test))
            positions.append(position)
            literal = Literal(assignment, (parameter, literal.args[0]))
        literals.append(literal)
    return Template(tuple(literals), tuple(parameters), measure), tuple(positions)


def narrowed(
    template: Template, members: Sequence[tuple[Any, ...]]
) -> tuple[Template, dict[Var, float]]:
    """The template limited to its members' constants, with numbers binned by their thresholds.

    Its result does not grow with the tables. Also returns each parameter's number of values.
    """
    body, parameters, sizes = list(template.body), [], {}
    for number, (variable, test) in enumerate(template.parameters):
        asked = [member[number] for member in members]
        values: list[Value]
        if test in THRESHOLDS:
            values = sorted(set(asked), key=magnitude, reverse=test in (">", ">="))
            edge = Var(f"{variable.name}_edge")
            body.append(Literal(test, (variable, values[-1])))
            body.append(Literal("=", (edge, Expr("snap", (variable, test, *values)))))
            variable, test = edge, ">=" if test in (">", ">=") else "=<"
        else:
            options = asked if test == "=" else [option for group in asked for option in group]
            values = list(dict.fromkeys(options))
            body.append(Literal("member", (variable, Expr("list", tuple(values)))))
        parameters.append(Parameter(variable, test))
        sizes[variable] = float(len(values))
    return Template(tuple(body), tuple(parameters), template.measure), sizes


_EPOCH = datetime.datetime(1970, 1, 1)


def magnitude(threshold: Any) -> float:
    """A threshold on the number line; a date is microseconds since 1970."""
    if isinstance(threshold, datetime.date):
        if not isinstance(threshold, datetime.datetime):
            threshold = datetime.datetime.combine(threshold, datetime.time())
        return float(
            (threshold.replace(tzinfo=None) - _EPOCH) // datetime.timedelta(microseconds=1)
        )
    return float(threshold)
