"""Graph walks that do not recurse, since a ground program may be a million atoms deep."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import TypeVar

Node = TypeVar("Node", bound=Hashable)

_FINISHED = 1 << 62
"""Above any node's number, so a node whose component is complete never lowers another's."""


def strong_components(
    roots: Iterable[Node], successors: Callable[[Node], Iterable[Node]]
) -> Iterator[list[Node]]:
    """Tarjan's strongly connected components, each after those that it can reach.

    >>> list(strong_components("a", {"a": "b", "b": "ac", "c": ""}.get))
    [['c'], ['a', 'b']]
    """
    lowest: dict[Node, int] = {}
    unfinished: list[Node] = []
    for root in roots:
        if root in lowest:
            continue
        lowest[root] = 0
        unfinished.append(root)
        path = [(root, 0, iter(successors(root)))]
        while path:
            node, position, children = path[-1]
            for child in children:
                reach = lowest.get(child)
                if reach is None:
                    lowest[child] = len(unfinished)
                    path.append((child, len(unfinished), iter(successors(child))))
                    unfinished.append(child)
                    break
                if reach < lowest[node]:
                    lowest[node] = reach
            else:
                path.pop()
                if lowest[node] == position:
                    component = unfinished[position:]
                    del unfinished[position:]
                    for member in component:
                        lowest[member] = _FINISHED
                    yield component
                elif lowest[node] < lowest[path[-1][0]]:
                    lowest[path[-1][0]] = lowest[node]


def reachable(roots: Iterable[Node], successors: Callable[[Node], Iterable[Node]]) -> list[Node]:
    """The roots and all that they lead to, nearest first."""
    found = list(dict.fromkeys(roots))
    seen = set(found)
    for node in found:
        for child in successors(node):
            if child not in seen:
                seen.add(child)
                found.append(child)
    return found
