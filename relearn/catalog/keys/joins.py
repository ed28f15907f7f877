"""Finds the joins that nobody declared, from names, uniqueness and inclusion."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from relearn.backends.base import Backend
from relearn.catalog import names
from relearn.catalog.columns.number_codes import MOST_CODES
from relearn.catalog.columns.profile import ColumnProfile, TableProfile
from relearn.catalog.keys.inclusion import CandidateJoin, probed, share_by_chance, shares_found
from relearn.catalog.keys.name_hints import (
    GENERIC,
    Hint,
    KeysByName,
    names_a_peer,
    names_a_relative,
)
from relearn.catalog.keys.primary import Key, names_its_table

# So many keys are tried, or shown, for one column: a person would not look at more.
_MOST_CANDIDATES = 3
# Real tables have a few orphans, so a join need not find every value.
_NEARLY_ALL = 0.9
_CHANCE = 1e-4
"""Numbers prove a join alone only if unrelated ones would fit as well less often than this."""
_NUMBERED_ROWS = frozenset({"key", "record", "rec", "seq", "serial", "entry", "line", "auto", "sr"})
"""What a column that numbers rows may be called, beside the names that point at no table."""


def _standing(column: ColumnProfile, keys: Mapping[TableProfile, Key]) -> tuple[object, ...]:
    """Ranks unique columns that have the same values: the highest is the one the others refer
    to."""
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
        self.row_numbers = _row_numbers(self.columns)
        self.open = dict.fromkeys(
            c for c in self.columns if c not in settled and c not in self.row_numbers
        )
        self.primary = dict.fromkeys(k[0] for k in keys.values() if len(k) == 1 and k[0].can_join)
        self.settled = set(settled)
        self.found: list[CandidateJoin] = []
        self.candidates: list[CandidateJoin] = []

    def _accept(self, join: CandidateJoin) -> None:
        self.found.append(join)
        del self.open[join.children[0]]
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
        """Accept the joins that names suggest, where enough of the values are found."""
        primary = self.primary
        parents = [c for c in self.columns if c in primary or (c.is_unique and c.distinct > 2)]
        parents = [column for column in parents if column not in self.row_numbers]
        keys = KeysByName(parents, primary, self.entities)
        options: dict[ColumnProfile, list[tuple[Hint, CandidateJoin]]] = defaultdict(list)
        for child in self.open:
            for hint, parent in keys.hinted(child):
                is_key = parent in primary or self._may_be_second_key(child, parent)
                if is_key and self._may_refer(child, parent):
                    options[child].append((hint, CandidateJoin.of(child, parent)))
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
        self._skip_copies()

    def _may_be_second_key(self, child: ColumnProfile, parent: ColumnProfile) -> bool:
        """A column that happens to be unique, but points at another table, is no key itself."""
        if child.table is parent.table or parent in self.settled:
            return False
        return not child.is_unique or _standing(child, self.keys) < _standing(parent, self.keys)

    def _preference(
        self, child: ColumnProfile, hint: Hint, join: CandidateJoin
    ) -> tuple[object, ...]:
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
                self.found[position] = CandidateJoin.of(child, onward[parent])

    def _skip_copies(self) -> None:
        """Beside `team_id`, a `team_name` only repeats what the join to teams already gives."""
        joined = {
            (child.table, parent.table)
            for (child,), (parent,) in self.found
            if parent in self.primary and names.squashed(child.name) == names.squashed(parent.name)
        }
        self.found = [
            CandidateJoin.of(child, parent)
            for (child,), (parent,) in self.found
            if parent in self.primary or (child.table, parent.table) not in joined
        ]

    def by_value(self) -> None:
        """Accept the joins that values alone prove, and list those that they only allow."""
        parents = [c for c in self.primary if c not in self.settled and c.present]
        parents = [c for c in parents if not self._is_report(c.table) and c not in self.row_numbers]
        named = {join.parents[0] for join in self.found}
        keys = KeysByRange(parents)
        joins = [
            CandidateJoin.of(child, parent)
            for child in self.open
            if _may_hold_keys(child) and child not in self.primary
            for parent in keys.fitting(child, _MOST_CANDIDATES + 1, _NEARLY_ALL)
        ]
        options: dict[ColumnProfile, list[CandidateJoin]] = defaultdict(list)
        for join in probed(self.backend, joins):
            options[join.children[0]].append(join)
        tried = [join for choices in options.values() for join in choices[: _MOST_CANDIDATES + 1]]
        shares = dict(zip(tried, shares_found(self.backend, tried), strict=True))
        for choices in options.values():
            included = [join for join in choices if shares.get(join, 0) >= _NEARLY_ALL]
            proven = [
                join
                for join in included
                if _is_proven(join, shares[join]) and not self._is_coincidence(join)
            ]
            # Whoever declared some joins would have declared one that no name suggests.
            if len(proven) == 1 and not self.is_designed:
                self._accept(proven[0])
            else:
                plausible = proven or [join for join in included if _is_plausible(join, named)]
                self.candidates += plausible[:_MOST_CANDIDATES]

    def _is_coincidence(self, join: CandidateJoin) -> bool:
        """Where the keys are A, B, ..., AA, AB, ..., any short code is found among them.

        They then prove no more than row numbers do: a column must cover most of them.
        """
        (child,), (parent,) = join
        if child.is_whole or child.distinct * 2 >= parent.present:
            return False
        return share_by_chance(self.backend, join) >= 0.5

    def composite(self, keys: Mapping[TableProfile, Key], tables: Sequence[TableProfile]) -> None:
        """Joins to keys of several columns, which a table must repeat under the same names."""
        spellings = {table: _by_spelling(table) for table in tables}
        joins = [join for key in keys.values() for join in _repetitions(key, spellings, keys)]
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
            if is_key and is_free and subject not in GENERIC and column.distinct > 12:
                groups[subject].append(column)
        joined_tables = {frozenset((j.children[0].table, j.parents[0].table)) for j in self.found}
        joins = []
        for members in groups.values():
            hub = max(members, key=lambda column: column.distinct)
            is_named = names.is_key_name(hub.name) or " " not in f"{hub.low}{hub.high}"
            joins += [
                CandidateJoin.of(column, hub)
                for column in members
                if column is not hub and is_named
                # A name that is copied from a row's parent is no key.
                if names.is_key_name(hub.name) or {column.table, hub.table} not in joined_tables
            ]
        around: dict[ColumnProfile, list[ColumnProfile]] = defaultdict(list)
        for ((child,), (hub,)), share in zip(joins, shares_found(self.backend, joins), strict=True):
            if share >= (0.1 if names.is_key_name(hub.name) else _NEARLY_ALL):
                around[hub].append(child)
        joined = {column for hub, others in around.items() for column in (hub, *others)}
        alone = [c for group in groups.values() for c in group if c not in joined]
        found = [(hub, *others) for hub, others in around.items()]
        return self._with_relatives(found + [(c,) for c in alone if _groups_its_rows(c)], alone)

    def _with_relatives(self, groups: list[Key], alone: Sequence[ColumnProfile]) -> list[Key]:
        """Put a column such as `friend_id` into the group of the `user_id` beside it."""
        relatives = [column for column in alone if names_a_peer(column)]
        groups_of_others = [group for group in groups if group[0] not in relatives]
        pairs = [
            (column, group)
            for column in relatives
            for group in groups_of_others
            if any(member.table is column.table for member in group)
        ]
        shares = shares_found(self.backend, [CandidateJoin.of(c, group[0]) for c, group in pairs])
        fitting = [pair for pair, share in zip(pairs, shares, strict=True) if share >= _NEARLY_ALL]
        fits = Counter(column for column, _ in fitting)
        return [
            (*group, *(c for c, its in fitting if its is group and fits[c] == 1))
            for group in groups
            if fits[group[0]] != 1
        ]


def _row_numbers(columns: Sequence[ColumnProfile]) -> set[ColumnProfile]:
    """Columns such as `key_id`, with which an export numbered the rows of each of its tables.

    They have one name and overlapping values, and yet nothing to do with each other.
    """
    alike: dict[str, list[ColumnProfile]] = defaultdict(list)
    for column in columns:
        is_count = column.is_numeric and column.high - column.low + 1 == column.present
        if is_count and column.is_unique and column.low in (0, 1):
            alike[names.squashed(column.name)].append(column)
    return {
        column
        for group in alike.values()
        if names.subject(group[0].name) in _NUMBERED_ROWS
        and len({column.present for column in group}) > 1
        and not any(map(names_its_table, group))
        for column in group
    }


def _groups_its_rows(column: ColumnProfile) -> bool:
    """As `user_id` does in a lone table of ratings. With fewer values it is a category."""
    is_repeated = MOST_CODES < column.distinct <= column.seen / 2
    return is_repeated and names.is_key_name(column.name)


Spellings = tuple[dict[str, ColumnProfile], dict[str, ColumnProfile]]


def _by_spelling(table: TableProfile) -> Spellings:
    """A table's columns by their squashed names, and by their stems."""
    columns = table.columns.items()
    return {names.squashed(n): c for n, c in columns}, {_stem(n): c for n, c in columns}


