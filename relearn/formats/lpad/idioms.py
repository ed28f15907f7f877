"""cplint's and ProbLog's shorthands, rewritten as sentences of the plain language."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from relearn.errors import RelearnError
from relearn.formats.prolog.goals import (
    Unsupported,
    constant,
    is_built_in,
    negated_goal,
    signature_of,
    with_goals,
)
from relearn.formats.prolog.lists import LIST_PREDICATES, list_facts
from relearn.formats.prolog.reader import read_term, read_terms
from relearn.formats.prolog.terms import (
    LIST,
    OPEN_LIST,
    PrologTerm,
    Struct,
    is_ground,
    is_list,
    operands,
    parts,
    prolog_text,
    variables_in,
)
from relearn.logic.clauses import AnnotatedClause, Literal, Signature
from relearn.logic.terms import Expr, Term, Var
from relearn.logic.values import ArithmeticTerm

LOOSE_TYPE_TESTS = {
    ("float", 1): "float/1 holds of every number here, since 1 and 1.0 are one value.",
    ("atomic", 1): "atomic/1 holds of every value here, also of a list or other compound term.",
}
_BETWEEN = """
'$between'(Low,High,Low) :- Low =< High.
'$between'(Low,High,N) :- Low < High, Next is Low + 1, '$between'(Next,High,N).
"""


def signed(head: PrologTerm) -> tuple[PrologTerm, bool, PrologTerm | None]:
    """One head's atom, whether it is negated, and its annotation."""
    atom, annotation = _atom_and_annotation(head)
    negated = negated_goal(atom)
    return atom if negated is None else negated, negated is not None, annotation


def _atom_and_annotation(head: PrologTerm) -> tuple[PrologTerm, PrologTerm | None]:
    match head:
        case Struct(":", (atom, annotation)) | Struct("::", (annotation, atom)):
            return atom, annotation
    return head, None


def with_atoms(head: PrologTerm, change: Callable[[PrologTerm], PrologTerm]) -> PrologTerm:
    """The head with each of its atoms changed, and the annotations as they were."""
    match head:
        case Struct(";", heads):
            return Struct(";", tuple(with_atoms(each, change) for each in heads))
        case Struct(":", (atom, annotation)):
            return Struct(":", (change(atom), annotation))
        case Struct("::", (annotation, atom)):
            return Struct("::", (annotation, change(atom)))
    return change(head)


def spelled_out(head: PrologTerm, origin: str) -> PrologTerm:
    """cplint's `uniform(X,[a,b])` and `discrete(X,[a:0.2,b:0.8])` as disjunctions."""
    if signature_of(head) in (("abducible", 1), ("action", 1)):
        raise RelearnError(
            f"{origin}: {parts(head)[0]} declarations are not supported. Give the atom a "
            "probability, and use --evidence or --map."
        )
    atom, annotation = _atom_and_annotation(head)
    pairs: list[tuple[PrologTerm, PrologTerm | None]]
    match annotation:
        case Struct("uniform", (Var() as variable, Struct(name, items))) if name == LIST and items:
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
            raise RelearnError(f"{origin}: {prolog_text(value)} has no probability. Write a:0.3.")
        arguments = tuple(value if term == variable else term for term in parts(atom)[1])
        heads.append(Struct(":", (Struct(parts(atom)[0], arguments), probability)))
    return Struct(";", tuple(heads))


def computed_heads(head: PrologTerm, body: PrologTerm) -> tuple[PrologTerm, tuple[Var, ...]]:
    """For `P::a :- p(P)`: the clause with each annotation worked out last, and the results."""
    pairs = [_atom_and_annotation(each) for each in operands(head, ";")]
    annotations = [annotation for _, annotation in pairs if annotation is not None]
    if len(annotations) < len(pairs) or not any(map(_is_computed, annotations)):
        return Struct(":-", (head, body)), ()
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


def defines_member(head: PrologTerm, body: PrologTerm) -> bool:
    """Whether it is a clause of the textbook's `member/2`, which we have built in."""
    match head:
        case Struct("member", (Var() as item, Struct(name, (Var() as first, Var() as rest)))):
            step = item == first if body == "true" else body == Struct("member", (item, rest))
            return name == OPEN_LIST and step
    return False


