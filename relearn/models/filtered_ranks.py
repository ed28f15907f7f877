"""The field's test of a model of a knowledge graph: where it ranks each true answer.

Each triple is asked from both ends, against every entity, with all other known answers left out
(Bordes and others, "Translating embeddings for modeling multi-relational data").
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from relearn.engine.links.graph import DECIMALS
from relearn.engine.links.triples import spans
from relearn.errors import Note
from relearn.metrics.ranking import tied_rank_figures
from relearn.models.scorer import Scorer
from relearn.runtime import progress, warn
from relearn.task.facts.graph import Triples, example_triples
from relearn.task.targets.link import sampled_evenly
from relearn.task.task import Examples, Task

_MOST_PAIRS = 500_000
"""A model of another learner scores pair by pair, and so only about so many are ranked."""
_FEWEST_TRIPLES = 20
"""However many entities there are, so many triples are ranked against them all."""

ScoreTables: TypeAlias = Callable[
    [int, bool, np.ndarray, np.ndarray], Iterable[tuple[slice, np.ndarray]]
]
"""From a relation, whether it is asked backward, some starts and their true answers: for some of
the starts at a time, a table of their scores with every entity."""


def filtered_ranks(triples: Triples, asked: np.ndarray, tables: ScoreTables) -> np.ndarray:
    """`tied_rank_figures` for each of the `asked` triples, from each end."""
    found, relations = [np.zeros((0, 2), dtype=int)], np.unique(asked[:, 1]).tolist()
    for done, relation in enumerate(relations):
        progress("Ranking", done, len(relations))
        own, every = (rows[rows[:, 1] == relation][:, ::2] for rows in (asked, triples.rows))
        for backward in (False, True):
            pairs, known = (each[:, ::-1] if backward else each for each in (own, every))
            for rows, scores in tables(relation, backward, *pairs.T):
                found.append(_places(scores, pairs[rows], known))
    return tied_rank_figures(*np.vstack(found).T)


def _places(scores: np.ndarray, pairs: np.ndarray, known: np.ndarray) -> np.ndarray:
    """How many wrong answers are above each true one, and how many are level with it."""
    true = scores[np.arange(len(pairs)), pairs[:, 1], None]
    known = known[np.isin(known[:, 0], pairs[:, 0])]
    known = known[np.argsort(known[:, 0], kind="stable")]
    firsts, ends = (np.searchsorted(known[:, 0], pairs[:, 0], side) for side in ("left", "right"))
    rows, places = spans(firsts, ends - firsts)
    scores[rows, known[places, 1]] = -np.inf
    slack = 10.0**-DECIMALS  # The order in which a sum was taken must not break a tie.
    above = np.count_nonzero(scores > true + slack, axis=1)
    return np.column_stack([above, np.count_nonzero(scores >= true - slack, axis=1) - above])


def true_triples(task: Task, most: float) -> np.ndarray:
    """The task's true examples, or an even sample of about so many."""
    true = example_triples(task.subset(task.labels == 1))
    if len(true) <= max(most, _FEWEST_TRIPLES):
        return true
    chosen = sampled_evenly(len(true), max(round(most), _FEWEST_TRIPLES))
    warn(Note(f"The ranks of {len(true):,} triples come from a sample of {len(chosen):,}."))
    return np.asarray(true[chosen])


def ranks_pair_by_pair(model: Scorer, task: Task, effort: float) -> np.ndarray:
    """`filtered_ranks` for any model of one relation."""
    triples = Triples.of(task.catalog)
    size = len(triples.entities)

    def tables(
        relation: int, backward: bool, starts: np.ndarray, _: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        others = np.arange(size)
        cells = others * size + starts[:, None] if backward else starts[:, None] * size + others
        numbers, places = np.unique(cells.ravel(), return_inverse=True)
        rows = np.column_stack([numbers // size, np.full(len(numbers), relation), numbers % size])
        examples, ones = Examples(triples.named(rows).drop_columns("relation")), np.ones(len(rows))
        pairs = replace(
            task,
            examples=examples,
            rows=np.arange(len(rows)),
            labels=0 * ones,
            weights=ones,
            folds={},
        )
        # By their order, since the probabilities of unlikely pairs can differ by next to nothing.
        order = np.unique(model._scores(pairs).round(14), return_inverse=True)[1]
        yield slice(None), order[places].reshape(cells.shape).astype(float)

    most = np.inf if size**2 <= _MOST_PAIRS else effort * _MOST_PAIRS / (2 * size)
    return filtered_ranks(triples, true_triples(task, most), tables)
