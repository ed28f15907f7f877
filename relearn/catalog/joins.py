"""Finds the joins that nobody declared, from names, uniqueness and inclusion."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from enum import IntEnum

from relearn.backends.base import Backend
from relearn.catalog import names
from relearn.catalog.inclusion import Join, probed, shares_found
from relearn.catalog.kinds import MOST_CODES
from relearn.catalog.primary_keys import Key, names_its_table
from relearn.catalog.profile import ColumnProfile, TableProfile

_MOST_CANDIDATES = 3
_NEARLY_ALL = 0.9
_CHANCE = 1e-4
"""Numbers prove a join alone only if unrelated ones would fit as well less often than this."""
_GENERIC = frozenset(
    ("", "name", "title", "description", "label", "value", "index", "row", "column", "unnamed")
)
# Two tables of people share a few of these by chance.
_PLACES_AND_PHONES = frozenset(("postal", "post", "zip", "area", "phone", "fax", "house", "street"))
_CUSTOMERS = frozenset(("user", "customer", "client", "buyer"))
_OWN_TABLE = re.compile(r"parent|manager|supervisor|boss|mentor|reportsto|referr|previous|replyto")


class Hint(IntEnum):
    """How strongly a column's name points at a key."""

    NONE = 0
    SIMILAR = 1
    """An abbreviation of its table, or its name with more words: most values must be found."""
    SAME = 2
    """The key's own name, or its table's: one value found is enough."""


def _name_hint(
    child: ColumnProfile, parent: ColumnProfile, is_primary: bool, entities: Collection[str]
) -> Hint:
    ours, theirs = names.subject(child.name), names.subject(parent.name)
    table = names.entity(parent.table.name.name)
    is_code = names.is_code_name(child.name)
    same_name = names.squashed(child.name) == names.squashed(parent.name)
    if not is_primary:
        # A second unique column, such as an e-mail address, counts only under its own name.
        if same_name and theirs not in _GENERIC:
            if is_code and not names.has_word(child.name, _PLACES_AND_PHONES):
                return Hint.SAME
            return Hint((is_code or parent.data_type == "text") and not child.is_unique)
        qualified = names.squashed(child.name) == table + names.squashed(parent.name)
        return Hint(qualified and (is_code or parent.data_type == "text"))
    if ours in _GENERIC or (len(ours) == 1 and not is_code):
        return Hint.NONE
    if names.singular(ours) == table or (ours == theirs and (same_name or is_code)):
        return Hint.SAME if is_code or same_name or child.data_type == "text" else Hint.SIMILAR
    if ours == theirs:
        return Hint.SAME if child.data_type == "text" else Hint.SIMILAR
    if names.has_word(child.name, names.MEASURE_WORDS) or names.singular(ours) in entities:
        return Hint.NONE
    if is_code and {ours, table} <= _CUSTOMERS:
        return Hint.SIMILAR
    stems = [stem for stem in (table, theirs) if len(stem) >= 3 and stem not in _GENERIC]
    last_words = names.words(child.name)[-2:] if is_code else names.words(child.name)[-1:]
    if any(ours.endswith(stem) and (is_code or stem in last_words) for stem in stems):
        return Hint.SIMILAR
    is_abbreviation = len(ours) >= 3 and (table.startswith(ours) or table.endswith(ours))
    return Hint(is_code and is_abbreviation)


def _standing(column: ColumnProfile, keys: Mapping[TableProfile, Key]) -> tuple[object, ...]:
    """Of several unique columns with the same values, the greatest is the one referred to."""
    table = column.table
    attributes = sum(not names.is_key_name(name) for name in table.columns)
    return (
        names_its_table(column) or not names.subject(column.name),
        keys.get(table) == (column,) and bool(table.info.primary_key),
        attributes > 0 or len(table.columns) == 1,
        keys.get(table) == (column,),
        table.rows,
        len(table.columns),
        -len(table.name.name),
        str(column.full_name),
    )