def _repetitions(
    key: Key, tables: Mapping[TableProfile, Spellings], keys: Mapping[TableProfile, Key]
) -> Iterator[CandidateJoin]:
    """A join from each table that has all the columns of a key of several."""
    parent = key[0].table
    if len(key) < 2 or len(key) == len(parent.columns):
        return
    prefix = names.entity(parent.name.name)
    wanted = [(names.squashed(part.name), _stem(part.name)) for part in key]
    for table, (by_name, by_stem) in tables.items():
        found = [
            by_name.get(name) or by_name.get(prefix + name) or by_stem.get(stem)
            for name, stem in wanted
        ]
        children = tuple(column for column in found if column is not None and column.can_join)
        if table is parent or len(children) < len(key):
            continue
        is_twin = set(keys.get(table, ())) == set(children)
        if not is_twin or (table.rows, str(parent.name)) < (parent.rows, str(table.name)):
            yield CandidateJoin(children, key)


def _stem(column: str) -> str:
    """A name without the initials of its table, as `ps_partkey` and `l_partkey` have."""
    first, *rest = names.words(column) or ("",)
    stem = "".join(rest)
    return stem if len(first) <= 2 and len(stem) > 4 and first != "id" else column


def _may_hold_keys(column: ColumnProfile) -> bool:
    if column.distinct < 2 or names.has_word(column.name, names.MEASURE_WORDS):
        return False
    return column.data_type == "text" or column.low >= 0


