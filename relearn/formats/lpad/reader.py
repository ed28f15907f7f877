"""A program's sentences, sorted into clauses, questions and directives.

Queries and evidence may also come from a command line: see `parse_questions`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from relearn.errors import RelearnError
from relearn.formats.lpad import idioms
from relearn.formats.lpad.dialects import from_problog, holds_differing_term, with_float_quotients
from relearn.formats.lpad.program import ACTION, Fault, Program, ProgramQuestion
from relearn.formats.programs import read_as
from relearn.formats.prolog.clauses import (
    clauses_of,
    head_and_body,
    hyphen_warning,
    hyphenated,
    is_annotated,
    no_clause_warning,
    tying_warning,
)
from relearn.formats.prolog.directives import asserted_clause, directive_goals, unrun_warning
from relearn.formats.prolog.files import read_sentences
from relearn.formats.prolog.goals import (
    ARITHMETIC_GOALS,
    Unsupported,
    constant,
    goals_in,
    literal,
    signature_of,
    with_goals,
)
from relearn.formats.prolog.reader import read_term, read_terms
from relearn.formats.prolog.terms import (
    LIST,
    PLAIN_VALUES,
    PrologTerm,
    Struct,
    arguments_of,
    is_ground,
    operands,
    parts,
    prolog_text,
    variables_in,
)
from relearn.formats.prolog.tokens import string_warning
from relearn.logic.clauses import AnnotatedClause, Literal
from relearn.logic.definitions import reordering_warning
from relearn.logic.printing import literal_text
from relearn.logic.terms import Var
from relearn.runtime import warn
from relearn.textfile import read_text

_QUESTIONS = frozenset({("query", 1), ("evidence", 1), ("evidence", 2)})
# ProbLog's other tasks read these facts. To inference they would be facts that nothing uses.
_OTHER_TASKS = frozenset({"utility", "constraint", "observation", "query_density"})
_MARKS = frozenset({"map_query", "abducible", "action", "member", "not", "tnot", "is"})
_NOT_PLAIN_FACTS = _MARKS | _OTHER_TASKS | {"query", "evidence"}
_SECTIONS = {"lpad": "lpad", "plp": "lpad", "in": "in", "bg": "bg"}
_ENGINES = frozenset({"pita", "pitaind", "mc", "mcintyre", "kbest", "viterbi"})
_DEFAULT_DEPTHS = {"set_pita": 5, "set_pitaind": 5, "set_mc": 2}
"""cplint's, for a program that asks for a depth bound without giving one."""
_LEARNERS = frozenset({"set_sc", "set_lift", "set_lm"})
# Settings for speed, and for the precision of sampling, where we are exact or state our own error.
_HARMLESS_SETTINGS = frozenset(
    {"epsilon_parsing", "bagof", "compiling", "tabling", "k", "min_error", "max_samples"}
)


class _Sentence(NamedTuple):
    term: PrologTerm
    origin: str
    section: str
    """`lpad`, `in` or `bg`, or nothing outside cplint's sections."""


def read_program(path: str | Path, *, to_query: bool = False) -> Program:
    """The program in a file and in those that it consults.

    With `to_query`, arithmetic is spelled out to keep distinctions that no table could hold, such
    as `1+2` from `3`. Otherwise the clauses stay as written, to be shown and exported.
    """
    notes: list[str] = []
    program = _Reader(to_query).read(read_sentences(Path(path), notes))
    for note in filter(None, [*notes, string_warning(read_text(path), str(path))]):
        warn(note)
    return program


def parse_program(text: str, origin: str = "program") -> Program:
    """Either syntax, or a mixture. Of a cplint learning file, the `bg` and `in` parts are taken.

    Learning leaves alone the clauses of `bg`, those marked `p(..)`, and ProbLog clauses without
    `t(..)` in a file that uses it.
    """
    return _Reader(False).read((term, origin, line) for term, line in read_terms(text, origin))


def read_clauses(path: str | Path) -> list[AnnotatedClause]:
    return read_model_program(path).clauses


