"""From the facts that a reader found to typed tables, their predicates and their domains.

The type of an argument that no mode declares is told from the constants that it shares.
"""

from __future__ import annotations

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any, TypeAlias

import pyarrow as pa

from relearn.catalog.fact_predicates import (
    FALSE,
    LISTED,
    TRUE,
    WORLD,
    WORLDS,
    Typing,
    column_names,
    distinct_name,
    signature_text,
    table_name_for,
    typed_array,
    with_role,
    without_role,
)
from relearn.catalog.predicates import Predicate, domain_name
from relearn.catalog.schema import Declarations
from relearn.errors import RelearnError
from relearn.formats.facts import FactSource
from relearn.logic.clauses import AnnotatedClause, Signature
from relearn.logic.terms import Value

Row: TypeAlias = tuple[Any, ...]
"""A fact's world, or None if it holds in every world, and then its arguments."""
Facts: TypeAlias = Mapping[Signature, Iterable[Row]]

MAX_COPIED_ROWS = 20_000_000
"""How many rows a table may gain by copying facts that hold in every world into each."""
_Place: TypeAlias = tuple[Signature, int]

_LEAST_CHANCE = 0.01
"""Numbers are not taken for ids if ids drawn at random would so seldom lie this close together."""


def fact_source(
    declarations: Declarations,
    facts: Facts,
    *,
    types: Mapping[Signature, Sequence[str]] | None = None,
    negatives: Facts | None = None,
    positives: Facts | None = None,
    domains: Mapping[str, Iterable[Value]] | None = None,
    rules: Sequence[AnnotatedClause] = (),
    unavailable: Mapping[Signature, str] | None = None,
    warnings: Iterable[str] = (),
) -> FactSource:
    """Build the tables, and fill in `declarations.negatives` and `.positives`.

    Argument types come from `types` and the modes, and failing those from shared constants.
    A type's constants are those in its facts and examples, and `domains` in every world; as in
    cplint, false atoms add none to a closed world whose types come from modes.
    """
    typing = Typing(declarations.bias, types)
    rows: dict[Signature, list[Row]] = {signature: [] for signature in types or {}}
    for role, given in (("", facts), (TRUE, positives or {}), (FALSE, negatives or {})):
        for signature, found in given.items():
            rows.setdefault(signature, [])
            rows[with_role(role, signature)] = list(dict.fromkeys(found))
    notes = [*warnings, *_add_listed_examples(rows, negatives or {})]

    types_of = _argument_types(rows, typing, notes)
    in_domains = ("", TRUE, FALSE) if types or not declarations.closed_world else ("", TRUE)
    constants = _constants(rows, types_of, typing, in_domains, domains or {})
    for type_name, found in constants.items():
        rows[domain_name(type_name), 1] = found
        types_of[domain_name(type_name), 1] = (type_name,)
    if declarations.worlds:
        rows[WORLDS, 1] = [(world, world) for world in declarations.worlds]
        types_of[WORLDS, 1] = ("world name",)

    tables: dict[str, pa.Table] = {}
    predicates: dict[Signature, Predicate] = {}
    taken: set[str] = set()
    for signature in sorted(rows, key=lambda s: (s[0].startswith("$"), s)):
        names = types_of[without_role(signature)]
        table = _table(signature, rows[signature], names, declarations.worlds)
        table_name = table_name_for(signature[0], taken)
        tables[table_name.name] = table
        predicates[signature] = typing.predicate(signature[0], table_name, table, names)
    declarations = replace(
        declarations,
        positives={s: predicates[with_role(TRUE, s)] for s in positives or {}},
        negatives={s: predicates[with_role(FALSE, s)] for s in negatives or {}},
    )
    return FactSource(
        tables,
        tuple(predicates.values()),
        declarations,
        tuple(rules),
        dict(unavailable or {}),
        tuple(notes),
    )


