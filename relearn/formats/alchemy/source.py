"""An Alchemy folder, or one `.db` file, as a source of facts. Each `.db` is a world and a fold."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from operator import itemgetter
from pathlib import Path

from relearn.catalog.schema import Declarations
from relearn.errors import RelearnError, nearest
from relearn.formats.alchemy.evidence import Evidence
from relearn.formats.alchemy.program import Program, read_program
from relearn.formats.fact_tables import Row, fact_source
from relearn.formats.facts import FactSource
from relearn.logic.clauses import Signature
from relearn.logic.formulas import literals_of
from relearn.logic.markov import Declaration, uncertain_name
from relearn.logic.terms import Term, Value
from relearn.textfile import read_text

_PRIOR = "prior probability"


def _files(folder: Path, suffix: str) -> list[Path]:
    return sorted(
        path
        for path in folder.iterdir()
        if path.suffix.lower() == suffix and not path.name.startswith(".") and path.is_file()
    )


def read_alchemy(path: str | Path, program: str | Path | None = None) -> FactSource:
    """A folder is declared by its `.mln` files. One `.db` is declared by `program`, and by the
    `.mln` files beside it where that does not suffice."""
    path = Path(path)
    is_folder = path.is_dir()
    databases = _files(path, ".db") if is_folder else [path]
    if not databases:
        raise RelearnError(f"{path} has no .db file. Add one for each fold.")
    declarer = _Declarer(path if is_folder else path.parent)
    if is_folder:
        declarer.read_folder(with_domains=True)
    own = None if program is None or Path(program).suffix.lower() != ".mln" else Path(program)
    if own is not None:
        declarer.add(read_program(own), own, overrides=not is_folder)
    worlds = {}
    for database in databases:
        worlds[database.stem] = evidence = Evidence()
        functions = database.with_suffix(".func")
        for file in (database, functions) if functions.is_file() else (database,):
            evidence.read(read_text(file), str(file), declarer.declaration)
    if not declarer.program.declarations:
        declarer.read_folder(with_domains=True)
    return evidence_source(declarer.program, worlds)


class _Declarer:
    """Gathers the declarations of several files into one program."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.program = folder, Program()
        self._origins: dict[str, Path] = {}
        self._has_read_folder = False

    def read_folder(self, *, with_domains: bool) -> None:
        if self._has_read_folder:
            return
        self._has_read_folder = True
        given = set(self.program.declarations)
        for file in _files(self.folder, ".mln"):
            found = read_program(file, declarations_only=True)
            for name, declaration in found.declarations.items():
                known = self.program.declarations.setdefault(name, declaration)
                first = self._origins.setdefault(name, file)
                if name not in given and known.types != declaration.types:
                    raise RelearnError(
                        f"{first} and {file} declare {name} differently. Move one of them away."
                    )
            self.program.facts += found.facts
            for name, values in found.domains.items() if with_domains else ():
                self.program.domains.setdefault(name, {}).update(values)

    def add(self, program: Program, path: Path, *, overrides: bool) -> None:
        """Take a user's program. Unless it `overrides`, its types yield to the folder's."""
        mine = self.program
        agrees = all(
            mine.declarations.get(name, declaration).types == declaration.types
            for name, declaration in program.declarations.items()
        )
        if not (overrides or agrees):
            return
        mine.declarations = program.declarations | mine.declarations
        self._origins = dict.fromkeys(program.declarations, path) | self._origins
        mine.facts += program.facts
        mine.statements += program.statements
        for name, values in program.domains.items():
            mine.domains.setdefault(name, {}).update(values)
        # A test database often lacks the labels to predict, which only the formulas name.
        for argument, type_name in _typed_arguments(program) if overrides else ():
            if isinstance(argument, int | str):
                mine.domains.setdefault(type_name, {})[argument] = None

    def declaration(self, name: str) -> Declaration:
        known = self.program.declarations
        if name not in known:
            self.read_folder(with_domains=not known)
        if name not in known:
            remedy = "Put a .mln file that declares it beside the data, or give --program."
            hint = nearest(name, known) if known else remedy
            raise RelearnError(f"the predicate {name} is not declared. {hint}")
        return known[name]


def _kinds(program: Program, worlds: Iterable[Evidence]) -> dict[str, set[type]]:
    """Whether each type has whole numbers, text, or both among its constants."""
    kinds: dict[str, set[type]] = defaultdict(set)
    for type_name, values in program.domains.items():
        kinds[type_name].update(map(type, values))
    for name, rows in (item for evidence in worlds for item in evidence.atoms.items()):
        for position, type_name in enumerate(program.declarations[name].types):
            kinds[type_name].update(map(type, map(itemgetter(position), rows)))
    for argument, type_name in _typed_arguments(program):
        kinds[type_name].add(type(argument))
    return kinds


def _typed_arguments(program: Program) -> Iterator[tuple[Term, str]]:
    for atom in (atom for s in program.statements for atom in literals_of(s.formula)):
        types = program.declarations.get(atom.predicate, Declaration("")).types
        yield from zip(atom.args, types, strict=False)


def evidence_source(program: Program, worlds: Mapping[str, Evidence]) -> FactSource:
    """The tables of these worlds under the program's declarations."""
    declared = program.declarations
    for evidence, (name, fact) in itertools.product(worlds.values(), program.facts):
        evidence.atoms[name].setdefault(fact, 1)
    kinds = _kinds(program, worlds.values())
    text = {name for name, found in kinds.items() if str in found}
    mixed = {name for name in text if int in kinds[name]}
    types: dict[Signature, tuple[str, ...]] = {d.signature: d.types for d in declared.values()}
    facts: dict[Signature, list[Row]] = defaultdict(list)
    negatives: dict[Signature, list[Row]] = defaultdict(list)
    for world, evidence in worlds.items():
        for name, atoms in evidence.atoms.items():
            signature = declared[name].signature
            uncertain = uncertain_name(name), signature[1] + 1
            rows: Iterable[tuple[Value, ...]] = atoms
            if mixed.intersection(declared[name].types):
                is_text = [type_name in text for type_name in declared[name].types]
                rows = (
                    tuple(
                        str(value) if flag else value
                        for value, flag in zip(row, is_text, strict=True)
                    )
                    for row in atoms
                )
            for row, truth in zip(rows, atoms.values(), strict=True):
                if truth in (0, 1):
                    (facts if truth else negatives)[signature].append((world, *row))
                else:
                    types[uncertain] = (*declared[name].types, _PRIOR)
                    facts[uncertain].append((world, *row, 0.5 if truth is None else truth))
    declarations = Declarations(
        "alchemy",
        worlds=tuple(worlds),
        folds={world: (world,) for world in worlds},
        extras={"exclusive": {d.name: list(d.exclusive) for d in declared.values() if d.exclusive}},
    )
    domains = {
        name: [str(value) if name in text else value for value in values]
        for name, values in program.domains.items()
    }
    return fact_source(declarations, facts, types=types, negatives=negatives, domains=domains)
