"""Sentences that parse, but are not the fact or rule that they look like."""

from __future__ import annotations

from relearn.formats.prolog.terms import PrologTerm, Struct, parts, prolog_text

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
