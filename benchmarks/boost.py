"""The default learner against the papers' figures, and against featuretools on the same folds.

The peer runs when RELEARN_PEERS names a Python that has featuretools, scikit-learn and pyarrow.
"""

from __future__ import annotations

import json
import os
import statistics
import subprocess
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa

import relearn
from benchmarks.harness import Context, Experiment, Table, cross_validated, isolated
from relearn.demo import shop
from relearn.evaluation.splits import own_splits, stratified_splits
from relearn.metrics import measure
from relearn.sources.databases import Access

AREAS = {"AUC-PR": "auc_pr", "AP": "average_precision", "AUC-ROC": "auc_roc"}
HEPATITIS = {"source": "tables/hepatitis", "target": "dispat.Type=1"}
DATASETS: dict[str, dict[str, Any]] = {
    "UW-CSE": {"source": "cplint/uwcselearn.pl"},
    "Mutagenesis": {"source": "tables/mutagenesis", "target": "molecule.mutagenic"},
    "Hepatitis": HEPATITIS,
    "Hepatitis without biopsies": HEPATITIS | {"exclude": ("Bio", "rel11")},
    "Financial": {
        "source": "tables/financial",
        "target": "loan.status=B,D",
        "time": "loan.date",
        "exclude": ("order",),
    },
    "Yeast": {"source": "tables/yeast", "target": "yeast.class=pos"},
    "Mondial": {"source": "cplint/mondial.pl"},
    "Carcinogenesis": {"source": "cplint/carc.pl"},
    "IMDB": {"source": "cplint/imdb.pl"},
    "IMDB (Alchemy)": {"source": "alchemy/imdb", "target": "workedUnder"},
    "Cora SameBib": {"source": "alchemy/cora", "target": "SameBib"},
    "Cora SameTitle": {"source": "alchemy/cora", "target": "SameTitle"},
    "Cora SameAuthor": {"source": "alchemy/cora", "target": "SameAuthor"},
    "Cora SameVenue": {"source": "alchemy/cora", "target": "SameVenue"},
}

# What a data scientist would prepare for featuretools: the examples, and rows that belong to them.
YEAST_TABLES = "complex enzyme location phenotype protein_class renzyme rphenotype rprotein_class"
PREPARED = {
    "Mutagenesis": {
        "examples": "SELECT molecule_id AS example, ind1, inda, logp, lumo FROM molecule",
        "atoms": "SELECT molecule_id AS example, element, type::TEXT AS type, charge FROM atom",
        "bonds": "SELECT molecule_id AS example, type::TEXT AS type FROM bond",
    },
    "Hepatitis": {
        "examples": "SELECT m_id AS example, sex, age FROM dispat",
        "biopsies": "SELECT m_id AS example, fibros, activity FROM rel11 JOIN Bio USING (b_id)",
        "tests": "SELECT m_id AS example, indis.* EXCLUDE in_id FROM rel12"
        " JOIN indis USING (in_id)",
        "therapies": "SELECT m_id AS example, dur FROM rel13 LEFT JOIN inf USING (a_id)",
    },
    "Financial": {
        "examples": "SELECT loan_id AS example, amount, duration, payments, frequency, A3, A4, A10,"
        " A11, A13, A14, A16 FROM loan JOIN account USING (account_id)"
        " JOIN district ON district_id = A1",
        "transactions": "SELECT loan_id AS example, type, operation, k_symbol, t.amount, balance"
        " FROM loan JOIN trans t USING (account_id) WHERE t.date < loan.date",
        "holders": "SELECT loan_id AS example, type FROM loan JOIN disp USING (account_id)",
    },
    "Yeast": {
        "examples": "SELECT gene AS example FROM yeast",
        "interactions": "SELECT gene1 AS example, intertype FROM interaction",
    }
    | {
        name: f"SELECT gene AS example, * EXCLUDE gene FROM {name}" for name in YEAST_TABLES.split()
    },
    "demo": {
        "examples": "SELECT customer_id AS example, region, plan, age, newsletter FROM customer",
        "purchases": "SELECT customer_id AS example, quantity, returned, category, price::DOUBLE AS"
        " price FROM customer JOIN purchase USING (customer_id) JOIN product USING (product_id)"
        " WHERE purchased_on < renews_on",
        "tickets": "SELECT customer_id AS example, topic, resolved FROM customer"
        " JOIN ticket USING (customer_id) WHERE opened_on < renews_on",
    },
}


def run(context: Context) -> Iterator[Table]:
    yield _accuracy(context)
    yield _shuffled(context)
    if not context.quick:
        yield _variants(context)
    if os.environ.get("RELEARN_PEERS") and not context.quick:
        yield _against_featuretools(context)


def experiment_on(
    context: Context, name: str, learner: str = "boost", **changes: Any
) -> Experiment:
    given = DATASETS[name]
    source = context.data / given["source"]
    folds = source.with_name(f"{source.name}-folds.csv")
    given = given | {"source": source, "folds": folds if folds.exists() else None}
    return Experiment(learner=learner, **given, **changes)


def _figures(context: Context, experiment: Experiment) -> dict[str, Any]:
    is_cheap = experiment.source.name != "cora" and not experiment.settings
    result = cross_validated(experiment, context.seeds if is_cheap else context.seeds[:1])
    return {column: result.figure(name) for column, name in AREAS.items()} | result.costs()


