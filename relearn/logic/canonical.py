"""One spelling for all bodies that differ only in literal order and variable names."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache
from typing import TypeVar

from relearn.logic.clauses import Aggregate, AggregateTest, Clause, Condition, Literal
from relearn.logic.terms import Expr, Term, Var

C = TypeVar("C", bound=Condition)

# Past this many tied orders, as in a large symmetric body, the rest are dropped: two variants may
# then get two spellings, which costs time but is never wrong.
_MOST_TIES = 120
_NEW = 1000


def _term_shape(term: Term, fixed: Collection[Var], free: list[Var]) -> str:
    if isinstance(term, Var):
        if term in fixed:
            return term.name
        free.append(term)
        return "~"
    if isinstance(term, Expr):
        return f"{term.op}({','.join([_term_shape(arg, fixed, free) for arg in term.args])})"
    return repr(term)


def _shape(condition: Condition, fixed: frozenset[Var]) -> tuple[str, tuple[Var, ...]]:
    """The condition's text with its free variables blanked, and those variables in order."""
    if isinstance(condition, AggregateTest):
        return f"~~~{condition!r}", ()
    free: list[Var] = []
    arguments = ",".join([_term_shape(argument, fixed, free) for argument in condition.args])
    # A tilde sorts after every name, so tests come after the literals that bind their variables.
    last = "~" if condition.is_builtin or condition.negated else ""
    sign = "-" if condition.negated else ""
    return f"{last}{condition.predicate!r}{sign}({arguments})", tuple(free)


def canonical_order(
    body: Sequence[Condition], fixed: frozenset[Var]
) -> tuple[tuple[int, ...], dict[Var, int]]:
    """The order of the conditions and the numbering of the free variables that spell least."""
    shapes = [_shape(condition, fixed) for condition in body]
    leaders: list[tuple[tuple[int, ...], dict[Var, int]]] = [((), {})]
    for _ in body:
        least = None
        extended: list[tuple[tuple[int, ...], dict[Var, int]]] = []
        for order, numbers in leaders:
            for position, (text, free) in enumerate(shapes):
                if position in order or (least is not None and text > least[0]):
                    continue
                key = text, [numbers[v] if v in numbers else _NEW + free.index(v) for v in free]
                if least is None or key < least:
                    least, extended = key, []
                if key == least and len(extended) < _MOST_TIES:
                    grown = dict(numbers)
                    for variable in free:
                        grown.setdefault(variable, len(grown))
                    extended.append(((*order, position), grown))
        leaders = extended
    return leaders[0]


def numbered(numbers: dict[Var, int], taken: Collection[Var]) -> dict[Var, Var]:
    """The renaming to V0, V1, ..., with a longer prefix if one of those is taken."""
    prefix = "V"
    while any(variable.name.startswith(prefix) for variable in taken):
        prefix += "V"
    return {variable: Var(f"{prefix}{number}") for variable, number in numbers.items()}


def _canonical_test(test: AggregateTest, fixed: frozenset[Var]) -> AggregateTest:
    return test._replace(aggregate=canonical_aggregate(test.aggregate, fixed))


def canonical_aggregate(aggregate: Aggregate, fixed: frozenset[Var]) -> Aggregate:
    """The aggregate with its literals in canonical order, and all but `fixed` variables renamed."""
    marked = [*aggregate.body, *(lit._replace(predicate=f"?{lit[0]}") for lit in aggregate.part)]
    if aggregate.value is not None:
        marked.append(Literal("?", (aggregate.value,)))
    if window := aggregate.window:
        marked.append(Literal("?time", (window.time,)))
        marked += [Literal("?until", window.until.args)] if window.until else []
    order, numbers = canonical_order(marked, fixed)
    size = len(aggregate.body)
    body = tuple(aggregate.body[i] for i in order if i < size)
    part = tuple(aggregate.part[i - size] for i in order if size <= i < size + len(aggregate.part))
    renaming = {old: Var(f"_{new.name}") for old, new in numbered(numbers, fixed).items()}
    renamed = aggregate._replace(body=body, part=part, versus=None).substitute(renaming)
    versus = aggregate.versus and aggregate.versus.changed(lambda a: canonical_aggregate(a, fixed))
    return renamed._replace(versus=versus)


def canonical_body(body: Iterable[C], fixed: Iterable[Var] = ()) -> tuple[C, ...]:
    """The body without repeats, in canonical order, with all but the `fixed` variables renamed."""
    kept = frozenset(fixed)
    conditions: list[Condition] = list(
        dict.fromkeys(_canonical_test(c, kept) if isinstance(c, AggregateTest) else c for c in body)
    )
    order, numbers = canonical_order(conditions, kept)
    renaming = numbered(numbers, kept)
    ordered = (conditions[position] for position in order)
    return tuple(c.substitute(renaming) if isinstance(c, Literal) else c for c in ordered)  # type: ignore[misc]


@lru_cache(maxsize=1 << 16)
def canonical_clause(clause: Clause) -> Clause:
    """Equal for two clauses exactly when one is the other reordered and renamed."""
    head = {variable: Var(f"H{i}") for i, variable in enumerate(clause.head.variables)}
    clashes = {v: Var(f"{v.name}'") for v in clause.variables if v.name[0] == "H" and v not in head}
    renamed = clause.substitute(clashes | head)
    return Clause(renamed.head, canonical_body(renamed.body, head.values()))
