"""LIFTCOVER, LEMUR, SLIPCOVER and SLIPCASE against their papers, and on plain tables."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from typing import Any

from benchmarks.harness import Context, Experiment, Table, cell, cross_validated, isolated, spread

LIFTCOVER_PAPER = {
    "uwcselearn": ".977 / .220",
    "muta": ".931 / .971",
    "mondial": ".663 / .763",
    "carc": ".766 / .672",
    "triazine": "label leaks",
    "pyrimidine": "label leaks",
}
TABLE_2_COLUMNS = (
    "beam_size",
    "iterations",
    "bottom_worlds",
    "saturation_steps",
    "bottoms_per_world",
    "max_variables",
)
TABLE_2 = {
    "uwcselearn": (20, 60, 1, 1, 1, 4),
    "muta": (100, 10, 1, 1, 1, 4),
    "mondial": (1000, 10, 1, 2, 6, 5),
    "carc": (100, 60, 1, 2, 1, 3),
}
PUBLISHED = {"published": True}
FOLD_SECONDS = 8
"""The time limit for a fold of a theory search as published, which the paper ran for minutes."""
LEMUR_PAPER = {
    "uwcselearn": ".944 / .230",
    "muta": ".935 / .952",
    "hepatitis": ".890 / .905",
    "carc": ".721 / .691",
    "imdb": "1.0 / 1.0",
    "mondial": ".782 / .864",
    "hiv": ".945 / .830",
}
TABLES = {
    "hepatitis": ("hepatitis", "dispat.Type=1", None),
    "financial": ("financial", "loan.status=B,D", "loan.date"),
    "yeast": ("yeast", "yeast.class=pos", None),
    "mutagenesis": ("mutagenesis", "molecule.mutagenic", None),
    "chinook": ("chinook.sqlite", "Invoice.Total>10", None),
}


def run(context: Context) -> Iterator[Table]:
    yield _liftcover(context)
    yield _on_tables(context)
    yield _lpad_learners(context)
    yield _rewards(context)
    if not context.quick:
        yield _published_theories(context)
        yield _changes(context)
    yield _shuffled(context)


def _experiment(context: Context, name: str, learner: str, **changes: Any) -> Experiment:
    if name not in TABLES:
        return Experiment(context.data / "cplint" / f"{name}.pl", learner, **changes)
    source, target, moment = TABLES[name]
    own_folds = context.data / "tables" / f"{name}-folds.csv"
    folds = own_folds if own_folds.exists() else None
    path = context.data / "tables" / source
    return Experiment(path, learner, target=target, time=moment, folds=folds, **changes)


def _figures(context: Context, experiment: Experiment) -> dict[str, Any]:
    """Carcinogenesis has one small test set, so it alone is run with every seed."""
    seeds = context.seeds if experiment.source.stem == "carc" else context.seeds[:1]
    result = cross_validated(experiment, seeds, timeout=120)
    areas = {"AUC-ROC": result.figure("auc_roc"), "AUC-PR": result.figure("auc_pr")}
    return areas | result.costs()


def _liftcover(context: Context) -> Table:
    table = Table(
        "LIFTCOVER",
        "Each file's own folds. `file` is the file's settings, `Table 2` the paper's search "
        "settings, and `published` those with every improvement turned off. The file of "
        "Mutagenesis misdeclares logp, and the last row mends that.",
    )
    for name in ["uwcselearn", "muta"] if context.quick else LIFTCOVER_PAPER:
        variants: dict[str, Mapping[str, Any]] = {"file": {}}
        if name in TABLE_2 and not context.quick:
            table_2 = dict(zip(TABLE_2_COLUMNS, TABLE_2[name], strict=True))
            variants |= {"Table 2": table_2, "published": table_2 | PUBLISHED}
        for variant, settings in variants.items():
            row = {"data": name, "settings": variant, "paper ROC / PR": LIFTCOVER_PAPER[name]}
            experiment = _experiment(context, name, "liftcover", settings=settings)
            table.add(row | _figures(context, experiment))
    if not context.quick:
        mended = context.scratch / "muta.pl"
        text = (context.data / "cplint" / "muta.pl").read_text(encoding="utf-8")
        mended.write_text(text.replace("logp/2", "logp/1"), encoding="utf-8")
        settings = dict(zip(TABLE_2_COLUMNS, TABLE_2["muta"], strict=True)) | PUBLISHED
        row = {"data": "muta with logp", "settings": "published"}
        row["paper ROC / PR"] = LIFTCOVER_PAPER["muta"]
        table.add(row | _figures(context, Experiment(mended, "liftcover", settings)))
    return table


def _changes(context: Context) -> Table:
    from relearn.learning.registry import learner_class

    table = Table(
        "What each change to LIFTCOVER and LEMUR gains",
        "The defaults, with one setting at a time put back to the paper's value. Each cell is "
        "AUC-PR, rules and CPU seconds per fold.",
    )
    shared = {"prior_b", "min_gain", "default_rule", "accelerated", "patience", "prune"}
    own = {
        "liftcover": {"heuristic", "connected", "l1", "weight_iterations", *shared},
        "lemur": {"reward", "wave", "scoring"},
    }
    for learner, names in own.items():
        paper = learner_class(learner).paper_settings  # type: ignore[attr-defined]
        for change in [{}, *({name: paper[name]} for name in sorted(names))]:
            said = ", ".join(f"{name}={value}".lower() for name, value in change.items())
            row = {"learner": learner, "setting": said or "defaults"}
            for name in ["uwcselearn", "muta"] if learner == "liftcover" else ["uwcselearn"]:
                experiment = _experiment(context, name, learner, settings=change)
                result = cross_validated(experiment, context.seeds[:1], timeout=600)
                costs = cell(result.rules), cell(result.cpu_per_fold)
                row[name] = " / ".join([result.figure("auc_pr"), *costs])
            table.add(row)
    return table


def _on_tables(context: Context) -> Table:
    table = Table("LIFTCOVER on tables", "Only a target is given, and for financial its time.")
    for name in ["hepatitis"] if context.quick else TABLES:
        experiment = _experiment(context, name, "liftcover")
        table.add({"data": name, "target": experiment.target} | _figures(context, experiment))
    return table


def _lpad_learners(context: Context) -> Table:
    table = Table(
        "LEMUR, SLIPCOVER and SLIPCASE",
        "Default settings; LEMUR's are the paper's K = 20, L = 200, C = 0.7 and S = 8. The "
        "paper's figures are LEMUR's. HIV's six targets are pooled in each fold.",
    )
    learners: list[tuple[str, str, Mapping[str, Any]]] = [
        ("lemur", "lemur", {}),
        ("lemur, search=theory", "lemur", {"search": "theory"}),
        ("slipcover", "slipcover", {}),
        ("slipcase", "slipcase", {}),
    ]
    for name in ["imdb"] if context.quick else LEMUR_PAPER:
        for label, learner, settings in learners:
            is_compared = label == "slipcover" and name in ("imdb", "hiv")
            if label == "lemur" or name == "uwcselearn" or is_compared:
                row = {"data": name, "learner": label, "paper ROC / PR": LEMUR_PAPER[name]}
                experiment = _experiment(context, name, learner, settings=settings)
                table.add(row | _figures(context, experiment))
    return table


def _published_theories(context: Context) -> Table:
    table = Table(
        "LEMUR, SLIPCOVER and SLIPCASE as published",
        f"EMBLEM over diagrams scores every theory. Each fold is stopped after {FOLD_SECONDS} s, "
        "well before the search would end. The paper's figures are LEMUR's.",
    )
    runs = [("uwcselearn", learner) for learner in ("lemur", "slipcover", "slipcase")]
    for name, learner in [*runs, ("imdb", "lemur")]:
        row = {"data": name, "learner": learner, "paper ROC / PR": LEMUR_PAPER[name]}
        for label, settings in ("published", PUBLISHED), ("default", {}):
            limited = {**settings, "time_limit": FOLD_SECONDS}
            result = cross_validated(_experiment(context, name, learner, settings=limited), [0])
            row[label] = f"{result.figure('auc_roc')} / {result.figure('auc_pr')}"
        table.add(row)
    return table


def _training_likelihood(experiment: Experiment, seeds: list[int]) -> tuple[list[float], float]:
    import relearn

    with relearn.connect(experiment.source) as db:
        task, started = db.task(experiment.target), time.process_time()
        learners = [db.learner(experiment.learner, **experiment.settings, seed=s) for s in seeds]
        figures = [learner.fit(task).evaluate(task).log_likelihood for learner in learners]
        return figures, (time.process_time() - started) / len(seeds)


def _rewards(context: Context) -> Table:
    table = Table(
        "LEMUR's rewards",
        "The training log-likelihood that each reward reaches on all the examples, over three "
        "seeds: it is what the search maximises, and no test fold has a say in the default.",
    )
    seeds = list(context.seeds[:1] if context.quick else range(3))
    for name in ["imdb"] if context.quick else ["uwcselearn", "mondial"]:
        row: dict[str, Any] = {"data": name}
        for reward in ("normalized", "paper"):
            experiment = _experiment(context, name, "lemur", settings={"reward": reward})
            measured = isolated(_training_likelihood, experiment, seeds)
            figures, seconds = measured.value or ([], None)
            row |= {reward: measured.failure or spread(figures), f"{reward}, CPU s": seconds}
        table.add(row)
    return table


def _shuffled(context: Context) -> Table:
    table = Table("LIFTCOVER on shuffled labels", "There is nothing to find: 0.5 is right.")
    for name in ["mondial"] if context.quick else ["uwcselearn", "muta", "hepatitis"]:
        experiment = _experiment(context, name, "liftcover", shuffle_labels=True)
        table.add({"data": name} | _figures(context, experiment))
    return table