def _is_proven(join: CandidateJoin, share: float) -> bool:
    """Whether the values alone rule out a coincidence."""
    (child,), (parent,) = join
    is_own = child.table is parent.table
    if is_own and child.never_repeats and child.present > 0.9 * parent.present:
        return False  # Most likely a second name for the same row.
    if not (child.is_whole and parent.is_whole):
        are_words = child.shortest >= 3 and child.distinct >= 3
        is_most = child.longest >= 3 and child.distinct * 2 >= parent.present
        return child.distinct >= 5 or are_words or is_most
    if not (child.is_numeric and parent.is_numeric):
        return child.distinct >= 20 and min(child.longest or 9, parent.longest or 9) >= 5
    if is_own and names_a_relative(child):
        return share == 1 and child.present < child.table.rows and child.distinct >= 5
    if _hits_sparse_keys(child, parent, share):
        return child.distinct >= 5
    # Any count or rank fits among its own table's row numbers.
    is_small_in_own = is_own and parent.low <= 1000 and not names.is_key_name(child.name)
    return not is_small_in_own and _fills_unusual_range(child, parent)


def _hits_sparse_keys(child: ColumnProfile, parent: ColumnProfile, share: float) -> bool:
    """Whether the keys have so many gaps that unrelated numbers would have fallen into them."""
    span = parent.high - parent.low + 1
    density = parent.present / span
    is_sparse = density < 0.5 and child.distinct * share * math.log(density) < math.log(_CHANCE)
    # Even sparse keys may be crowded where small numbers lie.
    return bool(is_sparse and (child.high - child.low > span / 4 or child.low > 1000))


