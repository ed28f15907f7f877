"""What a model of rules needs on a link target: ranked lists, known links, and the best in SQL."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
from sqlglot import exp

from relearn.backends import sql
from relearn.catalog.rows import read_table
from relearn.catalog.schema import Catalog
from relearn.engine.links.steps import place
from relearn.errors import RelearnError
from relearn.metrics.ranking import RankedLists
from relearn.models.frame import Frame
from relearn.models.scorer import Scorer
from relearn.models.text_cleaning import recorded_layout
from relearn.runtime import warn
from relearn.task.spec import Target
from relearn.task.targets.link import PAIRS_PER_BLOCK, Pairs, positions, sampled_evenly, shelf_of
from relearn.task.targets.shelf import shelf_query
from relearn.task.task import Task, row_numbers

_FEWEST_LISTS = 50
"""However many items there are, so many entities are ranked against them all."""


def check_ranking(target: Target, top: int | None, new: bool) -> None:
    """Refuse `top` and `new` where they mean nothing."""
    has_lists = len(target.arguments) > 1 or target.is_list
    is_count = isinstance(top, int | np.integer) and not isinstance(top, bool) and top > 0
    if top is not None and not (has_lists and is_count):
        raise RelearnError("top takes a positive number, and a link or list target. Leave it out.")
    if new and not has_lists:
        raise RelearnError("new leaves out known links, so it needs a link or list target.")


def shelf_for(model: Scorer, catalog: Catalog | None, among: str | None) -> exp.Select | None:
    """The keys of the items that a model may suggest, if not all: see `shelf_query`."""
    return shelf_query(model.frame.target, recorded_layout(model), catalog, among)


def with_shelf(model: Scorer, task: Task, among: str | None = None) -> Task:
    task = replace(task, shelf=shelf_for(model, task.catalog, among))
    if among is not None and not shelf_of(task):
        raise RelearnError(f"No item passes --among {among!r}, so none can be suggested.")
    return task


def is_on_shelf(task: Task) -> np.ndarray:
    """Which of a link task's pairs have an item that may be suggested."""
    if (shelf := shelf_of(task)) is None:
        return np.ones(len(task), dtype=bool)
    return positions(task.keys.select(list(task.target.arguments[-1].columns)), shelf) >= 0


def is_known_link(task: Task) -> np.ndarray:
    """Which examples are links already. Of held-out examples, only those known in training are."""
    if task.known is None:
        return np.asarray(task.labels == 1)
    return positions(task.keys, task.known.keys.filter(pa.array(task.known.labels == 1))) >= 0


def ranked_lists(model: Scorer, task: Task, scores: np.ndarray, effort: float) -> RankedLists:
    """Each entity's true links of the task, ranked among all items but its other links.

    `scores` are those of the task's own examples. `effort` scales the pairs that may be scored.
    """
    if task.catalog.declarations is None and (task.weights != 1).any():
        return _among_all_items(model, task, round(effort * PAIRS_PER_BLOCK))
    width = len(task.target.key_columns) - len(task.target.arguments[-1].columns)
    owners = row_numbers(task.examples.keys.columns[:width])
    rows, labels, weights = task.rows, task.labels, task.weights
    if (known := task.known) is not None and known.examples is task.examples:
        # A fold has only some of an entity's absent pairs. The others lie in the training folds.
        is_rival = (known.labels == 0) & np.isin(owners[known.rows], owners[rows[labels == 1]])
        rivals = replace(known.subset(is_rival & ~np.isin(known.rows, rows)), known=known)
        if len(rivals):
            rows, labels = np.append(rows, rivals.rows), np.append(labels, rivals.labels)
            scores = np.append(scores, model._scores(rivals))
            weights = np.append(weights, rivals.weights)
    order = np.argsort(rows)
    return RankedLists.of(
        owners[rows][order], scores[order], labels[order], task.top, weights=weights[order]
    )


def _among_all_items(model: Scorer, task: Task, most: int) -> RankedLists:
    """Where the task's absent pairs are a sample, some entities are scored with every item."""
    pairs = Pairs.of(task)
    width = len(pairs.second)
    true = pairs.numbers(task.keys.filter(pa.array(task.labels == 1)))
    everyone = np.unique(true // width)
    if not len(everyone):
        return RankedLists(task.top, np.zeros((0, 4)), 0)
    chosen = everyone[sampled_evenly(len(everyone), max(most // width, _FEWEST_LISTS))]
    if len(chosen) < len(everyone):
        warn(f"The ranking figures come from a sample of {len(chosen):,} of the entities.")
    numbers = (chosen[:, None] * width + np.arange(width)).ravel()
    is_true = np.isin(numbers, true)
    is_ranked = is_true | (pairs.labels(numbers) == 0)
    scores = model._scores(pairs.task(task, numbers[is_ranked]))
    return RankedLists.of(numbers[is_ranked] // width, scores, is_true[is_ranked], task.top)


def best_in_sql(
    scored: exp.Query, frame: Frame, top: int | None, new: bool, shelf: exp.Select | None
) -> exp.Query:
    """A scoring query with only the rows that `predict` keeps under `top`, `new` and `among`."""
    target = frame.target
    if (top or new) and len(frame.targets) > 1:
        raise RelearnError("--top and --new need a model of one target. Use predict.")
    scored = _without_links(scored, target) if new else scored
    item = target.arguments[-1].columns if target.arguments else ()
    if shelf is not None:
        same = {
            own: sql.column(name, "scored")
            for own, name in zip(shelf.named_selects, item, strict=True)
        }
        on = sql.all_of(sql.column(own, "shelf").eq(other) for own, other in same.items())
        scored = sql.around(scored, joins=[exp.Join(this=sql.subquery(shelf, "shelf"), on=on)])
    if not top:
        return scored
    return _best(scored, target.key_columns[: -len(item)], item, top)


def _without_links(scored: exp.Query, target: Target) -> exp.Select:
    """The rows of a scoring query whose pairs the link table lacks."""
    link = target.source
    if link is None:
        raise RelearnError(f"No table holds the links of {target.text}. Leave out --new.")
    stored = [*filter(None, [link.world]), *(c for a in link.arguments for c in a.columns)]
    keys = target.key_columns[-len(stored) :]
    read = {k: (c, dict(link.reading).get(c, "")) for k, c in zip(keys, stored, strict=True)}
    known = exp.Join(
        this=sql.subquery(read_table(link.table, read), "known"),
        on=sql.same_columns(keys, "known", "scored"),
        side="LEFT",
    )
    return sql.around(scored, joins=[known], where=[sql.is_null(sql.column(keys[-1], "known"))])


def _best(scored: exp.Query, entity: Sequence[str], item: Sequence[str], top: int) -> exp.Select:
    """Each entity's `top` likeliest rows of a scoring query. Of equals, the lower key wins."""
    names, rank = scored.named_selects, "place"
    while rank in map(str.casefold, names):
        rank += "_"
    ranked = sql.around(scored)
    window = place((), [sql.column("probability")], map(sql.column, item))
    window.set("partition_by", [sql.column(name) for name in entity])
    ranked.append("expressions", exp.Alias(this=window, alias=sql.name(rank)))
    best = sql.around(ranked, where=[sql.column(rank) <= top])
    best.set("expressions", best.expressions[: len(names)])
    return best
