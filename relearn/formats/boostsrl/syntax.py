"""BoostSRL's statements. It is not quite Prolog: `//` comments, and constants in any case."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

from relearn.errors import RelearnError
from relearn.formats.prolog.reader import read_term
from relearn.formats.prolog.terms import PrologTerm
from relearn.logic.modes import Mode, Placeholder
from relearn.logic.printing import atom_text
from relearn.logic.terms import Value
from relearn.logic.values import number_in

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


def statements(text: str, file: str) -> Iterator[tuple[str, int]]:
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


def plain_atoms(text: str) -> list[tuple[str, str]] | None:
    """Each atom's name and argument list, if the text is nothing but one plain atom per line.

    Nearly every file of facts or examples is, and one pass takes it many times faster.
    """
    atoms = _PLAIN_LINE.findall(text)
    return atoms if len(atoms) == text.strip().count("\n") + 1 else None


def split_atom(text: str, origin: str) -> tuple[str, list[str]]:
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


def regression_example(text: str, origin: str) -> tuple[str, float] | None:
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


def constant(text: str) -> Value:
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text[1:-1]
    number = number_in(text)
    is_long_id = isinstance(number, float) and text.lstrip("-").isdigit()
    return text if number is None or is_long_id else number


class _ConvertedConstants(dict[str, Value]):
    """Each spelling is converted once, and its occurrences share one object."""

    def __missing__(self, spelling: str) -> Value:
        return self.setdefault(spelling, constant(spelling.strip()))


def is_mode(text: str) -> bool:
    """Whether a statement without `mode:` is a mode all the same."""
    return ":-" not in text and bool(re.match(r"[^(]*\((?:[^\"']*,)?\s*[-+#`^@][^\W\d]", text))


def modes(name: str, arguments: list[str], origin: str) -> list[Mode]:
    """The modes that one declaration stands for: `&` and `:` each allow two markers."""
    choices: list[list[Placeholder | Value]] = []
    for argument in arguments:
        marker, rest = argument[0], re.sub(r"[!$][0-9]*$", "", argument[1:])
        if marker == "@" and rest:
            choices.append([constant(rest)])
        elif marker in _MARKERS and rest:
            choices.append([Placeholder(each, rest.casefold()) for each in _MARKERS[marker]])
        else:
            raise RelearnError(
                f"{origin}: the mode's argument {argument!r} needs a marker and a type, such as "
                "+person, -person or #level."
            )
    return [Mode(name, each) for each in itertools.islice(itertools.product(*choices), 256)]


def rule(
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
