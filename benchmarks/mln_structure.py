"""The six Markov logic structure learners, beside the figures of Dinh's thesis.

A whole run takes about an hour. If `RELEARN_BENCHMARK_CACHE` names a folder, each measurement is
kept there, and a later run repeats only those that are missing.
"""

from __future__ import annotations

import hashlib
import json
import os
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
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
SOURCES = {"mutagenesis": "tables/mutagenesis"}
"""Every other dataset is a folder of Alchemy's files, with a world for each fold."""

PUBLISHED_SECONDS = {"imdb": 150, "uwcse": 240, "cora": 50}
"""The time limit for a fold as published. The thesis took from minutes to days."""

Case = tuple[str, str, str | None]
"""A dataset, a learner and a target."""

CHANGES: dict[Case, list[dict[str, Any]]] = {
    ("imdb", "hgsm", None): [
        {"penalty": 0, "min_evidence": 0, "length_penalty": 0.001},
        {"l2": 0.0001},
        {"safe": False},
        {"reflexive_units": False},
        {"one_value_clauses": False},
        {"simplify": False},
        {"prune_all": False},
        {"columns": "literals"},
        {"negative_weights": False},
    ],
    ("imdb", "gslp", None): [{"l2": 0.0001}, {"adjustment": 1, "screen_current": False}],
    ("uwcse", "hdsm", "advisedBy"): [
        {"columns": "literals"},
        {"fit_by": "wpll"},
        {"recursive": True, "protocol": "conditional"},
        {"recursive": True, "joint_weights": False},
        {"recursive": True},
        {"all_signs": True, "keep_horn": False},
        {"pool_sparse": False},
        {"sample_atoms": None},
    ],
    ("uwcse", "dmsp", "advisedBy"): [{"chain_shapes": False}, {"distinct_columns": False}],
    ("uwcse", "dslp", "advisedBy"): [{"lookahead": False}],
    ("imdb", "dslp", "workedUnder"): [{"screen": False}],
    ("mutagenesis", "hgsm", "molecule.mutagenic"): [
        {"split_dense": False},
        {"weigh_groundings": False},
        {"focus": False},
    ],
    ("mutagenesis", "mgslp", "molecule.mutagenic"): [{"min_measure": 1e-12}],
}
"""Each change is measured on a quick task where it has a part to play."""

JOINT_PAPER = {"program": "publication(t,a) ^ publication(t,b) => advisedBy(a,b)"}
CAUSES: dict[Case, list[dict[str, Any]]] = {
    ("imdb", "mgslp", None): [{"floor": 0.0001}],
    ("uwcse", "hgsm", None): [{"floor": 0.0001}],
    ("cora", "gslp", None): [{"length_penalty": 0.0001}],
    ("cora", "mgslp", None): [{"beam_size": 100}, {"length_penalty": 0.0001}],
    ("imdb", "hdsm", "workedUnder"): [{"recursive": False}],
    ("imdb", "dmsp", "workedUnder"): [{"recursive": False}, {"safe": True}],
    ("uwcse", "hdsm", "advisedBy"): [{"columns": "chains", "fit_by": "cll"}, JOINT_PAPER],
    ("uwcse", "dmsp", "advisedBy"): [JOINT_PAPER],
    ("uwcse", "dslp", "advisedBy"): [{"lookahead": True}],
}
"""Where `published` falls short of the thesis, the settings that show why."""


def run(context: Context) -> Iterator[Table]:
    yield _generative(context)
    yield _discriminative(context)
    if not context.quick:
        yield _causes(context)
    yield _changes(context)
    yield _in_sql(context)
    yield _time_limits(context)


def _run_folds(
    source: Path, name: str, target: str | None, folds: int, options: Mapping[str, Any]
) -> dict[str, Any]:
    """Means over the first `folds` of five, each scored by a model of the other four."""
    import relearn
    from relearn.metrics import figures

    settings = dict(options)
    figures.CLIP = settings.pop("floor", figures.CLIP)  # This process measures nothing else.
    with relearn.connect(source, threads=1) as db, TemporaryDirectory() as folder:
        if "program" in settings:
            (path := Path(folder, "given.mln")).write_text(settings["program"], encoding="utf-8")
            settings["program"] = path
        exclude = settings.pop("exclude", ())
        learner = db.learner(name, **settings)
        task = db.task(target, exclude=exclude, learner=learner)
        started, results, limits, is_stopped = time.process_time(), [], set(), False
        for train, test in _splits(task)[:folds]:
            model = learner.fit(train)
            metrics = model.evaluate(test).as_dict()
            learned = sum(len(clause.literals) > 1 for clause in model.network.clauses)
            results.append(metrics.get("predicate_mean", metrics) | {"clauses": learned})
            limits.update(model._details()["limits_reached"])
            is_stopped |= any("time limit" in text for text in model.warnings)
        return {
            **{
                k: statistics.fmean(each[k] for each in results)
                for k in ("cll", "auc_pr", "clauses")
            },
            "folds": folds,
            "seconds": (time.process_time() - started) / folds,
            "statements": task.catalog.backend.statement_count,
            "limits": sorted(limits),
            "stopped": is_stopped,
        }


