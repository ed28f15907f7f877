"""The one root exception, the one warning, and help for writing their messages."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence


class RelearnError(Exception):
    """Bad input or usage. The message names the place and the remedy.

    Examples:
        >>> try:
        ...     db.task("member.canceled")
        ... except relearn.RelearnError as error:
        ...     print("Did you mean" in str(error))
        True
    """


class RelearnWarning(UserWarning):
    """Something that the user should know, but that did not stop the work.

    A model also keeps those of its learning, in `model.warnings`.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=relearn.RelearnWarning):
        ...     task = db.task("member.cancelled")
    """


class Note(str):
    """The text of a warning that only records a routine choice. A terminal shows it quietly."""

    __slots__ = ()


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known names closest to a mistyped one.

    >>> nearest("laon", ["loan", "card"])
    'Did you mean loan?'
    """
    by_folded = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(name.casefold(), by_folded, n=3, cutoff=0.6)
    if close:
        return f"Did you mean {' or '.join(by_folded[match] for match in close)}?"
    names = sorted(by_folded.values())
    if not names:
        return "There are none."
    return f"Choose from {', '.join(names[:12])}{', ...' if len(names) > 12 else ''}."


def some(items: Sequence[str]) -> str:
    """The first ten items, and how many more there are."""
    return ", ".join(items[:10]) + (f" and {len(items) - 10} more" if len(items) > 10 else "")
