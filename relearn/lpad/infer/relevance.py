"""The part of a program that some questions can reach. The rest cannot cause a refusal."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from relearn.errors import RelearnError
from relearn.formats.lpad.program import Fault
from relearn.logic.clauses import AnnotatedClause, Literal, Signature
from relearn.logic.terms import Term, Var
from relearn.lpad.infer.graphs import reachable

_ANY = Var("_")


def reached_clauses(
    clauses: Sequence[AnnotatedClause], faults: Sequence[Fault], asked: Iterable[Literal]
) -> list[AnnotatedClause]:
    """The facts, and the rules that a proof of these atoms could call, going by their constants.

    Raises the error of a fault that it could call.
    """
    rules: dict[Signature, list[tuple[int, Literal]]] = {}
    for number, clause in enumerate(clauses):
        for head in clause.heads if clause.body else ():
            rules.setdefault(head.signature, []).append((number, head))
    used: set[int] = set()

    def callees(call: Literal) -> Iterator[Literal]:
        for fault in faults:
            if any(_binding(head, call) is not None for head in fault.heads):
                raise RelearnError(fault.message)
        for number, head in rules.get(call.signature, ()):
            if (binding := _binding(head, call)) is not None:
                used.add(number)
                body = clauses[number].body
                yield from (_pattern(x.substitute(binding)) for x in body if not x.is_builtin)

    reachable(map(_pattern, asked), callees)
    return [clause for number, clause in enumerate(clauses) if number in used or not clause.body]


def _pattern(call: Literal) -> Literal:
    return Literal(call.predicate, tuple(_ANY if isinstance(t, Var) else t for t in call.args))


def _binding(head: Literal, call: Literal) -> dict[Var, Term] | None:
    """The constants that the call gives to the head's variables, or None if they cannot match."""
    if head.signature != call.signature:
        return None
    pairs = [(own, given) for own, given in zip(head.args, call.args, strict=True) if given != _ANY]
    if any(not isinstance(own, Var) and own != given for own, given in pairs):
        return None
    return {own: given for own, given in pairs if isinstance(own, Var)}
