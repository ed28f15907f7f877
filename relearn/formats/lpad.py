"""Probabilistic logic programs in cplint's and ProbLog's syntax."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from relearn.errors import RelearnError
from relearn.formats.lpad_idioms import computed_heads, plain_sentences
from relearn.formats.programs import read_as
from relearn.formats.prolog.clauses import clauses_of, head_and_body, is_annotated, tying_warning
from relearn.formats.prolog.goals import Unsupported, atom, literal
from relearn.formats.prolog.reader import read_term, read_terms
from relearn.formats.prolog.terms import (
    LIST,
    PrologTerm,
    Struct,
    arguments_of,
    operands,
    parts,
    prolog_text,
    variables_in,
)
from relearn.logic.clauses import AnnotatedClause, Literal
from relearn.logic.printing import literal_text, term_text
from relearn.logic.terms import Expr, Var, term_variables
from relearn.runtime import warn
from relearn.textfile import read_text

_SECTIONS = {"lpad": "lpad", "plp": "lpad", "in": "in", "bg": "bg"}
_LOADERS = ("consult", "include", "ensure_loaded", "use_module", LIST)
_QUESTIONS = ("query", "evidence")
_PITA_DEPTH = 5
_CONSTANTS = frozenset({str, int, float})


class Question(NamedTuple):
    """A query, or a literal of evidence. With a `condition`, it is one for each answer to that."""

    literal: Literal
    origin: str
    condition: Literal | None = None


@dataclass
class Program:
    clauses: list[AnnotatedClause] = field(default_factory=list)
    queries: list[Question] = field(default_factory=list)
    evidence: list[Question] = field(default_factory=list)
    declared: list[tuple[str, int]] = field(default_factory=list)
    """Predicates declared `dynamic` or by a clause that fails, which need have no clauses."""
    unknown_fails: bool = False
    """Whether a directive says that no predicate needs any."""
    unavailable: dict[tuple[str, int], str] = field(default_factory=dict)
    """The error for each helper, outside the program's own section, that we cannot run."""
    pita_settings: dict[PrologTerm, PrologTerm] = field(default_factory=dict)

    @property
    def depth(self) -> int | None:
        depth = self.pita_settings.get("depth", _PITA_DEPTH)
        is_bounded = self.pita_settings.get("depth_bound") == "true"
        return max(depth, 1) if is_bounded and isinstance(depth, int) else None


def read_program(path: str | Path) -> Program:
    return parse_program(read_text(path), str(path))


def read_clauses(path: str | Path) -> list[AnnotatedClause]:
    return read_model_program(path).clauses


def read_model_program(path: str | Path) -> Program:
    """A program to learn or to score with, whose probabilities must be written numbers."""
    with read_as("lpad", path):
        program = read_program(path)
    for clause in program.clauses:
        for error in filter(None, (program.unavailable.get(x.signature) for x in clause.body)):
            raise RelearnError(error)
        if clause.computed:
            raise RelearnError(
                f"{clause.origin}: a model's probabilities must be numbers, and this clause "
                "computes its own. Write a clause for each value, or query it with relearn infer."
            )
    return program


def parse_program(text: str, origin: str = "program") -> Program:
    """Either syntax, or a mixture. Of a cplint learning file, the `bg` and `in` parts are taken.

    Learning leaves alone the clauses of `bg`, those marked `p(..)`, and ProbLog clauses without
    `t(..)` in a file that uses it.
    """
    program = Program()
    written = list(_program_sentences(read_terms(text, origin), origin, program))
    sentences = plain_sentences(written, origin)
    marks_tunable = "t(" in text and any(_is_marked(sentence, "::") for sentence, _, _ in sentences)
    for number, (sentence, line, is_background) in enumerate(sentences):
        place = f"{origin}:{line}"
        name, arguments = parts(sentence)
        is_fixed = is_background or (marks_tunable and not _uses(sentence, ":"))
        if fact := _ground_fact(name, arguments, is_fixed, place):
            program.clauses.append(fact)
        elif parts(head_and_body(sentence)[0])[0] in _QUESTIONS:
            _add_question(program, sentence, place, str(number))
        elif clauses := _clauses(sentence, place, is_fixed, str(number)):
            program.clauses += clauses
        else:  # `p(_) :- fail.` is how ProbLog declares a predicate without facts.
            program.declared.append(atom(head_and_body(sentence)[0]).signature)
    return program


