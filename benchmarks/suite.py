"""The scorecard on the suite's tasks, beside the obvious guess and LightGBM.

python -m benchmarks.suite DATA [--only transit,power] [--test | --sealed] [--lightgbm] [--show]

That command runs the validation periods, on which defaults may be chosen. As an area of
`python -m benchmarks`, it runs the test periods and the sealed tasks.
"""

from __future__ import annotations

import argparse
import importlib.util
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

import relearn
from benchmarks.forecast_tasks import Question, folder_of, split_task
from benchmarks.harness import Context, Table, isolated
from benchmarks.suite_tasks import FROZEN, OPEN, SEALED
from benchmarks.window_features import fitted_lightgbm
from relearn.boost.feature_table import ChosenFeatures
from relearn.evaluation.baselines import guess_figures
from relearn.metrics import Metrics, measure, measure_together
from relearn.models.scoring import outcome_of

_LIGHTGBM = {"num_leaves": 31, "max_bin": 255, "learning_rate": 0.1, "rounds": 500}
"""Its own defaults, with room for early stopping."""
_METHOD = (
    "Default settings, from the raw tables, on each task's test period, one seed. Figures are "
    "AUC-ROC, or MAE where marked. CPU seconds run from reading the files to the test scores. "
    "LightGBM has its default settings but for early stopping and half the columns to a tree, and "
    "reads the 100 columns of `relearn features`. A test example sees every row and label before "
    "its moment, but `frozen` is RelBench's protocol: the database ends where the test begins."
)


def run(context: Context) -> Iterator[Table]:
    has_peer = importlib.util.find_spec("lightgbm") is not None
    groups = {"The suite: open tasks": OPEN | FROZEN, "The suite: sealed tasks": SEALED}
    if context.quick:
        groups = {"The suite: open tasks": {"transit": OPEN["transit"]}}
    for title, questions in groups.items():
        table = Table(title, _METHOD)
        for row in _rows(questions, context.data, context.scratch, "test", with_peer=has_peer):
            table.add(row)
        yield table


def _rows(
    questions: Mapping[str, Question],
    data: Path,
    scratch: Path,
    period: str,
    *,
    with_peer: bool,
    show: bool = False,
    settings: Mapping[str, str] | None = None,
) -> Iterator[dict[str, Any]]:
    for name, question in questions.items():
        if not (data / question.folder).is_dir():
            print(f"Skipped {name}: there is no {data / question.folder}.", file=sys.stderr)
            continue
        folder = folder_of(question, data, scratch)
        ours = isolated(_scorecard, question, folder, period, show, settings or {})
        row = {"task": name} | (ours.value or {"boost": ours.failure})
        if with_peer:
            peer = isolated(_lightgbm, question, folder, period)
            row["LightGBM"] = peer.value or peer.failure
        yield row


def _figure(metrics: Metrics | None) -> str:
    if metrics is None:
        return ""
    return f"{metrics.auc_roc:.3f}" if metrics.mae is None else f"MAE {metrics.mae:.4g}"


def _scorecard(
    question: Question, folder: Path, period: str, show: bool, settings: Mapping[str, str]
) -> dict[str, Any]:
    started = time.process_time()
    with relearn.connect(folder, threads=1) as db:
        training, scored = split_task(db, question, period)
        model = db.learn(training, db.learner("boost", **settings))
        outcomes = {scored.target.text: outcome_of(model, scored)}
        seconds = time.process_time() - started
        guess = guess_figures(model, outcomes, scored, training)
        if show:
            print(model, *model.warnings, sep="\n", file=sys.stderr)
        return {
            "examples": len(training),
            "obvious guess": _figure(guess),
            "boost": _figure(measure_together(outcomes)),
            "factors": len(model.factors),
            "CPU s": seconds,
        }


def _lightgbm(question: Question, folder: Path, period: str) -> str:
    """On what `relearn features` gives, with the training examples choosing the columns."""
    with relearn.connect(folder, threads=1) as db:
        training, scored = split_task(db, question, period)
        fields = ("rows", "labels", "weights")
        both = {n: np.concatenate([getattr(training, n), getattr(scored, n)]) for n in fields}
        table = ChosenFeatures(replace(scored, **both), training, 100, 0).table()
    columns = table.columns[table.column_names.index("label") + 1 :]
    categories = [n for n, column in enumerate(columns) if pa.types.is_string(column.type)]
    for n in categories:
        columns[n] = columns[n].combine_chunks().dictionary_encode().indices
    inputs = np.column_stack([c.cast(pa.float64()).to_numpy(zero_copy_only=False) for c in columns])
    scores = fitted_lightgbm(inputs, training, categorical_column=categories, **_LIGHTGBM)
    return _figure(measure(scored.target.kind, scored.labels, scores))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.suite", description=__doc__)
    parser.add_argument("data", type=Path, help="see docs/benchmarks.md")
    parser.add_argument("--only", help="tasks, with commas between them")
    parser.add_argument("--test", action="store_true", help="the open tasks' test periods")
    parser.add_argument("--sealed", action="store_true", help="the sealed tasks")
    parser.add_argument("--lightgbm", action="store_true", help="run the peer too")
    parser.add_argument("--show", action="store_true", help="print each model")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE")
    arguments = parser.parse_args()
    questions = SEALED if arguments.sealed else OPEN | FROZEN if arguments.test else OPEN
    if arguments.only:
        starts = tuple(arguments.only.split(","))
        questions = {name: each for name, each in questions.items() if name.startswith(starts)}
        if not questions:
            parser.error(f"no task here is called {arguments.only}")
    period = "test" if arguments.test or arguments.sealed else "validation"
    table, settings = Table(period, ""), dict(pair.split("=", 1) for pair in arguments.set)
    with tempfile.TemporaryDirectory(prefix="relearn-benchmark-") as scratch:
        options = {"with_peer": arguments.lightgbm, "show": arguments.show, "settings": settings}
        for row in _rows(questions, arguments.data.resolve(), Path(scratch), period, **options):
            table.add(row)


if __name__ == "__main__":
    main()
