"""Each example's reasons: the factors that raise its score most, in words, in Python and in SQL.

In a plain list of rules each rule is a factor. With many classes, the score is the predicted
class's. Of two factors that add the same, the model's earlier one comes first.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.backends.base import TableName
from relearn.backends.sql import Node
from relearn.engine.named_queries import NamedQueries
from relearn.errors import RelearnError
from relearn.models.factors import Factor
from relearn.task.spec import Target

# Less than this is what rounding leaves of nothing.
_LEAST_EFFECT = 1e-12


def reason_names(count: int, target: Target) -> list[str]:
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 0:
        raise RelearnError(f"reasons is a number of columns, such as 3, not {count!r}.")
    names = [f"reason_{place}" for place in range(1, count + 1)]
    if taken := [key for key in target.key_columns if key.casefold() in names]:
        raise RelearnError(
            f"The key column {taken[0]} has the name that a reason needs. "
            "Learn from a view that calls it something else."
        )
    return names


def opening_words(factor: Factor) -> str:
    """A reason is these words, followed by the example's level unless the factor is a rule."""
    return factor.description if factor.form == "rule" else f"{factor.description}: "


def best_reasons(effects: np.ndarray, words: np.ndarray, count: int) -> np.ndarray:
    """From examples by factors of effects and of words, examples by `count` of words or None.

    >>> best_reasons(np.array([[1.0, -2.0, 3.0]]), np.array([["a", "b", "c"]]), 3).tolist()
    [['c', 'a', None]]
    """
    order = np.argsort(-effects, axis=1, kind="stable")[:, :count]
    raises = np.take_along_axis(effects, order, axis=1) > _LEAST_EFFECT
    found = np.full((len(effects), count), None, dtype=object)
    found[:, : order.shape[1]][raises] = np.take_along_axis(words, order, axis=1)[raises]
    return found


def with_reason_columns(table: pa.Table, names: Sequence[str], words: np.ndarray) -> pa.Table:
    for name, column in zip(names, words.T, strict=True):
        table = table.append_column(name, pa.array(column, pa.string()))
    return table


def with_reasons_sql(
    scored: exp.Select,
    keys: Sequence[str],
    shown: Sequence[str],
    factors: Sequence[tuple[Node, Node]],
    names: Sequence[str],
) -> exp.Select:
    """The `keys` and `shown` columns of a query, and after them its rows' reasons.

    `factors` holds each one's effect and words, as expressions over the query's columns. They are
    turned into rows and ranked, so that the SQL grows in step with their number.
    """
    ctes = scored.args["with_"].pop().expressions
    taken = [cte.alias for cte in ctes]
    taken += [table.name for cte in ctes for table in cte.find_all(exp.Table)]
    queries = NamedQueries(taken)
    number, effect, words, place = (
        _apart(name, keys) for name in ("n", "effect", "words", "place")
    )

    def step(name: str, query: Node) -> exp.Table:
        return sql.table(TableName(queries.add(name, query)))

    def own(source: str | None = None) -> dict[str, Node]:
        return {key: sql.column(key, source) for key in keys}

    def by_number(nodes: Sequence[Node]) -> Node:
        chosen = sql.case((sql.value(k), node) for k, node in enumerate(nodes, 1))
        chosen.set("this", sql.column(number))
        return chosen

    factors = factors or [(sql.value(0), sql.value(""))]
    scores = step("scored", scored)
    numbers = sql.union_all(sql.select({number: sql.value(k + 1)}) for k in range(len(factors)))
    parts = {effect: by_number([e for e, _ in factors]), words: by_number([w for _, w in factors])}
    each = [exp.Join(this=step("factors", numbers), kind="CROSS")]
    rows = sql.select(own() | {number: sql.column(number)} | parts, scores.copy(), joins=each)
    order = [exp.Ordered(this=sql.column(effect), desc=True), exp.Ordered(this=sql.column(number))]
    rank = exp.Window(
        this=exp.RowNumber(), partition_by=[*own().values()], order=exp.Order(expressions=order)
    )
    raises = exp.GT(this=sql.column(effect), expression=sql.value(_LEAST_EFFECT))
    ranked = sql.select(
        own() | {words: sql.column(words), place: rank}, step("effects", rows), where=[raises]
    )
    picked = {
        name: exp.Max(this=sql.case([(sql.column(place).eq(k), sql.column(words))]))
        for k, name in enumerate(names, 1)
    }
    reasons = step(
        "reasons", sql.select(own() | picked, step("ranked", ranked), group=own().values())
    )
    columns: Mapping[str, Node] = {
        **{name: sql.column(name, scores.name) for name in (*keys, *shown)},
        **{name: sql.column(name, reasons.name) for name in names},
    }
    beside = exp.Join(
        this=reasons, on=sql.same_columns(keys, reasons.name, scores.name), side="LEFT"
    )
    query = queries.attached_to(sql.select(columns, scores, joins=[beside]))
    query.args["with_"].set("expressions", [*ctes, *query.args["with_"].expressions])
    return query


def _apart(name: str, keys: Sequence[str]) -> str:
    while name in map(str.casefold, keys):
        name += "_"
    return name
