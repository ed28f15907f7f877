"""Each folder of examples and facts is a world; a `train` beside a `test` is a fixed split."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path

from relearn.catalog.fact_predicates import FALSE, TRUE, distinct_name
from relearn.catalog.schema import Declarations
from relearn.errors import RelearnError
from relearn.formats.boostsrl import syntax
from relearn.formats.fact_tables import Row
from relearn.formats.facts import FactSource
from relearn.formats.knowledge import Knowledge
from relearn.formats.prolog.files import MAX_INCLUDE_DEPTH, existing_file
from relearn.logic.clauses import Signature
from relearn.logic.modes import Mode, Placeholder
from relearn.textfile import read_text

_ROLES = {"_facts.txt": "", "_pos.txt": TRUE, "_neg.txt": FALSE}
_KEYWORD = re.compile(r"([A-Za-z]\w*)\s*:(?!-)\s*(.*)", re.DOTALL)
_SETTINGS = {"maxtreedepth": "max_depth"}


def read_boostsrl(path: str | Path) -> FactSource:
    """A folder that holds `train/` and `test/`, or `foldN/` folders, or the files themselves."""
    root = Path(path)
    worlds = _worlds(root)
    reader = _Reader()
    # Modes may stand beside the data or, for one fold of a set, a level or two above it.
    above = [root, *root.resolve().parents[:2]]
    shared = [file for file in _files(root, "_bk.txt") if root not in worlds.values()]
    own = [file for folder in worlds.values() for file in _files(folder, "_bk.txt")]
    plain = [file for folder in above if (file := existing_file(folder, "background.txt"))]
    for file in shared + own or plain[:1]:
        reader.read_background(file)
    for file in plain[:1] if not reader.knowledge.bodies else ():
        reader.read_background(file)
    for world, folder in worlds.items():
        for ending, role in _ROLES.items():
            for file in _files(folder, ending):
                reader.read_atoms(file, world, role)
    splits = {
        name.removesuffix("/test"): ((train,), (name,))
        for name in worlds
        if (train := f"{name.removesuffix('test')}train") in worlds
    }
    folds = {world: (world,) for world in worlds}
    return reader.source(Declarations("boostsrl", worlds=tuple(worlds), folds=folds, splits=splits))


def _entries(folder: Path) -> list[Path]:
    """In natural order, so that fold10 follows fold9."""
    try:
        entries = [entry for entry in folder.iterdir() if not entry.name.startswith(".")]
    except OSError as error:
        raise RelearnError(f"Cannot read {folder}: {error.strerror}. Check the path.") from None
    return sorted(entries, key=lambda e: re.sub("[0-9]+", lambda n: n[0].zfill(20), e.name))


def _files(folder: Path, ending: str) -> list[Path]:
    """`train_pos.txt`, or just `pos.txt`."""
    return [e for e in _entries(folder) if f"_{e.name.lower()}".endswith(ending) and e.is_file()]


def _worlds(root: Path) -> dict[str, Path]:
    def inside(folder: Path, pattern: str) -> list[Path]:
        return [e for e in _entries(folder) if re.fullmatch(pattern, e.name, re.I) and e.is_dir()]

    parents = [root, *inside(root, "fold.*")]
    folders = [
        folder
        for parent in parents
        for folder in inside(parent, "train|test")[::-1] or [parent]
        if _files(folder, "_pos.txt")
    ]
    if not folders:
        raise RelearnError(
            f"{root} has no examples. Put them in train/train_pos.txt, beside train_neg.txt and "
            "train_facts.txt."
        )
    return {
        "all" if folder == root else folder.relative_to(root).as_posix().lower(): folder
        for folder in folders
    }


@dataclass
class _Reader:
    knowledge: Knowledge = field(default_factory=Knowledge)
    _settings: dict[str, int] = field(default_factory=dict)
    _lowercase_variables: bool | None = None
    _rules: list[tuple[str, str | None, str]] = field(default_factory=list)
    _spelling: dict[str, str] = field(default_factory=dict)
    """BoostSRL ignores the case of predicates: each keeps the spelling that it is first met in."""
    _constants: syntax._ConvertedConstants = field(default_factory=syntax._ConvertedConstants)
    _targets: dict[Signature, None] = field(default_factory=dict)
    _values: dict[Signature, dict[Row, float]] = field(default_factory=dict)
    _ignored: dict[str, str] = field(default_factory=dict)
    """Where each keyword or parameter that we have no use for first stands."""
    _read: set[Path] = field(default_factory=set)

    def read_background(self, path: Path, depth: int = 0) -> None:
        if path.resolve() in self._read:
            return
        if depth > MAX_INCLUDE_DEPTH:
            raise RelearnError(f"{path}: files import each other over {MAX_INCLUDE_DEPTH} deep.")
        self._read.add(path.resolve())
        for text, line in syntax.statements(self._text(path), str(path)):
            origin = f"{path}:{line}"
            keyword = _KEYWORD.fullmatch(text)
            if keyword and keyword[1].casefold() == "import":
                name = str(syntax.constant(keyword[2]))
                imported = existing_file(path.parent, name, f"{name}.txt")
                if imported is None:
                    raise RelearnError(
                        f"{origin}: there is no file {name} to import. Check the path."
                    )
                self.read_background(imported, depth + 1)
            elif keyword:
                self._keyword(keyword[1].casefold(), keyword[2], origin)
            elif syntax.is_mode(text):
                self._keyword("mode", text, origin)
            elif ":-" in text:
                self._rules.append((text, None, origin))
            else:
                signature, row = self._atom(text, origin)
                self.knowledge.facts[signature].append((None, *row))

    def _keyword(self, keyword: str, text: str, origin: str) -> None:
        if keyword == "mode":
            name, arguments = syntax.split_atom(
                re.sub(r"(?s)(?<=\))\s+\w+\s*=.*", "", text), origin
            )
            for mode in syntax.modes(self._spelled(name), arguments, origin):
                self.knowledge.bodies.append(mode)
                self.knowledge.declared.setdefault(mode.signature, origin)
        elif keyword in ("usestdlogicvariables", "useprologvariables"):
            is_on = text.casefold() in ("true", "yes", "1")
            self._lowercase_variables = is_on == (keyword == "usestdlogicvariables")
        elif keyword == "setparam":
            name, _, value = (part.strip().casefold() for part in text.partition("="))
            if name in _SETTINGS and re.fullmatch("[1-9][0-9]{0,8}", value):
                self._settings[_SETTINGS[name]] = int(value)
            else:
                self._ignored.setdefault(text.partition("=")[0].strip(), origin)
        elif keyword.startswith("precompute") and ":-" in text:
            self._rules.append((text, None, origin))
        else:
            self._ignored.setdefault(keyword, origin)

    def read_atoms(self, path: Path, world: str, role: str) -> None:
        content = self._text(path)
        rows: dict[Signature, list[Row]] = defaultdict(list)
        if (plain := syntax.plain_atoms(content)) is not None:
            constant = self._constants.__getitem__
            for name, inside in plain:
                row = (world, *map(constant, inside.split(",")))
                rows[name, len(row) - 1].append(row)
        for text, line in syntax.statements(content, str(path)) if plain is None else ():
            origin = f"{path}:{line}"
            if keyword := _KEYWORD.fullmatch(text):
                self._keyword(keyword[1].casefold(), keyword[2], origin)
            elif not role and re.match(r"[^\"']*:-", text):
                self._rules.append((text, world, origin))
            elif example := syntax.regression_example(text, origin):
                signature, arguments = self._atom(example[0], origin)
                self._add_value(signature, (world, *arguments), example[1], origin)
            else:
                signature, arguments = self._atom(text, origin)
                rows[signature].append((world, *arguments))
        for (name, arity), found in rows.items():
            self.knowledge.facts[role + self._spelled(name), arity] += found
            if role:
                self._targets[self._spelled(name), arity] = None

    def _add_value(self, signature: Signature, row: Row, value: float, origin: str) -> None:
        if self._values.setdefault(signature, {}).setdefault(row, value) != value:
            raise RelearnError(f"{origin}: an earlier line gives this example another number.")

    def _with_values(self, declarations: Declarations) -> Declarations:
        """A numeric target's atoms are its examples, and `NAME_value` has their numbers too."""
        known, taken = self.knowledge, {name.casefold() for name, _ in self.knowledge.facts}
        valued = []
        for (name, arity), values in self._values.items():
            if known.facts.get((TRUE + name, arity)) or known.facts.get((FALSE + name, arity)):
                raise RelearnError(
                    f"Some examples of {name} have a number and some do not. Write each as "
                    f"regressionExample({name}(..),NUMBER)."
                )
            known.facts[TRUE + name, arity] += values
            self._targets[name, arity] = None
            valued.append([name, arity, holder := distinct_name(f"{name}_value", taken)])
            known.facts[holder, arity + 1] += [(*row, value) for row, value in values.items()]
        return replace(declarations, extras={"values": valued}) if valued else declarations

    def _text(self, path: Path) -> str:
        text = read_text(path)
        if not text.strip() and not (self._values and path.name.lower().endswith("neg.txt")):
            self.knowledge.warnings.append(f"{path} is empty.")
        return text

    def _spelled(self, name: str) -> str:
        return self._spelling.setdefault(name.casefold(), name)

    def _atom(self, text: str, origin: str) -> tuple[Signature, Row]:
        name, arguments = syntax.split_atom(text, origin)
        return (self._spelled(name), len(arguments)), tuple(
            self._constants[each] for each in arguments
        )

    def _has_lowercase_variables(self) -> bool:
        """As the files say; else when the constants are capitalised, which variables cannot be."""
        if self._lowercase_variables is not None:
            return self._lowercase_variables
        initials = [text.strip()[0] for text in self._constants]
        return sum(map(str.isupper, initials)) > sum(map(str.islower, initials))

    def source(self, declarations: Declarations) -> FactSource:
        known = self.knowledge
        lowercase = bool(self._rules) and self._has_lowercase_variables()
        for text, world, origin in self._rules:
            term = syntax.rule(text, origin, lowercase_variables=lowercase, spelling=self._spelling)
            known.add_clause(term, world, origin)
        declarations = self._with_values(declarations)
        if self._ignored:
            known.warnings.append(
                f"{next(iter(self._ignored.values()))}: relearn has nothing like these settings, "
                f"so they are ignored: {', '.join(self._ignored)}."
            )
        known.bodies[:] = dict.fromkeys(known.bodies)
        known.heads += dict.fromkeys(
            _as_head(m) for m in known.bodies if m.signature in self._targets
        )
        declarations = replace(declarations, settings=self._settings)
        return known.source(known.with_examples(declarations, list(self._targets)))


def _as_head(mode: Mode) -> Mode:
    """Every argument of an example is given, whatever the mode allows in a body."""
    return mode._replace(
        args=tuple(a._replace(marker="+") if isinstance(a, Placeholder) else a for a in mode.args)
    )
