"""Pearl's do-operator: an atom is cut off from its causes, and made true or false."""

from __future__ import annotations

from dataclasses import replace

from relearn.catalog.predicates import Vocabulary
from relearn.errors import RelearnError
from relearn.formats.lpad.program import ACTION, Program
from relearn.logic.clauses import AnnotatedClause, Literal, Signature
from relearn.logic.terms import Var

# `$caused:p` has the clauses that p had, and `$forced:p` holds of the atoms that are acted on.
_CAUSED, _FORCED = "$caused:", "$forced:"


def with_actions_done(program: Program, stored: Vocabulary | None) -> Program:
    """The program in which its evidence of the form `do(a)` has been carried out.

    `stored` has the predicates of the data, if there is any.
    """
    actions = [q for q in program.evidence if q.literal.predicate.startswith(ACTION)]
    if not actions:
        return program
    defined = {head.signature for clause in program.clauses for head in clause.heads}
    defined.update(program.declared)
    added: list[AnnotatedClause] = []
    origins: dict[Signature, str] = {}
    for literal, origin, condition in actions:
        atom = Literal(literal.predicate.removeprefix(ACTION), literal.args)
        if atom.signature not in defined or (stored is not None and atom.signature in stored):
            raise RelearnError(
                f"{origin}: do/1 acts on a predicate that the program alone defines, and "
                f"{atom.predicate}/{len(atom.args)} is not one."
            )
        if any(other.literal == literal.negate() for other in actions):
            raise RelearnError(f"{origin}: the atom is made both true and false. Remove one.")
        origins.setdefault(atom.signature, origin)
        body = (condition,) if condition else ()
        heads = [_prefixed(_FORCED, atom), *([] if literal.negated else [atom])]
        added += [AnnotatedClause((head,), (1.0,), body, True, origin) for head in heads]
    for (name, arity), origin in origins.items():
        atom = Literal(name, tuple(Var(f"A{position}") for position in range(arity)))
        unforced = (_prefixed(_CAUSED, atom), _prefixed(_FORCED, atom).negate())
        added.append(AnnotatedClause((atom,), (1.0,), unforced, True, origin))

    def cut_off(heads: tuple[Literal, ...]) -> tuple[Literal, ...]:
        return tuple(_prefixed(_CAUSED, h) if h.signature in origins else h for h in heads)

    return replace(
        program,
        clauses=[*(replace(c, heads=cut_off(c.heads)) for c in program.clauses), *added],
        evidence=[question for question in program.evidence if question not in actions],
        declared=[*program.declared, *((_CAUSED + name, arity) for name, arity in origins)],
    )


def _prefixed(prefix: str, atom: Literal) -> Literal:
    return atom._replace(predicate=prefix + atom.predicate)
