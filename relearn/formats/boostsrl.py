"""BoostSRL's folders of examples, facts and modes.

Each folder of examples and facts is a world; a `train` beside a `test` is a fixed split. The
statements are not quite Prolog: they have `//` comments, and constants in any case.
"""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from relearn.catalog.fact_predicates import FALSE, TRUE, distinct_name
from relearn.catalog.schema import Declarations
from relearn.errors import RelearnError
from relearn.formats.fact_tables import Row
from relearn.formats.facts import FactSource
from relearn.formats.knowledge import Knowledge
from relearn.formats.prolog.files import MAX_INCLUDE_DEPTH, existing_file
from relearn.formats.prolog.reader import read_term
from relearn.formats.prolog.terms import PrologTerm
from relearn.logic.clauses import Signature
from relearn.logic.modes import Mode, Placeholder
from relearn.logic.printing import atom_text
from relearn.logic.terms import Value
from relearn.logic.values import number_in
from relearn.textfile import read_text

_ROLES = {"_facts.txt": "", "_pos.txt": TRUE, "_neg.txt": FALSE}
_KEYWORD = re.compile(r"([A-Za-z]\w*)\s*:(?!-)\s*(.*)", re.DOTALL)
_SETTINGS = {"maxtreedepth": "max_depth"}
_QUOTED = r""""[^"\n]*+"|(?<!\w)'[^'\n]*+'"""
_COMMENT = re.compile(rf"({_QUOTED})|(?://|%)[^\n]*|/\*(?s:.*?)(?:\*/|\Z)")
# A statement ends at a full stop that follows a bracket, or comes before a space.
_STATEMENT = re.compile(rf"""\s*+((?:[^.'"]++|{_QUOTED}|['"]|(?<!\))\.(?=\S))*+)(\.|\Z)""")
_ATOM = re.compile(r"([^\W\d][\w-]*+)\s*+(?:\((.*)\))?", re.DOTALL)
_ARGUMENT = re.compile(rf"""\s*+({_QUOTED}|[^\s,()\[\]"]++)\s*+(,|\Z)""")
_PLAIN = r' *+(?:[\w.-]++|"[^",\n]*+") *+'
_PLAIN_LINE = re.compile(rf"^([^\W\d]\w*+)\(({_PLAIN}(?:,{_PLAIN})*+)\)\.$", re.MULTILINE)
_REGRESSION_EXAMPLE = re.compile(r"(?is)regressionExample\s*\(\s*(.*\))\s*,\s*(\S+?)\s*\)")
_RULE_TOKEN = re.compile(rf"{_QUOTED}|[0-9][\w.]*|([^\W\d]\w*)(\s*\()?|<=|!=")
_OPERATOR_WORDS = frozenset({"is", "mod", "not", "true", "fail", "false"})

# Our modes cannot insist that a variable be new (`^`) or not the head's (backquote).
_MARKERS = {"+": "+", "$": "+", "=": "+", "-": "-", "^": "-", "`": "-", "*": "-", "#": "#"}
_MARKERS |= {"&": "-#", ":": "+#"}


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
    if plain and not reader.knowledge.bodies:
        reader.read_background(plain[0])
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


class _ConvertedConstants(dict[str, Value]):
    """Each spelling is converted once, and its occurrences share one object."""

    def __missing__(self, spelling: str) -> Value:
        return self.setdefault(spelling, _constant(spelling.strip()))


@dataclass
class _Reader:
    knowledge: Knowledge = field(default_factory=Knowledge)
    _settings: dict[str, int] = field(default_factory=dict)
    _lowercase_variables: bool | None = None
    _rules: list[tuple[str, str | None, str]] = field(default_factory=list)
    _spelling: dict[str, str] = field(default_factory=dict)
    """BoostSRL ignores the case of predicates: each keeps the spelling that it is first met in."""
    _constants: _ConvertedConstants = field(default_factory=_ConvertedConstants)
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
        for text, line in _statements(self._text(path), str(path)):
            origin = f"{path}:{line}"
            keyword = _KEYWORD.fullmatch(text)
            if keyword and keyword[1].casefold() == "import":
                name = str(_constant(keyword[2]))
                imported = existing_file(path.parent, name, f"{name}.txt")
                if imported is None:
                    raise RelearnError(
                        f"{origin}: there is no file {name} to import. Check the path."
                    )
                self.read_background(imported, depth + 1)
            elif keyword:
                self._keyword(keyword[1].casefold(), keyword[2], origin)
            elif _is_mode(text):
                self._keyword("mode", text, origin)
            elif ":-" in text:
                self._rules.append((text, None, origin))
            else:
                signature, row = self._atom(text, origin)
                self.knowledge.facts[signature].append((None, *row))

    def _keyword(self, keyword: str, text: str, origin: str) -> None:
        if keyword == "mode":
            name, arguments = _split_atom(re.sub(r"(?s)(?<=\))\s+\w+\s*=.*", "", text), origin)
            for mode in _modes(self._spelled(name), arguments, origin):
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
        if (plain := _plain_atoms(content)) is not None:
            converted = self._constants.__getitem__
            for name, inside in plain:
                row = (world, *map(converted, inside.split(",")))
                rows[name, len(row) - 1].append(row)
        for text, line in _statements(content, str(path)) if plain is None else ():
            origin = f"{path}:{line}"
            if keyword := _KEYWORD.fullmatch(text):
                self._keyword(keyword[1].casefold(), keyword[2], origin)
            elif not role and re.match(r"[^\"']*:-", text):
                self._rules.append((text, world, origin))
            elif example := _regression_example(text, origin):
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
        name, arguments = _split_atom(text, origin)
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
            term = _rule(text, origin, lowercase_variables=lowercase, spelling=self._spelling)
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