def read_model_program(path: str | Path) -> Program:
    """A program to learn or to score with, whose probabilities must be written numbers."""
    with read_as("lpad", path):
        program = read_program(path)
    used = {x.signature for clause in program.clauses for x in (*clause.heads, *clause.body)}
    for fault in program.faults:
        if fault.is_probabilistic or any(head.signature in used for head in fault.heads):
            raise RelearnError(fault.message)
        warn(f"{fault.message} Nothing uses the clause, so it is left out.")
    for clause in program.clauses:
        if clause.computed:
            raise RelearnError(
                f"{clause.origin}: a model's probabilities must be numbers, and this clause "
                "computes its own. Write a clause for each value, or query it with relearn infer."
            )
        if idioms.holds_arithmetic_term(clause):
            warn(f"{clause.origin}: a model takes a term such as 1+2 for a name. Write its value.")
        if note := reordering_warning(clause, [v for h in clause.heads for v in h.variables]):
            warn(note)
    for note in (note for notes in program.caveats.values() for note in notes):
        warn(note)
    if program.evidence:
        warn(f"{program.evidence[0].origin}: a model's evidence is its data, so this is ignored.")
    program.clauses += idioms.library_facts(program.clauses)
    return program


def parse_questions(text: str, option: str, *, with_actions: bool = False) -> list[ProgramQuestion]:
    """The literals in the text of an option such as `--query`: `a`, `\\+ b` or `a, b`."""
    place = f"{option} {text!r}"
    goals = operands(read_term(text.strip().removeprefix("?-"), place), ",")
    return [ProgramQuestion(_asked_literal(goal, place, with_actions), place) for goal in goals]