def _splits(task: Any) -> list[tuple[Any, Any]]:
    """A fold for each world or, without worlds, five drawn ones."""
    import numpy as np

    if worlds := list(task.parts[0].folds):
        return [
            (task.in_folds([other for other in worlds if other != world]), task.in_folds([world]))
            for world in worlds
        ]
    numbers = np.random.default_rng(0).permutation(len(task)) % 5
    return [(task.subset(numbers != fold), task.subset(numbers == fold)) for fold in range(5)]


def _remembered(function: Callable[..., Any], source: Path, *arguments: Any) -> dict[str, Any]:
    """The function's result in a new process, or what the cache has of an earlier run."""
    folder = os.environ.get("RELEARN_BENCHMARK_CACHE")
    key = json.dumps([function.__name__, source.name, *arguments], sort_keys=True)
    path = Path(folder or "", f"{hashlib.sha256(key.encode()).hexdigest()[:16]}.json")
    if folder and path.exists():
        found: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))["result"]
        return found
    measured = isolated(function, source, *arguments, timeout=3600)
    if measured.failure:
        return {"failure": measured.failure}
    found = measured.value | {"peak_mb": round(measured.peak_mb)}
    if folder:
        path.write_text(json.dumps({"key": key, "result": found}), encoding="utf-8")
    return found


def _measured(context: Context, case: Case, folds: int = 5, **options: Any) -> dict[str, Any]:
    dataset, learner, target = case
    source = context.data / SOURCES.get(dataset, f"alchemy/{dataset}")
    return _remembered(_run_folds, source, learner, target, 1 if context.quick else folds, options)


def _published(context: Context, case: Case, **options: Any) -> dict[str, Any]:
    """Five folds where each takes seconds, and otherwise the first."""
    dataset, _, target = case
    folds = 5 if target and dataset != "cora" else 1
    limit = 10 if context.quick else PUBLISHED_SECONDS[dataset]
    return _measured(context, case, folds, published=True, time_limit=limit, **options)


def _pair(found: Mapping[str, Any]) -> str:
    if "failure" in found:
        return str(found["failure"])
    marks = "†" * (found["folds"] == 1) + "‡" * found["stopped"]
    return f"{found['cll']:.3f} / {found['auc_pr']:.3f} {marks}".rstrip()


def _thesis(case: Case) -> str:
    dataset, learner, target = case
    cll, area = (DISCRIMINATIVE[target] if target else GENERATIVE[dataset])[learner]
    return f"{cll:.3f} / {area:.3f}"


def _side_by_side(context: Context, case: Case) -> dict[str, Any]:
    default, published = _measured(context, case), _published(context, case)
    return {
        "learner": case[1],
        "thesis": _thesis(case),
        "published": _pair(published),
        "default": _pair(default),
        "CPU s per fold, published": published.get("seconds"),
        "CPU s per fold, default": default.get("seconds"),
        "limits that published reached": ", ".join(published.get("limits", ())) or "none",
    }


def _generative(context: Context) -> Table:
    limits = "{imdb}, {uwcse} or {cora}".format(**PUBLISHED_SECONDS)
    table = Table(
        "Generative structure learning",
        "CLL / AUC-PR over five folds, with one seed. † marks the first fold alone, and ‡ a search "
        f"that its time limit cut short: {limits} s on the clock, for IMDB, UW-CSE and Cora. Each "
        "atom is scored given all the others, and figures are means over predicates. On Cora every "
        "pair that is not listed as true is a negative. Times include scoring.",
    )
    for dataset in ["imdb"] if context.quick else GENERATIVE:
        for learner in GENERATIVE[dataset]:
            table.add({"data": dataset} | _side_by_side(context, (dataset, learner, None)))
    return table


