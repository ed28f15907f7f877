"""Terms, literals and clauses as Prolog text."""

from __future__ import annotations

import datetime
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from relearn.logic.clauses import (
    BUILTINS,
    COMPARISONS,
    Aggregate,
    AggregateTest,
    Clause,
    Condition,
    Literal,
    Window,
)
from relearn.logic.terms import Expr, Term, Var, term_variables

_PLAIN_ATOM = re.compile(r"[a-z][A-Za-z0-9_]*\Z")
_ESCAPES = str.maketrans({"\\": "\\\\", "'": "\\'", "\n": "\\n", "\t": "\\t", "\r": "\\r"})
_INFIX = {"+": "+", "-": "-", "*": "*", "/": "/", "//": "//", "**": "**", "mod": " mod "}


def atom_text(name: str) -> str:
    return name if _PLAIN_ATOM.match(name) else f"'{name.translate(_ESCAPES)}'"


def term_text(term: Term) -> str:
    if isinstance(term, Var):
        return term.name
    if isinstance(term, Expr):
        return _expression_text(term)
    if isinstance(term, bool):
        return "true" if term else "false"
    if isinstance(term, float):
        mantissa, _, exponent = repr(float(term)).partition("e")
        if exponent and "." not in mantissa:  # Prolog does not read 1e-05.
            mantissa += ".0"
        return f"{mantissa}e{exponent}" if exponent else mantissa
    if isinstance(term, datetime.date):
        return f"'{term}'"
    return atom_text(term) if isinstance(term, str) else str(term)


def _expression_text(expression: Expr) -> str:
    arguments = [term_text(argument) for argument in expression.args]
    if expression.op == "list":
        return f"[{','.join(arguments)}]"
    if expression.op in _INFIX and len(arguments) == 2:
        return _INFIX[expression.op].join(
            f"({text})" if text[0] == "-" or (isinstance(arg, Expr) and arg.op in _INFIX) else text
            for arg, text in zip(expression.args, arguments, strict=True)
        )
    return f"{expression.op}({','.join(arguments)})" if arguments else expression.op


def literal_text(literal: Literal) -> str:
    """
    >>> print(literal_text(Literal("owns", (Var("X"), "Old car"), negated=True)))
    \\+ owns(X,'Old car')
    """
    arguments = [term_text(argument) for argument in literal.args]
    if literal.predicate in BUILTINS and len(arguments) == 2:
        text = f" {literal.predicate} ".join(arguments)
    else:
        text = atom_text(literal.predicate) + (f"({','.join(arguments)})" if arguments else "")
    return f"\\+ {text}" if literal.negated else text


def _number_text(number: float) -> str:
    return term_text(int(number) if float(number).is_integer() and abs(number) < 1e15 else number)


def _window_text(window: Window) -> str:
    names = ("span", "last", "gap", "half_life", "first", "per")
    lengths = [(name, getattr(window, name)) for name in names]
    limits = [f"{name}({_number_text(length)})" for name, length in lengths if length]
    limits += [f"until({literal_text(window.until)})"] if window.until else []
    return ", ".join([f"by({window.time.name})", *limits])


def aggregate_text(aggregate: Aggregate) -> str:
    """
    >>> sale = Literal("sale", (Var("C"), Var("Day"), Var("Sum")))
    >>> print(aggregate_text(Aggregate("mean", (sale,), Var("Sum"), (), Window(Var("Day"), 30))))
    mean{Sum : sale(C,Day,Sum) | by(Day), span(30)}
    """
    subject = "" if aggregate.value is None else f"{term_text(aggregate.value)} : "
    if aggregate.part:
        subject = f"{body_text(aggregate.part)} : "
    window = f" | {_window_text(aggregate.window)}" if aggregate.window else ""
    text = f"{aggregate.function}{{{subject}{body_text(aggregate.body)}{window}}}"
    for contrast, second, then in aggregate.contrasts:
        other = aggregate_text(second)
        if contrast in _INFIX:
            text = f"{text} {contrast} " + (f"({other})" if second.versus else other)
            text = f"({text})" if then else text
        else:
            text = f"{contrast}({text}, {other})"
    return text


def condition_text(condition: Condition) -> str:
    if isinstance(condition, Literal):
        return literal_text(condition)
    aggregate, comparison, bound = condition
    if comparison not in COMPARISONS:
        return f"{comparison}({aggregate_text(aggregate)})"
    return f"{aggregate_text(aggregate)} {comparison} {_number_text(bound)}"


def body_text(body: Iterable[Condition]) -> str:
    return ", ".join(condition_text(condition) for condition in body)


def _measured(aggregate: Aggregate) -> Iterator[Var]:
    """The variables that an aggregate names outside its literals."""
    if aggregate.value is not None:
        yield from term_variables(aggregate.value)
    if aggregate.window:
        yield aggregate.window.time
    for versus in aggregate.contrasts:
        yield from _measured(versus.other)


def _occurrences(conditions: Iterable[Condition]) -> Iterator[Var]:
    for condition in conditions:
        if isinstance(condition, AggregateTest):
            yield from _occurrences(condition.aggregate.literals)
            yield from _measured(condition.aggregate)
        else:
            for argument in condition.args:
                yield from term_variables(argument)


def clause_text(clause: Clause, probability: float | None = None) -> str:
    """`head:probability :- body.`, with `_` for the body's variables that occur once."""
    counts = Counter(_occurrences((clause.head, *clause.body)))
    lone = {v: Var("_") for v, n in counts.items() if n == 1 and v not in clause.head.variables}
    head = literal_text(clause.head)
    if probability is not None:
        head += f":{term_text(float(f'{probability:.6g}'))}"
    return f"{head} :- {body_text(clause.substitute(lone).body)}." if clause.body else f"{head}."
