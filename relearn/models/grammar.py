"""Guesses at the English of a name, from its spelling alone."""

from __future__ import annotations

import re

_VOWEL_SOUND = re.compile(
    r"(?!eu|one\b|once|uni(?![dmn])|unanim|u[^aeioun][aeiou])[aeiou]|hour|honest|hono|heir|8"
)
_ADJECTIVE = re.compile(
    r"\w{2,}(?:[^e]ed|ive|ous|ful|less|[ai]ble|ish|[^s]ic|ppy|lthy|zy|gry)|un(?!i|cle).+"
    r"|\w{4,}ing|born|broken|chosen|frozen|given|hidden|known|lost|paid|sold|stolen|taken|worn"
    r"|bad|big|blue|black|busy|closed|cold|dead|dry|empty|false|fast|female|fit|free|full|good"
    r"|green|heavy|high|hot|ill|large|late|long|low|male|new|old|open|poor|present|red|rich|safe"
    r"|short|sick|slow|small|smart|strong|tall|true|valid|weak|wet|white|yellow|young"
)
_NOUNS = frozenset({"building", "clinic", "meeting", "executive", "relative", "topic"})
_AUXILIARIES = ("is", "was", "can", "will", "does", "did")
_PREPOSITIONS = ("at", "in", "on", "from", "with", "under", "over")


def a(noun: str) -> str:
    """
    >>> [a(noun) for noun in ("order", "user", "upgrade", "hour")]
    ['an order', 'a user', 'an upgrade', 'an hour']
    """
    return f"an {noun}" if _VOWEL_SOUND.match(noun.lower()) else f"a {noun}"


def predicated(subject: str, name: str, *, negated: bool = False) -> str:
    """That a one-place predicate holds, be its name a noun, an adjective or a verb."""
    first, *rest = name.lower().split() or [name]
    no, last = "not " * negated, [first, *rest][-1]
    if rest and first in ("not", "non"):
        return predicated(subject, " ".join(rest), negated=not negated)
    if rest and first in _AUXILIARIES:
        said = " ".join(rest)
        if first == "is":
            return predicated(subject, said.removeprefix("a ").removeprefix("an "), negated=negated)
        return f"{subject} {first} {no}{said}"
    if rest and first == "has":
        return f"{subject} has {'no ' * negated}{' '.join(rest)}"
    if re.fullmatch(r"\w{2,}[^sui]s", first):
        return f"{'it is not true that ' * negated}{subject} {name}"
    is_quality = first in _PREPOSITIONS or (last not in _NOUNS and _ADJECTIVE.fullmatch(last))
    return f"{subject} is {no}{name if is_quality else a(name)}"
