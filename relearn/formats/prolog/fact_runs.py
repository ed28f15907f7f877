"""Ground facts with plain arguments, read without the parser. They are nearly all of a data file.

One pattern takes a single fact whole. Another takes many lines of one predicate at once, and string
methods then cut them into columns, so that no Python code runs for each fact.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from relearn.formats.prolog.terms import LIST, PrologTerm, Struct
from relearn.formats.prolog.tokens import LAYOUT, number, unquoted

_NAME = r"[a-z]\w*+"
_SIMPLE = rf"""(?:{_NAME}|-?[0-9]{{1,18}}(?:\.[0-9]++)?|'[^'\\\n]*+'|"[^"\\\n]*+")"""
_FRACTION = r"[01](?:\.[0-9]++)?"
_FLAT_LIST = rf"\[ *+{_SIMPLE} *+(?:, *+{_SIMPLE} *+)*+\]"
_ARGUMENT = rf" *+(?:{_SIMPLE}|{_FLAT_LIST}) *+"
FLAT_FACT = re.compile(
    rf"""{LAYOUT}(?P<start>)
    (?: (?P<before>{_FRACTION})[ ]*+::[ ]*+ | (?P<wrapper>{_NAME})\( )??
    (?P<name>{_NAME})\( (?P<inside>(?-x:{_ARGUMENT}(?:,{_ARGUMENT})*+)) \)
    (?(wrapper)\)|(?(before)|(?:[ ]*+:[ ]*+(?P<after>{_FRACTION}))?)) \.(?=\s)""",
    re.VERBOSE,
)
"""A fact, perhaps inside `neg(..)` or with a probability."""
_SIMPLES = re.compile(_SIMPLE)
_ARGUMENTS = re.compile(f"{_SIMPLE}|{_FLAT_LIST}")
# Lines that open and close alike. One odd argument sends a whole run to the slower way, so a run
# stops at 200 lines.
_RUN = re.compile(
    rf"""(?P<gap>\s++)(?P<opening>(?:(?P<wrapper>{_NAME})\()?(?P<name>{_NAME})\() [^()\[\n]++
    (?P<closing>(?(wrapper)\))\)\.) (?=\s)
    (?: (?P=gap)(?P=opening) [^()\[\n]++ (?P=closing)(?=\s) ){{2,200}}+""",
    re.VERBOSE,
)
_NEXT_FACT = "\n"


class FactRun(NamedTuple):
    """Facts of one predicate that stand together, each perhaps inside `wrapper(..)`."""

    wrapper: str | None
    name: str
    columns: Sequence[Sequence[PrologTerm]]

    def terms(self) -> list[Struct]:
        facts = [Struct(self.name, row) for row in zip(*self.columns, strict=True)]
        return [Struct(self.wrapper, (fact,)) for fact in facts] if self.wrapper else facts


class Spellings(dict[str, PrologTerm]):
    """Each spelling of a constant is converted once, and its occurrences share one object."""

    def __missing__(self, spelling: str) -> PrologTerm:
        text = spelling.strip(" \t")
        term: PrologTerm = text
        if text[:1] == "[":
            term = Struct(LIST, tuple(map(self.__getitem__, _SIMPLES.findall(text))))
        elif not _SIMPLES.fullmatch(text):
            raise KeyError(spelling)
        elif text[0] in "'\"":
            term = unquoted(text)
        elif not text[0].isalpha():
            term = number(text)
        self[spelling] = term
        return term

    def fact(self, match: re.Match[str]) -> PrologTerm:
        """The sentence that `FLAT_FACT` has matched."""
        _, before, wrapper, name, inside, after = match.groups()
        is_plain = "'" not in inside and '"' not in inside and "[" not in inside
        spellings = inside.split(",") if is_plain else _ARGUMENTS.findall(inside)
        term = Struct(name, tuple(map(self.__getitem__, spellings)))
        if wrapper:
            return Struct(wrapper, (term,))
        if before:
            return Struct("::", (number(before), term))
        return Struct(":", (term, number(after))) if after else term

    def run(self, text: str, offset: int) -> tuple[FactRun | None, int, int]:
        """The run of facts at this offset, and where it starts and ends.

        Without a run, the end says how far on there is no point in looking for one.
        """
        match = _RUN.match(text, offset)
        if match is None:
            return None, offset, offset
        gap, opening, wrapper, name, closing = match.groups()
        start, end = match.start("opening"), match.end()
        inside = text[start + len(opening) : end - len(closing)]
        pieces = inside.replace(closing + gap + opening, f",{_NEXT_FACT},").split(",")
        width, facts = pieces.index(_NEXT_FACT) + 1, pieces.count(_NEXT_FACT) + 1
        if len(pieces) + 1 != width * facts:
            return None, start, end
        try:  # If the facts differ in length, a `_NEXT_FACT` falls into a column, and is refused.
            columns = [list(map(self.__getitem__, pieces[k::width])) for k in range(width - 1)]
        except KeyError:
            return None, start, end
        return FactRun(wrapper, name, columns), start, end
