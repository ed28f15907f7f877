"""Every kind of rule body over a knowledge graph: how it is counted, its SQL and its atoms.

A rule concludes a triple from `X` to `Y`, and is counted as if that triple were absent. The
entities of a path all differ, as in AnyBURL (Meilicke and others, "Anytime bottom-up rule learning
for large-scale knowledge graph completion").
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.sql import Node
from relearn.catalog.records import from_record, to_record
from relearn.engine.links.steps import (
    Keep,
    col,
    cols,
    grouped,
    join,
    over,
    ratio,
    real,
    source,
    total,
)
from relearn.engine.links.triples import ANY, NO_LIMIT, Queries, TripleGraph, TripleStep
from relearn.errors import RelearnError
from relearn.logic.terms import Var

X, Y = Var("X"), Var("Y")
_BETWEEN = tuple(map(Var, "ABCD"))
MOST_STEPS = len(_BETWEEN) + 1
_SPARSE_BLOCKS = 16
"""Where only the pairs that rules reach are held, a block has so many times the starts."""

Atom: TypeAlias = tuple[Var | str, TripleStep, Var | str]
Form: TypeAlias = Literal["any", "count", "weight"]


class StepTables:
    """A graph's edges in SQL. `triples` is a step with the columns `x`, `relation` and `y`."""

    def __init__(self, triples: TableName, keep: Keep) -> None:
        self.triples, self._keep = triples, keep
        self._kept: dict[TripleStep, TableName] = {}

    def rows(self, step: TripleStep, without: str | None = None) -> exp.Query:
        """`x` and `y` for each triple of a step, but for those that lead forward by `without`."""
        where = [col("x").neq(col("y"))]
        if step.relation is not None:
            where.append(col("relation").eq(sql.value(step.relation)))
        others = [] if without is None else [col("relation").neq(sql.value(without))]
        forth, back = (
            sql.select({"x": col(a), "y": col(b)}, source(self.triples, "triples"), where=tests)
            for a, b, tests in (("x", "y", where + others), ("y", "x", [t.copy() for t in where]))
        )
        if step == ANY:
            both = source(sql.union_all([forth, back]), "both_ways")
            return sql.select(cols("x", "y"), both, distinct=True)
        return back if step.backward else forth

    def edges(self, step: TripleStep) -> TableName:
        """`x` and `y`, with the step's `ways_out` of that `x`, and its `ways_in` to that `y`."""
        if step not in self._kept:
            ways = {"ways_out": "x", "ways_in": "y"}
            columns = cols("x", "y") | {n: over(sql.count_rows(), [e]) for n, e in ways.items()}
            self._kept[step] = self._keep(
                "edges", sql.select(columns, source(self.rows(step), "step"))
            )
        return self._kept[step]


