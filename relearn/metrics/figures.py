"""The figures that say how good scores are, for two classes, many classes and numbers."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from relearn.metrics.curves import Ranking
from relearn.metrics.ranking import GRAPH_FIGURES, LIST_FIGURES, RankedLists

CLIP = 1e-12
"""Probabilities stay this far from 0 and 1, or one certain mistake would cost infinitely much."""

_RANKING_FIGURES = ("auc_roc", "auc_pr", "average_precision")
_PROBABILITY_FIGURES = (*_RANKING_FIGURES, "log_likelihood", "cll")
_FIGURES_OF_KIND = {
    "binary": _PROBABILITY_FIGURES,
    "classes": ("accuracy", *_PROBABILITY_FIGURES),
    "numeric": ("rmse", "mae", "r2"),
}


@dataclass(frozen=True)
class Metrics:
    """How good a model's scores are.

    A figure is None where it is undefined, as an area is without both classes. Sampled examples
    count for as many as they stand for. For many classes, an area is the mean of each class's
    against the rest.

    Attributes:
        examples: How many labelled examples were measured.
        positives: For two classes, how many of them are positive.
        auc_roc: The area under the ROC curve. Chance gets 0.5, and a perfect order 1.
        auc_pr: The area under the precision-recall curve. Chance gets the share of positives.
        average_precision: The mean of the precision at each positive example.
        log_likelihood: The sum of the logarithms of the probabilities given to the true labels.
        cll: The same per example. Nearer to 0 is better.
        accuracy: For many classes, the share of examples whose likeliest class is the true one.
        rmse: For a number, the root of the mean squared error.
        mae: For a number, the mean absolute error.
        r2: For a number, the share of its variance that is explained.
        kind: The kind of target: `binary`, `classes` or `numeric`.
        predicates: For several targets, each one's own figures. The others are then pooled.
        k: For a link or `list` target, how many of each entity's best items are judged.
        precision_at_k: The share of those that are true links.
        recall_at_k: The share of an entity's true links that are among them.
        map_at_k: Their average precision, as a mean over entities.
        mrr: The mean of 1 over the rank of each entity's first true link.
        missed_by_candidates: For a recommender, the share of true links that it never considered.
        filtered_mrr: For a knowledge graph, the mean of 1 over the rank of each true subject and
            object, among all entities but the other true ones.
        hits_at_1: The share of those that come first.
        hits_at_3: The share that are in the first 3.
        hits_at_10: The share that are in the first 10.

    Examples:
        >>> list(model.evaluate(db).figures)[:4]
        ['examples', 'positives', 'auc_roc', 'auc_pr']
    """

    examples: float
    positives: float | None = None
    auc_roc: float | None = None
    auc_pr: float | None = None
    average_precision: float | None = None
    log_likelihood: float | None = None
    cll: float | None = None
    accuracy: float | None = None
    rmse: float | None = None
    mae: float | None = None
    r2: float | None = None
    kind: str = "binary"
    predicates: Mapping[str, Metrics] = field(default_factory=dict)
    k: int | None = None
    precision_at_k: float | None = None
    recall_at_k: float | None = None
    map_at_k: float | None = None
    mrr: float | None = None
    missed_by_candidates: float | None = None
    filtered_mrr: float | None = None
    hits_at_1: float | None = None
    hits_at_3: float | None = None
    hits_at_10: float | None = None

    @property
    def figures(self) -> dict[str, float | None]:
        """The counts and figures that apply to this kind of target."""
        counts = ("examples", "positives") if self.kind == "binary" else ("examples",)
        names = counts + _FIGURES_OF_KIND[self.kind] + (("k", *LIST_FIGURES) if self.k else ())
        names += () if self.filtered_mrr is None else GRAPH_FIGURES
        return {name: getattr(self, name) for name in names}

    @property
    def predicate_mean(self) -> Metrics | None:
        """For several targets, the plain mean of their figures."""
        return mean_of(self.predicates.values()) if self.predicates else None

    def as_dict(self) -> dict[str, Any]:
        """Give the figures as the commands print them with `--json`.

        Returns:
            JSON values. The keys of a binary target are always there.
        """
        found: dict[str, Any] = dict.fromkeys(("examples", "positives", *_PROBABILITY_FIGURES))
        found |= self.figures
        if (mean := self.predicate_mean) is not None:
            found["predicates"] = {name: part.as_dict() for name, part in self.predicates.items()}
            found["predicate_mean"] = mean.as_dict()
        return found

    def __repr__(self) -> str:
        shown = ((name, value) for name, value in self.figures.items() if value is not None)
        return f"Metrics({', '.join(f'{name}={round(value, 4)}' for name, value in shown)})"


class Outcome(NamedTuple):
    """Scores beside the truth: the arguments of `measure`."""

    kind: str
    labels: np.ndarray
    scores: np.ndarray
    weights: np.ndarray
    lists: RankedLists | None = None
    ranks: np.ndarray | None = None
    """For a knowledge graph, a row of `GRAPH_FIGURES` for each true answer."""

    @classmethod
    def joined(cls, outcomes: Sequence[Outcome]) -> Outcome:
        columns = zip(*(outcome[1:4] for outcome in outcomes), strict=True)
        labels, scores, weights = map(np.concatenate, columns)
        lists = [outcome.lists for outcome in outcomes if outcome.lists is not None]
        ranked = RankedLists.joined(lists) if lists else None
        ranks = [outcome.ranks for outcome in outcomes if outcome.ranks is not None]
        return cls(
            outcomes[0].kind, labels, scores, weights, ranked, np.vstack(ranks) if ranks else None
        )


def measure(
    kind: str,
    labels: np.ndarray,
    scores: np.ndarray,
    weights: np.ndarray | None = None,
    lists: RankedLists | None = None,
    ranks: np.ndarray | None = None,
) -> Metrics:
    """The figures of a `binary`, `classes` or `numeric` target. NaN labels are left out.

    >>> measure("binary", np.array([1, 0, 1, 0]), np.array([0.9, 0.8, 0.7, 0.1])).auc_roc
    0.75
    """
    labels, scores = np.asarray(labels, dtype=float), np.asarray(scores, dtype=float)
    weights = np.ones(len(labels)) if weights is None else np.asarray(weights, dtype=float)
    counted = ~np.isnan(labels) & (weights > 0)
    ranked: dict[str, Any] = {} if lists is None else lists.figures
    if ranks is not None and len(ranks):
        ranked |= dict(zip(GRAPH_FIGURES, ranks.mean(axis=0).tolist(), strict=True))
    if not counted.any():
        return Metrics(0, 0 if kind == "binary" else None, kind=kind, **ranked)
    of_kind = {"binary": _binary, "classes": _classes, "numeric": _numeric}[kind]
    figures = of_kind(labels[counted], scores[counted], weights[counted])
    finite = {name: value for name, value in figures.items() if _is_finite(value)}
    return Metrics(round(weights[counted].sum()), kind=kind, **finite, **ranked)


def measure_together(outcomes: Mapping[str, Outcome]) -> Metrics:
    """The figures of one target, or the pooled figures of several along with each one's own."""
    pooled = measure(*Outcome.joined(list(outcomes.values())))
    if len(outcomes) == 1:
        return pooled
    return replace(pooled, predicates={name: measure(*part) for name, part in outcomes.items()})


