"""The figures that say how good each entity's ranked list of items is."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

USUAL_TOP = 10
"""The k of ranking figures unless `top` is given: the customary length of a list to recommend."""
LIST_FIGURES = ("precision_at_k", "recall_at_k", "map_at_k", "mrr", "missed_by_candidates")
_HITS = (1, 3, 10)
GRAPH_FIGURES = ("filtered_mrr", *(f"hits_at_{k}" for k in _HITS))


def tied_rank_figures(above: np.ndarray, level: np.ndarray) -> np.ndarray:
    """A row of `GRAPH_FIGURES` for each true answer, with so many wrong ones above and beside it.

    A tie takes the mean over its places, which is what a random order would give on average.

    >>> tied_rank_figures(np.array([0, 3]), np.array([1, 0])).tolist()
    [[0.75, 0.5, 1.0, 1.0], [0.25, 0.0, 0.0, 1.0]]
    """
    places = level + 1
    harmonic = np.append(0, np.cumsum(1 / np.arange(1, (above + places).max(initial=0) + 1)))
    hits = (np.clip(k - above, 0, places) for k in _HITS)
    sums = np.column_stack([harmonic[above + places] - harmonic[above], *hits])
    return np.asarray(sums.round(12) / places[:, None])


class RankedLists(NamedTuple):
    """How the lists of some entities did. An entity without a true item has no list."""

    k: int
    each: np.ndarray
    """A row for each list: its precision, recall and average precision at k, and 1 / first hit."""
    true_items: int
    missed: int | None = None
    """The true items that were not among the candidates, where only candidates are ranked."""

    @classmethod
    def of(
        cls,
        owners: np.ndarray,
        scores: np.ndarray,
        labels: np.ndarray,
        k: int,
        *,
        true_counts: np.ndarray | None = None,
        weights: np.ndarray | None = None,
    ) -> RankedLists:
        """Rank each owner's rows by score. Equal scores keep their order, as in `predict`.

        Owners are numbered from 0. `true_counts` gives each one's true items, if the rows are only
        its candidates. A false row pushes those below it down by its weight. Average precision is
        divided by the most hits that k places allow.

        >>> lists = RankedLists.of(np.zeros(3, int), np.array([9, 8, 7]), np.array([0, 1, 1]), 2)
        >>> lists.each.tolist()
        [[0.5, 0.5, 0.25, 0.5]]
        """
        order = np.lexsort([-scores, owners])
        owners, is_hit = owners[order], labels[order] == 1
        sizes = np.where(is_hit, 1.0, 1.0 if weights is None else weights[order])
        starts = np.searchsorted(owners, owners[is_hit])
        ranks, hits = (
            sums[1:][is_hit] - sums[starts]
            for sums in (np.append(0, np.cumsum(each)) for each in (sizes, is_hit))
        )
        owners = owners[is_hit]
        wanted = np.bincount(owners) if true_counts is None else true_counts
        is_shown = ranks <= k + 1e-9

        def summed(values: np.ndarray) -> np.ndarray:
            return np.bincount(owners, values, len(wanted))[wanted > 0]

        counts = wanted[wanted > 0]
        each = [
            summed(is_shown) / k,
            summed(is_shown) / counts,
            summed(is_shown * hits / ranks) / np.minimum(counts, k),
            summed((hits == 1) / ranks),
        ]
        missed = None if true_counts is None else int(wanted.sum()) - len(owners)
        return cls(k, np.column_stack(each), int(wanted.sum()), missed)

    @classmethod
    def joined(cls, parts: Sequence[RankedLists]) -> RankedLists:
        missed = [part.missed for part in parts if part.missed is not None]
        each, true_items = np.vstack([p.each for p in parts]), sum(p.true_items for p in parts)
        return cls(parts[0].k, each, true_items, sum(missed) if missed else None)

    @property
    def figures(self) -> dict[str, float]:
        """`k`, and those of `LIST_FIGURES` that are defined. Each list counts the same."""
        found = {"k": self.k}
        if len(self.each):
            found |= dict(zip(LIST_FIGURES, self.each.mean(axis=0).tolist(), strict=False))
            if self.missed is not None:
                return found | {"missed_by_candidates": self.missed / self.true_items}
        return dict(found)
