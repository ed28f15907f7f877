"""One pass over a learning file, and then its worlds. Directives are read, never run."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from relearn.catalog.fact_predicates import FALSE
from relearn.catalog.schema import Declarations
from relearn.errors import RelearnError
from relearn.formats.aleph import AlephReader
from relearn.formats.cplint.folds import read_folds
from relearn.formats.cplint.outside_worlds import Loose
from relearn.formats.cplint.settings import SYSTEMS, learner_settings
from relearn.formats.fact_tables import Row
from relearn.formats.facts import FactSource
from relearn.formats.knowledge import Knowledge
from relearn.formats.lpad.idioms import spelled_out
from relearn.formats.prolog.clauses import (
    ODD_NAMES,
    clauses_of,
    head_and_body,
    is_annotated,
    no_clause_warning,
    tying_warning,
)
from relearn.formats.prolog.directives import directive_goals
from relearn.formats.prolog.fact_runs import FactRun
from relearn.formats.prolog.files import read_with_runs
from relearn.formats.prolog.goals import (
    NEGATIONS,
    Unsupported,
    atom,
    constant,
    literal,
    negated_goal,
    signature_of,
    value_of,
    with_goals,
)
from relearn.formats.prolog.modes import read_mode, read_signature
from relearn.formats.prolog.terms import (
    PLAIN_VALUES,
    PrologTerm,
    Struct,
    is_ground,
    is_plain_list,
    parts,
)
from relearn.logic.clauses import Signature
from relearn.logic.modes import DisjunctiveHead, Lookahead
from relearn.logic.terms import Var
from relearn.textfile import read_text

_DECLARATIONS = frozenset(
    {
        *[("output", 1), ("input", 1), ("input_cw", 1), ("determination", 2), ("fold", 2)],
        *[("modeh", 2), ("modeh", 4), ("modeb", 2), ("bg", 1), ("in", 1)],
        *[("lookahead", 2), ("lookahead_cons", 2), ("lookahead_cons_var", 2), ("banned", 2)],
    }
)
_NOT_FACTS = frozenset({":-", "?-", "<-", "-->", ":", "::", ";", ",", "begin", "end", "neg"})
_NOT_FACTS |= {name for name, _ in _DECLARATIONS} | {"prob", "evidence", *NEGATIONS, *ODD_NAMES}
_INTERPRETATIONS = re.compile(r"^-{3,}\s+evidence\(", re.MULTILINE)


def read_cplint(path: str | Path) -> FactSource:
    """The facts, rules and declarations of a cplint or LIFTCOVER learning file.

    A file in the one-file form of Aleph, which looks much the same, is read as that.
    """
    file = _File(Path(path))
    try:
        file.read()
    except RelearnError:
        if file.path.is_file() and _INTERPRETATIONS.search(read_text(path)):
            raise RelearnError(
                f"{path} holds ProbLog's interpretations, which are not a source. Put each between "
                "begin(model(N)) and end(model(N)), with a false atom as neg(a), and name the "
                "observed predicates with --target."
            ) from None
        raise
    if file.system == "aleph":
        reader = AlephReader()
        reader.read(file.path)
        return reader.source()
    return file.source()


@dataclass
class _File:
    path: Path
    knowledge: Knowledge = field(default_factory=Knowledge)
    targets: list[Signature] = field(default_factory=list)
    inputs: list[Signature] = field(default_factory=list)
    closed_inputs: dict[Signature, str] = field(default_factory=dict)
    settings: dict[str, tuple[PrologTerm, str]] = field(default_factory=dict)
    system: str = "liftcover"
    models: dict[str, None] = field(default_factory=dict)
    fold_clauses: list[tuple[PrologTerm, str]] = field(default_factory=list)
    loose: Loose = field(init=False)
    weights: dict[str, float] = field(default_factory=dict)
    """Each model's `prob/1`."""
    block: tuple[str, str] | None = None
    """The open block (`model`, `bg` or `in`), and where it began."""
    world: str | None = None

    def __post_init__(self) -> None:
        self.loose = Loose(self.knowledge)

    def read(self) -> None:
        for sentence, file, line in read_with_runs(self.path, self.knowledge.warnings):
            if isinstance(sentence, FactRun):
                if not self._took_facts(*sentence):
                    for term in sentence.terms():
                        self._sentence(term, f"{file}:{line}")
            elif not self._took_fact(sentence):
                self._sentence(sentence, f"{file}:{line}")
                if self.system == "aleph":
                    return
        if self.block:
            kind, origin = self.block
            raise RelearnError(f"{origin}: this {kind} block is never closed. Add its end.")

    def _rows_of(self, wrapper: str | None, name: str, arity: int) -> list[Row] | None:
        """Where plain facts go, which are most of a file. None if they need a closer look."""
        if name in _NOT_FACTS or wrapper not in (None, "neg") or (self.block and not self.world):
            return None
        facts = self.loose.facts if self.world is None else self.knowledge.facts
        return facts[FALSE + name if wrapper else name, arity]

    def _took_facts(self, wrapper: str | None, name: str, columns: Sequence[Sequence[Any]]) -> bool:
        if (rows := self._rows_of(wrapper, name, len(columns))) is not None:
            worlds = [] if self.world is None else [[self.world] * len(columns[0])]
            rows += zip(*worlds, *columns, strict=True)
        return rows is not None

    def _took_fact(self, term: Any) -> bool:
        wrapper, (name, arguments) = None, parts(term)
        if name == "neg" and len(arguments) == 1 and type(arguments[0]) is Struct:
            wrapper, (name, arguments) = name, arguments[0]
        if not arguments or not all(type(a) in PLAIN_VALUES or is_plain_list(a) for a in arguments):
            return False
        if (rows := self._rows_of(wrapper, name, len(arguments))) is not None:
            values = self.knowledge.values(arguments)
            rows.append(values if self.world is None else (self.world, *values))
        return rows is not None

    def _sentence(self, term: PrologTerm, origin: str) -> None:
        match term:
            case Struct(":-" | "?-", (_,)):
                for directive in directive_goals(term):
                    self._directive(directive, origin)
            case Struct("prob", (weight,)) if (
                self.world and ("prob", 1) not in self.knowledge.declared
            ):
                self.weights[self.world] = _weight(weight, origin)
            case Struct("begin", (Struct("model", (name,)),)) if is_ground(name):
                self._open("model", origin)
                self.world = str(constant(name))
                self.models[self.world] = None
            case Struct("end", (Struct("model", (_,)),)):
                self._close("model", origin)
            case _:
                self._clause(term, origin)

    def _clause(self, term: PrologTerm, origin: str) -> None:
        head, _ = head_and_body(term)
        if self.block and self.block[0] != "model":
            self._program_clause(term, origin, self.block[0])
        elif is_annotated(term):
            if self.block:
                raise Unsupported("a probabilistic clause inside a model", origin)
            self._program_clause(term, origin, "bg")
        elif self.world is not None:
            self.knowledge.add_clause(_with_negatives_named(term), self.world, origin)
        elif signature_of(head) == ("fold", 2):
            self.fold_clauses.append((term, origin))
        elif signature_of(head) in _DECLARATIONS:
            self._declaration(term, origin)
        elif clause := self.knowledge.understood(_with_negatives_named(term), origin):
            self.loose.clauses.append((clause, origin))

    def _open(self, kind: str, origin: str) -> None:
        if self.block:
            raise RelearnError(
                f"{origin}: the block begun at {self.block[1]} is still open. End it first."
            )
        self.block = kind, origin

    def _close(self, kind: str, origin: str) -> None:
        if not self.block or self.block[0] != kind:
            raise RelearnError(f"{origin}: no {kind} block is open. Add its begin, or remove this.")
        self.block = self.world = None

    def _directive(self, directive: PrologTerm, origin: str) -> None:
        match directive:
            case "begin_bg" | "begin_in":
                self._open(str(directive).removeprefix("begin_"), origin)
            case "end_bg" | "end_in":
                self._close(str(directive).removeprefix("end_"), origin)
            case "aleph" | "begin_in_pos":
                self.system = "aleph"
            case "sc" | "lemur":
                self.system = "slipcover" if directive == "sc" else "lemur"
            case Struct(setter, (str(name), value)) if setter in SYSTEMS:
                self.system = SYSTEMS[setter]
                self.settings[name] = value, origin
            case Struct("modeh" | "modeb" | "determination", (_, _)):
                self._declaration(directive, origin)
            case _:
                if (clause := self.knowledge.asserted(directive, origin)) is not None:
                    self._sentence(clause, origin)

    def _declaration(self, term: PrologTerm, origin: str) -> None:
        known = self.knowledge
        match term:
            case Struct("output", (signature,)):
                self.targets.append(known.declare(signature, origin))
            case Struct("input" | "input_cw", (signature,)):
                self.inputs.append(known.declare(signature, origin))
                if term.name == "input_cw":
                    self.closed_inputs[self.inputs[-1]] = origin
            case Struct("determination", (head, body)):
                known.add_determination(head, body, origin)
            case Struct("modeh" | "modeb" as kind, (recall, mode)):
                known.add_mode(
                    known.heads if kind == "modeh" else known.bodies, recall, mode, origin
                )
            case Struct("bg" | "in" as kind, (Struct("[]", clauses),)):
                for clause in clauses:
                    self._program_clause(clause, origin, kind)
            case _:
                try:
                    self._search_hint(term, origin)
                except Unsupported as error:
                    known.warnings.append(
                        f"{origin}: ignored, since relearn cannot use {error.construct}."
                    )

    def _search_hint(self, term: PrologTerm, origin: str) -> None:
        match term:
            case Struct(name, (trigger, Struct("[]", followers))) if name.startswith("lookahead"):
                lookahead = Lookahead(literal(trigger), tuple(map(literal, followers)))
                self.knowledge.lookaheads.append(lookahead)
                if name != "lookahead":
                    self.knowledge.warnings.append(f"{origin}: {name}/2 is read as lookahead/2.")
            case Struct(
                "modeh", (recall, Struct("[]", modes), Struct("[]", atoms), Struct("[]", body))
            ):
                head = DisjunctiveHead(
                    tuple(read_mode(recall, mode, origin) for mode in modes),
                    tuple(map(atom, atoms)),
                    tuple(read_signature(signature, origin) for signature in body),
                )
                self.knowledge.disjunctive_heads.append(head)
            case _:
                name, arity = signature_of(head_and_body(term)[0])
                raise Unsupported(f"{name}/{arity} in this form")

    def _program_clause(self, term: PrologTerm, origin: str, kind: str) -> None:
        """A clause of the initial program or of the background. Neither has keys."""
        known = self.knowledge
        if kind == "bg" and not is_annotated(term):
            self.loose.background.add(signature_of(head_and_body(term)[0]))
            self.knowledge.add_clause(term, None, origin)
            return
        try:
            label, (head, body) = f"p{len(known.program)}", head_and_body(term)
            if note := no_clause_warning(head, origin):
                known.warnings.append(note)
                return
            term = Struct(":-", (spelled_out(head, origin), body))
            known.program += clauses_of(term, origin, fixed=kind == "bg", label=label)
            known.warnings += filter(None, [tying_warning(term, origin)])
        except Unsupported as error:
            known.warnings.append(f"{error} The clause is left out of the file's program.")

    def source(self) -> FactSource:
        known = self.knowledge
        if not (known.facts or self.loose.facts or self.loose.clauses or self.models):
            raise RelearnError(
                f"{self.path} holds no facts. Give a learning file, or pass a program as --program."
            )
        targets = tuple(dict.fromkeys(self.targets or [mode.signature for mode in known.heads]))
        folds = read_folds(self.fold_clauses, self._clauses_for, known.warnings)
        worlds = self.loose.place_in_worlds(self.models, targets, folds)
        if strangers := self.loose.worlds_without_facts:
            known.warnings.append(
                f"{self.fold_clauses[0][1]}: the folds name {len(strangers):,} worlds that have no "
                f"facts, such as {strangers[0]}."
            )
        lists_negatives = any(name.startswith(FALSE) for name, _ in known.facts)
        is_given = self.settings.get("neg_ex", ("cw",))[0] == "given"
        declarations = Declarations(
            "cplint",
            targets,
            worlds=worlds,
            folds=folds if worlds else {},
            # Without head modes there are no types to take the product of.
            closed_world=not is_given and (bool(known.heads) or not lists_negatives),
            settings=learner_settings(self.settings, self.system, known.warnings),
            extras={"system": self.system, **self._extras()},
        )
        concluded = {head.signature for clause in known.program for head in clause.heads}
        known.warnings += [
            f"{origin}: {name}/{arity} also has clauses, which relearn uses though it is input_cw."
            for (name, arity), origin in self.closed_inputs.items()
            if (name, arity) in concluded and (name, arity) not in targets
        ]
        return known.source(declarations, self.inputs)

    def _extras(self) -> dict[str, Any]:
        extras: dict[str, Any] = {}
        if self.system == "slipcover" and "single_var" not in self.settings:
            extras["single_var_unset"] = True
        if self.weights:
            # To cplint a model without `prob/1` has probability 1/n, and to us it has weight 1.
            are_counts = len(self.weights) == len(self.models) and min(self.weights.values()) >= 1
            scale = 1 if are_counts else len(self.models)
            extras["world_weights"] = {world: p * scale for world, p in self.weights.items()}
        return extras

    def _clauses_for(self, name: str, arity: int) -> list[PrologTerm]:
        """What a computed fold may call."""
        if (name, arity) == ("int", 1):  # cplint's own list of the models.
            return [Struct(name, (model,)) for model in self.models]
        facts = [Struct(name, row) for row in self.loose.facts.get((name, arity), ())]
        clauses = [term for term, _ in self.fold_clauses + self.loose.clauses]
        return [*facts, *(c for c in clauses if signature_of(head_and_body(c)[0]) == (name, arity))]


def _weight(term: PrologTerm, origin: str) -> float:
    weight = value_of(term)
    if weight is None or weight < 0:
        raise RelearnError(
            f"{origin}: prob/1 gives a model its weight, so it takes a number from 0. If it is a "
            "predicate of your own, declare it first with input(prob/1)."
        )
    return float(weight)


def _with_negatives_named(clause: PrologTerm) -> PrologTerm:
    """The clause with each `neg(p(..))` as an atom of the predicate that lists p's false atoms."""

    def named(goal: PrologTerm) -> PrologTerm:
        match goal:
            case Struct("neg", (str(name),)):
                return FALSE + name
            case Struct("neg", (Struct(name, arguments),)) if arguments:
                return Struct(FALSE + name, arguments)
        return goal

    head, body = head_and_body(clause)
    match head:  # The other ways to say that an atom is true or false.
        case Struct("evidence", (Struct() | str() as atom, "true" | "false" as truth)):
            head = atom if truth == "true" else Struct("neg", (atom,))
        case _ if (negated := negated_goal(head)) is not None and not isinstance(negated, Var):
            head = Struct("neg", (negated,))
    return Struct(":-", (named(head), with_goals(body, named)))