class JoinFinder:
    """`found` are the joins to use; `candidates` are those that the data cannot decide."""

    def __init__(
        self,
        backend: Backend,
        tables: Sequence[TableProfile],
        keys: Mapping[TableProfile, Key],
        settled: Collection[ColumnProfile],
        is_designed: bool,
    ) -> None:
        """`settled` columns are left alone: their joins are declared, or forbidden.

        A database that `is_designed` declares some of its joins.
        """
        self.backend = backend
        self.is_designed = is_designed
        self.entities = {names.entity(table.name.name) for table in tables}
        self.keys = keys
        self.columns = [c for table in tables for c in table.columns.values() if c.can_join]
        self.open = [column for column in self.columns if column not in settled]
        self.primary = [key[0] for key in keys.values() if len(key) == 1 and key[0].can_join]
        self.settled = set(settled)
        self.found: list[Join] = []
        self.candidates: list[Join] = []

    def _accept(self, join: Join) -> None:
        self.found.append(join)
        self.open.remove(join.children[0])
        self.settled.add(join.children[0])

    def _is_report(self, table: TableProfile) -> bool:
        return self.is_designed and table.info.is_view

    def _may_refer(self, child: ColumnProfile, parent: ColumnProfile) -> bool:
        if child is parent or (child.table is parent.table and child in self.primary):
            return False
        if self._is_report(parent.table) and not names_its_table(parent):
            return False
        if child.is_unique and self.keys.get(child.table) == (child,):
            return _standing(child, self.keys) < _standing(parent, self.keys)
        return True

    def by_name(self) -> None:
        primary = set(self.primary)
        parents = [c for c in self.columns if c in primary or (c.is_unique and c.distinct > 2)]
        hinted = [
            (hint, Join.of(child, parent))
            for child in self.open
            for parent in parents
            if (hint := _name_hint(child, parent, parent in primary, self.entities))
            and self._may_refer(child, parent)
            and (parent in primary or self._may_be_second_key(child, parent))
        ]
        options: dict[ColumnProfile, list[tuple[Hint, Join]]] = defaultdict(list)
        for hint, join in hinted:
            options[join.children[0]].append((hint, join))
        for child, choices in options.items():
            choices.sort(key=lambda choice: self._preference(child, *choice), reverse=True)
        tried = [choice for choices in options.values() for choice in choices[:_MOST_CANDIDATES]]
        shares = shares_found(self.backend, [join for _, join in tried])
        for (hint, join), share in zip(tried, shares, strict=True):
            (child,), (parent,) = join
            if child in self.settled:
                continue
            is_untested = not child.present or not parent.present
            enough = 1e-12 if hint is Hint.SAME else 0.5 if parent in primary else _NEARLY_ALL
            is_surely_key = bool(child.present) or names.is_code_name(child.name)
            if share >= enough or (is_untested and hint is Hint.SAME and is_surely_key):
                self._accept(join)
        self._skip_middlemen()

    def _may_be_second_key(self, child: ColumnProfile, parent: ColumnProfile) -> bool:
        """A column that happens to be unique, but points at another table, is no key itself."""
        if child.table is parent.table or parent in self.settled:
            return False
        return not child.is_unique or _standing(child, self.keys) < _standing(parent, self.keys)

    def _preference(self, child: ColumnProfile, hint: Hint, join: Join) -> tuple[object, ...]:
        parent = join.parents[0]
        table = names.entity(parent.table.name.name)
        return (
            hint,
            len(table) if names.subject(child.name).endswith(table) else 0,
            parent.table.name.schema == child.table.name.schema,
            not parent.table.info.is_view,
            _standing(parent, self.keys),
        )

    def _skip_middlemen(self) -> None:
        """Of two columns that refer to the same key, neither refers to the other."""
        onward = {join.children[0]: join.parents[0] for join in self.found}
        for position, ((child,), (parent,)) in enumerate(self.found):
            if parent in onward and not names_its_table(parent) and onward[parent] is not child:
                self.found[position] = Join.of(child, onward[parent])

    def by_value(self) -> None:
        parents = [c for c in self.primary if c not in self.settled and c.present]
        parents = [c for c in parents if not self._is_report(c.table)]
        named = {join.parents[0] for join in self.found}
        joins = [
            Join.of(child, parent)
            for child in self.open
            if _may_hold_keys(child) and child not in self.primary
            for parent in parents
            if _fits_range(child, parent)
        ]
        options: dict[ColumnProfile, list[Join]] = defaultdict(list)
        for join in probed(self.backend, joins):
            options[join.children[0]].append(join)
        for choices in options.values():
            choices.sort(key=_looseness)
        tried = [join for choices in options.values() for join in choices[: _MOST_CANDIDATES + 1]]
        shares = dict(zip(tried, shares_found(self.backend, tried), strict=True))
        for choices in options.values():
            included = [join for join in choices if shares.get(join, 0) >= _NEARLY_ALL]
            proven = [join for join in included if _is_proven(join, shares[join])]
            # Whoever declared some joins would have declared one that no name suggests.
            if len(proven) == 1 and not self.is_designed:
                self._accept(proven[0])
            else:
                plausible = proven or [join for join in included if _is_plausible(join, named)]
                self.candidates += plausible[:_MOST_CANDIDATES]

    def composite(self, keys: Mapping[TableProfile, Key], tables: Sequence[TableProfile]) -> None:
        """Joins to keys of several columns, which a table must repeat under the same names."""
        joins = [join for key in keys.values() for join in _repetitions(key, tables, keys)]
        joins = [join for join in joins if not self._is_report(join.parents[0].table)]
        taken: set[Key] = set()
        joins.sort(key=lambda join: -join.parents[0].table.rows)
        for join, share in zip(joins, shares_found(self.backend, joins), strict=True):
            if share >= 0.5 and join.children not in taken:
                taken.add(join.children)
                self.found.append(join)

    def shared(self) -> list[tuple[ColumnProfile, ...]]:
        """Groups of key columns that join each other, though no table lists their values."""
        parents = {join.parents[0] for join in self.found if len(join.parents) == 1}
        groups: dict[str, list[ColumnProfile]] = defaultdict(list)
        for column in self.open:
            subject = names.subject(column.name)
            is_key = names.is_key_name(column.name) or (
                column.data_type == "text" and column.distinct * 5 > column.seen > 100
            )
            is_free = column not in parents and not column.is_year
            if is_key and is_free and subject not in _GENERIC and column.distinct > 12:
                groups[subject].append(column)
        joins = []
        for members in groups.values():
            hub = max(members, key=lambda column: column.distinct)
            is_named = names.is_key_name(hub.name) or " " not in f"{hub.low}{hub.high}"
            joins += [Join.of(column, hub) for column in members if column is not hub and is_named]
        around: dict[ColumnProfile, list[ColumnProfile]] = defaultdict(list)
        for ((child,), (hub,)), share in zip(joins, shares_found(self.backend, joins), strict=True):
            if share >= (0.1 if names.is_key_name(hub.name) else _NEARLY_ALL):
                around[hub].append(child)
        joined = {column for hub, others in around.items() for column in (hub, *others)}
        alone = [c for group in groups.values() for c in group if c not in joined]
        return [(hub, *others) for hub, others in around.items()] + [
            (column,) for column in alone if _groups_its_rows(column)
        ]


