"""Aleph's files: background and modes in `.b`, positive examples in `.f`, negative ones in `.n`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from relearn.catalog.fact_predicates import FALSE, TRUE, with_role
from relearn.catalog.schema import Declarations
from relearn.errors import RelearnError
from relearn.formats.facts import FactSource
from relearn.formats.knowledge import Knowledge
from relearn.formats.prolog.clauses import head_and_body
from relearn.formats.prolog.directives import directive_goals
from relearn.formats.prolog.fact_runs import FactRun
from relearn.formats.prolog.files import existing_file, read_with_runs
from relearn.formats.prolog.goals import signature_of
from relearn.formats.prolog.terms import PrologTerm, Struct, is_ground, prolog_text
from relearn.logic.clauses import Signature
from relearn.logic.modes import Mode, Placeholder

# The one-file form, of Aleph's port to SWI-Prolog, marks its examples with directives.
_SECTIONS = {"begin_in_pos": TRUE, "begin_in_neg": FALSE, "end_in_pos": "", "end_in_neg": ""}


def read_aleph(path: str | Path) -> FactSource:
    """`path` is any file of the triple, or their common stem."""
    path = Path(path)
    stem = path.stem if path.suffix.lower() in (".b", ".f", ".n") else path.name
    files = {
        role: existing_file(path.parent, f"{stem}.{suffix}", f"{stem}.{suffix.upper()}")
        for role, suffix in (("", "b"), (TRUE, "f"), (FALSE, "n"))
    }
    for role, suffix, content in (("", "b", "modes"), (TRUE, "f", "positive examples")):
        if files[role] is None:
            wanted = path.parent / f"{stem}.{suffix}"
            raise RelearnError(f"There is no file {wanted}. Put the {content} there.")
    reader = AlephReader()
    for role, file in files.items():
        if file is not None:
            reader.read(file, role)
    return reader.source()


class AlephReader:
    def __init__(self) -> None:
        self._knowledge = Knowledge()
        self._settings: dict[str, Any] = {}
        self._written: dict[str, Any] = {}
        self._targets: dict[Signature, None] = {}

    def read(self, path: Path, role: str = "") -> None:
        """Add a file of background knowledge or, with a role, of examples."""
        for term, file, line in read_with_runs(path, self._knowledge.warnings):
            origin = f"{file}:{line}"
            match term:
                case FactRun() if role:
                    for example in term.terms():
                        self._example(example, role, origin)
                case FactRun():
                    self._knowledge.add_run(term, None, origin)
                case Struct(":-" | "?-", (str(marker),)) if marker in _SECTIONS:
                    role = _SECTIONS[marker]
                case Struct(":-" | "?-", (_,)):
                    for directive in directive_goals(term):
                        self._directive(directive, origin)
                case _ if role:
                    self._example(term, role, origin)
                case _:
                    self._knowledge.add_clause(term, None, origin)

    def _directive(self, directive: PrologTerm, origin: str) -> None:
        known = self._knowledge
        match directive:
            case Struct("modeh", (recall, mode)):
                known.add_mode(known.heads, recall, mode, origin)
            case Struct("modeb" | "mode", (recall, mode)):
                known.add_mode(known.bodies, recall, mode, origin)
            case Struct("determination", (head, body)):
                known.add_determination(head, body, origin)
            case Struct("set" | "aleph_set", (str(name), value)):
                self._set(name, value)
            case "begin_bg" | "end_bg":
                pass
            case _:
                known.add_sentence(Struct(":-", (directive,)), None, origin)

    def _set(self, name: str, value: PrologTerm) -> None:
        """Every setting is kept for Aleph's own family. Two also guide the other learners."""
        self._written[name] = value if isinstance(value, str | int | float) else prolog_text(value)
        match name, value:
            case "clauselength", int(length) if length > 1:
                self._settings["max_literals"] = length - 1  # Aleph counts the head.
            case "i", int(layers) if layers > 0:
                self._settings["saturation_steps"] = layers

    def _example(self, term: PrologTerm, role: str, origin: str) -> None:
        if not isinstance(term, Struct) or head_and_body(term)[0] != term or not is_ground(term):
            raise RelearnError(
                f"{origin}: {prolog_text(term)[:60]} is no example. Write a ground atom, such as "
                "eastbound(train1)."
            )
        row = (None, *self._knowledge.values(term.args))
        self._knowledge.facts[with_role(role, signature_of(term))].append(row)
        self._targets[signature_of(term)] = None

    def source(self) -> FactSource:
        known = self._knowledge
        if not known.heads:  # mode/2 declares heads and bodies alike.
            known.heads += [mode for mode in known.bodies if mode.signature in self._targets]
        in_bodies = {a.type for m in known.bodies for a in m.args if isinstance(a, Placeholder)}
        known.heads = [_with_classes(mode, in_bodies) for mode in known.heads]
        declarations = Declarations("aleph", settings=self._settings)
        declarations = known.with_examples(declarations, list(self._targets))
        extras = {**declarations.extras, "aleph_settings": self._written}
        return known.source(replace(declarations, extras=extras))


def _with_classes(head: Mode, in_bodies: set[str]) -> Mode:
    """No body can give the `-class` of `class(+animal,-class)`, so it is a constant."""
    arguments = [
        a._replace(marker="#")
        if isinstance(a, Placeholder) and a.marker == "-" and a.type not in in_bodies
        else a
        for a in head.args
    ]
    return head._replace(args=tuple(arguments))
