"""Markov logic: the counts behind the pseudo-likelihood, and the six structure learners."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.harness import Context, Experiment, Table, cross_validated, isolated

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

SMOKERS = """Friends(person,person)
Smokes(person)
Cancer(person)
Smokes(x) => Cancer(x)
Friends(x,y) => (Smokes(x) <=> Smokes(y))
"""


def run(context: Context) -> Iterator[Table]:
    yield _counts(context)
    yield _generative(context)
    yield _edge_counts(context)
    yield _discriminative(context)
    yield _recursive(context)


def _write_smokers(folder: Path, people: int) -> None:
    import numpy as np

    rng = np.random.default_rng(0)
    smokes = rng.random(people) < 0.3
    cancer = rng.random(people) < np.where(smokes, 0.3, 0.05)
    pairs = np.unique(rng.integers(people, size=(20 * people, 2)), axis=0)
    pairs = pairs[(smokes[pairs[:, 0]] == smokes[pairs[:, 1]]) | (rng.random(len(pairs)) < 0.7)]
    lines = [f"Friends(P{a},P{b})" for a, b in rng.permutation(pairs)[: 10 * people].tolist()]
    lines += [f"Smokes(P{n})" for n in np.flatnonzero(smokes)]
    lines += [f"Cancer(P{n})" for n in np.flatnonzero(cancer)]
    folder.mkdir()
    (folder / "smokers.mln").write_text(SMOKERS, encoding="utf-8")
    (folder / "town.db").write_text("\n".join(lines), encoding="utf-8")


def _learn_weights(source: Path, program: Path) -> float:
    import relearn

    with relearn.connect(source, threads=1) as db:
        learner = db.learner("mln-weights", program=program)
        task = db.task(learner=learner)
        started = time.process_time()
        learner.fit(task)
        return time.process_time() - started


def _counts(context: Context) -> Table:
    table = Table(
        "Generative weights",
        "`mln-weights` by WPLL on one thread. The whole run includes imports and reading the "
        "files. Each person has ten friends, and the closed world holds every pair of people.",
    )
    people, data = 10_000 if context.quick else 100_000, context.data / "alchemy"
    town, transitivity = context.scratch / "town", context.scratch / "transitivity.mln"
    _write_smokers(town, people)
    rule = "SameBib(bib,bib)\nSameBib(x,y) ^ SameBib(y,z) => SameBib(x,z)\n"
    transitivity.write_text(rule, encoding="utf-8")
    for work, source, program in (
        ("uw.mln on UW-CSE", data / "uwcse", data / "uwcse" / "uw.mln"),
        ("transitivity on Cora", data / "cora", transitivity),
        (f"friends and smokers, {people:,} people", town, town / "smokers.mln"),
    ):
        run = isolated(_learn_weights, source, program)
        figures = {"CPU s, learning": run.value, "CPU s, whole run": run.failure or run.cpu_seconds}
        table.add({"work": work, **figures, "peak MB": round(run.peak_mb)})
    return table


def _figures(context: Context, dataset: str, learner: str, **more: Any) -> dict[str, Any]:
    experiment = Experiment(context.data / "alchemy" / dataset, learner, **more)
    result = cross_validated(experiment, context.seeds[:1])
    return {"CLL": result.figure("cll"), "AUC-PR": result.figure("auc_pr"), **result.costs()}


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
