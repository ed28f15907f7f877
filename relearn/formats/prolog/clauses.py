"""Prolog sentences as clauses: certain ones, and cplint's and ProbLog's annotated ones.

A sentence may also parse, and yet not be the fact or rule that it looks like.
"""

from __future__ import annotations

from typing import NamedTuple

from relearn.errors import RelearnError
from relearn.formats.prolog.goals import BodyTranslator, Unsupported, atom, value_of
from relearn.formats.prolog.terms import (
    PrologTerm,
    Struct,
    arguments_of,
    operands,
    parts,
    prolog_text,
)
from relearn.logic.clauses import AnnotatedClause, Clause, Literal, variables_of
from relearn.logic.terms import Var

_ROUNDING = 1e-5
"""Printed probabilities may sum to this much over 1."""
_OTHER_LANGUAGES = {
    "-->": "a grammar rule",
    "=>": "a rule with => (a utility, or single-sided unification)",
    "~": "a distributional clause",
    ":=": "a distributional clause",
}
_OPERATORS = frozenset(
    r"""= \= == \== @< @> @=< @>= =.. is =:= =\= < > =< >= =@= \=@= + - * / // ** ^ /\ \/ << >>
    # -# ? \ ~= -> *-> {}""".split()  # noqa: SIM905
)
ODD_NAMES = _OPERATORS.union(_OTHER_LANGUAGES)
"""A sentence with one of these names is no plain fact."""


class _Head(NamedTuple):
    atom: PrologTerm
    probability: float | None
    """None for `t(_)`, which leaves the starting value open."""
    fixed: bool | None
    """True for `p(0.3)`, False for `t(0.3)`, None when the annotation does not say."""


def head_and_body(sentence: PrologTerm) -> tuple[PrologTerm, PrologTerm]:
    head, body = (
        arguments_of(sentence, ":-", 2) or arguments_of(sentence, "<-", 2) or (sentence, "true")
    )
    return head, body


def is_annotated(sentence: PrologTerm) -> bool:
    """Whether the sentence's head carries a probability."""
    first = operands(head_and_body(sentence)[0], ";")[0]
    return bool(arguments_of(first, ":", 2) or arguments_of(first, "::", 2))


def tying_warning(sentence: PrologTerm, origin: str) -> str | None:
    """For `t(_,X)`, which asks for a probability for each X."""
    for head in operands(head_and_body(sentence)[0], ";"):
        match head:
            case Struct(":", (_, Struct("t", (_, _, *_)))) | Struct(
                "::", (Struct("t", (_, _, *_)), _)
            ):
                return f"{origin}: t(_, ..) learns one probability. Write a clause for each value."
    return None


def certain(clause: Clause, origin: str) -> AnnotatedClause:
    return AnnotatedClause((clause.head,), (1.0,), clause.literals, True, origin)


def clauses_of(
    sentence: PrologTerm, origin: str, *, fixed: bool = False, label: str | None = None
) -> list[AnnotatedClause]:
    """A sentence's clauses, followed by certain ones for any `$` predicates that they need.

    `origin` is `file:line`. A certain clause gives one clause per alternative of its body; an
    annotated one gives exactly one. `fixed` keeps learning off the probabilities not written as
    `t(..)`. `label`, by default the line, tells one sentence's `$` predicates from another's.
    """
    head, body = head_and_body(sentence)
    translator = BodyTranslator(head, body, label or origin.rpartition(":")[2])
    try:
        bodies = translator.alternatives(body)
        if is_annotated(sentence):
            heads = [_head(each, origin) for each in operands(head, ";")]
            clauses = [_annotated(heads, bodies, translator, fixed, origin)]
        else:
            clauses = [certain(Clause(atom(head), each), origin) for each in bodies]
    except Unsupported as error:
        raise Unsupported(error.construct, origin) from None
    return clauses + [certain(clause, origin) for clause in translator.auxiliary]


