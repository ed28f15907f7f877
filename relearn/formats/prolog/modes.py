"""Mode declarations and determinations, as cplint and Aleph write them."""

from __future__ import annotations

from relearn.errors import RelearnError
from relearn.formats.prolog.goals import NEGATIONS, Unsupported, constant
from relearn.formats.prolog.terms import PrologTerm, Struct, parts, prolog_text
from relearn.logic.clauses import Signature
from relearn.logic.modes import Mode, Placeholder
from relearn.logic.terms import Value

_MARKERS = ("+", "-", "#", "-#")
_SYNONYMS = {"==": "=", "=:=": "=", "\\==": "\\=", "=\\=": "\\=", "dif": "\\="}
_SYNONYMS |= {"@<": "<", "@=<": "=<", "@>": ">", "@>=": ">="}


def read_mode(recall: PrologTerm, template: PrologTerm, origin: str) -> Mode:
    """`p(+a,-b,#c,d)`, perhaps negated. Raises `Unsupported` for a marker inside a term."""
    if recall not in ("*", "inf") and not (isinstance(recall, int) and recall > 0):
        raise RelearnError(
            f"{origin}: the recall {prolog_text(recall)} will not do. Write * or a positive number."
        )
    name, arguments = parts(template)
    if name in NEGATIONS and len(arguments) == 1:
        return read_mode(recall, arguments[0], origin)._replace(negated=True)
    if not name:
        raise RelearnError(f"{origin}: expected a mode such as p(+person,-course,#level).")
    placeholders = tuple(_placeholder(argument, origin) for argument in arguments)
    return Mode(
        _SYNONYMS.get(name, name), placeholders, recall if isinstance(recall, int) else None
    )


def _has_marker(term: PrologTerm) -> bool:
    name, arguments = parts(term)
    return (name in _MARKERS and len(arguments) == 1) or any(map(_has_marker, arguments))


def _placeholder(term: PrologTerm, origin: str) -> Placeholder | Value:
    match term:
        case Struct(marker, (str(type_name),)) if marker in _MARKERS:
            return Placeholder(marker, type_name)
        case Struct("-", (Struct("#", (str(type_name),)),)):
            return Placeholder("-#", type_name)
    if not _has_marker(term):
        try:
            return constant(term)
        except Unsupported:
            pass
    raise Unsupported(f"the mode argument {prolog_text(term)}", origin)


def read_signature(term: PrologTerm, origin: str) -> Signature:
    """`name/arity`."""
    match term:
        case Struct("/", (str(name), int(arity))) if 0 <= arity <= 1000:
            return _SYNONYMS.get(name, name), arity
    raise RelearnError(f"{origin}: expected name/arity, such as likes/2, not {prolog_text(term)}.")