def _add_listed_examples(rows: dict[Signature, list[Row]], negatives: Facts) -> list[str]:
    """Gather the atoms listed as true or false. One listed as both stays true, with a warning."""
    notes = []
    for signature in negatives:
        true = rows.get(with_role(TRUE, signature), rows[signature])
        false, is_true = rows[with_role(FALSE, signature)], set(true)
        if both := [row for row in false if row in is_true]:
            false[:] = [row for row in false if row not in is_true]
            example = f"{signature[0]}({','.join(map(str, both[0][1:]))})".removesuffix("()")
            notes.append(
                f"{len(both):,} atoms of {signature_text(signature)}, such as {example}, are "
                "listed as both true and false. They count as true."
            )
        rows[with_role(LISTED, signature)] = true + false
    return notes


def _constants(
    rows: Mapping[Signature, list[Row]],
    types_of: Mapping[Signature, tuple[str, ...]],
    typing: Typing,
    roles: Sequence[str],
    given: Mapping[str, Iterable[Value]],
) -> dict[str, list[Row]]:
    """Each type's constants by world. As in cplint, only its declared arguments add to a type."""
    declared = {name for names in typing.declared.values() for name in names}
    found: dict[str, dict[Row, None]] = defaultdict(dict)
    for signature, names in types_of.items():
        if signature == ("member", 2) and rows[signature][:1] and rows[signature][0][0] is None:
            continue  # Lists' members add no constant, and would be copied into every world.
        facts = [row for role in roles for row in rows.get(with_role(role, signature), ())]
        for position, name in enumerate(names):
            fed = typing.declared.get((signature, position)) or {name} - declared
            if fed:
                pairs = dict.fromkeys(map(itemgetter(0, position + 1), facts))
                for type_name in fed:
                    found[type_name] |= pairs
    for type_name, values in given.items():
        found[type_name] |= dict.fromkeys((None, value) for value in values)
    return {type_name: list(pairs) for type_name, pairs in found.items()}


def _table(
    signature: Signature, rows: list[Row], types: Sequence[str], worlds: Sequence[str]
) -> pa.Table:
    everywhere = [row for row in rows if row[0] is None]
    has_worlds = bool(worlds) and (len(everywhere) < len(rows) or not rows or not types)
    if has_worlds and everywhere:
        if len(everywhere) * len(worlds) > MAX_COPIED_ROWS:
            raise RelearnError(
                f"{signature_text(signature)} has {len(everywhere):,} facts that hold in all "
                f"{len(worlds):,} worlds, beside others that do not: too many to copy. Give "
                "the shared facts a predicate and a type of their own."
            )
        copies = [(world, *row[1:]) for row in everywhere for world in worlds]
        rows = list(dict.fromkeys([row for row in rows if row[0] is not None] + copies))
    columns = [list(map(itemgetter(k), rows)) for k in range(len(types) + 1)]
    arrays = dict(zip(column_names(types), map(typed_array, columns[1:]), strict=True))
    if has_worlds:
        arrays = {WORLD: pa.array(columns[0], pa.string()), **arrays}
    table = pa.table(arrays or {"holds": pa.array([True] * len(rows), pa.bool_())})
    if any(len(set(map(type, column))) > 1 for column in columns[1:]):  # 1 and '1' are now one.
        # Arrow's `group_by` would do, but importing it takes longer than reading most files.
        cells = zip(*(column.to_pylist() for column in table.columns), strict=True)
        firsts: dict[tuple[object, ...], int] = {}
        for position, row in enumerate(cells):
            firsts.setdefault(row, position)
        return table.take(list(firsts.values()))
    return table


def _argument_types(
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
    # Whole numbers after the first argument may be ids or amounts, so they are typed last.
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
            if is_shared:
                guessed.append(f"argument {position + 1} of {signature_text(place[0])}")
        if not is_shared:
            best = distinct_name(name if arity == 1 else f"{name}_{position + 1}", taken)
        type_at[place] = best
        members[best] |= own
        if is_key:
            ids.append(best)
            typing.treat_as_entities([best])
    if guessed:
        more = " and more" if len(guessed) > 5 else ""
        notes.append(
            f"The whole numbers in {', '.join(guessed[:5])}{more} are "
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