@dataclass(frozen=True)
class Pattern:
    """A rule's body. Its *count* for a pair is the number of ways in which it holds."""

    kind: ClassVar[str]
    """Its name in model files, which never changes."""
    forms: ClassVar[tuple[Form, ...]] = ("any",)

    def atoms(self) -> list[Atom]:
        raise NotImplementedError

    def at(self, queries: Queries, rows: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The counts of the starts at these positions, each with its end."""
        raise NotImplementedError

    def reach(self, queries: Queries) -> tuple[np.ndarray, np.ndarray]:
        """Rows and ends, without repeats, that take in every pair for which it holds."""
        raise NotImplementedError

    def query(self, tables: StepTables, relation: str) -> exp.Select:
        """`x`, `y` and the `count`, for each pair for which it holds."""
        raise NotImplementedError

    def groundings(self, graph: TripleGraph, relation: str, x: int, y: int) -> np.ndarray:
        """For a pair for which it holds, a row of the entities `A`, `B`, ... for each way."""
        return np.zeros((1, 0), dtype=int)


def _once(pairs: Mapping[str, Node], rows: Node, where: Sequence[Node] = ()) -> exp.Select:
    return sql.select({**pairs, "count": sql.value(1)}, rows, where=where, distinct=True)


@dataclass(frozen=True)
class Same(Pattern):
    """The subject is the object."""

    kind = "same"

    def atoms(self) -> list[Atom]:
        return []

    def at(self, queries: Queries, rows: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return np.asarray(queries.starts[rows] == ends)

    def reach(self, queries: Queries) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(queries.starts)), queries.starts

    def query(self, tables: StepTables, relation: str) -> exp.Select:
        ends = (sql.select({"x": col(end)}, source(tables.triples, "triples")) for end in "xy")
        return _once({"x": col("x"), "y": col("x")}, source(sql.union_all(ends), "ends"))


@dataclass(frozen=True)
class DirectLink(Pattern):
    """Another triple joins the two: of one relation and direction, or of any."""

    step: TripleStep
    kind = "link"

    def atoms(self) -> list[Atom]:
        return [(X, self.step, Y)]

    def _from_start(self, queries: Queries) -> TripleStep:
        return self.step.reversed if queries.step.backward else self.step

    def at(self, queries: Queries, rows: np.ndarray, ends: np.ndarray) -> np.ndarray:
        holds = queries.has_edge(self._from_start(queries), rows, ends)
        if self.step == ANY:
            graph, starts = queries.graph, queries.starts[rows]
            holds &= graph.links(starts, ends) > graph.has_edge(queries.step, starts, ends)
        return holds

    def reach(self, queries: Queries) -> tuple[np.ndarray, np.ndarray]:
        return queries.graph.following(self._from_start(queries), queries.starts)

    def query(self, tables: StepTables, relation: str) -> exp.Select:
        return _once(cols("x", "y"), source(tables.rows(self.step, relation), "link"))


@dataclass(frozen=True)
class ClosedPath(Pattern):
    """Two or more triples lead from the subject to the object.

    Its *weight* is a count in which busy go-betweens count less: see `walks.count_paths`.
    """

    steps: tuple[TripleStep, ...]
    kind, forms = "path", ("any", "count", "weight")

    def __post_init__(self) -> None:
        if not 2 <= len(self.steps) <= MOST_STEPS:
            raise RelearnError(f"a path has 2 to {MOST_STEPS} steps")

    def atoms(self) -> list[Atom]:
        ends = [X, *_BETWEEN[: len(self.steps) - 1], Y]
        return list(zip(ends, self.steps, ends[1:], strict=False))

    def walked(
        self, queries: Queries, wanted: np.ndarray | None = None, most_work: int = NO_LIMIT
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """As `TripleGraph.count_paths`. One walk finds the ends and their counts together."""
        steps = self.steps
        if queries.step.backward:
            steps = tuple(step.reversed for step in reversed(steps))
        skipped = queries.skipped(steps[0])
        return queries.graph.count_paths(steps, queries.starts, skipped, wanted, most_work)

    def query(self, tables: StepTables, relation: str) -> exp.Select:
        """With the `weight` too."""
        names = [f"step_{number}" for number in range(1, len(self.steps) + 1)]
        joins, busy = [], real(sql.value(1))
        for (before, name), step in zip(itertools.pairwise(names), self.steps[1:], strict=True):
            joins.append(join(tables.edges(step), name, {"x": f"{before}.y"}))
            busy = busy * col(f"{before}.ways_in") * col(f"{name}.ways_out")
        ends = [f"{names[0]}.x", *(f"{name}.y" for name in names)]
        apart = [col(one).neq(col(other)) for n, one in enumerate(ends) for other in ends[n + 2 :]]
        weight = total(ratio(sql.value(1), exp.Sqrt(this=busy)))
        sums = {"count": sql.count_rows(), "weight": weight}
        rows = source(tables.edges(self.steps[0]), names[0])
        return grouped({"x": col(ends[0]), "y": col(ends[-1])}, sums, rows, joins, apart)

    def groundings(self, graph: TripleGraph, relation: str, x: int, y: int) -> np.ndarray:
        """Those through the least busy entities come first."""
        paths, busy = np.array([[x]]), np.ones(1)
        for step, onward in itertools.pairwise(self.steps):
            rows, ends = graph.following(step, paths[:, -1])
            is_new = (paths[rows] != ends[:, None]).all(axis=1) & (ends != y)
            rows, ends = rows[is_new], ends[is_new]
            paths = np.column_stack([paths[rows], ends])
            busy = busy[rows] * graph.degrees(step.reversed)[ends] * graph.degrees(onward)[ends]
        arrives = graph.has_edge(self.steps[-1], paths[:, -1], np.array(y))
        return np.asarray(paths[arrives][np.argsort(busy[arrives], kind="stable"), 1:])


@dataclass(frozen=True)
class Degree(Pattern):
    """One end has other triples by some step: its type, or its popularity."""

    of_object: bool
    step: TripleStep
    kind, forms = "degree", ("any", "count")

    def atoms(self) -> list[Atom]:
        return [(Y if self.of_object else X, self.step, _BETWEEN[0])]

    def is_of_start(self, queries: Queries) -> bool:
        return self.of_object == queries.step.backward

    def _from_start(self, queries: Queries) -> TripleStep:
        return self.step if self.is_of_start(queries) else self.step.reversed

    def counts_triples_of(self, relation: str) -> bool:
        """Whether a pair's own triple of this relation would be among those that it counts."""
        return self.step in (ANY, TripleStep(relation, self.of_object))

    def usual(self, queries: Queries) -> np.ndarray:
        """The count for each start, or for each entity, in pairs that are no triple."""
        degrees = queries.graph.degrees(self.step)
        if self.is_of_start(queries):
            return np.asarray(degrees[queries.starts] - (queries.skipped(self.step) >= 0))
        return degrees

    def at(self, queries: Queries, rows: np.ndarray, ends: np.ndarray) -> np.ndarray:
        step, graph, starts = self._from_start(queries), queries.graph, queries.starts[rows]
        is_hidden, is_own = ends == queries.skipped(step)[rows], np.zeros(len(ends), dtype=bool)
        if step in (ANY, queries.step):
            is_own = graph.has_edge(queries.step, starts, ends)
        if step == ANY:  # Another triple may keep the two neighbours.
            is_own[is_own] = graph.links(starts[is_own], ends[is_own]) == 1
        if self.is_of_start(queries):
            return np.asarray(self.usual(queries)[rows] - (is_own & ~is_hidden))
        return np.asarray(self.usual(queries)[ends] - (is_own | is_hidden))

    def reach(self, queries: Queries) -> tuple[np.ndarray, np.ndarray]:
        """It holds for too many pairs to list. Only these can have a count that is not `usual`."""
        if (step := self._from_start(queries)) in (ANY, queries.step):
            return queries.graph.following(queries.step, queries.starts)
        rows = np.flatnonzero(queries.skipped(step) >= 0)
        return rows, queries.hidden[rows]

    def query(self, tables: StepTables, relation: str) -> exp.Select:
        """Likewise only the pairs whose own triple is taken off, with the `usual` count too."""
        ends = ("own.y", "own.x") if self.of_object else ("own.x", "own.y")
        joins = [join(tables.edges(self.step), "edges", dict(zip("xy", ends, strict=True)))]
        where = []
        if self.step == ANY:
            pair = {"x": "own.x", "y": "own.y"}
            joins.append(join(tables.rows(ANY, relation), "other", pair, left=True))
            where.append(sql.is_null(col("other.x")))
        counts = {"count": col("edges.ways_out") - 1, "usual": col("edges.ways_out")}
        rows = source(tables.rows(TripleStep(relation)), "own")
        return sql.select(cols("own.x", "own.y") | counts, rows, joins=joins, where=where)

    def groundings(self, graph: TripleGraph, relation: str, x: int, y: int) -> np.ndarray:
        own, other = np.array([[y], [x]] if self.of_object else [[x], [y]])
        ends = graph.following(self.step, own)[1]
        queries = Queries.of(graph, TripleStep(relation, self.of_object), own)
        is_whole = self.at(queries, np.zeros(1, dtype=int), other)[0] == len(ends)
        return np.asarray(ends[is_whole | (ends != other), None])


@dataclass(frozen=True)
class Constant(Pattern):
    """One end has a triple with the entity `value`, and the other end is the entity `other`."""

    of_object: bool
    step: TripleStep
    value: str
    other: str
    kind = "constant"

    def atoms(self) -> list[Atom]:
        return [(Y if self.of_object else X, self.step, self.value)]

    def _numbers(self, graph: TripleGraph) -> tuple[int, int] | None:
        value, other = map(graph.entity_numbers.get, (self.value, self.other))
        return None if value is None or other is None else (value, other)

    def at(self, queries: Queries, rows: np.ndarray, ends: np.ndarray) -> np.ndarray:
        holds = np.zeros(len(ends), dtype=bool)
        if numbers := self._numbers(queries.graph):
            value, other = map(np.array, numbers)
            if self.of_object == queries.step.backward:
                fits = ends == other
                holds[fits] = queries.has_edge(self.step, rows[fits], value)
            else:
                fits = queries.starts[rows] == other
                holds[fits] = queries.graph.has_edge(self.step, ends[fits], value)
        return holds

    def reach(self, queries: Queries) -> tuple[np.ndarray, np.ndarray]:
        if (numbers := self._numbers(queries.graph)) is None:
            return queries.starts[:0], queries.starts[:0]
        if self.of_object == queries.step.backward:
            return np.arange(len(queries.starts)), np.full(len(queries.starts), numbers[1])
        asking = np.flatnonzero(queries.starts == numbers[1])
        rows, ends = queries.graph.following(self.step.reversed, np.full(len(asking), numbers[0]))
        return asking[rows], ends

    def query(self, tables: StepTables, relation: str) -> exp.Select:
        ends = [col("x"), sql.cast(sql.value(self.other), "TEXT")]
        pairs = dict(zip("xy", ends[::-1] if self.of_object else ends, strict=True))
        rows = source(tables.rows(self.step), "link")
        return _once(pairs, rows, [col("y").eq(sql.value(self.value))])


PATTERNS: dict[str, type[Pattern]] = {kind.kind: kind for kind in Pattern.__subclasses__()}


class TripleMeasure(NamedTuple):
    """A number for each pair: whether a pattern holds, or how often 1 + its amount has doubled.

    The amount is its count, or its weight in multiples of `unit`.
    """

    pattern: Pattern
    form: Form = "any"
    unit: float = 1.0

    def values(self, amounts: np.ndarray) -> np.ndarray:
        if self.form == "any":
            return (amounts > 0).astype(amounts.dtype)
        return np.asarray(np.log2(1 + amounts / amounts.dtype.type(self.unit)))

    def value_sql(self, amount: Node) -> Node:
        """`values` in SQL."""
        if self.form == "any":
            return sql.case([(amount > 0, sql.value(1))], sql.value(0))
        logarithm = exp.Ln(this=ratio(amount, sql.value(self.unit)) + 1)
        return exp.Mul(this=logarithm, expression=sql.value(float(1 / np.log(2))))

    def record(self) -> dict[str, Any]:
        """As a model file holds it."""
        own = {name: to_record(value) for name, value in vars(self.pattern).items()}
        return {"kind": self.pattern.kind, **own, "form": self.form, "unit": self.unit}

    @classmethod
    def recorded(cls, record: Mapping[str, Any]) -> TripleMeasure:
        if record["kind"] not in PATTERNS:
            raise RelearnError(f"its pattern {record['kind']!r} is unknown. Upgrade relearn")
        kind = PATTERNS[record["kind"]]
        unit = from_record(float, record["unit"], "patterns.unit")
        if record["form"] not in kind.forms or not unit > 0:
            raise RelearnError(f"its pattern {kind.kind} has no such form or unit")
        return cls(from_record(kind, dict(record), "patterns"), record["form"], unit)


def amounts_at(
    pattern: Pattern, queries: Queries, ends: np.ndarray, most_work: int = NO_LIMIT
) -> np.ndarray | None:
    """For a row of `ends` for each start, the counts above the weights. None if too much work."""
    amounts = np.zeros((2, ends.size))
    if isinstance(pattern, ClosedPath):
        cells, found, done = pattern.walked(queries, ends, most_work)
        if done < len(ends):
            return None
        amounts[:, cells] = found
    else:
        amounts[:] = pattern.at(queries, np.arange(ends.size) // ends.shape[1], ends.ravel())
    return amounts.reshape(2, *ends.shape)


class WeightedRule(NamedTuple):
    """It adds `weight` for each unit of its measure, up to `most` of them."""

    measure: TripleMeasure
    weight: float
    most: float = np.inf

    def effects(self, amounts: np.ndarray) -> np.ndarray:
        return np.asarray(self.weight * np.minimum(self.measure.values(amounts), self.most))


class RuleSum:
    """The total effect of one relation's rules on the pairs of some queries."""

    def __init__(self, rules: Sequence[WeightedRule], queries: Queries) -> None:
        self._rules, self._queries, self._size = rules, queries, queries.graph.size

    def _usual(self) -> tuple[np.ndarray, np.ndarray]:
        """What the degrees add for each start, and for each entity at the other end."""
        sums = np.zeros(len(self._queries.starts)), np.zeros(self._size)
        for rule in self._rules:
            if isinstance(pattern := rule.measure.pattern, Degree):
                counts = pattern.usual(self._queries)
                effects = rule.effects(np.arange(counts.max(initial=0) + 1.0))
                sums[0 if pattern.is_of_start(self._queries) else 1][:] += effects[counts]
        return sums

    def _further(self, queries: Queries) -> Iterator[tuple[WeightedRule, np.ndarray, np.ndarray]]:
        """Each rule, the cells of starts by entities where it adds anything else, and what."""
        walked: dict[Pattern, tuple[np.ndarray, np.ndarray, int]] = {}
        for rule in self._rules:
            pattern, form, _ = rule.measure
            if isinstance(pattern, ClosedPath):
                cells, found, _ = walked[pattern] = walked.get(pattern) or pattern.walked(queries)
                yield rule, cells, rule.effects(found[int(form == "weight")])
                continue
            rows, ends = pattern.reach(queries)
            counts = pattern.at(queries, rows, ends).astype(float)
            effects = rule.effects(counts)
            if isinstance(pattern, Degree):
                usual = pattern.usual(queries)[rows if pattern.is_of_start(queries) else ends]
                yield rule, rows * self._size + ends, effects - rule.effects(usual.astype(float))
            else:
                yield rule, (rows * self._size + ends)[counts > 0], effects[counts > 0]

    def tables(self, dtype: type = np.float64) -> Iterator[tuple[slice, np.ndarray]]:
        """For some of the starts at a time, their totals with every entity."""
        of_starts, of_ends = self._usual()
        for rows, queries in self._queries.blocks():
            totals: np.ndarray = of_starts[rows, None].astype(dtype) + of_ends.astype(dtype)
            for _, cells, effects in self._further(queries):
                totals.ravel()[cells] += effects
            yield rows, totals

    def suggested(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Likewise the starts, ends and totals of just the pairs that some rule leads to."""
        of_starts, of_ends = self._usual()
        for block, queries in self._queries.blocks(_SPARSE_BLOCKS):
            parts = list(self._further(queries))
            led_to = [cells for rule, cells, _ in parts if suggests(rule)]
            cells = np.sort(np.concatenate([np.zeros(0, np.int64), *led_to]))
            cells = cells[np.diff(cells, prepend=-1) != 0]
            rows, ends = np.divmod(cells, self._size)
            totals = of_starts[block][rows] + of_ends[ends]
            for _, some, effects in parts if len(cells) else ():
                places = np.searchsorted(cells, some).clip(max=len(cells) - 1)
                totals[places[cells[places] == some]] += effects[cells[places] == some]
            yield queries.starts[rows], ends, totals


def suggests(rule: WeightedRule) -> bool:
    """Whether a rule speaks for certain pairs, and not just for all of an entity's."""
    return rule.weight > 0 and not isinstance(rule.measure.pattern, Degree)