def _groups_its_rows(column: ColumnProfile) -> bool:
    """As `user_id` does in a lone table of ratings. With fewer values it is a category."""
    is_repeated = MOST_CODES < column.distinct <= column.seen / 2
    return is_repeated and names.is_key_name(column.name)


def _repetitions(
    key: Key, tables: Sequence[TableProfile], keys: Mapping[TableProfile, Key]
) -> Iterator[Join]:
    parent = key[0].table
    if len(key) < 2 or len(key) == len(parent.columns):
        return
    prefix = names.entity(parent.name.name)
    for table in tables:
        by_name = {names.squashed(name): column for name, column in table.columns.items()}
        by_stem = {_stem(name): column for name, column in table.columns.items()}
        found = [
            by_name.get(names.squashed(part.name))
            or by_name.get(prefix + names.squashed(part.name))
            or by_stem.get(_stem(part.name))
            for part in key
        ]
        children = tuple(column for column in found if column is not None and column.can_join)
        if table is parent or len(children) < len(key):
            continue
        is_twin = set(keys.get(table, ())) == set(children)
        if not is_twin or (table.rows, str(parent.name)) < (parent.rows, str(table.name)):
            yield Join(children, key)


def _stem(column: str) -> str:
    """A name without the initials of its table, as `ps_partkey` and `l_partkey` have."""
    first, *rest = names.words(column) or ("",)
    stem = "".join(rest)
    return stem if len(first) <= 2 and len(stem) > 4 and first != "id" else column


