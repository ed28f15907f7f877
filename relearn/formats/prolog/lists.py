"""The predicates of Prolog's list library, worked out in advance for the lists that are written.

A program is function-free, so it can make no new list, and these answers are all that it needs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from relearn.formats.prolog.terms import PrologTerm, Struct, is_list
from relearn.logic.clauses import Signature

_Rows = Iterable[tuple[PrologTerm, ...]]


def _summary(function: Callable[..., PrologTerm]) -> Callable[[Struct], _Rows]:
    def rows(whole: Struct) -> _Rows:
        is_numeric = all(isinstance(item, int | float) for item in whole.args)
        has_value = is_numeric and (whole.args or function is sum)
        return [(whole, function(whole.args))] if has_value else []

    return rows


def _members(whole: Struct) -> _Rows:
    return [(item, whole) for item in whole.args]


LIST_PREDICATES: Mapping[Signature, Callable[[Struct], _Rows]] = {
    ("member", 2): _members,
    ("length", 2): lambda whole: [(whole, len(whole.args))],
    ("nth0", 3): lambda whole: [(k, whole, item) for k, item in enumerate(whole.args)],
    ("nth1", 3): lambda whole: [(k, whole, item) for k, item in enumerate(whole.args, 1)],
    ("last", 2): lambda whole: [(whole, item) for item in whole.args[-1:]],
    ("sum_list", 2): _summary(sum),
    ("sumlist", 2): _summary(sum),
    ("max_list", 2): _summary(max),
    ("min_list", 2): _summary(min),
}
"""For each predicate, its facts about one list."""


def list_facts(
    signature: Signature, lists: Sequence[PrologTerm]
) -> Iterator[tuple[PrologTerm, ...]]:
    """The arguments of a list predicate's facts about these lists and the lists inside them."""
    pending, seen = list(reversed(lists)), set()
    while pending:
        whole = pending.pop()
        if isinstance(whole, Struct) and is_list(whole) and whole not in seen:
            seen.add(whole)
            pending += [item for item in whole.args if type(item) is Struct]
            yield from LIST_PREDICATES[signature](whole)
