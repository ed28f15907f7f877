"""Tests on features, as the conditions of a clause."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Sequence

from relearn.boost.measurements.features import Feature, compared, plain_number
from relearn.boost.measurements.scopes import Literals
from relearn.logic.clauses import Aggregate, AggregateTest, Body, Clause, Literal
from relearn.logic.terms import Expr, Term, Var, is_constant, term_variables

_OPPOSITES = {"=": "\\=", ">": "=<"}


def conditions(features: Sequence[Feature], at_least: bool, cut: float) -> Body:
    """That a feature is at least `cut`, or below it. Several features are a set of categories."""
    feature = features[0]
    aggregate, comparison = feature.aggregate, ">=" if at_least else "<"
    if len(features) > 1:
        test = feature.filter[-1]
        values = sorted((member.filter[-1].args[1] for member in features), key=str)
        member = Literal("member", (test.args[0], Expr("list", tuple(values))))
        body = tuple(literal for literal in aggregate.body if literal != test)
        if feature.scope.is_root:
            return (*body, member)
        return (AggregateTest(Aggregate("count", (*body, member)), ">=", 1),)
    if not feature.scope.is_root:
        return (AggregateTest(aggregate, comparison, plain_number(cut)),)
    if aggregate.value is not None:
        return (*aggregate.body, compared(aggregate.value, comparison, cut))
    (test,) = aggregate.part
    if not at_least:
        opposite = _OPPOSITES.get(test.predicate) if test.is_builtin else None
        test = Literal(opposite, test.args) if opposite else test.negate()
    return (*aggregate.body, test)


def clause_of(head: Literal, tests: Iterable[Body], *, apart: bool = False) -> Clause:
    """The clause that holds where all the tests do.

    Tests of the example's own values share the routes that lead to them, unless `apart`.
    """
    fixed = set(head.variables)
    body: Body = ()
    for number, test in enumerate(tests):
        first = test[0]
        if isinstance(first, AggregateTest):
            aggregate = _tidied(first.aggregate, fixed)
            local = {v: Var(f"{v.name}_t{number}") for v in aggregate.variables if v not in fixed}
            body += (first._replace(aggregate=aggregate.substitute(local)),)
            continue
        literals = with_constants(Clause(head, test).literals, fixed)
        uses = Counter(v for literal in literals for v in literal.variables)
        # A variable that occurs once also matches NULL, which it would not if it were shared.
        lone = [v for v in uses if v not in fixed and (apart or uses[v] == 1)]
        body += tuple(
            lit.substitute({v: Var(f"{v.name}_t{number}") for v in lone}) for lit in literals
        )
    return Clause(head, tuple(dict.fromkeys(body)))


def _tidied(aggregate: Aggregate, fixed: Collection[Var]) -> Aggregate:
    valued = () if aggregate.value is None else term_variables(aggregate.value)
    in_part = {v for literal in aggregate.part for v in literal.variables}
    in_body = {v for literal in aggregate.body for v in literal.variables}
    return aggregate._replace(
        body=with_constants(aggregate.body, {*fixed, *valued, *in_part}),
        part=with_constants(aggregate.part, {*fixed, *in_body}),
    )


def with_constants(literals: Literals, kept: Collection[Var]) -> Literals:
    """`type(T, V), V = x` as people write it: `type(T, x)`."""
    constants: dict[Var, Term] = {}
    others = []
    in_tests = Counter(v for literal in literals if literal.is_builtin for v in literal.variables)
    for literal in literals:
        if literal.predicate == "=" and not literal.negated:
            variable, value = literal.args
            is_free = isinstance(variable, Var) and variable not in kept and in_tests[variable] == 1
            if is_free and is_constant(value):
                constants[literal.variables[0]] = value
                continue
        others.append(literal)
    return tuple(literal.substitute(constants) for literal in others)
