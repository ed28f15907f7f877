"""cplint's and ProbLog's shorthands, rewritten as sentences of the plain language."""

from __future__ import annotations

from collections.abc import Sequence

from relearn.errors import RelearnError
from relearn.formats.prolog.clauses import head_and_body
from relearn.formats.prolog.goals import Unsupported, is_built_in
from relearn.formats.prolog.reader import read_terms
from relearn.formats.prolog.terms import (
    LIST,
    OPEN_LIST,
    PrologTerm,
    Struct,
    arguments_of,
    is_ground,
    operands,
    parts,
    prolog_text,
    variables_in,
)
from relearn.logic.terms import Var

Sentence = tuple[PrologTerm, int, bool]
"""A clause, its line, and whether it is in the background."""

_CONTROL = frozenset({",", ";", "->", "\\+", "not", "forall"})
_MARKS = frozenset({"map_query", "abducible", "action", "member"})
_BETWEEN = """
'$between'(Low,High,Low) :- Low =< High.
'$between'(Low,High,N) :- Low < High, Next is Low + 1, '$between'(Next,High,N).
"""


def plain_sentences(sentences: Sequence[Sentence], origin: str) -> list[Sentence]:
    """Without distributions, negative heads, computed ranges, or the textbook's `member/2`."""
    plain: list[Sentence] = []
    helpers: list[Sentence] = []
    has_negative_head = False
    for written in sentences:
        sentence, line, is_background = written
        if _is_plain_fact(sentence):
            plain.append(written)
            continue
        (sentence,) = arguments_of(sentence, "map_query", 1) or (sentence,)
        head, body = head_and_body(sentence)
        if arguments_of(head, "abducible", 1) or arguments_of(head, "action", 1):
            raise RelearnError(
                f"{origin}:{line}: {parts(head)[0]} declarations are not supported. Give the atom "
                "a probability, and use --evidence or --map."
            )
        if _defines_member(head, body):
            continue
        new_head, new_body = _spelled_out(head, f"{origin}:{line}"), _with_ranges(body)
        if new_body != body and not helpers:
            helpers = [(term, line, True) for term, _ in read_terms(_BETWEEN, origin)]
        if not is_background:
            new_body = _with_mere_tests(new_body, f"{origin}:{line}")
        if new_head is not head or new_body != body:
            sentence = Struct(":-", (new_head, new_body))
        has_negative_head |= any(_signed(each)[1] for each in operands(new_head, ";"))
        plain.append((sentence, line, is_background))
    return (_without_negative_heads(plain) if has_negative_head else plain) + helpers


def _is_plain_fact(sentence: PrologTerm) -> bool:
    """Most of a large program, and no shorthand."""
    if type(sentence) is Struct and sentence.name in (":", "::") and len(sentence.args) == 2:
        is_last = sentence.name == "::"
        if type(sentence.args[not is_last]) is not float:
            return False
        sentence = sentence.args[is_last]
    return type(sentence) is Struct and sentence.name[:1].isalpha() and sentence.name not in _MARKS


def computed_heads(sentence: PrologTerm) -> tuple[PrologTerm, tuple[Var, ...]]:
    """For `P::a :- p(P)`: the clause with each annotation worked out by `is`, and the results."""
    head, body = head_and_body(sentence)
    pairs = [_atom_and_annotation(each) for each in operands(head, ";")]
    annotations = [annotation for _, annotation in pairs if annotation is not None]
    if len(annotations) < len(pairs) or not any(map(_is_computed, annotations)):
        return sentence, ()
    results = tuple(Var(f"__probability{number}") for number in range(len(pairs)))
    goals = [
        Struct("=" if isinstance(annotation, Var) else "is", (result, annotation))
        for result, annotation in zip(results, annotations, strict=True)
    ]
    heads = Struct(";", tuple(Struct(":", (atom, 0.0)) for atom, _ in pairs))
    return Struct(":-", (heads, Struct(",", (body, *goals)))), results


def _is_computed(annotation: PrologTerm) -> bool:
    name = parts(annotation)[0]
    is_arithmetic = not name[:1].isalpha() or name in ("exp", "min", "max", "abs", "sqrt")
    return is_arithmetic and not is_ground(annotation)


def _atom_and_annotation(head: PrologTerm) -> tuple[PrologTerm, PrologTerm | None]:
    match head:
        case Struct(":", (atom, annotation)) | Struct("::", (annotation, atom)):
            return atom, annotation
    return head, None


def _defines_member(head: PrologTerm, body: PrologTerm) -> bool:
    match head:
        case Struct("member", (Var() as item, Struct(name, (Var() as first, Var() as rest)))):
            step = item == first if body == "true" else body == Struct("member", (item, rest))
            return name == OPEN_LIST and step
    return False