def plain_body(body: PrologTerm) -> PrologTerm:
    """The body without computed ranges, and with the goals that never bind written as tests.

    Prolog can ask whether a variable has a value yet, and a ground program cannot. Such a goal
    becomes a test that needs its values, so that a call without them is reported.
    """
    bound: set[Var] = set()

    def plain(goal: PrologTerm) -> PrologTerm:
        match goal:
            case Struct("var", (_,)):
                raise Unsupported("var/1")
            case Struct("db", (called,)):  # PITA's call of the Prolog outside the program.
                return with_goals(called, plain)
            case Struct("between", (low, high, item)) if Var in (type(low), type(high)):
                goal = Struct("$between", (low, high, item))
            case Struct("==", sides) if not bound.issuperset(variables_in(goal)):
                return Struct("\\+", (Struct("\\=", sides),))
            case Struct("nonvar" | "ground" | "atomic", (_,)):
                return _with_values(goal, set(variables_in(goal)) - bound)
            case Struct("memberchk", (Var() as item, _)):  # It would give only the first member.
                return _with_values(goal, {item} - bound)
        if not is_built_in(goal):
            bound.update(variables_in(goal))
        return goal

    return with_goals(body, plain)


def _with_values(goal: PrologTerm, variables: set[Var]) -> PrologTerm:
    needed = [v for v in dict.fromkeys(variables_in(goal)) if v in variables]
    return Struct(",", (*(Struct("\\+", (Struct("\\=", (v, v)),)) for v in needed), goal))


def with_numbers_compared(goal: PrologTerm) -> PrologTerm:
    """`X =:= 3` written so that X is worked out, since it may hold `1+2`, which `= 3` does not."""
    if signature_of(goal) not in (("=:=", 2), ("=\\=", 2)):
        return goal
    name, sides = parts(goal)
    return Struct(name, tuple(s if isinstance(s, Struct) else Struct("*", (1, s)) for s in sides))


def holds_arithmetic_term(clause: AnnotatedClause) -> bool:
    return any(type(t) is ArithmeticTerm for x in (*clause.heads, *clause.body) for t in x.args)


def with_causes_named(head: PrologTerm, inhibited: Mapping[Signature, str]) -> PrologTerm:
    """ProbLog's inhibition: an atom holds if some clause causes it and none prevents it.

    The clauses of such a predicate conclude one of two others, which `helpers` then combines.
    """

    def renamed(atom: PrologTerm) -> PrologTerm:
        own, is_negated, _ = signed(atom)
        name, arguments = parts(own)
        if (name, len(arguments)) not in inhibited:
            return atom
        return Struct(f"{name}_{'prevented' if is_negated else 'caused'}_", arguments)

    return with_atoms(head, renamed) if inhibited else head


def helpers(
    clauses: Sequence[AnnotatedClause], inhibited: Mapping[Signature, str]
) -> Iterator[tuple[PrologTerm, str]]:
    """The certain clauses that the rewritten ones rely on, each with a place to name in errors."""
    ranges = [c.origin for c in clauses for x in c.body if x.predicate == "$between"]
    for term, _ in read_terms(_BETWEEN, "between/3") if ranges else ():
        yield term, ranges[0]
    for (name, arity), origin in inhibited.items():
        atom = Struct(name, tuple(Var(f"A{position}") for position in range(arity)))
        caused = with_causes_named(atom, inhibited)
        prevented = with_causes_named(Struct("\\+", (atom,)), inhibited)
        yield Struct(":-", (atom, Struct(",", (caused, Struct("\\+", (prevented,)))))), origin
        yield Struct(":-", (caused, "fail")), origin


def library_facts(
    clauses: Sequence[AnnotatedClause], asked: Iterable[Literal] = ()
) -> list[AnnotatedClause]:
    """The facts of the list predicates that are called but not defined, for every list written."""
    calls = [x for x in (*asked, *(x for c in clauses for x in c.body)) if not x.is_builtin]
    wanted = LIST_PREDICATES.keys() & {call.signature for call in calls}
    if not wanted:
        return []
    wanted -= {head.signature for clause in clauses for head in clause.heads}
    literals = [*asked, *(x for clause in clauses for x in (*clause.heads, *clause.body))]
    lists = list(_written_lists(term for x in literals for term in x.args))
    return [
        AnnotatedClause((Literal(signature[0], tuple(map(constant, row))),), (1.0,), fixed=True)
        for signature in sorted(wanted)
        for row in list_facts(signature, lists)
    ]


def _written_lists(terms: Iterable[Term]) -> Iterator[PrologTerm]:
    """A list in an argument is a constant, whose name is its text."""
    for term in dict.fromkeys(terms):
        if isinstance(term, Expr):
            yield from _written_lists(term.args)
        elif isinstance(term, str) and term[:1] == "[":
            try:
                whole = read_term(term, "")
            except RelearnError:  # A quoted name that only begins as a list does.
                continue
            if is_list(whole) and is_ground(whole):
                yield whole
