"""What a program's directives say: its sections, its settings and its declared predicates."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from relearn.formats.lpad.program import Program
from relearn.formats.prolog.directives import unrun_warning
from relearn.formats.prolog.terms import (
    LIST,
    PrologTerm,
    Struct,
    arguments_of,
    operands,
    parts,
    prolog_text,
)
from relearn.runtime import warn

_SECTIONS = {"lpad": "lpad", "plp": "lpad", "in": "in", "bg": "bg"}
_ENGINES = frozenset({"pita", "pitaind", "mc", "mcintyre", "kbest", "viterbi"})
_DEFAULT_DEPTHS = {"set_pita": 5, "set_pitaind": 5, "set_mc": 2}
"""cplint's, for a program that asks for a depth bound without giving one."""
_LEARNERS = frozenset({"set_sc", "set_lift", "set_lm"})
# Settings for speed, and for the precision of sampling, where we are exact or state our own error.
_HARMLESS_SETTINGS = frozenset(
    {"epsilon_parsing", "bagof", "compiling", "tabling", "k", "min_error", "max_samples"}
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
