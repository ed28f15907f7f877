"""The six Markov logic structure learners, beside the figures of Dinh's thesis."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from benchmarks.harness import Context, Experiment, Table, cross_validated

GENERATIVE = {
    "imdb": {"hgsm": (-0.183, 0.692), "gslp": (-0.160, 0.789), "mgslp": (-0.099, 0.790)},
    "uwcse": {"hgsm": (-0.103, 0.311), "gslp": (-0.053, 0.502), "mgslp": (-0.052, 0.502)},
    "cora": {"hgsm": (-0.087, 0.762), "gslp": (-0.059, 0.886), "mgslp": (-0.054, 0.887)},
}
"""The thesis's CLL and AUC-PR."""
DISCRIMINATIVE = {
    ("imdb", "workedUnder"): {"hdsm": 0.325, "dmsp": 0.382, "dslp": 0.394},
    ("uwcse", "advisedBy"): {"hdsm": 0.230, "dmsp": 0.264, "dslp": 0.389},
    ("cora", "SameBib"): {"hdsm": 0.480, "dmsp": 0.540, "dslp": 0.680},
    ("cora", "SameTitle"): {"hdsm": 0.498, "dmsp": 0.624, "dslp": 0.658},
    ("cora", "SameAuthor"): {"hdsm": 0.594, "dmsp": 0.619, "dslp": 0.905},
    ("cora", "SameVenue"): {"hdsm": 0.342, "dmsp": 0.475, "dslp": 0.571},
}
"""The thesis's AUC-PR."""


def run(context: Context) -> Iterator[Table]:
    yield _generative(context)
    yield _edge_counts(context)
    yield _discriminative(context)
    yield _recursive(context)


def _figures(context: Context, dataset: str, learner: str, **more: Any) -> dict[str, Any]:
    experiment = Experiment(context.data / "alchemy" / dataset, learner, **more)
    result = cross_validated(experiment, context.seeds[:1])
    figures = {"CLL": result.predicate_mean("cll"), "AUC-PR": result.predicate_mean("auc_pr")}
    return figures | result.costs()


def _generative(context: Context) -> Table:
    table = Table(
        "Generative structure learning",
        "Five folds, default settings, one seed. Each atom is scored given all the others, and "
        "figures are means over predicates. On Cora every pair that is not listed as true is a "
        "negative. Times include scoring.",
    )
    for dataset in ["imdb"] if context.quick else GENERATIVE:
        for learner, (cll, auc) in list(GENERATIVE[dataset].items())[: 1 if context.quick else 3]:
            row = {"data": dataset, "learner": learner, "thesis CLL": cll, "thesis AUC-PR": auc}
            table.add(row | _figures(context, dataset, learner))
    return table


def _edge_counts(context: Context) -> Table:
    table = Table(
        "GSLP with edges counted as conjunctions",
        "As above with `edge_count=conjunction`. The default is the thesis's disjunction.",
    )
    for dataset in ["imdb"] if context.quick else ["imdb", "uwcse"]:
        settings = {"edge_count": "conjunction"}
        table.add({"data": dataset} | _figures(context, dataset, "gslp", settings=settings))
    return table


def _discriminative(context: Context) -> Table:
    table = Table(
        "Discriminative structure learning",
        "Five folds, default settings, one seed. No clause repeats these targets, so scoring each "
        "atom given all the others (the thesis's protocol) and all at once give the same figures. "
        "On Cora every pair that is not listed as true is a negative.",
    )
    for (dataset, target), thesis in list(DISCRIMINATIVE.items())[: 1 if context.quick else None]:
        for learner, auc in thesis.items():
            row = {"target": target, "learner": learner, "thesis AUC-PR": auc}
            table.add(row | _figures(context, dataset, learner, target=target))
    return table


def _recursive(context: Context) -> Table:
    table = Table(
        "Clauses that repeat the target",
        "UW-CSE's advisedBy with `recursive=true`, as in the thesis, under both protocols: each "
        "atom given all the others (conditional), and all unknown at once (joint).",
    )
    for learner in ["hdsm"] if context.quick else ["hdsm", "dmsp"]:
        for protocol in ("conditional", "joint"):
            settings = {"recursive": True, "protocol": protocol}
            figures = _figures(context, "uwcse", learner, settings=settings, target="advisedBy")
            table.add({"learner": learner, "protocol": protocol} | figures)
    return table
