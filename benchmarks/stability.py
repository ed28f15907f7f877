"""How often noise gets into a scorecard, and how far its leading factors depend on luck."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import duckdb
import numpy as np

import relearn
from benchmarks.boost import DATASETS
from benchmarks.forecast_tasks import QUESTIONS
from benchmarks.harness import Context, Table, isolated
from relearn.models.frame import plain_literals

_TOP = 3
_NOISE = {
    "noise_amount": "(hash(ROW, {seed}, 1) % 100000) / 100",
    "noise_kind": "['ash', 'elm', 'fir', 'oak'][1 + (hash(ROW, {seed}, 2) % 4)::INTEGER]",
}
TASKS: dict[str, dict[str, Any]] = {
    name: DATASETS[name] for name in ("Financial", "Mutagenesis", "Hepatitis without biopsies")
} | {"f1 team points": {"source": "tables/f1", **QUESTIONS["f1 team points"].options}}


def run(context: Context) -> Iterator[Table]:
    table = Table(
        "Noise and stability",
        "Each run adds a random number and a random category to every table but the link tables, "
        "leaves out a different fifth of the entities, and has its own seed. Agreement is the "
        "share of one run's top three factors that are among another's top three: with the very "
        "same description, or reading the same columns through any window or threshold.",
    )
    for name in list(TASKS)[: 1 if context.quick else None]:
        table.add(row_of(name, context))
    yield table


def row_of(name: str, context: Context, runs: int = 5) -> dict[str, Any]:
    found = isolated(_runs, name, context.data, context.scratch, runs).value

    def agreement(part: int) -> str:
        tops = [{factor[part] for factor in factors[:_TOP]} for factors in found]
        shares = [len(a & b) / max(len(a), len(b), 1) for a, b in itertools.combinations(tops, 2)]
        return f"{statistics.fmean(shares):.0%}"

    noisy = sum(any("noise" in words.lower() for words, _ in factors) for factors in found)
    row = {"data": name, "models with noise": f"{noisy} of {runs}"}
    return row | {"same description": agreement(0), "same columns": agreement(1)}


def _runs(
    name: str, data: Path, scratch: Path, runs: int
) -> list[list[tuple[str, frozenset[str]]]]:
    options, found = dict(TASKS[name]), []
    source = data / options.pop("source")
    for seed in range(runs):
        folder = _with_noise(source, scratch / f"{source.name}-{seed}", seed)
        with relearn.connect(folder, threads=1) as db:
            task = db.task(**options).labelled()
            fifths = np.random.default_rng(0).integers(5, size=task.entity_numbers.max() + 1)
            model = relearn.Boost(seed=seed).fit(
                task.subset(fifths[task.entity_numbers] != seed % 5)
            )
        found.append([(f.description, _columns(model, f.rules[0])) for f in model.factors])
    return found


def _columns(model: relearn.Model, rule: int) -> frozenset[str]:
    """The predicates of a rule that give values: neither keys nor the dates of windows."""
    vocabulary, clause = model.frame.vocabulary, model.rules[rule - 1].clause
    read = [vocabulary[x.signature] for x in plain_literals(clause.body) if not x.is_builtin]
    valued = [p for p in read if p.arguments[-1].kind not in ("identifier", "date")]
    return frozenset(predicate.name for predicate in valued or read)


def _with_noise(source: Path, folder: Path, seed: int) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    noise = [f"{x.format(seed=seed)} AS {name}" for name, x in _NOISE.items()]
    for path in source.glob("*.csv"):
        rows = duckdb.read_csv(str(path), all_varchar=True, null_padding=True)
        if not all(column.lower().endswith("id") for column in rows.columns):
            rows = rows.project(f"*, {', '.join(noise)}".replace("ROW", "row_number() OVER ()"))
        rows.write_csv(str(folder / path.name))
    return folder