def _discriminative(context: Context) -> Table:
    table = Table(
        "Discriminative structure learning",
        "As above, for one target. `published` may repeat it in a clause, and scores each atom "
        "given the others; on Cora, `Same*(b,a)` then gives `Same*(a,b)` away. The default does "
        "neither. The other `Same*` predicates nearly give the label too, so the default is also "
        "run without them.",
    )
    for target in ["workedUnder"] if context.quick else DISCRIMINATIVE:
        dataset = DATASETS.get(target, "cora")
        others = [name for name in DISCRIMINATIVE if name.startswith("Same") and name != target]
        for case in [(dataset, learner, target) for learner in DISCRIMINATIVE[target]]:
            row = {"target": target} | _side_by_side(context, case)
            if dataset == "cora":
                row["default without `Same*`"] = _pair(_measured(context, case, exclude=others))
            table.add(row)
    return table


def _described(case: Case, settings: Mapping[str, Any], found: Mapping[str, Any]) -> dict[str, Any]:
    said = (f"`{name}={value}`".lower() for name, value in settings.items())
    words = "given the clause of a joint paper" if settings == JOINT_PAPER else ", ".join(said)
    return {
        "task": case[2] or case[0],
        "learner": case[1],
        "changed": words or "nothing",
        "CLL / AUC-PR": _pair(found),
        "clauses": found.get("clauses"),
        "CPU s per fold": found.get("seconds"),
    }


def _causes(context: Context) -> Table:
    table = Table(
        "Why `published` falls short of the thesis",
        "`published=true`, and then with the named settings changed. `floor` is no setting: it is "
        "the least probability that the CLL charges for, as after a sampler of 10,000 draws. "
        "Elsewhere that is 10⁻¹².",
    )
    for case, changes in CAUSES.items():
        for settings in [{}, *changes]:
            row = _described(case, settings, _published(context, case, **settings))
            table.add(row | {"thesis": _thesis(case)})
    return table


def _changes(context: Context) -> Table:
    table = Table(
        "What our changes to the thesis gain",
        "The default, and then the default with some settings as published, over five folds. Unit "
        "clauses are not counted. A target's atoms are all unknown at once, unless `protocol` says "
        "otherwise. Mutagenesis is the folder of tables.",
    )
    for case, changes in list(CHANGES.items())[: 1 if context.quick else None]:
        for settings in [{}, *changes[: 1 if context.quick else None]]:
            table.add(_described(case, settings, _measured(context, case, **settings)))
    return table


def _in_sql(context: Context) -> Table:
    table = Table(
        "Markov logic with every count in SQL",
        "The first fold of UW-CSE with `counting=sql`, on DuckDB with one thread.",
    )
    cases: list[Case] = [("uwcse", name, "advisedBy") for name in DISCRIMINATIVE["advisedBy"]]
    cases += [("uwcse", name, None) for name in GENERATIVE["uwcse"]]
    for case in cases[: 1 if context.quick else None]:
        found = _measured(context, case, 1, counting="sql")
        row = {"learner": case[1], "target": case[2] or "every predicate"}
        costs = {"statements": found.get("statements"), "CPU s": found.get("seconds")}
        table.add(row | {"CLL / AUC-PR": _pair(found)} | costs)
    return table


def _run_with_limit(source: Path, name: str, limit: float) -> dict[str, Any]:
    import relearn

    with relearn.connect(source, threads=1) as db:
        learner, started = db.learner(name, time_limit=limit), time.perf_counter()
        task, listed = db.task(None, learner=learner), time.perf_counter()
        learner.fit(task)
        return {
            "atoms": len(task),
            "listing": listed - started,
            "fit": time.perf_counter() - listed,
        }


def _time_limits(context: Context) -> Table:
    table = Table(
        "Time limits without a target",
        "Every predicate is modelled, with a limit of 5 s. Times are on the clock, and the limit "
        "starts once the examples are listed.",
    )
    for dataset in ["carc"] if context.quick else ["mondial", "carc"]:
        for learner in GENERATIVE["imdb"]:
            source = context.data / "cplint" / f"{dataset}.pl"
            found = _remembered(_run_with_limit, source, learner, 5)
            row = {"data": dataset, "learner": learner, "examples": found.get("atoms")}
            row |= {"s to list them": found.get("listing"), "s to learn": found.get("fit")}
            table.add(row | {"peak MB": found.get("peak_mb")})
    return table
