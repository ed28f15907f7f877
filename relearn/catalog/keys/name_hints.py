"""How strongly a column's name suggests that it refers to a key."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from enum import IntEnum

from relearn.catalog import names
from relearn.catalog.columns.profile import ColumnProfile
from relearn.catalog.keys.primary import names_its_table

GENERIC = frozenset(
    ("", "name", "title", "description", "label", "value", "index", "row", "column", "unnamed")
)
"""Subjects that any table may have, and that so point at none."""
# Two tables of people share a few of these by chance.
_PLACES_AND_PHONES = frozenset(("postal", "post", "zip", "area", "phone", "fax", "house", "street"))
_CUSTOMERS = frozenset(("user", "customer", "client", "buyer"))
_RELATIVE = re.compile(r"parent|manager|supervisor|boss|mentor|reportsto|referr|previous|replyto")
_PEER = re.compile(r"friend|follow|contact|peer|partner|opponent|trustee|neighbo")
_NEIGHBOUR_WORDS = frozenset(("prev", "next", "original", "related", "master", "root", "replaces"))
# Shorter pieces of names agree by chance.
_SHORTEST_STEM = 3


class Hint(IntEnum):
    NONE = 0
    SIMILAR = 1
    """The table's name, cut short or with more words: most values must be found."""
    SAME = 2
    """The key's own name, or its table's: one value found is enough."""


def names_a_relative(column: ColumnProfile) -> bool:
    """Whether a name such as `manager` points at another row of the same table."""
    return bool(_RELATIVE.search(names.squashed(column.name)))


def names_a_peer(column: ColumnProfile) -> bool:
    """Whether a name such as `friend_id` points at one more thing of a kind that its row has."""
    return names_a_relative(column) or bool(_PEER.search(names.squashed(column.name)))


class KeysByName:
    """Finds the keys that a name hints at, without comparing every column with every key."""

    def __init__(
        self,
        keys: Sequence[ColumnProfile],
        primary: Collection[ColumnProfile],
        entities: Collection[str],
    ) -> None:
        """`keys` are all unique columns, and `entities` what the tables' rows are called."""
        self.keys, self.primary, self.entities = keys, primary, entities
        self.places: dict[str, list[int]] = defaultdict(list)
        self.abbreviated: dict[str, list[int]] = defaultdict(list)
        for place, key in enumerate(keys):
            table, name = _entity(key), names.squashed(key.name)
            if key not in primary:
                self.places[name].append(place)
                self.places[table + name].append(place)
                continue
            for stem in {table, names.subject(key.name)} - {""}:
                self.places[stem].append(place)
            for size in range(_SHORTEST_STEM, len(table)):
                self.abbreviated[table[:size]].append(place)
                self.abbreviated[table[-size:]].append(place)

    def hinted(self, child: ColumnProfile) -> Iterator[tuple[Hint, ColumnProfile]]:
        subject = names.subject(child.name)
        stems = {subject, names.singular(subject), names.squashed(child.name)}
        stems |= {subject[-size:] for size in range(_SHORTEST_STEM, len(subject))}
        stems |= _CUSTOMERS if subject in _CUSTOMERS else set()
        places = {place for stem in stems for place in self.places.get(stem, ())}
        for place in sorted(places.union(self.abbreviated.get(subject, ()))):
            key = self.keys[place]
            if hint := name_hint(child, key, key in self.primary, self.entities):
                yield hint, key


def name_hint(
    child: ColumnProfile, key: ColumnProfile, is_primary: bool, entities: Collection[str]
) -> Hint:
    """How strongly the name of `child` points at a unique column."""
    if not is_primary:
        return _second_key_hint(child, key)
    subject = names.subject(child.name)
    if subject in GENERIC or (len(subject) == 1 and not names.is_code_name(child.name)):
        return Hint.NONE
    if child.table is key.table and _describes_its_own_row(child):
        return Hint.NONE
    if hint := _same_subject_hint(child, key):
        return hint
    # A measure is no reference, and a column named after another table refers to that one.
    if names.has_word(child.name, names.MEASURE_WORDS) or names.singular(subject) in entities:
        return Hint.NONE
    return Hint.SIMILAR if _resembles(child, key) else Hint.NONE


def _entity(column: ColumnProfile) -> str:
    return names.entity(column.table.name.name)


def _describes_its_own_row(column: ColumnProfile) -> bool:
    """Whether numbers are like `flight` or `flight_no` in flights, rather than `next_flight`.

    Small numbers are always found among a table's own row numbers, so finding them proves nothing.
    """
    if not column.is_numeric or names_a_relative(column):
        return False
    if not names.is_key_name(column.name):
        return not names.has_word(column.name, _NEIGHBOUR_WORDS)
    # As a pointer to a parent, `category_id` in categories would be missing at the top.
    return names_its_table(column) and column.present == column.table.rows


def _second_key_hint(child: ColumnProfile, key: ColumnProfile) -> Hint:
    """A second unique column, such as an e-mail address, counts only under its own name."""
    is_code = names.is_code_name(child.name)
    may_be_key = is_code or key.data_type == "text"
    ours, theirs = names.squashed(child.name), names.squashed(key.name)
    if ours != theirs or names.subject(key.name) in GENERIC:
        return Hint(may_be_key and ours == _entity(key) + theirs)
    if is_code and not names.has_word(child.name, _PLACES_AND_PHONES):
        return Hint.SAME
    return Hint(may_be_key and not child.is_unique)


def _same_subject_hint(child: ColumnProfile, key: ColumnProfile) -> Hint:
    """For a column named after the key or its table. A bare `shop` may also count something."""
    subject = names.subject(child.name)
    if names.singular(subject) != _entity(key) and subject != names.subject(key.name):
        return Hint.NONE
    is_same_name = names.squashed(child.name) == names.squashed(key.name)
    is_sure = is_same_name or names.is_code_name(child.name) or child.data_type == "text"
    return Hint.SAME if is_sure else Hint.SIMILAR


def _resembles(child: ColumnProfile, key: ColumnProfile) -> bool:
    """As `payer_customer_id`, `cust_no` and `user_id` resemble the key of customers."""
    subject, table = names.subject(child.name), _entity(key)
    stems = [
        stem
        for stem in (table, names.subject(key.name))
        if len(stem) >= _SHORTEST_STEM and stem not in GENERIC and subject.endswith(stem)
    ]
    if not names.is_code_name(child.name):
        return names.words(child.name)[-1] in stems
    is_abbreviation = table.startswith(subject) or table.endswith(subject)
    is_synonym = {subject, table} <= _CUSTOMERS
    return bool(stems) or is_synonym or (is_abbreviation and len(subject) >= _SHORTEST_STEM)