def _spelled_out(head: PrologTerm, place: str) -> PrologTerm:
    """cplint's `uniform(X,[a,b])` and `discrete(X,[a:0.2,b:0.8])` as disjunctions."""
    atom, annotation = _atom_and_annotation(head)
    match annotation:
        case Struct("uniform", (Var() as variable, Struct(name, items))) if name == LIST and items:
            pairs: list[tuple[PrologTerm, PrologTerm | None]]
            pairs = [(item, 1 / len(items)) for item in items]
        case Struct("discrete" | "finite", (Var() as variable, Struct(name, items))) if (
            name == LIST and items
        ):
            pairs = [_atom_and_annotation(item) for item in items]
        case _:
            return head
    heads = []
    for value, probability in pairs:
        if probability is None:
            raise RelearnError(f"{place}: {prolog_text(value)} has no probability. Write it a:0.3.")
        arguments = tuple(value if term == variable else term for term in parts(atom)[1])
        heads.append(Struct(":", (Struct(parts(atom)[0], arguments), probability)))
    return Struct(";", tuple(heads))


def _with_ranges(goal: PrologTerm) -> PrologTerm:
    match goal:
        case Struct("between", (low, high, item)) if Var in (type(low), type(high)):
            return Struct("$between", (low, high, item))
        case Struct(name, goals) if name in _CONTROL:
            return Struct(name, tuple(map(_with_ranges, goals)))
    return goal


def _with_mere_tests(body: PrologTerm, place: str) -> PrologTerm:
    """Prolog can ask whether a variable has a value yet, and a ground program cannot.

    `==` never binds. Where nothing else does, it is written so that it needs its values first.
    """

    def leaves(goal: PrologTerm) -> list[PrologTerm]:
        name, goals = parts(goal)
        return [x for g in goals for x in leaves(g)] if name in (",", ";", "->") else [goal]

    goals = leaves(body)
    if any(arguments_of(goal, "var", 1) for goal in goals):
        raise Unsupported("var/1", place)
    tests = [goal for goal in goals if arguments_of(goal, "==", 2)]
    bound = {v for goal in goals if tests and not is_built_in(goal) for v in variables_in(goal)}

    def rewritten(goal: PrologTerm) -> PrologTerm:
        name, arguments = parts(goal)
        if name in (",", ";", "->"):
            return Struct(name, tuple(map(rewritten, arguments)))
        if goal in tests and not bound.issuperset(variables_in(goal)):
            return Struct("\\+", (Struct("\\=", arguments),))
        return goal

    return rewritten(body) if tests else body


def _signed(head: PrologTerm) -> tuple[PrologTerm, bool, PrologTerm | None]:
    """A head's atom, whether it is negated, and its annotation."""
    atom, annotation = _atom_and_annotation(head)
    negated = arguments_of(atom, "\\+", 1)
    return negated[0] if negated else atom, bool(negated), annotation


def _without_negative_heads(sentences: list[Sentence]) -> list[Sentence]:
    """ProbLog's inhibition: an atom holds if some clause causes it and none prevents it."""
    inhibited: dict[tuple[str, int], int] = {}
    heads = [operands(head_and_body(sentence)[0], ";") for sentence, _, _ in sentences]
    for own, (_, line, _) in zip(heads, sentences, strict=True):
        for atom, is_negated, _ in map(_signed, own):
            if is_negated:
                inhibited.setdefault((parts(atom)[0], len(parts(atom)[1])), line)

    def renamed(head: PrologTerm) -> PrologTerm:
        atom, is_negated, annotation = _signed(head)
        name, arguments = parts(atom)
        if (name, len(arguments)) not in inhibited:
            return head
        atom = Struct(f"{name}_{'prevented' if is_negated else 'caused'}_", arguments)
        return atom if annotation is None else Struct(parts(head)[0], _placed(head, atom))

    rewritten: list[Sentence] = []
    for own, (sentence, line, is_background) in zip(heads, sentences, strict=True):
        head = Struct(";", tuple(map(renamed, own))) if len(own) > 1 else renamed(own[0])
        rewritten.append((Struct(":-", (head, head_and_body(sentence)[1])), line, is_background))
    for (name, arity), line in inhibited.items():
        atom = Struct(name, tuple(Var(f"A{position}") for position in range(arity)))
        caused, prevented = renamed(atom), renamed(Struct("\\+", (atom,)))
        body = Struct(",", (caused, Struct("\\+", (prevented,))))
        rewritten.append((Struct(":-", (atom, body)), line, True))
        rewritten.append((Struct(":-", (caused, "fail")), line, True))
    return rewritten


def _placed(head: PrologTerm, atom: PrologTerm) -> tuple[PrologTerm, ...]:
    operator, (left, right) = parts(head)
    return (atom, right) if operator == ":" else (left, atom)