def _accuracy(context: Context) -> Table:
    table = Table(
        "boost",
        "Default settings, on each source's own folds or else five stratified ones. "
        "AP is average precision. In Hepatitis, patients who share a biopsy row "
        "share their label, so it is also shown without those tables.",
    )
    for name in ["Financial", "Mondial"] if context.quick else DATASETS:
        row = {"data": name}
        table.add(row | _figures(context, experiment_on(context, name)))
    return table


def _shuffled(context: Context) -> Table:
    table = Table("boost on shuffled labels", "The labels are permuted before cross-validation.")
    for name in ["Mondial"] if context.quick else ["Mondial", "Financial"]:
        experiment = experiment_on(context, name, shuffle_labels=True)
        table.add({"data": name} | _figures(context, experiment))
    return table


def _variants(context: Context) -> Table:
    table = Table("Fewer factors, no related labels, and the tree learners", "On the same folds.")
    variants: list[tuple[str, str, dict[str, Any]]] = [
        ("Financial", "boost", {"max_factors": 6}),
        ("Yeast", "boost", {"related_labels": False}),
        ("UW-CSE", "rdn-boost", {}),
        ("UW-CSE", "mln-boost", {}),
        ("UW-CSE", "mln-boost", {"form": "clauses"}),
    ]
    for name, learner, settings in variants:
        told = " ".join([learner, *(f"{key}={value}" for key, value in settings.items())])
        experiment = experiment_on(context, name, learner, settings=settings)
        table.add({"data": name, "learner": told} | _figures(context, experiment))
    return table


def _peer(*arguments: object) -> dict[str, Any]:
    script = Path(__file__).with_name("boost_peers.py")
    command = [os.environ["RELEARN_PEERS"], str(script), *map(str, arguments)]
    ran = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, timeout=300)
    folds = json.loads(ran.stdout.splitlines()[-1])
    metrics = [
        measure(
            "binary", np.array(f["labels"], float), np.array(f["scores"]), np.ones(len(f["labels"]))
        )
        for f in folds
    ]
    row = {
        k: f"{statistics.fmean(getattr(m, name) for m in metrics):.3f}" for k, name in AREAS.items()
    }
    return row | {
        "rules": folds[0]["size"],
        "s per fold": statistics.fmean(f["seconds"] for f in folds),
    }


def labels_and_folds(experiment: Experiment) -> pa.Table:
    with relearn.connect(experiment.source) as db:
        task = db.task(experiment.target, time=experiment.time).labelled().parts[0]
    keys, folds = task.keys.column(0), np.full(len(task), "", dtype=object)
    if isinstance(experiment.folds, Path):
        listed = dict(duckdb.read_csv(str(experiment.folds)).fetchall())
        folds[:] = [str(listed.get(key, "")) for key in keys.to_pylist()]
    else:
        for split in stratified_splits(task, 5, 0):
            folds[split.test] = split.name
    return pa.table({"example": keys, "label": task.labels, "fold": folds})


def prepare(
    experiment: Experiment, queries: Mapping[str, str], labels: pa.Table, folder: Path
) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    is_folder = experiment.source.is_dir()
    with duckdb.connect(
        ":memory:" if is_folder else experiment.source, not is_folder
    ) as connection:
        for path in experiment.source.glob("*.csv"):
            connection.read_csv(str(path)).create_view(path.stem)
        connection.register("labels", labels)
        for name, query in queries.items():
            join = "JOIN" if name == "examples" else "SEMI JOIN"
            rows = connection.sql(f"SELECT * FROM ({query}) {join} labels USING (example)")
            rows.write_parquet(str(folder / f"{name}.parquet"))


def _first_fold(experiment: Experiment) -> dict[str, Any]:
    started = time.perf_counter()
    with relearn.connect(experiment.source) as db:
        task = db.task(experiment.target, time=experiment.time).labelled()
        training, test = (own_splits(task) or stratified_splits(task, 5, 0))[0].tasks(task)
        model = db.learn(training, experiment.learner)
        metrics = model.evaluate(test)
    row = {column: f"{getattr(metrics, name):.3f}" for column, name in AREAS.items()}
    return row | {"rules": len(model.rules), "s per fold": time.perf_counter() - started}


def _against_featuretools(context: Context) -> Table:
    table = Table(
        "featuretools",
        "Deep feature synthesis on joins written for each dataset, then scikit-learn's "
        "gradient-boosted "
        "trees, on the folds of the first table; `rules` counts its features. The demo has a "
        "million purchases and one split, and its times run from the tables to the scores.",
    )
    for name in (name for name in PREPARED if name in DATASETS):
        experiment, folder = experiment_on(context, name), context.scratch / f"prepared-{name}"
        prepare(experiment, PREPARED[name], labels_and_folds(experiment), folder)
        table.add({"data": name, "learner": "featuretools"} | _peer(folder))
    for row in _on_the_shop(context):
        table.add({"data": "demo"} | row)
    return table


def _on_the_shop(context: Context) -> Iterator[dict[str, Any]]:
    path, folder = context.scratch / "boost-shop.duckdb", context.scratch / "prepared-demo"
    shop.ensure_shop(path, 1_000_000, Access())
    experiment = Experiment(path, "boost", target=shop.TARGET, time=shop.MOMENT)
    labels = labels_and_folds(experiment)
    first = [fold if fold == "1" else "" for fold in labels["fold"].to_pylist()]
    started = time.perf_counter()
    prepare(experiment, PREPARED["demo"], labels.set_column(2, "fold", pa.array(first)), folder)
    preparing = time.perf_counter() - started
    row = _peer(folder)
    yield {"learner": "featuretools"} | row | {"s per fold": row["s per fold"] + preparing}
    yield {"learner": "boost"} | isolated(_first_fold, experiment).value
