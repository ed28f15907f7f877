"""Every structure learner on every dataset, on one split and a short clock."""

from __future__ import annotations

from collections.abc import Iterator

from benchmarks.boost import experiment_on
from benchmarks.harness import Context, Experiment, Table, isolated

WEIGHT_LEARNERS = ("lift-weights", "emblem", "mln-weights")
NAMES = ("UW-CSE", "Mutagenesis", "Hepatitis", "Financial", "Yeast", "Mondial", "Carcinogenesis")
TIME_LIMIT = 5


def _column(experiment: Experiment, learners: list[str]) -> dict[str, str]:
    import relearn
    from relearn.evaluation.folds import chosen_splits

    cells = {}
    with relearn.connect(experiment.source) as db:
        task = db.task(experiment.target, time=experiment.time, exclude=experiment.exclude)
        labelled, (split, *_) = chosen_splits(task, seed=0)
        training, test = split.tasks(labelled)
        for name in learners:
            try:
                model = db.learner(name, time_limit=TIME_LIMIT).fit(training)
                was_cut = any("time limit" in warning for warning in model.warnings)
                cells[name] = f"{model.evaluate(test).auc_roc:.2f}{' †' * was_cut}"
            except relearn.RelearnError:
                cells[name] = "refused"
    return cells


def run(context: Context) -> Iterator[Table]:
    from relearn.learning.registry import LEARNERS

    learners = [name for name in LEARNERS if name not in WEIGHT_LEARNERS]
    table = Table(
        "Every learner on every dataset",
        f"AUC-ROC on the first fold alone, with default settings and a time limit of {TIME_LIMIT} "
        "s; † marks a search that the limit cut short. One fold is noisy: this shows what runs "
        "where, and the other tables are the ones to compare by. The weight learners need a "
        "program, and are measured with their families.",
    )
    for name in NAMES[2:3] if context.quick else NAMES:
        measured = isolated(_column, experiment_on(context, name), learners, timeout=240)
        table.add({"data": name} | (measured.value or {learners[0]: measured.failure}))
    yield table
