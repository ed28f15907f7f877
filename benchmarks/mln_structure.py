"""The six Markov logic structure learners, beside the figures of Dinh's thesis."""

from __future__ import annotations

import statistics
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from benchmarks.harness import Context, Table, isolated

GENERATIVE = {
    "imdb": {"hgsm": (-0.183, 0.692), "gslp": (-0.160, 0.789), "mgslp": (-0.099, 0.790)},
    "uwcse": {"hgsm": (-0.103, 0.311), "gslp": (-0.053, 0.502), "mgslp": (-0.052, 0.502)},
    "cora": {"hgsm": (-0.087, 0.762), "gslp": (-0.059, 0.886), "mgslp": (-0.054, 0.887)},
}
DISCRIMINATIVE = {
    "workedUnder": {"hdsm": (-0.028, 0.325), "dmsp": (-0.022, 0.382), "dslp": (-0.022, 0.394)},
    "advisedBy": {"hdsm": (-0.025, 0.230), "dmsp": (-0.016, 0.264), "dslp": (-0.013, 0.389)},
    "SameBib": {"hdsm": (-0.140, 0.480), "dmsp": (-0.136, 0.540), "dslp": (-0.122, 0.680)},
    "SameTitle": {"hdsm": (-0.108, 0.498), "dmsp": (-0.085, 0.624), "dslp": (-0.086, 0.658)},
    "SameAuthor": {"hdsm": (-0.146, 0.594), "dmsp": (-0.132, 0.619), "dslp": (-0.115, 0.905)},
    "SameVenue": {"hdsm": (-0.115, 0.342), "dmsp": (-0.109, 0.475), "dslp": (-0.097, 0.571)},
}
"""The thesis's CLL and AUC-PR."""
DATASETS = {"workedUnder": "imdb", "advisedBy": "uwcse"}
"""Every other target is Cora's."""
FIRST_FOLD_ONLY = {("uwcse", "gslp", None), ("uwcse", "mgslp", None)}
"""The slowest defaults. So too are all on Cora, and all `published` runs."""
CHANGES = {
    ("imdb", "gslp", None): [
        {"l2": 0.0001},
        {"safe": False},
        {"penalty": 0, "min_evidence": 0, "length_penalty": 0.001},
        {"reflexive_units": False},
        {"one_value_clauses": False},
        {"simplify": False},
        {"lookahead": False, "close_cycles": False},
        {"adjustment": 1, "screen_current": False},
        {"edge_count": "conjunction"},
    ],
    ("uwcse", "hdsm", "advisedBy"): [
        {"columns": "literals"},
        {"fit_by": "wpll"},
        {"recursive": True, "protocol": "conditional"},
        {"recursive": True, "joint_weights": False},
        {"recursive": True},
        {"all_signs": True, "keep_horn": False},
        {"pool_sparse": False},
    ],
}


def run(context: Context) -> Iterator[Table]:
    yield _generative(context)
    yield _discriminative(context)
    yield _changes(context)
    yield _in_sql(context)


def _run_folds(
    source: Path, name: str, target: str | None, folds: int, options: Mapping[str, Any]
) -> dict[str, Any]:
    """Means over the first `folds` worlds, each scored by a model of the other four."""
    import relearn

    settings = dict(options)
    with relearn.connect(source, threads=1) as db:
        exclude = settings.pop("exclude", ())
        learner = db.learner(name, **settings)
        task = db.task(target, exclude=exclude, learner=learner)
        worlds, started = list(task.parts[0].folds), time.process_time()
        results = []
        for world in worlds[:folds]:
            model = learner.fit(task.in_folds([other for other in worlds if other != world]))
            metrics = model.evaluate(task.in_folds([world])).as_dict()
            results.append(metrics.get("predicate_mean", metrics))
        means = {key: statistics.fmean(each[key] for each in results) for key in ("cll", "auc_pr")}
        seconds = (time.process_time() - started) / folds
        return means | {"seconds": seconds, "statements": task.catalog.backend.statement_count}


