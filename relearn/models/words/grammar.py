"""Guesses at the English of a name, from its spelling alone."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Sequence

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
_ENDINGS = (*_PREPOSITIONS, "by", "to", "of", "for", "after", "before", "near", "than", "inside")
_PLURAL_NOUN = re.compile(r"\w+(?:er|or|ent|ant|ing|ion|our|end|ague|mate|use)s")
_VERBS_LIKE_NOUNS = frozenset({"attends", "covers", "offers", "orders", "prefers", "sends", "uses"})
_ACTIVE_PASTS = frozenset({"worked", "lived", "acted", "played", "starred", "studied", "appeared"})
_IRREGULAR_PLURALS = {"person": "people", "child": "children", "man": "men", "woman": "women"}
_UNCOUNTABLE = ("weather", "history", "data", "usage", "info", "stock", "feedback")
_THINGS_IN_ING = re.compile(
    r"\w*(?:book|list|post|read|stand|meet|build|rank|warn|sett|offer|hear|hold|open|sight|view"
    r"|screen|record|draw|paint|find|show|land|wedd|mail|mapp|sibl|morn|even|cross|rat|th|str"
    r"|dwell|greet|coat|fitt|bear|fill|topp|serv|head|tast|visit)ing"
)


def a(noun: str) -> str:
    """
    >>> [a(noun) for noun in ("order", "user", "upgrade", "hour")]
    ['an order', 'a user', 'an upgrade', 'an hour']
    """
    return f"an {noun}" if _VOWEL_SOUND.match(noun.lower()) else f"a {noun}"


def plural(noun: str) -> str:
    """
    >>> [plural(noun) for noun in ("order line", "city", "person", "weather", "status")]
    ['order lines', 'cities', 'people', 'weather rows', 'status rows']
    """
    first, space, last = noun.rpartition(" ")
    if last in _IRREGULAR_PLURALS:
        return first + space + _IRREGULAR_PLURALS[last]
    if (last.endswith("s") and not last.endswith("ss")) or _is_uncountable(last):
        return f"{noun} rows"
    if not last[-1:].isalpha():
        return f"{noun} rows"
    if last.endswith("y") and last[-2:-1] not in "aeiou":
        return f"{noun[:-1]}ies"
    return f"{noun}es" if last.endswith(("x", "z", "ch", "sh", "ss")) else f"{noun}s"


def single(noun: str) -> str:
    """One row of a table whose name cannot be counted.

    >>> [single(noun) for noun in ("weather", "batting", "booking", "order")]
    ['weather row', 'batting row', 'booking', 'order']
    """
    return f"{noun} row" if _is_uncountable(noun.rpartition(" ")[2]) else noun


def _is_uncountable(word: str) -> bool:
    is_activity = len(word) > 6 and word.endswith("ing") and not _THINGS_IN_ING.fullmatch(word)
    return is_activity or word in _UNCOUNTABLE


def listed(phrases: Iterable[str], word: str = "and") -> str:
    return f" {word} ".join(phrase for phrase in phrases if phrase)


def series(items: Sequence[str], word: str = "and") -> str:
    return listed([", ".join(items[:-1]), *items[-1:]], word)


def spaced(*parts: str) -> str:
    return " ".join(part for part in parts if part)


def compound(*nouns: str) -> str:
    """Nouns that qualify each other, without saying one twice.

    >>> compound("product", "product type"), compound("origin", "altitude")
    ('product type', 'origin altitude')
    """
    kept = [n for n, after in itertools.pairwise(nouns) if n.split()[:1] != after.split()[:1]]
    return spaced(*kept, nouns[-1])


def in_plural(verb_phrase: str) -> str:
    """
    >>> [in_plural(said) for said in ("is a student", "has no car", "smokes", "is not red")]
    ['are students', 'have no car', 'smoke', 'are not red']
    """
    verb, _, rest = verb_phrase.partition(" ")
    if verb == "is" and (noun := re.fullmatch(r"(not )?an? (.+)", rest)):
        return f"are {noun[1] or ''}{plural(noun[2])}"
    irregular = {"is": "are", "has": "have", "was": "were", "does": "do"}
    return spaced(irregular.get(verb) or _without_s(verb), rest)


def _without_s(verb: str) -> str:
    if verb.endswith("ies"):
        return f"{verb[:-3]}y"
    return verb[:-2] if verb.endswith(("ches", "shes", "sses", "xes")) else verb.removesuffix("s")


def _is_verb(word: str) -> bool:
    is_noun = _PLURAL_NOUN.fullmatch(word) and word not in _VERBS_LIKE_NOUNS
    return bool(re.fullmatch(r"\w{2,}[^sui]s", word)) and not is_noun


def relation_verb(name: str, *, negated: bool = False) -> str | None:
    """The verb that goes between a two-place predicate's arguments. None if its name is a noun.

    >>> [relation_verb(name) for name in ("advised by", "cites", "worked under", "friends")]
    ['is advised by', 'cites', 'worked under', None]
    """
    first, *rest = name.removeprefix("is ").split() or [name]
    if _is_verb(first):
        return spaced(f"does not {_without_s(first)}" if negated else first, *rest)
    if [first, *rest][-1] not in _ENDINGS or first == "has":
        return None
    if first in _ACTIVE_PASTS:
        return spaced("never" if negated else "", first, *rest)
    return spaced("is", "not" if negated else "", first, *rest)


def not_if(negated: bool) -> str:
    return "not " if negated else ""


def relation_noun(name: str) -> str:
    """`has car` gives `car`, and `friends` gives `friend`."""
    noun = name.removeprefix("has ")
    return noun[:-1] if _PLURAL_NOUN.fullmatch(noun) else noun


def flagged(name: str) -> str:
    """What a row is, if its yes-or-no column of this name says yes.

    >>> flagged("returned"), flagged("group stage")
    ('returned', 'marked “group stage”')
    """
    name = name.removeprefix("is ")
    if " " in name:
        return f"marked “{name}”"
    return name if name not in _NOUNS and _ADJECTIVE.fullmatch(name) else f"marked {name}"


def predicated(subject: str, name: str, *, negated: bool = False) -> str:
    """The statement that a one-place predicate holds, be its name a noun, an adjective or a
    verb."""
    first, *rest = name.lower().split() or [name]
    no, last = not_if(negated), [first, *rest][-1]
    if len(name) <= 2:  # A letter or two is a symbol, and neither noun nor verb.
        return spaced(subject, "does not satisfy" if negated else "satisfies", name)
    if rest and first in ("not", "non"):
        return predicated(subject, " ".join(rest), negated=not negated)
    if rest and first in _AUXILIARIES:
        said = " ".join(rest)
        if first == "is":
            return predicated(subject, said.removeprefix("a ").removeprefix("an "), negated=negated)
        return spaced(subject, f"{first} {no}{said}")
    if rest and first == "has":
        return spaced(subject, "has", "no" if negated else "", *rest)
    if re.fullmatch(r"\w{2,}[^sui]s", first):
        return spaced(subject, f"does not {_without_s(first)}" if negated else first, *rest)
    is_quality = first in _PREPOSITIONS or (last not in _NOUNS and _ADJECTIVE.fullmatch(last))
    return spaced(subject, f"is {no}{name if is_quality else a(name)}")
