"""The scorecard on questions about the future, beside LightGBM on window features."""

from __future__ import annotations

import importlib.util
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import relearn
from benchmarks.forecast_tasks import QUESTIONS, folder_of, split_task
from benchmarks.harness import Context, Table, isolated
from benchmarks.window_features import lightgbm_scores
from relearn.metrics import Metrics, measure


def run(context: Context) -> Iterator[Table]:
    table = Table(
        "Forecasts",
        "Default settings, from the raw folders, on each task's test period. Figures are AUC-ROC, "
        "or MAE where marked. `held out` is the figure that `learn` prints, from inside the "
        "training period. `words` counts those of the factors' descriptions. CPU seconds run from "
        "reading the files to the test scores. LightGBM's joins are written for each task.",
    )
    for name in ["f1 top3"] if context.quick else QUESTIONS:
        question = QUESTIONS[name]
        if (context.data / question.folder).is_dir():
            table.add(row_of(name, folder_of(question, context.data, context.scratch)))
    yield table


def row_of(name: str, folder: Path) -> dict[str, Any]:
    ours = isolated(_scorecard, name, folder)
    row = {"task": name} | (ours.value or {"boost": ours.failure})
    row |= {"CPU s": ours.cpu_seconds, "peak MB": round(ours.peak_mb)}
    if importlib.util.find_spec("lightgbm"):
        peer = isolated(_lightgbm, name, folder)
        row["LightGBM"] = peer.value or peer.failure
    return row


def _figure(metrics: Metrics | None) -> str:
    if metrics is None:
        return ""
    return f"{metrics.auc_roc:.3f}" if metrics.mae is None else f"MAE {metrics.mae:.3g}"


def _scorecard(name: str, folder: Path) -> dict[str, Any]:
    with relearn.connect(folder, threads=1) as db:
        training, scored = split_task(db, QUESTIONS[name], "test")
        model = db.learn(training)
        print(model, file=sys.stderr)
        return {
            "boost": _figure(model.evaluate(scored)),
            "held out": _figure(model.held_out),
            "factors": len(model.factors),
            "words": sum(len(factor.description.split()) for factor in model.factors),
        }


def _lightgbm(name: str, folder: Path) -> str:
    with relearn.connect(folder, threads=1) as db:
        training, scored = split_task(db, QUESTIONS[name], "test")
        scores = lightgbm_scores(folder, QUESTIONS[name].entity, training, scored)
    return _figure(measure(scored.target.kind, scored.labels, scores))
