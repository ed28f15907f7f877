"""How to run a clause's body: which literals go to the database together, and in what order."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

from relearn.errors import RelearnError
from relearn.logic.clauses import COMPARISONS, AnnotatedClause, Literal, Signature, variables_of
from relearn.logic.printing import literal_text
from relearn.logic.terms import Var, is_constant, term_variables
from relearn.lpad.infer.graphs import reachable


class Unbound(RelearnError):
    """A clause was called in a way that leaves one of its variables without a value."""


class Lookup(NamedTuple):
    """Joined literals over the data. The database only counts what is not in `variables`."""

    body: tuple[Literal, ...]
    variables: tuple[Var, ...]
    negated: bool = False


Goal: TypeAlias = Literal | Lookup


def named_variables(clause: AnnotatedClause) -> set[Var]:
    """The variables that a grounding gives a value: all but those only under a negation."""
    positive = [literal for literal in clause.body if literal.is_builtin or not literal.negated]
    return set(variables_of((*clause.heads, *positive)))


def goals_of(clause: AnnotatedClause, is_data: Callable[[Signature], bool]) -> list[Goal]:
    """The body, with each connected group of data literals and its tests as one `Lookup`."""
    named = named_variables(clause)
    body = [_renamed_apart(literal, named, place) for place, literal in enumerate(clause.body)]
    on_data = [not literal.is_builtin and is_data(literal.signature) for literal in body]
    if not any(on_data):
        return list(body)
    groups = _joined_groups(body, on_data, named)
    grouped = {place for group in groups.values() for place in group}
    rest = [literal for place, literal in enumerate(body) if place not in grouped]
    needed = named.intersection(variables_of((*clause.heads, *rest)))

    def lookup(literals: tuple[Literal, ...], negated: bool) -> Lookup:
        return Lookup(literals, tuple(v for v in variables_of(literals) if v in needed), negated)

    goals: list[Goal] = []
    for place, literal in enumerate(body):
        if place in groups:
            goals.append(lookup(tuple(body[member] for member in groups[place]), False))
        elif place not in grouped:
            goals.append(lookup((literal.negate(),), True) if on_data[place] else literal)
    return goals


def _joined_groups(
    body: list[Literal], on_data: list[bool], named: set[Var]
) -> dict[int, list[int]]:
    """The places of the literals that go to the database together, under the first of them.

    Data literals that share variables form a group. A test or a negated data literal joins the
    first group that binds all its variables.
    """
    scans = [place for place, literal in enumerate(body) if on_data[place] and not literal.negated]

    def joined(place: int) -> list[int]:
        return [other for other in scans if {*body[other].variables} & {*body[place].variables}]

    connected = (sorted(reachable([place], joined)) for place in scans)
    groups = {group[0]: group for group in connected}
    bound_by = {first: set(variables_of(body[k] for k in group)) for first, group in groups.items()}
    for place, literal in enumerate(body):
        is_test = literal.is_builtin and literal.predicate in (*COMPARISONS, "member")
        needed = named.intersection(literal.variables)
        if needed and (is_test or (on_data[place] and literal.negated)):
            first = next((first for first, bound in bound_by.items() if needed <= bound), None)
            if first is not None:
                groups[first].append(place)
    return groups


def _renamed_apart(literal: Literal, named: set[Var], place: int) -> Literal:
    if not literal.negated:
        return literal
    own = [variable for variable in literal.variables if variable not in named]
    return literal.substitute({v: Var(f"{v.name}__{place}") for v in own}) if own else literal


def _inputs(goal: Goal, named: set[Var], bound: set[Var]) -> set[Var]:
    """The variables that must have values before the goal can run."""
    if goal.negated:
        return named.intersection(goal.variables)
    if isinstance(goal, Lookup) or not goal.is_builtin or goal.predicate == "member":
        return set()
    left, right = goal.args
    if goal.predicate in ("is", "=") and isinstance(left, Var) and left not in bound:
        return set(term_variables(right))
    if goal.predicate == "=" and isinstance(right, Var):
        return set(term_variables(left))
    return set(goal.variables)


def _gives_constant(goal: Goal) -> bool:
    """`X = 3` is as good as writing 3 for X all through the clause."""
    if isinstance(goal, Lookup) or goal.predicate != "=" or goal.negated:
        return False
    return any(map(is_constant, goal.args)) and any(isinstance(t, Var) for t in goal.args)


def ordered(clause: AnnotatedClause, goals: list[Goal], given: Iterable[Var]) -> list[Goal]:
    """The goals as written, except that each waits until its inputs are bound."""
    named, bound = named_variables(clause), set(given)
    waiting, order = list(goals), []
    while waiting:
        ready = [goal for goal in waiting if _inputs(goal, named, bound) <= bound]
        goal = next(filter(_gives_constant, ready), ready[0] if ready else None)
        if goal is None:
            raise _unbound(clause, _inputs(waiting[0], named, bound) - bound)
        waiting.remove(goal)
        order.append(goal)
        if not goal.negated:
            bound.update(goal.variables)
    if not bound.issuperset(variables_of(clause.heads)):
        raise _unbound(clause, set(variables_of(clause.heads)) - bound)
    return order


def place_of(clause: AnnotatedClause) -> str:
    return clause.origin or f"The clause for {literal_text(clause.heads[0])}"


def _unbound(clause: AnnotatedClause, variables: set[Var]) -> Unbound:
    variable = next(v for v in clause.variables if v in variables)
    name = "_" if variable.name.startswith("__") else variable.name
    in_head = variable in variables_of(clause.heads)
    return Unbound(
        f"{place_of(clause)}: nothing binds the variable {name}. Add a positive literal that "
        f"gives its values{', or ask for a ground atom' if in_head else ''}."
    )