def parse_literals(text: str, option: str) -> list[Literal]:
    """The literals in a query or a piece of evidence given as text: `a`, `\\+ b` or `a, b`."""
    place = f"{option} {text!r}"
    goals = operands(read_term(text.strip().removeprefix("?-"), place), ",")
    return [_atom_or_negation(goal, place) for goal in goals]


def _program_sentences(
    terms: Iterable[tuple[PrologTerm, int]], origin: str, program: Program
) -> Iterator[tuple[PrologTerm, int, bool]]:
    """Each clause, its line, and whether it is in the background. Directives are not run."""
    found: list[tuple[PrologTerm, int, str]] = []
    section, is_learning_file, has_program = "", False, False
    for term, line in terms:
        name, arguments = parts(term)
        if len(arguments) != 1:
            found.append((term, line, section))
        elif name in (":-", "?-"):
            edge, _, kind = parts(arguments[0])[0].partition("_")
            if edge in ("begin", "end") and kind in _SECTIONS:
                section = _SECTIONS[kind] if edge == "begin" else ""
                is_learning_file |= kind in ("in", "bg")
                has_program |= _SECTIONS[kind] == "lpad"
            else:
                _note_directive(arguments[0], f"{origin}:{line}", program)
        elif name in ("in", "bg") and not section and parts(arguments[0])[0] == LIST:
            found += [(clause, line, name) for clause in parts(arguments[0])[1]]
            is_learning_file = True
        else:
            found.append((term, line, section))
    if has_program and not is_learning_file:
        found = _without_unrunnable(found, origin, program)
    for term, line, section in found:
        if section or not is_learning_file:
            yield term, line, section == "bg"


def _without_unrunnable(
    found: list[tuple[PrologTerm, int, str]], origin: str, program: Program
) -> list[tuple[PrologTerm, int, str]]:
    """Plain Prolog beside a program often only draws it, and matters only if a query needs it."""

    def defined(term: PrologTerm) -> tuple[str, int]:
        name, arguments = parts(head_and_body(term)[0])
        return name, len(arguments)

    for term, line, section in found:
        if not section and not is_annotated(term) and defined(term)[0] not in _QUESTIONS:
            try:
                for sentence, _, _ in plain_sentences([(term, line, False)], origin):
                    _clauses(sentence, f"{origin}:{line}", False, "")
            except RelearnError as error:
                program.unavailable.setdefault(defined(term), str(error))
    return [each for each in found if each[2] or defined(each[0]) not in program.unavailable]


def _note_directive(goal: PrologTerm, place: str, program: Program) -> None:
    name, arguments = parts(goal)
    if name == "dynamic":
        for group in arguments:
            for item in arguments_of(group, LIST) or operands(group, ","):
                match item:
                    case Struct("/", (str(predicate), int(arity))):
                        program.declared.append((predicate, arity))
    elif name in _LOADERS and arguments and parts(arguments[0])[0] != "library":
        warn(f"{place}: {prolog_text(arguments[0])} is not loaded. Paste it in, or use --data.")
    elif name == "set_pita" and arguments == ("single_var", "true"):
        warn(f"{place}: single_var is ignored: each grounding is a choice.")
    elif name == "set_pita" and len(arguments) == 2:
        program.pita_settings[arguments[0]] = arguments[1]
    elif (name, *arguments) in (("unknown", "fail"), ("set_prolog_flag", "unknown", "fail")):
        program.unknown_fails = True