class _Reader:
    def __init__(self, to_query: bool) -> None:
        self._to_query = to_query
        self._program = Program()
        self._directives = Directives(self._program)
        self._marks_tunable = self._is_problog = False
        self._inhibited: dict[tuple[str, int], str] = {}

    def read(self, terms: Iterable[tuple[PrologTerm, str, int]]) -> Program:
        sentences = list(self._without_directives(terms))
        if self._directives.is_learning_file:
            sentences = [sentence for sentence in sentences if sentence.section]
        facts = [_ground_fact(sentence) for sentence in sentences]
        rules = [s for s, fact in zip(sentences, facts, strict=True) if fact is None]
        self._survey(sentences, rules)
        self._program.has_actions &= not any(f.heads[0].signature == ("do", 1) for f in facts if f)
        clauses = self._program.clauses
        for number, (sentence, fact) in enumerate(zip(sentences, facts, strict=True)):
            if fact is None or fact.heads[0].signature in self._inhibited:
                self._add(sentence, str(number))
            elif self._marks_tunable and parts(sentence.term)[0] == "::":
                clauses.append(replace(fact, fixed=True))
            else:
                clauses.append(fact)
        for number, (term, origin) in enumerate(idioms.helpers(clauses, self._inhibited)):
            self._add_clauses(self._translated(term, origin, True, f"h{number}"), term)
        self._warn_of_other_tasks(rules)
        self._directives.apply()
        return self._program

    def _without_directives(
        self, terms: Iterable[tuple[PrologTerm, str, int]]
    ) -> Iterator[_Sentence]:
        directives = self._directives
        for term, file, line in terms:
            name, arguments = parts(term)
            origin = f"{file}:{line}"
            if len(arguments) != 1 or name not in (":-", "?-", "in", "bg"):
                yield _Sentence(term, origin, directives.section)
            elif goals := directive_goals(term):
                for goal in goals:
                    if (clause := asserted_clause(goal)) is None:
                        directives.read(goal, origin)
                    else:
                        yield _Sentence(clause, origin, directives.section)
            elif not directives.section and parts(arguments[0])[0] == LIST:
                directives.is_learning_file = True
                yield from (_Sentence(clause, origin, name) for clause in parts(arguments[0])[1])
            else:
                yield _Sentence(term, origin, directives.section)

    def _survey(self, sentences: list[_Sentence], rules: list[_Sentence]) -> None:
        """Note what one sentence says about how to read the others."""
        notations = {parts(sentence.term)[0] for sentence in sentences}
        for term, origin, _ in rules:
            for each in operands(head_and_body(term)[0], ";"):
                own, is_negated, annotation = idioms.signed(each)
                notations |= {parts(each)[0], parts(own)[0]}
                self._program.has_actions &= signature_of(own) != ("do", 1)
                self._marks_tunable |= parts(each)[0] == "::" and parts(annotation or "")[0] == "t"
                if is_negated:
                    self._inhibited.setdefault(signature_of(own), origin)
        is_cplints = self._directives.is_cplints or ":" in notations
        self._is_problog = not is_cplints and not notations.isdisjoint({"::", "query", "evidence"})

    def _add(self, sentence: _Sentence, label: str) -> None:
        term, origin, section = sentence
        marked = arguments_of(term, "map_query", 1)
        head, body = head_and_body(marked[0] if marked else term)
        if inner := arguments_of(head, "map_query", 1):
            marked, head = inner, inner[0]
        head, body = _with_hyphens_joined(head, origin), with_goals(body, _joined)
        if note := no_clause_warning(head, origin):
            warn(note)
            return
        if idioms.defines_member(head, body):
            return
        try:
            if signature_of(head) in _QUESTIONS:
                self._add_question(head, body, origin, label)
                return
            is_fixed = section == "bg" or (self._marks_tunable and not _marks(head, ":"))
            plain = idioms.with_causes_named(idioms.spelled_out(head, origin), self._inhibited)
            clauses = self._translated(Struct(":-", (plain, body)), origin, is_fixed, label)
        except RelearnError as error:
            self._program.faults.append(Fault(_patterns(head), str(error), _is_random(head)))
            return
        if marked and clauses:
            clauses[0] = replace(clauses[0], is_map_query=True)
        self._add_clauses(clauses, Struct(":-", (plain, body)))
        self._note_caveats(head, body, origin, is_fixed)

    def _add_clauses(self, clauses: list[AnnotatedClause], term: PrologTerm) -> None:
        self._program.clauses += clauses
        if not is_annotated(term) and not any(c.heads[0].predicate[:1] != "$" for c in clauses):
            # `p(_) :- fail.` is how ProbLog declares a predicate without facts.
            self._program.declared.append(signature_of(head_and_body(term)[0]))

    def _translated(
        self, term: PrologTerm, origin: str, is_fixed: bool, label: str
    ) -> list[AnnotatedClause]:
        head, body = head_and_body(term)
        try:
            body = idioms.plain_body(with_goals(body, self._in_our_dialect))
            term, computed = idioms.computed_heads(head, body)
            clauses = clauses_of(term, origin, fixed=is_fixed, label=label)
        except Unsupported as error:
            raise Unsupported(error.construct, origin) from None
        if computed:
            clauses[0] = replace(clauses[0], computed=computed)
        return clauses

    def _in_our_dialect(self, goal: PrologTerm) -> PrologTerm:
        goal = from_problog(goal) if self._is_problog else goal
        if self._to_query and self._is_problog and parts(goal)[0] == "is":
            goal = with_float_quotients(goal)
        return idioms.with_numbers_compared(goal) if self._to_query else goal

    def _note_caveats(
        self, head: PrologTerm, body: PrologTerm, origin: str, is_fixed: bool
    ) -> None:
        notes = [tying_warning(head, origin)]
        marks = [parts(mark) for operator in (":", "::") for mark in _marks(head, operator)]
        if is_fixed and len({name == "t" for name, _ in marks}) > 1:
            notes.append(
                f"{origin}: a clause is learned whole, so its heads without t(..) may change too."
            )
        goals = [goal for goal in goals_in(body) if parts(goal)[0] not in ARITHMETIC_GOALS]
        for name, _ in idioms.LOOSE_TYPE_TESTS.keys() & set(map(signature_of, goals)):
            notes.append(f"{origin}: {idioms.LOOSE_TYPE_TESTS[name, 1]}")
        atoms = [idioms.signed(each)[0] for each in operands(head, ";")]
        if self._is_problog and any(holds_differing_term(parts(x)[1]) for x in (*atoms, *goals)):
            notes.append(
                f"{origin}: arithmetic held in an argument is worked out as in SWI-Prolog, whose "
                "//, rem, round and integer are not ProbLog's. Work it out with `is` first."
            )
        for signature in map(signature_of, atoms) if any(notes) else ():
            self._program.caveats.setdefault(signature, []).extend(filter(None, notes))
        if any(name == "t" and isinstance(value[0], Var) for name, value in marks):
            self._program.unset.setdefault(signature_of(atoms[0]), origin)

    def _add_question(self, head: PrologTerm, body: PrologTerm, origin: str, label: str) -> None:
        program, (name, (goal, *truth)) = self._program, parts(head)
        if truth == ["none"]:
            return
        questions = program.queries if name == "query" else program.evidence
        try:
            if truth not in ([], ["true"], ["false"]):
                raise RelearnError(
                    f"{origin}: evidence must be true or false, as in evidence(rain, false)."
                )
            is_action = name == "evidence" and program.has_actions
            asked, condition = _asked_literal(_joined(goal), origin, is_action), None
            if body != "true":
                shared = tuple(v for v in asked.variables if v in set(variables_in(body)))
                rule = Struct(":-", (Struct(f"$asked{label}", shared), body))
                self._add_clauses(self._translated(rule, origin, False, label), rule)
                condition = Literal(f"$asked{label}", shared)
            questions.append(
                ProgramQuestion(asked.negate() if "false" in truth else asked, origin, condition)
            )
        except RelearnError as error:  # `--query` may yet replace it.
            questions.append(ProgramQuestion(Literal(f"$asked{label}"), origin))
            program.faults.append(Fault((questions[-1].literal,), str(error)))

    def _warn_of_other_tasks(self, rules: list[_Sentence]) -> None:
        called = {x.predicate for clause in self._program.clauses for x in clause.body}
        called |= {question.literal.predicate for question in self._program.queries}
        for term, origin, _ in rules:
            own, _, annotation = idioms.signed(head_and_body(term)[0])
            name, arity = signature_of(own)
            if name in _OTHER_TASKS and name not in called:
                called.add(name)
                warn(f"{origin}: {name}/{arity} belongs to another of ProbLog's tasks: ignored.")
            elif (name, arity) in _QUESTIONS and annotation is not None:
                warn(f"{origin}: {name} cannot have a probability, so this line is ignored.")