def _annotated(
    heads: list[_Head],
    bodies: list[tuple[Literal, ...]],
    translator: BodyTranslator,
    fixed: bool,
    origin: str,
) -> AnnotatedClause:
    given = sum(head.probability or 0.0 for head in heads)
    if given > 1 + _ROUNDING:
        raise RelearnError(
            f"{origin}: the head's probabilities sum to {given:g}. They may sum to 1 at most."
        )
    heads = [head for head in heads if head.atom != ""]  # cplint prints the null head as ''.
    if not heads:
        raise RelearnError(f"{origin}: the clause has no head. Write one, such as h:0.3.")
    share = max(1 - given, 0) / (1 + sum(head.probability is None for head in heads))
    probabilities = tuple(
        share if head.probability is None else head.probability / max(given, 1) for head in heads
    )
    atoms = tuple(atom(head.atom) for head in heads)
    if len(bodies) == 1:
        body = bodies[0]
    elif not bodies:
        body = (Literal("=", (0, 1)),)
    else:  # A grounding makes one choice, however many of the alternatives hold.
        common = [v for v in variables_of(bodies[0]) if all(v in _bound(b) for b in bodies)]
        body = (translator.named(dict.fromkeys([*variables_of(atoms), *common]), bodies),)
    is_fixed = all(fixed if head.fixed is None else head.fixed for head in heads)
    return AnnotatedClause(atoms, probabilities, body, is_fixed, origin)


def _bound(body: tuple[Literal, ...]) -> tuple[Var, ...]:
    return variables_of(literal for literal in body if not literal.negated)


def _head(term: PrologTerm, origin: str) -> _Head:
    match term:
        case Struct(":", (head, annotation)) | Struct("::", (annotation, head)):
            match annotation:
                case Struct("t", (Var(), *_)):
                    return _Head(head, None, False)
                case Struct("t" | "p" as marker, (value, *_)):
                    return _Head(head, probability(value, origin), marker == "p")
            return _Head(head, probability(annotation, origin), None)
    raise RelearnError(
        f"{origin}: the head {prolog_text(term)} has no probability. Write it as h:0.3 or 0.3::h."
    )


def probability(term: PrologTerm, origin: str) -> float:
    """The value of an annotation such as `0.3` or `1/6`."""
    value = value_of(term)
    if value is None:
        raise Unsupported(f"the annotation {prolog_text(term)}, which is no number", origin)
    if not 0 <= value <= 1:
        raise RelearnError(f"{origin}: {value:g} is no probability. Write one from 0 to 1.")
    return float(value)


def hyphenated(term: PrologTerm) -> PrologTerm | None:
    """`cap-form(a)`, which Prolog reads as a subtraction, as the atom `'cap-form'(a)`."""
    match term:
        case Struct("-", (left, right)) if parts(right)[0][:1].isalpha():
            start = left if isinstance(left, str) else hyphenated(left)
            if isinstance(start, str) and start[:1].isalpha():
                name, arguments = parts(right)
                return Struct(f"{start}-{name}", arguments) if arguments else f"{start}-{name}"
    return None


def hyphen_warning(name: str, origin: str) -> str:
    return (
        f"{origin}: Prolog reads {name}(..) as the subtraction {name.replace('-', ' - ')}(..). It "
        f"is taken here as one name. Put it in quotes, '{name}', or use an underscore."
    )


def no_clause_warning(head: PrologTerm, origin: str) -> str | None:
    """A warning if the head is an operator's term, which defines no predicate of the user's."""
    name = head.name if isinstance(head, Struct) else ""
    if name in _OTHER_LANGUAGES:
        return f"{origin}: this is {_OTHER_LANGUAGES[name]}, which relearn cannot run: left out."
    if name in _OPERATORS:
        return (
            f"{origin}: {prolog_text(head)[:60]} has the operator {name} in place of a predicate's "
            "name, so it is left out. Write it as name(Argument, ..)."
        )
    return None
