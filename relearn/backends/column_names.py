"""Fits the names of score columns, which hold a class's name, to what an engine allows."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

from relearn.runtime import warn

_LONGEST_BYTES = {"postgres": 63, "bigquery": 300, "snowflake": 255, "mysql": 64}


def fitted_names(names: Sequence[str], dialect: str, kept: Collection[str] = ()) -> list[str]:
    """The names as they are wherever they can be, else changed and numbered, with a warning.

    Those in `kept` never change.

    >>> fitted_names(["id", "probability_a"], "bigquery")
    ['id', 'probability_a']
    """
    # Only PostgreSQL tells names apart by their letter case.
    same = str if dialect == "postgres" else str.casefold
    longest = _LONGEST_BYTES.get(dialect)
    taken = {same(name) for name in kept}
    fitted = []
    for name in names:
        wish = re.sub(r"\W+", "_", name, flags=re.ASCII) if dialect == "bigquery" else name
        new, number = name if name in kept else _cut(wish, "", longest), 1
        while name not in kept and same(new) in taken:
            number += 1
            new = _cut(wish, f"_{number}", longest)
        if new != name:
            warn(f"The column {name} cannot have that name in {dialect}, and is called {new}.")
        taken.add(same(new))
        fitted.append(new)
    return fitted


def _cut(name: str, ending: str, longest: int | None) -> str:
    room = None if longest is None else longest - len(ending)
    return name.encode()[:room].decode(errors="ignore") + ending