def _ground_fact(sentence: _Sentence) -> AnnotatedClause | None:
    """The commonest sentence, which needs no translation."""
    name, arguments = parts(sentence.term)
    probability: PrologTerm = 1.0
    is_certain = name not in (":", "::") or len(arguments) != 2
    if not is_certain:
        fact, probability = arguments if name == ":" else arguments[::-1]
        name, arguments = parts(fact)
    if not isinstance(probability, float) or not 0 <= probability <= 1 or not name[:1].isalpha():
        return None
    if name in _NOT_PLAIN_FACTS or not PLAIN_VALUES.issuperset(map(type, arguments)):
        return None
    head, is_fixed = Literal(name, arguments), is_certain or sentence.section == "bg"  # type: ignore[arg-type]
    return AnnotatedClause((head,), (probability,), (), is_fixed, sentence.origin)


def _marks(head: PrologTerm, operator: str) -> list[PrologTerm]:
    """The annotations that a head writes with `:` or with `::`."""
    pairs = [arguments_of(each, operator, 2) for each in operands(head, ";")]
    return [pair[1] if operator == ":" else pair[0] for pair in pairs if pair]


def _is_random(head: PrologTerm) -> bool:
    return is_annotated(head) or parts(head)[0] == "abducible"


def _joined(goal: PrologTerm) -> PrologTerm:
    return hyphenated(goal) or goal


def _with_hyphens_joined(head: PrologTerm, origin: str) -> PrologTerm:
    def joined(own: PrologTerm) -> PrologTerm:
        if found := hyphenated(own):
            warn(hyphen_warning(parts(found)[0], origin.rpartition(":")[0]))
        return found or own

    return idioms.with_atoms(head, joined)


