"""Orders a body's joins, aggregating from the leaves up wherever a join would multiply rows.

Blocks are merged two at a time, cheapest first. A tree-shaped body always has a leaf that can be
summed down to one row per join key, so no step outgrows its tables. Only a cycle, or a variable
that must be reported, forces a larger step, and one that is too large is refused.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from relearn.backends import sql
from relearn.catalog.predicates import Vocabulary
from relearn.engine.expressions import AS_OF, WORLD, Cell
from relearn.engine.partial_joins import COUNT, Block, FromItem, Size, grouped_size, joined_size
from relearn.engine.scans import Filter, MomentFilter, Scanner
from relearn.engine.statistics import Statistics
from relearn.errors import RelearnError
from relearn.logic.clauses import Literal
from relearn.logic.printing import body_text
from relearn.logic.terms import Var


class TooLarge(RelearnError):
    """Counting this body would build a join of about `rows` rows."""

    def __init__(self, body: Sequence[Literal], rows: float) -> None:
        super().__init__(
            f"Counting {body_text(body)} would join about {rows:.0e} rows. "
            "Shorten the clause, or narrow it with a constant."
        )
        self.body, self.rows = tuple(body), rows


class _Step(NamedTuple):
    cost: tuple[bool, float]
    pair: tuple[Block, Block]
    keys: tuple[frozenset[Var] | None, frozenset[Var] | None]
    """For each side, the variables to aggregate it down to first."""
    largest_table: float


@dataclass(frozen=True)
class Planner:
    vocabulary: Vocabulary
    statistics: Statistics
    moment_filter: MomentFilter | None = None
    join_limit: float = math.inf
    may_group: bool = True
    """Without it a block has a row for each grounding, and no weights."""

    def plan(
        self,
        body: Sequence[Literal],
        outputs: Collection[Var],
        anchor: Block | None = None,
        few_values: Mapping[Var, float] | None = None,
        nullable: Collection[Var] = (),
    ) -> Block:
        """One block that binds `outputs`, and whose weighted rows are the body's groundings.

        `anchor` binds variables from outside, such as the examples. `few_values` bounds the
        number of values of outputs. A column read into a `nullable` variable may be NULL.
        """
        scanner = Scanner(self.vocabulary, self.statistics, self.moment_filter)
        if anchor:
            scanner.alias(anchor.source.alias)
        given = anchor.variables if anchor else frozenset()
        blocks, filters = scanner.translate(unified(body, {*outputs, *given}), given, nullable)
        blocks = [anchor, *blocks] if anchor else blocks or [_unit()]
        filters = _apply_ready(filters, blocks)  # This gives the blocks their computed keys.
        seen = [variable for block in blocks for variable in block.scope]
        join_keys = {variable for variable in seen if seen.count(variable) > 1}
        while True:
            filters = _apply_ready(filters, blocks)
            if len(blocks) == 1:
                break
            wanted = frozenset(outputs).union(*(pending.needs for pending in filters))
            spreads = {v: math.inf for b in blocks for v in b.scope if v not in join_keys}
            spreads.update(few_values or {})
            step = self._cheapest(blocks, wanted, spreads)
            if step.cost[1] > max(self.join_limit, 4 * step.largest_table):
                raise TooLarge(body, step.cost[1])
            left, right = (
                block if keys is None else _grouped(block, keys, spreads, scanner)
                for block, keys in zip(step.pair, step.keys, strict=True)
            )
            merged = left.joined(right)
            blocks = [merged if b is step.pair[0] else b for b in blocks if b is not step.pair[1]]
        _check_bound(body, blocks[0], filters, outputs)
        return blocks[0]

    def _cheapest(
        self, blocks: list[Block], wanted: frozenset[Var], spreads: Mapping[Var, float]
    ) -> _Step:
        pairs = list(itertools.combinations(blocks, 2))
        linked = [(a, b) for a, b in pairs if (a.variables & b.variables) - {WORLD}]
        steps = [self._step(pair, blocks, wanted, spreads) for pair in linked or pairs]
        return min(steps, key=lambda step: step.cost)

    def _step(
        self,
        pair: tuple[Block, Block],
        blocks: list[Block],
        wanted: frozenset[Var],
        spreads: Mapping[Var, float],
    ) -> _Step:
        """How to join a pair with the fewest aggregations that keep it near its tables' size."""
        largest = max(block.size.largest_table for block in pair)
        needed = [
            block.variables & wanted.union(*(b.variables for b in blocks if b is not block))
            for block in pair
        ]
        best = None
        for keys in ((None, None), (None, needed[1]), (needed[0], None), (needed[0], needed[1])):
            left, right = (
                block.size if kept is None else grouped_size(block.size, kept, spreads)
                for block, kept in zip(pair, keys, strict=True)
            )
            rows = joined_size(left, pair[0].variables, right, pair[1].variables).rows
            grows = rows > self.statistics.slack * largest
            if best is None or rows < best.cost[1]:
                best = _Step((grows, rows), pair, keys, largest)
            if not grows or not self.may_group:
                break
        assert best is not None
        return best