def mean_of(metrics: Iterable[Metrics]) -> Metrics:
    """Each count's and figure's mean, over those of `metrics` in which it is defined."""
    every = list(metrics)
    means: dict[str, Any] = {
        name: _mean(getattr(each, name) for each in every) for name in every[0].figures
    } | {"k": every[0].k}
    names = dict.fromkeys(name for each in every for name in each.predicates)
    predicates = {
        name: mean_of(each.predicates[name] for each in every if name in each.predicates)
        for name in names
    }
    return Metrics(**means, kind=every[0].kind, predicates=predicates)


def recounted(metrics: Metrics) -> Metrics:
    """Figures that were read from a file, whose counts came back as fractions."""
    positives = None if metrics.positives is None else round(metrics.positives)
    return replace(metrics, examples=round(metrics.examples), positives=positives, predicates={})


def figure_of(metrics: Metrics, name: str) -> float | None:
    """One figure by name. For several targets it is their mean, as the papers report it."""
    return (metrics.predicate_mean or metrics).figures[name]


def _is_finite(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def _mean(values: Iterable[float | None]) -> float | None:
    defined = [value for value in values if value is not None]
    return math.fsum(defined) / len(defined) if defined else None


def _areas(labels: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
    if labels.all() or not labels.any():
        return {}
    ranking = Ranking.of(labels, scores, weights)
    areas = ranking.roc().area, ranking.precision_recall().area, ranking.average_precision()
    return {name: min(area, 1.0) for name, area in zip(_RANKING_FIGURES, areas, strict=True)}


def _likelihood(of_truth: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
    total = float(weights @ np.log(np.clip(of_truth, CLIP, 1 - CLIP)))
    return {"log_likelihood": total, "cll": total / float(weights.sum())}


def _binary(labels: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
    likelihood = _likelihood(np.where(labels == 1, scores, 1 - scores), weights)
    return {"positives": round(weights @ labels)} | _areas(labels, scores, weights) | likelihood


def _classes(labels: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
    truth = labels[:, None] == np.arange(scores.shape[1])
    areas = [_areas(truth[:, k].astype(float), scores[:, k], weights) for k in range(len(truth.T))]
    best = scores == scores.max(axis=1, keepdims=True)
    correct = (best & truth).sum(axis=1) / best.sum(axis=1)  # A tie is a guess among the best.
    return (
        {"accuracy": float(np.average(correct, weights=weights))}
        | {name: _mean(each.get(name) for each in areas) for name in _RANKING_FIGURES}
        | _likelihood((scores * truth).sum(axis=1), weights)
    )


def _numeric(labels: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
    def average(values: np.ndarray) -> float:
        return float(np.average(values, weights=weights))

    squared_error = average((labels - scores) ** 2)
    variance = average((labels - average(labels)) ** 2) if np.ptp(labels) else 0.0
    return {
        "rmse": math.sqrt(squared_error),
        "mae": average(np.abs(labels - scores)),
        "r2": 1 - squared_error / variance if variance else None,
    }