def _measured(
    context: Context, dataset: str, learner: str, target: str | None, folds: int, **options: Any
) -> dict[str, Any]:
    source, folds = context.data / "alchemy" / dataset, 1 if context.quick else folds
    measured = isolated(_run_folds, source, learner, target, folds, options, timeout=3600)
    return measured.value or {"failure": measured.failure}


def _pair(found: Mapping[str, Any]) -> str:
    return found.get("failure") or f"{found['cll']:.3f} / {found['auc_pr']:.3f}"


def _side_by_side(
    context: Context, dataset: str, learner: str, target: str | None, thesis: tuple[float, float]
) -> dict[str, Any]:
    folds = 1 if dataset == "cora" or (dataset, learner, target) in FIRST_FOLD_ONLY else 5
    default = _measured(context, dataset, learner, target, folds)
    published = _measured(context, dataset, learner, target, 1, published=True)
    return {
        "learner": learner,
        "thesis": f"{thesis[0]:.3f} / {thesis[1]:.3f}",
        "published": _pair(published) + " †" * ("cll" in published),
        "default": _pair(default) + " †" * (folds == 1 and "cll" in default),
        "CPU s per fold, published": published.get("seconds"),
        "CPU s per fold, default": default.get("seconds"),
    }


def _generative(context: Context) -> Table:
    table = Table(
        "Generative structure learning",
        "CLL / AUC-PR over five folds, with one seed; † marks the first fold alone. Each atom is "
        "scored given all the others, and figures are means over predicates. On Cora every pair "
        "that is not listed as true is a negative. Times include scoring.",
    )
    for dataset in ["imdb"] if context.quick else GENERATIVE:
        for learner, thesis in GENERATIVE[dataset].items():
            table.add({"data": dataset} | _side_by_side(context, dataset, learner, None, thesis))
    return table


def _discriminative(context: Context) -> Table:
    table = Table(
        "Discriminative structure learning",
        "As above, for one target. On Cora the other `Same*` predicates nearly give the label, "
        "so the default is also run with them excluded.",
    )
    for target in ["workedUnder"] if context.quick else DISCRIMINATIVE:
        dataset = DATASETS.get(target, "cora")
        others = [name for name in DISCRIMINATIVE if name.startswith("Same") and name != target]
        for learner, thesis in DISCRIMINATIVE[target].items():
            row = {"target": target} | _side_by_side(context, dataset, learner, target, thesis)
            if dataset == "cora":
                without = _measured(context, dataset, learner, target, 1, exclude=others)
                row["default without `Same*`"] = _pair(without) + " †" * ("cll" in without)
            table.add(row)
    return table


def _changes(context: Context) -> Table:
    table = Table(
        "What our changes to the thesis gain",
        "The default, and then the default with the named settings changed. CLL / AUC-PR over five "
        "folds. Each atom is scored given all the others, except where `recursive=True` stands "
        "without a protocol: there all of the target's atoms are unknown at once.",
    )
    for (dataset, learner, target), changes in CHANGES.items():
        for settings in [{}, *changes[: 1 if context.quick else None]]:
            found = _measured(context, dataset, learner, target, 5, **settings)
            words = ", ".join(f"`{name}={value}`" for name, value in settings.items())
            row = {"task": target or dataset, "learner": learner, "settings": words or "default"}
            table.add(row | {"CLL / AUC-PR": _pair(found), "CPU s per fold": found.get("seconds")})
    return table


def _in_sql(context: Context) -> Table:
    table = Table(
        "Markov logic with every count in SQL",
        "The first fold of UW-CSE with `counting=sql`, on DuckDB with one thread.",
    )
    targets = dict.fromkeys(DISCRIMINATIVE["advisedBy"], "advisedBy") | dict.fromkeys(
        GENERATIVE["uwcse"]
    )
    for learner, target in list(targets.items())[: 1 if context.quick else None]:
        found = _measured(context, "uwcse", learner, target, 1, counting="sql")
        row = {"learner": learner, "target": target or "every predicate"}
        costs = {"statements": found.get("statements"), "CPU s": found.get("seconds")}
        table.add(row | {"CLL / AUC-PR": _pair(found)} | costs)
    return table