def _may_hold_keys(column: ColumnProfile) -> bool:
    if column.distinct < 2 or names.has_word(column.name, names.MEASURE_WORDS):
        return False
    return column.data_type == "text" or column.low >= 0


def _fits_range(child: ColumnProfile, parent: ColumnProfile) -> bool:
    if child.distinct * _NEARLY_ALL > parent.present:
        return False
    if child.is_numeric and parent.is_numeric:
        slack = (parent.high - parent.low) * 0.1 if names.is_key_name(child.name) else 0
        return bool(parent.low <= child.low and child.high <= parent.high + slack)
    if child.data_type == parent.data_type == "text":
        return child.shortest <= parent.longest and parent.shortest <= child.longest
    return child.is_whole and parent.is_whole


def _looseness(join: Join) -> tuple[bool, int, str]:
    (child,), (parent,) = join
    in_own_table = child.table is parent.table and bool(
        _OWN_TABLE.search(names.squashed(child.name))
    )
    return not in_own_table, parent.present, str(parent.full_name)


def _is_proven(join: Join, share: float) -> bool:
    """Whether the values alone rule out a coincidence."""
    (child,), (parent,) = join
    if child.table is parent.table and child.never_repeats and child.present > 0.9 * parent.present:
        return False  # Most likely a second name for the same row.
    if not (child.is_whole and parent.is_whole):
        are_words = child.shortest >= 3 and child.distinct >= 3
        is_most = child.longest >= 3 and child.distinct * 2 >= parent.present
        return child.distinct >= 5 or are_words or is_most
    if not (child.is_numeric and parent.is_numeric):
        return child.distinct >= 20 and min(child.longest or 9, parent.longest or 9) >= 5
    if child.table is parent.table and _OWN_TABLE.search(names.squashed(child.name)):
        return share == 1 and child.present < child.table.rows and child.distinct >= 5
    span = parent.high - parent.low + 1
    density = parent.present / span
    is_sparse = density < 0.5 and child.distinct * share * math.log(density) < math.log(_CHANCE)
    # Even sparse keys may be crowded where small numbers lie.
    if is_sparse and (child.high - child.low > span / 4 or child.low > 1000):
        return child.distinct >= 5
    # Otherwise the values must fill the key's range from end to end, and that range be unusual.
    spacing = max(1.0, 3 * span / child.distinct - 3) if child.distinct < span else 0
    fills = abs(parent.high - child.high) <= spacing and child.low - parent.low <= spacing
    is_years = parent.low >= 1900 and parent.high <= 2100
    if not fills or is_years or child.distinct < 10:
        return False
    if parent.low > 1000 and parent.low > span:
        return True
    least_rows = 50 if names.is_code_name(child.name) else 101
    return span >= least_rows and child.distinct * 2 >= span and not child.never_repeats


def _is_plausible(join: Join, named: Collection[ColumnProfile]) -> bool:
    """Whether an unproven join is worth a person's look. Others reach `named` keys by name."""
    (child,), (parent,) = join
    if names.is_code_name(child.name) or _OWN_TABLE.search(names.squashed(child.name)):
        return True
    if names.words(child.name)[-1:] in (("by",), ("to",)):
        return True
    is_hierarchy = child.table is parent.table and child.present < child.table.rows <= 100
    is_most = child.distinct >= 3 and child.distinct * 2 > parent.present
    return is_hierarchy or (is_most and parent not in named)
