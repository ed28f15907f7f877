"""A recommender as one SELECT, from the very steps that `predict` runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.sql import Node
from relearn.engine.links.graph import PathLimits, Scene
from relearn.engine.links.pairs import MeasuredGraph, PairMeasure, PairQueries, measure_name
from relearn.engine.links.steps import best, col, cols, join, source
from relearn.engine.named_queries import NamedQueries
from relearn.engine.scoring import safe_exp
from relearn.models.frame import Frame
from relearn.task.forecasts.queries import present_examples, present_moment
from relearn.task.question.forecast import MOMENT_COLUMN


class RecommenderQuery:
    """With `top`, each entity's candidates are measured, and without it every pair."""

    def __init__(
        self,
        frame: Frame,
        measures: Sequence[PairMeasure],
        limits: PathLimits,
        top: int | None,
        *,
        new: bool = False,
        shelf: exp.Select | None = None,
    ) -> None:
        self._target, self._top, self._new = frame.target, top, new
        target, scene = frame.target, Scene(frame.target, frame.vocabulary, shelf=shelf)
        tables = {p.table for p in (*frame.predicates, target.source) if p is not None}
        tables |= target.forecast.tables if target.forecast else set()
        recorded = frame.spec.options.get("resolved", {}).get("tables", ())
        self._named = NamedQueries([*(t.name for t in tables), *(t["name"][0] for t in recorded)])
        if target.forecast:
            examples = present_examples(target.forecast, target.arguments[0].columns)
            scene = replace(scene, moment=present_moment(target.forecast), examples=examples)
        self.graph = graph = MeasuredGraph(scene, measures, limits, self._keep)
        is_asked = col("is_asked").eq(1)
        asked = self._keep(
            "asked", sql.select(cols("e"), source(graph.entities, "all"), where=[is_asked])
        )
        queries = PairQueries(graph, asked, self._keep, top or 0, new=new)
        pairs = self._keep("candidates", queries.candidates() if top else queries.every_pair())
        self._measured = self._keep("measured", queries.measured(pairs))

    def _keep(self, wish: str, query: exp.Query) -> TableName:
        return TableName(self._named.add(wish, query))

    def value(self, measure: PairMeasure) -> Node:
        return col(measure_name(self.graph.measures.index(measure)))

    def scored(self, total: Node, carried: Mapping[str, Node]) -> exp.Select:
        """The keys, the `probability` for a `total` of log-odds, and any `carried` columns."""
        chance = exp.Div(
            this=sql.value(1), expression=exp.Paren(this=safe_exp(-col("total")) + 1), typed=True
        )
        is_wanted = [col("is_linked").eq(0)] if self._new else []
        sums = cols("e", "i", "item_place") | {"total": total, **carried}
        rows = sql.select(sums, source(self._measured, "measured"), where=is_wanted)
        rows = best(rows, "e", "total", "item_place", self._top) if self._top else rows
        return self._with_keys(self._keep("best", rows), {"probability": chance} | cols(*carried))

    def covered(self, test: Node) -> exp.Select:
        """The keys of the pairs whose measurements pass a test."""
        rows = sql.select(cols("e", "i"), source(self._measured, "measured"), where=[test])
        return self._with_keys(self._keep("covered", rows), {})

    def _with_keys(self, pairs: TableName, columns: Mapping[str, Node]) -> exp.Select:
        graph = self.graph
        keys = [col(f"entities.{name}") for name in graph.entity_keys]
        joins = [
            join(graph.entities, "entities", {"e": "chosen.e"}),
            join(graph.items, "items", {"i": "chosen.i"}),
        ]
        if graph.scene.moment is not None:
            keys.append(col(f"moments.{MOMENT_COLUMN}"))
            joins.append(join(graph.scene.moment.copy(), "moments", {}))
        keys += [col(f"items.{name}") for name in graph.item_keys]
        named = dict(zip(self._target.scored_columns, keys, strict=True))
        query = sql.select({**named, **columns}, source(pairs, "chosen"), joins=joins)
        return self._named.attached_to(query)
