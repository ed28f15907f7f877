"""Markov logic: weight learning and inference."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import Context, Measured, Table, isolated

_TRAINING = ("graphics", "language", "systems", "theory")
_SMOKERS = """Friends(person, person)
Smokes(person)
Cancer(person)
Smokes(x) => Cancer(x)
Friends(x, y) => (Smokes(x) <=> Smokes(y))
"""


def _converged(model: Any) -> bool:
    return not any("did not converge" in warning for warning in model.warnings)


def _weights(source: Path, program: Path, exported: Path | None = None) -> dict[str, Any]:
    import relearn

    learner = relearn.MLNWeights(program=program)
    with relearn.connect(source) as db:
        task = db.task(None, learner=learner)
        started = time.process_time()
        model = learner.fit(task)
        seconds = time.process_time() - started
    if exported:
        exported.write_text(model.export("mln"))
    return {"work": seconds, "result": "converged" if _converged(model) else "not converged"}


def _held_out(folder: Path, method: str) -> dict[str, Any]:
    import relearn

    with relearn.connect(folder) as db:
        task = db.task("advisedBy")
        started = time.process_time()
        learner = relearn.MLNWeights(program=folder / "uw.mln", method=method)
        model = learner.fit(task.in_folds(_TRAINING))
        seconds = time.process_time() - started
        figures = model.evaluate(task.in_folds(["ai"]))
    converged = _converged(model)
    return {
        "CPU s": seconds,
        "converged": "fixed length" if method == "perceptron" else "yes" if converged else "no",
        "AUC-ROC": figures.auc_roc,
        "average precision": figures.average_precision,
        "CLL": figures.cll,
    }


def _advisers(database: Path, program: Path, method: str) -> dict[str, Any]:
    import relearn
    from relearn.metrics import measure

    lines = database.read_text().splitlines()
    true = {"".join(line.split()) for line in lines if line.startswith("advisedBy")}
    evidence = program.with_suffix(".db")
    evidence.write_text("\n".join(line for line in lines if not line.startswith("advisedBy")))
    started = time.process_time()
    found = relearn.infer(program, query="advisedBy", data=evidence, method=method)
    seconds = time.process_time() - started
    labels = np.array([atom in true for atom in found], float)
    figures = measure("binary", labels, np.array(list(found.values())))
    result = f"average precision {figures.average_precision:.2f}, AUC-ROC {figures.auc_roc:.3f}"
    return {"work": seconds, "result": result}


def _write_smokers(folder: Path, people: int) -> None:
    """Ten friendships a person, most of them between people of the same habit."""
    random = np.random.default_rng(0)
    smokes = random.random(people) < 0.3
    cancer = random.random(people) < np.where(smokes, 0.3, 0.05)
    first, second = random.integers(people, size=(2, 20 * people))
    kept = (smokes[first] == smokes[second]) | (random.random(len(first)) < 0.3)
    pairs = zip(first[kept][: 10 * people], second[kept], strict=False)
    lines = [f"Friends(P{a},P{b})" for a, b in pairs]
    lines += [f"Smokes(P{n})" for n in np.flatnonzero(smokes)]
    lines += [f"Cancer(P{n})" for n in np.flatnonzero(cancer)]
    folder.mkdir(exist_ok=True)
    (folder / "smokers.db").write_text("\n".join(lines))
    (folder / "smokers.mln").write_text(_SMOKERS)


def _row(work: str, measured: Measured) -> dict[str, Any]:
    value = measured.value or {}
    return {
        "work": work,
        "CPU s": value.get("work"),
        "with imports and loading": measured.cpu_seconds,
        "peak MB": round(measured.peak_mb),
        "result": value.get("result", measured.failure),
    }


def run(context: Context) -> Iterator[Table]:
    folder, cora = context.data / "alchemy/uwcse", context.data / "alchemy/cora"
    weighted = context.scratch / "uw-weighted.mln"
    table = Table(
        "Markov logic: weights and inference",
        "Each row is a new process, with the samplers already compiled. Inference asks for "
        "`advisedBy` on UW-CSE's `ai` area under the generative weights of the first row, so it "
        "measures the sampler and not generalisation.",
    )
    first = isolated(_weights, folder / "ai.db", folder / "uw.mln", weighted)
    table.add(_row("WPLL weights of uw.mln, ai", first))
    table.add(
        _row("WPLL weights of uw.mln, five areas", isolated(_weights, folder, folder / "uw.mln"))
    )
    isolated(_advisers, folder / "ai.db", weighted, "mcsat")
    for method in ("mcsat",) if context.quick else ("mcsat", "lazy-mcsat", "gibbs", "bp"):
        table.add(_row(method, isolated(_advisers, folder / "ai.db", weighted, method)))
    people, town = 10_000 if context.quick else 100_000, context.scratch / "smokers"
    _write_smokers(town, people)
    work = f"friends and smokers: {people:,} people, {10 * people:,} friendships"
    table.add(_row(work, isolated(_weights, town, town / "smokers.mln")))
    transitive = context.scratch / "transitive.mln"
    transitive.write_text("SameBib(x, y) ^ SameBib(y, z) => SameBib(x, z)\n")
    table.add(_row("transitivity on Cora", isolated(_weights, cora, transitive)))
    yield table

    table = Table(
        "Markov logic: weight learners",
        "The weights of `uw.mln` for `advisedBy`, learned on four areas of UW-CSE and scored on "
        "`ai` with all its atoms unknown at once.",
    )
    methods = ("wpll", "pscg", "newton", "perceptron", "max-margin")
    for method in methods[:2] if context.quick else methods:
        measured = isolated(_held_out, folder, method)
        table.add({"method": method} | (measured.value or {"converged": measured.failure}))
    yield table
