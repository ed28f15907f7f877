"""Tests on features, as the conditions of a clause."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable

from relearn.boost.factors.terms import Check
from relearn.boost.measurements.features import Feature
from relearn.boost.measurements.quantities import compared, plain_number
from relearn.boost.measurements.scopes import Literals
from relearn.logic.clauses import Aggregate, AggregateTest, Body, Clause, Literal
from relearn.logic.kinds.base import category_test
from relearn.logic.terms import Expr, Term, Var, is_constant, term_variables

_OPPOSITES = {"=": "\\=", ">": "=<"}


def check_conditions(feature: Feature, check: Check) -> Body:
    """The conditions that hold where a check on the feature's column does."""
    aggregate = feature.aggregate
    if check.members:
        assert aggregate.value is not None
        values = sorted((feature.categories[member - 1] for member in check.members), key=str)
        if aggregate.categories:
            return (category_test(aggregate, tuple(values), check.affirmed),)
        if len(values) == 1:
            test = Literal("=" if check.affirmed else "\\=", (aggregate.value, values[0]))
        else:
            test = Literal(
                "member", (aggregate.value, Expr("list", tuple(values))), not check.affirmed
            )
        return (*aggregate.body, test)
    if not feature.scope.is_root or aggregate.value is not None:
        return range_conditions(
            feature, *((check.cut, None) if check.affirmed else (None, check.cut))
        )
    (test,) = aggregate.part
    if not check.affirmed:
        opposite = _OPPOSITES.get(test.predicate) if test.is_builtin else None
        test = Literal(opposite, test.args) if opposite else test.negate()
    return (*aggregate.body, test)


def range_conditions(
    feature: Feature, low: float | None, high: float | None, *, is_open: bool = False
) -> Body:
    """That a feature is at least `low`, or above it if `is_open`, and below `high`."""
    aggregate, ends = feature.aggregate, ((">" if is_open else ">=", low), ("<", high))
    bounds = [(comparison, bound) for comparison, bound in ends if bound is not None]
    if feature.scope.is_root and aggregate.value is not None:
        return (*aggregate.body, *(compared(aggregate.value, *bound) for bound in bounds))
    return tuple(AggregateTest(aggregate, test, plain_number(bound)) for test, bound in bounds)


def unknown_conditions(feature: Feature) -> Body:
    """That a feature has no value."""
    aggregate = feature.aggregate
    if feature.scope.is_root and isinstance(aggregate.value, Var) and aggregate.body:
        if len(aggregate.body) == 1:
            return (aggregate.body[0].negate(),)
        return (AggregateTest(Aggregate("count", aggregate.body), "<", 1),)
    return (AggregateTest(aggregate, "unknown"),)


def clause_of(head: Literal, tests: Iterable[Body], *, apart: bool = False) -> Clause:
    """The clause that holds where all the tests do.

    Tests of the example's own values share the routes that lead to them, unless `apart`.
    """
    fixed = set(head.variables)
    body: Body = ()
    for number, test in enumerate(tests):
        if isinstance(first := test[0], AggregateTest):
            aggregate = tidied(first.aggregate, fixed)
            local = {v: Var(f"{v.name}_t{number}") for v in aggregate.variables if v not in fixed}
            tested = (each for each in test if isinstance(each, AggregateTest))
            body += tuple(each._replace(aggregate=aggregate.substitute(local)) for each in tested)
            continue
        literals = with_constants(Clause(head, test).literals, fixed)
        uses = Counter(v for literal in literals for v in literal.variables)
        # A variable that occurs once also matches NULL, which it would not if it were shared.
        lone = [v for v in uses if v not in fixed and (apart or uses[v] == 1)]
        body += tuple(
            lit.substitute({v: Var(f"{v.name}_t{number}") for v in lone}) for lit in literals
        )
    return Clause(head, tuple(dict.fromkeys(body)))


def tidied(aggregate: Aggregate, fixed: Collection[Var]) -> Aggregate:
    """The aggregate with its constants in place. The variables of `fixed` stay."""
    if aggregate.versus:
        aggregate = aggregate._replace(versus=aggregate.versus.changed(lambda a: tidied(a, fixed)))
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
