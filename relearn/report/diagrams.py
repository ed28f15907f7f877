"""Lays out the schema and the graph of predicates."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from relearn.backends.base import TableName
from relearn.catalog.schema import Catalog, ForeignKey
from relearn.models.base import Model

_BOX_WIDTH, _BOX_HEIGHT, _ACROSS, _DOWN = 160, 46, 230, 64
"""In pixels: a table's box, and the steps from one box to the next, which leave room for lines."""
_MOST_BOXES = 40
"""More cannot be read. The target's table and those that rules use are drawn first."""
_MOST_EDGES = 40
"""More cannot be told apart, so only the heaviest are drawn."""
_RADIUS, _LABEL_ROOM = 170, 220
"""In pixels: the circle of predicates, and the room for their names on either side."""


class Box(NamedTuple):
    x: float
    y: float
    name: str
    note: str
    style: str


class Wire(NamedTuple):
    path: str
    label: str
    style: str
    width: float = 2.0


class Diagram(NamedTuple):
    width: float
    height: float
    boxes: list[Box]
    wires: list[Wire]
    left_out: int


def _used_columns(models: Iterable[Model]) -> dict[TableName, set[str]]:
    used: dict[TableName, set[str]] = {}
    for model in models:
        for predicate in model.frame.predicates:
            columns = (name for argument in predicate.arguments for name in argument.columns)
            used.setdefault(predicate.table, set()).update(columns)
    return used


def _levels(
    start: Sequence[TableName], tables: Sequence[TableName], keys: Sequence[ForeignKey]
) -> list[list[TableName]]:
    """The tables by their number of joins from the target. Those with no path come last."""
    levels, seen = [list(start)], set(start)
    pairs = [pair for k in keys for pair in ((k.table, k.ref_table), (k.ref_table, k.table))]
    while levels[-1]:
        near = (b for table in levels[-1] for a, b in pairs if a == table and b not in seen)
        levels.append(list(dict.fromkeys(near)))
        seen.update(levels[-1])
    apart = [table for table in tables if table not in seen]
    height = max(6, *map(len, levels))
    levels += [apart[i : i + height] for i in range(0, len(apart), height)]
    return [level for level in levels if level]


def schema_diagram(catalog: Catalog, models: Sequence[Model]) -> Diagram:
    used = _used_columns(models)
    sources = (target.source for model in models for target in model.frame.targets)
    targets = list(dict.fromkeys(source.table for source in sources if source))
    ranked = sorted(catalog.tables, key=lambda t: (t.name not in targets, t.name not in used))
    rows = {table.name: table.rows for table in ranked[:_MOST_BOXES]}
    keys = [*catalog.foreign_keys, *getattr(catalog, "shared_joins", ())]
    keys = [key for key in keys if key.table in rows and key.ref_table in rows]
    levels = _levels([name for name in targets if name in rows], list(rows), keys)
    height = _DOWN * max(map(len, levels), default=1)
    boxes = {}
    for across, level in enumerate(levels):
        for down, name in enumerate(level):
            style = "target" if name in targets else "used" if name in used else "idle"
            y = (height - _DOWN * len(level)) / 2 + _DOWN * down + 9
            boxes[name] = Box(_ACROSS * across + 4, y, str(name), f"{rows[name]:,} rows", style)
    wires = []
    for key in keys:
        is_used = set(key.columns) <= used.get(key.table, set())
        label = f"{key.table}.{', '.join(key.columns)} → {key.ref_table}"
        path = _wire(boxes[key.table], boxes[key.ref_table])
        wires.append(Wire(path, label, "used" if is_used else "idle"))
    width = _ACROSS * len(levels) - 20
    return Diagram(width, height, list(boxes.values()), wires, len(ranked) - len(rows))


def _wire(one: Box, other: Box) -> str:
    left, right = sorted((one, other))
    x1, y1, y2 = left.x + _BOX_WIDTH, left.y + _BOX_HEIGHT / 2, right.y + _BOX_HEIGHT / 2
    if left.x == right.x:
        return f"M{x1} {y1 - 8}C{x1 + 45} {y1 - 8} {x1 + 45} {y2 + 8} {x1} {y2 + 8}"
    middle = (x1 + right.x) / 2
    return f"M{x1} {y1}C{middle} {y1} {middle} {y2} {right.x} {y2}"


def predicate_diagram(graph: Mapping[str, Any]) -> Diagram:
    """The heaviest edges, as chords of a circle. A box's style says which way its label runs."""
    edges = graph["edges"][:_MOST_EDGES]
    ends = {name for edge in edges for name in (edge["from"], edge["to"])}
    names = [node["name"] for node in graph["nodes"] if node["name"] in ends]
    cx, cy = _RADIUS + _LABEL_ROOM, _RADIUS + 10
    per_side = math.ceil(len(names) / 2)
    boxes = {}
    for number, name in enumerate(names):
        # Evenly spaced in height rather than in angle, so that the labels do not overlap.
        is_left, place = divmod(number, per_side)
        rise = 2 * (place + 0.5) / per_side - 1
        reach = _RADIUS * math.sqrt(1 - rise**2)
        x, y = round(cx + (-reach if is_left else reach), 1), round(cy + _RADIUS * rise, 1)
        boxes[name] = Box(x, y, name, "", "end" if is_left else "start")
    wires = []
    for rank, edge in enumerate(edges):
        a, b = boxes[edge["from"]], boxes[edge["to"]]
        pull_x, pull_y = (a.x + b.x + 4 * cx) / 6, (a.y + b.y + 4 * cy) / 6
        swing = 30 if a == b else 0
        bend = (
            f"{pull_x - swing:.0f} {pull_y - swing:.0f} {pull_x + swing:.0f} {pull_y + swing:.0f}"
        )
        label = f"{edge['from']} and {edge['to']}: weight {edge['weight']:.3g}"
        path = f"M{a.x} {a.y}C{bend} {b.x} {b.y}"
        wires.append(Wire(path, label, "chord", round(3 - 2.4 * rank / len(edges), 1)))
    return Diagram(2 * cx, 2 * cy, list(boxes.values()), wires, graph["edge_count"] - len(edges))