def _statements(text: str, file: str) -> Iterator[tuple[str, int]]:
    """Each statement without its full stop, and its line."""
    if "/" in text or "%" in text:
        text = _COMMENT.sub(lambda match: match[1] or "\n" * match[0].count("\n") + " ", text)
    line, counted = 1, 0
    for match in _STATEMENT.finditer(text):
        statement, stop = match.groups()
        if statement:
            start = match.start(1)
            line += text.count("\n", counted, start)
            counted = start
            if not stop:
                raise RelearnError(f"{file}:{line}: this statement never ends. Add a full stop.")
            yield statement.rstrip(), line


def _plain_atoms(text: str) -> list[tuple[str, str]] | None:
    """Each atom's name and argument list, if the text is nothing but one plain atom per line.

    Nearly every file of facts or examples is, and one pass takes it many times faster.
    """
    atoms = _PLAIN_LINE.findall(text)
    return atoms if len(atoms) == text.strip().count("\n") + 1 else None


def _split_atom(text: str, origin: str) -> tuple[str, list[str]]:
    """The name of `p(a,b)`, and its arguments as written."""
    atom = _ATOM.fullmatch(text)
    inside, offset, arguments = (atom[2] or "").strip() if atom else "", 0, []
    while offset < len(inside) and (argument := _ARGUMENT.match(inside, offset)):
        arguments.append(argument[1])
        offset = argument.end()
    if not atom or offset < len(inside) or inside.endswith(","):
        raise RelearnError(
            f"{origin}: syntax error in {text.splitlines()[0][:60]!r}. Expected a flat atom and a "
            "full stop, such as friends(ann,bob)."
        )
    return atom[1], arguments


def _regression_example(text: str, origin: str) -> tuple[str, float] | None:
    """The atom and the number of `regressionExample(price(h1),19.6)`; None for anything else."""
    if not text.casefold().startswith("regressionexample"):
        return None
    found = _REGRESSION_EXAMPLE.fullmatch(text)
    value = number_in(found[2]) if found else None
    if found is None or value is None:
        raise RelearnError(
            f"{origin}: cannot read {text.splitlines()[0][:60]!r}. Write an atom and its number, "
            "as in regressionExample(price(h1),19.6)."
        )
    return found[1], float(value)


def _constant(text: str) -> Value:
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text[1:-1]
    number = number_in(text)
    is_long_id = isinstance(number, float) and text.lstrip("-").isdigit()
    return text if number is None or is_long_id else number


def _is_mode(text: str) -> bool:
    """Whether a statement without `mode:` is a mode all the same."""
    return ":-" not in text and bool(re.match(r"[^(]*\((?:[^\"']*,)?\s*[-+#`^@][^\W\d]", text))


def _modes(name: str, arguments: list[str], origin: str) -> list[Mode]:
    """The modes that one declaration stands for: `&` and `:` each allow two markers."""
    choices: list[list[Placeholder | Value]] = []
    for argument in arguments:
        marker, rest = argument[0], re.sub(r"[!$][0-9]*$", "", argument[1:])
        if marker == "@" and rest:
            choices.append([_constant(rest)])
        elif marker in _MARKERS and rest:
            choices.append([Placeholder(each, rest.casefold()) for each in _MARKERS[marker]])
        else:
            raise RelearnError(
                f"{origin}: the mode's argument {argument!r} needs a marker and a type, such as "
                "+person, -person or #level."
            )
    return [Mode(name, each) for each in itertools.islice(itertools.product(*choices), 256)]


def _rule(
    text: str, origin: str, *, lowercase_variables: bool, spelling: dict[str, str]
) -> PrologTerm:
    """A background rule as a Prolog term. `spelling` maps a predicate's folded name to ours."""

    def as_prolog(match: re.Match[str]) -> str:
        word = match[1]
        if word is None:
            return {"<=": "=<", "!=": "\\="}.get(match[0], match[0])
        if word in _OPERATOR_WORDS:
            return match[0]
        if match[2]:
            return f"{atom_text(spelling.get(word.casefold(), word))}("
        if word[0] == "_" or not lowercase_variables:
            return word
        return f"V_{word}" if word[0].islower() else atom_text(word)

    try:
        return read_term(_RULE_TOKEN.sub(as_prolog, text), origin)
    except RelearnError as error:
        raise RelearnError(
            f"{origin}: {str(error).removeprefix(origin).split(': ', 1)[1]}"
        ) from None
