"""One pass over a learning file, and then its worlds. Directives are read, never run."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from relearn.catalog.fact_predicates import FALSE, with_role
from relearn.catalog.schema import Declarations
from relearn.errors import RelearnError
from relearn.formats.aleph import AlephReader
from relearn.formats.cplint.folds import read_folds
from relearn.formats.cplint.keys import Keys
from relearn.formats.cplint.settings import SYSTEMS, learner_settings
from relearn.formats.fact_tables import Row
from relearn.formats.facts import FactSource
from relearn.formats.knowledge import PLAIN_VALUES, Knowledge, check_head
from relearn.formats.prolog.bodies import goals_in, signature_of, with_goals
from relearn.formats.prolog.clauses import clauses_of, head_and_body, is_annotated, tying_warning
from relearn.formats.prolog.files import read_sentences
from relearn.formats.prolog.goals import Unsupported, atom, constant, is_built_in, literal
from relearn.formats.prolog.modes import read_mode, read_signature
from relearn.formats.prolog.terms import (
    LIST,
    PrologTerm,
    Struct,
    is_ground,
    operands,
    parts,
)
from relearn.logic.clauses import Signature
from relearn.logic.modes import DisjunctiveHead, Lookahead
from relearn.runtime import without_collection
from relearn.textfile import read_text

_DECLARATIONS = frozenset(
    {
        *[("output", 1), ("input", 1), ("input_cw", 1), ("determination", 2), ("fold", 2)],
        *[("modeh", 2), ("modeh", 4), ("modeb", 2), ("bg", 1), ("in", 1)],
        *[("lookahead", 2), ("lookahead_cons", 2), ("lookahead_cons_var", 2), ("banned", 2)],
    }
)
_NOT_FACTS = frozenset({":-", "?-", "<-", "-->", ":", "::", ";", ",", "begin", "end", "neg"})
_NOT_FACTS |= {name for name, _ in _DECLARATIONS}
_INTERPRETATIONS = re.compile(r"^-{3,}\s+evidence\(", re.MULTILINE)


@without_collection()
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
    settings: dict[str, tuple[PrologTerm, str]] = field(default_factory=dict)
    system: str = "liftcover"
    models: dict[str, None] = field(default_factory=dict)
    fold_clauses: list[tuple[PrologTerm, str]] = field(default_factory=list)
    loose_facts: dict[Signature, list[Row]] = field(default_factory=lambda: defaultdict(list))
    """Arguments of the facts outside any block, which may begin with a key."""
    loose_clauses: list[tuple[PrologTerm, str]] = field(default_factory=list)
    background: set[Signature] = field(default_factory=set)
    block: tuple[str, str] | None = None
    """The open block (`model`, `bg` or `in`), and where it began."""
    world: str | None = None

    def read(self) -> None:
        in_models, loose, is_plain = self.knowledge.facts, self.loose_facts, PLAIN_VALUES.issuperset
        for term, file, line in read_sentences(self.path, self.knowledge.warnings):
            if type(term) is Struct:  # Plain facts are most of a file: keep their way short.
                name, arguments = term
                if name == "neg" and len(arguments) == 1 and type(arguments[0]) is Struct:
                    name, arguments = FALSE + arguments[0].name, arguments[0].args
                if name not in _NOT_FACTS and is_plain(map(type, arguments)):
                    if self.world is not None:
                        in_models[name, len(arguments)].append((self.world, *arguments))
                        continue
                    if self.block is None:
                        loose[name, len(arguments)].append(arguments)
                        continue
            self._sentence(term, f"{file}:{line}")
            if self.system == "aleph":
                return
        if self.block:
            kind, origin = self.block
            raise RelearnError(f"{origin}: this {kind} block is never closed. Add its end.")

    def _sentence(self, term: PrologTerm, origin: str) -> None:
        head, _ = head_and_body(term)
        match term:
            case Struct(":-" | "?-", (directives,)):
                for directive in operands(directives, ","):
                    self._directive(directive, origin)
            case Struct("begin", (Struct("model", (name,)),)) if is_ground(name):
                self._open("model", origin)
                self.world = str(constant(name))
                self.models[self.world] = None
            case Struct("end", (Struct("model", (_,)),)):
                self._close("model", origin)
            case _ if self.block and self.block[0] != "model":
                self._program_clause(term, origin, self.block[0])
            case _ if is_annotated(term):
                if self.block:
                    raise Unsupported("a probabilistic clause inside a model", origin)
                self._program_clause(term, origin, "bg")
            case _ if self.world is not None:
                self.knowledge.add_clause(_with_negatives_named(term), self.world, origin)
            case _ if signature_of(head) == ("fold", 2):
                self.fold_clauses.append((term, origin))
            case _ if signature_of(head) in _DECLARATIONS:
                self._declaration(term, origin)
            case _:
                check_head(head, origin)
                self.loose_clauses.append((_with_negatives_named(term), origin))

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

    def _declaration(self, term: PrologTerm, origin: str) -> None:
        known = self.knowledge
        match term:
            case Struct("output", (signature,)):
                self.targets.append(known.declare(signature, origin))
            case Struct("input" | "input_cw", (signature,)):
                self.inputs.append(known.declare(signature, origin))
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
            self.background.add(signature_of(head_and_body(term)[0]))
            self.knowledge.add_clause(term, None, origin)
            return
        try:
            label = f"p{len(known.program)}"
            known.program += clauses_of(term, origin, fixed=kind == "bg", label=label)
            known.warnings += filter(None, [tying_warning(term, origin)])
        except Unsupported as error:
            known.warnings.append(f"{error} The clause is left out of the file's program.")

    def source(self) -> FactSource:
        known = self.knowledge
        if not (known.facts or self.loose_facts or self.loose_clauses or self.models):
            raise RelearnError(
                f"{self.path} holds no facts. Give a learning file, or pass a program as --program."
            )
        targets = tuple(dict.fromkeys(self.targets or [mode.signature for mode in known.heads]))
        folds = read_folds(self.fold_clauses, self._clauses_for, known.warnings)
        rules = self._loose_rules()
        worlds = self._place_in_worlds(targets, folds, rules)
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
            extras={"system": self.system},
        )
        return known.source(declarations, self.inputs)

    def _clauses_for(self, name: str, arity: int) -> list[PrologTerm]:
        """What a computed fold may call."""
        if (name, arity) == ("int", 1):  # cplint's own list of the models.
            return [Struct(name, (model,)) for model in self.models]
        facts = [Struct(name, row) for row in self.loose_facts.get((name, arity), ())]
        clauses = [term for term, _ in self.fold_clauses + self.loose_clauses]
        return [*facts, *(c for c in clauses if signature_of(head_and_body(c)[0]) == (name, arity))]

    def _loose_rules(self) -> list[tuple[PrologTerm, str]]:
        """Move the ground loose clauses to the facts, and return the others.

        Facts such as `lost(game(1,2))` that a rule takes apart get a predicate per inner name.
        """
        goals = [g for term, _ in self.loose_clauses for g in goals_in(head_and_body(term)[1])]
        wrappers = {_wrapper(goal) for goal in goals if not is_ground(goal)} - {None}

        def unwrapped(goal: PrologTerm) -> PrologTerm:
            if (name := _wrapper(goal)) in wrappers:
                return Struct(str(name), parts(parts(goal)[1][0])[1])
            return goal

        rules: list[tuple[PrologTerm, str]] = []
        for term, origin in self.loose_clauses:
            head, body = head_and_body(term)
            head = unwrapped(head)
            if body == "true" and is_ground(head):
                self.loose_facts[signature_of(head)].append(self.knowledge.values(parts(head)[1]))
            else:
                rules.append((Struct(":-", (head, with_goals(body, unwrapped))), origin))
        return rules

    def _place_in_worlds(
        self,
        targets: Iterable[Signature],
        folds: dict[str, tuple[str, ...]],
        rules: list[tuple[PrologTerm, str]],
    ) -> tuple[str, ...]:
        """Hand the loose facts and rules to the knowledge without their keys; list the worlds."""
        known = self.knowledge
        loose = {*self.loose_facts, *(signature_of(head_and_body(rule)[0]) for rule, _ in rules)}
        examples = [
            with_role(role, (name, arity + 1)) for name, arity in targets for role in ("", FALSE)
        ]
        has_keys = bool(self.models or loose.intersection(examples) or (folds and not examples))
        in_program = [lit.signature for c in known.program for lit in (*c.heads, *c.body)]
        declared = {*known.declared, *known.facts, *in_program} - self.background
        keys = Keys(declared if has_keys else (), self.background, [rule for rule, _ in rules])

        in_folds = dict.fromkeys(world for members in folds.values() for world in members)
        keyed = {s: rows for s, rows in self.loose_facts.items() if s in keys}
        seen = self.models | {str(row[0]): None for rows in keyed.values() for row in rows}
        for signature, rows in self.loose_facts.items():
            if (
                signature not in keyed
                and signature not in keys.in_rules
                and signature not in declared
            ):
                starts = [str(row[0]) for row in rows if row and has_keys]
                if 2 * sum(start in seen or start in in_folds for start in starts) > len(rows):
                    keyed[signature] = rows
                    seen |= dict.fromkeys(starts)
            if signature in keyed:
                known.facts[signature[0], signature[1] - 1] += [(str(r[0]), *r[1:]) for r in rows]
            else:
                known.facts[signature] += [(None, *row) for row in rows]
        for rule, origin in rules:
            try:
                known.rules.append((keys.rule_without_key(rule), origin))
            except Unsupported as error:
                signature = signature_of(keys.without_key(head_and_body(rule)[0]))
                known.unavailable.setdefault(signature, str(Unsupported(error.construct, origin)))

        if strangers := [world for world in in_folds if world not in seen]:
            known.warnings.append(
                f"{self.fold_clauses[0][1]}: the folds name {len(strangers):,} mega-examples that "
                f"have no facts, such as {strangers[0]}."
            )
        if not has_keys:
            return ()
        labelled = {str(row[0]): None for s in examples for row in keyed.get(s, ())}
        return tuple(self.models | in_folds | labelled | ({} if folds else seen))


def _wrapper(goal: PrologTerm) -> str | None:
    match goal:
        case Struct(outer, (Struct(inner, _),)) if inner != LIST and not is_built_in(goal):
            return f"${outer}:{inner}"
    return None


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
    return Struct(":-", (named(head), with_goals(body, named)))