def _patterns(head: PrologTerm) -> tuple[Literal, ...]:
    """The atoms that a clause might conclude, as far as can be told without reading it."""
    (head,) = arguments_of(head, "abducible", 1) or arguments_of(head, "action", 1) or (head,)
    atoms = [parts(idioms.signed(each)[0]) for each in operands(head, ";")]
    return tuple(
        Literal(name, tuple(constant(a) if is_ground(a) else Var("_") for a in arguments))
        for name, arguments in atoms
    )


@dataclass
class Directives:
    """Give it each directive in order, and call `apply` when the program's clauses are there."""

    program: Program
    section: str = ""
    is_learning_file: bool = False
    is_cplints: bool = False
    _settings: dict[str, PrologTerm] = field(default_factory=dict)
    _default_depth: int = 0

    def read(self, goal: PrologTerm, origin: str) -> None:
        name, arguments = parts(goal)
        edge, _, kind = name.partition("_")
        library = arguments_of(arguments[0], "library", 1) if arguments else ()
        self.is_cplints |= not _ENGINES.isdisjoint({name, *library})
        if edge in ("begin", "end") and kind in _SECTIONS:
            self.section = _SECTIONS[kind] if edge == "begin" else ""
            self.is_learning_file |= kind in ("in", "bg")
            self.is_cplints = True
        elif name == "dynamic":
            self._declare(arguments)
        elif name in _DEFAULT_DEPTHS and len(arguments) == 2:
            self.is_cplints, self._default_depth = True, _DEFAULT_DEPTHS[name]
            self._set(arguments[0], arguments[1], origin)
        elif name in _LEARNERS:  # The others are a source's to read.
            if len(arguments) == 2 and arguments[0] == "single_var":
                self._set(arguments[0], arguments[1], origin)
        elif (name, *arguments) in (("unknown", "fail"), ("set_prolog_flag", "unknown", "fail")):
            self.program.unknown_fails = True
        elif name == "pitaind":
            warn(f"{origin}: answers are exact, where pitaind assumes that goals are independent.")
        elif note := unrun_warning(goal, origin):
            warn(note)

    def apply(self) -> None:
        program, settings = self.program, self._settings
        depth = settings.get("depth", self._default_depth)
        if settings.get("depth_bound") == "true" and isinstance(depth, int):
            program.depth = max(depth, 1)
        if settings.get("single_var") == "true":
            program.clauses = [
                clause if clause.is_certain else replace(clause, single_choice=True)
                for clause in program.clauses
            ]

    def _declare(self, groups: tuple[PrologTerm, ...]) -> None:
        for group in groups:
            for item in arguments_of(group, LIST) or operands(group, ","):
                match item:
                    case Struct("/", (str(predicate), int(arity))):
                        self.program.declared.append((predicate, arity))

    def _set(self, name: PrologTerm, value: PrologTerm, origin: str) -> None:
        match name, value:
            case ("depth", int()) | ("depth_bound" | "single_var", "true" | "false"):
                self._settings[str(name)] = value
            case _ if name not in _HARMLESS_SETTINGS:
                warn(f"{origin}: the setting {prolog_text(name)}={prolog_text(value)} is ignored.")


def _asked_literal(goal: PrologTerm, place: str, with_actions: bool) -> Literal:
    """An atom or its negation. With `with_actions`, `do(a)` and `do(\\+ a)` are cplint's."""
    if with_actions and (action := arguments_of(goal, "do", 1)):
        forced = _asked_literal(action[0], place, False)
        return forced._replace(predicate=ACTION + forced.predicate)
    try:
        found = literal(goal)
    except Unsupported as error:
        raise RelearnError(
            f"{place}: expected a function-free atom such as p(a,X), not {error.construct}."
        ) from None
    if found.is_builtin:
        raise RelearnError(f"{place}: expected an atom such as p(a,X), not {literal_text(found)}.")
    return found
