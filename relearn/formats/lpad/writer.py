"""Clauses as the text of a cplint or ProbLog program."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from relearn.errors import RelearnError
from relearn.formats.lpad.dialects import for_problog
from relearn.logic.clauses import AnnotatedClause, Literal
from relearn.logic.printing import literal_text, term_text
from relearn.logic.terms import Expr, Var, term_variables


def program_text(
    clauses: Iterable[AnnotatedClause], format: str = "lpad", depth: int | None = None
) -> str:
    """A whole program for cplint (`lpad`) or ProbLog (`problog`), to full precision."""
    clauses = list(_with_single_choices_apart(list(clauses)))
    lines = [annotated_text(clause, format) for clause in clauses]
    if format == "lpad":
        opening = [":- use_module(library(pita)).", ":- pita."]
        if depth is not None:
            opening += [":- set_pita(depth_bound,true).", f":- set_pita(depth,{depth})."]
        lines = [*opening, ":- begin_lpad.", *lines, ":- end_lpad."]
    elif depth is not None:
        raise RelearnError("This model has a depth bound, and ProbLog has none. Export it as lpad.")
    elif any(x.predicate == "member" and x.is_builtin for clause in clauses for x in clause.body):
        lines.insert(0, ":- use_module(library(lists)).")
    return "".join(f"{line}\n" for line in lines)


def _with_single_choices_apart(clauses: Sequence[AnnotatedClause]) -> Iterator[AnnotatedClause]:
    """One choice for all of a clause's groundings is a probabilistic fact that they share."""
    for number, clause in enumerate(clauses, 1):
        if not clause.single_choice or not clause.variables:
            yield clause
            continue
        picks = tuple(Literal("clause_picks", (number, k + 1)) for k in range(len(clause.heads)))
        yield AnnotatedClause(picks, clause.probabilities, fixed=clause.fixed)
        for head, pick in zip(clause.heads, picks, strict=True):
            yield AnnotatedClause((head,), (1.0,), (*clause.body, pick), fixed=True)


def annotated_text(clause: AnnotatedClause, format: str = "lpad", digits: int = 17) -> str:
    """One clause.

    >>> from relearn.formats.lpad import parse_program
    >>> clause, = parse_program("0.6::a(X); 1/4::b :- c(X,Y), \\\\+ d(X,Z).").clauses
    >>> print(annotated_text(clause))
    a(X):0.6 ; b:0.25 :- c(X,_), \\+ d(X,_).
    """
    clause = _with_plain_names(clause)
    heads = [literal_text(head) for head in clause.heads]
    if not clause.is_certain:
        numbers = [term_text(float(f"{p:.{digits}g}")) for p in clause.probabilities]
        pairs = zip(heads, numbers, strict=True)
        heads = [f"{head}:{p}" if format == "lpad" else f"{p}::{head}" for head, p in pairs]
    goals = _safely_ordered(clause)
    if format == "problog":
        goals = [goal._replace(args=tuple(map(for_problog, goal.args))) for goal in goals]
    body = ", ".join(map(_goal_text, goals))
    return " ; ".join(heads) + (f" :- {body}." if body else ".")


def _with_plain_names(clause: AnnotatedClause) -> AnnotatedClause:
    """With `_` for a body's variable that occurs once, and a real name for every other."""
    terms = (term for x in (*clause.heads, *clause.body) for term in x.args)
    uses = Counter(variable for term in terms for variable in term_variables(term))
    in_heads = {variable for head in clause.heads for variable in head.variables}
    names: dict[Var, Var] = {}
    for variable, count in uses.items():
        if count == 1 and variable not in in_heads:
            names[variable] = Var("_")
        elif variable.name.startswith("__") or not _is_variable_name(variable.name):
            fresh = (Var(f"V{number}") for number in range(2 * len(uses) + 1))
            names[variable] = next(v for v in fresh if v not in uses and v not in names.values())
    heads = tuple(head.substitute(names) for head in clause.heads)
    return replace(clause, heads=heads, body=tuple(x.substitute(names) for x in clause.body))


def _is_variable_name(name: str) -> bool:
    return name.isascii() and name.isidentifier() and (name[0].isupper() or name[0] == "_")


def _safely_ordered(clause: AnnotatedClause) -> list[Literal]:
    """The body, with each test after the literals that bind it, since Prolog runs them in order."""
    waiting = list(clause.body)
    order: list[Literal] = []

    def outputs(goal: Literal) -> set[Var]:
        if goal.negated or (goal.is_builtin and goal.predicate not in ("is", "=", "member")):
            return set()
        if not goal.is_builtin:
            return set(goal.variables)
        sides = goal.args if goal.predicate == "=" and not _is_arithmetic(goal) else goal.args[:1]
        return {side for side in sides if isinstance(side, Var)}

    def is_ready(position: int) -> bool:
        goal = waiting[position]
        needs = set(goal.variables) - outputs(goal) - {Var("_")}
        needs -= {variable for done in order for variable in outputs(done)}
        return not any(needs & outputs(x) for i, x in enumerate(waiting) if i != position)

    while waiting:
        order.append(waiting.pop(next(filter(is_ready, range(len(waiting))), 0)))
    return order


def _is_arithmetic(goal: Literal) -> bool:
    return any(isinstance(term, Expr) for term in goal.args)


def _goal_text(goal: Literal) -> str:
    if goal.predicate in ("=", "\\=") and _is_arithmetic(goal):
        operator = "=:=" if goal.predicate == "=" else "=\\="
    elif goal.predicate in ("<", "=<", ">", ">=") and any(isinstance(t, str) for t in goal.args):
        operator = f"@{goal.predicate}"
    else:
        return literal_text(goal)
    text = f" {operator} ".join(map(term_text, goal.args))
    return f"\\+ {text}" if goal.negated else text
