"""The types of the arguments that no mode declares, told from the constants that they share."""

from __future__ import annotations

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any, TypeAlias

from relearn.catalog.fact_predicates import (
    LISTED,
    Typing,
    distinct_name,
    signature_text,
    without_role,
)
from relearn.logic.clauses import Signature
from relearn.logic.terms import Value

_Place: TypeAlias = tuple[Signature, int]

_LEAST_CHANCE = 0.01
"""Numbers are not taken for ids if ids drawn at random would so seldom lie this close together."""


def argument_types(
    rows: Mapping[Signature, Sequence[tuple[Any, ...]]], typing: Typing, notes: list[str]
) -> dict[Signature, tuple[str, ...]]:
    """An undeclared argument takes the type that has most of its symbols, else one of its own.

    A row is a world and then the arguments. In a source without modes, whole numbers are symbols
    too where they look like ids, and `notes` says where that was a guess.
    """
    values = _values(rows)
    signatures = sorted({without_role(signature) for signature in rows})
    places = [(signature, position) for signature in signatures for position in range(signature[1])]
    type_at = {place: name for place in places if (name := typing.type_of(*place))}
    members: dict[str, set[Value]] = defaultdict(set)
    for place, name in type_at.items():
        members[name] |= values[place]
    taken = {name.casefold() for names in typing.declared.values() for name in names}
    has_modes = bool(taken)
    later = {p for p in places if p[1] and not has_modes and set(map(type, values[p])) == {int}}
    ids: list[str] = []
    guessed = []
    for place in sorted(set(places) - set(type_at), key=lambda p: (p in later, -len(values[p]), p)):
        (name, arity), position = place
        is_key = position == 0 and not has_modes
        own = values[place]
        symbols = {
            v for v in own if type(v) is str or (type(v) is int and (is_key or place in later))
        }
        options = ids if place in later else members
        best = max(options, key=lambda known: len(symbols & members[known]), default="")
        is_shared = bool(best and symbols) and 2 * len(symbols & members[best]) >= len(own)
        if is_shared and place in later:
            is_shared = _are_ids(own, members[best], rows.get(place[0], ()))
            guessed += [f"argument {position + 1} of {signature_text(place[0])}"] * is_shared
        if not is_shared:
            best = distinct_name(name if arity == 1 else f"{name}_{position + 1}", taken)
        type_at[place] = best
        members[best] |= own
        if is_key:
            ids.append(best)
            typing.treat_as_entities([best])
    if guessed:
        notes.append(
            f"The whole numbers in {', '.join(guessed[:5])}{' and more' * (len(guessed) > 5)} are "
            "taken for ids, as first arguments have them too. If they are amounts, write modes."
        )
    typing.sizes = {name: len(found) for name, found in members.items()}
    return {s: tuple(type_at[s, position] for position in range(s[1])) for s in signatures}


def _values(rows: Mapping[Signature, Sequence[tuple[Any, ...]]]) -> dict[_Place, set[Value]]:
    values: dict[_Place, set[Value]] = defaultdict(set)
    for signature, found in rows.items():
        if not signature[0].startswith(LISTED):
            for position in range(signature[1]):
                column = map(itemgetter(position + 1), found)
                values[without_role(signature), position].update(column)
    return values


def _are_ids(numbers: set[Any], known: set[Any], rows: Sequence[tuple[Any, ...]]) -> bool:
    """Ages and ratings overlap ids by chance, but crowd into a part of their range."""
    ordered = sorted(value for value in known if type(value) is int)
    span = bisect_left(ordered, max(numbers) + 1) - bisect_left(ordered, min(numbers))
    share = span / max(len(ordered), 1)
    is_many_to_many = len({row[:2] for row in rows}) < len(rows) and len(rows[0]) == 3
    return share >= 0.5 if is_many_to_many else share ** len(numbers) >= _LEAST_CHANCE