def _fills_unusual_range(child: ColumnProfile, parent: ColumnProfile) -> bool:
    """Whether the values run from the first key to the last, and few other columns' would."""
    span = parent.high - parent.low + 1
    spacing = max(1.0, 3 * span / child.distinct - 3) if child.distinct < span else 0
    fills = abs(parent.high - child.high) <= spacing and child.low - parent.low <= spacing
    is_years = parent.low >= 1900 and parent.high <= 2100
    if not fills or is_years or child.distinct < 10:
        return False
    if parent.low > 1000 and parent.low > span:
        return True
    least_rows = 50 if names.is_code_name(child.name) else 101  # Percentages fill 1 to 100.
    return bool(span >= least_rows and child.distinct * 2 >= span and not child.never_repeats)


def _is_plausible(join: CandidateJoin, named: Collection[ColumnProfile]) -> bool:
    """Whether an unproven join is worth a person's look. Others reach `named` keys by name."""
    (child,), (parent,) = join
    if names.is_code_name(child.name) or names_a_relative(child):
        return True
    if names.words(child.name)[-1:] in (("by",), ("to",)):
        return True
    is_hierarchy = child.present < child.table.rows <= 100  # Its top has no value.
    if child.table is parent.table and (is_hierarchy or names_its_table(child)):
        return True
    is_most = child.distinct >= 3 and child.distinct * 2 > parent.present
    return is_most and parent not in named


# A column named as a key may run this far past the last key: the export of its table may be older.
_SLACK = 0.1


def _extent(column: ColumnProfile) -> tuple[float, float]:
    """The least and greatest number, or for text the least and greatest length."""
    return (column.low, column.high) if column.is_numeric else (column.shortest, column.longest)


class KeysByRange:
    """Holds the keys' figures in arrays, since every column is compared with every key."""

    def __init__(self, keys: Sequence[ColumnProfile]) -> None:
        self.keys = sorted(keys, key=lambda key: (key.present, str(key.full_name)))
        self.place_of = {key.table: place for place, key in enumerate(self.keys)}
        self.low, self.high = np.array([_extent(k) for k in self.keys], float).reshape(-1, 2).T
        self.count = np.array([key.present for key in self.keys])
        self.is_numeric = np.array([key.is_numeric for key in self.keys], bool)
        self.is_whole = np.array([key.is_whole for key in self.keys], bool)
        self.is_gapless = self.is_numeric & (self.high - self.low + 1 == self.count)

    def fitting(self, child: ColumnProfile, enough: int, share: float) -> Iterator[ColumnProfile]:
        """The keys that may hold this `share` of a column's values, the smallest first.

        Keys without gaps surely hold them, so the list ends with `enough` of those. For a column
        such as `manager`, the key of its own table comes first.
        """
        low, high = _extent(child)
        if child.is_numeric:
            slack = (self.high - self.low) * _SLACK * names.is_key_name(child.name)
            in_range = (self.low <= low) & (high <= self.high + slack)
        else:
            in_range = (low <= self.high) & (self.low <= high)
        is_alike = self.is_numeric == child.is_numeric
        fits = np.where(is_alike, in_range, self.is_whole & child.is_whole)
        fits &= self.count >= child.distinct * share
        own = self.place_of.get(child.table)
        if own is not None and fits[own] and names_a_relative(child):
            fits[own] = False
            yield self.keys[own]
        places = np.flatnonzero(fits)
        sure = places[self.is_gapless[places] & child.is_numeric]
        if len(sure) >= enough:
            places = places[places <= sure[enough - 1]]
        yield from (self.keys[place] for place in places)
