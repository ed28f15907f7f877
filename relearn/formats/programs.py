"""Which language a program file is in."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from relearn.errors import RelearnError
from relearn.textfile import read_text

_TELLING_LENGTH = 20_000
"""Characters to look at: enough to get past a long opening comment."""
_COMMENT = re.compile(r"/\*.*?\*/|^\s*(?://|%)[^\n]*|\s%[^\n]*", re.DOTALL | re.MULTILINE)
_ONLY_PROLOG = re.compile(r":-|::|[\w)]\s*:\s*[\dt]|^\s*(?:query|evidence)\(.*\)\.", re.MULTILINE)


def program_kind(path: str | Path) -> str:
    """`lpad` or `mln`, by the content where that tells and otherwise by the name."""
    text = _COMMENT.sub(" ", read_text(path)[:_TELLING_LENGTH]).strip()
    if _ONLY_PROLOG.search(re.sub(r'"[^"\n]*"', "", text)):
        return "lpad"
    suffix = Path(path).suffix.lower()
    if suffix in (".mln", ".pl", ".lpad", ".cpl", ".plp", ".problog"):
        return "mln" if suffix == ".mln" else "lpad"
    # A network opens with declarations, which no full stop ends.
    return "lpad" if text.partition("\n")[0].rstrip().endswith(".") else "mln"


@contextmanager
def read_as(kind: str, path: str | Path) -> Iterator[None]:
    """A file in the other language is named as such, in place of a puzzling syntax error."""
    try:
        yield
    except RelearnError:
        if program_kind(path) == kind:
            raise
        found = "a Markov logic network" if kind == "lpad" else "an LPAD or ProbLog program"
        learner = "mln-weights" if kind == "lpad" else "emblem"
        raise RelearnError(
            f"{path} is {found}, which this learner cannot read. Use --learner {learner}."
        ) from None