def unified(body: Sequence[Literal], kept: Collection[Var]) -> Sequence[Literal]:
    """Turn `X = Y` into a shared variable, so that it is planned as a join."""
    for position in range(len(body)):
        literal = body[position]
        if literal.predicate == "=" and not literal.negated and len(literal.args) == 2:
            left, right = literal.args
            if isinstance(left, Var) and isinstance(right, Var) and left is not right:
                gone, stays = (right, left) if left in kept else (left, right)
                if gone not in kept:
                    body = [other.substitute({gone: stays}) for other in body]
    return body


def _unit() -> Block:
    """The one empty grounding of a body without tables."""
    node = sql.subquery(sql.select({"one": sql.value(1)}), "_unit")
    return Block(FromItem("_unit", node), {}, Size(1.0, lambda _: 1.0))


def _apply_ready(filters: list[Filter], blocks: list[Block]) -> list[Filter]:
    """Apply each filter to the first block that can take it, and return the others.

    Assignments come before the filters that need them, so one pass is enough.
    """
    waiting = []
    for pending in filters:
        ready = [block for block in blocks if pending.needs <= block.scope.keys()]
        if ready:
            pending.apply(ready[0])
        else:
            waiting.append(pending)
    return waiting


def _grouped(
    block: Block, keys: frozenset[Var], spreads: Mapping[Var, float], scanner: Scanner
) -> Block:
    """The block summed down to one weighted row for each binding of `keys`."""
    alias = scanner.alias(f"{block.source.alias}_counts")
    columns: dict[str, Cell] = {}
    scope = {}
    for variable in (v for v in block.scope if v in keys):
        cells = []
        for cell in block.scope[variable]:
            name = cell.column or "value"
            while name == COUNT or name.casefold() in map(str.casefold, columns):
                name = f"{name[:50]}_{len(columns)}"
            columns[name] = cell
            cells.append(Cell(cell.data_type, alias, name))
        scope[variable] = tuple(cells)
    node = sql.subquery(block.aggregated(columns, {COUNT: block.groundings()}), alias)
    size = grouped_size(block.size, keys, spreads)
    return Block(FromItem(alias, node), scope, size, weights=[Cell("real", alias, COUNT)])


def _check_bound(
    body: Sequence[Literal], block: Block, filters: list[Filter], outputs: Collection[Var]
) -> None:
    needed = [*outputs, *(v for pending in filters for v in sorted(pending.needs, key=str))]
    for variable in needed:
        if variable is AS_OF and variable not in block.scope:
            raise RelearnError(f"{body_text(body)} needs each example's moment. Give --time.")
        if variable not in block.scope:
            raise RelearnError(
                f"Nothing binds {variable} in {body_text(body) or 'an empty body'}. "
                "Add a literal that gives it a value."
            )