def _ground_fact(
    name: str, arguments: tuple[PrologTerm, ...], is_fixed: bool, place: str
) -> AnnotatedClause | None:
    """The commonest sentence, which needs no translation."""
    probability: PrologTerm = 1.0
    is_certain = name not in (":", "::") or len(arguments) != 2
    if not is_certain:
        fact, probability = arguments if name == ":" else arguments[::-1]
        name, arguments = parts(fact)
    if not isinstance(probability, float) or not 0 <= probability <= 1 or not name[:1].isalpha():
        return None
    if name in _QUESTIONS or not _CONSTANTS.issuperset(map(type, arguments)):
        return None
    head = Literal(name, arguments)  # type: ignore[arg-type]
    return AnnotatedClause((head,), (probability,), (), is_certain or is_fixed, place)


def _annotations(sentence: PrologTerm, operator: str) -> list[PrologTerm]:
    heads = [arguments_of(head, operator, 2) for head in operands(head_and_body(sentence)[0], ";")]
    return [pair[operator == ":"] for pair in heads if pair]


def _uses(sentence: PrologTerm, operator: str) -> bool:
    return bool(_annotations(sentence, operator))


def _is_marked(sentence: PrologTerm, operator: str) -> bool:
    return any(parts(annotation)[0] == "t" for annotation in _annotations(sentence, operator))


def _clauses(sentence: PrologTerm, place: str, is_fixed: bool, label: str) -> list[AnnotatedClause]:
    sentence, computed = computed_heads(sentence)
    try:
        clauses = clauses_of(sentence, place, fixed=is_fixed, label=label)
    except Unsupported as error:
        if "with variables inside" not in error.construct:
            raise
        raise RelearnError(
            f"{place}: {error.construct} could make unbounded terms, and programs must be "
            "function-free. Give its parts arguments of their own, or count with numbers."
        ) from None
    if computed:
        clauses[0] = replace(clauses[0], computed=computed)
    if is_annotated(sentence):
        marks = [parts(a) for operator in (":", "::") for a in _annotations(sentence, operator)]
        if note := tying_warning(sentence, place):
            warn(note)
        if is_fixed and len({name == "t" for name, _ in marks}) > 1:
            warn(f"{place}: a clause is learned whole, so its heads without t(..) may change too.")
    return clauses


def _atom_or_negation(goal: PrologTerm, place: str) -> Literal:
    try:
        found = literal(goal)
    except Unsupported as error:
        raise RelearnError(
            f"{place}: expected an atom such as p(a,X), not {error.construct}."
        ) from None
    if found.is_builtin:
        raise RelearnError(f"{place}: expected an atom such as p(a,X), not {literal_text(found)}.")
    return found


def _add_question(program: Program, sentence: PrologTerm, place: str, label: str) -> None:
    head, body = head_and_body(sentence)
    name, arguments = parts(head)
    if len(arguments) not in (1, 1 + (name == "evidence")):
        program.clauses += _clauses(sentence, place, False, label)
        return
    asked, condition = _atom_or_negation(arguments[0], place), None
    if arguments[1:] == ("none",):
        return
    if arguments[1:] not in ((), ("true",), ("false",)):
        raise RelearnError(f"{place}: evidence must be true or false, as in evidence(rain, false).")
    if body != "true":
        shared = tuple(v for v in asked.variables if v in set(variables_in(body)))
        rule = Struct(":-", (Struct(f"$asked{label}", shared), body))
        program.clauses += _clauses(rule, place, False, label)
        condition = Literal(f"$asked{label}", shared)
    question = Question(asked.negate() if arguments[1:] == ("false",) else asked, place, condition)
    (program.queries if name == "query" else program.evidence).append(question)


def program_text(
    clauses: Iterable[AnnotatedClause], format: str = "lpad", depth: int | None = None
) -> str:
    """A whole program for cplint (`lpad`) or ProbLog (`problog`), to full precision."""
    clauses = list(clauses)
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


def annotated_text(clause: AnnotatedClause, format: str = "lpad", digits: int = 17) -> str:
    """One clause.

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
    body = ", ".join(map(_goal_text, _safely_ordered(clause)))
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
